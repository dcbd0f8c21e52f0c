"""Walking forward: each period is tested by a fit on the outcomes that were known when it began.

The plain fits give the estimates, and each replicate walks again with a sample of the obligors.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from creditsim import SettingError
from creditsim.statistics import Estimate, mean_of
from creditsim.task import (
    PERIOD,
    PLAIN_FIT,
    Cell,
    Draw,
    Interval,
    Note,
    Period,
    Resampling,
    Sample,
    Settings,
    Uncertainty,
)
from creditsim.wording import listing
from creditsim_tasks.arrays import Floats, Indices
from creditsim_tasks.data.loans import Loans, hash_arrays
from creditsim_tasks.data.periods import warnings_of_unseen_values
from creditsim_tasks.data.side_columns import SideColumn
from creditsim_tasks.fitting.default_rate import compared_loans, rate_shifts
from creditsim_tasks.fitting.metrics import LoanMetric
from creditsim_tasks.fitting.partition import GROUP, Sides
from creditsim_tasks.fitting.retests import Covariances
from creditsim_tasks.fitting.schemes import claims
from creditsim_tasks.fitting.schemes.base import (
    EACH_LOAN_ONCE,
    FitId,
    Judge,
    Row,
    Run,
    Scheme,
    pseudo_values,
)
from creditsim_tasks.fitting.schemes.calendar import date_column
from creditsim_tasks.fitting.schemes.over_periods import WalkUncertainty, in_the_long_run
from creditsim_tasks.fitting.schemes.walk import Step, Walk, is_first_snapshot, resampled
from creditsim_tasks.fitting.schemes.years import History, Years

PANEL = "_panel"
"""This stored table says of each loan whether it is tested, whether it is in its obligor's first
snapshot of the period, and which period that is."""
CONTENT = "content"
"""This setting of a draw is a hash that identifies its loans."""
PULLS = "_pulls"
"""This view has each period's pull on the metrics that the fits decide, laid out as `metrics`."""

_YEARS = "_years"
_STEP = "walk"
_ROW_HASH = "row_hash"
_FEW_YEARS = 4
_NUMBER = "period_number"
_DECIDED_BY_THE_FIT = (Interval.FIT, Interval.FLAGGED_ROWS)
"""The periods' spread shows the years' luck in what the test loans decide, but not in these."""

_ByModel = Mapping[str, Mapping[FitId, float]]


