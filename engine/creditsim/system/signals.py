"""Keeping Ctrl-C and its kin from landing where they would do harm, or get lost."""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

_remembered_stops: list[int] = []


def _stopping() -> list[int]:
    """List the signals that ask a process to stop."""
    # Windows sends the last for Ctrl-Break. It has a SIGTERM, but never sends one.
    names = ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")
    return [getattr(signal, name) for name in names if hasattr(signal, name)]


def treat_stops_as_ctrl_c() -> None:
    for number in set(_stopping()) - {signal.SIGINT}:
        if signal.getsignal(number) != signal.SIG_IGN:  # As `nohup` leaves SIGHUP.
            signal.signal(number, signal.default_int_handler)


@contextmanager
def remembering_stops() -> Iterator[None]:
    """Note each stop during the block, so that `raise_if_stopped` can repeat one that was lost.

    Python drops a KeyboardInterrupt that is raised inside a finaliser, such as that of a Ray actor.
    """
    is_main = threading.current_thread() is threading.main_thread()
    numbers = [
        number
        for number in _stopping()
        if is_main and signal.getsignal(number) is signal.default_int_handler
    ]
    for number in numbers:
        signal.signal(number, _remember_and_interrupt)
    try:
        yield
        raise_if_stopped()
    finally:
        for number in numbers:
            signal.signal(number, signal.default_int_handler)
        if numbers:
            _remembered_stops.clear()


def raise_if_stopped() -> None:
    if _remembered_stops and threading.current_thread() is threading.main_thread():
        raise KeyboardInterrupt


def _remember_and_interrupt(number: int, _frame: FrameType | None) -> None:
    _remembered_stops.append(number)
    raise KeyboardInterrupt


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
    """Hold back the stop signals until the block ends, and undo any handler that it gives them."""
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
