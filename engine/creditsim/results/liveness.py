"""Whether a run is still going, and for how long, as `creditsim status` says. It takes no lock.

The manifest names the driver until that ends cleanly. A driver on this machine is looked up among
the processes. One on another machine is judged by the age of the run's log.
"""

import platform
import time
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from typing import Literal, NamedTuple, get_args

import psutil

from creditsim.results.catalog import quoted
from creditsim.results.snapshot import Snapshot
from creditsim.results.status import unit_counts
from creditsim.store.folder import RunFolder
from creditsim.store.manifest import Driver
from creditsim.wording import clock

SILENT_SECONDS = 600.0
"""A run logs twice a minute. One on another machine is taken for dead after this long."""
_SAME_START_SECONDS = 2.0
"""Two start times within this many seconds are the same. A process's start is reckoned from the
boot, which moves when the clock is set."""


StateName = Literal["live", "waiting", "dead", "stopped", "finished"]
_STATES_BY_PRECEDENCE: tuple[StateName, ...] = get_args(StateName)


class State(NamedTuple):
    name: StateName
    seconds_left: float | None
    sentence: str


def state_of(run: Snapshot) -> State:
    driver, launches = run.manifest.driver, run.manifest.launches
    remaining = run.views.once(unit_counts)["remaining"]
    is_open = bool(launches) and launches[-1].finished_at is None
    if driver is None and not remaining:
        return State("finished", 0.0, "The run is finished.")
    resume = "Running its spec again resumes it."
    # The first release named no driver, so there only an open launch shows that it may be live.
    if driver is None and (not is_open or "driver" in run.manifest.model_fields_set):
        return State("stopped", None, f"The run was stopped. {resume}")
    if driver and driver.host == platform.node():
        is_alive, evidence = _is_running(driver), f"process {driver.pid}"
    else:
        silence = _seconds_of_silence(run)
        is_alive = silence < SILENT_SECONDS
        where = f"on {driver.host}, " if driver else ""
        evidence = f"{where}judging by its log, last written {clock(silence)} ago"
    if not is_alive:
        return State("dead", None, f"The run is dead ({evidence}). {resume}")
    if driver and driver.waits_for:
        return State("waiting", None, f"The run is waiting for its turn in a queue ({evidence}).")
    left = _seconds_left(run) if remaining and is_open else None
    ending = "" if left is None else f", with about {clock(left)} left"
    return State("live", left, f"The run is live ({evidence}){ending}.")


def state_of_all(states: Iterable[State]) -> State:
    """Several runs are live if any is, and finished only if all are."""
    counts = Counter(state.name for state in states)
    names = [name for name in _STATES_BY_PRECEDENCE if name in counts]
    sentence = f"Runs: {', '.join(f'{counts[name]:,} {name}' for name in names)}."
    if names[0] in ("dead", "stopped"):
        sentence += " The same command resumes them."
    return State(names[0], 0.0 if names == ["finished"] else None, sentence)


def _is_running(driver: Driver) -> bool:
    with suppress(psutil.NoSuchProcess):
        process = psutil.Process(driver.pid)
        is_the_same = abs(process.create_time() - driver.started) < _SAME_START_SECONDS
        return bool(is_the_same and process.status() != psutil.STATUS_ZOMBIE)
    return False


def _seconds_of_silence(run: Snapshot) -> float:
    """Give the age of the log. A waiting run writes none, so the logs of those ahead count too."""
    driver = run.manifest.driver
    written = [run.manifest.created_at.timestamp()]
    for folder in (".", *(driver.waits_for if driver else ())):
        with suppress(OSError):
            written.append(RunFolder(run.path / folder).log.stat().st_mtime)
    return max(time.time() - max(written[1:] or written), 0)


def _seconds_left(run: Snapshot) -> float | None:
    """Divide the work that is left by the rate at which this launch has done work."""
    began = run.manifest.launches[-1].started_at
    cell = ", ".join(map(quoted, ["model", "study", *run.factors]))
    [row] = run.sql(
        f"""
        with units as (
            select distinct on (unit) {cell}, seconds, finished_at
            from plan left join _latest using (unit)
        ), expected as (
            select seconds, finished_at, coalesce(
                avg(seconds) over (partition by {cell}),
                avg(seconds) over (partition by model),
                avg(seconds) over ()
            ) as usual
            from units
        )
        select sum(usual) filter (seconds is null) as work_left,
            sum(seconds) filter (finished_at >= '{began.isoformat()}') as work_done,
            epoch(max(finished_at)) as last
        from expected
        """
    ).to_pylist()
    left, done, last = row.values()
    return float(left * (last - began.timestamp()) / done) if left and done else None
