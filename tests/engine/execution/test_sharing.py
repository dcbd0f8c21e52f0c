"""Every call for the views is made once, whatever happens to the workers."""

from types import SimpleNamespace

import pytest

from creditsim.execution import sharing
from creditsim.execution.fleet import Cause, FleetLost, WorkerDied

INPUTS = [(number, b"%d" % number) for number in range(30)]
EXPECTED = [(number, str(number)) for number in range(30)]


class Member:
    worker, calls = None, ()


@pytest.fixture(autouse=True)
def _shared_at_once(monkeypatch):
    monkeypatch.setattr(sharing, "SECONDS_ALONE", 0)
    monkeypatch.setattr(sharing, "BATCH_SECONDS", 0)


def pretended_fleet(answered, fault=None):
    def answer(call):
        if fault and len(answered) == 3:
            raise fault
        answered.append(call)
        return [one.decode() for one in call]

    return SimpleNamespace(
        share=lambda function: function,
        send_calls=lambda worker, function, inputs: tuple(inputs),
        wait=lambda calls, seconds: calls[:1],
        answer=answer,
    )


@pytest.mark.parametrize("fault", [None, WorkerDied(Cause.CRASH, ""), FleetLost()], ids=repr)
def test_the_driver_makes_the_calls_that_workers_do_not(fault):
    answered = []
    members = [Member(), Member()]
    crew = SimpleNamespace(members=members, starting={}, dismiss=members.remove)
    found = sharing.mapped_by(crew, pretended_fleet(answered, fault), bytes.decode, INPUTS, 0)
    assert sorted(found) == EXPECTED
    assert len(answered) == (3 if fault else 28)


def test_long_work_starts_a_worker_and_does_not_wait_for_it(monkeypatch):
    monkeypatch.setattr(sharing, "SECONDS_WORTH_A_START", 1e-300)
    monkeypatch.setattr(sharing, "time", SimpleNamespace(monotonic=iter(range(1000)).__next__))
    answered = []
    crew = SimpleNamespace(members=[], starting={})
    crew.resize = lambda device, *_: crew.starting.update({"start": device})
    crew.receive_start = lambda call: (crew.starting.pop(call), crew.members.append(Member()))
    found = sharing.mapped_by(crew, pretended_fleet(answered), bytes.decode, INPUTS, len(INPUTS))
    assert sorted(found) == EXPECTED
    assert len(answered) == 27
