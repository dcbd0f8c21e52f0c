"""Repeated folds."""

import numpy as np
import pytest
from scipy import stats

from helpers import dated_frame, loan_spec, run_here, saved


def folds(replicates, **levels):
    return {"s": {"replicates": replicates, "resampling": "folds", **levels}}


@pytest.mark.parametrize(("test_size", "count"), [(0.2, 5), (0.33, 3)])
def test_each_repeat_tests_every_loan_once_in_stratified_folds(test_size, count):
    run = run_here(loan_spec(studies=folds(2 * count), models={"logit": {}}, test_size=test_size))
    tested = run.table("predictions").to_pandas()
    assert (tested.groupby([tested["replicate"] // count, "data_row"]).size() == 1).all()
    assert len(tested) == 2 * 600
    assert np.ptp(tested.groupby("replicate")["defaulted"].sum()) <= 1
    assert tested.groupby("replicate")["data_row"].agg(frozenset).nunique() == 2 * count
    assert run.summary("auc")["resampling"].to_pylist() == ["folds"]
    assert "resampling" not in run.factors


def test_a_borrower_stays_in_one_fold():
    frame = dated_frame().drop(columns="opened")
    run = run_here(loan_spec(frame, studies=folds(5), split={"group": "borrower"}))
    tested = run.table("predictions").to_pandas()
    assert (tested.groupby((tested["data_row"] - 1) // 7)["replicate"].nunique() == 1).all()


def test_it_extends_and_shares_nothing_with_partitions_but_the_subsamples():
    run_here(loan_spec(studies=folds(3)))
    studies = folds(7, rows=[300, "all"]) | {"p": {"replicates": 7, "rows": [300, "all"]}}
    extended, fresh = (run_here(loan_spec(studies=studies), out) for out in ("run", "fresh"))
    assert extended.counts()["done"] == 2 * 7 * 3
    assert extended.table("metrics") == fresh.table("metrics")


def test_the_monte_carlo_error_comes_from_whole_repeats():
    [sample] = run_here(loan_spec(studies=folds(20))).samples(["auc"])
    by_repeat = sample.values["cart"].reshape(4, 5).mean(axis=1)
    found = sample.monte_carlo("cart")
    assert (found.error, found.df) == pytest.approx((stats.sem(by_repeat), 3))
    with_a_part = sample.uncertainty.monte_carlo(sample.values["cart"][:17])
    assert with_a_part.error > stats.sem(by_repeat[:3]) * (15 / 17) ** 0.5


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"test_size": 0.3}, "must be whole"),
        ({"test_size": 0.995}, "must be whole"),
        (
            {"split": {"date": "opened", "test_from": "2019-01-01"}},
            "cannot be used with split.date",
        ),
    ],
)
def test_impossible_folds_are_refused(refused, changes, said):
    message = refused("run", saved(loan_spec(dated_frame(), studies=folds(5), **changes)))
    assert "studies.s.resampling" in message
    assert said in message
