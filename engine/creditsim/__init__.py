"""A simulation engine: plan an experiment, run it on Ray, store and query the results.

The public modules are this one and, for writing a task, `task`, `spec`, `report`, `statistics`,
`tables`, `wording` and `cli`, each with what its `__all__` lists. All others are private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from creditsim.errors import InputError, RunStopped, SettingError

if TYPE_CHECKING:
    from creditsim.api import (
        Run,
        Runs,
        check_library,
        check_memory,
        compare_runs,
        estimate,
        open_run,
        plan,
        query,
        run,
        simulate,
    )

__all__ = [
    "InputError",
    "Run",
    "RunStopped",
    "Runs",
    "SettingError",
    "check_library",
    "check_memory",
    "compare_runs",
    "estimate",
    "open_run",
    "plan",
    "query",
    "run",
    "simulate",
]


def __getattr__(name: str) -> Any:
    # Imported on first use, so that `creditsim --help` loads no numerical library.
    if name not in __all__:
        raise AttributeError(f"module 'creditsim' has no attribute {name!r}")
    return getattr(import_module("creditsim.api"), name)


def __dir__() -> list[str]:
    return __all__
