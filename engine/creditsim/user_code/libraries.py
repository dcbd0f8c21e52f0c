"""Telling a library, which counts by its version, from the user's own code."""

import sys
from functools import cache
from importlib.metadata import PackageNotFoundError, distribution, packages_distributions, version
from importlib.util import find_spec
from pathlib import Path

_INSTALL_FOLDERS = ("site-packages", "dist-packages")


@cache
def own_packages() -> frozenset[str]:
    """Name the packages of creditsim itself, which may be an editable checkout."""
    try:
        modules = [entry.module for entry in distribution("creditsim").entry_points]
    except PackageNotFoundError:
        modules = []
    return frozenset({"creditsim", *(module.partition(".")[0] for module in modules)})


def is_library(module: str) -> bool:
    """Say whether a module is part of Python, of creditsim or of a package that pip has copied."""
    package = module.partition(".")[0]
    if package == "__main__":
        return False
    if package in sys.stdlib_module_names or package in own_packages():
        return True
    if (folder := folder_holding(package)) is None:
        # A compiled library can name modules that are in no file. The user's may be unloaded.
        return package in sys.modules
    return folder.name in _INSTALL_FOLDERS or (
        any(folder.glob("*.dist-info")) and package in packages_distributions()
    )


def folder_holding(package: str) -> Path | None:
    """Give the folder from which a package would be imported, without importing it."""
    try:
        spec = find_spec(package)
    except (ImportError, ValueError):  # As for a module that was made from a file by hand.
        file = getattr(sys.modules.get(package), "__file__", None)
        return Path(file).parent if file else None
    if spec is not None and spec.submodule_search_locations:
        return Path(next(iter(spec.submodule_search_locations))).parent
    return Path(spec.origin).parent if spec and spec.has_location and spec.origin else None


@cache
def version_of(package: str) -> tuple[str, str] | None:
    """Give the name and version of a package's distribution. Python's own packages have none."""
    if package in sys.stdlib_module_names:
        return None
    names = ["creditsim" if package in own_packages() else package]
    try:
        distribution(names[0])
    except (PackageNotFoundError, ValueError):
        names = packages_distributions().get(package, [])  # Slow, so only where names differ.
    # Without the build, so that a GPU node's torch agrees with a CPU node's.
    return (names[0], version(names[0]).partition("+")[0]) if names else None
