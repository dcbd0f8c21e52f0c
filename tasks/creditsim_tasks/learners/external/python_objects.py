"""An estimator that a spec holds as a class or an instance, such as one defined in a notebook."""

import dis
import hashlib
import inspect
import sys
import types
from collections.abc import Iterator
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import numpy as np

_DIGEST_BYTES = 8
# Python and its libraries add these to a class, some only once it is used.
_NOT_CODE = {
    *("__dict__", "__weakref__", "__doc__", "__module__", "__annotations__", "__firstlineno__"),
    *("__slotnames__", "__abstractmethods__", "_abc_impl", "__dataclass_fields__"),
}


class Carried(str):
    """The name and a digest of the code and parameters, which is all that keys and run folders get.

    The object itself goes along to the workers, and is never stored.
    """

    pickled: bytes

    @classmethod
    def of(cls, estimator: Any) -> "Carried":
        import cloudpickle
        from sklearn.base import clone

        kind = estimator if inspect.isclass(estimator) else type(estimator)
        try:
            # Unfitted, so that nothing it has learnt from the test loans comes along.
            fresh = estimator if estimator is kind else clone(estimator, safe=False)
            carried = cls(f"{kind.__module__}.{kind.__qualname__}#{_digest(fresh, [])}")
            carried.pickled = cloudpickle.dumps(fresh)
        except Exception as error:
            raise ValueError(f"cannot copy {kind.__qualname__} for the workers: {error}") from None
        return carried

    def unpacked(self) -> Any:
        """A new copy each time."""
        import cloudpickle

        return cloudpickle.loads(self.pickled)


def _digest(value: Any, parents: list[Any]) -> str:
    """Unlike a pickle, it is the same in every session, and in whichever cell the code stands."""
    if value is None or isinstance(value, str | bytes | int | float | complex | types.EllipsisType):
        text = repr(value)
    elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
        text = f"{value.dtype}{value.shape}{hashlib.blake2b(value.tobytes()).hexdigest()}"
    elif any(value is parent for parent in parents):
        text = f"parent {[value is parent for parent in parents].index(True)}"
    else:
        parts = [_digest(part, [*parents, value]) for part in _parts(value)]
        text = " ".join(sorted(parts) if isinstance(value, set | frozenset) else parts)
    return hashlib.blake2b(text.encode(), digest_size=_DIGEST_BYTES).hexdigest()


def _parts(value: Any) -> list[Any]:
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
        return _definition(value)
    reduced = value.__reduce__() if isinstance(value, np.ufunc) else value.__reduce_ex__(4)
    if isinstance(reduced, str):
        return [reduced]
    return [list(part) if isinstance(part, Iterator) else part for part in reduced]


def _definition(value: Any) -> list[Any]:
    """A library's class or function counts by its name, and the user's own by all that it uses."""
    if _is_installed(value.__module__) and "<locals>" not in value.__qualname__:
        return [value.__module__, value.__qualname__]
    if isinstance(value, type):
        members = {name: one for name, one in vars(value).items() if name not in _NOT_CODE}
        return [value.__qualname__, value.__bases__, members]
    used = {
        name: value.__globals__[name]
        for name in _names(value.__code__)
        if name in value.__globals__
    }
    enclosed = [cell.cell_contents for cell in value.__closure__ or ()]
    return [value.__code__, value.__defaults__, value.__kwdefaults__, enclosed, used]


@cache
def _is_installed(module: str) -> bool:
    """Part of Python, or of a package that pip has copied, wherever to."""
    package = module.partition(".")[0]
    if package == "__main__":
        return False
    file = getattr(sys.modules.get(package), "__file__", None)
    if file is None or package in sys.stdlib_module_names:
        return True
    folder = Path(file).parents[Path(file).stem == "__init__"]
    return any(folder.glob("*.dist-info"))


def _names(code: types.CodeType) -> Iterator[str]:
    """The global names that it reads. `co_names` would add its attributes, such as `data`."""
    for step in dis.get_instructions(code):
        if step.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
            yield step.argval
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)
