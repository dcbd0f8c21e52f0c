"""The lock that keeps a second writer out of a run folder."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager

from filelock import FileLock, Timeout

from creditsim.errors import InputError
from creditsim.store.files import writing_to
from creditsim.store.folder import LOCK, RunFolder
from creditsim.system.files import option_that_hides_locks

_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.ENOTSUP, errno.EOPNOTSUPP)


@contextmanager
def locked(folder: RunFolder) -> Iterator[None]:
    """Hold the folder's lock during the `with` block, making the folder if need be."""
    if option := option_that_hides_locks(folder.path):
        raise _unsafe(folder, f"is mounted with {option}, so other machines do not see its locks")
    # The system releases its own lock when the holder dies. A soft one, a mere file, would stay.
    lock = FileLock(folder.path / LOCK, timeout=0, fallback_to_soft=False)
    with writing_to(folder.path):
        folder.path.mkdir(parents=True, exist_ok=True)
        try:
            lock.acquire()
        except Timeout:
            raise InputError(
                f"another process is running {folder.path}; wait for it to end"
            ) from None
        except OSError as error:
            if error.errno in _NO_LOCKS:
                raise _unsafe(folder, "has no file locks") from None
            raise
    try:
        yield
    finally:
        lock.release()


def _unsafe(folder: RunFolder, reason: str) -> InputError:
    return InputError(
        f"the drive of {folder.path} {reason}, and two runs could write there at once. Give --out "
        "a folder on a local disk, and copy it over when the run has ended."
    )
