"""For whom the leading model works, and where it differs from the rest of the book."""

from collections import defaultdict
from typing import Any

from creditsim.report import Chapter, Table
from creditsim.statistics import SIGNIFICANCE
from creditsim.wording import interval, listing, percent
from creditsim_tasks.pd_models.blocks.segments.view import MIN_OUTCOMES, OK
from creditsim_tasks.pd_models.report.context import Context

Rows = list[dict[str, Any]]

_MAX_LEVELS = 15


def chapter(context: Context, segments: list[str]) -> Chapter:
    rows = context.rows_of("segments", context.main)
    if not rows:
        return Chapter("Segments", [])
    model = context.sample(context.main, "auc").ranking()[0]
    tables = [
        _table(
            context, name, model, [r for r in rows if (r["segment"], r["model"]) == (name, model)]
        )
        for name in segments
    ]
    return Chapter("Segments", tables, _findings(rows))


def _findings(rows: Rows) -> list[str]:
    """Not of the rates at a threshold: that riskier levels are flagged more often is no news."""
    tested = sorted((row for row in rows if row["p_holm"] is not None), key=lambda r: r["p_value"])
    if not tested:
        return ["No level of a segment is large enough to be tested against the other loans."]
    differing = [row for row in tested if row["p_holm"] < SIGNIFICANCE]
    gaps = [row for row in differing if row["metric"] == "calibration_gap"]
    aucs = [row for row in differing if row["metric"] == "auc"]
    kinds = {
        "the PDs are too low in": [row for row in gaps if row["against_rest"] < 0],
        "the PDs are too high in": [row for row in gaps if row["against_rest"] > 0],
        "the AUC is lower in": [row for row in aucs if row["against_rest"] < 0],
        "the AUC is higher in": [row for row in aucs if row["against_rest"] > 0],
    }
    findings = [
        f"Against the other loans, {kind} {_levels(own)}." for kind, own in kinds.items() if own
    ]
    if not findings:
        return [
            f"Allowing for all {len(tested):,} tests, no level of a segment differs significantly "
            "from the other loans in calibration or AUC. Small levels could hide a large gap."
        ]
    return [*findings, f"This allows for all {len(tested):,} tests."]


def _levels(rows: Rows) -> str:
    """Such as "job Sales (by 9.1 points under logit, 8.0 points under cart)"."""
    gaps = defaultdict(list)
    for row in rows:
        gap = abs(row["against_rest"])
        size = f"{gap:.3f}" if row["metric"] == "auc" else f"{100 * gap:.1f} points"
        gaps[f"{row['segment']} {row['level']}"].append(f"{size} under {row['model']}")
    return listing([f"{level} (by {listing(own, 3)})" for level, own in gaps.items()], 3)


def _table(context: Context, segment: str, model: str, rows: Rows) -> Table:
    found = {(row["level"], row["metric"]): row for row in rows}
    levels = sorted((row for row in rows if row["metric"] == "auc"), key=lambda row: -row["loans"])
    shown = {"auc": "AUC", "auc_gain": f"Gain over {context.spec.baseline_model}"}
    shown |= {"default_rate": "Default rate", "mean_pd": "Mean PD"}

    def text(level: str, metric: str) -> str | None:
        row = found.get((level, metric))
        if row is None or row["mean"] is None:
            return None
        if not metric.startswith("auc"):
            return percent(row["mean"])
        spread = interval(row["low"], row["high"] and min(row["high"], 1), ".3f")
        return f"{row['mean']:.3f}" + (f" ({spread})" if spread else "")

    caption = (
        f"{model} by {segment}, with corrected 95% intervals. A star marks a level with fewer than "
        f"{MIN_OUTCOMES} defaults or good loans, which is too small for an interval or a test. The "
        "view segments has every model, level and metric."
    )
    return Table(
        caption,
        [segment, "Loans", "Defaults", *shown.values()],
        [
            [
                row["level"] + ("" if row["status"] == OK else " *"),
                f"{row['loans']:,}",
                f"{row['defaults']:,}",
                *(text(row["level"], metric) for metric in shown),
            ]
            for row in levels[:_MAX_LEVELS]
        ],
    )
