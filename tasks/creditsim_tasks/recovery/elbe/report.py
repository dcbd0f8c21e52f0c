"""The task's chapters of the report, after Charts 1 to 4 of the thesis."""

from collections.abc import Iterator
from functools import partial

import matplotlib.figure
import pyarrow as pa

from creditsim.report.content import Block, Chapter, Figure, Table
from creditsim.report.drawing import Palette
from creditsim.results import Run
from creditsim.statistics.inference import SIGNIFICANCE
from creditsim.tables import columns_where
from creditsim.wording import interval, p_value, percent
from creditsim_tasks.recovery.figures import (
    MONTHS,
    MOST_SEGMENTS,
    cohort_figure,
    shown_note,
)

_CURVES = {"elbe": "ELBE", "add_on": "Add-on", "lgd_in_default": "LGD in-default"}


def chapters(run: Run) -> list[Chapter]:
    curves = run.table("elbe")
    segments = curves["segment"].unique().to_pylist()
    palette, cut = Palette(segments[:MOST_SEGMENTS]), shown_note(segments)
    blocks: list[Block] = [
        "The method is our reading of section 4.1 of Ramos González (2023). Intervals are 95% "
        "bootstrap percentiles over loans, with the percentile p* chosen anew in each resample."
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
    if curves["percentile"].null_count < len(curves):
        caption = f"The mixed adjustment indicator against the percentile; p* is circled.{cut}"
        blocks.append(
            Figure("mai", caption, partial(_draw_mai, run.table("mai"), curves, palette), 3.2)
        )
    blocks += [cohort_figure(run.table("cohorts")), _curve_table(curves)]
    return [
        Chapter("ELBE and LGD in-default", blocks, list(_findings(curves, palette))),
        _open_cases(run),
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
        yield finding + "."


def _curve_table(curves: pa.Table) -> Table:
    def shown(row: dict[str, float], name: str) -> list[str | None]:
        return [percent(row[name]), interval(row[f"{name}_low"], row[f"{name}_high"], ".1%")]

    rows = [
        [
            row["segment"],
            row["status"],
            row["month"],
            f"{row['loans']:,}",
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
        "ELBE",
        "Interval",
        "Add-on",
        "LGD in-default",
        "Interval",
    ]
    return Table("The curves.", header, rows, labels=2)


def _open_cases(run: Run) -> Chapter:
    totals = run.sql(
        """
        select segment, sum(loans)::bigint as loans, sum(exposure) as exposure,
            case when count(rwa) = count(*) then sum(rwa) end as rwa
        from open_cases group by 1 order by 1
        """
    ).to_pylist()
    rows = [
        [
            row["segment"],
            *(None if row[n] is None else f"{row[n]:,.0f}" for n in ("loans", "exposure", "rwa")),
        ]
        for row in totals
    ]
    caption = (
        "RWA = 12.5 × (LGD in-default − ELBE) × outstanding exposure, at the last month of the "
        "curve that each case has reached. A dash means that some case has reached no month with "
        "an estimate."
    )
    return Chapter(
        "Open cases",
        [Table(caption, ["Segment", "Loans", "Exposure", "RWA"], rows)] if rows else [],
    )


def _backtests(run: Run) -> Chapter:
    tests = [row for row in run.table("backtests").to_pylist() if row["elbe_p"] is not None]
    if not tests:
        return Chapter("Back-tests", ["Too few closed cases lie outside the estimation window."])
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
        "Paired t-tests against realised loss, on closed cases outside the estimation window: "
        "two-sided for ELBE, and for LGD in-default one-sided, small where it is too low."
    )
    findings = []
    for name, verdict in (("elbe", "differs from"), ("lgd_in_default", "is below")):
        if found := [row[f"{name}_p"] for row in tests if row[f"{name}_p"] is not None]:
            rejected = sum(p < SIGNIFICANCE for p in found)
            findings.append(
                f"{_CURVES[name]} {verdict} realised loss at the 5% level in {rejected} of "
                f"{len(found)} back-tests."
            )
    header = ["Segment", "Years", "Loans", "Realised", "ELBE", "p", "LGD in-default", "p"]
    return Chapter("Back-tests", [Table(caption, header, rows)], findings)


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
