"""Reading and writing the folder `measures`, which keeps what has been measured of each unit.

A file holds one measure's numbers by the key of what was measured. Its name starts with a hash of
the measure and of the source, so a measure that has changed finds no old values.
"""

from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress

import numpy as np
import pyarrow as pa

from creditsim.errors import InputError
from creditsim.hashing import digest
from creditsim.results.measurer import Measurement
from creditsim.store.files import publish_table
from creditsim.store.folder import RunFolder, read_table
from creditsim.task.measures import UnitMeasures
from creditsim.user_code.following import Follower

FLUSH_BYTES = 8 * 2**20

_SCHEMA = pa.schema([("key", pa.string()), ("values", pa.large_list(pa.float64()))])


class MeasureFiles:
    def __init__(self, folder: RunFolder, wanted: UnitMeasures, code: str) -> None:
        self._path = folder.measures
        common = digest(code, list(wanted.outputs), Follower().digest(wanted.read, []))
        self._hashes = {
            name: digest(name, common, Follower().digest([measure.function, measure.columns], []))
            for name, measure in wanted.measures.items()
        }
        self._unwritten: dict[str, dict[str, bytes]] = defaultdict(dict)
        self.unwritten_bytes = 0

    def add(self, measurements: Iterable[Measurement]) -> None:
        """Hold these in memory, where `read` finds them. Only the folder's writer may `write`."""
        for name, key, values in measurements:
            self._unwritten[name][key] = values
            self.unwritten_bytes += len(key) + len(values)

    def write(self) -> None:
        for name in list(self._unwritten):
            table = _as_table(self._unwritten.pop(name))
            publish_table(self._path / f"{self._hashes[name]}-{table['key'][0]}.parquet", table)
        self.unwritten_bytes = 0

    def remove_outdated(self) -> None:
        for path in self._path.glob("*-*.parquet"):
            if path.name.partition("-")[0] not in self._hashes.values():
                path.unlink()

    def read(self, name: str) -> pa.Table:
        """Give the columns `key` and `values`. What a damaged file held is simply missing."""
        tables = [_as_table(self._unwritten.get(name, {}))]
        for path in self._path.glob(f"{self._hashes[name]}-*.parquet"):
            with suppress(InputError):
                tables.append(read_table(path).cast(_SCHEMA))
        return pa.concat_tables(tables)


def _as_table(by_key: dict[str, bytes]) -> pa.Table:
    values = np.frombuffer(b"".join(by_key.values()))
    ends = np.cumsum([0, *map(len, by_key.values())]) // values.itemsize
    return pa.table([list(by_key), pa.LargeListArray.from_arrays(ends, values)], schema=_SCHEMA)
