"""The views `periods` and `cycle`, from the plain fits of a walk or from a back-test.

The first has each model's AUC, tests of its PDs, PSI against the first period, and K, by period.
The second has its long-run default rate, and how far its K swings between the periods.

`tested_once` gives each model's test rows by period. A period may hold several snapshots of a loan,
so `portfolio_of` keeps one row for each loan, for PSI and K. `obligors_of` keeps one for each
obligor, with its highest PD and any default, for the tests.
"""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from creditsim.task import PERIOD, View
from creditsim_tasks import irb
from creditsim_tasks.fitting.influence import PD_GRID
from creditsim_tasks.fitting.measured import Row
from creditsim_tasks.fitting.predictions import Predictions
from creditsim_tasks.irb.correlated import mixed_vasicek_test
from creditsim_tasks.pd_models.blocks.capital.rating import capital_book, effective_grades
from creditsim_tasks.pd_models.blocks.capital.spec import Capital
from creditsim_tasks.pd_models.blocks.periods.years import LONG_RUN, Counts, long_run
from creditsim_tasks.pd_models.blocks.stability.drift import psi_between
from creditsim_tasks.pd_models.spec import PdRun
from creditsim_tasks.pd_models.stored.periods import obligors_of, portfolio_of, tested_once
from creditsim_tasks.pd_models.stored.places import CellKey, period_table, view_table

_FIGURES = (
    *("auc", "auc_gain", "gain_low", "gain_high", "mean_pd", "default_rate"),
    *("jeffreys_p", "vasicek_p", "psi", "k"),
)
_CLASSES_OF_PD = PD_GRID[::10].tolist()
"""These classes are half a unit of log odds wide, so their loans move alike with the economy."""


def _periods(run: PdRun) -> pa.Table:
    counts = dict.fromkeys(("loans", "defaults"), int)
    return period_table(run, _period_rows(run), **counts, **dict.fromkeys(_FIGURES, float))


def _period_rows(run: PdRun) -> Iterator[Row]:
    inference, baseline = run.spec.inference, run.spec.baseline_model
    samples = {CellKey.of(sample.cell): sample for sample in run.samples(["auc"])}
    for (cell, model), by_period in run.views.once(tested_once).items():
        aucs = inference.in_each_period(samples[cell], {model: 1})
        pair = {model: 1, baseline: -1}
        gains = inference.in_each_period(samples[cell], pair) if model != baseline else {}
        first = next(iter(by_period.values()))
        for period, unit in by_period.items():
            row: Row = {
                **cell._asdict(),
                "model": model,
                PERIOD: period,
                "loans": len(unit.loans),
                "defaults": int(unit.defaults.sum()),
                "default_rate": np.average(unit.defaults, weights=unit.weights),
                "psi": _psi(run, first, unit),
            }
            if period in aucs:
                row["auc"] = aucs[period].value
            if period in gains:
                row["auc_gain"] = gains[period].value
                row["gain_low"], row["gain_high"] = gains[period].interval
            yield row if unit.is_score else row | _pd_figures(run, unit)


def _psi(run: PdRun, first: Predictions, unit: Predictions) -> float:
    both = [portfolio_of(run, portfolio) for portfolio in (first, unit)]
    is_later = np.repeat([False, True], [len(portfolio.loans) for portfolio in both])
    joined = Predictions.joined(both)
    return float(psi_between(joined.pd, is_later, joined.weights, is_text=False)["psi"])


def _pd_figures(run: PdRun, unit: Predictions) -> Row:
    return {
        "mean_pd": np.average(unit.pd.astype(np.float64), weights=unit.weights),
        **tests_of_the_book(run.spec.section(Capital), obligors_of(run, unit)),
        "k": _capital(run, portfolio_of(run, unit)),
    }


def tests_of_the_book(settings: Capital, obligors: Predictions) -> Row:
    """Test whether the obligors' PDs are too low as a whole."""
    counts = _counts(obligors)
    classes = irb.grade_loans(
        obligors.defaults, obligors.pd, _CLASSES_OF_PD, weights=obligors.weights
    )
    shares = classes.loans / classes.loans.sum()
    rho = settings.correlation_at(classes.mean_pd)
    return {
        "jeffreys_p": float(irb.jeffreys_test(*counts)),
        "vasicek_p": mixed_vasicek_test(*counts[:2], classes.mean_pd, rho, shares),
    }


def _counts(obligors: Predictions) -> Counts:
    """Count the obligors and their defaults, as the unweighted numbers that would be as precise."""
    whole = effective_grades(obligors, [])  # With no cut-offs, all are in one grade.
    return Counts(whole.loans[0], whole.defaults[0], whole.mean_pd[0])


def _capital(run: PdRun, portfolio: Predictions) -> float:
    """Give K for the first asset class. On a master scale, each loan takes its grade's PD."""
    book = run.views.once(capital_book)
    name = book.settings.asset_class[0]
    k = book.k_per_lgd(book.settings.on_scale(portfolio.pd).astype(np.float64), name)
    exposure = float(book.exposure[portfolio.loans].sum())
    return float(k @ book.at_stake[name][portfolio.loans]) / exposure if exposure else np.nan


def _cycle(run: PdRun) -> pa.Table:
    rows = []
    for (cell, model), by_period in run.views.once(tested_once).items():
        if run.spec.gives_pds(model):
            counts = [_counts(obligors_of(run, unit)) for unit in by_period.values()]
            k = np.array([_capital(run, portfolio_of(run, unit)) for unit in by_period.values()])
            capital = {"k": k.mean(), "k_swing": np.ptp(k) / (k.mean() or np.nan)}
            rows.append({**cell._asdict(), "model": model, **long_run(run.spec, counts), **capital})
    return view_table(rows, **LONG_RUN, k=float, k_swing=float)


VIEWS: dict[str, View] = {"periods": _periods, "cycle": _cycle}
