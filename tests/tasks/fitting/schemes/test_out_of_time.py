"""The plain fit gives the estimates and the tests, and the bootstrap gives only intervals."""

import shutil

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import creditsim
from creditsim.task import PLAIN_FIT
from creditsim_tasks import irb
from helpers import FIXTURES, dated_frame, loan_spec, run_here

FIRST_RELEASE = FIXTURES / "earlier_runs/out_of_time"
SPLIT = {"date": "opened", "test_from": "2019-01-01"}


def complete_frame():
    return dated_frame().drop(columns=["borrower", "job", "income"])


def aucs(run, model):
    query = f"from metrics where metric = 'auc' and model = '{model}' order by replicate"
    return run.sql(query)["value"].to_numpy()


def test_estimates_are_those_of_one_fit_on_all_the_training_rows():
    frame = complete_frame()
    run = run_here(loan_spec(frame, 6, split=SPLIT, capital={"scale": [0.1, 0.3]}))
    features, bad = frame[["debt", "age", "noise"]], frame["bad"]
    model = make_pipeline(StandardScaler(), LogisticRegression(tol=1e-10))
    pds = model.fit(features[:365], bad[:365]).predict_proba(features[365:])[:, 1]

    means = run.summary("auc").to_pandas().set_index("model")
    assert means.loc["logit", "mean"] == pytest.approx(roc_auc_score(bad[365:], pds))
    assert list(means["replicates"]) == [6, 6]
    assert list(means["mc_error"]) == [0, 0]
    [tests] = run.sql("from validation where model = 'logit'").to_pylist()
    assert tests["replicate"] == PLAIN_FIT
    expected = irb.spiegelhalter_test(bad[365:], pds).p_value
    assert tests["spiegelhalter_p"] == pytest.approx(expected, rel=1e-3)
    assert tests["auc_low"] == pytest.approx(irb.delong_interval(bad[365:], pds).low)
    for view in ("grades", "calibration"):
        assert sum(run.sql(f"from {view} where model = 'logit'")["loans"].to_pylist()) == 235
    buckets = run.sql("from reliability where model = 'logit' and buckets = 'coarse'").to_pandas()
    assert buckets["loans"] @ buckets["default_rate"] == pytest.approx(bad[365:].sum())

    plain, *replicates = aucs(run, "cart") - aucs(run, "logit")
    [gain] = run.table("advantage").to_pylist()
    expected = stats.t.interval(0.95, 5, plain, np.std(replicates, ddof=1))
    assert (gain["low"], gain["high"]) == pytest.approx(expected)
    [earlier] = run.compare(test="nadeau_bengio").to_pylist()
    assert earlier["difference"] == pytest.approx(abs(np.mean(replicates)))
    assert "in the plain fit" in run.report().read_text()


def test_smaller_samples_hold_each_loan_once():
    studies = {"s": {"replicates": 3, "rows": [450, "all"], "features": [2, "all"]}}
    tuned = {"cart": {"min_samples_leaf": 10, "tune": {"max_depth": [1, 3]}}}
    spec = loan_spec(complete_frame(), split=SPLIT, studies=studies, models=tuned, tuning="once")
    run = run_here(spec)
    cells = run.sql("select resampling, overlap, plain_fit from cells order by rows, features")
    assert [tuple(cell.values()) for cell in cells.to_pylist()] == [
        ("subsamples", 3, False),
        ("subsamples", 3, False),
        ("bootstrap", 1, False),
        ("bootstrap", 1, True),
    ]
    copies = "from predictions where rows = 450 group by all having count(*) > 1"
    assert not run.sql(f"select features, replicate, data_row {copies}").num_rows
    assert run.summary("auc")["corrected_low"].null_count == 0
    assert any("With fewer features than all" in line for line in run.cautions())


def test_a_run_of_the_first_release_opens_and_gains_only_the_plain_fits():
    shutil.copytree(FIRST_RELEASE, "run")
    before = creditsim.open_run("run")
    assert any(
        "`creditsim run` on its spec.yaml would add that fit" in c for c in before.cautions()
    )
    assert any("would add the groups" in line for line in before.cautions())
    means = before.summary("auc").to_pandas().set_index("model")["mean"]
    assert means["logit"] == pytest.approx(aucs(before, "logit").mean())
    distinct = "select count(distinct data_row) from predictions where replicate = 0"
    tested = "select sum(loans)::int from calibration where replicate = 0 and model = 'logit'"
    assert before.sql(tested)[0][0].as_py() == before.sql(distinct)[0][0].as_py()
    assert before.report("report").exists()

    dated_frame().to_csv("run/loans.csv", index=False)
    after = run_here("run/spec.yaml", mix_versions=True)
    assert len(pd.read_parquet("run/results")) == before.counts()["done"] + 2
    assert not any("would add" in line for line in after.cautions())
    assert list(aucs(after, "logit")[1:]) == list(aucs(before, "logit"))
