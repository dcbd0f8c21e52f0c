"""Run folders on drives that are pretended to be NFS or SMB, or to behave as on Windows."""

import errno
import fcntl
from pathlib import Path
from types import SimpleNamespace

import psutil
import pyarrow as pa
import pytest

import creditsim
from creditsim.store.result_files import list_files
from helpers import run_here, saved, toy_spec


@pytest.fixture
def mount(monkeypatch, tmp_path):
    def as_drive(kind, options="rw"):
        mounts = [("/", "ext4", "rw"), (str(tmp_path), kind, options)]
        listed = [SimpleNamespace(mountpoint=m, fstype=f, opts=o) for m, f, o in mounts]
        monkeypatch.setattr(psutil, "disk_partitions", lambda all: listed)

    return as_drive


@pytest.fixture
def many_files(monkeypatch):
    monkeypatch.setattr("creditsim.store.writer.MAX_BUFFERED_BYTES", 0)
    monkeypatch.setattr("creditsim.execution.scheduler.LARGEST_BATCH", 1)


@pytest.mark.parametrize("kind", ["nfs4", "cifs", "fuse.sshfs"])
def test_nothing_is_mapped_and_an_open_run_outlives_a_merge(mount, many_files, monkeypatch, kind):
    mount(kind)
    monkeypatch.setattr(pa, "memory_map", lambda *_: pytest.fail("a file was mapped"))
    early = creditsim.open_run(run_here(toy_spec(5)).path)
    first_files = list_files(Path("run/results"))
    assert run_here(toy_spec(30)).counts()["done"] == 60
    assert not any(path.exists() for path in first_files)
    assert len(early.table("units")) == 10


def test_large_files_are_read_in_place_and_a_lost_one_is_an_error(mount, monkeypatch):
    expected = run_here(toy_spec(5)).table("units")
    mount("nfs")
    monkeypatch.setattr("creditsim.store.result_files.SMALL_FILE_BYTES", 1)
    assert creditsim.open_run("run").table("units") == expected
    opened = creditsim.open_run("run")
    list_files(Path("run/results"))[0].unlink()
    with pytest.raises(creditsim.InputError, match="Open the run again"):
        opened.table("units")


def test_merged_files_that_cannot_be_removed_yet_never_count_twice(many_files, monkeypatch):
    unlink = Path.unlink

    def refusing(path, **options):
        if path.suffix == ".parquet":
            raise PermissionError
        unlink(path, **options)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "unlink", refusing)
        for replicates in (25, 40):
            assert len(run_here(toy_spec(replicates)).sql("from _records")) == 2 * replicates
    assert len(run_here(toy_spec(60)).sql("from _records")) == 120
    assert len(list_files(Path("run/results"))) <= 16


@pytest.mark.parametrize("number", [errno.ENOSYS, errno.ENOLCK])
def test_a_drive_without_locks_is_refused(refused, monkeypatch, number):
    def unsupported(*_):
        raise OSError(number, "no locks")

    monkeypatch.setattr(fcntl, "flock", unsupported)
    assert "has no file locks" in refused("run", saved(toy_spec()))


def test_a_drive_whose_locks_stay_on_this_machine_is_refused_but_can_be_read(mount, refused):
    run_here(toy_spec())
    mount("nfs", "rw,nolock,local_lock=all")
    assert "mounted with local_lock=all" in refused("run", saved(toy_spec()), "--out", "run")
    assert creditsim.open_run("run").counts()["done"] == 8
