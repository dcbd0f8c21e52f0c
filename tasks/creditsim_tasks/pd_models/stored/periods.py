"""Each loan's one test PD, period by period, for the tests of calibration and of grades.

A loan may be tested in many replicates, but a supervisory test must count it once. `first_tests`
gives it the PD of the plain fit, or else of the first replicate that tested it. `portfolio_of` then
cuts a period down to one row for each loan, and `obligors_of` to one for each obligor.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from creditsim.task import PLAIN_FIT
from creditsim_tasks.arrays import PDs, Weights
from creditsim_tasks.fitting.given_pds import given_pds
from creditsim_tasks.fitting.partition import GROUP
from creditsim_tasks.fitting.predictions import Label, Predictions
from creditsim_tasks.fitting.schemes.walk_forward import first_snapshots
from creditsim_tasks.fitting.scoring import book_weights
from creditsim_tasks.pd_models.spec import PdRun
from creditsim_tasks.pd_models.stored.places import CellKey, Place, gives_estimates
from creditsim_tasks.pd_models.stored.predictions import borrowers_of, stored_predictions

ByPeriod = dict[tuple[CellKey, str], dict[Label, Predictions]]
"""This holds PDs by cell and model, then by period in order. With no periods the label is None."""


def tested_once(run: PdRun) -> ByPeriod:
    """Give `first_tests` of all the units. Get it with `run.views.once`."""
    return first_tests(run, lambda _: True)


def first_tests(run: PdRun, wanted: Callable[[Place], bool]) -> ByPeriod:
    """Give each tested loan the PD of the first replicate that tested it.

    A model that is a column has its own PD for every loan of the book, tested or not.
    """
    by_model: ByPeriod = defaultdict(dict)
    book_size = len(run.table("loans"))
    firsts: dict[tuple[CellKey, str], _FirstTests] = defaultdict(lambda: _FirstTests(book_size))

    def counts(place: Place) -> bool:
        return wanted(place) and bool(gives_estimates(run, place.cell, place.replicate))

    for place, unit in stored_predictions(run, counts):
        if place.replicate == PLAIN_FIT:
            by_model[place.cell, place.model][place.period] = unit.take(np.argsort(unit.loans))
        else:
            firsts[place.cell, place.model].add(unit, place.replicate)
    for (cell, model), first in firsts.items():
        given = run.views.once(given_pds).get(model)
        by_model[cell, model][None] = (
            first.predictions(run.views.once(book_weights))
            if given is None
            else _of_every_loan(run, given)
        )
    return {
        key: dict(sorted(by_period.items(), key=lambda pair: pair[0] or 0))
        for key, by_period in by_model.items()
    }


def _of_every_loan(run: PdRun, pd: PDs) -> Predictions:
    judged = run.spec.scheme.judged_loans(run)
    loans, defaults = (judged[name].to_numpy() for name in ("loan", "defaulted"))
    weights = run.views.once(book_weights)
    return Predictions(loans, defaults, pd[loans], None if weights is None else weights[loans])


class _FirstTests:
    """This keeps one test of each loan, from replicates that come in any order."""

    _NEVER = np.iinfo(np.int32).max

    def __init__(self, loans: int) -> None:
        self._replicate = np.full(loans, self._NEVER, dtype=np.int32)
        self._defaults = np.zeros(loans, dtype=bool)
        self._pd = np.zeros(loans, dtype=np.float32)
        self._is_score = False

    def add(self, unit: Predictions, replicate: int) -> None:
        is_first = replicate < self._replicate[unit.loans]
        loans = unit.loans[is_first]
        self._replicate[loans] = replicate
        self._defaults[loans] = unit.defaults[is_first]
        self._pd[loans] = unit.pd[is_first]
        self._is_score = unit.is_score

    def predictions(self, weights: Weights) -> Predictions:
        loans = np.arange(len(self._pd), dtype=np.int32)
        book = Predictions(loans, self._defaults, self._pd, weights, self._is_score)
        return book.take(self._replicate < self._NEVER)


def portfolio_of(run: PdRun, unit: Predictions) -> Predictions:
    """Give the loans that are held in a period, each of them once."""
    held = run.spec.scheme.held_loans(run)
    return unit if held is None else unit.take(held[unit.loans])


def _on_first_dates(run: PdRun, unit: Predictions) -> Predictions:
    """Give each obligor's earliest rows in the period. Later ones would add later defaults."""
    if not run.spec.scheme.period_column:
        return unit
    return unit.take(run.views.once(first_snapshots)[unit.loans])


def obligors_of(run: PdRun, unit: Predictions) -> Predictions:
    """Give a row for each obligor on its first date, with its riskiest loan and any default."""
    portfolio = _on_first_dates(run, unit)
    if not (run.spec.scheme.groups_are_obligors and run.spec.scheme.group):
        return portfolio
    by_risk = portfolio.take(np.argsort(-portfolio.pd, kind="stable"))
    groups = run.table("loans")[GROUP].to_numpy()[by_risk.loans]
    _, riskiest, obligor_of = np.unique(groups, return_index=True, return_inverse=True)
    return replace(by_risk.take(riskiest), defaults=np.bincount(obligor_of, by_risk.defaults) > 0)


def remark_on_obligors(run: PdRun) -> str:
    """Give a sentence to follow a test of obligors, if an obligor's loans can end differently."""
    borrowers = borrowers_of(run)
    if borrowers is None or not run.spec.scheme.groups_are_obligors:
        return ""
    for unit in next(iter(run.views.once(tested_once).values()), {}).values():
        portfolio = _on_first_dates(run, unit)
        groups = borrowers[portfolio.loans]
        if np.isin(groups[~portfolio.defaults], groups[portfolio.defaults]).any():
            return (
                " That counts an obligor as defaulted if any of its loans is, which the PDs of "
                "single loans understate. The verdict on calibration counts loans."
            )
    return ""
