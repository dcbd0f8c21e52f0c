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
    """Say whether a file that is mapped into memory here may be removed, and stays readable.

    Windows refuses the removal. On a network drive it succeeds, and the reader crashes.
    """
    return sys.platform != "win32" and not _mount_of(folder)[0].startswith(_NETWORK_TYPES)


def option_that_hides_locks(folder: Path) -> str | None:
    """Give the mount option, if any, that hides a lock taken here from other machines."""
    kind, options = _mount_of(folder)
    hiding = _LOCAL_LOCKS.intersection(options) if kind.startswith(_NETWORK_TYPES) else ()
    return min(hiding, default=None)


def replace_file(source: Path, target: Path) -> None:
    """Move a file over another.

    Windows refuses while a reader or a virus scanner has either open, so there we wait.
    """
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
    """Make a new name in the folder outlast a power cut, where the system has a way."""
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
    """Give the type and the mount options of the file system that holds the path."""
    resolved = path.resolve()
    partitions = psutil.disk_partitions(all=True)
    mounts = [mount for mount in partitions if resolved.is_relative_to(mount.mountpoint)]
    # The deepest, and of two at one place the later, which hides the earlier.
    mount = max(reversed(mounts), key=lambda mount: len(mount.mountpoint), default=None)
    return ("", []) if mount is None else (mount.fstype.lower(), mount.opts.split(","))
