"""Each loan's influence on K and on the savings, from which random splits get their intervals.

K is capital over exposure, and a saving is 1 less a model's capital over the baseline's. So each is
a ratio of two sums over the loans, and `on_ratio` needs only every loan's part of both.
"""

from collections.abc import Mapping

import numpy as np

from creditsim_tasks.arrays import Floats
from creditsim_tasks.fitting.influence import PD_GRID, Influences, TestedLoans, on_ratio, with_pds
from creditsim_tasks.irb.capital import AssetClass
from creditsim_tasks.pd_models.blocks.capital.metrics import POOLED, capital_metric
from creditsim_tasks.pd_models.blocks.capital.rating import Book, capital_book
from creditsim_tasks.pd_models.blocks.capital.savings import Scale
from creditsim_tasks.pd_models.blocks.capital.spec import capital_baseline
from creditsim_tasks.pd_models.spec import PdRun


def capital_influences(run: PdRun, tested: Mapping[str, TestedLoans]) -> Influences:
    """Give each loan's influence on K and on the savings, for each asset class.

    The paper's method finds another scale in every replicate. So the claimed saving takes K at each
    loan's own PD here, and the observed saving is taken to vary as the pooled one does.
    """
    book = run.views.once(capital_book)
    tested = with_pds(tested)
    baseline = capital_baseline(run.spec)
    parts = {model: Scale(book, model).parts(tests) for model, tests in tested.items()}
    for name in book.settings.asset_class:
        claimed = {model: _claimed(book, name, tests) for model, tests in tested.items()}
        on_k = {
            model: on_ratio(claimed[model], tests.stands_for * book.exposure[tests.loans])
            for model, tests in tested.items()
        }
        yield capital_metric("k", name), on_k
        if baseline not in tested:
            continue
        observed = {model: next(by_class) for model, by_class in parts.items()}
        for capital, kinds in (
            (claimed, ("saving", "saving_from_distribution")),
            (observed, (POOLED, "saving_observed")),
        ):
            savings = {model: -on_ratio(k, capital[baseline]) for model, k in capital.items()}
            yield from ((capital_metric(kind, name), savings) for kind in kinds)


def _claimed(book: Book, name: AssetClass, tested: TestedLoans) -> Floats:
    """Give each loan's part of the capital, with K taken at its own PD."""
    k = book.k_per_lgd(book.settings.on_scale(PD_GRID).astype(np.float64), name)
    at_stake = tested.stands_for * book.at_stake[name][tested.loans]
    return tested.parts_on_grid(k, at_stake)
