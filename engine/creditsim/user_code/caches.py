"""Telling a cache that fills during a run from a setting that the user changes between runs.

Both are a module's list, dict or set with new contents. Only the second is an edit.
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
    """Kept so that its id is not reused."""
    as_written: Any
    after_the_run: Any = None


_watched: dict[int, _Watched] = {}
_runs_under_way: list[object] = []


@contextmanager
def running_user_code() -> Iterator[None]:
    """What the block does to the containers that have been followed counts as no edit."""
    for key, one in list(_watched.items()):
        if not _runs_under_way and not _is_same(one.container, one.after_the_run):
            del _watched[key]
    _runs_under_way.append(object())
    try:
        yield
    finally:
        _runs_under_way.pop()
        for key, one in list(_watched.items()):
            one.after_the_run = one.container.copy()
            if not _runs_under_way and _is_same(one.container, one.as_written):
                del _watched[key]


def as_written(container: Any) -> Any:
    """As the user last left it."""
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
