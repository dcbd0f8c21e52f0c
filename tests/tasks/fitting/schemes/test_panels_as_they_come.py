"""Synthetic panels with the faults of real ones: defaults that stay, open horizons, odd dates."""

import datetime

import numpy as np
import pandas as pd
import pytest

import creditsim
from creditsim_tasks.data.source import LoanSource
from creditsim_tasks.fitting.schemes.calendar import Calendar, times_of
from creditsim_tasks.fitting.schemes.histories import Histories
from creditsim_tasks.fitting.schemes.outcomes import Outcomes
from creditsim_tasks.pd_models.design import design
from creditsim_tasks.pd_models.task import PdModels
from helpers import run_here
from panels import SCALE, looking_ahead, panel_frame, walk_spec

DATES = Calendar(has_dates=True)
NUMBERS = Calendar(has_dates=False)
RATED = {"models": {"current": {"column": "rating"}}, "capital": {"master_scale": SCALE}}


def planned(frame, split=(), **changes):
    return design(PdModels.spec_type.parse(walk_spec(frame, 1, split, **changes)))


def warnings_in(notes):
    return [note for note in notes if note.startswith("Warning")]


def counted(frame, horizon=12, **keys):
    times = times_of(pd.to_datetime(frame["snapshot"]).to_numpy())
    outcomes = Outcomes(DATES, horizon, **keys)
    return outcomes.counted(times, frame["firm"].to_numpy(), frame["bad"].to_numpy() > 0)


def has_defaulted(frame):
    return frame.groupby("firm")["bad"].cumsum() - frame["bad"] > 0


def on_last_business_days(frame):
    days = pd.to_datetime(frame["snapshot"]) + pd.offsets.BYearEnd()
    return frame.assign(snapshot=days.dt.strftime("%Y-%m-%d"))


def test_a_grade_with_a_pd_of_one_is_left_out_as_if_the_file_lacked_it():
    frame = panel_frame()
    was = has_defaulted(frame)
    frame.loc[was, ["rating", "bad"]] = "D", 1
    scale = SCALE | {"C": {"up_to": 0.99, "pd": 0.3}, "D": {"up_to": 1, "pd": 1}}
    rated = {**RATED, "capital": {"master_scale": scale}, "segments": ["region"]}
    run = run_here(walk_spec(frame, 1, **rated))
    tested = frame[~was & (frame["snapshot"] >= "2013")]
    rate = tested.groupby("snapshot")["bad"].mean().mean()
    assert run.table("cycle")["default_rate"].to_pylist() == pytest.approx([rate])
    assert any(f"{was.sum()} rows, with {was.sum()} flags, have a PD of 1" in n for n in run.notes)
    assert run.table("loans")["data_row"].to_pylist() == (np.flatnonzero(~was) + 1).tolist()
    clean = run_here(walk_spec(frame[~was], 1, **rated))
    assert len(clean.manifest.launches) == 1
    assert len(planned(frame, {"after_default": "keep"}, **rated).shared) == len(frame)


def test_a_pd_of_one_without_such_a_grade_is_kept_until_the_spec_says():
    frame = panel_frame()
    frame.loc[:9, "true_pd"] = 1.0
    made = planned(frame)
    assert len(made.shared) == len(frame)
    assert any("10 rows" in note and "PD of 1" in note for note in warnings_in(made.notes))
    assert planned(frame, {"after_default": "until_cured"}).shared.rows.min() == 11


@pytest.mark.parametrize("flag", [0, 1])
@pytest.mark.parametrize("every", ["year", None])
def test_defaults_that_stay_are_warned_of_and_the_key_settles_it(flag, every):
    frame = on_last_business_days(panel_frame())
    was = has_defaulted(frame)
    frame.loc[was, "bad"] = flag

    def warned(**keys):
        made = planned(frame, {"every": every, **keys})
        return made, [one for one in warnings_in(made.notes) if "split.after_default" in one]

    assert len(warned()[1]) == 1
    assert not warned(after_default="keep")[1]
    dropped, said = warned(after_default="drop")
    assert not said
    assert dropped.shared.rows.tolist() == (np.flatnonzero(~was) + 1).tolist()


def test_cures_and_second_defaults_count_without_a_warning():
    frame = panel_frame(2_000)
    rows, notes = counted(frame)
    assert rows.all()
    assert not warnings_in(notes)
    assert notes[0].startswith(f"{has_defaulted(frame).sum():,} rows follow an obligor's default")


@pytest.mark.parametrize("horizon", [1, 3])
def test_the_rows_after_a_default_are_those_that_a_plain_search_finds(horizon):
    rng = np.random.default_rng(0)
    obligors, times, flags = (
        rng.integers(0, 30, 400),
        rng.integers(0, 12, 400),
        rng.random(400) < 0.2,
    )
    latest, ever = [], []
    for obligor, time in zip(obligors, times, strict=True):
        known = (obligors == obligor) & (times + horizon <= time)
        ever.append(flags[known].any())
        latest.append(flags[known & (times == times[known].max(initial=-1))].any())
    histories = Histories(times.astype(float), obligors, flags, NUMBERS)
    assert histories.until_cured(horizon).tolist() == latest
    assert histories.after_first_default(horizon).tolist() == ever


