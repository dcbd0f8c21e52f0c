"""The inference of a walk, whose estimate is the mean of the periods' plain fits.

It lays out a metric's values, and any pulls, by replicate and period. `over_periods.py` turns those
into intervals for the tested years and for the long run, and `claims.py` says them in words.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from creditsim.statistics import Estimate, mean_of
from creditsim.task import PERIOD, PLAIN_FIT, Note, Sample, Uncertainty
from creditsim_tasks.arrays import Floats
from creditsim_tasks.data.loans import Loans
from creditsim_tasks.fitting.default_rate import cell_key, rate_shifts
from creditsim_tasks.fitting.inference import claims
from creditsim_tasks.fitting.inference.base import ByModel, FitId, Inference, Judge, pseudo_values
from creditsim_tasks.fitting.inference.over_periods import WalkUncertainty, in_the_long_run
from creditsim_tasks.fitting.inference.years import History, Years, odds_error
from creditsim_tasks.fitting.metrics import DECIDED_BY_THE_FIT, LoanMetric
from creditsim_tasks.fitting.retests import Covariances
from creditsim_tasks.fitting.schemes.base import Row, Run
from creditsim_tasks.fitting.schemes.walk_forward import PANEL, PERIOD_NUMBER, WalkForward

PULLS = "_pulls"
"""This view has each period's pull on the metrics that the fits decide, laid out as `metrics`."""

_YEARS = "_years"
_FEW_YEARS = 4


@dataclass(frozen=True)
class WalkInference(Inference):
    scheme: WalkForward
    persistence: float

    allows_for_years = True

    def tables(self, loans: Loans) -> Mapping[str, pa.Table]:
        return {_YEARS: pa.table({"odds_error": [odds_error(self.scheme.walk, loans)]})}

    def odds_error(self, run: Run) -> float:
        return run.views.once(_odds_error)

    def cautions(self, run: Run) -> Iterator[str]:
        years = self._years(self.scheme.periods(run)).count
        meaning = claims.meaning_of_a_year(self.scheme.walk)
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

    def uncertainty(
        self, run: Run, cell: Row, name: str, metric: LoanMetric, covariances: Covariances | None
    ) -> Uncertainty:
        place = (*cell_key(run, cell), name)
        by_model = run.views.once(_metrics).get(place, {})
        values = {model: by_model.get(model, {}) for model in cell["models"]}
        # The shift for the default rate is luck of the years, so only the long run gets it, below.
        without_the_rate = replace(metric, follows_default_rate=False)
        of_obligors = super().uncertainty(run, cell, name, without_the_rate, None)
        pulls = run.views.once(_pulls).get(place, {})
        periods, history = self.scheme.periods(run), run.views.once(_history)
        uncertainty = self._over_periods(of_obligors, cell, metric, periods, values, pulls, history)
        # If the training loans decide a metric, the periods' spread hides the years' luck in it.
        is_hidden = metric.interval in DECIDED_BY_THE_FIT
        return replace(uncertainty, rate_shifts=rate_shifts(run, cell, name) if is_hidden else {})

    def sample(
        self,
        cell: Row,
        metric: LoanMetric,
        values: ByModel,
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
        is_hidden = metric.shifts or metric.interval in DECIDED_BY_THE_FIT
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
        return claims.claim_in_words(sample, self.scheme.walk)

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
        if (spread := Years(self.scheme.walk, self.persistence, periods).spread(periods)) is None:
            return ends
        rate = plain[1].sum() / plain[0].sum()
        # `plain` has a row of loans and a row of defaults, with a column for each period.
        linearised = (plain[1] - rate * plain[0]) / plain[0].mean()
        errors = np.sqrt(rate * (1 - rate) * plain[0]) / plain[0].mean()
        binomial = Estimate(rate, float(np.linalg.norm(errors)) / len(errors), math.inf)
        seen, noise = spread.variance(linearised), spread.variance(np.diag(errors))
        of_years = in_the_long_run(binomial, seen, noise, spread.df).interval
        return max(min(ends[0], of_years[0]), 0.0), min(max(ends[1], of_years[1]), 1.0)

    def _years(self, periods: Iterable[int | str], history: History = ()) -> Years:
        return Years(
            self.scheme.walk, self.persistence, self.scheme.walk.numbers_of(periods), history
        )

    def _over_periods(
        self,
        of_obligors: Uncertainty,
        cell: Row,
        metric: LoanMetric,
        periods: Sequence[int | str],
        values: ByModel,
        pulls: ByModel,
        history: History,
    ) -> WalkUncertainty:
        """Lay out the values and the pulls by replicate and period, for a `WalkUncertainty`."""
        replicates = range(PLAIN_FIT, cell["replicates"])

        def laid_out(fits: Mapping[FitId, float]) -> Floats:
            rows = [[fits.get(FitId(number, label)) for label in periods] for number in replicates]
            return np.array(rows, dtype=float)  # A fit that is missing becomes NaN.

        years = self._years(periods, history)
        return WalkUncertainty(
            of_obligors.overlap,
            of_obligors.shifts,
            of_obligors.floor,
            periods=periods,
            values={model: laid_out(fits) for model, fits in values.items()},
            years=years if years.count > 1 else None,
            pulls={model: laid_out(fits) for model, fits in pulls.items()},
            is_share=metric.share_of is not None,
        )


def _odds_error(run: Run) -> float:
    return float(run.sql(f"from {_YEARS}")[0][0].as_py())


def _history(run: Run) -> History:
    """Count each period's loans. Release 0.3 did not store their periods."""
    panel = run.sql(f"from {PANEL}")
    if PERIOD_NUMBER not in panel.column_names:
        return ()
    numbers, loans = np.unique(panel[PERIOD_NUMBER].to_numpy(), return_counts=True)
    return tuple(zip(numbers.tolist(), loans.tolist(), strict=True))


def _by_replicate(values: Mapping[FitId, Any]) -> dict[int, dict[FitId, Any]]:
    grouped: dict[int, dict[FitId, Any]] = defaultdict(dict)
    for fit_id in sorted(values):
        grouped[fit_id.replicate][fit_id] = values[fit_id]
    return grouped


def _metrics(run: Run) -> Mapping[tuple[Any, ...], ByModel]:
    return _by_cell_and_metric(run, run.table("metrics"))


def _pulls(run: Run) -> Mapping[tuple[Any, ...], ByModel]:
    return _by_cell_and_metric(run, run.sql(f"from {PULLS}"))


def _by_cell_and_metric(run: Run, table: pa.Table) -> Mapping[tuple[Any, ...], ByModel]:
    grouped: dict[tuple[Any, ...], dict[str, dict[FitId, float]]] = defaultdict(dict)
    for row in table.to_pylist():
        by_model = grouped[*cell_key(run, row), row["metric"]]
        by_model.setdefault(row["model"], {})[FitId(row["replicate"], row[PERIOD])] = row["value"]
    return grouped
