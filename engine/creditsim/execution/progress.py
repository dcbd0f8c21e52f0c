"""Progress on standard error: a bar on a terminal, an occasional plain line in a log."""

import sys
import time
from datetime import timedelta
from typing import Self

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn

from creditsim.execution.scheduler import Scheduler

BAR_SECONDS = 0.25
LOG_SECONDS = 30.0


class ProgressDisplay:
    def __init__(self, total: int, workers: int, *, shown: bool) -> None:
        self._total, self._workers, self._shown = total, max(workers, 1), shown
        self._finished = self._failed = 0
        self._started = self._shown_at = time.monotonic()
        on_terminal = shown and sys.stderr.isatty()
        self._interval = BAR_SECONDS if on_terminal else LOG_SECONDS
        self._bar = Progress(
            BarColumn(bar_width=20),
            TextColumn("{task.description}"),
            console=Console(stderr=True),
            transient=True,
            redirect_stdout=False,
            disable=not on_terminal,
        )
        self._bar_id = self._bar.add_task("starting", total=total)

    def __enter__(self) -> Self:
        if not self._bar.disable:
            self._bar.start()
        return self

    def __exit__(self, *exception: object) -> None:
        if not self._bar.disable:
            self._bar.stop()
        if self._shown:
            elapsed = _clock(time.monotonic() - self._started)
            print(f"{self._counts()}, in {elapsed}", file=sys.stderr)

    def advance(self, finished: int, failed: int) -> None:
        self._finished += finished
        self._failed += failed

    def refresh(self, scheduler: Scheduler) -> None:
        now = time.monotonic()
        if not self._shown or now - self._shown_at < self._interval:
            return
        if self._finished == self._total:
            return
        self._shown_at = now
        line = self._counts()
        if self._finished:
            rate = self._finished / (now - self._started)
            pace = f"{rate:,.1f}/s" if rate >= 1 else f"{60 * rate:.1f}/min"
            # From the work that is left, not the rate: units differ a hundredfold in length.
            line += f", {pace}, about {_clock(scheduler.seconds_left() / self._workers)} left"
        if self._bar.disable:
            print(line, file=sys.stderr, flush=True)
        else:
            self._bar.update(self._bar_id, completed=self._finished, description=line)

    def _counts(self) -> str:
        failed = f" ({self._failed:,} failed)" if self._failed else ""
        return f"{self._finished:,}/{self._total:,} units{failed}"


def _clock(seconds: float) -> str:
    return str(timedelta(seconds=round(seconds)))
