"""The one writer of a run folder, and the lock that keeps a second one out.

It publishes the plan and the manifest, and gathers finished units' records, which a thread stores
as a new file about every two seconds. It never drops a unit that can be read.
"""

import errno
import hashlib
import os
import platform
import time
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

import psutil
import pyarrow as pa
from filelock import FileLock, Timeout

from creditsim.errors import InputError, RunStopped
from creditsim.hashing import digest
from creditsim.spec.schema import Spec
from creditsim.spec.yaml_text import dump_yaml
from creditsim.store.files import UNFINISHED, parquet_bytes, publish, writing_to
from creditsim.store.folder import LOCK, RunFolder
from creditsim.store.manifest import MANIFEST, CodeUsed, Driver, Launch, Manifest, TaskFacts
from creditsim.store.merging import ResultsFolder
from creditsim.store.records import PROCESSOR
from creditsim.store.result_files import is_intact, list_files
from creditsim.system.files import option_that_hides_locks, replace_file
from creditsim.system.signals import uninterrupted
from creditsim.task.design import Device
from creditsim.task.notes import warnings_among

FLUSH_SECONDS = 2.0
FLUSH_BYTES = 32 * 2**20
MAX_BUFFERED_BYTES = 256 * 2**20
"""Records gather while a slow disk holds up the last file. Beyond this size, the run waits."""
_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.ENOTSUP, errno.EOPNOTSUPP)


class StoredPlan(NamedTuple):
    """This is the part of a plan that a run folder keeps."""

    spec: Spec
    tables: Mapping[str, pa.Table]
    data_hash: str | None
    notes: Sequence[str]
    factors: list[str]
    auto_device: Device | None
    task_facts: TaskFacts | None


@contextmanager
def open_writer(folder: RunFolder, task: str) -> Iterator["Writer"]:
    with writing_to(folder.path):
        folder.manifest_for(task)  # Refuses a stranger's folder before the lock is put there.
    with _locked(folder), ThreadPoolExecutor(1, "writer") as background:
        writer = Writer(folder, folder.manifest_for(task), background)
        try:
            yield writer
        finally:
            with suppress(OSError), uninterrupted():
                writer.sign_off()


@contextmanager
def _locked(folder: RunFolder) -> Iterator[None]:
    """Hold the folder's lock during the `with` block, making the folder if need be."""
    if option := option_that_hides_locks(folder.path):
        raise _unsafe(folder, f"is mounted with {option}, so other machines do not see its locks")
    # The system releases its own lock when the holder dies. A soft one, a mere file, would stay.
    lock = FileLock(folder.path / LOCK, timeout=0, fallback_to_soft=False)
    with writing_to(folder.path):
        folder.path.mkdir(parents=True, exist_ok=True)
        try:
            lock.acquire()
        except Timeout:
            raise InputError(
                f"another process is running {folder.path}; wait for it to end"
            ) from None
        except OSError as error:
            if error.errno in _NO_LOCKS:
                raise _unsafe(folder, "has no file locks") from None
            raise
    try:
        yield
    finally:
        lock.release()


def _unsafe(folder: RunFolder, reason: str) -> InputError:
    return InputError(
        f"the drive of {folder.path} {reason}, and two runs could write there at once. Give --out "
        "a folder on a local disk, and copy it over when the run has ended."
    )


