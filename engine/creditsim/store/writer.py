"""The one writer of a run folder."""

import hashlib
import platform
import time
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from importlib.metadata import PackageNotFoundError, version

import pyarrow as pa
from filelock import FileLock, Timeout

from creditsim.errors import InputError
from creditsim.keys import digest
from creditsim.planning import Plan
from creditsim.spec.yaml_text import dump_yaml
from creditsim.store.files import UNFINISHED, publish_table, publish_text
from creditsim.store.folder import LOCK, RunFolder
from creditsim.store.manifest import MANIFEST, Launch, Manifest

FLUSH_SECONDS = 2.0
FLUSH_BYTES = 64 * 2**20

_ENGINE_LIBRARIES = ("creditsim", "numpy", "pyarrow", "ray")


@contextmanager
def open_writer(folder: RunFolder, plan: Plan) -> Iterator["Writer"]:
    """Lock the folder and make `plan` its current plan. Stored units are never touched."""
    # The system releases this lock when its holder dies, so a stale one cannot exist.
    lock = FileLock(folder.path / LOCK, timeout=0)
    try:
        folder.manifest_for(plan.spec.task)
        folder.path.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        raise InputError(f"another process is running {folder.path}; wait for it to end") from None
    except OSError as error:
        raise InputError(f"cannot write to {folder.path}: {error.strerror}") from None
    try:
        yield Writer(folder, plan)
    finally:
        lock.release()


class Writer:
    def __init__(self, folder: RunFolder, plan: Plan) -> None:
        self._folder, self._plan = folder, plan
        self._buffer: list[pa.RecordBatch] = []
        self._buffered_bytes = 0
        self._flushed_at = time.monotonic()
        self._hosts = {platform.node()}
        for leftover in folder.path.rglob(f".*{UNFINISHED}"):
            leftover.unlink(missing_ok=True)
        self._manifest = self._publish_plan(folder.manifest_for(plan.spec.task))

    @contextmanager
    def launch(self, workers: int) -> Iterator[None]:
        """Record a launch in the manifest, and store what has finished however it ends."""
        launch = Launch(
            started_at=datetime.now(UTC),
            workers=workers,
            hosts=sorted(self._hosts),
            versions=_versions((*_ENGINE_LIBRARIES, *self._plan.task.libraries)),
        )
        self._manifest.launches.append(launch)
        self._publish_manifest(self._manifest)
        try:
            yield
        finally:
            self.flush()
            launch.finished_at, launch.hosts = datetime.now(UTC), sorted(self._hosts)
            self._publish_manifest(self._manifest)

    def add(self, records: pa.RecordBatch) -> None:
        self._buffer.append(records)
        self._buffered_bytes += records.nbytes
        self._hosts.update(records["host"].unique().to_pylist())

    def flush_if_due(self) -> None:
        waited = time.monotonic() - self._flushed_at
        if waited >= FLUSH_SECONDS or self._buffered_bytes >= FLUSH_BYTES:
            self.flush()

    def flush(self) -> None:
        # Emptied first: after an interrupt, a unit is better computed again than stored twice.
        batches, self._buffer, self._buffered_bytes = self._buffer, [], 0
        if batches:
            name = f"{datetime.now(UTC):%Y%m%dT%H%M%S}-{uuid.uuid4().hex[:12]}.parquet"
            publish_table(self._folder.results / name, pa.Table.from_batches(batches))
            self._flushed_at = time.monotonic()

    def _publish_plan(self, earlier: Manifest | None) -> Manifest:
        plan = self._plan
        spec = plan.spec.model_dump(mode="json", by_alias=True)
        tables = {"plan": plan.units, "cells": plan.cells(), **plan.design.tables}
        # Named by content, so the manifest switches from one whole plan to another.
        plan_id = digest(spec, {name: _content_hash(table) for name, table in tables.items()})[:16]
        for name, table in tables.items():
            if not (path := self._folder.plan_table(plan_id, name)).exists():
                publish_table(path, table)
        spec_text = dump_yaml(spec)
        publish_text(path.with_name("spec.yaml"), spec_text)
        manifest = Manifest(
            task=plan.spec.task,
            spec=spec,
            data_hash=plan.design.data_hash,
            notes=list(plan.design.notes),
            factors=plan.factors,
            plan=plan_id,
            tables=list(tables),
            created_at=earlier.created_at if earlier else datetime.now(UTC),
            launches=earlier.launches if earlier else [],
        )
        self._publish_manifest(manifest)
        publish_text(self._folder.path / "spec.yaml", spec_text)
        return manifest

    def _publish_manifest(self, manifest: Manifest) -> None:
        publish_text(self._folder.path / MANIFEST, manifest.model_dump_json(indent=2) + "\n")


def _content_hash(table: pa.Table) -> str:
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as stream:
        stream.write_table(table)
    return hashlib.sha256(sink.getvalue()).hexdigest()


def _versions(libraries: Iterable[str]) -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for library in libraries:
        with suppress(PackageNotFoundError):
            versions[library] = version(library)
    return versions
