"""Keeping Ctrl-C and its kin from landing where they would do harm."""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager


def _stopping() -> list[int]:
    # Windows sends the last for Ctrl-Break. It has a SIGTERM, but never sends one.
    names = ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")
    return [getattr(signal, name) for name in names if hasattr(signal, name)]


def treat_stops_as_ctrl_c() -> None:
    for number in set(_stopping()) - {signal.SIGINT}:
        if signal.getsignal(number) != signal.SIG_IGN:  # As `nohup` leaves SIGHUP.
            signal.signal(number, signal.default_int_handler)


@contextmanager
def children_deaf_to_ctrl_c() -> Iterator[None]:
    """Keep Ctrl-C from the processes that the block starts, even while they import."""
    from multiprocessing import resource_tracker

    if sys.platform == "win32":
        yield
        return
    # Python starts this with a first child, and unblocks the signal as it does so.
    resource_tracker.ensure_running()
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold those signals until the block ends, and undo any handler that it installs for them."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    received: list[int] = []
    handlers = {
        number: signal.signal(number, lambda number, _: received.append(number))
        for number in _stopping()
        if signal.getsignal(number) not in (None, signal.SIG_IGN)
    }
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        if received:
            signal.raise_signal(received[0])
