"""Finding and loading an estimator that lies in a file of the user's, such as beside the spec.

`located` runs when the spec is read, and makes the file's path absolute. `loaded` runs when the
models are checked for a run, and executes the file. Both pass any other estimator on unchanged.
"""

from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from creditsim.task import FileDefinition


class FromFile(str):
    """This is a class's import path, which is all that keys get. Workers get the class too."""

    definition: FileDefinition


def located(estimator: Any, locate: Callable[[Path], Path]) -> Any:
    """Name a class that lies beside the spec as `/folder/file.py:Class`, so that `score` and
    `replay` find it from the run folder. A module that Python can import keeps its name."""
    if type(estimator) is not str:
        return estimator
    place, _, name = estimator.rpartition(":" if ":" in estimator else ".")
    if ":" in estimator and place.endswith(".py"):
        return f"{locate(Path(place))}:{name}"
    packages = place.split(".")
    if not all(map(str.isidentifier, packages)) or _is_importable(packages[0]):
        return estimator
    files = (Path(*packages).with_suffix(".py"), Path(*packages, "__init__.py"))
    return next((f"{file}:{name}" for file in map(locate, files) if file.is_file()), estimator)


def _is_importable(package: str) -> bool:
    try:
        return find_spec(package) is not None
    except ValueError:  # It is loaded already, and came from no file.
        return True


def loaded(estimator: Any) -> Any:
    """Run the file, if the estimator is named as `file.py:Class`."""
    place, _, name = estimator.rpartition(":") if type(estimator) is str else ("", "", "")
    if not place.endswith(".py"):
        return estimator
    definition = FileDefinition(Path(place), name)
    named = FromFile(definition.import_path)
    named.definition = definition
    return named
