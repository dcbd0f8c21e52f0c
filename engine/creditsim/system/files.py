"""What a drive lets us do with a file that another process may have open."""

import errno
import os
import sys
import time
from pathlib import Path

import psutil

_NETWORK_TYPES = (
    *("nfs", "cifs", "smb", "afp", "afs", "webdav", "davfs"),
    *("lustre", "gpfs", "beegfs", "ceph", "glusterfs", "panfs", "wekafs"),
    *("fuse", "macfuse", "9p", "virtiofs", "drvfs", "vboxsf"),
)
_LOCAL_LOCKS = {"nolock", "nolocks", "local_lock=all", "local_lock=flock", "localflock", "nobrl"}
_REPLACE_SECONDS = 10.0


def can_map_files(folder: Path) -> bool:
    """Whether a file that is mapped into memory here may be removed, and then stays readable.

    Windows refuses the removal. On a network drive it succeeds, and the reader crashes.
    """
    return sys.platform != "win32" and not _mount_of(folder)[0].startswith(_NETWORK_TYPES)


def option_that_hides_locks(folder: Path) -> str | None:
    """The mount option, if any, by which other machines do not see a lock taken here."""
    kind, options = _mount_of(folder)
    hiding = _LOCAL_LOCKS.intersection(options) if kind.startswith(_NETWORK_TYPES) else ()
    return min(hiding, default=None)


def replace_file(source: Path, target: Path) -> None:
    """Windows refuses while a reader or a virus scanner has either open, so there we wait."""
    deadline = time.monotonic() + (_REPLACE_SECONDS if sys.platform == "win32" else 0)
    while True:
        try:
            source.replace(target)
            return
        except PermissionError:
            if time.monotonic() >= deadline:
                raise
            time.sleep(0.05)


def sync_folder(folder: Path) -> None:
    """Make a new name in it outlast a power cut, where the system has a way."""
    if sys.platform != "win32":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # Some network drives have none.
                raise
        finally:
            os.close(descriptor)


def _mount_of(path: Path) -> tuple[str, list[str]]:
    """The type and the options of the file system that holds it."""
    resolved = path.resolve()
    mounts = [
        one for one in psutil.disk_partitions(all=True) if resolved.is_relative_to(one.mountpoint)
    ]
    # The deepest, and of two at one place the later, which hides the earlier.
    mount = max(reversed(mounts), key=lambda one: len(one.mountpoint), default=None)
    return ("", []) if mount is None else (mount.fstype.lower(), mount.opts.split(","))
