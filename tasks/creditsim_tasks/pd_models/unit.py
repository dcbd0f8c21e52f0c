"""One unit: fit a model on a partition and score it, or only search its grid."""

from dataclasses import replace

from creditsim.task import Result, Settings
from creditsim_tasks.fitting.partition import Partition
from creditsim_tasks.fitting.recipe import Choice, Recipe
from creditsim_tasks.fitting.roles import Role
from creditsim_tasks.fitting.scoring import fit_on, not_scored, scored
from creditsim_tasks.learners.training import TooFewDefaults


def compute_unit(partition: Partition, settings: Settings) -> Result:
    recipe = Recipe.from_settings(settings)
    handover = settings.get("handover")
    is_search = Role.of(settings) is Role.SEARCH
    try:
        if is_search:
            return Result(
                {}, handover=recipe.choose(partition.train, partition.draw.seed)._asdict()
            )
        partition.check_outcomes()
        if handover == {}:
            raise TooFewDefaults("the first draw had too few defaults to tune on")
        fitted, pd = fit_on(partition, recipe, Choice(**handover) if handover else None)
    except TooFewDefaults as reason:
        return replace(not_scored(reason), handover={} if is_search else None)
    return scored(partition, pd, recipe.describe(fitted.choices))
