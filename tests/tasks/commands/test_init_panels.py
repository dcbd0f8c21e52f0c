"""What `init` makes of synthetic panels, and of a real one."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

import creditsim
from creditsim_tasks.data.source import LoanSource
from panels import looking_ahead, panel_frame


@pytest.fixture
def init(cli):
    """Give the spec that it writes for a frame, and its warnings."""

    def written(frame, target="bad"):
        frame.rename(columns={"bad": target}).to_csv("book.csv", index=False)
        outcome = cli("init", "book.csv", "--target", target)
        assert outcome.code == 0, outcome.err
        warnings = " ".join(outcome.err.split()).split("Warning: ")[1:]
        return yaml.safe_load(Path("book.yaml").read_text()), warnings

    return written


def unrelated_rows(firms=300, years=6):
    """Only the keys show that this is a panel."""
    rng = np.random.default_rng(0)
    firm, year = np.divmod(np.arange(firms * years), years)
    frame = pd.DataFrame(rng.standard_normal((len(firm), 3)).round(3), columns=list("abc"))
    flags = (rng.random(len(firm)) < 0.1).astype(int)
    return frame.assign(
        firm=firm + 1_000, snapshot=[f"{2015 + one}-12-31" for one in year], bad=flags
    )


def keys_of(spec):
    return tuple(spec["split"].get(key) for key in ("date", "group", "every"))


@pytest.mark.parametrize(
    ("snapshots", "ahead", "target", "horizon"),
    [
        (range(1, 37), 12, "bad", 12),
        (range(1, 37), 6, "bad_6m", 6),
        (pd.date_range("2010", periods=32, freq="QE"), 8, "bad_2y", "24 months"),
    ],
)
def test_the_horizon_is_how_far_the_flags_look_ahead(init, snapshots, ahead, target, horizon):
    frame = looking_ahead(snapshots, ahead).rename(columns={"snapshot": "period"})
    spec, warnings = init(frame, target)
    assert spec["split"]["horizon"] == horizon
    assert not warnings


def test_flags_that_may_as_well_be_of_obligors_in_default_are_left_to_the_user(init):
    spec, [warning] = init(looking_ahead(pd.date_range("2010", periods=9, freq="YE"), 2))
    assert spec["split"]["horizon"] == "12 months"
    assert "split.horizon: 24 months" in warning
    assert "split.after_default" in warning


@pytest.mark.parametrize("form", ["sorted", "shuffled", "text", "reviews", "quarters"])
def test_a_panel_is_seen_by_its_keys(init, form):
    frame = unrelated_rows()
    if form == "shuffled":
        frame = frame.sample(frac=1, random_state=0)
    elif form == "text":
        frame["firm"] = "F" + frame["firm"].astype(str)
    elif form == "reviews":
        before = pd.to_timedelta(frame["firm"] * 7 % 360, unit="D")
        frame["snapshot"] = pd.to_datetime(frame["snapshot"]) - before
    elif form == "quarters":
        frame["snapshot"] = frame["snapshot"].str[:4] + "Q4"
    spec, warnings = init(frame)
    assert keys_of(spec) == ("snapshot", "firm", "year")
    assert "id" not in spec["data"]
    assert not warnings


def test_a_panel_with_several_loans_to_an_obligor_is_walked(init):
    frame = unrelated_rows(100).rename(columns={"firm": "obligor_id"})
    frame = frame.loc[frame.index.repeat(4)].assign(a=lambda rows: np.sin(np.arange(len(rows))))
    assert keys_of(init(frame)[0]) == ("snapshot", "obligor_id", "year")


def test_a_random_split_of_such_a_panel_is_warned_of():
    source = LoanSource.parse({"table": unrelated_rows(), "target": "bad"})
    assert any("Set split.group: firm" in note for note in source.load(could_group=True).notes)


@pytest.mark.parametrize("values", [60, 600, 6_000])
def test_a_column_that_repeats_by_chance_is_no_key(init, values):
    frame = unrelated_rows().rename(columns={"firm": "limit"})
    frame["limit"] = np.random.default_rng(1).integers(0, values, len(frame))
    assert "split" not in init(frame)[0]


@pytest.mark.parametrize("calendar", ["year", "time"])
def test_it_walks_along_the_calendar_and_not_the_age(init, calendar):
    frame = panel_frame().drop(columns=["true_pd", "rating"])
    years = frame.pop("snapshot").str[:4].astype(int)
    frame.insert(0, "period", frame.groupby("firm").cumcount() + 1)
    frame[calendar] = years - 2009 * (calendar == "time")
    assert keys_of(init(frame)[0]) == (calendar, "firm", 1)


def test_an_age_without_a_calendar_is_warned_of(init):
    frame = panel_frame().drop(columns=["true_pd", "rating", "snapshot"])
    _, warnings = init(frame.assign(period=frame.groupby("firm").cumcount() + 1))
    assert any("own age" in one for one in warnings)


def test_a_short_panel_is_split_by_obligor_without_its_date(init):
    spec, [warning] = init(unrelated_rows(years=2))
    assert spec["split"] == {"group": "firm"}
    assert spec["data"]["drop"] == ["snapshot"]
    assert "split.date" in warning
    creditsim.plan("book.yaml")


def test_a_real_panel_is_walked_with_no_warning_of_its_flags(shared, cli):
    file = shared / "data/financial_distress.csv"
    said = cli("init", file, "--target", "Financial Distress", "--out", "firms.yaml").err
    spec = yaml.safe_load(Path("firms.yaml").read_text())
    assert keys_of(spec) == ("Time", "Company", 1)
    assert spec["split"]["horizon"] == 1
    assert not any("split." in line for line in said.splitlines() if line.startswith("Warning"))
