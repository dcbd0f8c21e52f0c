"""Factors, listed conditions, and the other arguments that the functions may take."""

import math
from functools import partial, wraps
from pathlib import Path

import pandas as pd
import pytest

import creditsim
from helpers import run_here
from simulations import measures, simulate


def given(data, p):
    return p


def test_an_argument_that_partial_has_bound_holds_against_a_factor():
    bound = partial(given, p=90)
    methods = {
        "bound": bound,
        "free": given,
        "wrapped": wraps(bound)(lambda *a, **k: bound(*a, **k)),
    }
    methods["any"] = partial(lambda data, **levels: levels["p"], p=50)
    run = simulate(lambda p: p, methods, factors={"p": [3]}, replicates=1)
    found = run.sql("select model, value from metrics").to_pydict().values()
    assert dict(zip(*found, strict=True)) == {"bound": 90, "free": 3, "wrapped": 90, "any": 50}


@pytest.mark.parametrize("name", ["status", "error", "planned", "parameter", "sd", "df", "size"])
def test_a_factor_may_have_the_name_of_a_stored_column(name):
    def picky(data):
        return data if data > 0 else math.nan

    methods = {"picky": picky, "all": float}
    run = simulate(lambda rng, **_: rng.normal(), methods, factors={name: ["a", "b"]}, truth=0)
    failed = run.sql("select sum(failed) from performance where measure = 'bias'")[0][0].as_py()
    assert failed == run.counts()["failed"] > 0
    for table in (run.summary("bias"), run.compare("bias")):
        column = f"factor_{name}" if f"factor_{name}" in table.column_names else name
        assert set(table[column].to_pylist()) == {"a", "b"}


def test_forty_factors_are_refused_before_they_are_crossed():
    with pytest.raises(creditsim.InputError, match="2,199,023,255,552 units; the limit"):
        simulate(
            lambda **_: 1, [float], factors={f"f{at}": [0, 1] for at in range(40)}, replicates=2
        )


def test_conditions_are_taken_as_listed_and_share_the_units_of_crossed_factors():
    def generate(rng, n, p, scale):
        return scale * n + p + rng.random()

    listed = [{"n": 50, "p": 2}, {"p": 20, "n": 500}]
    simulate(generate, [float], factors={"n": [50, 500], "p": [2, 20], "scale": [1, 2]})
    for conditions in (listed, pd.DataFrame(listed)):
        run = simulate(generate, [float], conditions=conditions, factors={"scale": [1, 2]})
        found = run.sql("select distinct n, p, scale, floor(value) from metrics order by all")
        assert list(zip(*found.to_pydict().values(), strict=True)) == [
            *((50, 2, 1, 52), (50, 2, 2, 102), (500, 20, 1, 520), (500, 20, 2, 1020))
        ]
        assert len(run.manifest.launches) == 1


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"conditions": [{"p": 1}, {"q": 1}]}, "the same names"),
        ({"conditions": [{"p": 1}, {"p": 1.0}]}, "listed twice"),
        ({"conditions": {"p": [1, 2]}}, "conditions"),
        ({"conditions": [{"p": 1}], "factors": {"p": [2]}}, "p is a factor too"),
        ({"conditions": [{"p": 1, "q": 1}]}, "conditions.q: no function"),
        ({"factors": {"p": [math.nan]}}, "cannot be NaN"),
        ({"factors": {"p": [None, "None"]}}, "the same text"),
        ({"factors": {"p": [print]}}, "a level must be"),
        ({"factors": {"p": [1]}, "vectorised": 10}, "it must take size"),
        ({"factors": {"p": [1]}, "timeout": "soon"}, "such as 90s"),
    ],
)
def test_levels_that_cannot_run_are_refused(options, said):
    with pytest.raises(creditsim.InputError, match=said):
        simulate(lambda p: p, [float], **options)


def test_tuples_none_and_infinity_reach_the_functions_also_from_the_stored_spec():
    Path("study.py").write_text(
        "def generate(shape, depth, df, top):\n"
        "    assert type(shape) is tuple and top == (float('-inf'), None)\n"
        "    return sum(shape) + (100 if depth is None else depth) + 1 / df\n"
    )
    Path("s.yaml").write_text(
        "task: simulation\ngenerate: study.py:generate\nmethods: {m: 'builtins:float'}\n"
        "conditions: [{top: [-.inf, null]}]\n"
        "factors: {shape: [[1, 2], [10]], depth: [null, 5]}\n"
        "studies: {main: {replicates: 1, df: [2, .inf]}}\n"
    )
    run_here("s.yaml")
    run = run_here("run/spec.yaml")
    assert len(run.manifest.launches) == 1
    assert run.counts()["done"] == 8
    where = "shape = '(1, 2)' and depth = 'None' and isinf(df)"
    assert measures(run, where)["mean_estimate"]["value"] == 103


def test_the_number_of_the_replicate_goes_to_those_that_name_it():
    def method(data, replicate, **levels):
        return {"generated": data, "own": replicate, "others": len(levels)}

    run = simulate(lambda replicate: replicate, {"m": method, "any": lambda _, **named: len(named)})
    assert not run.sql("from metrics where metric in ('generated', 'own') and value != replicate")
    assert measures(run, "model = 'm'")["mean_own"]["value"] == 24.5
    assert measures(run, "model = 'any'")["mean_estimate"]["value"] == 1  # Only rng.


def test_a_replicate_with_a_default_is_the_functions_own_argument():
    run = simulate(lambda replicate=200: replicate, [float], replicates=2)
    assert measures(run)["mean_estimate"]["value"] == 200


def test_a_caption_has_the_whole_name_of_a_factor(cli):
    simulate(lambda factor_loading: 0, [float], factors={"factor_loading": [0.3]}, replicates=2)
    assert "factor_loading: 0.3" in cli("summary", "run").out


def test_a_share_of_a_gpu_asks_for_one(monkeypatch):
    monkeypatch.setenv("CREDITSIM_EMULATE_GPU", "1")
    run = simulate(lambda rng: rng.random(), [float], gpu_share=0.5, timeout="2m", replicates=2)
    assert (run.spec.gpu_share, run.spec.timeout, run.counts()["done"]) == (0.5, 120, 2)
    assert "emulated GPU" in run.notes[0]
