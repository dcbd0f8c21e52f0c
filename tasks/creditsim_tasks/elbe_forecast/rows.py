"""The cohorts that `elbe_forecast` learns from, and the three ways of splitting them.

A row's targets are its ELBE at each *horizon*, which is here a number of months in default.
`make_split` scales a split's inputs, and deals its training rows into folds for cross-validation.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from creditsim import InputError
from creditsim.task import named_seed
from creditsim_tasks.arrays import Flags, Floats, Indices
from creditsim_tasks.elbe_forecast.inputs import RISK_RANK, TIME_INPUTS
from creditsim_tasks.recovery.formulas import HORIZONS

RANDOM = "random"
LATEST = "latest"
FINAL = "final"
"""The three splits hold out a random share, the latest cohorts, and none, for the forecast."""
FOLDS = 5
MIN_ROWS = 8


@dataclass(frozen=True)
class Rows:
    """There is a row for each cohort, which is a segment in one default year."""

    segment: Indices
    year: Indices
    elbe: Floats
    """This has a column for each horizon, with NaN where it is unknown or too many are open."""


@dataclass(frozen=True)
class Split:
    """The inputs are scaled by the training rows alone. `new` rows are test rows, or scenarios."""

    train: Rows
    inputs: Floats
    fold: Indices
    new: Rows
    new_inputs: Floats


def cohort_rows(cohorts: pa.Table, segments: Sequence[str], max_open_share: float) -> Rows:
    """Give the cohorts that have an ELBE to learn from at some horizon."""
    elbe, loans, still_open = (
        cohorts[name].to_numpy().reshape(-1, len(HORIZONS)) for name in ("elbe", "loans", "open")
    )
    elbe = np.where(still_open <= max_open_share * (loans + still_open), elbe, np.nan)
    kept = np.asarray(~np.isnan(elbe).all(axis=1))
    segment = np.array(
        [segments.index(name) for name in cohorts["segment"].to_pylist()[:: len(HORIZONS)]]
    )
    return take(Rows(segment, cohorts["year"].to_numpy()[:: len(HORIZONS)], elbe), kept)


def check_enough(rows: Rows) -> None:
    if len(rows.year) < MIN_ROWS or len(set(rows.year)) < 3:
        raise InputError(
            f"a forecast needs {MIN_ROWS} cohorts (segments × default years) over 3 years or "
            f"more, with enough closed cases; the data have {len(rows.year)} over "
            f"{len(set(rows.year))}"
        )


def take(rows: Rows, kept: Flags) -> Rows:
    return Rows(rows.segment[kept], rows.year[kept], rows.elbe[kept])


def held_out_rows(rows: Rows, share: float, seed: int) -> dict[str, Flags]:
    order = np.random.default_rng(named_seed(seed, "test rows")).permutation(len(rows.year))
    years = np.unique(rows.year)
    latest = years[-math.ceil(round(share * len(years), 6)) :]
    held = {
        RANDOM: order < math.ceil(round(share * len(order), 6)),
        LATEST: np.isin(rows.year, latest),
    }
    if (fewest := min((~tested).sum() for tested in held.values())) < FOLDS:
        raise InputError(
            f"test_size {share} leaves {fewest} cohorts to train on, and {FOLDS} are needed"
        )
    return held


def make_split(
    train: Rows, inputs: Floats, new: Rows, new_inputs: Floats, names: Sequence[str], seed: int
) -> Split:
    inputs = inputs.copy()
    new_inputs = new_inputs.copy()
    for column, name in enumerate(names):
        if name == RISK_RANK:
            rank = _risk_rank(train)
            inputs[:, column] = [rank[segment] for segment in train.segment]
            new_inputs[:, column] = [rank.get(segment, np.nan) for segment in new.segment]
        elif name in TIME_INPUTS:
            # A later year always lies outside the training rows; no trend is carried on into it.
            new_inputs[:, column] = new_inputs[:, column].clip(
                inputs[:, column].min(), inputs[:, column].max()
            )
    known = np.ma.masked_invalid(inputs)
    mean = known.mean(axis=0).filled(0)
    sd = known.std(axis=0).filled(0)
    scaled = (
        np.nan_to_num((values - mean) / np.where(sd > 1e-12, sd, np.inf))
        for values in (inputs, new_inputs)
    )
    fold = np.random.default_rng(named_seed(seed, "folds")).permutation(len(inputs)) % FOLDS
    return Split(train, next(scaled), fold, new, next(scaled))


def _risk_rank(train: Rows) -> dict[int, int]:
    """Rank the segments by how far their training rows lie above the mean curve."""
    elbe = np.ma.masked_invalid(train.elbe)
    excess = (elbe - elbe.mean(axis=0)).mean(axis=1)
    means = {code: excess[train.segment == code].mean() for code in set(train.segment.tolist())}
    ranked = sorted(means, key=means.__getitem__)
    return {segment: place for place, segment in enumerate(ranked)}
