"""A folder that holds several runs, such as those of a spec with `each`."""

from collections.abc import Sequence
from pathlib import Path

from pydantic import BaseModel, ValidationError

from creditsim.errors import InputError
from creditsim.store.files import publish, writing_to
from creditsim.store.manifest import MANIFEST

EACH = "each.json"


class _Each(BaseModel):
    labels: list[str]


def publish_labels(parent: Path, labels: Sequence[str]) -> None:
    """Record which runs the spec has now. A run that has left it stays stored, and is not shown."""
    with writing_to(parent):
        publish(parent / EACH, _Each(labels=list(labels)).model_dump_json(indent=2) + "\n")


def runs_in(parent: Path) -> list[Path]:
    """List the run folders in a folder. The list is empty if that is itself a run."""
    if any(parent.glob(MANIFEST)):
        return []
    if any(parent.glob(EACH)):
        return [parent / label for label in _labels(parent / EACH) if (parent / label).exists()]
    marked = {file.parent for name in (MANIFEST, EACH) for file in parent.glob(f"*/{name}")}
    return [run for folder in sorted(marked) for run in runs_in(folder) or [folder]]


def _labels(path: Path) -> list[str]:
    try:
        return _Each.model_validate_json(path.read_bytes()).labels
    except (OSError, ValidationError):
        raise InputError(f"{path} is damaged. Run the spec again to restore it.") from None
