"""The experiments that ship with the package."""

from pathlib import Path

from creditsim.errors import InputError, unknown


def shipped_experiments() -> dict[str, Path]:
    package = Path(__file__).resolve().parents[1]
    installed = package.parent / "creditsim_experiments"
    folder = installed if installed.is_dir() else package.parents[1] / "experiments"
    return {path.stem: path for path in sorted(folder.glob("*.yaml"))}


def shipped_experiment(name: str) -> Path:
    shipped = shipped_experiments()
    if name not in shipped:
        raise InputError(unknown("shipped experiment", name, shipped))
    return shipped[name]
