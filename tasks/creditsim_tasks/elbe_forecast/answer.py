"""The first page and its warnings, which quote the forecaster that did best on held-out cohorts."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from creditsim.report import Block, Table
from creditsim.task import Note
from creditsim.wording import listing, money, percent
from creditsim_tasks.elbe_forecast.spec import ForecastRun
from creditsim_tasks.elbe_forecast.views import (
    LAST_YEAR,
    NETWORK,
    RIDGE,
    TESTS,
    beats,
    headline_method,
    held_out_errors,
    unemployment_rises,
)

NAMES = {NETWORK: "the network", RIDGE: "the ridge regression", LAST_YEAR: "last year's curve"}
QUOTED_MONTH = 12

_MAX_ROWS = 16
AGAINST = "against the scenario"


def answer(run: ForecastRun) -> list[Block]:
    return [choice(run), *_curves(run), *_provisions(run), *_errors(run)]


def choice(run: ForecastRun) -> str:
    """Say whose forecast is quoted, and why."""
    quoted = f"These forecasts are by {NAMES[headline_method(run)]}"
    if not run.views.once(held_out_errors):
        return f"{quoted}, since no network has been tested."
    if _last_year_is_best(run):
        [other] = {NETWORK, RIDGE} - {headline_method(run)}
        return (
            f"{quoted}, which on balance beat {NAMES[other]} on held-out cohorts. Last year's "
            "curve, which ignores the scenarios, did better still."
        )
    return f"{quoted}, which on balance did best on held-out cohorts."


def warnings(run: ForecastRun) -> Iterator[str]:
    if _last_year_is_best(run):
        yield Note.warning(
            "last year's curve, which ignores the scenarios, beat both forecasters on held-out "
            "cohorts. So it may be the better guide to the level of ELBE, and the data do not bear "
            "out any forecast of a scenario's effect. That does not show that there is none."
        )
    yield from _contrary_signs(run)
    yield from _unchecked_signs(run)
    yield from _impossible_losses(run)


def _impossible_losses(run: ForecastRun) -> Iterator[str]:
    """Warn if the quoted curves leave both 0 to 100% and the range of the cohorts."""
    quoted, seen = (
        run.sql(f"select min({column}), max({column}) from {view}").to_pylist()[0].values()
        for view, column in (("forecast", "headline_elbe"), ("cohorts", "elbe"))
    )
    low, high = quoted
    if low is not None and (low < min(0, *seen) or high > max(1, *seen)):
        yield Note.warning(
            f"the ELBE that {NAMES[headline_method(run)]} forecasts runs from {low:.0%} to "
            f"{high:.0%} over the months, beyond what any cohort lost. Do not rely on its "
            "provisions."
        )


def _contrary_signs(run: ForecastRun) -> Iterator[str]:
    flagged = run.sql(
        f"""
        select 'the provision' as figure, scenario, segment from scenario_totals
        where against_scenario
        union select 'ELBE after {QUOTED_MONTH} months', scenario, segment from forecast
        where against_scenario and month = {QUOTED_MONTH}
        order by all
        """
    )
    figures: dict[str, dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
    for row in flagged.to_pylist():
        figures[row["scenario"]][row["figure"]].append(row["segment"])
    cases = []
    for scenario, by_figure in figures.items():
        places = [f"{figure} in segment {listing(own, 3)}" for figure, own in by_figure.items()]
        cases.append(f"{scenario} ({'; '.join(places)})")
    if cases:
        yield Note.warning(
            f"the forecast of {NAMES[headline_method(run)]} goes {AGAINST} in {listing(cases)}: "
            f"compared with {next(iter(run.spec.scenarios))}, losses and unemployment move in "
            "opposite directions. Do not quote that as the scenario's effect."
        )


def _unchecked_signs(run: ForecastRun) -> Iterator[str]:
    rises = run.views.once(unemployment_rises)
    if mixed := [scenario for scenario, rise in rises.items() if rise is None]:
        yield Note.warning(
            f"compared with {next(iter(run.spec.scenarios))}, unemployment is higher in some years "
            f"and lower in others under {listing(mixed)}. So nothing checks the sign of the change "
            "in losses; judge it before you quote it."
        )


def in_order(run: ForecastRun, query: str) -> list[dict[str, Any]]:
    """Give a query's rows by segment, with the scenarios in the order of the spec."""
    scenarios = list(run.spec.scenarios)
    rows = run.sql(query).to_pylist()
    return sorted(rows, key=lambda row: (row["segment"], scenarios.index(row["scenario"])))


def _last_year_is_best(run: ForecastRun) -> bool:
    return beats(run, LAST_YEAR, headline_method(run))


def _errors(run: ForecastRun) -> Iterator[Table]:
    if errors := run.views.once(held_out_errors):
        yield Table(
            "The RMSE on held-out cohorts, in points. No forecast has a confidence interval.",
            ["Tested on", "Network", "Ridge", "Last year's"],
            [
                [TESTS[split], *(f"{100 * rmse[method]:.1f}" for method in NAMES)]
                for split, rmse in errors.items()
            ],
        )


def _curves(run: ForecastRun) -> Iterator[Table]:
    rows = in_order(run, f"from forecast where month = {QUOTED_MONTH}")
    cells = [
        [
            *(percent(row[name]) for name in ("headline_elbe", "last_year")),
            None if (change := row["headline_difference"]) is None else f"{100 * change:+z.1f}",
        ]
        for row in rows
    ]
    caption = f"ELBE after {QUOTED_MONTH} months, of loans that default in {rows[0]['year']}."
    header = ["ELBE", "Last year's", "Change in points"]
    yield _table(run, caption, "forecast", rows, header, cells)


def _provisions(run: ForecastRun) -> Iterator[Table]:
    if rows := in_order(run, "from scenario_totals where headline_provision is not null"):
        cells = [
            [
                *(money(row[name]) for name in ("exposure", "headline_provision")),
                money(row["headline_difference"], "+"),
            ]
            for row in rows
        ]
        caption = "The provision on today's open cases under each scenario's curve."
        header = ["Exposure", "Provision", "Change"]
        yield _table(run, caption, "scenario_totals", rows, header, cells)


def _table(
    run: ForecastRun,
    caption: str,
    view: str,
    rows: list[dict[str, Any]],
    header: list[str],
    cells: list[list[str | None]],
) -> Table:
    """Label the cells, and mark the rows whose change has the wrong sign, or an unchecked one."""
    caption += f" Changes are from {next(iter(run.spec.scenarios))}."
    if len(rows) > _MAX_ROWS:
        caption += f" These are the first {_MAX_ROWS} of {len(rows):,} rows of the view {view}."
    marks = {True: AGAINST, False: "", None: "not checked"}
    has_marks = any(marks[row["against_scenario"]] for row in rows)
    lines = [
        [
            row["segment"],
            row["scenario"],
            *own,
            *([marks[row["against_scenario"]]] if has_marks else []),
        ]
        for row, own in zip(rows, cells, strict=True)
    ]
    header = ["Segment", "Scenario", *header, *(["Sign"] if has_marks else [])]
    return Table(caption, header, lines[:_MAX_ROWS], labels=2)
