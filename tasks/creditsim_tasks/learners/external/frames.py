"""Loans as a pandas DataFrame, for an estimator with `input: frame`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from creditsim_tasks.learners.training import Heading
from creditsim_tasks.matrices import Features, columns_of

_MISSING_TEXT = "(missing)"


def as_frame(values: Features, headings: Sequence[Heading], *, names_missing_text: bool) -> Any:
    import pandas as pd

    columns: dict[str, Any] = {}
    for (name, levels), column in zip(headings, columns_of(values), strict=True):
        if levels is None:
            columns[name] = column.astype(np.float64)
            continue
        # A level that only a file to score has counts as missing.
        codes = np.nan_to_num(column, nan=-1).astype(np.int64).clip(min=-1)
        columns[name] = pd.Categorical.from_codes(codes, levels)
        if names_missing_text:
            complete = list(dict.fromkeys([*levels, _MISSING_TEXT]))
            columns[name] = columns[name].set_categories(complete).fillna(_MISSING_TEXT)
    return pd.DataFrame(columns)
