"""Which code is running, so that results from different code are never mixed unawares."""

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
_DECIDE_NO_UNIT = (
    *("spec_type", "main_metric", "headline_sql", "libraries", "gpu_problem", "views", "report"),
    *("derived_metrics", "headline_metrics", "closing_tables", "cautions", "declared_metrics"),
    *("metric_uncertainty", "describes_the_fit", "lower_is_better", "main_sample"),
    *("gives_only_declared_metrics", "answer", "column_forms", "unit_measures", "own_samples"),
)


def numerical_libraries(task: AnyTask) -> list[str]:
    return ["numpy", *task.libraries]


def recorded_versions(task: AnyTask) -> dict[str, str]:
    found = versions([*_RECORDED_ONLY, *numerical_libraries(task)])
    return {"python": platform.python_version(), **found}


def versions(libraries: Iterable[str]) -> dict[str, str]:
    found = {}
    for library in libraries:
        with suppress(PackageNotFoundError):
            # Without the build, so that a GPU node's torch agrees with a CPU node's.
            found[library] = version(library).partition("+")[0]
    return found


def is_built_in(task: AnyTask) -> bool:
    return type(task).__module__.partition(".")[0] in own_packages()


def code_of_task(task: AnyTask) -> dict[str, str]:
    """What decides its units. A built-in task answers for that with its `version`."""
    if is_built_in(task):
        return {}
    package = type(task).__module__.partition(".")[0]
    return followed(type(task), Follower(package, _DECIDE_NO_UNIT))


def module_on_nodes(task: AnyTask) -> str:
    """Of the package whose source every node must have. A task given as a class is sent along."""
    return type(task).__module__ if is_installed(task) else "creditsim"


def in_a_parcel(task: AnyTask, content: object = None) -> Parcel:
    """Pack the task, or else this content, with any of the user's code that the task uses."""
    follower = Follower()
    if not is_installed(task):
        follower.digest(task, [])
    return Parcel(content or task, follower)


def code_of_views(task: AnyTask) -> str:
    own = "" if is_installed(task) else Follower().digest(type(task), [])
    return source_hash(module_on_nodes(task)) + own


def source_hash(task_module: str) -> str:
    """Of the engine's package and the task's. A version number misses an edited checkout."""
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
    """Such as "numpy 2.1 against 2.3"; empty if there are none."""
    return ", ".join(
        f"{name} {theirs.get(name, 'missing')} against {ours.get(name, 'none')}"
        for name in names
        if ours.get(name) != theirs.get(name)
    )
