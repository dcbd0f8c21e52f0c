"""Bias, coverage and the back-test's error rates of the two recovery tasks, with a known truth.

Every synthetic book of `workout_books.py` goes through the product. Bias is that of the worst
month, and coverage is over all the months that have an estimate.
"""

import argparse
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from joblib import Parallel, delayed

import creditsim
from creditsim.running.planning import Plan
from creditsim.spec import SpecSource
from error_tables import LEVEL, MAX_FALSE_ALARMS, MIN_COVERAGE, Figure, print_table
from workout_books import BOOKS, FORECAST_BOOKS, MONTHS, Book, truth

Views = dict[str, pd.DataFrame]

MAX_BIAS = 0.01
MAX_FORECAST_BIAS = 0.02
MIN_POWER = 0.9
RESAMPLES = 200
FIRST_SEED = 1_000
"""The methods were chosen on books with lower seeds, which would flatter them."""


def elbe_spec(book: Book, seed: int, open_cases: str = "complete") -> dict[str, Any]:
    return {
        "task": "elbe",
        "seed": seed,
        "data": book.data(seed),
        "months": list(MONTHS),
        "estimation": {"to": f"{book.estimation_to}-12-31"},
        "downturn": {"from": f"{book.downturn}-01-01", "to": f"{book.downturn}-12-31"},
        "open_cases": open_cases,
        "weighting": book.weighting,
        "studies": {"bootstrap": {"replicates": RESAMPLES}},
    }


def estimate(book: Book, seed: int) -> Views:
    names = ("elbe", "open_cases", "provision_totals", "backtests")
    excluded = _point_estimates(elbe_spec(book, seed, "exclude"), "_estimates")
    return _views(elbe_spec(book, seed), *names) | {"excluded": excluded}


def forecast(book: Book, seed: int) -> Views:
    # Unemployment varies, and has no effect.
    years = np.arange(1990, 2020)
    spec = {
        "task": "elbe_forecast",
        "seed": seed,
        "data": book.data(seed)
        | {"unemployment": pa.table({"year": years, "rate": 9 + years % 3})},
        "scenarios": {"steady": [10, 10]},
        "network": {"structures": ["A", "D"], "slopes": [0.5]},
        "studies": {"seeds": {"replicates": 2}},
    }
    return _views(spec, "forecast")


def _views(spec: dict[str, Any], *names: str) -> Views:
    with tempfile.TemporaryDirectory() as folder:
        run = creditsim.run(spec, folder, workers=0, progress=False)
        return {name: run.table(name).to_pandas().assign(seed=spec["seed"]) for name in names}


def _point_estimates(spec: dict[str, Any], name: str) -> pd.DataFrame:
    """They are ready once the spec is planned, which saves running it."""
    return Plan.of(SpecSource(spec)).design.tables[name].to_pandas()


def elbe_figures(book: Book, views: Views) -> Iterator[Figure]:
    true = pd.DataFrame(truth(book), index=MONTHS)
    beside = true.add_suffix("_true")
    curves = views["elbe"].dropna(subset="elbe").join(beside, on="month")
    excluded = views["excluded"].query("month == 0")["elbe"].mean()
    yield Figure("Bias, excluded", f"{100 * (excluded - true['elbe'][0]):+.1f}")
    is_ok = curves["status"] == "ok"
    # No method can know months that no loan has lived through; the interval must then cover.
    is_knowable = is_ok.mean() > 0.5
    errors = (curves["elbe"] - curves["elbe_true"]).groupby(curves["month"]).mean()
    bias = max(errors, key=abs)
    yield Figure("Bias, completed", f"{100 * bias:+.1f}", abs(bias) <= MAX_BIAS or not is_knowable)
    yield Figure("Months ok", f"{is_ok.mean():.0%}")
    shares = {name: _covers(curves, name, curves[f"{name}_true"]).mean() for name in true}
    cases = views["open_cases"].join(beside, on="month")
    totals = views["provision_totals"].set_index("seed")
    for name, share in (("provision", cases["elbe_true"]), ("rwa", 12.5 * cases["k_true"])):
        total = (share * cases["exposure"]).groupby(cases["seed"]).sum()
        shares[name] = _covers(totals, name, total).mean()
    for name, share in shares.items():
        yield Figure(name, f"{share:.0%}", share >= MIN_COVERAGE)

    tests = views["backtests"].dropna(subset="elbe_p")
    rejected = (tests["elbe_p"] < LEVEL).groupby(tests["years"]).mean()
    if len(rejected) and book.rise_from < 9999:
        yield Figure("Back-test rejects", f"{rejected[0]:.0%}", rejected[0] >= MIN_POWER)


def unchanged_figures(book: Book, views: Views) -> Iterator[Figure]:
    tests = views["backtests"].dropna(subset="elbe_p")
    for name in ("elbe", "lgd_in_default"):
        rejected = (tests[f"{name}_p"] < LEVEL).groupby(tests["years"]).mean().dropna()
        for years, share in rejected.items():
            yield Figure(f"{name}, year {years}", f"{share:.1%}", share <= MAX_FALSE_ALARMS)


def forecast_figures(book: Book, views: Views) -> Iterator[Figure]:
    true = pd.Series(truth(book)["elbe"], index=MONTHS, name="truth")
    rows = views["forecast"].join(true, on="month", how="inner")
    for name in ("elbe", "ridge", "last_year"):
        errors = (rows[name] - rows["truth"]).groupby(rows["month"])
        bias = max(errors.mean(), key=abs)
        yield Figure(f"{name}: bias", f"{100 * bias:+.1f}", abs(bias) <= MAX_FORECAST_BIAS)
        yield Figure(f"{name}: spread", f"{100 * errors.std().max():.1f}")


def _covers(rows: pd.DataFrame, name: str, true: pd.Series) -> pd.Series:
    return (rows[f"{name}_low"] <= true) & (true <= rows[f"{name}_high"])


def simulate(one: Callable[[Book, int], Views], book: Book, data_sets: int) -> Views:
    seeds = range(FIRST_SEED, FIRST_SEED + data_sets)
    found = Parallel(n_jobs=-1)(delayed(one)(book, seed) for seed in seeds)
    return {
        name: pd.concat([views[name] for views in found], ignore_index=True) for name in found[0]
    }


def backtest(book: Book, seed: int) -> Views:
    """Without the downturn year's higher losses, so that nothing differs outside the window."""
    spec = elbe_spec(book, seed) | {"data": replace(book, downturn=None).data(seed)}
    return {"backtests": _point_estimates(spec, "backtests")}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    unchanged = {name: book for name, book in BOOKS.items() if book.rise_from == 9999}
    tables = {
        "elbe": ("ELBE: bias in points, and coverage", BOOKS, estimate, elbe_figures, 100),
        "backtests": ("Back-tests: false alarms", unchanged, backtest, unchanged_figures, 750),
        "forecast": ("Forecast: error in points", FORECAST_BOOKS, forecast, forecast_figures, 15),
    }
    parser.add_argument("--only", choices=list(tables))
    only = parser.parse_args().only
    missed = []
    for title, books, one, figures, count in [tables[only]] if only else tables.values():
        rows = {
            name: list(figures(book, simulate(one, book, count))) for name, book in books.items()
        }
        missed += print_table(f"{title}, over {count} synthetic books each", rows)
    if missed:
        raise SystemExit("Outside the limits:\n" + "\n".join(missed))


if __name__ == "__main__":
    main()
