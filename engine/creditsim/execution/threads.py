"""One thread per unit: the workers fill the cores, and results vary with the thread count."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from threadpoolctl import ThreadpoolController

ONE_THREAD = dict.fromkeys(
    ["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"], "1"
)


@contextmanager
def environment(changes: Mapping[str, str | None]) -> Iterator[None]:
    """Change environment variables for the `with` block; `None` removes one."""
    before = {name: os.environ.get(name) for name in changes}
    set_environment(changes)
    try:
        yield
    finally:
        set_environment(before)


def set_environment(values: Mapping[str, str | None]) -> None:
    for name, value in values.items():
        if value is None:
            os.environ.pop(name, None)
        else:
            os.environ[name] = value


@contextmanager
def one_thread() -> Iterator[None]:
    """Pin the libraries that are loaded, and through the environment those that load later."""
    loaded = ThreadpoolController()
    before = {library.filepath: library.num_threads for library in loaded.lib_controllers}
    usual = max(before.values(), default=1)
    try:
        with environment(ONE_THREAD):
            loaded.limit(limits=1)
            yield
    finally:
        for library in ThreadpoolController().lib_controllers:
            library.set_num_threads(before.get(library.filepath, usual))
