"""The chapters of an `elbe` report: the curves, the open cases' provisions, and the back-tests.

They follow Charts 1 to 4 of Ramos González (2023). LGD in-default is ELBE plus an add-on for a
downturn. The add-on rests on a percentile p* of the losses, which is chosen by the mixed adjustment
indicator (MAI).
"""

from collections import defaultdict
from collections.abc import Iterator
from functools import partial

import matplotlib.figure
import pyarrow as pa

from creditsim.report import Block, Chapter, Figure, Palette, Table
from creditsim.statistics import SIGNIFICANCE
from creditsim.tables import columns_where
from creditsim.wording import listing, money, p_value, percent
from creditsim_tasks.elbe.backtests import TESTED
from creditsim_tasks.elbe.cautions import backtest_verdicts
from creditsim_tasks.elbe.estimates import Status
from creditsim_tasks.elbe.spec import ElbeRun
from creditsim_tasks.reporting import Column, interval_column, table_of, with_interval
from creditsim_tasks.workouts.figures import MAX_SEGMENTS, MONTHS, cohort_figure, shown_note
from creditsim_tasks.workouts.open_book import is_from_first_release

_CURVES = {"elbe": "ELBE", "add_on": "Add-on", "lgd_in_default": "LGD in-default"}
_SEGMENT = Column("Segment", "segment")
_LOANS = Column("Loans", "loans", ",")
_POINT = (_SEGMENT, Column("Status", "status"), Column("Month", "month"))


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
    for name, title in _CURVES.items():
        if curves[name].null_count < len(curves):
            draw = partial(_draw_curve, curves, palette, name)
            blocks.append(Figure(name, f"{title} by time in default.{cut}", draw, 3.2))
    appendix: list[Block] = []
    if curves["percentile"].null_count < len(curves):
        caption = f"The mixed adjustment indicator against the percentile; p* is circled.{cut}"
        draw = partial(_draw_mai, run.table("mai"), curves, palette)
        appendix.append(Figure("mai", caption, draw, 3.2))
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
        elbe = with_interval(first["elbe"], first["elbe_low"], first["elbe_high"], "z.1%", ".1%")
        finding = f"{segment}: at month {first['month']}, ELBE is {elbe}"
        if first["percentile"] is not None:
            finding += (
                f" and LGD in-default {percent(first['lgd_in_default'])}, with p* = "
                f"{first['percentile']}"
            )
        yield finding + ("." if first["status"] == Status.OK else f" ({first['status']}).")


def _curve_table(curves: pa.Table) -> Table:
    return table_of(
        "The curves.",
        curves.to_pylist(),
        *_POINT,
        _LOANS,
        Column("Closed", "closed_loans", ","),
        Column("ELBE", "elbe", percent),
        interval_column("Interval", "elbe_", ".1%"),
        Column("Add-on", "add_on", percent),
        Column("LGD in-default", "lgd_in_default", percent),
        interval_column("Interval", "lgd_in_default_", ".1%"),
        labels=3,
    )


def _provisions(run: ElbeRun) -> Chapter:
    totals = run.table("provision_totals").to_pylist()
    if not totals:
        return Chapter("Provisions", [])
    amounts = (
        _LOANS,
        Column("Exposure", "exposure", money),
        Column("Provision", "provision", money),
        interval_column("Interval", "provision_", ",.0f"),
        Column("RWA", "rwa", money),
        interval_column("Interval", "rwa_", ",.0f"),
    )
    by_segment = table_of(
        "The open cases. Each is given the ELBE of the latest month on the curve that it has "
        "passed. Its provision is ELBE × exposure, and its RWA 12.5 × K × exposure. The "
        "intervals are those of the expected loss; what these loans finally lose will vary more. "
        "Doubtful exposure is that of the cases at months whose status is not ok. A dash means "
        "that some case has no estimate.",
        totals,
        _SEGMENT,
        *amounts,
        Column("Doubtful exposure", "doubtful_exposure", money),
    )
    caption = "The same by month. The view `provisions` has each loan."
    by_month = table_of(caption, run.table("open_cases").to_pylist(), *_POINT, *amounts, labels=3)
    findings = [
        f"{row['segment']}: its {row['loans']:,} open cases owe {money(row['exposure'])} "
        "and need a provision of "
        f"{with_interval(row['provision'], row['provision_low'], row['provision_high'], ',.0f')}."
        for row in totals[:MAX_SEGMENTS]
        if row["provision"] is not None
    ]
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
            count = sum(p < SIGNIFICANCE for p in found)
            findings.append(
                f"{_CURVES[name]} {verdict} realised loss at the 5% level in {count} of "
                f"{len(found)} back-tests."
            )
    columns = [_SEGMENT, Column("Years", "years"), _LOANS, Column("Realised", "realised", percent)]
    for name in ("elbe", "lgd_in_default"):
        columns += [Column(_CURVES[name], name, percent), Column("p", f"{name}_p", p_value)]
    table = table_of(caption, tests, *columns, labels=2)
    return Chapter("Back-tests", [table, *blocks], [*findings, *backtest_verdicts(run)])


def _draw_curve(
    curves: pa.Table, palette: Palette, name: str, figure: matplotlib.figure.Figure
) -> None:
    axes = figure.subplots()
    for segment in palette.labels:
        curve = columns_where(curves, segment=segment)
        values = (100 * curve[name + end] for end in ("", "_low", "_high"))
        palette.band(axes, segment, zip(curve["month"], *values, strict=True))
    axes.set(xlabel=MONTHS, ylabel=f"{_CURVES[name]} (%)")
    palette.legend(figure)


def _draw_mai(
    mai: pa.Table, curves: pa.Table, palette: Palette, figure: matplotlib.figure.Figure
) -> None:
    axes = figure.subplots()
    for segment in palette.labels:
        curve = columns_where(mai, segment=segment)
        axes.plot(curve["percentile"], curve["mai"], **palette.style(segment))
        best = curve["percentile"] == columns_where(curves, segment=segment)["percentile"][0]
        colour = palette.colour(segment)
        axes.scatter(curve["percentile"][best], curve["mai"][best], 130, "none", edgecolors=colour)
    axes.set(xlabel="Percentile p", ylabel="MAI")
    palette.legend(figure)
