"""What a method may return: several parameters, standard errors, nothing, and nonsense."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from simulations import measures, simulate

X = np.column_stack([np.ones(12), np.linspace(0, 2, 12)])
INVERSE = np.linalg.inv(X.T @ X)
TRUTH = {"b0": 1, "b1": 0.5}
T = stats.t.ppf(0.975, 10)


def line(rng):
    return X @ [1, 0.5] + rng.normal(size=12)


def lines(rng, size):
    return X @ [1, 0.5] + rng.normal(size=(size, 12))


def ols(y):
    """It takes one draw, or a row for each of many."""
    fitted = y @ X @ INVERSE
    variance = ((y - fitted @ X.T) ** 2).sum(axis=-1) / 10
    found = {}
    for at, name in enumerate(TRUTH):
        estimate, se = fitted[..., at], np.sqrt(variance * INVERSE[at, at])
        ends = {"low": estimate - T * se, "high": estimate + T * se}
        found[name] = {"estimate": estimate, "se": se, **ends}
    return found


def normal(rng):
    return rng.normal(size=20)


@pytest.mark.parametrize(
    ("generate", "count", "size"), [(line, 3_000, None), (lines, 200_000, 20_000)]
)
def test_least_squares_with_two_coefficients_equals_its_closed_forms(generate, count, size):
    run = simulate(generate, [ols], truth=TRUTH, replicates=count, vectorised=size)
    for at, parameter in enumerate(TRUTH):
        se = math.sqrt(INVERSE[at, at])
        # The residual variance is chi-squared with 10 degrees of freedom, over 10.
        exact = {
            "bias": (0, se),
            "empirical_se": (se, se / math.sqrt(2)),
            "rmse": (se, se / math.sqrt(2)),
            "model_se": (se, se / math.sqrt(20)),
            "relative_se_error": (0, math.sqrt(1 / 20 + 1 / 2)),
            "coverage": (0.95, math.sqrt(0.95 * 0.05)),
        }
        found = measures(run, f"parameter = '{parameter}'")
        assert found["bias"]["truth"] == TRUTH[parameter]
        for name, (value, deviation) in exact.items():
            mc_error = deviation / math.sqrt(count)
            assert found[name]["value"] == pytest.approx(value, abs=3.5 * mc_error), name
            assert found[name]["mc_error"] == pytest.approx(mc_error, rel=0.12), name
    assert run.cautions() == []


def test_each_way_to_name_the_parameters_gives_the_same():
    methods = {
        "dicts": ols,
        "index": lambda y: pd.DataFrame(ols(y)).T.astype(float),
        "column": lambda y: pd.DataFrame(ols(y)).T.reset_index(names="parameter"),
        "bare": lambda y: pd.Series(y @ X @ INVERSE, list(TRUTH)),
    }
    run = simulate(line, methods, truth=lambda: TRUTH, replicates=5)
    found = run.sql("from performance where measure = 'bias'").to_pandas()
    assert found.groupby("parameter")["value"].agg(["count", "nunique"]).to_numpy().tolist() == [
        [4, 1],
        [4, 1],
    ]


def test_a_parameter_that_fails_leaves_the_others_and_a_misspelt_truth_is_named():
    def partly(y):
        slope = y[0] if y[0] > 1 else math.nan
        return {"b0": {"estimate": y[0]}, "x:z": {"estimate": slope, "se": 1}, "a:b": 3}

    run = simulate(line, [partly], truth={"b0": 1, "x:z": 0, "B1": 0})
    kept = run.sql("from metrics where metric = 'b0:estimate' and value > 1").num_rows
    assert measures(run, "parameter = 'b0'")["bias"]["failed"] == 0
    slope = measures(run, "parameter = 'x:z'")
    assert slope["bias"]["failed"] == slope["model_se"]["failed"] == 50 - kept > 0
    assert list(measures(run, "parameter is null")) == ["mean_a:b"]
    assert "truth names B1" in " ".join(run.cautions())


@pytest.mark.parametrize(
    "nothing",
    [None, {}, {"estimate": None}, {"estimate": None, "steps": 9}, {"estimate": math.inf}],
)
def test_a_method_that_gives_up_is_counted_as_failed(nothing):
    methods = {"all": np.mean, "picky": lambda data: data.mean() if data.mean() > 0 else nothing}
    run = simulate(normal, methods, truth=0)
    hard = run.sql("from metrics where model = 'all' and value <= 0").num_rows
    bias = measures(run, "model = 'picky'")["bias"]
    assert (bias["replicates"], bias["failed"]) == (50 - hard, hard)
    assert any("flatters" in one for one in run.cautions())


def test_a_nan_beside_the_estimate_costs_only_its_own_measure():
    def method(data):
        lost = math.nan if data[0] > 0 else 1.0
        return {"estimate": data[0], "other": lost, "se": lost, "low": -lost, "high": 2}

    run = simulate(normal, [method], truth=0)
    lost = run.sql("from metrics where metric = 'estimate' and value > 0").num_rows
    failed = {name: row["failed"] for name, row in measures(run).items()}
    assert failed["bias"] == failed["rmse"] == 0
    assert failed["mean_other"] == failed["model_se"] == failed["coverage"] == lost > 0


@pytest.mark.parametrize("size", [None, 1])
@pytest.mark.parametrize(
    ("returned", "said"),
    [
        ({"low": 1, "high": -1}, "swapped"),
        ({"low": math.inf, "high": 0}, "swapped"),
        ({"low": 1}, "both low and high"),
        ({"p_value": 7}, "between 0 and 1"),
        ({"p_value": -0.1}, "between 0 and 1"),
        ({"estimate": 0, "se": -1}, "negative"),
        ({"estimate": "0.5"}, "estimate must be"),
    ],
)
def test_an_impossible_value_fails_its_unit(returned, said, size):
    given = {name: np.array([one]) if size else one for name, one in returned.items()}
    run = simulate(lambda size=0: 0, [lambda _: {"b": given}], replicates=2, vectorised=size)
    [failure] = run.failures().to_pylist()
    assert said in failure["error"]
    assert measures(run)[None]["failed"] == 2


@pytest.mark.parametrize("size", [None, 25])
def test_a_parameter_or_an_interval_that_always_fails_is_counted(size):
    def half(data):
        lost = data * math.nan
        interval = {"low": lost, "high": lost, "p_value": None}
        return {"b0": {"estimate": data, **interval}, "b1": {"estimate": lost}}

    run = simulate(lambda rng, size=None: rng.random(size), [half], truth=TRUTH, vectorised=size)
    failed = {name: row["failed"] for name, row in measures(run, "parameter = 'b0'").items()}
    assert failed == {"bias": 0, "empirical_se": 0, "rmse": 0, "coverage": 50, "width": 50}
    bias = measures(run, "parameter = 'b1'")["bias"]
    assert (bias["value"], bias["replicates"], bias["failed"]) == (None, 0, 50)
    assert run.summary("bias")["replicates"].to_pylist() == [50, 0]


def test_a_truth_beside_named_parameters_holds_for_those_without_one():
    def method(data):
        own = {"estimate": data[0], "truth": data[0] - 3}
        return {"a": {"estimate": data[0] + 1}, "b": own, "truth": data[0]}

    run = simulate(normal, [method], truth=0)
    assert measures(run, "parameter = 'a'")["rmse"]["value"] == pytest.approx(1)
    assert measures(run, "parameter = 'b'")["rmse"]["value"] == pytest.approx(3)
    assert not measures(run, "parameter is null")


def test_an_interaction_is_no_field_of_its_first_term():
    run = simulate(normal, [lambda data: {"x1": data[0], "x1:x2": 5}], truth={"x1": 0})
    assert list(measures(run, "parameter is null")) == ["mean_x1:x2"]


def test_the_empirical_se_leaves_out_the_spread_of_a_truth_that_varies():
    def method(data):
        return {"estimate": 10 * data[0] + data[1], "truth": 10 * data[0], "noise": data[1]}

    run = simulate(normal, [method])
    noise = run.sql("select value from metrics where metric = 'noise'")[0].to_numpy()
    assert measures(run)["empirical_se"]["value"] == pytest.approx(noise.std(ddof=1))