class Writer:
    def __init__(self, folder: RunFolder, earlier: Manifest | None, background: Executor) -> None:
        self.folder = folder
        self.earlier = earlier
        self._lock = (folder.path / LOCK).stat()
        self.code: list[CodeUsed] = earlier.code if earlier else []
        self.mixes_code = bool(earlier and earlier.mixes_code)
        self._manifest: Manifest | None = None
        self._launches = list(earlier.launches) if earlier else []
        self._created_at = earlier.created_at if earlier else datetime.now(UTC)
        self._buffer: list[pa.RecordBatch] = []
        self._buffered_bytes = 0
        self._flushed_at = time.monotonic()
        self._processors: set[str] = set()
        self._hosts = {platform.node()}
        self._background = background
        self._storing: Future[None] | None = None

    def repair(self) -> list[Path]:
        """Clear up after a crash, before any `add`. Give the damaged files, now set aside."""
        folder = self.folder
        for leftover in folder.path.rglob(f".*{UNFINISHED}"):
            leftover.unlink(missing_ok=True)
        damaged = [path for path in list_files(folder.results) if not is_intact(path)]
        for path in damaged:
            folder.damaged.mkdir(exist_ok=True)
            replace_file(path, folder.damaged / path.name)
        self._results = ResultsFolder(folder.results)
        return damaged

    def publish_plan(self, plan: StoredPlan, waits_for: Sequence[str] = ()) -> None:
        """Make this the plan that views show. `waits_for` lists the runs queued ahead of it."""
        self.check_folder()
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
                publish(path, content)
        spec_text = dump_yaml(spec)
        publish(path.with_name("spec.yaml"), spec_text)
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
            code=self.code,
            mixes_code=self.mixes_code,
            task_facts=plan.task_facts,
            driver=Driver(
                host=platform.node(),
                pid=os.getpid(),
                started=psutil.Process().create_time(),
                waits_for=list(waits_for),
            ),
        )
        self._publish_manifest()
        publish(self.folder.path / "spec.yaml", spec_text)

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
                launch.processors = sorted(self._processors)
                self._publish_manifest()

    def check_folder(self) -> None:
        """Stop if the run folder has been moved or deleted.

        A write would otherwise make a second folder under the old name, with half of the results.
        """
        if not self._is_in_place():
            raise RunStopped(
                f"{self.folder.path} has been moved or deleted. To go on, name its new place with "
                "--out."
            )

    def _is_in_place(self) -> bool:
        try:
            return os.path.samestat((self.folder.path / LOCK).stat(), self._lock)
        except FileNotFoundError:
            return False

    def sign_off(self) -> None:
        if self._manifest is not None:
            self._manifest.driver = None
            self._publish_manifest()

    def add(self, records: pa.RecordBatch) -> None:
        self._buffer.append(records.replace_schema_metadata())
        if kind := (records.schema.metadata or {}).get(PROCESSOR):
            self._processors.add(kind.decode())
        self._buffered_bytes += records.nbytes
        self._hosts.update(records["host"].unique().to_pylist())
        waited = time.monotonic() - self._flushed_at
        is_due = waited >= FLUSH_SECONDS or self._buffered_bytes >= FLUSH_BYTES
        is_free = self._storing is None or self._storing.done()
        if (is_due and is_free) or self._buffered_bytes >= MAX_BUFFERED_BYTES:
            self._store_in_background()

    def flush(self) -> None:
        """Store all that was added, and wait until it is on disk."""
        with uninterrupted():
            self._store_in_background()
            self._await_storing()

    def _store_in_background(self) -> None:
        """Hand the buffered records to the writing thread.

        Packing and syncing a file takes long enough to leave hundreds of workers idle.
        """
        with uninterrupted():
            self._await_storing()
            if self._buffer:
                self.check_folder()
                # Emptied first: if the write fails late, a unit is better lost than stored twice.
                records = pa.Table.from_batches(self._buffer)
                self._buffer = []
                self._buffered_bytes = 0
                self._flushed_at = time.monotonic()
                self._storing = self._background.submit(self._results.add, records)

    def _await_storing(self) -> None:
        storing, self._storing = self._storing, None
        if storing is not None:
            storing.result()

    def _publish_manifest(self) -> None:
        assert self._manifest is not None
        self._manifest.launches = self._launches
        if self._is_in_place():
            publish(self.folder.path / MANIFEST, self._manifest.model_dump_json(indent=2) + "\n")
