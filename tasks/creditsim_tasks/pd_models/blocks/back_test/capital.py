"""The regulatory capital of a back-test's book, at the PDs that it was given."""

import numpy as np
import pyarrow as pa

from creditsim.task import PERIOD, PLAIN_FIT
from creditsim_tasks.arrays import Floats
from creditsim_tasks.fitting.measured import Row
from creditsim_tasks.irb import risk_weighted_assets
from creditsim_tasks.irb.buckets import bucket_of
from creditsim_tasks.pd_models.blocks.capital.rating import capital_book
from creditsim_tasks.pd_models.blocks.capital.spec import Capital
from creditsim_tasks.pd_models.blocks.ratings.views import scale_in_use
from creditsim_tasks.pd_models.spec import PdRun, PdSpec
from creditsim_tasks.pd_models.stored.periods import portfolio_of, tested_once
from creditsim_tasks.pd_models.stored.places import fit_table

_FIGURES = {"loans": int, **dict.fromkeys(("k", "exposure", "capital", "rwa"), float)}


def has_amounts(spec: PdSpec) -> bool:
    """Tell whether capital is known in money. A sample's weights give it only up to a factor."""
    return spec.section(Capital).exposure is not None and spec.data.weight is None


def capital_view(run: PdRun) -> pa.Table:
    rows = (place | _figures(run, sums.sum(axis=1)) for place, sums in run.views.once(_sums))
    return fit_table(run, rows, asset_class=str, **_FIGURES)


def by_grade_view(run: PdRun) -> pa.Table:
    names, _ = scale_in_use(run.spec.section(Capital))
    rows = (
        place | {"rank": grade + 1, "grade": names[grade]} | _figures(run, sums[:, grade])
        for place, sums in run.views.once(_sums)
        for grade in np.flatnonzero(sums[0]).tolist()
    )
    return fit_table(run, rows, asset_class=str, rank=int, grade=str, **_FIGURES)


def _sums(run: PdRun) -> list[tuple[Row, Floats]]:
    """Sum by grade for each model, period and class. The rows are loans, exposure and capital."""
    book = run.views.once(capital_book)
    _, cut_offs = scale_in_use(book.settings)
    by_place = []
    for (cell, model), by_period in run.views.once(tested_once).items():
        for period, unit in by_period.items() if run.spec.gives_pds(model) else ():
            held = portfolio_of(run, unit)
            grade = bucket_of(held.pd, cut_offs)
            pds, position = np.unique(book.settings.on_scale(held.pd), return_inverse=True)
            place = {**cell._asdict(), "model": model, "replicate": PLAIN_FIT, PERIOD: period}
            for name, at_stake in book.at_stake.items():
                k = book.k_per_lgd(pds.astype(np.float64), name)[position]
                terms = (None, book.exposure[held.loans], k * at_stake[held.loans])
                sums = np.array([np.bincount(grade, term) for term in terms], dtype=np.float64)
                by_place.append((place | {"asset_class": name}, sums))
    return by_place


def _figures(run: PdRun, sums: Floats) -> Row:
    loans, exposure, capital = sums.tolist()
    figures = {"loans": int(loans), "k": capital / exposure if exposure else None}
    if not has_amounts(run.spec):
        return figures
    rwa = float(risk_weighted_assets(capital))
    return figures | {"exposure": exposure, "capital": capital, "rwa": rwa}
