"""A stop that lands where Python drops exceptions still ends the run."""

import signal

import pytest

import creditsim
from creditsim.execution.progress import ProgressDisplay
from creditsim.system.signals import raise_if_stopped, remembering_stops
from helpers import toy_spec

pytestmark = pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")


class StopsAsItGoes:
    def __init__(self, number):
        self.number = number

    def __del__(self):
        signal.raise_signal(self.number)


@pytest.fixture(params=[signal.SIGINT, signal.SIGTERM])
def stop(request):
    before = signal.signal(request.param, signal.default_int_handler)
    yield request.param
    assert signal.signal(request.param, before) is signal.default_int_handler


def test_a_stop_inside_a_finaliser_ends_the_run_and_not_the_next(stop, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(ProgressDisplay, "refresh", lambda *_: bool(StopsAsItGoes(stop)))
        with pytest.raises(KeyboardInterrupt):
            creditsim.run(toy_spec(50), "run", workers=0, progress=False)
    counts = creditsim.open_run("run").counts()
    assert counts["remaining"] > 0
    assert creditsim.run(toy_spec(50), "run", workers=0, progress=False).counts()["remaining"] == 0


def test_a_lost_stop_is_raised_when_the_block_ends(stop):
    with pytest.raises(KeyboardInterrupt), remembering_stops():
        StopsAsItGoes(stop)
    raise_if_stopped()
