"""The chapter that prints each scorecard, as fitted on all the loans.

It reads the view `scorecard`, which has a row for each bin of a feature with its points. A feature
that the scorecard does not use has the reason in `left_out`.
"""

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
from creditsim_tasks.reporting import Column, table_of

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
        if ranked := [feature for feature, _ in information.most_common()]:
            findings.append(
                f"Fitted on all the loans, {model} keeps {len(ranked):,} features, led by "
                f"{', '.join(ranked[:3])}. A loan's points add up: {BASE_POINTS} means {BASE_ODDS} "
                f"good loans for each default, and {POINTS_TO_DOUBLE} more double those odds."
            )
            findings += _reversals(model, rows)
            bins.append(_bins(model, rows, information))
        else:
            findings.append(f"{model} has no points: no feature is informative, or it has not run.")
        blocks += _left_out(model, every_row)
    return Chapter("Scorecard", blocks, findings, bins)


def _bins(model: str, rows: list[dict[str, Any]], information: Counter[str]) -> Table:
    def heading(row: dict[str, Any]) -> str:
        basis = "" if row["basis"] == Basis.WEIGHTS else f", {row['basis']}"
        return f"{row['feature']} (IV {information[row['feature']]:.2f}{basis})"

    caption = (
        f"The bins of {model}, by falling information value (IV). Edges are rounded; the view "
        "scorecard has them whole."
    )
    if any(row["basis"] != Basis.WEIGHTS for row in rows):
        caption += (
            " The points of a trend rise or fall steadily with the feature's rank, and do not "
            "follow each bin's weight of evidence."
        )
    if len(information) > _MAX_FEATURES:
        caption += f" The first {_MAX_FEATURES} features are shown."
    shown = [
        row | {"bin": label}
        for feature, _ in information.most_common()[:_MAX_FEATURES]
        for row, label in _with_short_labels([row for row in rows if row["feature"] == feature])
        if row["loans"]
    ]
    return table_of(
        caption,
        shown,
        Column("Feature", lambda row: heading(row) if row["position"] == 1 else ""),
        Column("Bin", "bin"),
        Column("Loans", "loans", ","),
        Column("Defaults", "defaults", ","),
        Column("Weight of evidence", "woe", ".2f"),
        Column("Points", "points", ".1f"),
        labels=2,
    )


def _reversals(model: str, rows: list[dict[str, Any]]) -> list[str]:
    features = dict.fromkeys(row["feature"] for row in rows if row["basis"] == Basis.REVERSED_TREND)
    finding = (
        f"Beside the other features, the points that {model} gives for {', '.join(features)} run "
        "against the bins' own default rates. Check that this makes sense; the setting monotone "
        "can forbid it."
    )
    return [finding] if features else []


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
