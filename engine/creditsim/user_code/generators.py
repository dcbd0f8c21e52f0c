"""Finding random generators in a user's code, and seeding the libraries' global ones for a call."""

import copy
import hashlib
import random
import sys
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from importlib import import_module
from typing import Any

import numpy as np

from creditsim.user_code.libraries import own_packages

SEEDED = frozenset({"random", "torch"})
"""The use of these packages is part of a unit's key, since earlier releases did not seed them.

Numba is not among them: most compiled functions draw nothing, and workers never shared its state.
"""

_KINDS = (np.random.Generator, np.random.RandomState, random.Random)
_NEED_ONLY_NUMPY = frozenset({"builtins", "functools", "math", "numpy", "scipy"})


def global_generator(library: str) -> Any:
    """Give the generator behind a library's plain functions. SciPy's distributions hold NumPy's."""
    function: Any = {"numpy": np.random.random, "random": random.random}[library]
    return function.__self__


def library_owning(value: object) -> str | None:
    """Name the library whose global generator this value is, or give `None`."""
    if not isinstance(value, _KINDS):
        return None
    return next((name for name in ("numpy", "random") if value is global_generator(name)), None)


def is_own_generator(value: object) -> bool:
    """Say whether it is a generator whose copy on each worker would draw the same numbers."""
    if (torch := sys.modules.get("torch")) and isinstance(value, getattr(torch, "Generator", ())):
        return value is not torch.default_generator
    return isinstance(value, _KINDS) and library_owning(value) is None


def copied(data: Any) -> Any:
    """Copy the data deeply, but not a global generator in them, as a SciPy distribution holds.

    A copy of that would not follow the seed, and would draw the same numbers in every replicate.
    """
    shared = map(global_generator, ("numpy", "random"))
    return copy.deepcopy(data, {id(generator): generator for generator in shared})


def may_use_other_generators(packages: set[str]) -> frozenset[str]:
    """Give those of the packages that need `seeded`, which would slow a short call by a tenth."""
    return frozenset(packages - _NEED_ONLY_NUMPY - own_packages())


@contextmanager
def seeded(name: str, packages: Collection[str]) -> Iterator[None]:
    """Seed the global generators of Python, PyTorch and Numba from a name.

    A library is imported only if it is among the `packages`. The generators are restored
    afterwards, but for Numba's, whose state cannot be read.
    """
    uses_torch = "torch" in packages
    with ExitStack() as restore:
        restore.callback(random.setstate, random.getstate())
        if torch := import_module("torch") if uses_torch else sys.modules.get("torch"):
            restore.callback(torch.set_rng_state, torch.get_rng_state())
            seed = int.from_bytes(hashlib.blake2b(name.encode(), digest_size=8).digest())
            # Seeding the GPUs too takes a hundred times as long.
            (torch if uses_torch else torch.default_generator).manual_seed(seed)
        random.seed(name)
        if "numba" in packages:
            _numba_seeder()(random.getrandbits(32), random.getrandbits(32))
        yield


@cache
def _numba_seeder() -> Callable[[int, int], None]:
    """Compile a function that seeds Numba's two generators, which only compiled code can reach."""

    def seed(of_numpy: int, of_python: int) -> None:
        np.random.seed(of_numpy)  # noqa: NPY002
        random.seed(of_python)

    return import_module("numba").njit(seed)  # type: ignore[no-any-return]
