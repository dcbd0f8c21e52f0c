"""What `init --incumbent` writes about the bank's current model, the incumbent.

The file holds that model as a column of ratings, PDs or scores. `incumbent_in` tells which by the
column's values, and drafts a master scale. The other functions find a tape's PDs, exposures, LGDs
and identifiers by their names, so that `starter.py` does not take them for features.
"""

import math
import re
from collections import Counter
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from creditsim import InputError
from creditsim_tasks.arrays import Floats, Indices
from creditsim_tasks.commands.yaml_text import entries, inline
from creditsim_tasks.data.loans import Loans
from creditsim_tasks.data.reading import Table
from creditsim_tasks.data.reading.words import folded
from creditsim_tasks.fitting.metrics import auc

_MAX_GRADES = 40
_MAX_NEW_PDS = 0.05
_PD = r"(grade|rating)?pd(\d+[my])?|probabilityofdefault"
_LOAN_ID = "(facility|loan|account|contract|deal)(id|no|nr|number|key|ref)"
_AMOUNTS = {"exposure": "ead|exposure|exposureatdefault", "lgd": "lgd|lossgivendefault"}


class Incumbent(NamedTuple):
    entry: dict[str, str]
    """Its entry in the spec's `models`."""
    scale: list[str]
    """The spec's lines for `master_scale`, if the column has grades."""
    notes: list[str]


def incumbent_in(table: Table, name: str, loans: Loans, date: str | None) -> Incumbent:
    """Tell whether the column holds ratings, PDs or a score. `date` names that of the periods."""
    entry, rows = {"column": name}, loans.rows - 1
    numbers = table.interpret(name, table.declared_kind(name))[1]
    numbers = np.empty(0) if numbers is None else numbers[rows]
    is_known = ~np.isnan(numbers)
    values = np.unique(numbers[is_known])
    if len(values) > 0 and values[0] >= 0 and values[-1] <= 1:
        # A scale that was recalibrated has other PDs for the same grades.
        if len(values) > _MAX_GRADES or values[0] == 0 or _is_recalibrated(numbers, loans, date):
            note = f"The grades are bands of {name}. Set your own in capital.master_scale."
            return Incumbent(entry, [], [note])
        pds = {str(rank): pd for rank, pd in enumerate(values.tolist(), 1)}
        heading = f"  master_scale:  # A grade for each of the PDs in {name}."
        return Incumbent(entry, [heading, *entries(pds, depth=2)], [])
    if len(values) > _MAX_GRADES:
        area = auc(loans.defaults[is_known], numbers[is_known])
        if math.isnan(area):
            raise InputError(
                f"--incumbent: {name} looks like a score, which cannot be judged without both "
                "defaults and good loans. If it holds PDs in percent, divide them by 100"
            )
        entry["score"] = f"higher_is_{'riskier' if area > 0.5 else 'safer'}"
        note = (
            f"{name} is taken as a score, with {entry['score']}. Check that direction. If it "
            "holds PDs in percent, divide them by 100 in the file."
        )
        return Incumbent(entry, [], [note])
    ratings = table.text(name).take(rows)
    if (column := pd_beside(loans, name)) and (pds := _pd_of_each(ratings, table, column, rows)):
        heading = f"  master_scale:  # From the column {column}."
        return Incumbent(entry, [heading, *entries(pds, depth=2)], [])
    counts = Counter(ratings.drop_null().to_pylist())
    grades = sorted(counts, key=_natural_order)
    scale = [
        "  # Fill in each grade's PD, such as 0.003, and 1 for a grade of obligors in default.",
        '  # Move a grade that means "not rated" to data.missing.',
        "  master_scale:",
        *(f"    {inline(grade)}:  # {counts[grade]:,} rows" for grade in grades),
    ]
    return Incumbent(entry, scale, [f"Fill in the PDs of {name}'s grades in capital.master_scale."])


def pd_beside(loans: Loans, incumbent: str) -> str | None:
    """Give another column that is named like the PD of the ratings."""
    others = (name for name, kind in loans.kinds.items() if kind == "number" and name != incumbent)
    return next((name for name in others if re.fullmatch(_PD, folded(name))), None)


def _pd_of_each(
    ratings: pa.ChunkedArray, table: Table, column: str, rows: Indices
) -> dict[str, float]:
    """Give each grade's PD in this column, or nothing unless each has one PD of its own."""
    pairs = pa.table({"grade": ratings, "pd": table.numbers(column)[rows]}).drop_null()
    distinct = pairs.group_by(["grade", "pd"]).aggregate([]).sort_by("pd")
    pds = dict(zip(distinct["grade"].to_pylist(), distinct["pd"].to_pylist(), strict=True))
    is_a_scale = len(distinct) == len(pds) == len(set(pds.values()))
    return pds if is_a_scale and all(0 < pd <= 1 for pd in pds.values()) else {}


def _is_recalibrated(pds: Floats, loans: Loans, date: str | None) -> bool:
    """Tell whether many rows of the last tenth have a PD that the first tenth lacks."""
    if date is None:
        return False
    times = loans.feature(date)
    start, end = np.quantile(times, [0.1, 0.9])
    late = pds[(times >= end) & ~np.isnan(pds)]
    return bool(np.sum(~np.isin(late, pds[times <= start])) > _MAX_NEW_PDS * len(late))


def loan_identifier(loans: Loans, group: str | None) -> str | None:
    """Give a column beside the obligor's that is named like the identifier of its loans."""
    named = (name for name in loans.features if re.fullmatch(_LOAN_ID, folded(name)))
    return next((name for name in named if name != group), None)


def amount_columns(loans: Loans) -> dict[str, str]:
    """Give the columns that are named like an exposure or an LGD, by their key in `capital`."""
    return {
        key: name
        for key, pattern in _AMOUNTS.items()
        for name, kind in loans.kinds.items()
        if kind == "number" and re.fullmatch(pattern, folded(name))
    }


def has_features(loans: Loans, others: Collection[str | None]) -> bool:
    """Tell whether a column varies that is none of these."""
    return any(
        name not in others and len(np.unique(column)) > 1
        for name, column, _ in loans.each_feature()
    )


def capital_lines(incumbent: Incumbent, amounts: dict[str, str]) -> list[str]:
    return [
        "capital:",
        "  asset_class: other_retail  # Or corporate, mortgage or revolving.",
        *entries({"lgd": 0.45, **amounts}),
        *incumbent.scale,
    ]


def _natural_order(grade: str) -> list[str]:
    """Give a key that sorts grade 2 before grade 10."""
    return [part.zfill(9) if part.isdigit() else part for part in re.split(r"(\d+)", grade)]
