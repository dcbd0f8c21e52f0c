"""The branches for Windows and macOS, as far as Linux can take them."""

import signal
import subprocess
import tempfile
from pathlib import Path
from types import SimpleNamespace

import pytest

import creditsim
from creditsim.system import files, processes, signals
from helpers import loan_spec, saved


@pytest.fixture
def windows(monkeypatch):
    for module in (files, processes):
        monkeypatch.setattr(module, "sys", SimpleNamespace(platform="win32"))


def test_windows_has_its_own_home_temp_folder_and_quoting(monkeypatch, request):
    monkeypatch.setattr(tempfile, "tempdir", "/a/long/path/to/the/temp/folder")
    words = ["creditsim", "run", "my loans.yaml"]
    assert processes.temp_folder_for_sockets(16) == "/tmp"
    assert processes.shell_command(words) == "creditsim run 'my loans.yaml'"
    request.getfixturevalue("windows")
    assert processes.temp_folder_for_sockets(16) == tempfile.tempdir
    assert processes.shell_command(words) == 'creditsim run "my loans.yaml"'
    assert processes.home_variable() == "USERPROFILE"


def test_on_windows_a_detached_process_has_a_group_of_its_own(windows, monkeypatch):
    monkeypatch.setattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0x200, raising=False)
    monkeypatch.setattr(subprocess, "CREATE_NO_WINDOW", 0x8000000, raising=False)
    monkeypatch.setattr(subprocess, "Popen", lambda _, **options: options)
    options = processes.start_detached(["python"])
    assert options["creationflags"] == 0x8000200
    assert "start_new_session" not in options


def test_ctrl_break_stops_a_run_as_ctrl_c_does(monkeypatch):
    handlers = {}
    monkeypatch.setattr(signal, "SIGBREAK", 21, raising=False)
    monkeypatch.delattr(signal, "SIGHUP")
    monkeypatch.setattr(signal, "signal", handlers.__setitem__)
    signals.treat_stops_as_ctrl_c()
    assert handlers == dict.fromkeys([signal.SIGTERM, 21], signal.default_int_handler)


def test_on_windows_replacing_a_file_waits_for_its_reader(windows, monkeypatch):
    refusals = [PermissionError] * 3
    replace = Path.replace

    def refusing(source, target):
        if refusals:
            raise refusals.pop()
        replace(source, target)

    monkeypatch.setattr(Path, "replace", refusing)
    Path("new").write_text("new")
    files.replace_file(Path("new"), Path("old"))
    assert Path("old").read_text() == "new"
    assert not files.can_map_files(Path())


@pytest.mark.parametrize("library", ["xgboost", "lightgbm"])
def test_a_mac_without_openmp_is_told_how_to_get_it(refused, monkeypatch, library):
    def failing(name):
        raise OSError("dlopen: Library not loaded: @rpath/libomp.dylib")

    monkeypatch.setattr(processes, "sys", SimpleNamespace(platform="darwin"))
    monkeypatch.setattr(processes, "import_module", failing)
    message = refused("run", saved(loan_spec(models={library: {}})))
    assert f"{library} cannot load" in message
    assert "brew install libomp" in message
    kernel = loan_spec(models={"xgboost": {"backend": "kernel"}})
    assert len(creditsim.plan(kernel, progress=False)) == 1
