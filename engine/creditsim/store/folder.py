"""Where things are in a run folder, and reading them. Reading takes no lock and writes nothing."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from creditsim.errors import InputError
from creditsim.store.manifest import MANIFEST, Manifest, read_manifest
from creditsim.store.records import DONE, RECORD, handovers_in
from creditsim.store.result_files import open_files
from creditsim.tables import columns_where

LOCK = ".lock"


@dataclass(frozen=True)
class RunFolder:
    path: Path

    @property
    def results(self) -> Path:
        return self.path / "results"

    @property
    def damaged(self) -> Path:
        return self.path / "damaged"

    @property
    def measures(self) -> Path:
        return self.path / "measures"

    @property
    def log(self) -> Path:
        return self.path / "run.log"

    def plan_table(self, plan: str, name: str) -> Path:
        return self.path / "plans" / plan / f"{name}.parquet"

    def kept_view(self, name: str) -> Path:
        return self.path / "views" / f"{name}.parquet"

    def parts(self, name: str) -> Path:
        return self.path / "parts" / f"{name}.parquet"

    def manifest_for(self, task: str) -> Manifest | None:
        """Give the manifest of the run that `task` would extend here, or `None` for a new run."""
        if (self.path / MANIFEST).exists():
            manifest = read_manifest(self.path)
            if manifest.task != task:
                raise InputError(
                    f"{self.path} holds a run of the task {manifest.task}, not {task}. "
                    "Choose another folder with --out."
                )
            return manifest
        # The lock comes first, so it marks a run that died before its manifest was written.
        # A copy may lack that hidden file, but has its plans.
        is_ours = (self.path / LOCK).exists() or any(self.path.glob("plans/*/plan.parquet"))
        if self.path.exists() and not is_ours and not self._is_empty():
            raise InputError(
                f"{self.path} exists and is not a run. Choose a new or empty folder with --out."
            )
        return None

    def stored_units(self, *, done_only: bool) -> pa.ChunkedArray:
        records = self._columns("unit", "status")
        return (records.filter(pc.equal(records["status"], DONE)) if done_only else records)["unit"]

    def stored_handovers(self) -> dict[str, str]:
        return handovers_in(self._columns("unit", "handover"))

    def stored_seconds(self, units: Iterable[str]) -> dict[str, float]:
        """Give the seconds that each of these units took, for those that are done."""
        records = self._columns("unit", "status", "seconds")
        done = columns_where(records, unit=list(units), status=DONE)
        return dict(zip(done["unit"], done["seconds"].tolist(), strict=True))

    def _columns(self, *names: str) -> pa.Table:
        empty = RECORD.empty_table().select(names)
        return pa.concat_tables([empty, *(file.read(names) for file in open_files(self.results))])

    def _is_empty(self) -> bool:
        return self.path.is_dir() and not any(self.path.glob("[!.]*"))


def read_table(path: Path) -> pa.Table:
    try:
        with pq.ParquetFile(path, page_checksum_verification=True) as file:
            return file.read()
    except (OSError, ValueError, pa.ArrowException):
        raise InputError(
            f"{path} is damaged or missing. Run the spec again to restore it."
        ) from None
