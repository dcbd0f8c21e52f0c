"""Following the user's code through every function, class and module of theirs that it uses.

The result is a digest of that code, with the version of each library that it calls. A run compares
these with the stored ones, so that results from before and after an edit are not mixed unseen.
"""

import copyreg
import dis
import importlib
import inspect
import sys
import types
from collections.abc import Collection, Iterator
from contextlib import suppress
from importlib.util import resolve_name
from typing import Any

from creditsim.user_code.caches import CONTAINERS, as_written
from creditsim.user_code.digests import Digester, global_names, with_inner_code
from creditsim.user_code.generators import is_own_generator, library_owning
from creditsim.user_code.libraries import is_library, version_of

OWN_CODE = "your own code"
"""The digest of the user's code is kept under this key, beside the libraries' versions."""

_LOOKS_UP_ANY_NAME = {"getattr", "vars", "globals", "eval", "__dict__"}


class Follower(Digester):
    """This digester looks inside the user's modules, and notes the libraries that it meets."""

    def __init__(self, own_package: str = "", skipped: Collection[str] = ()) -> None:
        """`own_package` is followed even if it is installed. Members in `skipped` are not."""
        self._own_package = own_package
        self._skipped = skipped
        self._seen: dict[int, tuple[int, Any]] = {}
        self._is_library: dict[str, bool] = {}
        self.libraries: dict[str, str] = {}
        self.modules: dict[str, types.ModuleType] = {}
        """These are the user's own modules that have been met."""
        self.imported_later: dict[str, types.ModuleType] = {}
        """These are the user's modules that a function imports only when it is called."""
        self.met_a_generator = False
        """This is true if the code holds a random generator. Each worker would get a copy of it,
        and draw the same numbers."""

    @property
    def has_own_code(self) -> bool:
        return not all(self._is_library.values())

    def is_installed(self, module: str) -> bool:
        package = module.partition(".")[0]
        if package not in self._is_library:
            self._is_library[package] = package != self._own_package and is_library(package)
            if self._is_library[package] and (name_and_version := version_of(package)):
                self.libraries.update([name_and_version])
        if not self._is_library[package] and module != "__main__" and module in sys.modules:
            self.modules[module] = sys.modules[module]
        return self._is_library[package]

    def parts(self, value: Any) -> list[Any]:
        if isinstance(value, types.ModuleType):
            return [value.__name__] if self.is_installed(value.__name__) else self._whole(value)
        if isinstance(value, types.CodeType):
            return [*super().parts(value), value.co_exceptiontable]
        if library := library_owning(value):
            return ["global generator", library]
        if reduce := copyreg.dispatch_table.get(type(value)):
            return list(reduce(value))
        # A cached or compiled function pickles by its name alone.
        is_wrapper = callable(value) and not isinstance(value, type | types.FunctionType)
        if is_wrapper and inspect.isfunction(inner := getattr(value, "__wrapped__", None)):
            return [type(value).__name__, inner]
        try:
            return super().parts(value)
        except Exception:  # Such as a lock or an open file, which has no state to compare.
            return [type(value).__name__]

    def definition(self, value: Any) -> list[Any]:
        is_from_library = self.is_installed(value.__module__ or "builtins")
        if is_from_library and "<locals>" not in value.__qualname__:
            return [value.__module__, value.__qualname__]
        if (number := self._met(value)) is not None:
            return ["seen", number]
        if isinstance(value, type):
            members = {
                name: member
                for name, member in vars(value).items()
                if name not in self._skipped and (inspect.isfunction(member) or _is_plain(name))
            }
            return [value.__qualname__, value.__bases__, members]
        code = value.__code__
        attributes = {name for inner in with_inner_code(code) for name in inner.co_names}
        used = {
            name: self._used(value.__globals__[name], attributes)
            for name in global_names(code)
            if name in value.__globals__ and _is_plain(name)
        }
        enclosed = []
        for cell in value.__closure__ or ():
            with suppress(ValueError):  # It has no value yet.
                enclosed.append(self._used(cell.cell_contents, attributes))
        imported = [self._used(module, attributes) for module in self._imported_by(value)]
        return [code, value.__defaults__, value.__kwdefaults__, enclosed, used, imported]

    def _met(self, value: Any) -> int | None:
        """Give a value's number if it has been met before. Otherwise number it, and give `None`."""
        if id(value) in self._seen:
            return self._seen[id(value)][0]
        self._seen[id(value)] = (len(self._seen), value)
        return None

    def _used(self, value: Any, attributes: set[str], within: tuple[Any, ...] = ()) -> Any:
        """Give what counts of a value that a function uses.

        In a user's module only the members that the function names count, so that an edit elsewhere
        in it reruns nothing.
        """
        if type(value) in CONTAINERS:
            return as_written(value)
        self.met_a_generator |= is_own_generator(value)
        if not isinstance(value, types.ModuleType) or self.is_installed(value.__name__):
            return value
        if value in within:
            return value.__name__
        named = sorted(filter(_is_plain, attributes & vars(value).keys()))
        if not named or attributes & _LOOKS_UP_ANY_NAME:
            return value
        return {name: self._used(vars(value)[name], attributes, (*within, value)) for name in named}

    def _whole(self, module: types.ModuleType) -> list[Any]:
        if (number := self._met(module)) is not None:
            return ["seen", number]
        members = vars(module).items()
        return [{name: self._used(member, set()) for name, member in members if _is_plain(name)}]

    def _imported_by(self, function: types.FunctionType) -> Iterator[types.ModuleType]:
        for name, members in _imports_in(function):
            if self.is_installed(name):
                continue
            parents = [name.rsplit(".", cut)[0] for cut in range(name.count("."), -1, -1)]
            for module in (*parents, *(f"{name}.{member}" for member in members)):
                with suppress(ImportError):  # It is no module, or the function copes without it.
                    self.imported_later[module] = importlib.import_module(module)
                    self.modules[module] = self.imported_later[module]
            if name in self.imported_later:
                yield self.imported_later[name]


def _imports_in(function: types.FunctionType) -> Iterator[tuple[str, tuple[str, ...]]]:
    """Give each module that a function imports, with the names that it takes from the module."""
    for code in with_inner_code(function.__code__):
        steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
        for level, members, step in zip(steps, steps[1:], steps[2:], strict=False):
            if step.opname == "IMPORT_NAME":
                package = function.__globals__.get("__package__")
                with suppress(ImportError):
                    name = resolve_name("." * level.argval + step.argval, package)
                    yield name, members.argval or ()


def _is_plain(name: str) -> bool:
    """Say whether a name is an ordinary one, and not bookkeeping by Python or a library."""
    return not name.startswith(("__", "_abc_"))


def code_used_by(value: object) -> dict[str, str]:
    """Describe the code that an object's results depend on, for `Model.code`.

    It follows the user's own code through the modules that it uses, and takes installed libraries
    by their version.

    Parameters
    ----------
    value : object
        A function, a class or an instance.

    Returns
    -------
    dict
        The libraries' versions by their names, and a hash under "your own code" if it has any.

    Examples
    --------
    >>> import numpy as np
    >>> from creditsim.task import code_used_by
    >>> sorted(code_used_by(lambda values: np.median(values)))
    ['numpy', 'your own code']
    """
    return followed(value, Follower())


def followed(value: object, follower: Follower) -> dict[str, str]:
    digest = follower.digest(value, [])
    return follower.libraries | ({OWN_CODE: digest} if follower.has_own_code else {})
