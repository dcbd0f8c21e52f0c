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

_RECORDED_ONLY = ("creditsim", "pyarrow", "ray")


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


def source_hash(task_module: str) -> str:
    """Of the engine's package and the task's. A version number misses an edited checkout."""
    code = hashlib.sha256()
    for package in ("creditsim", task_module.partition(".")[0]):
        top = Path((sys.modules.get(package) or import_module(package)).__file__ or "")
        for path in sorted(top.parent.rglob("*.py")) if top.stem == "__init__" else [top]:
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
