"""Kernels load quickly from their cache, and compile where none can be written."""

import subprocess
import sys

import pytest

from creditsim_tasks.learners.compiled.compiling import LOADS_WITHOUT_THE_COMPILER, kernel


def test_a_kernel_runs_where_no_cache_can_be_written(monkeypatch):
    def refuse(*_):
        raise PermissionError

    monkeypatch.setattr("numba.core.caching._CacheLocator.ensure_cache_path", refuse)
    doubled = kernel(lambda value: 2 * value)
    assert doubled(21) == 42
    assert doubled.signatures
    assert doubled.stats.cache_path is None


KERNELS = """
import sys
import numpy as np
from creditsim_tasks.learners.compiled.compiling import kernel

@kernel
def sorted_logs(values):
    return np.sort(np.log(values))

print(sorted_logs(np.array([np.e, 1.0])), "numba.np.arraymath" in sys.modules)
if sys.argv[1] == "again":
    print(sorted_logs(np.ones(1, np.float32)), sum(sorted_logs.stats.cache_hits.values()))
"""


@pytest.mark.skipif(not LOADS_WITHOUT_THE_COMPILER, reason="only with the tested Numba")
def test_a_cached_kernel_loads_without_the_compiler_and_can_still_compile(tmp_path):
    (script := tmp_path / "kernels.py").write_text(KERNELS)

    def printed(which):
        return subprocess.check_output([sys.executable, script, which], text=True).splitlines()

    assert printed("first") == ["[0. 1.] True"]
    assert printed("again") == ["[0. 1.] False", "[0.] 1"]
