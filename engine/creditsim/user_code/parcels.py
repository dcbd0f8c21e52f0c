"""Sending the user's code to workers on which it is not installed.

A pickle names a function by its module, which a worker may lack. A `Parcel` pickles the user's own
modules by value instead. A `Follower` has found them, by walking through all that the code uses.
"""

import functools
import io
import sys
import types
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import cloudpickle

from creditsim.user_code.following import Follower
from creditsim.user_code.generators import global_generator, library_owning
from creditsim.user_code.libraries import is_library


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    def reducer_override(self, value: Any) -> Any:
        if library := library_owning(value):
            return global_generator, (library,)
        # A cached function would travel by its name, which means nothing on a worker.
        is_cached = hasattr(type(value), "cache_info") and hasattr(value, "cache_parameters")
        if is_cached and not is_library(value.__module__):
            return _cached, (value.__wrapped__, value.cache_parameters())
        return super().reducer_override(value)


def _cached(function: Callable[..., Any], parameters: Mapping[str, Any]) -> Any:
    return functools.lru_cache(**parameters)(function)


def pickled_with(value: object, modules: Iterable[types.ModuleType]) -> bytes:
    """Pickle a value with the code that it takes from these modules, in place of their names."""
    already = cloudpickle.list_registry_pickle_by_value()
    to_register = [module for module in modules if module.__name__ in sys.modules.keys() - already]
    for module in to_register:
        cloudpickle.register_pickle_by_value(module)
    try:
        stream = io.BytesIO()
        _Pickler(stream).dump(value)
        return stream.getvalue()
    finally:
        for module in to_register:
            cloudpickle.unregister_pickle_by_value(module)


class Parcel:
    """A parcel holds the object itself here, and on a worker a copy that has all its code."""

    def __init__(self, content: Any, follower: Follower) -> None:
        """The follower must have digested the content."""
        self.content = content
        self._later = follower.imported_later
        self._modules = list(follower.modules.values())

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpacked, (pickled_with((self.content, self._later), self._modules),)

    @contextmanager
    def importable(self) -> Iterator[None]:
        """Let the content find, in a `with` block, the modules that it imports when called."""
        before = {name: sys.modules.get(name) for name in self._later}
        sys.modules.update(self._later)
        try:
            yield
        finally:
            for name, module in before.items():
                if module is None:
                    del sys.modules[name]
                else:
                    sys.modules[name] = module

    def call(self, *arguments: Any, **named: Any) -> Any:
        if not self._later:
            return self.content(*arguments, **named)
        with self.importable():
            return self.content(*arguments, **named)

    def install(self) -> Any:
        """Make the content's modules importable for the worker's lifetime, and give the content."""
        sys.modules.update(self._later)
        return self.content


def _unpacked(pickled: bytes) -> Parcel:
    follower = Follower()
    content, follower.imported_later = cloudpickle.loads(pickled)
    return Parcel(content, follower)