def test_leaving_out_until_cured_gives_the_performing_obligors_true_rate():
    rng = np.random.default_rng(0)
    is_out, flags = np.zeros(20_000, dtype=bool), []
    for _ in range(8):
        is_out = rng.random(len(is_out)) < np.where(is_out, 0.6, 0.1)
        flags.append(is_out)
    flags = np.concatenate(flags)
    times, obligors = np.divmod(np.arange(len(flags)), len(is_out))
    rows, _ = Outcomes(NUMBERS, 1, "until_cured").counted(times.astype(float), obligors, flags)
    assert flags.mean() > 0.16
    assert flags[rows].mean() == pytest.approx(0.1, abs=0.003)


@pytest.mark.parametrize(("frequency", "ahead"), [("BME", 12), ("QE", 4), ("W", 52), ("MS", 12)])
def test_flags_within_a_horizon_are_one_default_and_a_shorter_horizon_is_warned_of(
    frequency, ahead
):
    frame = looking_ahead(pd.date_range("2010-01-01", periods=5 * ahead, freq=frequency), ahead)
    assert not [note for note in counted(frame).notes if "after_default" in note]
    assert counted(frame, after_default="drop").rows.all()
    [warning] = warnings_in(counted(frame, 6, after_default="keep").notes)
    assert "set split.horizon: 12 months" in warning


def test_a_horizon_that_is_too_short_is_warned_of_in_a_walk_of_numbered_periods():
    frame = looking_ahead(range(1, 31), 12)

    def warned(**keys):
        spec = walk_spec(frame, 1, {"test_from": 22, "every": 1, **keys}, models={"logit": {}})
        spec["data"]["drop"] = []
        return warnings_in(design(PdModels.spec_type.parse(spec)).notes)

    assert any("set split.horizon: 12," in one for one in warned())
    assert not warned(horizon=12)


def test_an_unfinished_year_is_warned_of_and_left_out_once_the_data_have_an_end():
    frame = on_last_business_days(panel_frame())
    frame.loc[frame["snapshot"] > "2016", "bad"] = 0
    [warning] = warnings_in(planned(frame).notes)
    assert "300 rows from 2016-12-30 on" in warning
    assert not warnings_in(planned(frame, {"test_to": "2015-12-31"}).notes)
    # The horizon of 2015-12-31 ends with the last business day of 2016.
    for as_of in ("2016-12-30", "2017-06", "2017Q3"):
        made = planned(frame, {"as_of": as_of})
        assert [period.label for period in made.cells[0].periods] == ["2013", "2014", "2015"]
        assert not warnings_in(made.notes)
    assert len(planned(frame, {"as_of": "2016-11-30"}).shared) == 1_500
    assert len(planned(frame, {"as_of": "2017-06-30", "every": None, "horizon": 6}).shared) == 2_100


def test_monthly_flags_that_fade_towards_the_end_of_the_data_are_warned_of():
    dates = pd.date_range("2010-01-01", periods=60, freq="ME")
    frame = looking_ahead(dates, 12, firms=2_000)
    assert not warnings_in(counted(frame).notes)
    last_row = frame.groupby("firm")["snapshot"].transform("max")
    frame.loc[last_row == dates[-1], "bad"] = 0
    [warning] = warnings_in(counted(frame).notes)
    assert "split.as_of" in warning
    rows, _ = counted(frame, as_of=dates[-1].date())
    assert frame.loc[rows, "snapshot"].max() == dates[-13]


def test_a_year_without_defaults_is_ordinary_where_there_are_few():
    frame = panel_frame(400)
    frame["bad"] = 0
    frame.loc[[3, 500, 501, 1_300, 1_700], "bad"] = 1
    assert not warnings_in(counted(frame).notes)


def test_year_ends_on_the_last_business_day_each_have_their_period():
    frame = on_last_business_days(panel_frame(150, 10))
    run = run_here(walk_spec(frame, 1, {"test_from": "2015-12-31"}, **RATED))
    found = run.sql(
        "select sum(obligors)::int, sum(defaults)::int from master_scale "
        "group by period order by period"
    )
    expected = frame[frame["snapshot"] > "2015"].groupby("snapshot")["bad"].agg(["size", "sum"])
    assert found.to_pandas().to_numpy().tolist() == expected.to_numpy().tolist()
    assert len(run.table("migration_bandwidths")) == 4
    assert any("2016-12-30, 2017-12-29" in note for note in run.notes)


@pytest.mark.parametrize("frequency", ["BYE", "BME", "W", "D"])
def test_periods_that_begin_between_snapshots_are_the_calendars(frequency):
    dates = pd.date_range("2010-01-01", "2016-12-31", freq=frequency)
    frame = panel_frame(500).assign(snapshot=lambda rows: np.resize(dates, len(rows)))
    starts = [period.draw["walk"][0] for period in planned(frame).cells[0].periods]
    assert starts == times_of(pd.date_range("2013", "2016", freq="YS").to_numpy()).tolist()


