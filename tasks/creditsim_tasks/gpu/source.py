"""The GPU kernels' C++ source, and the layout of its structs as NumPy sees them.

The `.cu` files are joined into one text for the compiler. Regular expressions read its constants
and structs, so that Python packs a kernel's arguments by the source's own definitions.
"""

import re
from functools import cache
from importlib.resources import files
from typing import Any, NamedTuple

import numpy as np

THREADS = 256
"""A block on a GPU has this many threads."""
NVRTC_OPTIONS = ("--std=c++17", "--fmad=false", f"-DTHREADS={THREADS}")

_FILES = (
    "common",
    "book",
    "columns",
    "trees",
    "forest",
    "boosting",
    "products",
    "linear",
    "network",
)
_NUMBERS = {
    "i8": np.int8,
    "u8": np.uint8,
    "u16": np.uint16,
    "int": np.int32,
    "u32": np.uint32,
    "i64": np.int64,
    "u64": np.uint64,
    "float": np.float32,
    "double": np.float64,
}


class Member(NamedTuple):
    name: str
    kind: str
    is_pointer: bool


def text_of(name: str) -> str:
    text = files(__package__).joinpath(f"{name}.cu").read_text(encoding="utf-8")
    return f'#line 1 "{name}.cu"\n{text}'


@cache
def kernel_source() -> str:
    return "".join(map(text_of, _FILES))


@cache
def constant(name: str) -> int:
    [value] = re.findall(rf"^const int {name} = (\d+);", kernel_source(), re.MULTILINE)
    return int(value)


@cache
def item_of(kernel: str) -> str:
    """Give the name of the struct that this kernel's table holds."""
    [struct] = re.findall(rf"^KERNEL\({kernel}, (\w+)\)", kernel_source(), re.MULTILINE)
    return str(struct)


@cache
def members_of(struct: str) -> list[Member]:
    [body] = re.findall(
        rf"^struct {struct} {{$(.*?)^}};", kernel_source(), re.MULTILINE | re.DOTALL
    )
    lines = re.findall(r"^    (?:const )?(\w+)(\*?)\s+([\w,\s]+);", body, re.MULTILINE)
    return [
        Member(name, kind, bool(star))
        for kind, star, names in lines
        for name in re.split(r",\s*", names)
    ]


@cache
def dtype_of(kind: str) -> np.dtype[Any]:
    """Give the type of a number or a struct of the source. A pointer is an address of 64 bits."""
    if kind in _NUMBERS:
        return np.dtype(_NUMBERS[kind])
    fields = [
        (one.name, dtype_of("u64" if one.is_pointer else one.kind)) for one in members_of(kind)
    ]
    return np.dtype(fields, align=True)
