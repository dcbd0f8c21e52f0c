"""Random streams of a simulation's functions. Stored results rest on them: never change them."""

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.random.bit_generator import ISpawnableSeedSequence
from numpy.typing import DTypeLike, NDArray

from creditsim.hashing import digest
from creditsim.task.design import Draw


def stream_name(levels: Mapping[str, Any]) -> str:
    """Name the stream of these levels. It is the same whether a level is written 1 or 1.0."""
    return digest(
        {name: float(level) if type(level) is int else level for name, level in levels.items()}
    )


def stream_of(draw: Draw, user: str) -> str:
    """Name the stream of one function in one replicate."""
    return f"{draw.spec_seed}/{draw.replicate}/{draw.settings['stream']}/{user}"


def stream(name: str) -> np.random.PCG64:
    return np.random.PCG64(_NamedSeed(name))  # type: ignore[arg-type]


class _NamedSeed(ISpawnableSeedSequence):
    """This seeds a generator straight from a hash of a name.

    A hash is well mixed already. Mixing it again, as `SeedSequence` would, takes a tenth of the
    time of a short function.
    """

    def __init__(self, name: str) -> None:
        self._name = name
        self._children = 0

    def generate_state(self, n_words: int, dtype: DTypeLike = np.uint32) -> NDArray[Any]:
        size = n_words * np.dtype(dtype).itemsize
        return np.frombuffer(hashlib.shake_128(self._name.encode()).digest(size), dtype)

    def spawn(self, n_children: int) -> list["_NamedSeed"]:
        first = self._children
        self._children += n_children
        return [_NamedSeed(f"{self._name}\0{number}") for number in range(first, self._children)]
