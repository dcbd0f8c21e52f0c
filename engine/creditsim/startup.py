"""Making a process of our own, the command's or a worker's, quicker to start and to end."""

import atexit
import gc

_OBJECTS_BETWEEN_COLLECTIONS = 50_000


def collect_garbage_less_often() -> None:
    """Importing the libraries makes a million objects and no garbage, yet Python searches them
    hundreds of times, and once more at exit."""
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS, *gc.get_threshold()[1:])
    atexit.register(gc.freeze)
