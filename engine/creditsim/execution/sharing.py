"""Sharing the calls of a pure function among the workers, for the views.

`mapped_by` makes the first calls in the driver, which times them, and sends the rest out in
batches. An input's tag comes back with its value, since the order may change. Whatever goes wrong
on a worker, the driver makes the call itself, so no value is lost and no unit is marked as failed.

The `Fleet` is the system that runs the workers, such as Ray, and carries calls to them. The `Crew`
decides how many to start, and lists those that are up as its `members`.
"""

import math
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from itertools import islice
from typing import Any, TypeVar

from creditsim.errors import RunStopped
from creditsim.execution.crew import Crew
from creditsim.execution.fleet import Call, Fleet, FleetLost, WorkerDied
from creditsim.execution.nodes import Member
from creditsim.execution.scheduler import BATCH_SECONDS

Tag = TypeVar("Tag")
Inputs = list[tuple[Tag, bytes]]

SECONDS_ALONE = 0.2
"""The driver works alone for this long, which is all that a small run needs."""
SECONDS_WORTH_A_START = 2.0
"""A worker takes about this long to come up."""
_BATCHES_PER_WORKER = 2
_MAX_BATCH_BYTES = 2**23
_POLL_SECONDS = 0.5
_PATIENCE_SECONDS = 60.0


def mapped_here(
    function: Callable[[bytes], Any], inputs: Iterable[tuple[Tag, bytes]]
) -> Iterator[tuple[Tag, Any]]:
    return ((tag, function(given)) for tag, given in inputs)


def mapped_by(
    crew: Crew,
    fleet: Fleet,
    function: Callable[[bytes], Any],
    inputs: Iterable[tuple[Tag, bytes]],
    count: int,
) -> Iterator[tuple[Tag, Any]]:
    """Give each input's tag with `function` of its bytes. `count` is the number of inputs."""
    remaining = iter(inputs)
    started = time.monotonic()
    sent: dict[Call, tuple[Member, Inputs[Tag]]] = {}
    for done, (tag, argument) in enumerate(remaining, start=1):
        yield tag, function(argument)
        if (spent := time.monotonic() - started) >= SECONDS_ALONE and done > 1:
            by_time = BATCH_SECONDS * done / spent
            by_bytes = _MAX_BATCH_BYTES / len(argument)
            batch_size = max(1, int(min(by_time, by_bytes)))
            seconds_left = (count - done) * spent / done
            with suppress(FleetLost, RunStopped):
                if seconds_left > SECONDS_WORTH_A_START:
                    workers = min(count - done, math.ceil(seconds_left / SECONDS_WORTH_A_START))
                    # `resize` takes a function for the seconds left. This one gives a constant.
                    crew.resize("cpu", workers, partial(float, seconds_left))
                yield from _shared(crew, fleet, function, _batches(remaining, batch_size), sent)
            break
    for _, batch in sent.values():
        yield from mapped_here(function, batch)
    yield from mapped_here(function, remaining)


def _batches(inputs: Iterator[tuple[Tag, bytes]], size: int) -> Iterator[Inputs[Tag]]:
    while batch := list(islice(inputs, size)):
        yield batch


def _shared(
    crew: Crew,
    fleet: Fleet,
    function: Callable[[bytes], Any],
    batches: Iterator[Inputs[Tag]],
    sent: dict[Call, tuple[Member, Inputs[Tag]]],
) -> Iterator[tuple[Tag, Any]]:
    """Give the values that the workers compute, and end early if none of them answers.

    `sent` then has the batches that were not answered.
    """
    shared = fleet.share(function)
    answered_at = time.monotonic()
    while not sent or time.monotonic() - answered_at < _PATIENCE_SECONDS:
        # Skip a worker that is still computing a unit. It was so late that the unit was given to
        # another, and it may be frozen.
        members = [member for member in crew.members if not member.calls]
        busy = Counter(member for member, _ in sent.values())
        free = [
            member
            for depth in range(_BATCHES_PER_WORKER)
            for member in members
            if busy[member] <= depth
        ]
        for member, batch in zip(free, batches, strict=False):
            inputs = [given for _, given in batch]
            sent[fleet.send_calls(member.worker, shared, inputs)] = member, batch
        if not sent:
            # All is done, or no worker is up yet.
            if not (batch := next(batches, [])):
                return
            yield from mapped_here(function, batch)
            answered_at = time.monotonic()
        for call in fleet.wait([*crew.starting, *sent], _POLL_SECONDS if sent else 0):
            if call in crew.starting:
                crew.receive_start(call)
                continue
            member, batch = sent[call]
            try:
                values = fleet.answer(call)
            except WorkerDied:
                if member in crew.members:
                    crew.dismiss(member)
                values = [function(given) for _, given in batch]
            del sent[call]
            answered_at = time.monotonic()
            yield from zip((tag for tag, _ in batch), values, strict=True)
