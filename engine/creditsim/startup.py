"""Making a process of our own, the command's or a worker's, quicker to start and to end."""

import atexit
import gc
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from importlib import import_module

_OBJECTS_BETWEEN_COLLECTIONS = 50_000


def collect_garbage_less_often() -> None:
    """Run the garbage collector rarely, and spare it the last search at exit.

    Importing the libraries makes a million objects and no garbage, yet Python would search them
    hundreds of times.
    """
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS, *gc.get_threshold()[1:])
    atexit.register(gc.freeze)


@contextmanager
def not_collecting_garbage() -> Iterator[None]:
    """Pause the garbage collector, which would search many lasting objects again and again."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


@contextmanager
def importing_meanwhile(modules: Iterable[str]) -> Iterator[None]:
    """Import in the background what is needed after the block, when other cores would be idle."""

    def import_all() -> None:
        for module in modules:
            # A broken library is reported where it is used.
            with suppress(Exception):
                import_module(module)

    with ThreadPoolExecutor(1, "imports") as background:
        background.submit(import_all)
        yield
