"""A scorecard's bins and points."""

from collections import Counter, defaultdict
from typing import Any

from creditsim.report import Block, Chapter, Table
from creditsim_tasks.pd_models.blocks.scorecard.points import (
    BASE_ODDS,
    BASE_POINTS,
    POINTS_TO_DOUBLE,
    scorecards_in,
)
from creditsim_tasks.pd_models.report.context import Context

_MAX_FEATURES = 12


def chapter(context: Context) -> Chapter:
    blocks: list[Block] = []
    for model in scorecards_in(context.spec):
        every_row = context.rows_of("scorecard", model=model)
        rows = [row for row in every_row if not row["left_out"]]
        information: Counter[str] = Counter()
        for row in rows:
            information[row["feature"]] += row["iv"]
        ranked = [feature for feature, _ in information.most_common()]
        if not ranked:
            blocks.append(f"{model} has no points: no feature is informative, or it has not run.")
            blocks += _left_out(model, every_row)
            continue
        blocks.append(
            f"Fitted on all the loans, {model} keeps {len(ranked):,} features, led by "
            f"{', '.join(ranked[:3])}. A loan's points add up: {BASE_POINTS} means {BASE_ODDS} "
            f"good loans for each default, and {POINTS_TO_DOUBLE} more double those odds."
        )
        caption = f"The bins of {model}, by falling information value (IV)."
        if len(ranked) > _MAX_FEATURES:
            caption += f" The first {_MAX_FEATURES} features; the view scorecard has them all."
        shown = [
            [
                f"{feature} (IV {information[feature]:.2f})" if row["position"] == 1 else "",
                row["bin"],
                f"{row['loans']:,}",
                f"{row['defaults']:,}",
                f"{row['woe']:.2f}",
                f"{row['points']:.1f}",
            ]
            for feature in ranked[:_MAX_FEATURES]
            for row in rows
            if row["feature"] == feature and row["loans"]
        ]
        header = ["Feature", "Bin", "Loans", "Defaults", "Weight of evidence", "Points"]
        blocks.append(Table(caption, header, shown, labels=2))
        blocks += _left_out(model, every_row)
    return Chapter("Scorecard", blocks)


def _left_out(model: str, rows: list[dict[str, Any]]) -> list[Table]:
    features = defaultdict(list)
    for row in rows:
        if row["left_out"]:
            features[row["left_out"]].append(row["feature"])
    shown = [[why.capitalize(), ", ".join(own), len(own)] for why, own in sorted(features.items())]
    caption = f"The features that {model} leaves out."
    return [Table(caption, ["Why", "Features", "Count"], shown, labels=2)] if shown else []
