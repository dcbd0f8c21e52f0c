"""The `capital` block of a spec."""

from collections.abc import Collection
from typing import Annotated, Literal

from pydantic import Field

from creditsim import SettingError
from creditsim.spec import ColumnName, Count, Fraction, Levels, Positive, Section, Share, unknown
from creditsim_tasks.data.side_columns import SideColumn
from creditsim_tasks.irb.capital import AssetClass
from creditsim_tasks.irb.scale import TEN_GRADES, ScaleRules
from creditsim_tasks.pd_models.blocks.edges import Edges
from creditsim_tasks.pd_models.spec import PdSpec

Scale = Edges | Literal["merge"]


class Capital(Section):
    baseline: str | None = None
    studies: Levels[str] | None = None
    asset_class: Levels[AssetClass] = Field(default=["other_retail"])
    lgd: Annotated[Share, Field(gt=0)] | ColumnName = 0.45
    exposure: str | None = None
    floors: bool = False
    maturity: Positive = 2.5
    turnover: Positive | None = None
    scale: Scale | dict[str, Scale] = "merge"
    cut_offs: Annotated[Edges, Field(max_length=100)] = Field(default=list(TEN_GRADES))
    tolerance: Fraction = 0.02
    min_grade_size: Count = 1

    @property
    def rules(self) -> ScaleRules:
        return ScaleRules(self.tolerance, self.min_grade_size)

    def scale_of(self, model: str) -> list[float] | None:
        """The model's own cut-offs; `None` where they are to be found by merging."""
        scale = self.scale.get(model, "merge") if isinstance(self.scale, dict) else self.scale
        return None if scale == "merge" else scale

    def side_columns(self) -> dict[str, SideColumn]:
        """They stay features unless dropped: otherwise naming one here would refit every model."""
        columns = {}
        if isinstance(self.lgd, str):
            columns["lgd"] = SideColumn(self.lgd, "fraction", ("capital", "lgd"), True)
        if self.exposure is not None:
            columns["exposure"] = SideColumn(self.exposure, "amount", ("capital", "exposure"), True)
        return columns

    def check_labels(self, models: Collection[str], studies: Collection[str]) -> None:
        named = [
            ("baseline", "model", [self.baseline] if self.baseline else [], models),
            ("scale", "model", list(self.scale) if isinstance(self.scale, dict) else [], models),
            ("studies", "study", self.studies or [], studies),
        ]
        for key, kind, labels, known in named:
            for label in labels:
                if label not in known:
                    raise SettingError(("capital", key), unknown(kind, label, known))


def capital_baseline(spec: PdSpec) -> str:
    return spec.section(Capital).baseline or spec.baseline_model
