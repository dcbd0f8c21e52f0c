"""Telling a cache that fills during a run from a setting that the user changes between runs.

Both are a module's list, dict or set with new contents, but only the second should change the hash
of the user's code. So a container is copied when a run first hashes it, and again when the run
ends. While it still equals the second copy, the first is hashed in its place.
"""

import operator
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

CONTAINERS = (list, dict, set)


@dataclass
class _Watched:
    container: Any
    """The container is kept so that its id is not reused."""
    as_written: Any
    after_the_run: Any = None


_watched: dict[int, _Watched] = {}
_runs_under_way: list[object] = []


@contextmanager
def running_user_code() -> Iterator[None]:
    """Treat what the `with` block does to the watched containers as no edit by the user."""
    for key, watched in list(_watched.items()):
        if not _runs_under_way and not _is_same(watched.container, watched.after_the_run):
            del _watched[key]
    _runs_under_way.append(object())
    try:
        yield
    finally:
        _runs_under_way.pop()
        for key, watched in list(_watched.items()):
            watched.after_the_run = watched.container.copy()
            if not _runs_under_way and _is_same(watched.container, watched.as_written):
                del _watched[key]


def as_written(container: Any) -> Any:
    """Give a container's contents as the user last left them, without what a run has changed."""
    known = _watched.get(id(container))
    if known and (_runs_under_way or _is_same(container, known.after_the_run)):
        return known.as_written
    if _runs_under_way:
        _watched[id(container)] = _Watched(container, container.copy())
        return _watched[id(container)].as_written
    return container


def _is_same(first: Any, second: Any) -> bool:
    if isinstance(first, set):
        return bool(first == second)
    if isinstance(first, dict):
        return _is_same([*first, *first.values()], [*second, *second.values()])
    return len(first) == len(second) and all(map(operator.is_, first, second))
