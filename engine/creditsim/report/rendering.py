"""Rendering a report's figures side by side, which is most of a small run's time."""

import pickle
import subprocess
import sys
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from queue import SimpleQueue
from typing import TYPE_CHECKING

import cloudpickle

from creditsim.report import formats
from creditsim.report.formats import Files, files_of, house_style
from creditsim.system.resources import usable_cores
from creditsim.task.chapters import Figure

if TYPE_CHECKING:
    import matplotlib.figure

_Helper = subprocess.Popen[bytes]

_WIDTH = 9.0
_DPI = 130
# A helper takes as long to start as two figures take to render.
_FIGURES_WORTH_A_PROCESS = 3


def render(figures: Sequence[Figure]) -> list[Files]:
    """This process draws them all. Helpers share in laying out and saving, the slow part."""
    count = min(usable_cores(), len(figures) // _FIGURES_WORTH_A_PROCESS) - 1
    with house_style():
        if count < 1:
            return [files_of(_drawn(figure)) for figure in figures]
        with ThreadPoolExecutor(count) as threads, _helpers(count) as idle:
            canvases = [_drawn(figure) for figure in figures]
            answers = [threads.submit(_ask, idle, _pickled(canvas)) for canvas in canvases]
            # The helpers work from the first figure, and we from the last until we meet them.
            ours = {
                index: files_of(canvases[index])
                for index in reversed(range(len(figures)))
                if answers[index].cancel()
            }
            # What a helper fails at is done here, so that a real fault is raised here too.
            return [
                ours.get(index) or answers[index].result() or files_of(canvas)
                for index, canvas in enumerate(canvases)
            ]


def _drawn(figure: Figure) -> "matplotlib.figure.Figure":
    import matplotlib.figure

    canvas = matplotlib.figure.Figure((_WIDTH, figure.height), _DPI, layout="constrained")
    figure.draw(canvas)
    return canvas


def _pickled(canvas: "matplotlib.figure.Figure") -> bytes | None:
    # The figure of a user's task may hold anything.
    with suppress(TypeError, pickle.PicklingError):
        return bytes(cloudpickle.dumps(canvas))
    return None


@contextmanager
def _helpers(count: int) -> Iterator[SimpleQueue[_Helper]]:
    """If this process is killed, they find their pipes closed and end."""
    idle: SimpleQueue[_Helper] = SimpleQueue()
    with ExitStack() as cleanup:
        for _ in range(count):
            helper = subprocess.Popen(
                [sys.executable, "-P", formats.__file__],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
            )
            cleanup.callback(_end, helper)
            idle.put(helper)
        yield idle


def _end(helper: _Helper) -> None:
    # Closing the pipe to a dead process fails if a request is still in its buffer.
    with suppress(OSError), helper:
        helper.kill()


def _ask(idle: SimpleQueue[_Helper], request: bytes | None) -> Files | None:
    helper = idle.get()
    try:
        if request is None or helper.stdin is None or helper.stdout is None:
            return None
        helper.stdin.write(request)
        helper.stdin.flush()
        return dict(pickle.load(helper.stdout))
    except (OSError, EOFError, ValueError, pickle.UnpicklingError):
        helper.kill()  # It may have stopped halfway through a request.
        return None
    finally:
        idle.put(helper)
