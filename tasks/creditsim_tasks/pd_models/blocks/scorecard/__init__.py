"""The bins and points of each scorecard, from a fit on all the loans."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import pyarrow as pa

from creditsim.report import Chapter
from creditsim.task import Extra, Note, Settings, View
from creditsim_tasks.fitting.partition import Partition
from creditsim_tasks.fitting.recipe import Recipe
from creditsim_tasks.fitting.schemes import whole_book
from creditsim_tasks.learners.scorecard.learner import FORMER_MIN_IV
from creditsim_tasks.pd_models.blocks.base import Block, Planning
from creditsim_tasks.pd_models.blocks.scorecard.points import (
    LISTS_POINTS,
    card_details,
    scorecard_view,
    scorecards_in,
)
from creditsim_tasks.pd_models.report.context import Context
from creditsim_tasks.pd_models.spec import PdRun, PdSpec
from creditsim_tasks.pd_models.stored.details import Details, stored_details
from creditsim_tasks.pd_models.stored.names import LEVELS, level_table
from creditsim_tasks.pd_models.stored.places import CellKey, fullest


class ScorecardBlock(Block):
    role = LISTS_POINTS

    def is_used(self, spec: PdSpec) -> bool:
        return bool(scorecards_in(spec))

    def tables(self, planning: Planning) -> Mapping[str, pa.Table]:
        return {LEVELS: level_table(planning.loans)}

    def units(self, planning: Planning) -> Iterable[tuple[CellKey, Extra]]:
        for label in scorecards_in(planning.spec):
            model = replace(planning.models[label], calibrate=None)
            job = planning.job_on_all_loans(LISTS_POINTS, model)
            yield fullest(planning.cells), Extra(label, job, draw=whole_book(planning.loans))

    def compute(self, partition: Partition, recipe: Recipe, settings: Settings) -> Details:
        card = recipe.fit(partition.train, partition.draw.seed).model
        return card_details(card, partition.train)

    def views(self, spec: PdSpec) -> Mapping[str, View]:
        return {"scorecard": scorecard_view}

    def cautions(self, run: PdRun) -> Iterable[str]:
        if any("left_out" not in card for _, card in stored_details(run, LISTS_POINTS)):
            yield Note.warning(
                "this run's scorecard is of an earlier version, which lost rare levels, special "
                "codes and valleys, and so can flatter every challenger. `creditsim run` on its "
                "spec.yaml would refit only the scorecard."
            )
        for label in scorecards_in(run.spec):
            if (run.spec.models[label] or {}).get("min_iv") == FORMER_MIN_IV:
                yield Note.warning(
                    f"{label} chooses its features by min_iv: {FORMER_MIN_IV}, the default up to "
                    "release 0.3. That keeps noise on a small book and drops weak features on a "
                    "large one, so it can flatter every challenger. Remove that key from the spec "
                    "to have them chosen by the evidence; no other model is refitted."
                )

    def chapters(self, context: Context) -> Iterable[Chapter]:
        from creditsim_tasks.pd_models.blocks.scorecard.chapter import chapter

        return [chapter(context)]


BLOCK = ScorecardBlock()
