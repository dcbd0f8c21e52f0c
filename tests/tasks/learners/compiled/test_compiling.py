"""A kernel's cache is never stale, and a kernel compiles where none can be written."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import creditsim_tasks
from creditsim_tasks.learners.compiled.compiling import kernel
from helpers import finish, folder_content, loan_spec, saved, start


def test_a_kernel_runs_where_no_cache_can_be_written(monkeypatch):
    def refuse(*_):
        raise PermissionError

    monkeypatch.setattr("numba.core.caching._CacheLocator.ensure_cache_path", refuse)
    doubled = kernel(lambda value: 2 * value)
    assert doubled(21) == 42
    assert doubled.signatures
    assert doubled.stats.cache_path is None


HELPER = """
from creditsim_tasks.learners.compiled.compiling import kernel

@kernel
def step(value):
    return value + {}
"""
CALLER = """
from creditsim_tasks.learners.compiled.compiling import kernel
from creditsim_tasks.learners.helper import step

@kernel
def two_steps(value):
    return step(step(value))
"""
CALL = """
from creditsim_tasks.learners.caller import two_steps
print(two_steps(0), "cached" if two_steps.stats.cache_hits else "compiled")
"""
ANOTHER_PROCESSOR = """
from llvmlite import binding
import numba

binding.get_host_cpu_name = lambda: "generic"
"""


@pytest.fixture
def learners():
    """A copy of the package in the working folder, with a kernel whose helper has its own file."""
    package = Path(creditsim_tasks.__file__).parent
    shutil.copytree(package, package.name, ignore=shutil.ignore_patterns("__pycache__"))
    folder = Path(package.name, "learners")
    (folder / "helper.py").write_text(HELPER.format(1))
    (folder / "caller.py").write_text(CALLER)
    return folder


def printed(code):
    return subprocess.check_output([sys.executable, "-Bc", code], text=True).strip()


def test_an_edit_to_a_helper_in_another_file_recompiles_the_kernel(learners):
    assert printed(CALL) == "2 compiled"
    assert printed(CALL) == "2 cached"
    (learners / "helper.py").write_text(HELPER.format(10))
    assert printed(CALL) == "20 compiled"


def test_unlike_processors_share_no_file_of_the_cache(learners, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(Path("cache").absolute()))
    printed(CALL)
    before = folder_content("cache")
    assert printed(ANOTHER_PROCESSOR + CALL) == "2 compiled"
    assert before.items() < folder_content("cache").items()


def test_a_run_says_that_it_compiles_only_the_first_time(monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(Path("cache").absolute()))
    spec = saved(loan_spec(models={"lasso": {}}))
    said = [finish(start("run", spec, "--workers", 0, "--no-report", "--out", out)) for out in "ab"]
    assert [text.count("Compiling") for text in said] == [1, 0]
