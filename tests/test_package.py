"""The package installs where it says, and its wheel holds all that a run needs."""

import shutil
import subprocess
import sys
import tomllib
import venv
import zipfile
from importlib.metadata import distributions
from pathlib import Path

import pytest
from hatchling.builders.wheel import WheelBuilder
from packaging.requirements import Requirement
from packaging.specifiers import SpecifierSet
from packaging.utils import canonicalize_name

from helpers import CLI, child_environment

ROOT = Path(__file__).parents[1]


def test_a_run_from_the_wheel_beside_a_users_own_tasks_module(tmp_path):
    [wheel] = WheelBuilder(str(ROOT)).build(directory="dist", versions=["standard"])
    site = tmp_path / "site"
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(site)
    for package in ("creditsim", "creditsim_tasks"):
        assert (site / package / "py.typed").is_file()
    kernels = {path.name for path in (ROOT / "tasks/creditsim_tasks/gpu").glob("*.cu")}
    assert {path.name for path in (site / "creditsim_tasks/gpu").glob("*.cu")} == kernels
    assert "common.cu" in kernels
    Path("tasks.py").write_text("raise SystemExit('the wrong tasks')")
    # Only the wheel's copy has this name, so the checkout cannot stand in for it.
    (site / "creditsim_experiments/elbe.yaml").rename(site / "creditsim_experiments/packed.yaml")
    finished = subprocess.run(
        [*CLI, "run", "packed", "--workers", "0", "--set", "studies.bootstrap.replicates=2"],
        env=child_environment(PYTHONPATH=str(site)),
        capture_output=True,
        text=True,
    )
    assert finished.returncode == 0, finished.stderr
    assert ">elbe</h1>" in Path("runs/elbe/report.html").read_text()


def test_every_pin_installs_on_every_python_of_the_stated_range():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    releases = [f"3.{minor}.{patch}" for minor in range(8, 30) for patch in range(20)]
    pythons = list(SpecifierSet(project["requires-python"]).filter(releases))
    installed = {(canonicalize_name(one.name), one.version): one for one in distributions()}
    lines = [line.partition("#")[0] for line in (ROOT / "constraints.txt").read_text().splitlines()]
    needs = {}
    for pin in map(Requirement, filter(None, lines)):
        [exactly] = pin.specifier
        if found := installed.get((canonicalize_name(pin.name), exactly.version)):
            needs[pin] = SpecifierSet(found.metadata.get("Requires-Python", ""))
    if not needs:
        pytest.skip("the pinned versions are not installed")
    refusals = [
        (pin.name, python)
        for pin, needed in needs.items()
        for python in pythons
        if python not in needed
        and (pin.marker is None or pin.marker.evaluate({"python_full_version": python}))
    ]
    assert refusals == []


@pytest.mark.skipif(shutil.which("make") is None, reason="make is not installed")
def test_the_demo_installs_no_tools_and_no_pytorch_and_the_checks_then_install_them():
    for name in ("Makefile", "pyproject.toml", "constraints.txt"):
        shutil.copy(ROOT / name, name)
    # An environment whose programs only note how they were called.
    (programs := Path(".venv/bin")).mkdir(parents=True)
    (programs / "python").symlink_to(sys.executable)
    for name in ("pip", "creditsim", "zensical"):
        (programs / name).write_text(f'#!/bin/sh\necho {name} "$@" >> calls\n')
        (programs / name).chmod(0o755)

    def calls_of(target):
        Path("calls").unlink(missing_ok=True)
        subprocess.run(["make", "PYTHON=true", target], check=True, capture_output=True)
        return Path("calls").read_text().splitlines()

    *installs, run = calls_of("demo")
    assert all("--no-deps" in call for call in installs if "--editable" in call)
    asked_for = {Requirement(one).name for one in Path(".venv/for-demo.txt").read_text().split()}
    declared = tomllib.loads(Path("pyproject.toml").read_text("utf-8"))["project"]["dependencies"]
    assert {Requirement(one).name for one in declared} ^ asked_for == {"torch"}
    assert calls_of("demo") == [run]
    assert calls_of("install")[0].endswith("--editable .")
    assert calls_of("docs")[0].endswith("--editable .[dev]")


@pytest.mark.skipif(shutil.which("make") is None, reason="make is not installed")
def test_an_environment_without_pip_is_left_as_it_is_until_it_is_removed():
    shutil.copy(ROOT / "Makefile", "Makefile")
    venv.create(".venv", symlinks=True)  # uv makes its environments without pip too.
    Path(".venv/users_package.py").touch()
    before = sorted(Path(".venv").rglob("*"))
    command = ["make", f"PYTHON={sys.executable}", ".venv/bin/pip"]

    refused = subprocess.run(command, capture_output=True, text=True)
    assert sorted(Path(".venv").rglob("*")) == before
    assert refused.returncode != 0
    assert "or remove .venv" in refused.stderr

    shutil.rmtree(".venv")
    subprocess.run(command, check=True, capture_output=True)
    assert Path(".venv/bin/pip").exists()
