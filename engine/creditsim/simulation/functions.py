"""Finding the functions that a simulation's spec names, and seeing which arguments each takes.

This happens once, when the study is planned. A `Follower` walks through all the code that a
function uses and hashes it for the keys. A `Parcel` carries that code to the workers.
"""

import inspect
import pickle
import pkgutil
import sys
import types
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from creditsim.errors import KeyPath, SettingError, unknown
from creditsim.simulation.spec import IN_PYTHON, Given
from creditsim.user_code.files import importing_from
from creditsim.user_code.following import Follower
from creditsim.user_code.generators import library_owning
from creditsim.user_code.parcels import Parcel

RNG = "rng"
REPLICATE = "replicate"
SIZE = "size"


class _PackageFollower(Follower):
    """This follower also notes which installed packages the code uses, Python's own included."""

    def __init__(self) -> None:
        super().__init__()
        self.packages: set[str] = set()

    def is_installed(self, module: str) -> bool:
        if is_installed := super().is_installed(module):
            self.packages.add(module.partition(".")[0])
        return is_installed

    def parts(self, value: Any) -> list[Any]:
        if library := library_owning(value):
            self.packages.add(library)
        # A compiled function, such as torch.rand, is followed no further than its name.
        if isinstance(value, types.BuiltinFunctionType) and value.__module__:
            self.packages.add(value.__module__.partition(".")[0])
        # What Numba has compiled is followed as the Python function within it.
        if type(value).__module__.startswith("numba."):
            self.packages.add("numba")
        return super().parts(value)


class UserFunction:
    def __init__(
        self, function: Callable[..., Any], at: KeyPath, offered: Collection[str], *, skip: int = 0
    ) -> None:
        """The function gets `skip` arguments by position, and those `offered` that it names.

        `at` is its key in the spec, for messages.
        """
        follower = _PackageFollower()
        self.digest = follower.digest(function, [])
        if follower.met_a_generator:
            raise SettingError(
                at,
                "it uses a random generator that was made outside of it, from which every worker "
                f"would draw the same numbers. Give it the argument {RNG}, and draw from that",
            )
        self.libraries = follower.libraries
        self.packages = follower.packages
        self.parcel = Parcel(function, follower)
        self.takes = _arguments(function, at, offered, skip)
        self._at = at

    def check_it_travels(self) -> None:
        try:
            pickle.dumps(self.parcel)
        except Exception as error:
            raise SettingError(self._at, f"cannot copy it for the workers: {error}") from None

    def levels_in(self, levels: Mapping[str, Any]) -> dict[str, Any]:
        return {name: level for name, level in levels.items() if name in self.takes}


def _arguments(
    function: Callable[..., Any], at: KeyPath, offered: Collection[str], skip: int
) -> set[str]:
    """Name the offered arguments that the function takes. Refuse it if it needs any other."""
    try:
        signature = inspect.signature(function)
    except ValueError:  # A compiled function need not have one.
        return set()
    try:
        bound = signature.bind_partial(*[None] * skip).arguments
    except TypeError:
        raise SettingError(at, "a method must take the data as its first argument") from None
    fixed = {*bound, *_bound_by_partial(function)}
    others = [argument for name, argument in signature.parameters.items() if name not in fixed]
    named = [
        argument
        for argument in others
        if argument.kind not in (argument.VAR_POSITIONAL, argument.VAR_KEYWORD)
    ]
    for argument in named:
        if argument.default is argument.empty and argument.name not in offered:
            hint = " A study gives size only if it is vectorised." if argument.name == SIZE else ""
            raise SettingError(
                at, f"its arguments come by name: {unknown('factor', argument.name, offered)}{hint}"
            )
    # With a default, `replicate` is the function's own argument, as it was in earlier releases.
    asked = {
        argument.name
        for argument in named
        if argument.name != REPLICATE or argument.default is argument.empty
    }
    takes = asked & set(offered)
    if any(argument.kind is argument.VAR_KEYWORD for argument in others):
        # Such a function may pass its levels on, so it gets the number only if it names it.
        takes |= set(offered) - fixed - {REPLICATE}
    return takes


def _bound_by_partial(function: Callable[..., Any]) -> set[str]:
    """Name the arguments that `partial` has bound, but for an `rng`, which workers would share."""
    inner = inspect.unwrap(function, stop=lambda wrapper: isinstance(wrapper, partial))
    if not isinstance(inner, partial):
        return set()
    return (inner.keywords.keys() - {RNG}) | _bound_by_partial(inner.func)


class Finder:
    def __init__(self) -> None:
        self._files: dict[Path, types.ModuleType] = {}

    def find(self, reference: str, at: KeyPath) -> Callable[..., Any]:
        if isinstance(reference, Given):
            return reference.function
        place, _, name = reference.rpartition(":")
        if place == IN_PYTHON:
            raise SettingError(at, f"{name} was a function in Python; run it from there again")
        try:
            module = (
                self._load(Path(place)) if place.endswith(".py") else pkgutil.resolve_name(place)
            )
        except Exception as error:
            raise SettingError(
                at, f"cannot load {place}: {type(error).__name__}: {error}"
            ) from None
        functions = [attribute for attribute, value in vars(module).items() if callable(value)]
        function: Callable[..., Any] | None = getattr(module, name, None)
        if not callable(function):
            raise SettingError(at, unknown("function", name, functions))
        return function

    def _load(self, path: Path) -> types.ModuleType:
        if path not in self._files:
            # Its own name might be a library's, or that of a module that is loaded already.
            module = types.ModuleType(f"_study_{path.stem}")
            module.__file__ = str(path)
            sys.modules[module.__name__] = module
            exec(compile(path.read_bytes(), path, "exec"), vars(module))
            self._files[path] = module
        return self._files[path]


@contextmanager
def finding(references: Collection[str]) -> Iterator[Finder]:
    """Give a `Finder` whose files may import the modules beside them.

    All are forgotten afterwards, so that the next run in this process reads them anew.
    """
    places = (reference.rpartition(":")[0] for reference in references)
    folders = {str(Path(place).parent) for place in places if place.endswith(".py")}
    with importing_from(folders):
        yield Finder()
