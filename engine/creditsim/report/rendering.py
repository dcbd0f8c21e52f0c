"""Rendering a report's figures side by side, which is most of a small run's time.

This process draws each figure. Helper processes share in laying it out and saving it, which is the
slow part. They end with the `Renderer`'s `with` block, or with this process if it is killed.
"""

from __future__ import annotations

import os
import threading
from collections.abc import Sequence
from concurrent.futures import Future
from contextlib import ExitStack, suppress
from multiprocessing import current_process
from multiprocessing.connection import Connection, Pipe
from typing import TYPE_CHECKING, Any, Self

from creditsim.report.formats import Files, files_of, house_style
from creditsim.startup import collect_garbage_less_often
from creditsim.system.resources import usable_cores
from creditsim.system.signals import children_deaf_to_ctrl_c, uninterrupted
from creditsim.task.chapters import Figure

if TYPE_CHECKING:
    import matplotlib.figure

_WIDTH = 9.0
_DPI = 130
# A helper costs as much processor time as this many figures.
_FIGURES_WORTH_A_PROCESS = 8
_MAX_BACKLOG = 2
_FOR_A_HELPERS_LIFE = ExitStack()


class Renderer:
    def __init__(self, *, with_pdf: bool = False) -> None:
        self.lacking_letters: set[str] = set()
        """No font has these letters of the figures that were last rendered."""
        self._with_pdf = with_pdf
        # Each helper is a pool of one, since a pool cannot grow once the figures are counted.
        self._sent_to: dict[Any, list[Future[Files]]] = {}
        self._lifeline = Pipe(duplex=False)
        self._other_threads = set(threading.enumerate())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        for helper in self._sent_to:
            helper.shutdown(kill_workers=True)
        # loky leaves this thread to end by itself, and warns of a leak if Python ends first.
        for thread in set(threading.enumerate()) - self._other_threads:
            if thread.name == "QueueFeederThread":
                thread.join(timeout=1)
        for end in self._lifeline:
            end.close()

    def start_helpers(self, count: int) -> None:
        """Start helpers until there are this many, or one for each other core."""
        if current_process().daemon:  # A worker of `multiprocessing.Pool` may have no children.
            return
        for _ in range(len(self._sent_to), min(count, usable_cores() - 1)):
            from joblib.externals.loky import ProcessPoolExecutor

            with suppress(OSError, NotImplementedError):  # Some containers have no semaphores.
                helper = ProcessPoolExecutor(
                    1,
                    initializer=_end_with_parent,
                    initargs=self._lifeline[:1],
                    env={"PYTHONSAFEPATH": "1"},  # Or a user's `queue.py` would be imported.
                )
                with children_deaf_to_ctrl_c():
                    helper.submit(_warm_up)
                    self._sent_to[helper] = []

    def render(self, figures: Sequence[Figure]) -> list[Files]:
        self.start_helpers(len(figures) // _FIGURES_WORTH_A_PROCESS - 1)
        self.lacking_letters = set()
        files = {}
        sent = {}
        with house_style():
            for index, canvas in enumerate(map(self._drawn, figures)):
                if future := self._send(canvas):
                    sent[index] = canvas, future
                else:
                    files[index] = files_of(canvas, self._with_pdf)
            for index, (canvas, future) in sent.items():
                # What a helper fails at is done here, so that a real fault is raised here too.
                failed = future.exception() is not None
                files[index] = files_of(canvas, self._with_pdf) if failed else future.result()
        return [files[index] for index in range(len(figures))]

    def _drawn(self, figure: Figure) -> matplotlib.figure.Figure:
        import matplotlib.figure

        from creditsim.report.labels import fit_labels

        canvas = matplotlib.figure.Figure((_WIDTH, figure.height), _DPI, layout="constrained")
        figure.draw(canvas)
        self.lacking_letters |= fit_labels(canvas)
        return canvas

    def _send(self, canvas: matplotlib.figure.Figure) -> Future[Files] | None:
        """Give a figure to a helper, unless they all have enough to do."""
        for helper, futures in self._sent_to.items():
            futures[:] = [future for future in futures if not future.done()]
            if len(futures) < _MAX_BACKLOG:
                with suppress(RuntimeError):  # The helper has died.
                    futures.append(helper.submit(_files_in_style, canvas, self._with_pdf))
                    return futures[-1]
        return None


def _end_with_parent(lifeline: Connection) -> None:
    """End this helper when the parent's end of the pipe closes, which loky does not notice."""

    def watch() -> None:
        with suppress(OSError):
            lifeline.poll(None)
        os._exit(0)

    # Were Ctrl-C to stop it halfway through an answer, the parent would wait for the rest.
    _FOR_A_HELPERS_LIFE.enter_context(uninterrupted())
    os.dup2(os.open(os.devnull, os.O_WRONLY), 2)  # The parent reports any fault.
    threading.Thread(target=watch, daemon=True).start()


def _warm_up() -> None:
    """Load Matplotlib and its fonts while the parent is busy with other things."""
    collect_garbage_less_often()
    import matplotlib.figure

    sample = matplotlib.figure.Figure((1, 1))
    sample.subplots()
    _files_in_style(sample, with_pdf=False)


def _files_in_style(canvas: matplotlib.figure.Figure, with_pdf: bool) -> Files:
    with house_style():
        return files_of(canvas, with_pdf)
