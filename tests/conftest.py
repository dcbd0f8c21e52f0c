"""Fixtures for all tests: a scratch folder, the shared data and the command line."""

import gc
import io
import json
import os
import signal
import sys
from functools import cache
from importlib.metadata import entry_points
from pathlib import Path
from typing import NamedTuple

import pytest
from hypothesis import HealthCheck, settings
from PIL import Image

from creditsim.cli import main
from creditsim.execution.ray.cluster import Cluster
from creditsim.report import rendering
from creditsim.results.views import Views
from creditsim.startup import collect_garbage_less_often
from creditsim.task import finding, software
from gpus import why_no_gpu
from helpers import STARTED

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=60,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("seeded")

# A shell's background job ignores Ctrl-C, and the runs that the tests interrupt would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)

_SHARED = Path(os.environ.get("CREDITSIM_SHARED", Path(__file__).parents[2] / "shared")).absolute()


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    while STARTED:
        with STARTED.pop() as process:
            process.kill()


@pytest.fixture(autouse=True)
def _ray_only_where_marked(request, monkeypatch):
    if request.node.get_closest_marker("ray") is None:
        monkeypatch.setattr(
            Cluster, "_connect", lambda *_: pytest.fail("mark this test with `ray`")
        )
        monkeypatch.setattr(Cluster, "start_early", lambda *_: None)


@pytest.fixture(autouse=True)
def _installation_read_once(monkeypatch):
    """Read our own source and the installed tasks once, and not for each of a thousand runs."""

    def source_hash(module):
        is_ours = module.partition(".")[0] in ("creditsim", "creditsim_tasks", "toy_task")
        return _kept_source_hash(module) if is_ours else _kept_source_hash.__wrapped__(module)

    monkeypatch.setattr(software, "source_hash", source_hash)
    monkeypatch.setattr(finding, "entry_points", lambda group: _entry_points(group, *sys.path))


_kept_source_hash = cache(software.source_hash)


@cache
def _entry_points(group, *search_path):
    return entry_points(group=group)


@pytest.fixture(autouse=True)
def _no_waiting_for_the_disk(monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda _: None)


@pytest.fixture
def views_on_demand(monkeypatch):
    """Derive only the views that the test reads, where a run would derive and store them all."""
    monkeypatch.setattr(Views, "keep", lambda _: None)


@pytest.fixture
def coarse_loss_grid(monkeypatch):
    """Compute VaR and ES on few steps, for a test that does not look at their accuracy."""
    monkeypatch.setattr("creditsim_tasks.portfolio.losses._STEPS", 2**9)
    monkeypatch.setattr("creditsim_tasks.portfolio.losses._MAX_STEPS", 2**9)


@pytest.fixture(autouse=True)
def _whole_figures_only_where_marked(request, monkeypatch):
    if request.node.get_closest_marker("figures") is None:
        monkeypatch.setattr(rendering, "files_of", _draft_files)
        monkeypatch.setattr(rendering.Renderer, "start_helpers", lambda *_: None)


def _draft_files(canvas, with_pdf):
    """Draw the figure once, so that a fault in it still shows. Its layout and PNG are left out."""
    svg, png = io.BytesIO(), io.BytesIO()
    canvas.set_layout_engine(None)
    canvas.savefig(svg, format="svg")
    Image.new("1", (9, 4)).save(png, "png")
    return {"svg": svg.getvalue(), "png": png.getvalue()}


def pytest_collection_finish():
    # The libraries are imported by now, and searching their objects again would only take time.
    gc.freeze()
    collect_garbage_less_often()


def pytest_runtest_setup(item):
    if item.get_closest_marker("gpu") and (reason := why_no_gpu()):
        pytest.skip(reason)


@pytest.fixture(scope="session")
def shared():
    if not _SHARED.is_dir():
        pytest.skip("the real data and reference values are absent; set CREDITSIM_SHARED")
    return _SHARED


class Outcome(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def records(self):
        assert self.code == 0, self.err
        return json.loads(self.out)


@pytest.fixture
def cli(capsys, monkeypatch):
    """Run the command in this process. An exception that would print a traceback fails the test."""

    def call(*arguments):
        monkeypatch.setattr(sys, "argv", ["creditsim", *map(str, arguments)])
        capsys.readouterr()
        with pytest.raises(SystemExit) as ended:
            main()
        return Outcome(ended.value.code or 0, *capsys.readouterr())

    handlers = {number: signal.getsignal(number) for number in (signal.SIGTERM, signal.SIGINT)}
    yield call
    for number, handler in handlers.items():
        signal.signal(number, handler)


@pytest.fixture
def refused(cli, monkeypatch):
    """The one message with which the command refuses bad input, before any worker starts."""

    def call(*arguments):
        with monkeypatch.context() as patch:
            patch.setattr(
                "creditsim.execution.ray.cluster.Cluster.open_pool",
                lambda *_: pytest.fail("work started"),
            )
            outcome = cli(*arguments)
        assert outcome.code == 2, outcome
        assert outcome.out == "", outcome
        assert outcome.err.count("Error: ") >= 1
        return outcome.err

    return call