@dataclass(frozen=True, kw_only=True)
class WalkForward(Scheme):
    date: str
    walk: Walk
    persistence: float

    tests_later_loans = True

    @property
    def period_column(self) -> Mapping[str, type]:
        return {PERIOD: str if self.walk.calendar.has_dates else int}

    def side_columns(self) -> dict[str, SideColumn]:
        return super().side_columns() | date_column(self.date, self.walk.test_from)

    def prepared(self, loans: Loans, min_trained: int) -> Loans:
        groups = [loans.columns[GROUP]] if GROUP in loans.columns else []
        added = {**self.walk.columns(loans), _ROW_HASH: loans.row_hashes(*groups)}
        loans = replace(loans, columns={**loans.columns, **added})
        steps = self.walk.steps(loans)
        labels = list(steps)
        first = steps[labels[0]].sides(loans)
        horizon = self.walk.calendar.span(self.walk.horizon)
        bad = int(loans.defaults[first.train].sum())
        if min(bad, len(first.train) - bad) < min_trained:
            raise SettingError(
                ("split", "test_from"),
                f"when period {labels[0]} begins, the horizon of {horizon} has ended for "
                f"{len(first.train):,} loans to train on, with {bad:,} defaults. It takes "
                f"{min_trained} of each outcome. Start later, or check split.horizon and "
                "split.window.",
            )
        tested = [step.sides(loans).test for step in steps.values()]
        unranked = [
            str(label)
            for label, rows in zip(labels, tested, strict=True)
            if len(np.unique(loans.defaults[rows])) < 2
        ]
        if len(unranked) == len(labels):
            raise SettingError(
                ("split", "test_from"),
                f"no period from {labels[0]} on has both defaults and good loans to test on",
            )
        window = self.walk.window and f" in the last {self.walk.calendar.span(self.walk.window)}"
        notes = [
            f"Walking forward: {len(labels):,} periods from {labels[0]} to {labels[-1]}, with "
            f"{sum(map(len, tested)):,} loans to test on. An outcome is taken to be known after "
            f"{horizon} (split.horizon). Each period trains on those that became known"
            f"{window or ''} before it began: {len(first.train):,} loans for the first.",
            *self.walk.notes_on_snapshots(loans),
            *warnings_of_unseen_values(loans, first.train, first.test),
        ]
        if unranked:
            notes.append(f"Periods with only one outcome, and so no AUC: {listing(unranked)}.")
        return loans.noting(notes)

    def tables(self, loans: Loans) -> Mapping[str, pa.Table]:
        is_tested, is_first = np.zeros((2, len(loans)), dtype=bool)
        for step in self.walk.steps(loans).values():
            tested = step.sides(loans).test
            is_tested[tested] = True
            is_first[tested] = is_first_snapshot(loans, tested)
        numbers = self.walk.period_numbers(loans).astype(np.int16)
        return {
            PANEL: pa.table({"is_tested": is_tested, "is_first": is_first, _NUMBER: numbers}),
            _YEARS: pa.table({"odds_error": [self.walk.odds_error(loans)]}),
        }

    def planned(self, cell: Cell, loans: Loans) -> Cell:
        for factor, everything in (("rows", len(loans)), ("features", len(loans.features))):
            if cell.draw[factor] != everything:
                raise SettingError(
                    ("studies", cell.study, factor),
                    f"walking forward uses all the {factor}. Remove this key; split.window gives "
                    "the models less to train on",
                )
        periods = [
            Period(label, {_STEP: list(step), CONTENT: _content_hash(loans, step.sides(loans))})
            for label, step in self.walk.steps(loans).items()
        ]
        # The blocks' own units take this draw. They store codes of levels, which any row can move.
        last = {**periods[-1].draw, "book": loans.content_hash()}
        draw = {**last, "features": len(loans.features)}
        return replace(
            cell,
            draw=draw,
            plain_draw={**draw, EACH_LOAN_ONCE: True},
            resampling=Resampling("walk_forward", 1.0),
            periods=[replace(period, draw={**period.draw, "book": None}) for period in periods],
        )

    def loans_of(self, period: Period, loans: Loans) -> Indices:
        sides = Step(*period.draw[_STEP]).sides(loans)
        return np.concatenate([sides.train, sides.test])

    @staticmethod
    def has_planned(draw: Settings) -> bool:
        return _STEP in draw

    @staticmethod
    def sides(loans: Loans, draw: Draw) -> Sides:
        sides = Step(*draw.settings[_STEP]).sides(loans)
        return sides if EACH_LOAN_ONCE in draw.settings else resampled(sides, draw)

    def judged_loans(self, run: Run) -> pa.Table:
        return run.views.once(_tested_loans)

    def in_words(self, run: Run, cell: Row, loans: str) -> str:
        periods = run.views.once(periods_of)
        return (
            f"Each period of {self.date} from {periods[0]} to {periods[-1]} is tested by a fit on "
            f"what was known when it began, with a horizon of "
            f"{self.walk.calendar.span(self.walk.horizon)}: {loans} in all."
        )

    def odds_error(self, run: Run) -> float:
        return run.views.once(_odds_error)

    def cautions(self, run: Run) -> Iterator[str]:
        years = self._years(run.views.once(periods_of)).count
        meaning = claims.meaning_of_a_year(self.walk)
        if years < 2:
            yield (
                "The tested periods cover under two years, so the intervals say how the models did "
                f"in them, and not how they will do.{meaning}"
            )
        elif years < _FEW_YEARS:
            yield (
                f"The tested periods amount to only {years} years, so the intervals for the long "
                f"run are wide.{meaning} The view claims also has those for the tested years."
            )
        scored = run.sql(
            f"""
            select count(distinct periods) from (
                select list({PERIOD} order by {PERIOD}) as periods from metrics
                where metric = 'auc' and replicate = {PLAIN_FIT} and value is not null
                group by study, balance, model
            )
            """
        )
        if scored[0][0].as_py() > 1:
            yield Note.warning(
                "some models lack a period that others have, so their means cannot be compared. "
                "A difference uses only the periods that both have."
            )

    def overlap(self, cell: Row, interval: Interval) -> float:
        return 1.0

    def uncertainty(
        self,
        run: Run,
        cell: Row,
        name: str,
        metric: LoanMetric,
        covariances: Covariances | None = None,
    ) -> Uncertainty:
        place = (*_cell_key(run, cell), name)
        by_model = run.views.once(_metrics).get(place, {})
        values = {model: by_model.get(model, {}) for model in cell["models"]}
        # The training years' default rate is no luck of the obligors, so it is kept apart.
        without_the_rate = replace(metric, follows_default_rate=False)
        of_obligors = super().uncertainty(run, cell, name, without_the_rate)
        pulls = run.views.once(_pulls).get(place, {})
        periods, history = run.views.once(periods_of), run.views.once(_history)
        return replace(
            self._over_periods(of_obligors, cell, metric, periods, values, pulls, history),
            rate_shifts=rate_shifts(run, cell, name)
            if metric.interval in _DECIDED_BY_THE_FIT
            else {},
        )

    def sample(
        self,
        cell: Row,
        metric: LoanMetric,
        values: Mapping[str, Mapping[FitId, float]],
        shifts: Mapping[str, float],
        outcomes: tuple[float, float],
    ) -> Sample:
        means = {
            model: {
                FitId(replicate): mean_of(np.array(list(by_period.values()))).value
                for replicate, by_period in _by_replicate(fits).items()
            }
            for model, fits in values.items()
        }
        is_hidden = metric.shifts or metric.interval in _DECIDED_BY_THE_FIT
        sample = super().sample(cell, metric, means, shifts if is_hidden else {}, outcomes)
        periods: list[Any] = sorted(
            {fit_id.period or 0 for fits in values.values() for fit_id in fits}
        )
        uncertainty = self._over_periods(sample.uncertainty, cell, metric, periods, values, {}, ())
        return replace(sample, uncertainty=uncertainty)

    def pooled(
        self, cell: Row, totals: Mapping[FitId, Floats], statistic: Callable[[Floats], Floats]
    ) -> dict[FitId, Floats]:
        # Each walk pools its own periods.
        return {
            fit_id: values
            for by_period in _by_replicate(totals).values()
            for fit_id, values in pseudo_values(by_period, statistic).items()
        }

    def gap_between(self, part: Sample, rest: Sample, model: str) -> Estimate:
        inside, outside = part.uncertainty, rest.uncertainty
        assert isinstance(inside, WalkUncertainty)
        assert isinstance(outside, WalkUncertainty)
        values = {"part": inside.values[model], "rest": outside.values[model]}
        both = replace(inside, values=values, floor=inside.floor + outside.floor)
        return both.of({"part": 1, "rest": -1})

    def in_each_period(
        self, sample: Sample, weights: Mapping[str, float]
    ) -> Mapping[Any, Estimate]:
        assert isinstance(sample.uncertainty, WalkUncertainty)
        return sample.uncertainty.in_each(weights)

    def claims(self, sample: Sample) -> Mapping[str, Sample]:
        long_run = {claims.LONG_RUN: sample} if claims.years_of(sample) else {}
        return {claims.TESTED_YEARS: claims.with_years(sample, None), **long_run}

    def claim_in_words(self, sample: Sample) -> str:
        return claims.claim_in_words(sample, self.walk)

    def other_verdicts(
        self, sample: Sample, baseline: str, judge: Judge, subject: str
    ) -> Iterable[str]:
        return claims.other_verdicts(sample, baseline, judge, subject)

    def default_rate_interval(
        self, cell: Row, loans: Floats, defaults: Floats, plain: Floats | None = None
    ) -> tuple[float, float]:
        assert plain is not None
        ends = super().default_rate_interval(cell, loans, defaults, plain)
        periods = tuple(range(plain.shape[1]))
        if (spread := Years(self.walk, self.persistence, periods).spread(periods)) is None:
            return ends
        rate = plain[1].sum() / plain[0].sum()
        linearised = (plain[1] - rate * plain[0]) / plain[0].mean()
        errors = np.sqrt(rate * (1 - rate) * plain[0]) / plain[0].mean()
        binomial = Estimate(rate, float(np.linalg.norm(errors)) / len(errors), math.inf)
        seen, noise = spread.variance(linearised), spread.variance(np.diag(errors))
        of_years = in_the_long_run(binomial, seen, noise, spread.df).interval
        return max(min(ends[0], of_years[0]), 0.0), min(max(ends[1], of_years[1]), 1.0)

    def _years(self, periods: Iterable[int | str], history: History = ()) -> Years:
        return Years(self.walk, self.persistence, self.walk.numbers_of(periods), history)

    def _over_periods(
        self,
        of_obligors: Uncertainty,
        cell: Row,
        metric: LoanMetric,
        periods: Sequence[int | str],
        values: _ByModel,
        pulls: _ByModel,
        history: History,
    ) -> WalkUncertainty:
        """Lay out the values and the pulls by replicate and period, for a `WalkUncertainty`."""
        fit_ids = [
            [FitId(replicate, period) for period in periods]
            for replicate in range(PLAIN_FIT, cell["replicates"])
        ]

        def laid_out(by_model: _ByModel) -> dict[str, Floats]:
            return {
                model: np.array(
                    [[fits.get(fit_id, math.nan) for fit_id in row] for row in fit_ids], float
                )
                for model, fits in by_model.items()
            }

        years = self._years(periods, history)
        return WalkUncertainty(
            of_obligors.overlap,
            of_obligors.shifts,
            of_obligors.floor,
            periods=periods,
            values=laid_out(values),
            years=years if years.count > 1 else None,
            pulls=laid_out(pulls),
            is_share=metric.share_of is not None,
        )


