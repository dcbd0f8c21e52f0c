"""The chapter on segments: for whom the best model works, and whom it would refuse.

It reads the view `segments`, which has a row for each model, segment, level and metric. In a row,
`against_rest` is the level's `mean` less that of all the other loans, and `p_holm` tests that gap,
allowing for all the tests. The findings name the levels whose gap is significant.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

from creditsim.report import Chapter, Table
from creditsim.statistics import SIGNIFICANCE
from creditsim.wording import listing, p_value, percent
from creditsim_tasks.data.bands import place_of
from creditsim_tasks.fitting.measured import Row
from creditsim_tasks.fitting.metrics import rate_name
from creditsim_tasks.pd_models.blocks.segments.p_values import only_period
from creditsim_tasks.pd_models.blocks.segments.view import MIN_OUTCOMES, OK, rows_by_test
from creditsim_tasks.pd_models.report.context import Context
from creditsim_tasks.reporting import with_interval

Rows = list[Row]

_MAX_LEVELS = 15
_MAX_NAMED = 3
_REFUSED = {"fpr": "good loans", "flagged": "loans", "tpr": "defaults"}
"""A finding quotes the first of these rates in which a level differs."""


def chapter(context: Context, segments: list[str]) -> Chapter:
    rows = context.rows_of("segments", context.main)
    if not rows:
        return Chapter("Segments", [])
    ranking = context.sample(context.main, "auc").ranking()
    refusing = [model for model in ranking if model in context.pd_models]
    tables = []
    for segment in segments:
        segment_rows = [row for row in rows if row["segment"] == segment]
        tables.append(_table(context, segment, ranking[0], segment_rows))
        if refusing and context.spec.all_thresholds:
            tables.append(_refusal_table(context, segment, refusing[0], segment_rows))
    latest = context.run.views.once(only_period)
    title = "Segments" if latest is None else f"Segments in {latest}"
    return Chapter(title, tables, _findings(rows, context.spec.all_thresholds))


def _findings(rows: Rows, thresholds: Sequence[float]) -> list[str]:
    tests = (same[0] for same in rows_by_test(rows) if same[0]["p_holm"] is not None)
    tested = sorted(tests, key=lambda row: row["p_value"])
    if not tested:
        return ["No level of a segment is large enough to be tested against the other loans."]
    differing = [row for row in tested if row["p_holm"] < SIGNIFICANCE]
    findings = [*_refusal_findings(differing, thresholds), *_accuracy_findings(differing)]
    if not findings:
        return [
            f"Allowing for all {len(tested):,} tests, no level of a segment differs significantly "
            "from the other loans in refusals, calibration or AUC. Small levels could hide a large "
            "gap."
        ]
    return [*findings, f"This allows for all {len(tested):,} tests."]


def _refusal_findings(differing: Rows, thresholds: Sequence[float]) -> Iterator[str]:
    """Name each level once in each direction, with its most significant gap."""
    threshold_of = {
        rate_name(kind, threshold): threshold for kind in _REFUSED for threshold in thresholds
    }
    named: dict[str, dict[str, str]] = {"more": {}, "less": {}}
    for kind, whom in _REFUSED.items():
        for row in differing:
            if row["metric"].startswith(f"{kind}_"):
                cut_off = 100 * threshold_of[row["metric"]]
                named["more" if row["against_rest"] > 0 else "less"].setdefault(
                    f"{row['segment']} {row['level']}",
                    f"{row['model']} refuses {percent(row['mean'])} of its {whom} against "
                    f"{percent(_rest(row))}, at a cut-off of {cut_off:g}%",
                )
    for how, gaps in named.items():
        if levels := [f"{level} ({gap})" for level, gap in gaps.items()]:
            yield (
                f"Against the other loans, refusals are {how} frequent in "
                f"{listing(levels, _MAX_NAMED)}."
            )
    if any(named.values()):
        yield "A gap in refusals may reflect a true difference in risk; the test does not say why."


def _accuracy_findings(differing: Rows) -> Iterator[str]:
    """Name the levels whose calibration or AUC differs from the other loans'.

    Both sides are quoted, since the level's PDs may be the right ones and the rest's wrong.
    """
    names = {"calibration_gap": "the mean PD less the default rate", "auc": "the AUC"}
    for metric, name in names.items():
        for how, sign in (("lower", -1), ("higher", 1)):
            rows = [r for r in differing if r["metric"] == metric and sign * r["against_rest"] > 0]
            if rows:
                yield f"Against the other loans, {name} is {how} in {_levels(rows)}."


def _levels(rows: Rows) -> str:
    """List levels as in "job Sales (0.641 against 0.752 under logit)"."""
    gaps = defaultdict(list)
    for row in rows:
        level, rest = row["mean"], row["mean"] - row["against_rest"]
        size = f"{100 * level:+z.1f} against {100 * rest:+z.1f} points"
        if row["metric"] == "auc":
            size = f"{level:.3f} against {rest:.3f}"
        gaps[f"{row['segment']} {row['level']}"].append(f"{size} under {row['model']}")
    levels = [f"{level} ({listing(sizes, _MAX_NAMED)})" for level, sizes in gaps.items()]
    return listing(levels, _MAX_NAMED)


def _rest(row: Row) -> float:
    """Give the other loans' rate."""
    return float(max(row["mean"] - row["against_rest"], 0))


