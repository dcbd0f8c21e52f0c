"""One unit: fit a model on a partition and score it, or do one of the other `Role`s."""

from dataclasses import replace

import numpy as np

from creditsim.task import Result, Settings
from creditsim_tasks.arrays import PDs
from creditsim_tasks.data.loans import Loans
from creditsim_tasks.fitting.model import PdModel
from creditsim_tasks.fitting.partition import Partition, pd_column
from creditsim_tasks.fitting.recipe import Choice, Recipe
from creditsim_tasks.fitting.roles import Role
from creditsim_tasks.fitting.scoring import fit_on, not_scored, ranked, scored
from creditsim_tasks.learners.external.given import GivenPd
from creditsim_tasks.learners.training import TooFewDefaults
from creditsim_tasks.pd_models.blocks.explain.measuring import explain
from creditsim_tasks.pd_models.blocks.scorecard.points import card_details
from creditsim_tasks.pd_models.blocks.stability.drift import pd_drift
from creditsim_tasks.pd_models.stored.details import detailed


def compute_unit(partition: Partition, settings: Settings) -> Result:
    recipe = Recipe.from_settings(settings)
    role = Role.of(settings)
    try:
        return _outcome(partition.seen_by(recipe.model), recipe, role, settings)
    except TooFewDefaults as reason:
        return replace(not_scored(reason), handover={} if role is Role.SEARCH else None)


def _outcome(partition: Partition, recipe: Recipe, role: Role, settings: Settings) -> Result:
    train = partition.train
    draw = partition.draw
    if role is Role.SEARCH:
        return Result({}, handover=recipe.choose(train, draw.seed)._asdict())
    if role is Role.CARD:
        return detailed(
            role, draw.replicate, card_details(recipe.fit(train, draw.seed).model, train)
        )
    partition.check_outcomes()
    if role is Role.DRIFT:
        return detailed(role, draw.replicate, pd_drift(partition, recipe))
    if not recipe.model.gives_pds:
        return ranked(partition, riskiness(recipe.model, partition.loans)[partition.test_loans])
    handover = settings.get("handover")
    if handover == {}:
        raise TooFewDefaults("the first draw had too few defaults to tune on")
    choice = Choice(**handover) if handover else None
    if role is Role.EXPLAIN:
        model = recipe.fit(train, draw.seed, choice).model
        return detailed(role, draw.replicate, explain(partition, model, settings["curves"]))
    fitted, pd = fit_on(partition, recipe, choice)
    return scored(partition, pd, recipe.describe(fitted.choices))


def riskiness(model: PdModel, loans: Loans) -> PDs:
    """A column of scores, turned so that riskier loans are higher."""
    assert isinstance(model.learner, GivenPd)
    scores = loans.columns[pd_column(model.learner.column)].astype(np.float32)
    return np.asarray(model.learner.direction * scores)
