"""From an `elbe_forecast` spec to cells: one for each split, with a model for each network.

A row is a cohort of one segment. Its *labels* are its ELBE at each of `HORIZONS` months in default,
and its inputs are figures such as past unemployment. Two splits hold rows out for testing. The
`FINAL` split trains on them all, and its new rows are the scenarios. The two baselines need no
unit: they are forecast here, and stored in `_new_rows`.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pyarrow as pa

from creditsim import SettingError
from creditsim.spec import settings_for_key
from creditsim.tables import rows_where
from creditsim.task import Cell, Design, Model, Note
from creditsim.wording import listing
from creditsim_tasks.arrays import Floats
from creditsim_tasks.data.workouts.book import Workouts
from creditsim_tasks.data.workouts.months import last_day_of
from creditsim_tasks.elbe_forecast import baselines, series
from creditsim_tasks.elbe_forecast.inputs import Inputs
from creditsim_tasks.elbe_forecast.keys import reusable_units, split_key
from creditsim_tasks.elbe_forecast.rows import (
    FINAL,
    FOLDS,
    LATEST,
    Rows,
    Split,
    check_enough,
    cohort_rows,
    held_out_rows,
    make_split,
    take,
)
from creditsim_tasks.elbe_forecast.spec import ForecastSpec, candidates
from creditsim_tasks.recovery.formulas import HORIZONS
from creditsim_tasks.workouts.cohorts import cohort_table
from creditsim_tasks.workouts.completion import MAX_EXTRAPOLATED
from creditsim_tasks.workouts.losses import Ledger
from creditsim_tasks.workouts.open_book import open_loans

_FIRST_RELEASED = ("hidden_layer_sizes", "epochs", "learning_rate", "momentum")

Splits = Mapping[str, Split]

_MAX_MISSING_SHARE = 0.25


def design(spec: ForecastSpec) -> Design[Splits]:
    workouts = spec.data.load(spec.discount_rate, with_endings=True)
    segments = list(workouts.segments)
    history = series.read_unemployment(spec.data)
    cohorts, rows = _labels(workouts, spec)
    check_enough(rows)
    inputs = Inputs(workouts, spec.weights, series.read_own_inputs(spec.data))

    def inputs_of(part: Rows) -> list[dict[str, float]]:
        places = zip(part.segment, part.year.tolist(), strict=True)
        return [inputs.of(segments[number], year, history) for number, year in places]

    known = inputs_of(rows)
    names, notes = _usable(known)
    notes += _check_labels(cohorts)
    values = _matrix(known, names)

    paths, year = series.scenario_paths(history, spec.scenarios)
    cases = list(product(paths, np.unique(rows.segment).tolist()))
    ahead = [inputs.of(segments[number], year, paths[name]) for name, number in cases]
    future = _matrix(ahead, names)
    scenarios = [name for name, _ in cases]
    notes += _check_scenarios(scenarios, future, values, names, year)
    unknown = Rows(
        np.array([number for _, number in cases]),
        np.full(len(cases), year),
        np.full((len(cases), len(HORIZONS)), np.nan),
    )

    splits = {}
    # The scenarios are left out: networks are stored, so changing a scenario refits nothing.
    keys = {FINAL: split_key(spec, names, [(rows, known)])}
    for name, held in held_out_rows(rows, spec.test_size, spec.seed).items():
        train = take(rows, ~held)
        tested = take(rows, held)
        if name == LATEST:
            # A true forecast could not have seen how earlier workouts went on after its date.
            day = last_day_of(tested.year.min() - 1)[()]
            train = _labels(workouts.known_on(day), spec)[1]
            if len(train.year) < FOLDS:
                why = f"only {len(train.year)} cohorts had a known ELBE by {day}"
                untested = f"the forecast is not tested on the latest cohorts, since {why}."
                notes.append(Note.warning(untested))
                continue
        trained_on = _matrix(inputs_of(train), names)
        splits[name] = make_split(train, trained_on, tested, values[held], names, spec.seed)
        keys[name] = split_key(spec, names, [(part, inputs_of(part)) for part in (train, tested)])
    splits[FINAL] = make_split(rows, values, unknown, future, names, spec.seed)
    training = settings_for_key(spec.network.training(), _FIRST_RELEASED)
    models = {
        label: Model({**settings, "training": training})
        for label, settings in candidates(spec).items()
    }
    cells = [
        Cell(label, {"split": name}, replicates, {"split": name, "rows": keys[name]}, models)
        for label, study in spec.studies.items()
        for _, replicates in study.combinations()
        for name in splits
    ]
    places = {"segment": [segments[number] for number in rows.segment], "year": rows.year}
    columns = [pa.array(column, from_pandas=True) for column in values.T]
    tables = {
        "cohorts": cohorts,
        "inputs": pa.table(places | dict(zip(names, columns, strict=True))),
        "_open_loans": open_loans(workouts).drop_columns("loan_id"),
        "_new_rows": pa.Table.from_pylist(list(_new_rows(splits, segments, scenarios))),
    }
    return Design(
        cells,
        splits,
        workouts.content_hash(),
        tables,
        [*workouts.notes, *notes],
        reusable=partial(reusable_units, spec, tables),
    )


def _labels(workouts: Workouts, spec: ForecastSpec) -> tuple[pa.Table, Rows]:
    cohorts = cohort_table(workouts, Ledger(workouts, HORIZONS, spec), completed=True)
    return cohorts, cohort_rows(cohorts, list(workouts.segments), spec.max_open_share)


def _check_labels(cohorts: pa.Table) -> Iterator[str]:
    first = rows_where(cohorts, month=HORIZONS[0])["extrapolated"].drop_null().to_numpy()
    if len(first) and first.mean() > MAX_EXTRAPOLATED:
        yield Note.warning(
            f"{first.mean():.0%} of the average cohort will outlast nearly every closed case, so "
            "the ELBE that the network learns from is partly an extrapolation."
        )


def _matrix(rows: Sequence[Mapping[str, float]], names: Sequence[str]) -> Floats:
    return np.array([[row[name] for name in names] for row in rows], dtype=np.float64)


def _usable(known: Sequence[Mapping[str, float]]) -> tuple[list[str], list[str]]:
    """Give the inputs to use, and notes on the others."""
    columns = dict(zip(known[0], _matrix(known, list(known[0])).T, strict=True))
    missing = {name: np.isnan(column).mean() for name, column in columns.items()}
    names = [
        name
        for name, column in columns.items()
        if missing[name] <= _MAX_MISSING_SHARE and np.nanmin(column) < np.nanmax(column)
    ]
    if not any(name.startswith("unemployment") for name in names):
        raise SettingError(
            ("data", "unemployment"), "the series does not cover the years before the defaults"
        )
    notes = [f"The forecast learns from {len(known)} cohorts and {len(names)} inputs."]
    if left_out := [name for name in columns if name not in names]:
        notes.append(
            f"Inputs left out, since the data lack them or they never vary: {', '.join(left_out)}."
        )
    if filled := [name for name in names if missing[name]]:
        notes.append(
            "Inputs that a few cohorts lack, and that are filled in with their mean: "
            f"{', '.join(filled)}."
        )
    return names, notes


def _check_scenarios(
    scenarios: Sequence[str], future: Floats, past: Floats, names: Sequence[str], year: int
) -> list[str]:
    """Refuse a scenario that lacks a year, and warn of any beyond what the cohorts have seen."""
    lags = [column for column, name in enumerate(names) if name.startswith("unemployment")]
    low = np.nanmin(past, axis=0)
    high = np.nanmax(past, axis=0)
    beyond = {}
    for scenario, values in dict(zip(scenarios, future, strict=True)).items():
        if lacking := [names[lag] for lag in lags if np.isnan(values[lag])]:
            problem = (
                f"a forecast for {year} needs {', '.join(lacking)}, which neither the series nor "
                "the scenario has"
            )
            raise SettingError(("scenarios", scenario), problem)
        if outside := [lag for lag in lags if not low[lag] <= values[lag] <= high[lag]]:
            lag = outside[0]
            beyond[scenario] = (
                f"{names[lag]} is {values[lag]:.1f}; the cohorts had {low[lag]:.1f} to "
                f"{high[lag]:.1f}"
            )
    if not beyond:
        return []
    # They share one warning, or they would crowd out the others when a run ends.
    *others, last = beyond
    also = f" The same holds for {listing(others)}." if others else ""
    return [
        Note.warning(
            f"the scenario {last} lies outside the training range, so its forecast is an "
            f"extrapolation ({beyond[last]}).{also}"
        )
    ]


def _new_rows(
    splits: Splits, segments: Sequence[str], scenarios: Sequence[str]
) -> Iterator[dict[str, Any]]:
    for name, split in splits.items():
        arrays = {
            "inputs": split.new_inputs,
            "actual": split.new.elbe,
            "ridge": baselines.ridge(split),
            "last_year": baselines.last_year(split),
        }
        for row, (segment, year) in enumerate(zip(split.new.segment, split.new.year, strict=True)):
            place = {
                "split": name,
                "scenario": scenarios[row] if name == FINAL else None,
                "segment": segments[segment],
                "year": year,
            }
            yield place | {key: values[row].tolist() for key, values in arrays.items()}