def _by_level(rows: Rows, model: str) -> dict[str, dict[str, Row]]:
    """Give a model's rows by level and metric. Bands come in their order, and others by size."""
    by_level: dict[str, dict[str, Row]] = defaultdict(dict)
    for row in sorted(rows, key=lambda row: -row["loans"]):
        if row["model"] == model:
            by_level[row["level"]][row["metric"]] = row
    return {level: by_level[level] for level in sorted(list(by_level)[:_MAX_LEVELS], key=place_of)}


def _table(context: Context, segment: str, model: str, rows: Rows) -> Table:
    baseline = context.spec.baseline_model
    shown = {"auc": "AUC"} | ({} if model == baseline else {"auc_gain": f"Gain over {baseline}"})
    shown |= {"default_rate": "Default rate", "mean_pd": "Mean PD"}

    def text(row: Row | None) -> str | None:
        if row is None or row["mean"] is None:
            return None
        if not row["metric"].startswith("auc"):
            return percent(row["mean"])
        return with_interval(row["mean"], row["low"], row["high"] and min(row["high"], 1), ".3f")

    caption = (
        f"{model} by {segment}, with corrected 95% intervals. A star marks a level with fewer than "
        f"{MIN_OUTCOMES} defaults or good loans, which is too small for an interval or a test of "
        "these figures. The view segments has every model, level and metric."
    )
    lines = []
    for level, by_metric in _by_level(rows, model).items():
        auc = by_metric["auc"]
        label = level if auc["status"] == OK else f"{level} *"
        figures = (text(by_metric.get(metric)) for metric in shown)
        lines.append([label, f"{auc['loans']:,}", f"{auc['defaults']:,}", *figures])
    return Table(caption, [segment, "Loans", "Defaults", *shown.values()], lines)


def _refusal_table(context: Context, segment: str, model: str, rows: Rows) -> Table:
    def cells(by_metric: Mapping[str, Row], threshold: float) -> Iterator[str | None]:
        for kind in ("flagged", "fpr"):
            row = by_metric[rate_name(kind, threshold)]
            yield percent(row["mean"])
            yield None if row["against_rest"] is None else percent(_rest(row))
            yield p_value(row["p_holm"])

    against = ["Other levels", "Holm's p"]
    return Table(
        f"The share of each level of {segment} that {model} would refuse, with the share among "
        "all the other levels together. A loan is refused if its PD is above the cut-off.",
        ["Cut-off", segment, "Of all loans", *against, "Of good loans", *against],
        [
            [f"{100 * threshold:g}%", level, *cells(by_metric, threshold)]
            for threshold in context.spec.all_thresholds
            for level, by_metric in _by_level(rows, model).items()
        ],
        labels=2,
    )
