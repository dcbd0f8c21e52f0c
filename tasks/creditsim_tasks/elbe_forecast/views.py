"""The views of `elbe_forecast`: each method's accuracy, its curves and its provisions.

There are three methods. The baselines' forecasts were stored in `_new_rows` when the run was
planned. The network's are computed here from its stored weights, for the shape with the best
cross-validated RMSE. Its value is the mean over the seeds, and `low` and `high` are their range. A
`difference` is from the spec's first scenario.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from creditsim.tables import columns_where, typed_table
from creditsim_tasks.arrays import Floats
from creditsim_tasks.elbe_forecast.baselines import accuracy
from creditsim_tasks.elbe_forecast.network import predict
from creditsim_tasks.elbe_forecast.rows import FINAL, LATEST, RANDOM
from creditsim_tasks.elbe_forecast.spec import ForecastRun, candidates
from creditsim_tasks.recovery.formulas import HORIZONS
from creditsim_tasks.workouts.open_book import in_force, is_from_first_release

NETWORK = "network"
RIDGE = "ridge"
LAST_YEAR = "last_year"
BASELINES = (RIDGE, LAST_YEAR)
TESTS = {RANDOM: "random test rows", LATEST: "the latest cohorts"}
_ROUNDING = 1e-9
_DIFFERENCES = ("difference", "difference_low", "difference_high", "ridge_difference")


class Forecasts(NamedTuple):
    """These are the forecasts for one split's new rows."""

    rows: list[dict[str, Any]]
    chosen: str | None
    by_seed: Floats
    """This is seeds × rows × horizons. Before any network has finished, it has one seed of NaN."""

    def array(self, name: str) -> Floats:
        return np.array([row[name] for row in self.rows])


def held_out_errors(run: ForecastRun) -> dict[str, dict[str, float]]:
    """Give each method's RMSE, by split, for the tests in which all three methods have one."""
    errors = {}
    for split in TESTS:
        scores = run.sql(f"select method, rmse from forecast_accuracy where split = '{split}'")
        rmse = dict(zip(*scores.to_pydict().values(), strict=True))
        if rmse and None not in rmse.values():
            errors[split] = rmse
    return errors


def beats(run: ForecastRun, method: str, other: str) -> bool:
    """Say whether a method has the lower geometric mean of its RMSEs over the tests.

    So each test counts alike, although the latest cohorts may be far harder to predict.
    """
    tests = run.views.once(held_out_errors).values()
    return math.prod(rmse[method] for rmse in tests) < math.prod(rmse[other] for rmse in tests)


def headline_method(run: ForecastRun) -> str:
    """Name the network or the ridge regression, whichever did better on held-out cohorts.

    Last year's curve is never named, since it would show every scenario as having no effect.
    """
    return NETWORK if beats(run, NETWORK, RIDGE) else RIDGE


def accuracy_view(run: ForecastRun) -> pa.Table:
    rows = []
    for split in (RANDOM, LATEST):
        found = _forecasts(run, split)
        if not found.rows:
            continue
        methods = {
            NETWORK: found.by_seed.mean(axis=0),
            **{name: found.array(name) for name in BASELINES},
        }
        for method, forecast in methods.items():
            chosen = found.chosen if method == NETWORK else None
            place = {"split": split, "method": method, "chosen": chosen, "cohorts": len(found.rows)}
            rows.append(place | accuracy(found.array("actual"), forecast))
    scores = dict.fromkeys(("rmse", "r2", "correlation"), float)
    return typed_table(rows, {"split": str, "method": str, "chosen": str, "cohorts": int, **scores})


def forecast_view(run: ForecastRun) -> pa.Table:
    place = {"segment": str, "scenario": str, "year": int, "month": int}
    values = ("elbe", "low", "high", *BASELINES, *_DIFFERENCES)
    columns = {**place, **dict.fromkeys(values, float), "chosen": str}
    return _with_headline(run, _forecast_rows(run), columns, "elbe", RIDGE)


def totals_view(run: ForecastRun) -> pa.Table:
    """Give the provision on today's open cases, if each scenario's curve applied to them."""
    amounts = ("exposure", "provision", "low", "high", *_DIFFERENCES)
    columns = {"segment": str, "scenario": str, "loans": int, **dict.fromkeys(amounts, float)}
    rows = () if is_from_first_release(run) else _totals(run)
    by_ridge = "ridge_provision"
    return _with_headline(run, rows, columns | {by_ridge: float}, "provision", by_ridge)


def _with_headline(
    run: ForecastRun,
    rows: Iterable[dict[str, Any]],
    columns: dict[str, type],
    by_network: str,
    by_ridge: str,
) -> pa.Table:
    """Add the headline method's value and difference, given the column of each method's value."""
    method = headline_method(run)
    value, difference = (
        (by_network, "difference") if method == NETWORK else (by_ridge, "ridge_difference")
    )
    rises = run.views.once(unemployment_rises)
    added = {
        "headline_method": str,
        f"headline_{by_network}": float,
        "headline_difference": float,
        "against_scenario": bool,
    }

    def completed(row: dict[str, Any]) -> dict[str, Any]:
        rise = rises[row["scenario"]]
        is_against = None if rise is None else bool(row[difference] * rise < -_ROUNDING)
        values = (method, row[value], row[difference], is_against)
        return row | dict(zip(added, values, strict=True))

    return typed_table(map(completed, rows), columns | added)


