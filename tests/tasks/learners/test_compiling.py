"""Kernels compile where no cache can be written."""

from creditsim_tasks.learners.compiling import kernel


def test_a_kernel_runs_where_no_cache_can_be_written(monkeypatch):
    def refuse(*_):
        raise PermissionError

    monkeypatch.setattr("numba.core.caching._CacheLocator.ensure_cache_path", refuse)
    doubled = kernel(lambda value: 2 * value)
    assert doubled(21) == 42
    assert doubled.signatures
    assert doubled.stats.cache_path is None