def periods_of(run: Run) -> list[Any]:
    """List the labels of the run's periods, in order."""
    query = f"select distinct {PERIOD} from plan where {PERIOD} is not null order by all"
    return list(run.sql(query)[0].to_pylist())


def _odds_error(run: Run) -> float:
    return float(run.sql(f"from {_YEARS}")[0][0].as_py())


def _history(run: Run) -> History:
    """Count each period's loans. Release 0.3 did not store their periods."""
    panel = run.sql(f"from {PANEL}")
    if _NUMBER not in panel.column_names:
        return ()
    numbers, loans = np.unique(panel[_NUMBER].to_numpy(), return_counts=True)
    return tuple(zip(numbers.tolist(), loans.tolist(), strict=True))


def _content_hash(loans: Loans, sides: Sides) -> str:
    """Hash a period's loans. Units store their loans' positions, so those count too."""
    hashes = loans.columns[_ROW_HASH]
    rows = [side.astype(np.int64) for side in (sides.train, sides.test)]
    return hash_arrays(loans.is_text, *rows, *(hashes[side] for side in rows))


def _by_replicate(values: Mapping[FitId, Any]) -> dict[int, dict[FitId, Any]]:
    grouped: dict[int, dict[FitId, Any]] = defaultdict(dict)
    for fit_id in sorted(values):
        grouped[fit_id.replicate][fit_id] = values[fit_id]
    return grouped


def _cell_key(run: Run, row: Row) -> tuple[Any, ...]:
    return tuple(row[name] for name in ("study", *run.factors))


def _metrics(run: Run) -> Mapping[tuple[Any, ...], _ByModel]:
    return _by_cell_and_metric(run, run.table("metrics"))


def _pulls(run: Run) -> Mapping[tuple[Any, ...], _ByModel]:
    return _by_cell_and_metric(run, run.sql(f"from {PULLS}"))


def _by_cell_and_metric(run: Run, table: pa.Table) -> Mapping[tuple[Any, ...], _ByModel]:
    grouped: dict[tuple[Any, ...], dict[str, dict[FitId, float]]] = defaultdict(dict)
    for row in table.to_pylist():
        by_model = grouped[*_cell_key(run, row), row["metric"]]
        by_model.setdefault(row["model"], {})[FitId(row["replicate"], row[PERIOD])] = row["value"]
    return grouped


def _tested_loans(run: Run) -> pa.Table:
    loans = run.views.once(compared_loans)
    return loans.filter(run.sql(f"from {PANEL}")["is_tested"].take(loans["loan"]))
