"""`summary`, `compare` and `until` on the measures."""

import math

import numpy as np
import pytest
from scipy import stats

import creditsim
from helpers import run_here
from simulation_errors import correlated_defaults, coverages
from simulations import measures, simulate


def normal(rng, size=None):
    return rng.normal(size=size)


def plain(data):
    return {"estimate": data, "low": data - 1.96, "high": data + 1.96}


def halved(data):
    return plain(data / 2)


def test_the_summary_shows_bias_and_coverage(cli):
    run = simulate(normal, [plain, halved], truth=0, replicates=200)
    summary = {(row["metric"], row["model"]): row for row in run.summary().to_pylist()}
    for name, row in measures(run, "model = 'plain'").items():
        assert summary[name, "plain"]["mean"] == row["value"]
        assert summary[name, "plain"]["mc_error"] == row["mc_error"]
    always = summary["coverage", "halved"]
    assert 0.97 < always["corrected_low"] < always["corrected_high"] <= 1
    assert run.summary("mean_estimate") == run.summary("estimate")
    shown = cli("summary", "run").out
    assert "bias" in shown
    assert "coverage" in shown


def gives_up_below_zero(data):
    return data / 2 if data > 0 else None


def test_welchs_test_of_a_measure_takes_the_replicates_that_both_methods_have():
    run = simulate(normal, [plain, gives_up_below_zero], truth=0, replicates=60)
    query = "select value from metrics where model = 'plain' and metric = 'estimate' and value > 0"
    kept = run.sql(query)["value"].to_numpy()
    [row] = run.compare("bias", "welch").to_pylist()
    assert row["replicates"] == len(kept) < 60
    assert abs(row["difference"]) == pytest.approx(kept.mean() / 2)
    assert row["p_value"] == pytest.approx(stats.ttest_ind(kept, kept / 2, equal_var=False).pvalue)


@pytest.mark.parametrize(("count", "size", "tolerance"), [(2_000, None, 0.1), (10**5, 10**5, 0.25)])
def test_the_difference_in_rmse_has_its_paired_error(count, size, tolerance):
    run = simulate(normal, [plain, halved], truth=0, replicates=count, vectorised=size)
    [row] = run.compare("rmse").to_pylist()
    assert (row["model_a"], row["replicates"]) == ("halved", count)
    # The difference is minus half of the RMSE of a standard normal.
    exact = 0.5 / math.sqrt(2 * count)
    assert row["difference"] == pytest.approx(-0.5, abs=3.5 * exact)
    assert row["difference"] / row["statistic"] == pytest.approx(exact, rel=tolerance)
    [unpaired] = run.compare("rmse", "welch").to_pylist()
    assert unpaired["high"] - unpaired["low"] > 1.7 * (row["high"] - row["low"])


def test_a_comparison_takes_the_replicates_that_both_methods_have():
    def picky(data):
        return data + 1 if data > 0 else None

    run = simulate(normal, [plain, picky], truth=0)
    [row] = run.compare("bias").to_pylist()
    assert row["difference"] == pytest.approx(-1)
    assert row["replicates"] == measures(run, "model = 'picky'")["bias"]["replicates"]


def test_a_number_that_a_method_returns_keeps_the_name_of_a_measure():
    methods = {"a": lambda data: {"estimate": data, "rmse": 7}, "b": lambda _: {"rmse": 2}}
    assert simulate(normal, methods, truth=0).summary("rmse")["mean"].to_pylist() == [2, 7]


def test_the_samples_of_a_mean_are_its_replicates():
    [sample] = simulate(lambda replicate: replicate, [float], truth=1).samples(["bias"])
    assert sample.values["float"] == pytest.approx(np.arange(50) - 1)


@pytest.mark.parametrize("at_first", [0.0, None])
def test_until_goes_on_while_a_method_has_shown_nothing(at_first):
    def late(data, replicate):
        return data if replicate >= 10 else at_first

    study = {"replicates": 20, "until": {"metric": "bias", "mc_error": 0.01}}
    methods = {"late": late, "precise": lambda data: data / 1_000}
    spec = {"task": "simulation", "generate": normal, "methods": methods, "truth": 0}
    run = run_here(spec | {"studies": {"main": study}})
    assert run.table("cells")["replicates"].to_pylist() == [20]


@pytest.mark.parametrize("size", [None, 10])
def test_until_waits_for_the_measure_of_every_parameter(size):
    def two(data):
        return {"small": {"estimate": data / 10}, "large": {"estimate": data}}

    until = {"metric": "rmse", "mc_error": 0.04}
    spec = {"task": "simulation", "generate": normal, "methods": {"two": two}, "truth": 0}
    spec |= {"vectorised": size, "studies": {"main": {"replicates": 5_000, "until": until}}}
    run = run_here(spec)
    rmse = measures(run, "parameter = 'large'")["rmse"]
    # It takes 1 / (2 × 0.04²) = 312 replicates.
    assert 200 <= rmse["replicates"] <= 500
    assert rmse["mc_error"] <= 0.04
    assert run.summary("rmse")["parameter"].to_pylist() == ["large", "small"]


@pytest.mark.parametrize("vectorised", [False, True])
def test_the_intervals_hold_for_skewed_and_discrete_estimates(vectorised):
    found = coverages(correlated_defaults, 2_000, 200, vectorised, truth_draws=10**6)
    assert np.min(list(found.values())) > 0.89
    assert 0.93 < np.mean(list(found.values())) < 0.97


def test_the_summary_of_several_runs_names_the_parameter_that_it_shows(cli):
    def two(data):
        return {"intercept": {"estimate": 7.0}, "slope": {"estimate": data}}

    for name in ("a", "b"):
        creditsim.simulate(normal, [two], replicates=3, out=f"runs/{name}", workers=0)
    shown = " ".join(cli("summary", "runs").out.split())
    assert "it shows study: main, parameter: intercept (a, b)" in shown
    assert "a 7.0000" in shown
