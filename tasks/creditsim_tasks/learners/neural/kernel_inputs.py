"""Standardised rows as the network's first layer needs them, dense or sparse."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from creditsim_tasks.arrays import Indices
from creditsim_tasks.learners.columns.scaling import Scaler
from creditsim_tasks.learners.neural.kernel_arithmetic import Singles, spread_rows
from creditsim_tasks.matrices import Features


@dataclass(frozen=True)
class Inputs:
    """The inputs are held as one usual row, plus each row's departures from it."""

    usual: Singles
    departures: Any
    """This is an array, or on a sparse book a CSR matrix."""

    def __len__(self) -> int:
        return int(self.departures.shape[0])

    def write_departures(self, rows: Indices, out: Singles) -> None:
        """Write these rows' departures into `out`. If it is wider, its other columns stay zero."""
        cells = self.departures
        if isinstance(cells, np.ndarray):
            out[:, : cells.shape[1]] = cells.take(rows, axis=0)
        else:
            out.fill(0)
            spread_rows(cells.indptr, cells.indices, cells.data, rows, out)


def inputs_of(values: Features, scaling: Scaler) -> Inputs:
    if not scaling.is_sparse:
        return Inputs(np.zeros(len(scaling.kept), np.float32), scaling.dense(values, np.float32))
    return Inputs(*scaling.usual_and_departures(values))
