"""A simulation engine: plan an experiment, run it on Ray, store and query the results.

The public modules are this one and, for writing a task, `task`, `spec` and `report`, each with
what its `__all__` lists. All others are private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from creditsim.errors import InputError, RunStopped, SettingError

if TYPE_CHECKING:
    from creditsim.api import Run, open_run
    from creditsim.results.combined import query
    from creditsim.running.estimating import estimate
    from creditsim.running.runner import plan, run

__all__ = [
    "InputError",
    "Run",
    "RunStopped",
    "SettingError",
    "estimate",
    "open_run",
    "plan",
    "query",
    "run",
]

_HOMES = {
    "estimate": "running.estimating",
    "query": "results.combined",
    "Run": "api",
    "open_run": "api",
    "plan": "running.runner",
    "run": "running.runner",
}


def __getattr__(name: str) -> Any:
    # Imported on first use, so that `creditsim --help` loads no numerical library.
    if name not in _HOMES:
        raise AttributeError(f"module 'creditsim' has no attribute {name!r}")
    return getattr(import_module(f"creditsim.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
