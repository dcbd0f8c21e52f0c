"""`creditsim power`. `benchmarks/power.py` checks it on books of the size that it names."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from creditsim_tasks import irb
from helpers import dated_frame, loan_spec, run_here, toy_spec


def test_for_two_given_scores_it_is_the_sample_size_of_delongs_test(cli):
    rng = np.random.default_rng(0)
    old, new = stats.norm.cdf(-1.4 + rng.standard_normal((2, 5_000)).cumsum(axis=0) / 2)
    frame = pd.DataFrame({"old": old, "new": new, "x": 0, "bad": rng.random(5_000) < new})
    models = {name: {"column": name} for name in ("old", "new")}
    run_here(
        loan_spec(frame, models=models, studies={"s": {"replicates": 10, "resampling": "folds"}})
    )
    delong = irb.delong_test(frame["bad"], new, old)
    expected = 5_000 * (2.8 * (delong.high - delong.low) / 3.92 / 0.01) ** 2
    outcome = cli("power", "run", "--difference", 0.01, "--format", "json")
    [row] = outcome.records
    assert list(row) == ["model", "loans", "defaults"]
    assert (row["model"], row["loans"]) == ("new", pytest.approx(expected, rel=0.1))
    assert row["defaults"] == pytest.approx(row["loans"] * frame["bad"].mean(), rel=0.06)
    assert "four times in five" in outcome.err


def test_out_of_time_half_the_gain_takes_four_times_the_loans(cli):
    split = {"date": "opened", "test_from": "2019-01-01"}
    run_here(loan_spec(dated_frame().drop(columns="borrower"), 10, split=split))
    few, many = (
        cli("power", "run", "--difference", gain, "--format", "json").records[0]["loans"]
        for gain in (0.04, 0.02)
    )
    assert many / few == pytest.approx(4, rel=0.1)


def test_two_copies_of_a_model_have_no_answer(cli):
    run_here(loan_spec(replicates=10, models={"logit": {}, "copy": {"learner": "logit"}}))
    outcome = cli("power", "run", "--format", "json")
    assert outcome.records == [{"model": "copy", "loans": None, "defaults": None}]
    assert "no answer" in outcome.err


def test_what_it_cannot_answer_is_refused(refused):
    run_here(toy_spec(), "toy")
    assert "needs one of pd_models" in refused("power", "toy")
    run_here(loan_spec(models={"logit": {}}), "alone")
    assert "has only logit" in refused("power", "alone")
    run_here(loan_spec(replicates=1))
    assert "fewer than two replicates" in refused("power", "run")
    for gain in ("0", "1", "nan"):
        assert "between 0 and 0.5" in refused("power", "run", "--difference", gain)
