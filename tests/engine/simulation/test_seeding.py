"""Every common generator follows the seed, and replicates that repeat are pointed out."""

import random
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import creditsim
from creditsim.simulation.cautions import repeats
from helpers import run_here, saved
from simulations import simulate


def drawn(run):
    return run.sql("select value from metrics order by replicate")[0].to_pylist()


@pytest.mark.parametrize(
    ("top", "body"),
    [
        ("import random; random.seed(7)", "return random.random()"),
        ("from random import gauss, seed; seed(7)", "return gauss()"),
        ("from random import random, seed; seed(7)", "return random()"),
        ("import torch; torch.manual_seed(7)", "return torch.rand(1).item()"),
        ("from torch import manual_seed, rand; manual_seed(7)", "return rand(1).item()"),
        ("", "import torch; return torch.rand(1).item()"),
        ("import numpy as np; np.random.seed(7)", "return np.random.normal()"),
        (
            "import numba, numpy, random\n"
            "draw = numba.njit(lambda: numpy.random.random() + random.random())",
            "return draw()",
        ),
        # The library, and not the study, draws from Python's generator.
        (
            "import random, statistics; random.seed(7)",
            "return statistics.NormalDist().samples(1)[0]",
        ),
    ],
)
def test_a_seed_at_the_top_of_the_file_does_not_repeat_the_draws(top, body):
    Path("study.py").write_text(f"{top}\ndef generate():\n    {body}\n")
    spec = {"task": "simulation", "generate": "study.py:generate"}
    spec |= {"methods": {"same": "builtins:float"}}
    for count in (10, 20):
        extended = drawn(run_here(saved(spec | {"replicates": count}, "spec.yaml")))
    assert len(set(extended)) == 20
    assert extended == drawn(creditsim.run("spec.yaml", "at_once", workers=0, progress=False))


def test_a_distribution_in_the_data_draws_from_the_methods_stream():
    functions = lambda: [stats.norm()], [lambda data: data[0].rvs()]
    first, second = (drawn(simulate(*functions, replicates=5, out=out)) for out in "ab")
    assert len(set(first)) == 5
    assert first == second


def test_a_method_has_its_own_stream_and_the_callers_state_is_kept():
    def noise(_):
        return random.random()

    state = random.getstate()
    alone = drawn(simulate(lambda: 0, {"z": noise}, replicates=5, out="alone"))
    both = simulate(lambda: 0, {"a": noise, "z": noise}, replicates=5)
    assert set(alone) < set(drawn(both))
    assert len(set(drawn(both))) == 10
    assert random.getstate() == state


def test_pytorch_and_numba_are_not_imported_for_a_study_without_them():
    script = (
        "import creditsim, random, sys\n"
        "creditsim.simulate(lambda: random.random(), [float], replicates=2, workers=0)\n"
        "sys.exit('torch' in sys.modules or 'numba' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_generator_of_pytorch_that_workers_would_share_is_refused():
    import torch

    shared = torch.Generator()
    with pytest.raises(creditsim.InputError, match="made outside"):
        simulate(lambda: torch.rand(1, generator=shared).item(), [float])


def test_only_units_that_the_seeding_corrects_have_new_keys():
    def keys(generate):
        spec = {"task": "simulation", "generate": generate, "methods": {"m": "builtins:float"}}
        return run_here(spec | {"replicates": 1}).table("plan")["unit"].to_pylist()

    # Both are the keys of the release before.
    assert keys("numpy.random:standard_normal") == ["9df4302d98230bb812884383ac4a0282"]
    assert keys("random:random") != ["24244f18e80231adc4b2aceaf6cb7ee5"]


def test_replicates_that_repeat_are_warned_of_and_ties_are_not():
    def cycle(replicate):
        return np.random.default_rng(replicate % 25).random()

    assert "of float repeat earlier ones" in simulate(cycle, [float]).cautions()[0]
    assert simulate(lambda rng: rng.binomial(50, 0.01), [float], replicates=300).cautions() == []


def test_a_test_that_never_varies_is_warned_of():
    [caution] = simulate(lambda: 0.3, {"t": lambda data: {"p_value": data}}).cautions()
    assert "fixed seed" in caution


@pytest.mark.parametrize("size", [None, 50])
def test_a_side_output_may_follow_from_the_replicate(size):
    def method(data, replicate):
        return {"a": {"estimate": data}, "fold": replicate // 10 % 10}

    options = {"replicates": 500, "vectorised": size}
    assert simulate(lambda rng, size=None: rng.random(size), [method], **options).cautions() == []


@pytest.mark.parametrize("chance", [0.001, 0.05, 0.5])
def test_counts_with_few_values_raise_no_false_alarm_and_their_repeats_are_found(chance):
    rng = np.random.default_rng(0)
    studies = rng.binomial(20, chance, (200, 2_000)).astype(float)
    assert not any(repeats(values, 1e-4) for values in studies)
    assert all(repeats(np.tile(values, 2), 1e-4) for values in studies[:20])
