"""Rendering a report's figures side by side, which is most of a small run's time."""

import pickle
import subprocess
import sys
from collections.abc import Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import suppress
from queue import SimpleQueue
from typing import TYPE_CHECKING, Self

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


class Renderer:
    """This process draws the figures. Helpers share in laying out and saving, the slow part.

    They end with the block. If this process is killed, they find their pipes closed and end too.
    """

    def __init__(self, *, with_pdf: bool = False) -> None:
        self.lacking_letters: set[str] = set()
        """Of the figures last rendered: those that no font has."""
        self._with_pdf = with_pdf
        self._helpers: list[_Helper] = []
        self._idle: SimpleQueue[_Helper] = SimpleQueue()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        for helper in self._helpers:
            # Closing the pipe to a dead process fails if a request is still in its buffer.
            with suppress(OSError), helper:
                helper.kill()

    def start_helpers(self, count: int) -> None:
        """Until there are this many, or one for each other core."""
        while len(self._helpers) < min(count, usable_cores() - 1):
            helper = subprocess.Popen(
                [sys.executable, "-P", formats.__file__],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
            )
            self._helpers.append(helper)
            self._idle.put(helper)

    def render(self, figures: Sequence[Figure]) -> list[Files]:
        self.start_helpers(len(figures) // _FIGURES_WORTH_A_PROCESS - 1)
        self.lacking_letters = set()
        with house_style():
            if not self._helpers:
                return [files_of(self._drawn(figure), self._with_pdf) for figure in figures]
            threads = ThreadPoolExecutor(len(self._helpers), "figures")
            try:
                return self._share(figures, threads)
            finally:
                threads.shutdown(wait=False, cancel_futures=True)

    def _share(self, figures: Sequence[Figure], threads: Executor) -> list[Files]:
        canvases = []
        answers = []
        for figure in figures:
            canvases.append(self._drawn(figure))
            request = _pickled((canvases[-1], self._with_pdf))
            answers.append(threads.submit(_ask, self._idle, request))
        # The helpers work from the first figure, and we from the last until we meet them.
        ours = {
            index: files_of(canvases[index], self._with_pdf)
            for index in reversed(range(len(figures)))
            if answers[index].cancel()
        }
        # What a helper fails at is done here, so that a real fault is raised here too.
        return [
            ours.get(index) or answers[index].result() or files_of(canvas, self._with_pdf)
            for index, canvas in enumerate(canvases)
        ]

    def _drawn(self, figure: Figure) -> "matplotlib.figure.Figure":
        import matplotlib.figure

        from creditsim.report.labels import fit_labels

        canvas = matplotlib.figure.Figure((_WIDTH, figure.height), _DPI, layout="constrained")
        figure.draw(canvas)
        self.lacking_letters |= fit_labels(canvas)
        return canvas


def _pickled(request: object) -> bytes | None:
    # The figure of a user's task may hold anything.
    with suppress(TypeError, pickle.PicklingError):
        return bytes(cloudpickle.dumps(request))
    return None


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
