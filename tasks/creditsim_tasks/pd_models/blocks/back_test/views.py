"""The views `back_test` and `prudent_pds`, which count each obligor once in a period.

The first has each period's tests of the PDs, its AUC and its concentration in grades. The second
has Pluto and Tasche's upper bounds on the grades' PDs, for the periods with few defaults.

`tested_once` gives each model's rows by period. `obligors_of` keeps one for each obligor, with its
highest PD and any default. `on_scale` replaces a PD by its grade's, if there is a master scale.
"""

import math
from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from creditsim.task import PERIOD, PLAIN_FIT
from creditsim_tasks import irb
from creditsim_tasks.fitting.inference.from_borrowers import errors_table, stored_errors
from creditsim_tasks.fitting.measured import Row
from creditsim_tasks.fitting.metrics import score
from creditsim_tasks.fitting.predictions import Label, Predictions
from creditsim_tasks.irb.buckets import bucket_totals
from creditsim_tasks.pd_models.blocks.capital.spec import Capital
from creditsim_tasks.pd_models.blocks.periods.views import tests_of_the_book
from creditsim_tasks.pd_models.blocks.ratings.views import (
    count_grades,
    obligors_by_period,
    scale_in_use,
)
from creditsim_tasks.pd_models.spec import PdRun, PdSpec
from creditsim_tasks.pd_models.stored.periods import obligors_of, tested_once
from creditsim_tasks.pd_models.stored.places import CellKey, Place, fit_table, period_table
from creditsim_tasks.pd_models.stored.predictions import borrowers_of

FEW_DEFAULTS = 20
"""A period with no more defaults than this gets the most prudent PDs."""
_CONFIDENCES = (0.5, 0.75, 0.9, 0.95, 0.99)
_PLUTO_TASCHE_CORRELATION = 0.12
_FIGURES = (
    *("pd", "default_rate", "jeffreys_p", "vasicek_p"),
    *("auc", "auc_low", "auc_high", "auc_change", "auc_fall_p"),
    *("herfindahl", "ecb_herfindahl", "largest_share"),
)


def _obligors(run: PdRun) -> dict[tuple[CellKey, str, Label], Predictions]:
    """Give `obligors_of` each model and period."""
    # `obligors_by_period` has that cached for the models that give PDs, but leaves out scores.
    rated = run.views.once(obligors_by_period)
    return {
        (*series, period): obligors_of(run, unit) if unit.is_score else rated[series][period]
        for series, by_period in run.views.once(tested_once).items()
        for period, unit in by_period.items()
    }


def scores_of_obligors(run: PdRun) -> pa.Table:
    """Give rows for the view `metrics`, in place of the units' own scores, which are of loans."""
    rows = []
    for (cell, model, period), unit in run.views.once(_obligors).items():
        place = Place(cell, model, PLAIN_FIT, period).columns()
        scores = score(unit.defaults, unit.pd, unit.weights, is_score=unit.is_score)
        rows += [place | {"metric": name, "value": value} for name, value in scores.items()]
    return fit_table(run, rows, metric=str, value=float)


def errors_view(run: PdRun) -> pa.Table:
    """Give the hidden view of covariances that the intervals come from, for `stored_errors`."""
    units = {
        (model, period): unit for (_, model, period), unit in run.views.once(_obligors).items()
    }
    return errors_table(units if run.spec.data.has_target else {}, borrowers_of(run))


def back_test_view(run: PdRun) -> pa.Table:
    counts = dict.fromkeys(("obligors", "defaults"), int)
    figures = dict.fromkeys(_FIGURES, float)
    return period_table(run, _rows(run), **counts, **figures, largest_grade=str)


def _rows(run: PdRun) -> Iterator[Row]:
    settings = run.spec.section(Capital)
    for (cell, model), by_period in run.views.once(tested_once).items():
        aucs = dict(_aucs(run, model))
        for period, unit in by_period.items():
            obligors = run.views.once(_obligors)[cell, model, period]
            row = {**cell._asdict(), "model": model, PERIOD: period, **aucs.get(period, {})}
            row["obligors"] = len(obligors.loans)
            if run.spec.data.has_target:
                row["defaults"] = int(obligors.defaults.sum())
                row["default_rate"] = np.average(obligors.defaults, weights=obligors.weights)
            if not unit.is_score:
                obligors = obligors.with_pds(settings.on_scale(obligors.pd))
                row["pd"] = np.average(obligors.pd.astype(np.float64), weights=obligors.weights)
                row |= _concentration(settings, obligors)
                row |= tests_of_the_book(settings, obligors) if run.spec.data.has_target else {}
            yield row


def _aucs(run: PdRun, model: str) -> Iterator[tuple[Label, Row]]:
    """Give each period's AUC, and test it against the first that has defaults enough for that."""
    if not (errors := run.views.once(stored_errors).get("auc")):
        return
    aucs = errors.in_each_period({model: 1})
    earlier: list[Label] = []
    for period, auc in aucs.items():
        row = {"auc": auc.value, "auc_low": auc.interval[0], "auc_high": auc.interval[1]}
        if earlier:
            row["auc_change"] = auc.value - aucs[earlier[0]].value
            row["auc_fall_p"] = errors.p_of_a_fall(model, earlier[0], period)
        earlier += [] if math.isnan(auc.error) else [period]
        yield period, row


def _concentration(settings: Capital, obligors: Predictions) -> Row:
    names, cut_offs = scale_in_use(settings)
    sizes = bucket_totals(obligors.defaults, obligors.pd, cut_offs, obligors.weights)[0]
    sizes = sizes[: count_grades(settings, sizes)]
    return {
        "largest_grade": names[sizes.argmax()],
        "largest_share": sizes.max() / sizes.sum(),
        "herfindahl": irb.herfindahl_index(sizes),
        "ecb_herfindahl": irb.ecb_herfindahl_index(sizes),
    }


def prudent_correlation(spec: PdSpec) -> float:
    given = spec.section(Capital).asset_correlation
    return _PLUTO_TASCHE_CORRELATION if given is None else given


def prudent_view(run: PdRun) -> pa.Table:
    figures = dict.fromkeys(("confidence", "independent", "one_factor"), float)
    return period_table(run, _prudent_rows(run), rank=int, grade=str, **figures)


def _prudent_rows(run: PdRun) -> Iterator[Row]:
    if run.spec.data.weight is not None:
        return  # The bounds rest on whole counts of obligors.
    names, cut_offs = scale_in_use(run.spec.section(Capital))
    for (cell, model), by_period in run.views.once(obligors_by_period).items():
        for period, unit in by_period.items():
            if unit.defaults.sum() > FEW_DEFAULTS:
                continue
            obligors, defaults, _ = bucket_totals(unit.defaults, unit.pd, cut_offs)
            used = np.flatnonzero(obligors).tolist()
            place = {**cell._asdict(), "model": model, PERIOD: period}
            for confidence in _CONFIDENCES:
                independent, one_factor = (
                    irb.most_prudent_pd(obligors[used], defaults[used], confidence, correlation)
                    for correlation in (0, prudent_correlation(run.spec))
                )
                for grade, alone, correlated in zip(used, independent, one_factor, strict=True):
                    named = {"rank": grade + 1, "grade": names[grade], "confidence": confidence}
                    yield place | named | {"independent": alone, "one_factor": correlated}
