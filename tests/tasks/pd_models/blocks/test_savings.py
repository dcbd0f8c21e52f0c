"""The saving on one scale, against a plain script and a known truth."""

import re

import numpy as np
import pandas as pd
import pytest
from sklearn.isotonic import IsotonicRegression

from creditsim_tasks import irb
from helpers import loan_spec, run_here

ODDS = 0.0005 / 0.9995 * 2.0 ** np.arange(14)
COMMON = ODDS / (1 + ODDS)
MODELS = {name: {"column": name} for name in ("blunt", "sharp")}


def loans(rows, level):
    """`sharp` is the true PD, and `blunt` its mean given less."""
    rng = np.random.default_rng(0)
    blunt = rng.beta(3, 3 / level, rows)
    sharp = (blunt * rng.gamma(1.5, 1 / 1.5, rows)).clip(max=0.9)
    frame = pd.DataFrame({"blunt": blunt, "sharp": sharp, "balance": rng.lognormal(8, 1, rows)})
    return frame.assign(bad=(rng.random(rows) < sharp).astype(int))


def saving_of(run):
    return run.sql("from savings where model = 'sharp'").to_pylist()[0]


@pytest.mark.parametrize("given", [None, [0.02, 0.021, 0.022, 0.1]])
def test_it_matches_a_plain_script_and_a_given_scale_is_not_pooled(given):
    frame = loans(4_000, 0.06)
    capital = {"exposure": "balance", "scale": given or "merge"}
    run = run_here(loan_spec(frame, 6, models=MODELS, capital=capital))
    k = {}
    for model, rows in run.table("predictions").to_pandas().groupby("model"):
        grade = np.searchsorted(np.float32(given or COMMON), rows["pd"])
        defaulted = rows["defaulted"].astype(float)
        rates = defaulted.groupby(grade).transform("mean")
        if not given:
            rates = IsotonicRegression().fit_transform(grade, defaulted)
        balance = frame["balance"][rows["data_row"] - 1]
        k[model] = np.average(irb.capital_requirement(rates, 0.45), weights=balance)
    found = saving_of(run)
    assert found["k"] == pytest.approx(k["sharp"])
    assert found["saving"] + found["from_chance"] == pytest.approx(1 - k["sharp"] / k["blunt"])
    assert found["scale"] == ("given" if given else "common")
    summary = run.summary("capital_saving_pooled_other_retail").to_pylist()[0]
    assert (summary["mean"], summary["corrected_low"]) == (found["saving"], found["low"])


@pytest.mark.parametrize("level", [0.02, 0.2])
def test_its_interval_holds_the_true_saving(level):
    frame = loans(40_000, level)
    found = saving_of(run_here(loan_spec(frame, 10, models=MODELS, capital={})))
    sharp, blunt = (
        irb.capital_requirement(
            frame["sharp"].groupby(np.searchsorted(COMMON, frame[model])).transform("mean"), 0.45
        ).mean()
        for model in ("sharp", "blunt")
    )
    assert 0 < found["low"] < 1 - sharp / blunt < found["high"]


@pytest.mark.usefixtures("views_on_demand")
def test_what_noisy_grades_seem_to_save_is_taken_off():
    rng = np.random.default_rng(0)
    scale = {"blunt": [1], "sharp": [n / 100 for n in range(1, 10)]}
    found = []
    for _ in range(15):
        noise = {"blunt": 0.05, "sharp": rng.uniform(0, 0.1, 1_200), "x": 0}
        frame = pd.DataFrame(noise).assign(bad=rng.random(1_200) < 0.05)
        capital = {"scale": scale, "asset_class": "mortgage"}
        found.append(saving_of(run_here(loan_spec(frame, 20, models=MODELS, capital=capital))))
    means = pd.DataFrame(found)[["saving", "from_chance"]].mean()
    assert means["from_chance"] > 0.02
    assert abs(means["saving"]) < 0.015


def test_pds_that_are_a_third_of_the_truth_save_nothing_and_fail_their_tests():
    frame = loans(40_000, 0.01)
    models = {"sharp": {"column": "sharp"}, "low": {"column": "low"}}
    run = run_here(loan_spec(frame.assign(low=frame["sharp"] / 3), 5, models=models, capital={}))
    assert abs(run.sql("select saving from savings where model = 'low'")[0][0].as_py()) < 0.015
    assert re.search(r"fail calibration: low \(6\d% too low", run.cautions()[0])
    assert "sharp" not in run.cautions()[0]
    assert "fail calibration" in run.report().read_text().split(">Data</h2>")[0]


def test_on_hmeq_the_better_model_saves_capital(shared):
    spec = {
        "task": "pd_models",
        "data": {"path": shared / "data/hmeq.csv", "target": "BAD"},
        "models": {"scorecard": {}, "sharp": {"learner": "xgboost", "backend": "kernel"}},
        "studies": {"s": {"replicates": 10}},
        "capital": {},
    }
    assert saving_of(run_here(spec))["low"] > 0
