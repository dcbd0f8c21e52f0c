"""The PDs of the models that are columns. The file has them for every loan, tested or not."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from creditsim.spec import Spec
from creditsim.tables import columns_where
from creditsim.task import RunReader
from creditsim_tasks.arrays import PDs
from creditsim_tasks.data.loans import Loans
from creditsim_tasks.fitting.partition import pd_column

_GIVEN_PDS = "_given_pds"

Entries = Mapping[str, Mapping[str, Any] | None]


def is_given(entry: Mapping[str, Any] | None) -> bool:
    """Say whether this entry of a spec's `models` takes its PDs from the file, unchanged."""
    return entry is not None and "column" in entry and not entry.keys() & {"score", "calibrate"}


def given_pds_table(loans: Loans, models: Entries) -> dict[str, pa.Table]:
    """Give the table to store with the run, if any model needs it, in the units' precision."""
    pds = {
        label: loans.columns[pd_column(entry["column"])].astype(np.float32)
        for label, entry in models.items()
        if entry and is_given(entry)
    }
    return {_GIVEN_PDS: pa.table(pds)} if pds else {}


def given_pds(run: RunReader[Spec]) -> dict[str, PDs]:
    """Give each such model's PD for every loan. An old folder has stored none."""
    stored = run.views.stored(_GIVEN_PDS)
    return {} if stored is None else columns_where(stored)
