"""For whom the leading model works, and where it differs from the rest of the book."""

from typing import Any

from creditsim.report import Block, Chapter, Table
from creditsim.statistics import SIGNIFICANCE
from creditsim.wording import interval, listing, percent
from creditsim_tasks.fitting.metrics import rate_name
from creditsim_tasks.pd_models.blocks.segments.view import MIN_OUTCOMES, OK
from creditsim_tasks.pd_models.report.context import Context

Rows = list[dict[str, Any]]

_MAX_LEVELS = 15


def chapter(context: Context, segments: list[str]) -> Chapter:
    rows = context.rows_of("segments", context.main)
    if not rows:
        return Chapter("Segments", [])
    finding = _finding(rows)
    model = context.sample(context.main, "auc").ranking()[0]
    blocks: list[Block] = [finding]
    for segment in segments:
        own = [row for row in rows if (row["segment"], row["model"]) == (segment, model)]
        blocks.append(_table(context, segment, model, own))
    return Chapter("Segments", blocks, [finding])


def _finding(rows: Rows) -> str:
    tested = sorted((row for row in rows if row["p_holm"] is not None), key=lambda r: r["p_value"])
    if not tested:
        return "No level of a segment is large enough to be tested against the other loans."
    differing = [
        f"{row['segment']} {row['level']} ({row['metric']} {row['against_rest']:+.3f} under "
        f"{row['model']})"
        for row in tested
        if row["p_holm"] < SIGNIFICANCE
    ]
    if not differing:
        return (
            f"Allowing for all {len(tested):,} tests, no level of a segment differs significantly "
            "from the other loans. Small levels could hide a large difference."
        )
    return (
        f"Allowing for all {len(tested):,} tests, these differ from the other loans: "
        f"{listing(differing, 3)}."
    )


def _table(context: Context, segment: str, model: str, rows: Rows) -> Table:
    found = {(row["level"], row["metric"]): row for row in rows}
    levels = sorted((row for row in rows if row["metric"] == "auc"), key=lambda row: -row["loans"])
    shown = {"auc": "AUC", "auc_gain": f"Gain over {context.spec.baseline_model}"}
    shown |= {"default_rate": "Default rate", "mean_pd": "Mean PD"}
    for threshold in context.spec.thresholds[:1]:
        shown |= {
            rate_name(kind, threshold): f"{kind.upper()} at {100 * threshold:g}%"
            for kind in ("tpr", "fpr")
        }

    def text(level: str, metric: str) -> str | None:
        row = found.get((level, metric))
        if row is None or row["mean"] is None:
            return None
        if not metric.startswith("auc"):
            return percent(row["mean"])
        spread = interval(row["low"], row["high"], ".3f")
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
