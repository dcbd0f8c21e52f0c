"""Our date arithmetic names its units, as NumPy asks from 2.5 on."""

import numpy as np
import pytest

from creditsim_tasks.data.reading.dates import dates_from_numbers
from creditsim_tasks.data.workouts.months import last_day_of
from creditsim_tasks.data.workouts.source import WorkoutSource
from creditsim_tasks.data.workouts.synthetic import synthetic_workouts
from creditsim_tasks.fitting.schemes.calendar import Calendar
from workout_files import DATA, write_workouts

pytestmark = [
    pytest.mark.skipif(np.lib.NumpyVersion(np.__version__) < "2.5.0", reason="needs NumPy 2.5"),
    pytest.mark.filterwarnings("error:The 'generic' unit"),
]


def test_workouts_are_drawn_read_and_cut():
    write_workouts(synthetic_workouts(300))
    known = WorkoutSource.parse(DATA).load().known_on(last_day_of(2010)[()])
    assert str(known.as_of) == "2010-12-31"


def test_numbers_are_read_as_dates():
    dates = dates_from_numbers(np.array([20200229.0, np.nan]), None)
    assert dates.astype(str).tolist() == ["2020-02-29", "NaT"]


def test_the_calendar_steps_by_months():
    calendar = Calendar(has_dates=True)
    assert calendar.later(30.0, 1) == calendar.with_drift(55.0) == 58  # 28 February 1970.
