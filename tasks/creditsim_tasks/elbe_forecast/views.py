"""The chosen network's accuracy and forecasts, from the stored weights."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from creditsim.tables import columns_where, typed_table
from creditsim_tasks.arrays import Floats
from creditsim_tasks.elbe_forecast.baselines import accuracy
from creditsim_tasks.elbe_forecast.design import candidates
from creditsim_tasks.elbe_forecast.network import predict
from creditsim_tasks.elbe_forecast.rows import FINAL, LATEST, RANDOM
from creditsim_tasks.elbe_forecast.spec import ForecastRun
from creditsim_tasks.recovery.formulas import HORIZONS
from creditsim_tasks.workouts.open_book import in_force, is_from_first_release

NETWORK = "network"
BASELINES = ("ridge", "last_year")
_DIFFERENCES = ("difference", "difference_low", "difference_high", "ridge_difference")


class Forecasts(NamedTuple):
    """For one split's new rows."""

    rows: list[dict[str, Any]]
    chosen: str | None
    by_seed: Floats
    """Seeds × rows × horizons; one seed of NaN before any network has finished."""

    def array(self, name: str) -> Floats:
        return np.array([row[name] for row in self.rows])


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
    return typed_table(
        _forecast_rows(run), {**place, **dict.fromkeys(values, float), "chosen": str}
    )


def totals_view(run: ForecastRun) -> pa.Table:
    """The provision on today's open cases, if each scenario's curve applied to them."""
    amounts = ("exposure", "provision", "low", "high", *_DIFFERENCES)
    columns = {"segment": str, "scenario": str, "loans": int, **dict.fromkeys(amounts, float)}
    return typed_table([] if is_from_first_release(run) else _totals(run), columns)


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
        *differences, by_ridge = totals - first.setdefault(row["segment"], totals)
        yield {
            **row,
            "loans": len(ages),
            "exposure": exposure.sum(),
            "provision": totals[:-1].mean(),
            "low": totals[:-1].min(),
            "high": totals[:-1].max(),
            "difference": np.mean(differences),
            "difference_low": np.min(differences),
            "difference_high": np.max(differences),
            "ridge_difference": by_ridge,
        }


def _forecast_rows(run: ForecastRun) -> Iterator[dict[str, Any]]:
    found = _forecasts(run, FINAL)
    segments = [row["segment"] for row in found.rows]
    for position, row in enumerate(found.rows):
        first = segments.index(row["segment"])
        own = found.by_seed[:, position]
        difference = own - found.by_seed[:, first]
        curves = {
            "elbe": own.mean(axis=0),
            "low": own.min(axis=0),
            "high": own.max(axis=0),
            "difference": difference.mean(axis=0),
            "difference_low": difference.min(axis=0),
            "difference_high": difference.max(axis=0),
            "ridge_difference": np.subtract(row["ridge"], found.rows[first]["ridge"]),
            **{name: row[name] for name in BASELINES},
        }
        for horizon, month in enumerate(HORIZONS):
            yield {
                **row,
                "month": month,
                "chosen": found.chosen,
                **{name: curve[horizon] for name, curve in curves.items()},
            }


def _forecasts(run: ForecastRun, split: str) -> Forecasts:
    rows = [row for row in run.sql("from _new_rows").to_pylist() if row["split"] == split]
    # By cross-validation within this split's training rows, so its test rows have no say.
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
    """For each split with test rows: whether the network beats both baselines, and a sentence."""
    found = []
    for split, rows in ((RANDOM, "random test rows"), (LATEST, "the latest cohorts")):
        scores = run.sql(f"select method, rmse from forecast_accuracy where split = '{split}'")
        rmse = dict(zip(*scores.to_pydict().values(), strict=True))
        if rmse and None not in rmse.values():
            unbeaten = [name for name in BASELINES if rmse[name] <= rmse[NETWORK]]
            verdict = (
                f"does not beat {' or '.join(unbeaten)}" if unbeaten else "beats both baselines"
            )
            figures = ", ".join(f"{name} {100 * rmse[name]:.1f}" for name in (NETWORK, *BASELINES))
            found.append(
                (not unbeaten, f"On {rows}, the network {verdict} (RMSE in points: {figures}).")
            )
    return found
