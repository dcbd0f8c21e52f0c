"""Which code is running, so that results from different code are never mixed unawares.

A run records the versions of its libraries and a hash of a user's task, and compares them when it
is extended. Every node must match the driver, and kept views are marked with a hash of the source.
"""

import hashlib
import platform
import sys
from collections.abc import Iterable, Mapping
from contextlib import suppress
from importlib import import_module
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

from creditsim.task.base import AnyTask
from creditsim.task.finding import is_installed
from creditsim.user_code.following import Follower, followed
from creditsim.user_code.libraries import own_packages
from creditsim.user_code.parcels import Parcel

_RECORDED_ONLY = ("creditsim", "pyarrow", "ray")
_MEMBERS_THAT_DECIDE_NO_UNIT = (
    *("spec_type", "main_metric", "headline_sql", "libraries", "gpu_problem", "views", "report"),
    *("derived_metrics", "headline_metrics", "closing_tables", "cautions", "declared_metrics"),
    *("metric_uncertainty", "describes_the_fit", "lower_is_better", "main_sample"),
    *("gives_only_declared_metrics", "answer", "column_forms", "unit_measures", "own_samples"),
)


def numerical_libraries(task: AnyTask) -> list[str]:
    return ["numpy", *task.libraries]


def recorded_versions(task: AnyTask) -> dict[str, str]:
    by_library = versions([*_RECORDED_ONLY, *numerical_libraries(task)])
    return {"python": platform.python_version(), **by_library}


def versions(libraries: Iterable[str]) -> dict[str, str]:
    by_library = {}
    for library in libraries:
        with suppress(PackageNotFoundError):
            # Without the build, so that a GPU node's torch agrees with a CPU node's.
            by_library[library] = version(library).partition("+")[0]
    return by_library


def is_built_in(task: AnyTask) -> bool:
    return type(task).__module__.partition(".")[0] in own_packages()


def code_of_task(task: AnyTask) -> dict[str, str]:
    """Hash the code that decides a task's units. A built-in task has its `version` instead."""
    if is_built_in(task):
        return {}
    package = type(task).__module__.partition(".")[0]
    return followed(type(task), Follower(package, _MEMBERS_THAT_DECIDE_NO_UNIT))


def module_on_nodes(task: AnyTask) -> str:
    """Name a module of the package whose source every node must have.

    A task that is given as a class is sent along, and needs only the engine.
    """
    return type(task).__module__ if is_installed(task) else "creditsim"


def in_a_parcel(task: AnyTask, content: object = None) -> Parcel:
    """Pack the task, or else this content, with any of the user's code that the task uses."""
    follower = Follower()
    if not is_installed(task):
        follower.digest(task, [])
    return Parcel(content or task, follower)


def code_of_views(task: AnyTask) -> str:
    class_hash = "" if is_installed(task) else Follower().digest(type(task), [])
    return source_hash(module_on_nodes(task)) + class_hash


def source_hash(task_module: str) -> str:
    """Hash the engine's source and the task's, since a version number misses an edited checkout."""
    code = hashlib.sha256()
    for package in ("creditsim", task_module.partition(".")[0]):
        top = Path((sys.modules.get(package) or import_module(package)).__file__ or "")
        sources = (path for kind in ("*.py", "*.cu") for path in top.parent.rglob(kind))
        for path in sorted(sources) if top.stem == "__init__" else [top]:
            code.update(path.read_bytes())
    return code.hexdigest()[:16]


def installed(task_module: str, libraries: Iterable[str]) -> dict[str, str]:
    return {**versions(libraries), "creditsim's source": source_hash(task_module)}


def differences(ours: Mapping[str, str], theirs: Mapping[str, str], names: Iterable[str]) -> str:
    """List the versions that differ, as in "numpy 2.1 against 2.3", or give an empty text."""
    return ", ".join(
        f"{name} {theirs.get(name, 'missing')} against {ours.get(name, 'none')}"
        for name in names
        if ours.get(name) != theirs.get(name)
    )
