"""A scorecard's bins and points."""

import re
from collections import Counter, defaultdict
from typing import Any

from creditsim.report import Block, Chapter, Table
from creditsim_tasks.learners.scorecard.learner import Basis
from creditsim_tasks.pd_models.blocks.scorecard.points import (
    BASE_ODDS,
    BASE_POINTS,
    POINTS_TO_DOUBLE,
    scorecards_in,
)
from creditsim_tasks.pd_models.report.context import Context

_MAX_FEATURES = 12
_NUMBER = r"-?\d+\.\d+(?:e[-+]?\d+)?"
_EDGE = re.compile(rf"(?<=under ){_NUMBER}$|^{_NUMBER}(?= to under | and over$)")


def chapter(context: Context) -> Chapter:
    findings = []
    blocks: list[Block] = []
    bins: list[Block] = []
    for model in scorecards_in(context.spec):
        every_row = context.rows_of("scorecard", model=model)
        rows = [row for row in every_row if not row["left_out"]]
        information: Counter[str] = Counter()
        for row in rows:
            information[row["feature"]] += row["iv"]
        ranked = [feature for feature, _ in information.most_common()]
        if not ranked:
            findings.append(f"{model} has no points: no feature is informative, or it has not run.")
            blocks += _left_out(model, every_row)
            continue
        findings.append(
            f"Fitted on all the loans, {model} keeps {len(ranked):,} features, led by "
            f"{', '.join(ranked[:3])}. A loan's points add up: {BASE_POINTS} means {BASE_ODDS} "
            f"good loans for each default, and {POINTS_TO_DOUBLE} more double those odds."
        )
        findings += _reversals(model, rows)
        caption = (
            f"The bins of {model}, by falling information value (IV). Edges are rounded; the view "
            "scorecard has them whole."
        )
        if any(row["basis"] != Basis.WEIGHTS for row in rows):
            caption += (
                " The points of a trend rise or fall steadily with the feature's rank, and do not "
                "follow each bin's weight of evidence."
            )
        if len(ranked) > _MAX_FEATURES:
            caption += f" The first {_MAX_FEATURES} features are shown."
        shown = [
            [
                _heading(row, information[feature]) if row["position"] == 1 else "",
                label,
                f"{row['loans']:,}",
                f"{row['defaults']:,}",
                f"{row['woe']:.2f}",
                f"{row['points']:.1f}",
            ]
            for feature in ranked[:_MAX_FEATURES]
            for row, label in _with_short_labels([row for row in rows if row["feature"] == feature])
            if row["loans"]
        ]
        header = ["Feature", "Bin", "Loans", "Defaults", "Weight of evidence", "Points"]
        bins.append(Table(caption, header, shown, labels=2))
        blocks += _left_out(model, every_row)
    return Chapter("Scorecard", blocks, findings, bins)


def _reversals(model: str, rows: list[dict[str, Any]]) -> list[str]:
    features = dict.fromkeys(row["feature"] for row in rows if row["basis"] == Basis.REVERSED_TREND)
    finding = (
        f"Beside the other features, the points that {model} gives for {', '.join(features)} run "
        "against the bins' own default rates. Check that this makes sense; the setting monotone "
        "can forbid it."
    )
    return [finding] if features else []


def _heading(row: dict[str, Any], information: float) -> str:
    basis = "" if row["basis"] == Basis.WEIGHTS else f", {row['basis']}"
    return f"{row['feature']} (IV {information:.2f}{basis})"


def _with_short_labels(bins: list[dict[str, Any]]) -> list[tuple[dict[str, Any], str]]:
    """Round the edges in a feature's labels to four digits, or enough to tell them apart."""
    edges = {edge for row in bins for edge in _EDGE.findall(row["bin"])}
    for digits in range(4, 18):
        short = {edge: _to_digits(float(edge), digits) for edge in edges}
        if len(set(short.values())) == len(edges):
            break
    return [(row, _EDGE.sub(lambda match: short[match[0]], row["bin"])) for row in bins]


def _to_digits(value: float, digits: int) -> str:
    return f"{value:.0f}" if abs(value) >= 10 ** (digits - 1) else f"{value:.{digits}g}"


def _left_out(model: str, rows: list[dict[str, Any]]) -> list[Table]:
    features = defaultdict(list)
    for row in rows:
        if row["left_out"]:
            features[row["left_out"]].append(row["feature"])
    shown = [
        [why.capitalize(), ", ".join(names), len(names)] for why, names in sorted(features.items())
    ]
    caption = f"The features that {model} leaves out."
    return [Table(caption, ["Why", "Features", "Count"], shown, labels=2)] if shown else []
