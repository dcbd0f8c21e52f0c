"""Keeping the values of a slow function that a task's view maps over inputs with `views.each`.

A part is the value at one input. Its key is a hash of that input, and its file is marked with a
hash of the code, so it cannot go stale. It is stored as JSON, since opening a folder must run none
of its contents. Only the folder's writer has a `Mapper`, which shares calls among the workers.
"""

import hashlib
import json
import pickle
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, Protocol, TypeVar

import pyarrow as pa

from creditsim.errors import InputError
from creditsim.hashing import digest
from creditsim.store.files import publish_table
from creditsim.store.folder import read_table
from creditsim.user_code.following import Follower

Tag = TypeVar("Tag")

_MEASURE = b"creditsim.measure"


class Mapper(Protocol):
    def __call__(
        self,
        name: str,
        function: Callable[[bytes], Any],
        inputs: Iterable[tuple[Tag, bytes]],
        count: int = 0,
    ) -> Iterator[tuple[Tag, Any]]:
        """Give each input's tag with the function's value, in any order.

        With a `count` of the inputs, it may start workers for them.
        """


def each_part(
    path: Path,
    code: str,
    mapper: Mapper | None,
    measure: Callable[[Any], Any],
    inputs: Iterable[tuple[Tag, Any]],
) -> Iterator[tuple[Tag, Any]]:
    """Give each input's tag with its part. New parts are stored only if there is a `mapper`."""
    code_hash = digest(code, Follower().digest(measure, [])).encode()
    stored = _stored(path, code_hash)
    tags_by_key: dict[str, list[Tag]] = {}

    def missing() -> Iterator[tuple[str, bytes]]:
        for tag, argument in inputs:
            pickled = pickle.dumps(argument, 4)
            key = hashlib.sha256(pickled).hexdigest()[:32]
            if key not in stored and key not in tags_by_key:
                yield key, pickled
            tags_by_key.setdefault(key, []).append(tag)

    function = partial(_as_json, measure)
    if mapper:
        parts = dict(mapper(path.stem, function, missing()))
    else:
        parts = {key: function(pickled) for key, pickled in missing()}
    is_new = bool(parts)
    parts |= {key: stored[key] for key in tags_by_key.keys() - parts.keys()}
    if mapper and is_new:
        keys = sorted(parts)
        table = pa.table({"key": keys, "part": [parts[key] for key in keys]})
        publish_table(path, table.replace_schema_metadata({_MEASURE: code_hash}))
    for key, tags in tags_by_key.items():
        part = json.loads(parts.pop(key))
        yield from ((tag, part) for tag in tags)


def _stored(path: Path, code_hash: bytes) -> dict[str, str]:
    with suppress(InputError):
        table = read_table(path)
        if (table.schema.metadata or {}).get(_MEASURE) == code_hash:
            return dict(zip(table["key"].to_pylist(), table["part"].to_pylist(), strict=True))
    return {}


def _as_json(measure: Callable[[Any], Any], pickled: bytes) -> str:
    return json.dumps(measure(pickle.loads(pickled)), default=lambda array: array.tolist())
