"""Where things are in a run folder, and reading them. Reading takes no lock and writes nothing."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from creditsim.errors import InputError
from creditsim.store.manifest import MANIFEST, Manifest, read_manifest
from creditsim.store.records import DONE, handovers_in

LOCK = ".lock"


@dataclass(frozen=True)
class RunFolder:
    path: Path

    @property
    def results(self) -> Path:
        return self.path / "results"

    def plan_table(self, plan: str, name: str) -> Path:
        return self.path / "plans" / plan / f"{name}.parquet"

    def kept_view(self, name: str) -> Path:
        return self.path / "views" / f"{name}.parquet"

    def result_files(self) -> list[Path]:
        return sorted(self.results.glob("[!.]*.parquet"))

    def manifest_for(self, task: str) -> Manifest | None:
        """The manifest of the run that `task` would extend here; `None` if it would start one."""
        if (self.path / MANIFEST).exists():
            manifest = read_manifest(self.path)
            if manifest.task != task:
                raise InputError(
                    f"{self.path} holds a run of the task {manifest.task}, not {task}. "
                    "Choose another folder with --out."
                )
            return manifest
        # The lock comes first, so it marks a run that died before its manifest was written.
        if self.path.exists() and not (self.path / LOCK).exists() and not self._is_empty():
            raise InputError(
                f"{self.path} exists and is not a run. Choose a new or empty folder with --out."
            )
        return None

    def stored_units(self, *, done_only: bool) -> set[str]:
        stored: set[str] = set()
        for path in self.result_files():
            records = read_table(path, ["unit", "status"])
            if done_only:
                records = records.filter(pc.field("status") == DONE)
            stored.update(records["unit"].to_pylist())
        return stored

    def stored_handovers(self) -> dict[str, str]:
        handovers: dict[str, str] = {}
        for path in self.result_files():
            handovers |= handovers_in(read_table(path, ["unit", "handover"]))
        return handovers

    def _is_empty(self) -> bool:
        return self.path.is_dir() and not any(self.path.glob("[!.]*"))


def read_table(path: Path, columns: Sequence[str] | None = None) -> pa.Table:
    try:
        with pq.ParquetFile(path, page_checksum_verification=True) as file:
            return file.read(columns)
    except (OSError, pa.ArrowException) as error:
        raise InputError(
            f"cannot read {path}: {error}. If the file is damaged, move it out of the run folder "
            "and run the spec again, which recomputes what it held."
        ) from None
