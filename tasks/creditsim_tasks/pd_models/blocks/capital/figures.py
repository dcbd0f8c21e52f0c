"""The figures of the capital chapter, after Figures 8 to 14 of Alonso and Carbó (2021).

That paper's method cuts a model's PDs into *starting* grades, and merges neighbours until the scale
passes its tests, which leaves the *final* grades. A *claimed* saving of capital takes K at each
grade's mean PD, and an *observed* one at its default rate.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import matplotlib.figure
import numpy as np
from matplotlib.axes import Axes

from creditsim.report import GUIDE, Figure, forest_height, panel_rows
from creditsim.tables import columns_where
from creditsim.task import PERIOD, PLAIN_FIT
from creditsim_tasks.fitting.inference import FitId
from creditsim_tasks.irb import capital_requirement, risk_weighted_assets
from creditsim_tasks.irb.capital import class_in_words
from creditsim_tasks.pd_models.blocks.capital.metrics import POOLED, capital_metric
from creditsim_tasks.pd_models.blocks.capital.rating import GROUPS, grades_of
from creditsim_tasks.pd_models.blocks.capital.spec import Capital, capital_baseline
from creditsim_tasks.pd_models.report.context import Context
from creditsim_tasks.pd_models.stored.places import CellKey, Place
from creditsim_tasks.pd_models.stored.predictions import stored_predictions
from creditsim_tasks.shown import titled_panels

Canvas = matplotlib.figure.Figure
Columns = Mapping[str, Any]

_OBSERVED: Mapping[str, Any] = {"color": "#444444", "marker": "x", "linestyle": "none"}
_CLAIMED: Mapping[str, Any] = {**_OBSERVED, "marker": "|", "markersize": 12, "markeredgewidth": 2}


class CapitalFigures:
    def __init__(self, context: Context, cell: CellKey, settings: Capital) -> None:
        self._context = context
        self._cell = cell
        self._settings = settings
        self._palette = context.palette
        self._baseline = capital_baseline(context.spec)
        self._models, self._remark = context.palette.shown(context.pd_models, self._baseline)
        self._height = 0.6 + 2.3 * panel_rows(len(self._models))

    def savings(self) -> list[Figure]:
        name = self._settings.asset_class[0]
        sample = self._context.sample(self._cell, capital_metric(POOLED, name))
        rivals = [m for m in sample.ranking() if m != self._baseline and m in self._models]
        observed = {model: sample.estimate(model) for model in rivals}
        observed = {model: mean for model, mean in observed.items() if np.isfinite(mean.value)}

        def draw(figure: Canvas) -> None:
            axes = figure.subplots()
            self._palette.forest(axes, observed, scale=100)
            claimed = self._context.sample(self._cell, capital_metric("saving", name))
            claims = [100 * claimed.estimate(model).value for model in observed]
            axes.plot(claims, range(len(claims)), label="Claimed", **_CLAIMED)
            axes.set_xlabel(f"Capital saved against {self._baseline} (%)")
            figure.legend(loc="outside right upper")

        caption = (
            f"The saving to quote, as {class_in_words(name)}, with its "
            "corrected 95% interval. The bar is what the model claims by the paper's method."
            + self._remark
        )
        return [Figure("saving", caption, draw, forest_height(len(observed)))] if observed else []

    def risk_weights(self) -> Figure:
        settings = self._settings
        pd = np.linspace(0, 0.2, 201)
        lgd = 0.45 if isinstance(settings.lgd, str) else settings.lgd

        def draw(figure: Canvas) -> None:
            axes = figure.subplots()
            for name, dashes in zip(settings.asset_class, ("-", "--", ":", "-."), strict=False):
                k = capital_requirement(
                    pd,
                    lgd,
                    name,
                    maturity=settings.maturity,
                    turnover=settings.turnover,
                    floors=settings.floors,
                )
                weights = 100 * risk_weighted_assets(k)
                axes.plot(100 * pd, weights, dashes, color="#333333", label=class_in_words(name))
            axes.set(xlabel="PD (%)", ylabel="Risk weight (%)")
            figure.legend(loc="outside right upper")

        caption = (
            f"Risk weight against PD at an LGD of {lgd:.0%}. Where it is concave, finer grades "
            "need less capital."
        )
        return Figure("risk weights", caption, draw, 3)

    def pd_groups(self) -> Figure:
        def panel(axes: Axes, model: str) -> None:
            groups = self._columns("pd_groups", model=model)
            colour = self._palette.colour(model)
            axes.plot(groups["pd_group"], 100 * groups["mean_pd"], color=colour)
            axes.plot(groups["pd_group"], 100 * groups["default_rate"], markersize=3, **_OBSERVED)

        caption = (
            f"Mean PD (line) and observed default rate (crosses) in {GROUPS} equal groups of test "
            f"loans, {self._context.source(self._cell)}."
        )
        return self._by_model("pd groups", caption, panel, "Group, by rising PD", "Percent")

    def scales(self) -> Iterator[Figure]:
        """Draw one fit's grades, since scales differ between replicates.

        It is the plain fit, in the latest period of a walk, or else the first replicate in which
        the baseline has a scale.
        """
        rated = self._columns("grades", model=self._baseline)["replicate"]
        replicate = int(rated.min()) if len(rated) else 0
        where = f"replicate {replicate}"
        if self._context.has_plain_fit(self._cell):
            replicate = PLAIN_FIT
            where = "the plain fit"
        fit_id = FitId(replicate)
        shown: dict[str, object] = {"replicate": replicate}
        if periods := list(self._columns("validation").get(PERIOD, ())):
            fit_id = FitId(replicate, max(periods))
            shown[PERIOD] = fit_id.period
            where = f"period {fit_id.period}"
        final = {m: self._columns("grades", model=m, **shown) for m in self._models}
        key = f"Mean PD (bars) and default rate (crosses), in {where}"
        axis = "Grade, by its highest PD (%)"
        panel = partial(self._draw_grades, self._starting_grades(fit_id))
        caption = f"The starting grades. {key}."
        yield self._by_model("starting grades", caption, panel, axis, "Percent")
        panel = partial(self._draw_grades, final)
        caption = f"The final grades. {key}. An empty panel has no passing scale."
        yield self._by_model("final grades", caption, panel, axis, "Percent")
        panel = partial(self._draw_bars, final, "loans", 1)
        caption = f"Test loans in each final grade, in {where}."
        yield self._by_model("loans per grade", caption, panel, axis, "Loans")
        name = self._settings.asset_class[0]
        asset_class = class_in_words(name)
        panel = partial(self._draw_bars, final, f"k_{name}", 100)
        caption = f"Capital per unit of exposure in each final grade, as {asset_class}, in {where}."
        yield self._by_model("capital per grade", caption, panel, axis, "K (%)")

    def cumulative(self) -> Figure:
        classes = self._settings.asset_class

        def draw(figure: Canvas) -> None:
            labels = "Loans included, by rising PD (%)", "Saving (% of baseline capital)"
            grid = titled_panels(figure, list(map(class_in_words, classes)), *labels, sharey=True)
            for name, (_, axes) in zip(classes, grid, strict=True):
                axes.axhline(0, **GUIDE)
                for model in self._models:
                    curve = self._columns("capital_curve", model=model, asset_class=name)
                    x = 100 * curve["pd_group"] / GROUPS
                    style = self._palette.style(model)
                    axes.plot(x, 100 * curve["saving_observed"], markevery=10, **style)
            self._palette.legend(figure, self._models)

        caption = (
            "How the observed saving of the paper's method builds up as each model's loans are "
            f"added from the safest.{self._remark}"
        )
        return Figure("cumulative saving", caption, draw, 0.6 + 2.7 * panel_rows(len(classes)))

    def _columns(self, view: str, **equal: object) -> Columns:
        return columns_where(self._context.table(view), **self._cell._asdict(), **equal)

    def _starting_grades(self, fit_id: FitId) -> dict[str, Columns]:
        by_model: dict[str, Columns] = {}
        cut_offs = self._settings.cut_offs

        def is_wanted(place: Place) -> bool:
            is_the_fit = place.cell == self._cell and place.fit_id == fit_id
            return is_the_fit and place.model in self._models

        for place, unit in stored_predictions(self._context.run, is_wanted):
            grades = grades_of(unit, cut_offs)
            by_model[place.model] = {
                "up_to": np.append(cut_offs, 1)[grades.number - 1],
                "mean_pd": grades.mean_pd,
                "default_rate": grades.default_rate,
            }
        return by_model

    def _by_model(
        self, name: str, caption: str, panel: Callable[[Axes, str], None], x: str, y: str
    ) -> Figure:
        def draw(figure: Canvas) -> None:
            for model, axes in titled_panels(figure, self._models, x, y, sharey=True):
                panel(axes, model)
                axes.locator_params(axis="y", nbins=5)

        return Figure(name, caption + self._remark, draw, self._height)

    def _draw_bars(
        self, grades: Mapping[str, Columns], column: str, scale: float, axes: Axes, model: str
    ) -> None:
        tops: Sequence[float] = grades[model]["up_to"] if model in grades else []
        if len(tops):
            self._palette.bars(axes, model, np.arange(len(tops)), scale * grades[model][column])
        axes.set_xticks(range(len(tops)), [f"{100 * top:g}" for top in tops], fontsize="small")
        axes.grid(axis="x", visible=False)

    def _draw_grades(self, grades: Mapping[str, Columns], axes: Axes, model: str) -> None:
        self._draw_bars(grades, "mean_pd", 100, axes, model)
        if model in grades:
            axes.plot(100 * grades[model]["default_rate"], **_OBSERVED)
