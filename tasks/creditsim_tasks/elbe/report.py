"""The task's chapters of the report, after Charts 1 to 4 of the thesis."""

from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from typing import Any

import matplotlib.figure
import pyarrow as pa

from creditsim.report import Block, Chapter, Figure, Palette, Table
from creditsim.statistics import SIGNIFICANCE
from creditsim.tables import columns_where
from creditsim.wording import interval, listing, money, p_value, percent
from creditsim_tasks.elbe.backtests import TESTED
from creditsim_tasks.elbe.cautions import backtest_verdicts
from creditsim_tasks.elbe.estimates import Status
from creditsim_tasks.elbe.spec import ElbeRun
from creditsim_tasks.workouts.figures import (
    MAX_SEGMENTS,
    MONTHS,
    cohort_figure,
    shown_note,
)
from creditsim_tasks.workouts.open_book import is_from_first_release

_CURVES = {"elbe": "ELBE", "add_on": "Add-on", "lgd_in_default": "LGD in-default"}


def chapters(run: ElbeRun) -> list[Chapter]:
    curves = run.table("elbe")
    segments = curves["segment"].unique().to_pylist()
    palette = Palette(segments[:MAX_SEGMENTS])
    cut = shown_note(segments)
    is_completed = run.spec.open_cases == "complete" and not is_from_first_release(run)
    blocks: list[Block] = [
        "The method is our reading of section 4.1 of Ramos González (2023). Intervals are 95% "
        "bootstrap percentiles over loans, with the percentile p* chosen anew in each resample. "
        "Rely on a month only if its status is ok."
    ]
    blocks += [
        Figure(
            name,
            f"{title} by time in default.{cut}",
            partial(_draw_curve, curves, palette, name),
            3.2,
        )
        for name, title in _CURVES.items()
        if curves[name].null_count < len(curves)
    ]
    appendix: list[Block] = []
    if curves["percentile"].null_count < len(curves):
        caption = f"The mixed adjustment indicator against the percentile; p* is circled.{cut}"
        appendix.append(
            Figure("mai", caption, partial(_draw_mai, run.table("mai"), curves, palette), 3.2)
        )
    blocks.append(_curve_table(curves))
    appendix.append(cohort_figure(run.table("cohorts"), is_completed))
    return [
        Chapter("ELBE and LGD in-default", blocks, list(_findings(curves, palette)), appendix),
        _provisions(run),
        _backtests(run),
    ]


def _findings(curves: pa.Table, palette: Palette) -> Iterator[str]:
    known = [row for row in curves.to_pylist() if row["elbe"] is not None]
    for segment in palette.labels:
        first = next((row for row in known if row["segment"] == segment), None)
        if first is None:
            yield f"{segment} has too few loans for an estimate."
            continue
        spread = interval(first["elbe_low"], first["elbe_high"], ".1%")
        finding = f"{segment}: at month {first['month']}, ELBE is {percent(first['elbe'])}" + (
            f" ({spread})" if spread else ""
        )
        if first["percentile"] is not None:
            finding += (
                f" and LGD in-default {percent(first['lgd_in_default'])}, with p* = "
                f"{first['percentile']}"
            )
        yield finding + ("." if first["status"] == Status.OK else f" ({first['status']}).")


def _curve_table(curves: pa.Table) -> Table:
    def shown(row: dict[str, float], name: str) -> list[str | None]:
        return [percent(row[name]), interval(row[f"{name}_low"], row[f"{name}_high"], ".1%")]

    rows = [
        [
            row["segment"],
            row["status"],
            row["month"],
            f"{row['loans']:,}",
            None if row["closed_loans"] is None else f"{row['closed_loans']:,}",
            *shown(row, "elbe"),
            percent(row["add_on"]),
            *shown(row, "lgd_in_default"),
        ]
        for row in curves.to_pylist()
    ]
    header = [
        "Segment",
        "Status",
        "Month",
        "Loans",
        "Closed",
        "ELBE",
        "Interval",
        "Add-on",
        "LGD in-default",
        "Interval",
    ]
    return Table("The curves.", header, rows, labels=3)


