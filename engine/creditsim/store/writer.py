"""The one writer of a run folder."""

import hashlib
import platform
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import UTC, datetime
from itertools import accumulate
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa
from filelock import FileLock, Timeout

from creditsim.errors import InputError
from creditsim.hashing import digest
from creditsim.signals import uninterrupted
from creditsim.spec.schema import Spec
from creditsim.spec.yaml_text import dump_yaml
from creditsim.store.files import UNFINISHED, parquet_bytes, publish_text, publishing
from creditsim.store.folder import LOCK, RunFolder
from creditsim.store.manifest import MANIFEST, Launch, Manifest
from creditsim.store.result_files import (
    ResultFile,
    is_intact,
    list_files,
    open_files,
    publish_records,
)
from creditsim.task.design import Device
from creditsim.task.notes import warnings_among

FLUSH_SECONDS = 2.0
FLUSH_BYTES = 32 * 2**20
SMALL_FILE_BYTES = 4 * 2**20
MAX_SMALL_FILES = 16


class StoredPlan(NamedTuple):
    """What a folder keeps of a plan."""

    spec: Spec
    tables: Mapping[str, pa.Table]
    data_hash: str | None
    notes: Sequence[str]
    factors: list[str]
    auto_device: Device | None


@contextmanager
def open_writer(folder: RunFolder, task: str) -> Iterator["Writer"]:
    # The system releases this lock when its holder dies, so a stale one cannot exist.
    lock = FileLock(folder.path / LOCK, timeout=0)
    try:
        folder.manifest_for(task)
        folder.path.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        raise InputError(f"another process is running {folder.path}; wait for it to end") from None
    except OSError as error:
        raise InputError(f"cannot write to {folder.path}: {error.strerror}") from None
    try:
        yield Writer(folder, folder.manifest_for(task))
    finally:
        lock.release()


class Writer:
    """It adds units and merges their files; it never drops one that can be read."""

    def __init__(self, folder: RunFolder, earlier: Manifest | None) -> None:
        self.folder = folder
        self.earlier = earlier
        self._launches = list(earlier.launches) if earlier else []
        self._created_at = earlier.created_at if earlier else datetime.now(UTC)
        self._buffer: list[pa.RecordBatch] = []
        self._buffered_bytes = 0
        self._flushed_at = time.monotonic()
        self._hosts = {platform.node()}

    def repair(self) -> list[Path]:
        """Clear up after a crash. Damaged files are set aside, and returned."""
        folder = self.folder
        for leftover in folder.path.rglob(f".*{UNFINISHED}"):
            leftover.unlink(missing_ok=True)
        damaged = [path for path in list_files(folder.results) if not is_intact(path)]
        for path in damaged:
            folder.damaged.mkdir(exist_ok=True)
            path.replace(folder.damaged / path.name)
        current = {file.path for file in open_files(folder.results)}
        for merged in set(list_files(folder.results)) - current:
            merged.unlink()
        return damaged

    def publish_plan(self, plan: StoredPlan) -> None:
        """Make it the plan that views show."""
        spec = plan.spec.model_dump(mode="json", by_alias=True)
        tables = plan.tables
        files = {name: parquet_bytes(table) for name, table in tables.items()}
        # Named by content, so the manifest switches from one whole plan to another.
        plan_id = digest(
            spec, {name: hashlib.sha256(file).hexdigest() for name, file in files.items()}
        )[:16]
        for name, content in files.items():
            path = self.folder.plan_table(plan_id, name)
            if not path.exists() or path.read_bytes() != content:
                with publishing(path) as file:
                    file.write(content)
        spec_text = dump_yaml(spec)
        publish_text(path.with_name("spec.yaml"), spec_text)
        self._manifest = Manifest(
            task=plan.spec.task,
            spec=spec,
            data_hash=plan.data_hash,
            notes=list(plan.notes),
            warnings=warnings_among(plan.notes),
            factors=plan.factors,
            auto_device=plan.auto_device or (self.earlier.auto_device if self.earlier else None),
            plan=plan_id,
            tables=list(tables),
            created_at=self._created_at,
            launches=[],
        )
        self._publish_manifest()
        publish_text(self.folder.path / "spec.yaml", spec_text)

    @contextmanager
    def launch(self, versions: dict[str, str]) -> Iterator[Launch]:
        """Record a launch in the manifest, and store what has finished however it ends."""
        launch = Launch(
            started_at=datetime.now(UTC), workers=0, hosts=sorted(self._hosts), versions=versions
        )
        self._launches.append(launch)
        self._publish_manifest()
        try:
            yield launch
        finally:
            with uninterrupted():
                self.flush()
                launch.finished_at = datetime.now(UTC)
                launch.hosts = sorted(self._hosts)
                self._publish_manifest()

    def add(self, records: pa.RecordBatch) -> None:
        self._buffer.append(records)
        self._buffered_bytes += records.nbytes
        self._hosts.update(records["host"].unique().to_pylist())
        waited = time.monotonic() - self._flushed_at
        if waited >= FLUSH_SECONDS or self._buffered_bytes >= FLUSH_BYTES:
            self.flush()

    def flush(self) -> None:
        if not self._buffer:
            return
        with uninterrupted():
            # Emptied first: if the write fails late, a unit is better lost than stored twice.
            batches = self._buffer
            self._buffer = []
            self._buffered_bytes = 0
            publish_records(self.folder.results, pa.Table.from_batches(batches))
            self._merge_small_files()
            self._flushed_at = time.monotonic()

    def _merge_small_files(self) -> None:
        sizes = {path: path.stat().st_size for path in list_files(self.folder.results)}
        # The bar rises with the store, so the number of files grows as the root of its size.
        limit = SMALL_FILE_BYTES * (1 + len(sizes) // 64)
        small = sorted((path for path in sizes if sizes[path] < limit), key=sizes.__getitem__)
        if len(small) < MAX_SMALL_FILES:
            return
        totals = accumulate(sizes[path] for path in small)
        merged = [path for path, total in zip(small, totals, strict=True) if total <= 4 * limit]
        # A file damaged since the launch stays as it is, for the next launch to set aside.
        merged = list(filter(is_intact, merged))
        if len(merged) > 1:
            tables = [ResultFile.open(path).read() for path in merged]
            records = pa.concat_tables(tables, promote_options="default")
            publish_records(self.folder.results, records, replaces=merged)
            for path in merged:
                path.unlink()

    def _publish_manifest(self) -> None:
        self._manifest.launches = self._launches
        publish_text(self.folder.path / MANIFEST, self._manifest.model_dump_json(indent=2) + "\n")
