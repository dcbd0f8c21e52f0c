import multiprocessing
import os
import signal
import subprocess
import sys
import threading
from functools import partial
from pathlib import Path

import psutil
import pytest

from creditsim.report import Figure, formats, rendering
from helpers import is_alive, start, wait_until

pytestmark = pytest.mark.figures

# It has no guard for `__main__`, as a user's script may not.
SCRIPT = """
import sys, time
from creditsim.report import Figure, rendering

print("started", flush=True)
rendering.usable_cores = lambda: 2
with rendering.Renderer() as renderer:
    renderer.start_helpers(1)
    rendering.files_of = None  # So that only the helper can render.
    renderer.render([Figure("empty", "", lambda canvas: canvas.subplots())])
    print("rendered", flush=True)
    if "wait" in sys.argv:
        time.sleep(600)
"""


def line(canvas, slope):
    axes = canvas.subplots()
    axes.plot([0, 1], [0, slope], label="in $ and $")
    axes.xaxis.set_major_formatter(lambda value, _: f"{value:.0%}")
    axes.legend()


def helpers():
    return [
        one
        for one in psutil.Process().children()
        if is_alive(one) and "LokyProcess" in " ".join(one.cmdline())
    ]


def render(figures, count=1):
    before = set(helpers())
    with rendering.Renderer(with_pdf=True) as renderer:
        renderer.start_helpers(count)
        files = renderer.render(figures)
    assert set(helpers()) <= before
    return files


def figures(draw=line):
    return [Figure(f"line {slope}", "", partial(draw, slope=slope), 2.0) for slope in range(3)]


@pytest.fixture(scope="module")
def alone():
    return render(figures(), count=0)


@pytest.fixture(autouse=True)
def _two_cores(monkeypatch):
    monkeypatch.setattr(rendering, "usable_cores", lambda: 2)


def test_a_helper_gives_the_same_files_in_the_same_order(alone, monkeypatch):
    here = []
    files_of = formats.files_of
    monkeypatch.setattr(rendering, "files_of", lambda *given: here.append(1) or files_of(*given))
    assert render(figures()) == alone
    assert len(here) < len(alone)
    assert len({files["svg"] for files in alone}) == len(alone)


def test_a_helper_that_dies_loses_no_figure(alone):
    class Fatal:
        def __reduce__(self):
            return os._exit, (1,)

    def ending_its_helper(canvas, slope):
        line(canvas, slope)
        canvas.fatal = Fatal()

    with rendering.Renderer(with_pdf=True) as renderer:
        renderer.start_helpers(1)
        assert renderer.render(figures(ending_its_helper)) == alone
        assert renderer.render(figures()) == alone


def test_a_helper_leaves_ctrl_c_to_its_parent(alone, monkeypatch):
    monkeypatch.setattr(rendering, "files_of", None)  # So that only the helper can render.
    before = set(helpers())
    with rendering.Renderer(with_pdf=True) as renderer:
        renderer.start_helpers(1)
        renderer.render(figures()[:1])
        [helper] = set(helpers()) - before
        helper.send_signal(signal.SIGINT)
        assert renderer.render(figures()[:1]) == alone[:1]


def test_a_system_that_cannot_start_a_helper_loses_no_figure(alone, monkeypatch):
    def refuse(*_, **__):
        raise OSError("no semaphores")

    monkeypatch.setattr("joblib.externals.loky.ProcessPoolExecutor", refuse)
    assert render(figures()) == alone


def test_a_figure_that_cannot_be_sent_is_rendered_here(alone):
    def with_a_lock(canvas, slope):
        line(canvas, slope)
        canvas.lock = threading.Lock()

    assert render(figures(with_a_lock)) == alone


def test_a_fault_in_a_helpers_figure_is_raised():
    def broken_first(canvas, slope):
        canvas.subplots().xaxis.set_major_formatter(lambda value, _: str(1 // slope))

    with pytest.raises(ZeroDivisionError):
        render(figures(broken_first))


def test_a_process_that_may_have_no_children_renders_alone(alone, monkeypatch):
    monkeypatch.setattr(multiprocessing.current_process(), "daemon", True)
    assert render(figures()) == alone


def test_a_helper_is_deaf_to_ctrl_c_from_its_start(alone, monkeypatch):
    with rendering.Renderer(with_pdf=True) as renderer:
        renderer.start_helpers(1)
        [helper] = helpers()
        helper.send_signal(signal.SIGINT)
        monkeypatch.setattr(rendering, "files_of", None)  # So that only the helper can render.
        assert renderer.render(figures()[:1]) == alone[:1]


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no mask of signals")
def test_even_the_first_child_of_a_process_is_deaf_to_ctrl_c():
    script = """
import multiprocessing, signal
from creditsim.system.signals import children_deaf_to_ctrl_c
with children_deaf_to_ctrl_c():
    multiprocessing.get_context("spawn").Lock()
    assert signal.SIGINT in signal.pthread_sigmask(signal.SIG_BLOCK, [])
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_helper_does_not_run_the_users_script_again():
    Path("script.py").write_text(SCRIPT)
    ended = subprocess.run([sys.executable, "script.py"], capture_output=True, text=True)
    assert (ended.stdout, ended.stderr) == ("started\nrendered\n", "")


def test_no_process_outlives_a_killed_parent():
    parent = start(
        "wait", command=[sys.executable, "-c", SCRIPT], PYTHONPATH=os.pathsep.join(sys.path)
    )
    assert [parent.stdout.readline() for _ in "12"] == ["started\n", "rendered\n"]
    family = psutil.Process(parent.pid).children(recursive=True)
    assert family
    parent.kill()
    wait_until(lambda: not any(map(is_alive, family)))
