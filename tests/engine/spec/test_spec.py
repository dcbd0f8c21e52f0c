"""Reading a spec, its overrides and its errors."""

from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from creditsim.spec import SpecSource, parse_overrides
from creditsim.task.finding import load_spec
from helpers import saved, toy_spec
from toy_task import ToyStudy

SPEC = """\
task: toy
models:
  low: {}
  high:
    shift: 1e-3
studies:
  main: {replicates: 2}
"""


def write(text):
    Path("spec.yaml").write_text(text)
    return "spec.yaml"


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("shift", "shfit", "line 5: models.high.shfit: unknown key 'shfit'. Did you mean 'shift'?"),
        ("studies", "study", "line 6: study: unknown key 'study'. Did you mean 'studies'?"),
        ("toy", "pd_model", "line 1: task: unknown task 'pd_model'. Did you mean 'pd_models'?"),
        ("task: toy", "", "task: this key is required"),
        (
            "2}",
            "0}",
            "line 7: studies.main.replicates: should be greater than or equal to 1; got 0",
        ),
        ("2}", "true}", "expected a number, got true"),
        ("2}", "2, runs: 4}", "give either replicates"),
        ("replicates: 2", "runs: 2, size: [1, 2, 3]", "2 runs cannot cover 3 combinations"),
        ("2}", "2, size: [1, 1]}", "1 is listed twice"),
        ("2}", "2, size: []}", "size: should not be empty"),
        ("2}", "99999999}", "the limit is 10,000,000"),
        ("1e-3", ".nan", "should be a finite number"),
        ("high", "low", 'line 4: not valid YAML: found duplicate key "low"'),
        ("{}", "{", "not valid YAML"),
        ("{}", "[1]", "models.low: should be a mapping"),
        ("task:", "name: ../up\ntask:", "cannot be the name of the run's folder"),
        (SPEC, "", "a spec is a YAML mapping"),
    ],
)
def test_a_mistake_is_named_with_its_place(refused, old, new, expected):
    message = refused("run", write(SPEC.replace(old, new)))
    assert expected in message
    assert message.count("\n") == 1
    assert not Path("runs").exists()


def test_aliases_cannot_expand_without_bound(refused):
    lines = ["a0: &a0 [1, 1, 1, 1, 1, 1, 1, 1]"]
    lines += [f"a{n}: &a{n} [{', '.join([f'*a{n - 1}'] * 8)}]" for n in range(1, 12)]
    assert "expands to more than" in refused("plan", write("\n".join(lines)))


def test_a_missing_spec_lists_the_shipped_ones(refused):
    assert "quickstart" in refused("run", "absent.yaml")


def test_the_name_defaults_to_the_file_and_exponents_are_numbers():
    _, spec = load_spec(SpecSource(write(SPEC)))
    assert spec.name == "spec"
    assert spec.models["high"].shift == 0.001


def test_overrides_set_add_and_remove():
    given = ["seed=7", "models.low=null", "models.new.shift=2", "studies.main.size=[3, 4]"]
    _, spec = load_spec(SpecSource(write(SPEC), parse_overrides(given)))
    assert spec.seed == 7
    assert list(spec.models) == ["high", "new"]
    assert spec.studies["main"].size == [3, 4]


def test_an_override_changes_one_alias_and_not_the_callers_dict():
    settings = {"shift": 1.0}
    given = toy_spec(models={"a": settings, "b": settings})
    _, spec = load_spec(SpecSource(given, {"models.a.shift": 2}))
    assert spec.models["a"].shift == 2
    assert spec.models["b"].shift == 1
    assert settings["shift"] == 1


@pytest.mark.parametrize(
    ("assignment", "expected"),
    [
        ("seed", "expected KEY=VALUE"),
        ("sede=1", "--set sede: sede: unknown key 'sede'. Did you mean 'seed'?"),
        ("task.x=1", "task has no keys to set"),
        ("seed=[1", "--set seed, line 1: not valid YAML"),
    ],
)
def test_a_bad_override_is_blamed_and_not_the_file(refused, assignment, expected):
    assert expected in refused("plan", saved(toy_spec()), "--set", assignment)


@given(st.integers(1, 12), st.integers(0, 500))
def test_runs_are_dealt_evenly(levels, extra):
    study = ToyStudy(runs=levels + extra, size=list(range(levels)))
    counts = [replicates for _, replicates in study.combinations()]
    assert sum(counts) == levels + extra
    assert len(counts) == levels
    assert max(counts) - min(counts) <= 1


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("path", [r"data\new.csv", r"'.\data\new.csv'", r'"data\new.csv"'])
def test_a_spec_saved_on_windows(encoding, path):
    Path("data").mkdir()
    Path("data/new.csv").touch()
    text = f"name: año\ntask: pd_models\ndata:\n  path: {path}\n  target: ok\n  positive: no\n"
    Path("spec.yaml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    _, spec = load_spec(SpecSource("spec.yaml"))
    assert spec.name == "año"
    assert spec.data.path == Path("data/new.csv").absolute()
    assert spec.data.positive == "no"


def test_a_huge_spec_and_a_quoted_windows_path_are_explained(refused):
    assert "1 MiB at most" in refused("plan", write("a,b\n" * 300_000))
    assert "in single quotes" in refused("plan", write('path: "C:\\data"'))
