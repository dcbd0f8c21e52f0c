"""What a back-test adds: each period's tests, the most prudent PDs, and the book's capital."""

from collections.abc import Iterable, Mapping, Sequence

import pyarrow as pa

from creditsim import SettingError
from creditsim.tables import rows_where
from creditsim.task import Better, Interval, View
from creditsim_tasks.data.side_columns import SideColumn
from creditsim_tasks.fitting.inference.from_borrowers import ERRORS
from creditsim_tasks.fitting.measured import metric_rows
from creditsim_tasks.fitting.metrics import LoanMetric
from creditsim_tasks.irb.capital import class_in_words
from creditsim_tasks.losses.spec import Losses
from creditsim_tasks.pd_models.blocks.back_test import capital, views
from creditsim_tasks.pd_models.blocks.base import Block
from creditsim_tasks.pd_models.blocks.capital.metrics import capital_metric
from creditsim_tasks.pd_models.blocks.capital.spec import Capital
from creditsim_tasks.pd_models.spec import PdRun, PdSpec
from creditsim_tasks.pd_models.stored.places import fit_columns

_NOT_OFFERED = ("explain", "stability", "decisions")


class BackTestBlock(Block):
    """This takes the settings of `capital`, whose own block only compares fitted models."""

    def is_used(self, spec: PdSpec) -> bool:
        return spec.is_back_test

    def check(self, spec: PdSpec) -> None:
        for key in _NOT_OFFERED:
            if getattr(spec, key) is not None:
                raise SettingError((key,), "a back-test (resampling: none) does not offer this")
        settings = spec.section(Capital)
        settings.check_labels(spec.models, spec.studies)
        if settings.scale != "merge":
            raise SettingError(
                ("capital", "scale"), "a back-test takes its grades from master_scale or cut_offs"
            )
        if not (spec.data.has_target or spec.given(Capital) or spec.given(Losses)):
            raise SettingError(
                ("data",), "name a target to test the PDs on, or else add capital or losses"
            )

    def side_columns(self, spec: PdSpec) -> Mapping[str, SideColumn]:
        return spec.section(Capital).side_columns()

    def declared_metrics(self, spec: PdSpec) -> Mapping[str, LoanMetric]:
        return {
            capital_metric("k", name): LoanMetric(
                Better.NEITHER,
                Interval.NONE,
                title=f"Capital per unit of exposure for {class_in_words(name)}",
                form=".2%",
            )
            for name in (spec.section(Capital).asset_class if spec.given(Capital) else ())
        }

    def metric_tables(self, run: PdRun) -> Iterable[pa.Table]:
        if run.spec.scheme.group and run.spec.data.has_target:
            yield views.scores_of_obligors(run)
        for name in run.spec.section(Capital).asset_class if run.spec.given(Capital) else ():
            class_rows = rows_where(run.table("capital"), asset_class=name)
            yield metric_rows(class_rows, fit_columns(run), {capital_metric("k", name): "k"})

    def headline_metrics(self, spec: PdSpec) -> Sequence[str]:
        if spec.data.has_target:
            return ()
        return [*self.declared_metrics(spec), *(["expected_loss"] if spec.given(Losses) else ())]

    def views(self, spec: PdSpec) -> Mapping[str, View]:
        by_name: dict[str, View] = {ERRORS: views.errors_view, "back_test": views.back_test_view}
        if spec.data.has_target:
            by_name["prudent_pds"] = views.prudent_view
        if spec.given(Capital):
            by_name |= {"capital": capital.capital_view, "capital_by_grade": capital.by_grade_view}
        return by_name


BLOCK = BackTestBlock()
