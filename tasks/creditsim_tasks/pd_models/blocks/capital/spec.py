"""The `capital` block of a spec."""

import math
from collections.abc import Collection
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from creditsim import SettingError
from creditsim.spec import ColumnName, Count, Fraction, Levels, Positive, Section, Share, unknown
from creditsim.wording import listing
from creditsim_tasks.arrays import Floats, PDs
from creditsim_tasks.data.side_columns import SideColumn
from creditsim_tasks.irb.buckets import bucket_of
from creditsim_tasks.irb.capital import AssetClass, class_correlation, correlation_in_words
from creditsim_tasks.irb.correlated import PERSISTENCE
from creditsim_tasks.irb.scale import TEN_GRADES, ScaleRules
from creditsim_tasks.pd_models.spec import PdSpec

Edges = Annotated[Levels[Share], AfterValidator(lambda edges: sorted(set(edges) - {0, 1}) or [1.0])]
"""Edges are the PDs that part grades or buckets, in ascending order. 0 and 1 are implied."""
Scale = Edges | Literal["merge"]

_ALMOST_ONE = 0.999999


class MasterGrade(Section):
    up_to: Annotated[Share, Field(gt=0)]
    pd: Annotated[Share, Field(gt=0)]


def _named(grades: object) -> object:
    """Turn the grades' names into text, since YAML reads 1 to 7 as numbers, and add any bounds."""
    if not isinstance(grades, dict):
        return grades
    named = {str(name): grade for name, grade in grades.items()}
    if empty := [name for name, grade in named.items() if grade is None]:
        raise ValueError(
            f"give each grade its PD, as in {empty[0]}: 0.003. Empty: {listing(empty)}"
        )
    are_plain = [isinstance(grade, float | int | str) for grade in named.values()]
    if any(are_plain) and not all(are_plain):
        raise ValueError("give every grade either its PD alone, or both up_to and pd")
    return _with_bounds(named) if any(are_plain) else named


def _with_bounds(pds: dict[str, Any]) -> dict[str, dict[str, float]]:
    """End each grade at the geometric mean of its PD and the next."""
    for name, pd in pds.items():
        if isinstance(pd, str) or not 0 < pd <= 1:
            raise ValueError(f"the PD of grade {name} should be a fraction above 0; got {pd}")
    ordered = sorted(pds, key=pds.__getitem__)
    bounds = {ordered[-1]: 1.0}
    for name, worse in pairwise(ordered):
        if pds[name] == pds[worse]:
            raise ValueError(
                f"grades {name} and {worse} have the same PD, so they could not be told apart. "
                f"Raise that of the worse one slightly, as to {pds[name] * 1.001:.6g}"
            )
        # A PD of 1 is the grade of those in default, and no other PD belongs there.
        bounds[name] = _ALMOST_ONE if pds[worse] == 1 else math.sqrt(pds[name] * pds[worse])
    return {name: {"up_to": bounds[name], "pd": pds[name]} for name in ordered}


def _in_order(grades: dict[str, MasterGrade]) -> dict[str, MasterGrade]:
    ordered = dict(sorted(grades.items(), key=lambda pair: pair[1].up_to))
    above = 0.0
    for name, grade in ordered.items():
        if not above < grade.pd <= grade.up_to:
            raise ValueError(
                f"grade {name} holds the PDs above {above:g} and up to {grade.up_to:g}, so its own "
                f"pd cannot be {grade.pd:g}"
            )
        above = grade.up_to
    if ordered and above != 1:
        raise ValueError("the last grade must have up_to: 1, so that every PD has a grade")
    return ordered


MasterScale = Annotated[dict[str, MasterGrade], BeforeValidator(_named), AfterValidator(_in_order)]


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
    master_scale: MasterScale = Field(default_factory=dict)
    asset_correlation: Annotated[Share, Field(lt=1)] | None = None
    persistence: Annotated[Share, Field(lt=1)] = PERSISTENCE

    @model_validator(mode="after")
    def _one_scale(self) -> Self:
        if self.master_scale and self.scale != "merge":
            raise ValueError("give either master_scale or scale, not both")
        return self

    @property
    def master_cut_offs(self) -> list[float]:
        return [grade.up_to for grade in self.master_scale.values()][:-1] or [1.0]

    def on_scale(self, pd: PDs) -> PDs:
        """Replace each PD by that of its grade on the master scale, if there is such a scale."""
        if not self.master_scale:
            return pd
        fixed = np.array([grade.pd for grade in self.master_scale.values()])
        return np.asarray(fixed[bucket_of(pd, self.master_cut_offs)])

    def correlation_at(self, pd: Floats) -> Floats:
        """Give the asset correlation for the tests under one factor. K always takes Basel's."""
        rho = self.asset_correlation
        correlation = (
            class_correlation(pd, self.asset_class[0], self.turnover) if rho is None else rho
        )
        return np.broadcast_to(correlation, pd.shape)

    @property
    def correlation_in_words(self) -> str:
        rho = self.asset_correlation
        return correlation_in_words(self.asset_class[0] if rho is None else rho)

    @property
    def rules(self) -> ScaleRules:
        return ScaleRules(self.tolerance, self.min_grade_size)

    def scale_of(self, model: str) -> list[float] | None:
        """Give the model's cut-offs, or `None` if they are to be found by merging."""
        if self.master_scale:
            return self.master_cut_offs
        scale = self.scale.get(model, "merge") if isinstance(self.scale, dict) else self.scale
        return None if scale == "merge" else scale

    def side_columns(self) -> dict[str, SideColumn]:
        """Name the columns of LGD and exposure.

        They stay features unless dropped, or else naming one here would refit every model.
        """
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
