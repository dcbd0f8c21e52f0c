"""The chapters on what more loans or features bring, against what a better model brings.

A *ladder* is the cells of a study that differ only in one factor, `rows` or `features`, from its
lowest level up. The view `advantage` has two kinds of gain in AUC. Where its `source` is
"model", the gain is over the baseline on the same data. Where it is the factor, the gain is over
the same model at the lowest level that could be scored.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import matplotlib.figure
from matplotlib.axes import Axes

from creditsim.report import GUIDE, Block, Chapter, Figure, Table, what_could_be_missed
from creditsim.wording import interval
from creditsim_tasks.pd_models.blocks.advantage.views import ladders
from creditsim_tasks.pd_models.report.context import Context
from creditsim_tasks.pd_models.stored.places import CellKey, describe, fullest
from creditsim_tasks.reporting import Column, model_table

_NOUNS = {"rows": "loans", "features": "features"}


def chapters(context: Context) -> Iterator[Chapter]:
    """Give a chapter for each study and each size that it varies, the rest at their fullest."""
    for study in context.spec.studies:
        samples = [sample for sample in context.auc if sample.cell["study"] == study]
        for factor in _NOUNS:
            series = [
                [CellKey.of(sample.cell) for sample in ladder]
                for ladder in ladders(samples, factor)
            ]
            scored = [[cell for cell in cells if cell in context.scored] for cells in series]
            if by_largest := {cells[-1]: cells for cells in scored if len(cells) > 1}:
                yield _Ladder(context, factor, by_largest[fullest(by_largest)]).chapter()


class _Ladder:
    """This writes the chapter on cells that differ only in their number of loans or features."""

    def __init__(self, context: Context, factor: str, cells: Sequence[CellKey]) -> None:
        self._context = context
        self._factor = factor
        self._cells = cells
        self._noun = _NOUNS[factor]
        self._baseline = context.spec.baseline_model
        self._levels = [getattr(cell, factor) for cell in cells]
        other_levels = {name: level for name, level in cells[0]._asdict().items() if name != factor}
        self._gains = {
            (row["source"], row["model"], row[factor]): row
            for row in context.rows_of("advantage", **other_levels)
        }
        self._ahead_from = {
            row["model"]: row[factor]
            for row in context.rows_of("stays_ahead", factor=factor, **other_levels)
        }

    def chapter(self) -> Chapter:
        study = self._cells[0].study
        noun = self._noun
        remark = self._context.shown.remark
        blocks: list[Block] = [
            f"From the study {describe(self._cells[-1])} at the most. Bands are corrected 95% "
            "intervals.",
            Figure(
                f"auc by {noun} {study}",
                f"Mean AUC against the number of {noun}.{remark}",
                self._draw_auc,
            ),
            Figure(
                f"advantage by {noun} {study}",
                f"Model advantage (left): the gain over {self._baseline} on the same data. "
                "Information advantage (right): each model's gain over itself with the fewest "
                f"{noun}.{remark}",
                self._draw_advantage,
            ),
            self._table(),
        ]
        caption = f"Brier scores by number of {noun}.{remark}"
        brier = Figure(f"brier by {noun} {study}", caption, self._draw_brier)
        appendix: list[Block] = [brier, *([self._brier_table()] if remark else [])]
        return Chapter(f"More {noun} ({study})", blocks, list(self._findings()), appendix)

    def _brier_table(self) -> Table:
        return model_table(
            f"Mean Brier score by number of {self._noun}. Lower is better.",
            self._context.pd_models,
            *(
                self._context.column(f"{level:,}", cell, "brier")
                for level, cell in zip(self._levels, self._cells, strict=True)
            ),
        )

    def _gain(self, source: str, model: str, level: int) -> dict[str, Any]:
        return self._gains.get((source, model, level), dict.fromkeys(("gain", "low", "high")))

    def _findings(self) -> Iterator[str]:
        auc = self._context.sample(self._cells[-1], "auc")
        best = auc.ranking()[0]
        if best == self._baseline:
            return
        level = self._ahead_from[best]
        top = self._levels[-1]
        if level is None:
            finding = (
                f"{best} is not significantly ahead of {self._baseline} with the most {self._noun}."
            ) + what_could_be_missed(auc.difference(best, self._baseline))
        else:
            start = f"from {level:,} {self._noun} on"
            finding = f"{best} stays significantly ahead of {self._baseline} {start}."
        by_model = self._gain("model", best, top)
        by_data = self._gain(self._factor, self._baseline, top)
        if by_model["gain"] is not None and by_data["gain"] is not None:
            finding += (
                f" With {top:,} {self._noun} the better model adds {by_model['gain']:+.4f} of "
                f"AUC. Having that many in place of {int(by_data['over']):,} adds "
                f"{by_data['gain']:+.4f} to {self._baseline}."
            )
        yield finding

    def _table(self) -> Table:
        def columns(title: str, source: str) -> Iterator[Column]:
            gains = {m: self._gain(source, m, self._levels[-1]) for m in self._context.models}
            yield Column(title, lambda model: gains[model]["gain"])
            yield Column("95% interval", lambda m: interval(gains[m]["low"], gains[m]["high"]))

        return model_table(
            f"Gains in AUC with {self._levels[-1]:,} {self._noun}. A model stays ahead from the "
            f"smallest level at and above which every interval of its gain over {self._baseline} "
            "lies above zero.",
            self._context.models,
            *columns(f"Over {self._baseline}", "model"),
            *columns(f"From more {self._noun}", self._factor),
            Column("Stays ahead from", self._ahead_from.get, ","),
        )

    def _label(self, axes: Axes, ylabel: str) -> None:
        axes.set(xlabel=f"Number of {self._noun}", ylabel=ylabel)
        axes.locator_params(axis="x", nbins=6, integer=True)
        axes.xaxis.set_major_formatter("{x:,.0f}")

    def _draw_auc(self, figure: matplotlib.figure.Figure) -> None:
        axes = figure.subplots()
        for model in self._context.shown.models:
            means = [self._context.mean(cell, "auc", model) for cell in self._cells]
            points = [
                (x, mean.value, *mean.interval) for x, mean in zip(self._levels, means, strict=True)
            ]
            self._context.palette.band(axes, model, points)
        axes.set_ylim(max(axes.get_ylim()[0], 0), min(axes.get_ylim()[1], 1))
        self._label(axes, "AUC")
        self._context.palette.legend(figure, self._context.shown.models)

    def _draw_advantage(self, figure: matplotlib.figure.Figure) -> None:
        titles = {"model": "From the model", self._factor: f"From more {self._noun}"}
        for axes, (source, title) in zip(
            figure.subplots(1, 2, sharex=True, sharey=True), titles.items(), strict=True
        ):
            axes.axhline(0, **GUIDE)
            for model in self._context.shown.models:
                gains = {level: self._gain(source, model, level) for level in self._levels}
                points = [(x, row["gain"], row["low"], row["high"]) for x, row in gains.items()]
                if source != "model" and points[0][1] is None:
                    points[0] = (self._levels[0], 0, 0, 0)
                self._context.palette.band(axes, model, points)
            axes.set_title(title)
            self._label(axes, "Gain in AUC")
        self._context.palette.legend(figure, self._context.shown.models)

    def _draw_brier(self, figure: matplotlib.figure.Figure) -> None:
        axes = figure.subplots()
        context = self._context
        values = {
            model: [context.sample(cell, "brier").values[model] for cell in self._cells]
            for model in context.shown.models
        }
        context.palette.boxes(axes, values, [f"{level:,}" for level in self._levels])
        axes.tick_params(axis="x", labelrotation=45 if len(self._levels) > 8 else 0)
        axes.set(xlabel=f"Number of {self._noun}", ylabel="Brier score (lower is better)")
        context.palette.legend(figure, context.shown.models)
