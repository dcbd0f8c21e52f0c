"""One unit: fit a model on a partition and score it, search a grid, or do a block's own work."""

from dataclasses import replace

import numpy as np

from creditsim.task import Result, Settings
from creditsim_tasks.arrays import PDs
from creditsim_tasks.data.loans import Loans
from creditsim_tasks.fitting.model import PdModel
from creditsim_tasks.fitting.partition import Partition, pd_column
from creditsim_tasks.fitting.recipe import Recipe, handed_choice
from creditsim_tasks.fitting.roles import SEARCH
from creditsim_tasks.fitting.scoring import fit_on, not_scored, ranked, scored
from creditsim_tasks.learners.external.given import GivenPd
from creditsim_tasks.learners.training import TooFewDefaults
from creditsim_tasks.pd_models.blocks import BLOCKS
from creditsim_tasks.pd_models.stored.details import detailed


def compute_unit(partition: Partition, settings: Settings) -> Result:
    recipe = Recipe.from_settings(settings)
    try:
        return _outcome(partition.seen_by(recipe.model), recipe, settings)
    except TooFewDefaults as reason:
        return replace(not_scored(reason), handover={} if SEARCH.is_of(settings) else None)


def _outcome(partition: Partition, recipe: Recipe, settings: Settings) -> Result:
    draw = partition.draw
    if SEARCH.is_of(settings):
        return Result({}, handover=recipe.choose(partition.train, draw.seed)._asdict())
    for block in BLOCKS:
        if block.role and block.role.is_of(settings):
            return detailed(block.role, draw.replicate, block.compute(partition, recipe, settings))
    partition.check_outcomes(to_rank=not partition.is_period)
    if not recipe.model.gives_pds:
        return ranked(partition, riskiness(recipe.model, partition.loans)[partition.test_loans])
    fitted, pd = fit_on(partition, recipe, handed_choice(settings))
    return scored(partition, pd, recipe.describe(fitted.choices))


def riskiness(model: PdModel, loans: Loans) -> PDs:
    """A column of scores, turned so that riskier loans are higher."""
    assert isinstance(model.learner, GivenPd)
    scores = loans.columns[pd_column(model.learner.column)].astype(np.float32)
    return np.asarray(model.learner.direction * scores)
