"""A digest of a Python object with its code. Stored keys hold it, so its method must not change.

An object is taken apart, much as `pickle` does it, and its digest is the hash of its parts'
digests. The parts of a user's function are its bytecode, its defaults and the values that it uses.
"""

import dis
import hashlib
import sys
import types
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from creditsim.user_code.libraries import own_packages

_DIGEST_BYTES = 8
# Python and its libraries add these to a class, some only once it is used.
_NOT_CODE = {
    *("__dict__", "__weakref__", "__doc__", "__module__", "__annotations__", "__firstlineno__"),
    *("__slotnames__", "__abstractmethods__", "_abc_impl", "__dataclass_fields__"),
}


class Digester:
    """This hashes an object alike in every session and notebook cell, which a pickle would not.

    A module counts only by its name here. `following.Follower` looks inside.
    """

    def digest(self, value: Any, parents: list[Any]) -> str:
        if isinstance(value, str | bytes | int | float | complex | types.EllipsisType | None):
            text = repr(value)
        elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
            text = f"{value.dtype}{value.shape}{hashlib.blake2b(value.tobytes()).hexdigest()}"
        elif any(value is parent for parent in parents):
            text = f"parent {[value is parent for parent in parents].index(True)}"
        else:
            parts = [self.digest(part, [*parents, value]) for part in self.parts(value)]
            text = " ".join(sorted(parts) if isinstance(value, set | frozenset) else parts)
        return hashlib.blake2b(text.encode(), digest_size=_DIGEST_BYTES).hexdigest()

    def parts(self, value: Any) -> list[Any]:
        """Take a value apart into the values whose digests make up its own."""
        if type(value) in (list, tuple, set, frozenset):
            return [type(value).__name__, *value]
        if type(value) in (dict, types.MappingProxyType):
            return ["dict", *value.items()]
        if isinstance(value, types.ModuleType):
            return [value.__name__]
        if isinstance(value, types.CodeType):
            names = (value.co_names, value.co_varnames, value.co_freevars)
            return [value.co_code, value.co_consts, value.co_argcount, *names]
        if isinstance(value, staticmethod | classmethod):
            return [value.__func__]
        if isinstance(value, property):
            return [value.fget, value.fset]
        if isinstance(value, cached_property):
            return [value.func]
        if isinstance(value, types.MemberDescriptorType):
            return [value.__name__]
        if isinstance(value, type | types.FunctionType):
            return self.definition(value)
        reduced = value.__reduce__() if isinstance(value, np.ufunc) else value.__reduce_ex__(4)
        if isinstance(reduced, str):
            return [reduced]
        return [list(part) if isinstance(part, Iterator) else part for part in reduced]

    def definition(self, value: Any) -> list[Any]:
        """A library's class or function counts by its name, and the user's by all that it uses."""
        if self.is_installed(value.__module__) and "<locals>" not in value.__qualname__:
            return [value.__module__, value.__qualname__]
        if isinstance(value, type):
            members = {
                name: member for name, member in vars(value).items() if name not in _NOT_CODE
            }
            return [value.__qualname__, value.__bases__, members]
        used = {
            name: value.__globals__[name]
            for name in global_names(value.__code__)
            if name in value.__globals__
        }
        enclosed = [cell.cell_contents for cell in value.__closure__ or ()]
        return [value.__code__, value.__defaults__, value.__kwdefaults__, enclosed, used]

    def is_installed(self, module: str) -> bool:
        package = module.partition(".")[0]
        if package == "__main__":
            return False
        file = getattr(sys.modules.get(package), "__file__", None)
        if file is None or package in sys.stdlib_module_names or package in own_packages():
            return True
        folder = Path(file).parents[Path(file).stem == "__init__"]
        return any(folder.glob("*.dist-info"))


def global_names(code: types.CodeType) -> Iterator[str]:
    """Give the global names that the code reads. `co_names` would add attributes, like `data`."""
    for inner in with_inner_code(code):
        for instruction in dis.get_instructions(inner):
            if instruction.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
                yield instruction.argval


def with_inner_code(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from with_inner_code(constant)


def object_digest(value: object) -> str:
    """Hash an object's state and the code in its own module, for a unit's key.

    It does not look into other modules. Give `code_used_by` as `Model.code` to catch those.

    Parameters
    ----------
    value : object
        A function, a class or an instance.

    Returns
    -------
    str
        16 hexadecimal digits, the same in every session of one version of Python.

    Examples
    --------
    >>> from functools import partial
    >>> from creditsim.task import object_digest
    >>> object_digest(partial(round, ndigits=1)) == object_digest(partial(round, ndigits=2))
    False
    """
    return Digester().digest(value, [])
