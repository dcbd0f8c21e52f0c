"""The views' parts are computed once for each unit, and are the same wherever that happens."""

import shutil
from pathlib import Path
from types import SimpleNamespace

import pytest

import creditsim
from creditsim.execution import sharing
from creditsim.execution.fleet import Cause, FleetLost, WorkerDied
from creditsim.results import parts
from helpers import finish, loan_frame, loan_spec, patched, run_here, saved, start

BLOCKS = {"capital": {}, "losses": {}, "decisions": {}, "segments": ["job"]}
VIEWS = ["metrics", "losses", "loss_drivers", "capital", "grades", "segments", "rate_effects"]


@pytest.fixture
def computed(monkeypatch):
    calls = []
    as_json = parts._as_json
    monkeypatch.setattr(parts, "_as_json", lambda *given: calls.append(1) or as_json(*given))
    return calls


def views(run):
    return [run.table(name) for name in VIEWS]


def test_only_new_units_and_changed_settings_are_computed(computed):
    run_here(loan_spec(replicates=3, **BLOCKS))
    for_each_unit = len(computed) // 6
    computed.clear()
    extended = views(run_here(loan_spec(replicates=4, **BLOCKS)))
    assert len(computed) == 2 * for_each_unit > 0
    assert extended == views(run_here(loan_spec(replicates=4, **BLOCKS), "fresh"))
    computed.clear()
    changed = loan_spec(replicates=4, **BLOCKS | {"losses": {"lgd": 0.9}})
    doubled = run_here(changed).table("losses")["var"].to_numpy()
    assert doubled == pytest.approx(2 * extended[1]["var"].to_numpy())
    assert len(computed) == 8


def test_a_new_exposure_is_seen_though_no_unit_changes():
    frame = loan_frame().assign(ead=1.0)
    for ead in (1.0, 3.0):
        spec = loan_spec(frame.assign(ead=ead), losses={"exposure": "ead"})
        spec["data"]["drop"] = ["ead"]
        assert run_here(spec).table("losses")["exposure"][0].as_py() == 120 * ead


def test_a_reader_stores_nothing_and_damaged_parts_are_computed_again():
    expected = views(run_here(loan_spec(**BLOCKS)))
    shutil.rmtree("run/views")
    Path("run/parts/losses.parquet").write_bytes(b"damaged")
    assert views(creditsim.open_run("run")) == expected
    assert Path("run/parts/losses.parquet").read_bytes() == b"damaged"


@pytest.mark.parametrize("fault", [None, WorkerDied(Cause.CRASH, ""), FleetLost()], ids=repr)
def test_the_driver_makes_the_calls_that_workers_do_not(fault, monkeypatch):
    answered = []

    def answer(call):
        if fault and len(answered) == 3:
            raise fault
        answered.append(call)
        return [one.decode() for one in call]

    members = [type("Member", (), {"worker": None, "calls": ()})() for _ in range(2)]
    crew = SimpleNamespace(members=members, dismiss=members.remove)
    fleet = SimpleNamespace(
        share=lambda function: function,
        send_calls=lambda worker, function, inputs: tuple(inputs),
        wait=lambda calls, seconds: calls[:1],
        answer=answer,
    )
    monkeypatch.setattr(sharing, "SECONDS_ALONE", 0)
    monkeypatch.setattr(sharing, "BATCH_SECONDS", 0)
    inputs = [(number, b"%d" % number) for number in range(30)]
    found = sorted(sharing.mapped_by(crew, fleet, bytes.decode, inputs))
    assert found == [(number, str(number)) for number in range(30)]
    assert len(answered) == (3 if fault else 28)


@pytest.mark.ray
def test_workers_give_the_same_parts_and_the_run_counts_them():
    spec = saved(loan_spec(replicates=6, **BLOCKS))
    at_once = {
        "execution.sharing": {"SECONDS_ALONE": 0},
        "execution.progress": {"FIRST_COUNT_SECONDS": 0},
    }
    said = finish(start("run", spec, "--out", "far", "--no-report", command=patched(at_once)))
    assert "Computing the views: losses, for 12 of at most 12 units." in said
    assert views(creditsim.open_run("far")) == views(run_here(spec))
