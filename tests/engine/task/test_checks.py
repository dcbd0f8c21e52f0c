"""A slip in a user's task gets a message that names it, and loses no other unit."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest

import creditsim
from creditsim.task import Result
from helpers import run_here, toy_spec
from toy_task import Toy

OUTPUTS = pa.schema(
    [
        ("count", pa.int32()),
        ("counts", pa.list_(pa.int32())),
        ("names", pa.list_(pa.string())),
        ("range", pa.struct([("low", pa.float64())])),
    ]
)


@pytest.mark.parametrize(
    ("result", "message"),
    [
        (Result({}, {"cuont": 1}), "unknown output 'cuont'. Did you mean 'count'?"),
        (Result({}, {"status": "done"}), "unknown output 'status'"),
        (
            Result({}, {"count": "one"}),
            "output count is declared as int32, which cannot hold 'one'",
        ),
        (Result({}, {"count": 1.5}), "cannot hold 1.5"),
        (Result({}, {"count": 2**70}), "output count is declared"),
        (Result({}, {"counts": np.array([0.5])}), "output counts is declared"),
        (Result({}, {"counts": [1, 0.5]}), "output counts is declared"),
        (Result({}, {"counts": np.ones((2, 2), int)}), "output counts is declared"),
        (Result({}, {"names": "abc"}), "cannot hold 'abc'"),
        (Result({}, {"range": {"lwo": 1.0}}), "output range is declared"),
        (Result({"mean": None}), "the metric mean must be a number; got None"),
        (Result({"mean": np.nan}), "the metric mean is nan"),
        (Result({5: 1.0}), "the name of a metric must be text"),
        ({"mean": 1.0}, "compute must return a Result, and gave dict"),
    ],
)
def test_a_result_that_cannot_be_stored_fails_its_unit_alone(monkeypatch, result, message):
    sound = Result({"mean": 1}, {"count": 2.0, "counts": np.arange(2), "range": {"low": 0}})
    monkeypatch.setattr(Toy, "outputs", OUTPUTS)
    monkeypatch.setattr(
        Toy, "compute", lambda _, drawn, __: sound if drawn[1].replicate else result
    )
    run = run_here(toy_spec())
    assert run.counts() == {"planned": 8, "done": 6, "failed": 2, "remaining": 0}
    [failure] = run.failures().to_pylist()
    assert message in failure["error"]


def test_a_view_may_have_capital_letters(monkeypatch):
    views = {"VaR": lambda _: pa.table({"loss": [7]}), "Twice": "select 2 * loss as loss from var"}
    monkeypatch.setattr(Toy, "views", lambda *_: views)
    run = run_here(toy_spec())
    assert run.table("VaR").to_pylist() == [{"loss": 7}]
    assert creditsim.open_run("run").sql("from TWICE").to_pylist() == [{"loss": 14}]
    assert creditsim.query([run], "select loss from var").to_pylist() == [{"loss": 7}]


@pytest.mark.parametrize(
    ("views", "message"),
    [
        ({"VaR": "select 1", "var": "select 2"}, "view 'var' clashes with its view 'VaR'"),
        ({"Plan": "select 1"}, "clashes with the engine's own 'plan'"),
        ({"Units": "select 1"}, "clashes with the engine's own 'units'"),
        ({"p/l": "select 1"}, "cannot be the name of a file"),
        ({"risk": lambda _: [1]}, "view risk must give a table, and gave list"),
    ],
)
def test_a_view_that_cannot_work_is_named(monkeypatch, views, message):
    monkeypatch.setattr(Toy, "views", lambda *_: views)
    with pytest.raises(creditsim.InputError, match=message):
        run_here(toy_spec())


def test_an_output_may_not_take_the_name_of_a_stored_column(monkeypatch):
    monkeypatch.setattr(Toy, "outputs", pa.schema([("error", pa.float64())]))
    with pytest.raises(creditsim.InputError, match="output 'error' clashes"):
        run_here(toy_spec())


@pytest.mark.parametrize(
    ("levels", "message"),
    [
        ([{"model": 1}], "factor 'model' clashes"),
        ([], "has no cell"),
    ],
)
def test_cells_that_cannot_be_shown_are_refused(monkeypatch, levels, message):
    def design(task, spec, whole=Toy.design):
        found = whole(task, spec)
        return replace(found, cells=[replace(found.cells[0], levels=own) for own in levels])

    monkeypatch.setattr(Toy, "design", design)
    with pytest.raises(creditsim.InputError, match=message):
        run_here(toy_spec())
