"""The chapter on which features drive each model, how far the models agree, and overfitting.

A feature's importance is the AUC that is lost when it is shuffled; the view `importance_summary`
has its mean and interval over the refits. The effects of the best model's `curves` leading features
are drawn as partial dependence curves, from the view `effects`.
"""

from functools import partial
from typing import Any

import matplotlib.figure
import numpy as np

from creditsim.report import GUIDE, Block, Chapter, Figure, Table, panel_rows
from creditsim.wording import percent
from creditsim_tasks.pd_models.blocks.explain.views import LEADERS
from creditsim_tasks.pd_models.report.context import Context
from creditsim_tasks.pd_models.stored.places import CellKey, describe
from creditsim_tasks.shown import titled_panels

Rows = list[dict[str, Any]]

_FEATURES_SHOWN = 12
_FEATURES_LISTED = 3
_MIN_SHARE_WITH_A_CURVE = 0.8


def chapter(context: Context, curves: int) -> Chapter:
    rows = context.rows_of("importance_summary")
    if not rows:
        return Chapter("Explanations", [])
    cell = CellKey.of(rows[0])
    explained = {row["model"] for row in rows}
    models = [model for model in context.sample(cell, "auc").ranking() if model in explained]
    best = models[0]
    ranked = sorted((row for row in rows if row["model"] == best), key=lambda row: -row["mean"])
    finding = f"No single feature can be shown to matter to {best}."
    if drivers := [row for row in ranked if (row["low"] or 0) > 0]:
        others = ", ".join(row["feature"] for row in drivers[1:4])
        finding = (
            f"{best} relies most on {drivers[0]['feature']}: when that feature is shuffled, it "
            f"loses {drivers[0]['mean']:.3f} of AUC."
        ) + (f" Next come {others}." if drivers[1:] else "")
    features = [row["feature"] for row in ranked[:_FEATURES_SHOWN]]
    shown = context.palette.shown(models)
    blocks: list[Block] = [
        Figure(
            "importance",
            "The AUC that is lost on test loans when a feature is shuffled, with corrected 95% "
            f"intervals, for the features that matter most to {best}. Correlated features share "
            "their importance, so each of them can look unimportant although the group matters. "
            f"From {ranked[0]['replicates']:,} refits in the study {describe(cell)}.{shown.remark}",
            partial(_draw_importance, context, rows, shown.models, features),
            0.7 + (0.7 + 0.19 * len(features)) * panel_rows(len(shown.models)),
        ),
    ]
    appendix: list[Block] = [
        *_curves(context, ranked[:curves], models),
        _agreement(context, models),
        *([_leading_features(rows, models)] if shown.is_partial else []),
    ]
    return Chapter("Explanations", blocks, [finding], appendix)


def _leading_features(rows: Rows, models: list[str]) -> Table:
    leading: dict[str, list[str]] = {model: [] for model in models}
    for row in sorted(rows, key=lambda row: -row["mean"]):
        leading[row["model"]].append(f"{row['feature']} ({row['mean']:z.3f})")
    return Table(
        "The features that matter most to each model, with the AUC that is lost when each is "
        "shuffled.",
        ["Model", "Features"],
        [[model, features[:_FEATURES_LISTED]] for model, features in leading.items()],
        labels=2,
    )


def _draw_importance(
    context: Context,
    rows: Rows,
    models: list[str],
    features: list[str],
    figure: matplotlib.figure.Figure,
) -> None:
    for model, axes in titled_panels(figure, models, "AUC lost", "", sharex=True, sharey=True):
        axes.axvline(0, **GUIDE)
        model_rows = [row for row in rows if row["model"] == model and row["feature"] in features]
        places = [features.index(row["feature"]) for row in model_rows]
        mean, low, high = (
            np.array([row[name] for row in model_rows], dtype=float)
            for name in ("mean", "low", "high")
        )
        axes.hlines(places, low, high, color=context.palette.colour(model))
        axes.plot(mean, places, linestyle="none", **context.palette.style(model))
        axes.set_yticks(range(len(features)), features)
        axes.tick_params(labelbottom=True)
        axes.set_ylim(len(features) - 0.5, -0.5)


def _curves(context: Context, leading: Rows, models: list[str]) -> list[Figure]:
    # A curve from only the refits in which its feature stood out would be too steep.
    needed = _MIN_SHARE_WITH_A_CURVE * leading[0]["replicates"]
    rows = [row for row in context.rows_of("effects") if row["replicates"] >= needed]
    drawn = {row["feature"] for row in rows if row["model"] == models[0]}
    features = [row["feature"] for row in leading if row["feature"] in drawn]
    best_and_baseline = dict.fromkeys([models[0], context.spec.baseline_model])
    shown = [model for model in best_and_baseline if model in models]

    def draw(figure: matplotlib.figure.Figure) -> None:
        for feature, axes in titled_panels(figure, features, "", "Mean PD (%)"):
            for model in shown:
                curve = [row for row in rows if (row["model"], row["feature"]) == (model, feature)]
                points = [
                    [position, *(row[name] and 100 * row[name] for name in ("mean", "low", "high"))]
                    for position, row in enumerate(curve)
                ]
                context.palette.band(axes, model, points)
                if curve:
                    axes.set_xticks(range(len(curve)), map(_tick, curve), rotation=45, ha="right")
        context.palette.legend(figure, shown)

    caption = (
        "The mean PD if every loan had the same value of a feature and kept its others, with "
        "corrected 95% bands. The values are quantiles, drawn at even distances. This describes "
        "the model, and not what causes default."
    )
    height = 0.3 + 2.5 * panel_rows(len(features))
    return [Figure("effects", caption, draw, height)] if features else []


def _tick(row: dict[str, Any]) -> str:
    if row["value"] is not None and "." in row["label"]:
        return format(row["value"], ",.0f" if abs(row["value"]) >= 100 else ",.2f")
    return str(row["label"])[:14]


def _agreement(context: Context, models: list[str]) -> Table:
    pairs = {
        frozenset((row["model"], row["other"])): row
        for row in context.rows_of("importance_agreement")
    }

    def agreement(*names: str) -> str | None:
        """Compare two models, or one model with itself on other partitions."""
        row = pairs.get(frozenset(names))
        if row is None or row["rank_correlation"] is None:
            return None
        return f"{row['rank_correlation']:.2f} ({percent(row['shared_leaders'], 0)})"

    def row(model: str) -> list[object]:
        fits = context.rows_of("overfitting", model=model)
        aucs = (float(np.mean([fit[name] for fit in fits])) for name in ("train_auc", "test_auc"))
        against_best = None if model == models[0] else agreement(model, models[0])
        return [model, *aucs, agreement(model), against_best]

    return Table(
        "Overfitting, and how far the rankings of the features agree: their rank correlation, and "
        f"in brackets the share of the {LEADERS} leading features that they have in common.",
        ["Model", "Training AUC", "Test AUC", "Between partitions", f"With {models[0]}"],
        [row(model) for model in models],
    )
