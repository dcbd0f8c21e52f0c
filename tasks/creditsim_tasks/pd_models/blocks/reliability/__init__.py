"""Whether PDs match default rates: the verdict, and the reliability curves by bucket of PD."""

from collections.abc import Iterable, Mapping
from functools import partial
from typing import Annotated

from pydantic import BeforeValidator

from creditsim.report import Chapter
from creditsim.task import Measure, View
from creditsim_tasks.losses.spec import Losses
from creditsim_tasks.pd_models.blocks.base import Block
from creditsim_tasks.pd_models.blocks.capital.spec import Capital, Edges
from creditsim_tasks.pd_models.blocks.reliability.judged import (
    VERDICTS,
    calibration_column,
    calibration_warnings,
    verdicts_view,
)
from creditsim_tasks.pd_models.blocks.reliability.view import reliability_measures, reliability_view
from creditsim_tasks.pd_models.report.answer import AnswerColumn
from creditsim_tasks.pd_models.report.context import Context
from creditsim_tasks.pd_models.spec import PdRun, PdSpec
from creditsim_tasks.pd_models.stored.places import MeasuredPlaces

PAPER_BUCKETS = {
    "coarse": [0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9],
    "fine": [0.01, 0.02, 0.04, 0.06, 0.08, 0.1, 0.12, 0.15, 0.2, 0.3],
}
"""These are the default sets of buckets. Each lists the PDs at which one bucket ends."""


def _named(buckets: object) -> object:
    return {"custom": buckets} if isinstance(buckets, list) else buckets


class ReliabilityBlock(Block):
    key = "buckets"
    field = (Annotated[dict[str, Edges], BeforeValidator(_named)], PAPER_BUCKETS)

    def is_used(self, spec: PdSpec) -> bool:
        return spec.data.has_target

    def measures(self, run: PdRun, places: MeasuredPlaces) -> Mapping[str, Measure]:
        return reliability_measures(self._buckets(run.spec), places.give_pds)

    def views(self, spec: PdSpec) -> Mapping[str, View]:
        return {
            "reliability": partial(reliability_view, self._buckets(spec)),
            VERDICTS: verdicts_view,
        }

    def cautions(self, run: PdRun) -> Iterable[str]:
        # The first page has the verdicts. They need a warning only where figures rest on the PDs.
        spec = run.spec
        is_relied_on = spec.given(Capital) or spec.given(Losses) or spec.scheme.period_column
        return calibration_warnings(run) if is_relied_on else ()

    def answer_column(self, context: Context) -> AnswerColumn | None:
        return calibration_column(context) if context.pd_models else None

    def chapters(self, context: Context) -> Iterable[Chapter]:
        from creditsim_tasks.pd_models.blocks.reliability.chapter import chapter

        return [chapter(context, list(self.setting(context.spec)))]

    def _buckets(self, spec: PdSpec) -> Mapping[str, list[float]]:
        """Give the named sets of buckets. A back-test has none, as its grades take their place."""
        return {} if spec.is_back_test else self.setting(spec)


BLOCK = ReliabilityBlock()
