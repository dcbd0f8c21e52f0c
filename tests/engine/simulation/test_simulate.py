"""A study of plain functions: its seeds, its refusals, and what an edit reruns."""

import pickle
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import kstest, norm

import creditsim
from creditsim.user_code.following import Follower
from creditsim.user_code.parcels import Parcel
from helpers import run_here, saved

STUDY = """
import helper

def generate(rng, n):
    return rng.standard_normal(n)

def plain(data):
    return {"estimate": data.mean()}

def helped(data):
    return {"estimate": helper.shrunk(data.mean())}

def late(data):
    from deeper import SHARE
    return {"estimate": SHARE * data.mean()}
"""
HELPER = """
import deeper

def shrunk(value):
    return deeper.SHARE * value

def unused():
    return 1
"""


def simulate(generate, methods, **options):
    options = {"replicates": 6, "out": "run", "workers": 0, "progress": False} | options
    return creditsim.simulate(generate, methods, **options)


def values(run, where="true"):
    return run.sql(f"select value from metrics where {where} order by all")[0].to_pylist()


def normal(rng, n):
    return rng.standard_normal(n)


def mean(data):
    return data.mean()


def noisy(data, rng):
    return data.mean() + rng.random()


def written_study(**changes):
    Path("study").mkdir()
    Path("study/study.py").write_text(STUDY)
    Path("study/helper.py").write_text(HELPER)
    Path("study/deeper.py").write_text("SHARE = 0.5\n")
    spec = {
        "task": "simulation",
        "generate": "study.py:generate",
        "methods": {name: f"study.py:{name}" for name in ("plain", "helped", "late")},
        "factors": {"n": [5]},
        "replicates": 4,
        "truth": 0,
    }
    return saved(spec | changes, "study/spec.yaml")


def edit(path, old, new):
    Path(path).write_text(Path(path).read_text().replace(old, new))


def to_run(spec):
    rows = creditsim.plan(spec, "run", progress=False).to_pylist()
    return {row["model"] for row in rows if row["to_run"]}


def test_a_new_level_or_method_changes_no_other_result():
    first = simulate(normal, [noisy], factors={"n": [5]}, out="first")
    more = simulate(normal, [mean, noisy], factors={"n": [3, 5]}, replicates=9)
    assert values(first) == values(more, "model = 'noisy' and n = 5 and replicate < 6")
    assert len(set(values(more))) == 2 * 2 * 9
    assert values(first) != values(simulate(normal, [noisy], factors={"n": [5]}, seed=1))


def test_the_streams_never_change_and_can_be_split():
    def children(rng):
        first, second = rng.spawn(2)
        return {"own": rng.random(), "first": first.random(), "second": second.random()}

    run = simulate(children, {"all": dict}, replicates=500)
    assert kstest(values(run), "uniform").pvalue > 0.01
    assert len(set(values(run))) == 1_500
    assert values(run, "metric = 'own' and replicate = 0") == [0.44018763837620667]


def test_methods_see_the_same_draw_whatever_the_others_do_to_it():
    def spoiling(data, scale):
        data[:] = 0
        return scale

    methods = {"a": mean, "spoiling": spoiling, "z": lambda data: data.mean()}
    run = simulate(normal, methods, factors={"n": np.array([4]), "scale": range(2)})
    assert values(run, "model = 'a' and scale = 0") == values(run, "model = 'z' and scale = 1")
    assert 0 not in values(run, "model != 'spoiling'")


def test_scipys_distributions_follow_the_seed_here_and_on_a_worker():
    def generate():
        return norm.rvs()

    first = values(simulate(generate, {"itself": float}))
    assert len(set(first)) == 6
    norm.rvs()
    again = simulate(generate, {"itself": float})
    assert len(again.manifest.launches) == 1
    follower = Follower()
    follower.digest(frozen := norm(), [])
    copy = pickle.loads(pickle.dumps(Parcel(frozen, follower))).content
    assert copy.random_state is norm.random_state


