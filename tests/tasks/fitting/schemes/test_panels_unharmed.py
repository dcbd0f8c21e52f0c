"""Synthetic books that the checks of panels must not misread."""

import numpy as np
import pandas as pd
import pytest
import yaml

import creditsim
from creditsim_tasks.commands.starter import starter_spec
from creditsim_tasks.data.source import LoanSource
from creditsim_tasks.pd_models.design import design
from creditsim_tasks.pd_models.task import PdModels
from panels import SCALE, panel_frame, walk_spec

WITH_DEFAULT = {
    "master_scale": SCALE | {"C": {"up_to": 0.99, "pd": 0.3}, "D": {"up_to": 1, "pd": 1}}
}


def planned(frame, split=(), **changes):
    return design(PdModels.spec_type.parse(walk_spec(frame, 1, split, **changes)))


def warnings_of_certainty(made):
    return [note for note in made.notes if note.startswith("Warning") and "PD of 1" in note]


def at_year_ends(frame):
    return frame.assign(snapshot=frame["snapshot"].str[:4] + "-12-31")


def loan_book(loans=3_000):
    rng = np.random.default_rng(0)
    days = pd.to_timedelta(np.sort(rng.integers(0, 2_400, loans)), unit="D")
    frame = pd.DataFrame(rng.standard_normal((loans, 3)).round(3), columns=list("abc"))
    return frame.assign(opened=pd.Timestamp("2012") + days, bad=1 * (rng.random(loans) < 0.1))


@pytest.fixture
def split_of(tmp_path):
    def written(frame):
        frame.to_csv(path := tmp_path / "book.csv", index=False)
        settings = {"data.path": str(path), "data.target": "bad"}
        return yaml.safe_load(starter_spec(settings, {}, tmp_path / "book.yaml")[0]).get("split")

    return written


def test_a_stray_row_in_january_moves_no_period():
    frame = at_year_ends(panel_frame())
    clean = planned(frame).cells[0].periods
    frame.loc[frame.index[frame["snapshot"] == "2015-12-31"][0], "snapshot"] = "2016-01-02"
    found = planned(frame).cells[0].periods
    assert [one.label for one in found] == ["2013", "2014", "2015", "2016"]
    assert found[:2] == clean[:2]


def test_each_year_end_on_a_last_business_day_weighs_as_its_own_year():
    frame = panel_frame(100, 10)
    frame["snapshot"] = pd.to_datetime(frame["snapshot"]) + pd.offsets.BYearEnd()
    spec = PdModels.spec_type.parse(walk_spec(frame, 1, {"test_from": "2015-12-31"}))
    numbers = spec.split.walk.period_numbers(design(spec).shared)
    assert numbers.tolist() == (frame["snapshot"].dt.year - 2015).tolist()


def test_a_model_that_is_too_sure_keeps_its_errors():
    frame = panel_frame()
    frame.loc[frame["true_pd"] > 0.3, "true_pd"] = 1.0
    made = planned(frame, capital=WITH_DEFAULT)
    assert len(made.shared) == len(frame)
    assert "flatters" in warnings_of_certainty(made)[0]
    asked = planned(frame, {"after_default": "until_cured"})
    assert "taken to be in default" in warnings_of_certainty(asked)[0]


def test_the_default_grade_is_left_out_beside_another_models_pds():
    frame = panel_frame().assign(agency=lambda rows: rows["rating"])
    frame.loc[:29, "rating"] = "D"
    frame.loc[:9, "agency"] = "D"
    models = {"current": {"column": "rating"}, "new": {"column": "true_pd"}}
    made = planned(frame, models=models, capital=WITH_DEFAULT)
    assert made.shared.rows.min() == 31
    assert not warnings_of_certainty(made)
    made = planned(frame, models=models | {"agency": {"column": "agency"}}, capital=WITH_DEFAULT)
    assert made.shared.rows.min() == 11
    assert "20 rows" in warnings_of_certainty(made)[0]


def test_a_test_set_that_was_left_out_is_not_said_to_be_missing_from_the_file():
    with pytest.raises(creditsim.InputError, match=r"all the 1,200 rows from 2013-01-01 on are"):
        planned(panel_frame(), {"as_of": "2013-06-30"})


def test_the_note_of_open_horizons_says_which_end_would_keep_the_first():
    made = planned(panel_frame(), {"as_of": "2016-12-31"})
    assert any("2016-01-01 on. The first needs data up to 2017-01-01" in one for one in made.notes)


@pytest.mark.parametrize("key", [{"as_of": 20170630}, {"after_default": "drop"}])
def test_no_horizon_is_added_to_the_digits_of_a_date(key):
    frame = at_year_ends(panel_frame())
    frame["snapshot"] = frame["snapshot"].str.replace("-", "").astype(int)
    with pytest.raises(creditsim.InputError, match="do not count periods"):
        planned(frame, {"test_from": 20140101, "every": None, "horizon": 12, **key})


def test_months_of_unusual_years_that_are_no_days_stay_months():
    def read(cells):
        frame = panel_frame(len(cells), 1).assign(snapshot=cells)
        source = LoanSource.parse({"table": frame, "target": "bad", "dates": "ymd"})
        return source.open().dates("snapshot").astype("M8[M]").astype(str).tolist()

    assert read([201812, 201912, 190001]) == ["2018-12", "2019-12", "1900-01"]
    assert read([194803, 195506, 198711]) == ["1948-03", "1955-06", "1987-11"]
    with pytest.raises(creditsim.InputError, match="excel or sas"):
        read([40101, 43101, 43466])


def test_init_walks_along_the_snapshots_and_not_the_next_review(split_of):
    frame = at_year_ends(panel_frame()).drop(columns=["true_pd", "rating"])
    ahead = pd.to_timedelta(frame["firm"] * 7 % 300, unit="D")
    frame["next_review"] = pd.to_datetime(frame["snapshot"]) + ahead
    assert split_of(frame)["date"] == "snapshot"


def test_init_does_not_walk_along_the_maturity(split_of):
    frame, rng = loan_book(), np.random.default_rng(1)
    month = frame["opened"].dt.to_period("M")
    frame["opened"] = month.dt.start_time
    frame["matures"] = (month + rng.choice([12, 24, 36, 60], len(frame))).dt.start_time
    frame["customer_id"] = rng.integers(0, 700, len(frame))
    assert split_of(frame)["date"] == "opened"


@pytest.mark.parametrize("by_year", [False, True])
def test_a_number_that_restarts_each_year_is_no_obligor(split_of, by_year):
    frame = loan_book()
    years = frame["opened"].dt.year
    frame["serial"] = frame.groupby(years).cumcount() + 1
    assert split_of(frame.assign(opened=years) if by_year else frame) is None


def test_a_renewed_maturity_is_not_the_calendar_of_numbered_periods(split_of):
    frame = panel_frame()
    years = frame.pop("snapshot").str[:4].astype(int)
    frame["time"] = years - 2009
    frame["maturity"] = (years + 5 - (years + frame["firm"]) % 5).astype(str) + "-06-30"
    assert split_of(frame.drop(columns=["true_pd", "rating"]))["date"] == "time"
    notes = planned(frame, {"date": "time", "test_from": 4, "every": 1}).notes
    assert not any("own age" in note for note in notes)
