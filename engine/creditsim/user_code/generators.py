"""Random generators that the user's code holds. A copy on each worker would repeat its numbers."""

import random
from typing import Any

import numpy as np

_KINDS = (np.random.Generator, np.random.RandomState, random.Random)


def global_generator(library: str) -> Any:
    """The one behind the library's plain functions. SciPy's distributions hold NumPy's."""
    function: Any = {"numpy": np.random.random, "random": random.random}[library]
    return function.__self__


def library_owning(value: object) -> str | None:
    """If it is a library's global generator."""
    if not isinstance(value, _KINDS):
        return None
    return next((one for one in ("numpy", "random") if value is global_generator(one)), None)


def is_own_generator(value: object) -> bool:
    return isinstance(value, _KINDS) and library_owning(value) is None
