"""Snapshots whose horizon had not ended when the data did. Today's date has no part in this."""

import numpy as np

from creditsim_tasks.arrays import Flags, Floats
from creditsim_tasks.fitting.schemes.calendar import MONTHS, Calendar

_MIN_EXPECTED = 5
"""With fewer defaults to expect, having none is ordinary."""
_SHARE_OF_LOWEST = 0.5
_SIGNIFICANCE = 0.001


def is_unfinished(times: Floats, calendar: Calendar, horizon: int, as_of: float) -> Flags:
    """Mark the rows whose horizon ends after `as_of`. A month's last business day ends it."""
    dates = np.unique(times)
    is_late = calendar.later(dates, horizon) > calendar.with_drift(as_of)
    return np.asarray(times >= dates[is_late].min(initial=np.inf))


def too_few_defaults_from(
    times: Floats, flags: Flags, calendar: Calendar, horizon: int
) -> float | None:
    """Give the time from which the flags look unfinished, if there is one.

    From then on there is no default, although every earlier year had some. Or the rate is clearly
    under half of the best earlier year's. A horizon that is half over looks like a good year.
    """
    from scipy.special import pdtr

    dates, rows = np.unique(times, return_counts=True)
    defaults = np.bincount(np.searchsorted(dates, times[flags]), minlength=len(dates))
    if not defaults.any():
        return None
    year = max(horizon, MONTHS["year"] if calendar.has_dates else 1)

    def usual_rates(end: int) -> tuple[float, float]:
        """Give the mean rate and the lowest yearly one, of the dates before this position."""
        mean = defaults[:end].sum() / rows[:end].sum()
        years_back = calendar.steps_in(dates[end - 1] - dates[:end]) // year
        spans = np.unique(years_back, return_inverse=True)[1]
        sizes, bad = (np.bincount(spans, counts[:end]) for counts in (rows, defaults))
        telling = (bad / sizes)[mean * sizes >= _MIN_EXPECTED]
        return mean, telling.min() if len(telling) else 0.0

    first_recent = int(
        np.searchsorted(calendar.later(dates, horizon), dates[-1] + calendar.drift, "right")
    )
    first_empty = int(np.flatnonzero(defaults)[-1]) + 1
    suspects = []
    mean, lowest = usual_rates(first_empty)
    if lowest and mean * rows[first_empty:].sum() >= _MIN_EXPECTED:
        suspects.append(first_empty)
    if first_recent:
        later_rows, later_defaults = (
            counts[::-1].cumsum()[::-1][first_recent:] for counts in (rows, defaults)
        )
        p = pdtr(later_defaults, _SHARE_OF_LOWEST * usual_rates(first_recent)[1] * later_rows)
        if p.min(initial=1) < _SIGNIFICANCE:
            suspects.append(first_recent + int(p.argmin()))
    return float(dates[min(suspects)]) if suspects else None
