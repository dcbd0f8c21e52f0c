"""What the fits need of a GPU: memory, and a way to launch kernels on tables of structs.

A launch takes a table of *items*, usually one struct for each fit, and runs so many blocks of
threads, its *parts*, for each. So one launch serves many fits. A *kind* is the name of a number
type or a struct in the `.cu` files. `cuda.py` and `host.py` implement `Gpu`.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from creditsim_tasks.gpu.source import THREADS, constant, dtype_of, item_of, members_of

Struct = Mapping[str, Any]
"""A struct is given as a value for each member. A pointer is a `Buffer` or `None`."""

MAX_ITEMS = 65_535
"""CUDA allows no more blocks than this in the second dimension of a grid."""


class Buffer(NamedTuple):
    """This is an array on the device. Its memory is freed when nothing refers to it."""

    memory: Any
    """This is the device's own array of bytes."""
    address: int
    kind: str
    size: int

    def part(self, start: int, size: int) -> Buffer:
        width = dtype_of(self.kind).itemsize
        memory = self.memory[start * width : (start + size) * width]
        return Buffer(memory, self.address + start * width, self.kind, size)


class Table(NamedTuple):
    """This is an array of structs on the device. It keeps alive the buffers that they point to."""

    buffer: Buffer
    structs: Sequence[Struct]


class Gpu(ABC):
    """Calls take effect in order. A full GPU raises `MemoryError`, and a faulty one `GpuError`."""

    name: str

    @abstractmethod
    def free_bytes(self) -> int: ...

    @abstractmethod
    def _zeroed_bytes(self, count: int) -> tuple[Any, int]:
        """Allocate memory, and give it with its address."""

    @abstractmethod
    def _write(self, memory: Any, content: NDArray[np.uint8]) -> None: ...

    @abstractmethod
    def _read(self, memory: Any) -> NDArray[np.uint8]: ...

    @abstractmethod
    def copy(self, source: Buffer, target: Buffer) -> None: ...

    @abstractmethod
    def _launch(
        self, kernel: str, items: Buffer, parts: int, threads: int, step: int, level: int
    ) -> None: ...

    def expect(self, count: int) -> None:  # noqa: B027
        """Get ready for buffers of about this many bytes in all."""

    def give_back(self) -> None:  # noqa: B027
        """Let other libraries and programs have the memory that no buffer uses."""

    def zeros(self, kind: str, size: int) -> Buffer:
        memory, address = self._zeroed_bytes(max(int(size), 1) * dtype_of(kind).itemsize)
        return Buffer(memory, address, kind, int(size))

    def upload(self, kind: str, values: ArrayLike) -> Buffer:
        buffer = self.zeros(kind, np.size(values))
        self.write(buffer, values)
        return buffer

    def write(self, buffer: Buffer, values: ArrayLike) -> None:
        content = np.ascontiguousarray(values, dtype_of(buffer.kind)).reshape(buffer.size)
        if buffer.size:
            self._write(buffer.memory, content.view(np.uint8))

    def download(self, buffer: Buffer) -> NDArray[Any]:
        if not buffer.size:
            return np.empty(0, dtype_of(buffer.kind))
        return self._read(buffer.memory).view(dtype_of(buffer.kind))

    def table(self, kind: str, structs: Sequence[Struct]) -> Table:
        rows = np.array([_packed(kind, struct) for struct in structs], dtype_of(kind))
        return Table(self.upload(kind, rows), structs)

    def launch(
        self,
        kernel: str,
        table: Table,
        parts: int,
        step: int = 0,
        level: int = 0,
        threads: int = THREADS,
    ) -> None:
        """Run `parts` blocks for each item. Only a kernel that says so takes fewer threads.

        The kernel is given `step` and `level`, such as the round of boosting and the tree's depth.
        """
        items = table.buffer
        assert items.kind == item_of(kernel), kernel
        for start in range(0, items.size if parts else 0, MAX_ITEMS):
            count = min(MAX_ITEMS, items.size - start)
            some = items if count == items.size else items.part(start, count)
            self._launch(kernel, some, int(parts), threads, step, level)


def parts_for(count: int, per_part: str = "ROWS_IN_A_PART") -> int:
    """Give the number of parts for this many things, by the source's constant of that name."""
    return -(-count // constant(per_part))


def tiles_in(rows: int, columns: int) -> int:
    """Give the number of parts for a product of matrices with this shape."""
    return parts_for(rows, "TILE_ROWS") * parts_for(columns, "TILE_COLUMNS")


def _packed(kind: str, struct: Struct) -> tuple[Any, ...]:
    values: list[Any] = []
    for name, own_kind, is_pointer in members_of(kind):
        value = struct[name]
        if isinstance(value, Table):
            value = value.buffer
        if is_pointer:
            assert value is None or value.kind == own_kind, (kind, name)
            values.append(0 if value is None else value.address)
        else:
            values.append(_packed(own_kind, value) if isinstance(value, Mapping) else value)
    return tuple(values)