def _provisions(run: ElbeRun) -> Chapter:
    totals = run.table("provision_totals").to_pylist()
    if not totals:
        return Chapter("Provisions", [])

    def amounts(row: dict[str, Any]) -> Iterator[str | None]:
        yield f"{row['loans']:,}"
        yield money(row["exposure"])
        for name in ("provision", "rwa"):
            yield money(row[name])
            yield interval(row[f"{name}_low"], row[f"{name}_high"], ",.0f")

    header = ["Loans", "Exposure", "Provision", "Interval", "RWA", "Interval"]
    by_segment = Table(
        "The open cases. Each is given the ELBE of the latest month on the curve that it has "
        "passed. Its provision is ELBE × exposure, and its RWA 12.5 × K × exposure. The "
        "intervals are those of the expected loss; what these loans finally lose will vary more. "
        "Doubtful exposure is that of the cases at months whose status is not ok. A dash means "
        "that some case has no estimate.",
        ["Segment", *header, "Doubtful exposure"],
        [[row["segment"], *amounts(row), money(row["doubtful_exposure"])] for row in totals],
    )
    by_month = Table(
        "The same by month. The view `provisions` has each loan.",
        ["Segment", "Status", "Month", *header],
        [
            [row["segment"], row["status"], row["month"], *amounts(row)]
            for row in run.table("open_cases").to_pylist()
        ],
        labels=3,
    )
    findings = []
    for row in totals[:MAX_SEGMENTS]:
        if row["provision"] is not None:
            spread = interval(row["provision_low"], row["provision_high"], ",.0f")
            findings.append(
                f"{row['segment']}: its {row['loans']:,} open cases owe {money(row['exposure'])} "
                f"and need a provision of {money(row['provision'])}"
                + (f" ({spread})." if spread else ".")
            )
    return Chapter("Provisions", [by_segment], findings, [by_month])


def _backtests(run: ElbeRun) -> Chapter:
    every = run.table("backtests").to_pylist()
    tests = [row for row in every if row["elbe_p"] is not None]
    untested = defaultdict(list)
    for row in every:
        if row.get("status", TESTED) != TESTED:
            untested[row["status"]].append(f"{row['segment']} at year {row['years']}")
    blocks: list[Block] = [
        f"Not tested, since {reason}: {listing(places)}." for reason, places in untested.items()
    ]
    if not tests:
        return Chapter("Back-tests", blocks or ["Too few closed cases lie outside the window."])
    rows = [
        [
            row["segment"],
            row["years"],
            f"{row['loans']:,}",
            percent(row["realised"]),
            *(
                text
                for name in ("elbe", "lgd_in_default")
                for text in (percent(row[name]), p_value(row[f"{name}_p"]))
            ),
        ]
        for row in tests
    ]
    caption = (
        "Back-tests. Closed cases outside the estimation window are compared with those inside "
        "it that closed within the same time. Realised loss is ELBE plus the gap between the "
        "two. The t-test is two-sided for ELBE, and one-sided for LGD in-default, where a small "
        "p means that it is too low."
    )
    if is_from_first_release(run):
        caption = "The closed cases outside the window against the curve; see the warnings."
    findings = []
    for name, verdict in (("elbe", "differs from"), ("lgd_in_default", "is below")):
        if found := [row[f"{name}_p"] for row in tests if row[f"{name}_p"] is not None]:
            rejected = sum(p < SIGNIFICANCE for p in found)
            findings.append(
                f"{_CURVES[name]} {verdict} realised loss at the 5% level in {rejected} of "
                f"{len(found)} back-tests."
            )
    header = ["Segment", "Years", "Loans", "Realised", "ELBE", "p", "LGD in-default", "p"]
    table = Table(caption, header, rows, labels=2)
    return Chapter("Back-tests", [table, *blocks], [*findings, *backtest_verdicts(run)])


def _draw_curve(
    curves: pa.Table, palette: Palette, name: str, figure: matplotlib.figure.Figure
) -> None:
    axes = figure.subplots()
    for segment in palette.labels:
        own = columns_where(curves, segment=segment)
        values = (100 * own[name + end] for end in ("", "_low", "_high"))
        palette.band(axes, segment, zip(own["month"], *values, strict=True))
    axes.set(xlabel=MONTHS, ylabel=f"{_CURVES[name]} (%)")
    palette.legend(figure)


def _draw_mai(
    mai: pa.Table, curves: pa.Table, palette: Palette, figure: matplotlib.figure.Figure
) -> None:
    axes = figure.subplots()
    for segment in palette.labels:
        own = columns_where(mai, segment=segment)
        axes.plot(own["percentile"], own["mai"], **palette.style(segment))
        best = own["percentile"] == columns_where(curves, segment=segment)["percentile"][0]
        axes.scatter(
            own["percentile"][best],
            own["mai"][best],
            130,
            "none",
            edgecolors=palette.colour(segment),
        )
    axes.set(xlabel="Percentile p", ylabel="MAI")
    palette.legend(figure)