def test_snapshots_that_the_tests_of_grades_leave_out_are_told_of():
    frame = panel_frame(100, 5, months=6)
    [note] = [one for one in planned(frame).notes if "later snapshot" in one]
    tested = frame[frame["snapshot"] > "2013"]
    later = tested.groupby([tested["snapshot"].str[:4], "firm"]).cumcount() > 0
    assert note.startswith(f"{later.sum()} tested rows, with {tested['bad'][later].sum()} flags")
    assert any("later snapshot" in one for one in warnings_in(planned(frame, {"horizon": 6}).notes))


@pytest.mark.parametrize("numbered", [False, True])
def test_migration_is_not_counted_over_a_gap(numbered):
    frame = panel_frame(150, 9)
    frame = frame[~frame["snapshot"].between("2015", "2017")]
    split = {"test_from": 2013, "every": 1} if numbered else {}
    if numbered:
        frame = frame.assign(snapshot=frame["snapshot"].str[:4].astype(int))
    run = run_here(walk_spec(frame, 1, split, **RATED))
    for view in ("migration", "migration_bandwidths"):
        assert set(map(str, run.table(view)["period"].to_pylist())) == {"2014", "2018"}
    assert "There are no loans in 2015, 2016. Migration is not counted over a gap." in run.notes


def test_periods_that_are_shorter_than_the_time_between_snapshots_are_warned_of():
    [warning] = warnings_in(planned(panel_frame(), {"every": "quarter"}).notes)
    assert "Set split.every" in warning


@pytest.mark.parametrize(
    ("earlier", "later", "months"),
    [
        ("2012", "2015", 36),
        ("2012Q4", "2013Q1", 3),
        ("2012-12", "2013-02", 2),
        ("2012-01-31", "2012-04-30", 3),
    ],
)
def test_the_distance_of_two_periods_follows_from_their_labels(earlier, later, months):
    assert DATES.steps_between(earlier, later) == months


def test_a_walk_along_each_firms_age_is_warned_of():
    frame = panel_frame()
    frame["year"] = frame["snapshot"].str[:4].astype(int)

    def warned(counter):
        made = planned(frame.assign(snapshot=counter), {"test_from": 4, "every": 1})
        return any("split.date: year" in one for one in warnings_in(made.notes))

    assert warned(frame.groupby("firm").cumcount())
    assert not warned(frame["year"] - 2010)


@pytest.mark.parametrize("form", ["{0}Q{1}", "{0}-q{1}", "Q{1} {0}", "Q{1}/{0}"])
def test_quarters_as_text_walk_as_their_first_days_do(form):
    frame = panel_frame(60, 4, months=3)
    days = pd.to_datetime(frame["snapshot"]).dt
    labelled = frame.assign(snapshot=list(map(form.format, days.year, days.quarter)))
    found = planned(labelled, {"every": "quarter", "test_from": "2013Q1", "test_to": "2013Q3"})
    expected = planned(frame, {"every": "quarter", "test_to": "2013-09-30"})
    assert [one.label for one in found.cells[0].periods] == ["2013Q1", "2013Q2", "2013Q3"]
    assert found.cells[0].periods == expected.cells[0].periods


def test_a_quarter_stays_text_as_a_feature():
    assert planned(panel_frame().assign(cohort="2009Q4")).shared.kinds["cohort"] == "text"


def dates_read(cells, order):
    frame = panel_frame(len(cells), 1).assign(snapshot=cells)
    source = LoanSource.parse({"table": frame, "target": "bad", "dates": order})
    return source.open().dates("snapshot").tolist()


@pytest.mark.parametrize("as_numbers", [False, True])
@pytest.mark.parametrize(
    "days",
    [
        pd.date_range("1993-07-05", "2011-01-01", freq="97D"),
        pd.date_range("2020-01-01", "2020-12-31", freq="3D"),
        pd.date_range("2017-01-01", "2019-12-01", freq="MS"),
    ],
)
def test_six_digits_are_a_day_where_the_order_is_stated(days, as_numbers):
    cells = days.strftime("%y%m%d")
    assert dates_read(cells.astype(int) if as_numbers else cells, "ymd") == list(days.date)


def test_six_digits_that_are_months_stay_months():
    months = [201200 + month for month in range(1, 13)]
    assert dates_read(months, "ymd") == [datetime.date(2012, month, 1) for month in range(1, 13)]
    with pytest.raises(creditsim.InputError, match=r"'201213' is a number, not a date\. Correct"):
        dates_read([*months, 201213], "ymd")
    with pytest.raises(creditsim.InputError, match=r"set data\.dates to ymd"):
        dates_read([930705, 981231], None)


@pytest.mark.parametrize(
    ("split", "said"),
    [
        ({"as_of": 2016}, "both be dates, or both numbers"),
        ({"as_of": "2010-06-30"}, "has ended for no row"),
        ({"after_default": "drop", "group": None}, "needs date and group"),
        ({"as_of": "2016-01-01", "date": None, "test_from": None, "every": None}, "needs date"),
    ],
)
def test_keys_that_cannot_apply_are_refused(split, said):
    with pytest.raises(creditsim.InputError, match=said):
        creditsim.plan(walk_spec(panel_frame(), split=split))
