"""The first page of an `elbe_forecast` report, and the warnings that go with it.

A neural network and a ridge regression both forecast ELBE under each scenario of unemployment. The
page quotes the *headline* method, which is the one that did better on held-out cohorts. Changes are
from the spec's first scenario. One goes *against the scenario* if losses and unemployment move in
opposite directions.
"""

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
from creditsim_tasks.reporting import Column, table_of

NAMES = {NETWORK: "the network", RIDGE: "the ridge regression", LAST_YEAR: "last year's curve"}
QUOTED_MONTH = 12
AGAINST = "against the scenario"

_MAX_ROWS = 16


def answer(run: ForecastRun) -> list[Block]:
    return [choice(run), _curves(run), *_provisions(run), *_errors(run)]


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
        places = [f"{figure} in segment {listing(names, 3)}" for figure, names in by_figure.items()]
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


def _curves(run: ForecastRun) -> Table:
    rows = in_order(run, f"from forecast where month = {QUOTED_MONTH}")
    caption = f"ELBE after {QUOTED_MONTH} months, of loans that default in {rows[0]['year']}."
    columns = [
        Column("ELBE", "headline_elbe", percent),
        Column("Last year's", "last_year", percent),
        Column("Change in points", "headline_difference", _in_points),
    ]
    return _table(run, caption, "forecast", rows, columns)


def _in_points(change: float | None) -> str | None:
    return None if change is None else f"{100 * change:+z.1f}"


def _provisions(run: ForecastRun) -> Iterator[Table]:
    if rows := in_order(run, "from scenario_totals where headline_provision is not null"):
        caption = "The provision on today's open cases under each scenario's curve."
        columns = [
            Column("Exposure", "exposure", money),
            Column("Provision", "headline_provision", money),
            Column("Change", "headline_difference", "+,.0f"),
        ]
        yield _table(run, caption, "scenario_totals", rows, columns)


def _table(
    run: ForecastRun, caption: str, view: str, rows: list[dict[str, Any]], columns: list[Column]
) -> Table:
    """Make a table by segment and scenario, which marks a wrong or an unchecked sign."""
    caption += f" Changes are from {next(iter(run.spec.scenarios))}."
    if len(rows) > _MAX_ROWS:
        caption += f" These are the first {_MAX_ROWS} of {len(rows):,} rows of the view {view}."
    marks = {True: AGAINST, False: "", None: "not checked"}
    if any(marks[row["against_scenario"]] for row in rows):
        columns = [*columns, Column("Sign", "against_scenario", marks.get)]
    place = Column("Segment", "segment"), Column("Scenario", "scenario")
    return table_of(caption, rows[:_MAX_ROWS], *place, *columns, labels=2)
