"""One unit: fit a model on a partition and score it, search a grid, or do a block's own work.

A unit is a generator, of the type `Stages`. It yields the fits that it needs, is sent what they
give, and returns its `Result`, so that a worker can fit many units' models at once. Its `Recipe` is
the model with its steps of tuning, balancing and calibration, and asks for those fits. A role in
its settings marks a unit that does something other than fit and score.
"""

from dataclasses import replace

import numpy as np

from creditsim.task import Result, Settings
from creditsim_tasks.arrays import PDs
from creditsim_tasks.data.loans import Loans
from creditsim_tasks.fitting.model import PdModel
from creditsim_tasks.fitting.partition import Partition, pd_column
from creditsim_tasks.fitting.recipe import Recipe, handed_choice
from creditsim_tasks.fitting.roles import SEARCH
from creditsim_tasks.fitting.schemes.back_test import BACK_TEST
from creditsim_tasks.fitting.scoring import not_scored, ranked, scored
from creditsim_tasks.fitting.stages import Stages
from creditsim_tasks.learners.external.given import GivenPd
from creditsim_tasks.learners.training import TooFewDefaults
from creditsim_tasks.matrices import column_of
from creditsim_tasks.pd_models.blocks import BLOCKS
from creditsim_tasks.pd_models.stored.details import detailed


def unit_stages(partition: Partition, settings: Settings) -> Stages[Result]:
    """Give the stages of one unit. With too few defaults it is not scored, and does not fail."""
    recipe = Recipe.from_settings(settings)
    try:
        work = _search if SEARCH.is_of(settings) else _outcome
        return (yield from work(partition.seen_by(recipe.model), recipe, settings))
    except TooFewDefaults as reason:
        return replace(not_scored(reason), handover={} if SEARCH.is_of(settings) else None)


def _search(partition: Partition, recipe: Recipe, settings: Settings) -> Stages[Result]:
    """Search the grid, or one piece of it, and hand the result on to the units that wait for it."""
    seed = partition.draw.seed
    if "piece" in settings:
        scores = yield from recipe.search_piece(partition.train, seed, settings["piece"])
        return Result({}, handover={"scores": scores})
    # A piece with too few defaults hands over no scores. The search is then run whole, and
    # raises `TooFewDefaults` too.
    if (pieces := settings.get("pieces")) and all(pieces):
        choice = recipe.choice_from([piece["scores"] for piece in pieces])
    else:
        [choice] = yield from recipe.search([partition.train], seed)
    return Result({}, handover=choice._asdict())


def _outcome(partition: Partition, recipe: Recipe, settings: Settings) -> Stages[Result]:
    """Do a block's own work if the settings ask for it, or else score the model's predictions."""
    draw = partition.draw
    for block in BLOCKS:
        if block.role and block.role.is_of(settings):
            return detailed(block.role, draw.replicate, block.compute(partition, recipe, settings))
    if BACK_TEST in draw.settings:
        return _as_given(partition, recipe.model)
    partition.check_outcomes(to_rank=not partition.is_period)
    if not recipe.model.gives_pds:
        return _as_given(partition, recipe.model)
    [pd], choices = yield from recipe.predict(
        partition.train, draw.seed, [partition.test_values], handed_choice(settings)
    )
    return scored(partition, pd, recipe.describe(choices))


def _as_given(partition: Partition, model: PdModel) -> Result:
    """Score a column of scores or of PDs as it stands in the file, with no fit."""
    if not model.gives_pds:
        return ranked(partition, riskiness(model, partition.loans)[partition.test_loans])
    result = scored(partition, column_of(partition.test_values, 0).astype(np.float64), [])
    return result if partition.loans.has_target else replace(result, metrics={})


def riskiness(model: PdModel, loans: Loans) -> PDs:
    """Give a model's column of scores, signed so that riskier loans are higher."""
    assert isinstance(model.learner, GivenPd)
    scores = loans.columns[pd_column(model.learner.column)].astype(np.float32)
    return np.asarray(model.learner.direction * scores)
