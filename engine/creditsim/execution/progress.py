"""Showing a run's progress: on standard error, with a bar on a terminal, and in its log file."""

import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Self, TypeVar

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn

from creditsim.execution.scheduler import Schedulers
from creditsim.wording import clock, printable

T = TypeVar("T")

BAR_SECONDS = 0.25
LOG_SECONDS = 30.0
FIRST_COUNT_SECONDS = 4.0
_LINE_WIDTH = 80


class Journal:
    """`record` writes a line to the log, if there is one. `say` also shows it, if `shown`."""

    def __init__(self, path: Path | None, *, shown: bool) -> None:
        self._path = path
        self.shown = shown

    def say(self, line: str) -> None:
        line = printable(line)
        self.record(line)
        if self.shown:
            # A closed terminal must not end a night's run.
            with suppress(OSError):
                print(line, file=sys.stderr, flush=True)

    def record(self, line: str) -> None:
        if self._path is not None:
            with suppress(OSError), self._path.open("a", encoding="utf-8") as log:
                log.write(f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ} {line}\n")


def counted(parts: Iterable[T], what: str, units: int, journal: Journal) -> Iterator[T]:
    """Say how many are done, after a few seconds and then at longer and longer intervals."""
    pause = FIRST_COUNT_SECONDS
    due = time.monotonic() + pause
    for count, part in enumerate(parts, start=1):
        if time.monotonic() >= due:
            journal.say(f"{what}, for {count:,} of at most {max(units, count):,} units.")
            pause = min(2 * pause, LOG_SECONDS)
            due = time.monotonic() + pause
        yield part


class ProgressDisplay:
    def __init__(self, journal: Journal) -> None:
        self._journal = journal
        self.total = self.finished = self.failed = 0
        self._started = self._drawn_at = self._logged_at = time.monotonic()
        self._bar = Progress(
            BarColumn(bar_width=20),
            TextColumn("{task.description}"),
            console=Console(stderr=True),
            transient=True,
            redirect_stdout=False,
            disable=not (journal.shown and sys.stderr.isatty()),
        )
        self._is_in_notebook = journal.shown and type(sys.stderr).__module__.startswith("ipykernel")
        self._bar_id = self._bar.add_task("starting", total=None)

    def __enter__(self) -> Self:
        if not self._bar.disable:
            self._bar.start()
        return self

    def __exit__(self, *exception: object) -> None:
        if not self._bar.disable:
            with suppress(OSError):
                self._bar.stop()
        self._rewrite_line("")
        self._journal.say(f"{self._counts()}, in {clock(time.monotonic() - self._started)}")

    def refresh(self, schedulers: Schedulers, workers: int) -> None:
        now = time.monotonic()
        if self.finished == self.total:
            return
        is_drawn = self._is_in_notebook or not self._bar.disable
        if now - self._logged_at >= LOG_SECONDS and (self.finished or now - self._started > 1):
            self._logged_at = now
            tell = self._journal.record if is_drawn else self._journal.say
            tell(self._line(schedulers, workers))
        if is_drawn and now - self._drawn_at >= BAR_SECONDS:
            self._drawn_at = now
            line = self._line(schedulers, workers)
            self._rewrite_line(line)
            self._bar.update(
                self._bar_id, total=self.total, completed=self.finished, description=line
            )

    def _rewrite_line(self, line: str) -> None:
        """Redraw the progress line in a notebook, which is no terminal but returns the carriage."""
        if self._is_in_notebook:
            print(line.ljust(_LINE_WIDTH), end="\r", file=sys.stderr, flush=True)

    def _line(self, schedulers: Schedulers, workers: int) -> str:
        line = self._counts() + (f", {workers} workers" if workers > 1 else "")
        if not self.finished:
            return line
        rate = self.finished / (time.monotonic() - self._started)
        pace = f"{rate:,.1f}/s" if rate >= 1 else f"{60 * rate:.1f}/min"
        # From the work that is left, not the rate: units differ a hundredfold in length.
        left = sum(scheduler.seconds_left() for scheduler in schedulers.values()) / max(workers, 1)
        return f"{line}, {pace}, about {clock(left)} left"

    def _counts(self) -> str:
        failed = f" ({self.failed:,} failed)" if self.failed else ""
        return f"{self.finished:,}/{self.total:,} units{failed}"
