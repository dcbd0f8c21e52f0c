"""Adding files of results, and merging the small ones so that their number stays low.

The writer adds a file every few seconds, and nobody else changes the folder, so its listing is kept
here. A merged file names those that it replaces, and readers skip them until they are removed.
"""

from contextlib import suppress
from itertools import accumulate
from pathlib import Path

import pyarrow as pa

from creditsim.store.result_files import (
    ResultFile,
    is_intact,
    list_files,
    merging_limit,
    open_files,
    publish_records,
)

MAX_SMALL_FILES = 16


class ResultsFolder:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._sizes = {file.path: file.path.stat().st_size for file in open_files(path)}
        self._merged = set(list_files(path)) - self._sizes.keys()
        """These files have been merged into another, and are still to be removed."""
        self._remove_merged()

    def add(self, records: pa.Table) -> None:
        self._publish(records.combine_chunks(), replaces=[])
        self._remove_merged()
        # Readers skip a merged file only while the file that names it is there.
        if not self._merged:
            self._merge_small_files()

    def _merge_small_files(self) -> None:
        sizes = self._sizes
        limit = merging_limit(len(sizes))
        small = sorted((path for path in sizes if sizes[path] < limit), key=sizes.__getitem__)
        if len(small) < MAX_SMALL_FILES:
            return
        totals = accumulate(sizes[path] for path in small)
        merged = [path for path, total in zip(small, totals, strict=True) if total <= 4 * limit]
        # A file damaged since the launch stays as it is, for the next launch to set aside.
        merged = [path for path in merged if path.exists() and is_intact(path)]
        if len(merged) > 1:
            tables = [ResultFile(path, None).read() for path in merged]
            self._publish(pa.concat_tables(tables, promote_options="default"), replaces=merged)
            self._remove_merged()

    def _publish(self, records: pa.Table, replaces: list[Path]) -> None:
        path = publish_records(self._path, records, replaces)
        self._sizes[path] = path.stat().st_size
        self._merged.update(replaces)
        for old in replaces:
            del self._sizes[old]

    def _remove_merged(self) -> None:
        for path in list(self._merged):
            # Windows refuses while another program has the file open; we try again later.
            with suppress(PermissionError):
                path.unlink(missing_ok=True)
                self._merged.remove(path)
