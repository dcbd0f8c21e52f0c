import threading
from functools import partial

import psutil
import pytest

from creditsim.report import Figure, formats, rendering


def line(canvas, slope):
    axes = canvas.subplots()
    axes.plot([0, 1], [0, slope], label="in $ and $")
    axes.xaxis.set_major_formatter(lambda value, _: f"{value:.0%}")
    axes.legend()


def render(figures):
    with rendering.Renderer() as renderer:
        return renderer.render(figures)


def figures(draw=line):
    return [Figure(f"line {slope}", "", partial(draw, slope=slope), 2.0) for slope in range(6)]


@pytest.fixture(scope="module")
def alone():
    return [render([figure])[0] for figure in figures()]


@pytest.fixture(autouse=True)
def two_cores_and_no_process_left(monkeypatch):
    monkeypatch.setattr(rendering, "usable_cores", lambda: 2)
    before = set(psutil.Process().children())
    yield
    assert set(psutil.Process().children()) <= before


def test_a_helper_gives_the_same_files_in_the_same_order(alone, monkeypatch):
    here = []
    files_of = formats.files_of
    monkeypatch.setattr(rendering, "files_of", lambda *given: here.append(1) or files_of(*given))
    assert render(figures()) == alone
    assert len(here) < len(alone)
    assert len({files["svg"] for files in alone}) == len(alone)


def test_a_helper_that_dies_loses_no_figure(alone, monkeypatch, tmp_path):
    monkeypatch.setattr(formats, "__file__", str(tmp_path / "absent.py"))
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