def unemployment_rises(run: ForecastRun) -> dict[str, int | None]:
    """Give 1 for each scenario with more unemployment than the first, -1 with less, or else 0.

    A scenario that is higher in some years and lower in others has no right sign, and gets `None`.
    """
    names = run.table("inputs").column_names[2:]
    # The stored inputs are scaled, which keeps the sign of a difference.
    rows = [row for row in run.sql("from _new_rows").to_pylist() if row["split"] == FINAL]
    first = np.array(rows[0]["inputs"])
    rises: dict[str, int | None] = {}
    for row in rows:
        changes = dict(zip(names, np.sign(row["inputs"] - first).astype(int).tolist(), strict=True))
        signs = {sign for name, sign in changes.items() if name.startswith("unemployment")} - {0}
        rises[row["scenario"]] = None if len(signs) > 1 else sum(signs)
    return rises


def _totals(run: ForecastRun) -> Iterator[dict[str, Any]]:
    found = _forecasts(run, FINAL)
    book = run.sql("from _open_loans")
    first: dict[str, Floats] = {}
    for position, row in enumerate(found.rows):
        cases = columns_where(book, segment=row["segment"])
        if not len(cases["age"]):
            continue
        ages = cases["age"].clip(min=HORIZONS[0])
        exposure = cases["exposure"]
        written_off = cases["age"] >= (run.spec.max_months or np.inf)
        curves = np.array([*found.by_seed[:, position], row["ridge"]])
        shares = (np.where(written_off, 1, in_force(curve, HORIZONS, ages)) for curve in curves)
        totals = np.array([share @ exposure for share in shares])
        differences = totals - first.setdefault(row["segment"], totals)
        yield {
            **row,
            "loans": len(ages),
            "exposure": exposure.sum(),
            **_over_seeds("provision", totals[:-1], differences[:-1]),
            "ridge_difference": differences[-1],
            "ridge_provision": totals[-1],
        }


def _forecast_rows(run: ForecastRun) -> Iterator[dict[str, Any]]:
    found = _forecasts(run, FINAL)
    segments = [row["segment"] for row in found.rows]
    for position, row in enumerate(found.rows):
        first = segments.index(row["segment"])
        by_seed = found.by_seed[:, position]
        curves = {
            **_over_seeds("elbe", by_seed, by_seed - found.by_seed[:, first]),
            "ridge_difference": np.subtract(row["ridge"], found.rows[first]["ridge"]),
            **{name: row[name] for name in BASELINES},
        }
        for horizon, month in enumerate(HORIZONS):
            point = {name: curve[horizon] for name, curve in curves.items()}
            yield {**row, "month": month, "chosen": found.chosen, **point}


def _over_seeds(name: str, values: Floats, differences: Floats) -> dict[str, Any]:
    """Give the means and the ranges of two arrays whose first axis is the seeds."""
    return {
        name: values.mean(axis=0),
        "low": values.min(axis=0),
        "high": values.max(axis=0),
        "difference": differences.mean(axis=0),
        "difference_low": differences.min(axis=0),
        "difference_high": differences.max(axis=0),
    }


def _forecasts(run: ForecastRun, split: str) -> Forecasts:
    rows = [row for row in run.sql("from _new_rows").to_pylist() if row["split"] == split]
    # Choose by cross-validation within this split's training rows, so its test rows have no say.
    best = run.sql(
        f"""
        select model from metrics where split = '{split}' and metric = 'validation_rmse'
        group by model order by avg(value order by replicate), model limit 1
        """
    )["model"].to_pylist()
    if not best:
        return Forecasts(rows, None, np.full((1, len(rows), len(HORIZONS)), np.nan))
    stored = run.sql(
        f"""
        select layers from plan join _records using (unit)
        where split = '{split}' and model = '{best[0]}' and status = 'done' order by replicate
        """
    )["layers"].to_pylist()
    inputs = np.array([row["inputs"] for row in rows])
    settings = candidates(run.spec)[best[0]]
    by_seed = np.array(
        [predict([np.array(layer) for layer in layers], inputs, **settings) for layers in stored]
    )
    # A horizon that no training row has reached was never learnt.
    return Forecasts(rows, best[0], np.where(np.isnan(rows[0]["ridge"]), np.nan, by_seed))


def verdicts(run: ForecastRun) -> list[tuple[bool, str]]:
    """Say for each test whether the network beats both baselines, as a flag and as a sentence."""
    found = []
    for split, rmse in run.views.once(held_out_errors).items():
        unbeaten = [name for name in BASELINES if rmse[name] <= rmse[NETWORK]]
        verdict = f"does not beat {' or '.join(unbeaten)}" if unbeaten else "beats both baselines"
        figures = ", ".join(f"{name} {100 * rmse[name]:.1f}" for name in (NETWORK, *BASELINES))
        sentence = f"On {TESTS[split]}, the network {verdict} (RMSE in points: {figures})."
        found.append((not unbeaten, sentence))
    return found
