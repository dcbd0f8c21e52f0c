"""The view `performance` against closed forms, and against the stored replicates."""

import math
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from simulations import measures, simulate

Z = stats.norm.ppf(0.975)


def normal(rng, n, mean=0.0):
    return rng.normal(mean, 1, n)


def shrunk(data):
    estimate, error = 0.8 * data.mean(), 1 / math.sqrt(len(data))
    p_value = math.erfc(abs(estimate) / error / math.sqrt(2))
    ends = {"low": estimate - Z * error, "high": estimate + Z * error}
    return {"estimate": estimate, "p_value": p_value, **ends}


def test_each_measure_and_its_error_equal_their_closed_forms():
    count, n, mean = 4_000, 25, 0.5
    factors = {"n": [n], "mean": [mean]}
    run = simulate(normal, [shrunk], factors=factors, truth=lambda mean: mean, replicates=count)
    bias, spread, margin = -0.2 * mean, 0.8 / math.sqrt(n), Z / math.sqrt(n)
    error = stats.norm(bias, spread)
    coverage = error.cdf(margin) - error.cdf(-margin)
    rejection = error.sf(margin - mean) + error.cdf(-margin - mean)
    rmse = math.hypot(bias, spread)
    variance_of_squares = 2 * spread**4 + 4 * bias**2 * spread**2
    exact = {
        "bias": (bias, spread),
        "empirical_se": (spread, spread / math.sqrt(2)),
        "rmse": (rmse, math.sqrt(variance_of_squares) / 2 / rmse),
        "coverage": (coverage, math.sqrt(coverage * (1 - coverage))),
        "rejection": (rejection, math.sqrt(rejection * (1 - rejection))),
    }
    found = measures(run)
    for name, (value, deviation) in exact.items():
        mc_error = deviation / math.sqrt(count)
        assert found[name]["value"] == pytest.approx(value, abs=3.5 * mc_error), name
        assert found[name]["mc_error"] == pytest.approx(mc_error, rel=0.12), name
    assert found["width"]["value"] == pytest.approx(2 * margin)


def test_the_error_of_the_empirical_se_allows_for_heavy_tails():
    run = simulate(lambda rng: rng.exponential(), {"itself": float}, replicates=4_000)
    # The exponential law has a variance of 1 and a fourth central moment of 9.
    exact = math.sqrt((9 - 1) / 4 / 4_000)
    assert measures(run)["empirical_se"]["mc_error"] == pytest.approx(exact, rel=0.25)


def test_failures_and_nans_are_counted_and_a_method_that_always_fails_stays():
    def picky(data):
        if data[0] > 0:
            raise ValueError("too large")
        return data[0] if data[0] > -1 else math.nan

    methods = {"first": lambda data: data[0], "picky": picky, "broken": lambda data: "text"}
    run = simulate(normal, methods, factors={"n": [1]}, truth=0)
    drawn = run.sql("select value from metrics where model = 'first'")[0].to_numpy()
    kept = drawn[(drawn <= 0) & (drawn > -1)]
    bias = measures(run, "model = 'picky'")["bias"]
    assert (bias["replicates"], bias["failed"]) == (len(kept), 50 - len(kept))
    assert bias["value"] == pytest.approx(kept.mean())
    assert measures(run, "model = 'broken'")[None]["failed"] == 50
    assert any("flatters" in one for one in run.cautions())
    assert "failed" in run.report().read_text()


def test_an_open_end_a_truth_of_the_draw_and_a_share_never_seen():
    def at_least(data):
        return {"low": data[0], "high": np.float32("inf"), "truth": data[1], "p_value": 1}

    methods = {"at_least": at_least, "gap": lambda data: {"above": data[1] >= data[0]}}
    run = simulate(normal, methods, factors={"n": [2]})
    found = measures(run)
    assert found["coverage"]["value"] == found["mean_above"]["value"]
    assert "width" not in found
    assert found["rejection"]["value"] == 0
    assert found["rejection"]["mc_error"] > 0


def test_a_fixed_seed_is_pointed_out():
    run = simulate(lambda: np.random.default_rng(1).random(), {"itself": float})
    assert any("same estimate" in one for one in run.cautions())


@pytest.mark.figures
def test_the_report_draws_each_measure_and_names_no_winner():
    methods = {"shrunk": shrunk, "mean": lambda data: data.mean()}
    run = simulate(normal, methods, factors={"n": [5, 20], "mean": [0, 1]}, truth=lambda mean: mean)
    page = run.report().read_text()
    assert "RMSE runs from" in page
    assert "leads" not in page
    assert len(list(Path("run/figures").glob("*.png"))) == 6