def test_a_generator_that_workers_would_share_is_refused():
    shared = np.random.default_rng(0)
    with pytest.raises(creditsim.InputError, match=r"generate: .* Give it the argument rng"):
        simulate(lambda: shared.random(), {"itself": float})


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"factors": {"m": [1]}}, "its arguments come by name"),
        ({"factors": {"n": [1], "rho": [0]}}, "no function has an argument of this name"),
        ({"factors": {"n": [1, "a"]}}, "all numbers, all texts"),
        ({"factors": {"n": [1], "value": [1]}}, "value"),
        ({"factors": {"n": [1]}, "truth": lambda n: 1 / (n - 1)}, "ZeroDivisionError"),
        ({"factors": {"n": [1]}, "replicates": 0}, "replicates"),
    ],
)
def test_a_study_that_cannot_run_is_refused_before_any_work(options, said):
    with pytest.raises(creditsim.InputError, match=said):
        simulate(normal, [mean], **options)
    assert not Path("run").exists()


def test_an_edit_reruns_only_what_used_it():
    spec = written_study()
    before = values(run_here(spec), "model = 'helped'")
    edit("study/helper.py", "return 1", "return 2  # A function that nothing calls.")
    edit("study/study.py", "import helper", "# A comment.\nimport helper")
    assert to_run(spec) == set()
    edit("study/helper.py", "* value", "* value * 1")
    assert to_run(spec) == {"helped"}
    edit("study/deeper.py", "0.5", "1.0")
    assert to_run(spec) == {"helped", "late"}
    run = run_here(spec)
    doubled = [2 * value for value in before]
    assert values(run, "model = 'helped'") == values(run, "model = 'late'") == doubled
    edit("study/study.py", "standard_normal", "random")
    assert to_run(spec) == {"plain", "helped", "late"}
    assert "helper" not in sys.modules


def test_a_cache_that_fills_is_no_edit_and_a_changed_setting_is():
    cell = (
        "cache, settings = {}, {'shift': 1}\n"
        "def shifted(data):\n"
        "    return cache.setdefault('zero', 0) + settings['shift']\n"
    )
    exec(cell, scope := {"__name__": "__main__"})
    for _ in range(3):
        run = simulate(normal, [scope["shifted"]], factors={"n": [1]})
    assert len(run.manifest.launches) == 1
    scope["settings"]["shift"] = 2
    assert set(values(simulate(normal, [scope["shifted"]], factors={"n": [1]}))) == {2}


def test_the_folder_opens_without_the_code(cli):
    spec = written_study()
    expected = run_here(spec).table("performance").to_pylist()
    Path("study").rename("gone")
    assert cli("query", "run", "from performance", "--format", "json").records == expected
    assert cli("summary", "run").code == cli("report", "run").code == 0


def test_a_failed_unit_is_replayed_here_with_the_code_as_it_is_now(cli):
    spec = written_study()
    edit("study/helper.py", "* value", "* value + 1 / 0")
    assert "creditsim replay" in cli("run", spec, "--out", "run", "--workers", 0).err
    with pytest.raises(ZeroDivisionError) as raised:
        creditsim.open_run("run").replay()
    assert raised.traceback[-1].name == "shrunk"
    edit("study/helper.py", " + 1 / 0", "")
    run = creditsim.open_run("run")
    [whole] = values(run, "model = 'plain' and replicate = 0")
    assert run.replay() == {"estimate": whole / 2}
    assert creditsim.open_run("run").counts()["failed"] == 4


def test_a_study_stops_when_it_is_precise_enough():
    until = {"metric": "estimate", "mc_error": 0.1}
    spec = written_study(replicates=None, studies={"main": {"replicates": 500, "until": until}})
    assert 10 <= run_here(spec).table("performance")["replicates"][0].as_py() <= 50
