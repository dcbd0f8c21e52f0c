"""A vectorised study against the same numbers one by one, and how it resumes."""

import numpy as np
import pandas as pd
import pytest

import creditsim
from simulations import measures, simulate

DATA = np.random.default_rng(0).exponential(size=(250, 4))


def rows(replicate, size=None):
    return DATA[replicate]


def awkward(data):
    first, second, third, fourth = data.T
    # Far from zero, where sums of plain powers would lose their digits.
    estimate = np.where(fourth > 2, np.nan, 1e6 + first)
    return {
        "estimate": estimate[()],
        "se": np.where(fourth < 0.1, np.nan, first + second)[()],
        "low": estimate - third,
        "high": estimate + second,
        "p_value": np.exp(-third),
        "large": first > 1,
        "other": np.where(second > 2, np.inf, second)[()],
    }


def one_sided(data):
    return {"low": data.T[0], "high": np.inf, "truth": data.T[1]}


def normal(rng, size):
    return rng.normal(size=size)


def itself(data):
    return data


@pytest.mark.parametrize(("count", "size"), [(250, 250), (230, 50), (30, 125), (120, 1)])
def test_its_measures_equal_those_of_the_same_draws_one_by_one(count, size):
    options = {"replicates": count, "truth": 1e6 + 0.8}
    expected = simulate(rows, [awkward, one_sided], out="plain", **options)
    found = simulate(rows, [awkward, one_sided], vectorised=size, **options)
    tables = [run.table("performance").to_pandas() for run in (found, expected)]
    assert len(tables[1]) == 12
    pd.testing.assert_frame_equal(*tables, rtol=1e-7)


def test_a_call_is_a_unit_and_an_extended_run_equals_one_that_ran_at_once():
    options = {"vectorised": 1_000, "truth": 0}
    assert simulate(normal, [itself], replicates=2_500, **options).counts()["done"] == 3
    spec = {"task": "simulation", "generate": normal, "methods": {"itself": itself}, **options}
    [plan] = creditsim.plan(spec | {"replicates": 5_000}, "run", progress=False).to_pylist()
    assert (plan["stored"], plan["to_run"]) == (2, 3)
    extended = simulate(normal, [itself], replicates=5_000, **options)
    at_once = simulate(normal, [itself], replicates=5_000, out="at_once", **options)
    assert extended.table("performance") == at_once.table("performance")
    assert measures(extended)["bias"]["replicates"] == 5_000
    assert extended.cautions() == []


def test_another_truth_or_level_of_significance_is_never_judged_by_the_old():
    def method(data):
        return {"estimate": 0 * data, "p_value": 0 * data + 0.03}

    simulate(normal, [method], vectorised=50, truth=0)
    assert measures(simulate(normal, [method], vectorised=50, truth=1))["bias"]["value"] == -1
    strict = simulate(normal, [method], vectorised=50, truth=1, significance=0.01)
    assert measures(strict)["rejection"]["value"] == 0


def test_the_limit_on_units_counts_calls():
    spec = {"task": "simulation", "generate": normal, "methods": {"m": itself}, "vectorised": 10**6}
    spec |= {"studies": {"main": {"replicates": 10**9}}}
    assert creditsim.plan(spec, progress=False)["units"].to_pylist() == [1_000]


def test_a_mean_over_all_the_draws_fails_its_call_with_all_its_replicates():
    run = simulate(normal, [np.mean, itself], vectorised=100, replicates=250)
    assert "one number for each of the 100 draws" in run.failures()["error"][0].as_py()
    assert measures(run, "model = 'mean'")[None]["failed"] == 250
    with pytest.raises(ValueError, match="one number for each"):
        run.replay()


@pytest.mark.parametrize(
    ("generate", "said"),
    [
        (lambda rng, size: rng.normal() + rng.normal(size=size), "share a random number"),
        (lambda size: np.random.default_rng(1).normal(size=size), "repeat earlier ones"),
        (lambda size: np.random.default_rng(1).random(size) < 0.05, "repeat earlier ones"),
    ],
)
def test_draws_that_are_not_independent_are_warned_of(generate, said):
    run = simulate(generate, [itself], vectorised=200, replicates=4_000)
    assert said in run.cautions()[0]


def test_an_event_in_a_short_last_call_is_no_cause_for_a_warning():
    def rare(replicate, size):
        return np.isin(replicate, [5, 1_005, 2_001])

    assert simulate(rare, [itself], vectorised=1_000, replicates=2_002).cautions() == []


def test_a_comparison_of_different_draws_is_warned_of():
    methods = {"all": itself, "picky": lambda data: np.where(data > -1, data, np.nan)}
    assert "the draws that it left out" in simulate(normal, methods, vectorised=50).cautions()[0]


def test_a_constant_estimate_has_no_spread():
    methods = [lambda data: {"estimate": 0 * data + 0.1, "se": 0.01}]
    found = measures(simulate(normal, methods, vectorised=1_000, replicates=2_500, truth=0))
    assert found["empirical_se"]["value"] == 0
    assert found["relative_se_error"]["value"] is None


def test_rare_events_are_no_cause_for_a_warning():
    def rare(rng, size, chance):
        return rng.random(size) < chance

    factors = {"chance": [1e-4, 1e-3, 1e-2]}
    run = simulate(rare, [itself], factors=factors, vectorised=500, replicates=50_000)
    assert run.cautions() == []
