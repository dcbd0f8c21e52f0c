"""`manifest.json`: what a run folder holds, and where and with what it was computed."""

import json
from datetime import datetime
from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel

from creditsim.errors import InputError

FORMAT_VERSION = 1
MANIFEST = "manifest.json"


class Launch(BaseModel):
    """This records one call of `run` that had units to compute."""

    started_at: datetime
    finished_at: datetime | None = None
    workers: int
    processors: list[str] = []
    hosts: list[str]
    versions: dict[str, str]


class CodeUsed(BaseModel):
    """This records the user's code behind some jobs, where their keys do not hold it."""

    of: str
    """The code belongs to a `task` or to a `model`."""
    code: dict[str, str]
    jobs: list[str]


class TaskFacts(BaseModel):
    """These facts about a user's task let its run folder open without the task's code."""

    main_metric: str
    headline_sql: str | None = None
    sql_views: dict[str, str] = {}


class Driver(BaseModel):
    """This is the process that is writing the folder, or was until it was killed."""

    host: str
    pid: int
    started: float
    """The start time tells this process from a later one that is given the same id."""
    waits_for: list[str] = []
    """A queued run waits for these folders, whose paths are relative to its own."""


class Manifest(BaseModel):
    format_version: int = FORMAT_VERSION
    task: str
    spec: dict[str, Any]
    data_hash: str | None
    notes: list[str]
    warnings: list[str] | None = None
    """These notes are warnings. The first release marked them only in their text."""
    factors: list[str]
    auto_device: Literal["cpu", "cuda"] | None
    """This is the device that `device: auto` chose when it was first used in this folder."""
    plan: str
    """This names the folder under `plans/` that holds the current spec's tables."""
    tables: list[str]
    created_at: datetime
    launches: list[Launch]
    code: list[CodeUsed] = []
    mixes_code: bool = False
    """This is true once an edit to the user's code was accepted beside results from before it."""
    task_facts: TaskFacts | None = None
    driver: Driver | None = None

    def is_warning(self, note: str) -> bool:
        return note.startswith("Warning") if self.warnings is None else note in self.warnings


def read_manifest(folder: Path) -> Manifest:
    path = folder / MANIFEST
    try:
        if not folder.exists():
            raise InputError(f"{folder} is not a run: there is no such folder")
        if not path.is_file():
            raise InputError(f"{folder} is not a run: it holds no {MANIFEST}")
        content = json.loads(path.read_bytes())
        if content["format_version"] > FORMAT_VERSION:
            raise InputError(
                f"{folder} has format {content['format_version']}, and this creditsim reads up to "
                f"format {FORMAT_VERSION}. Upgrade creditsim to open it."
            )
        return Manifest.model_validate(content)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except (ValueError, KeyError, TypeError):
        raise InputError(
            f"{folder} is not a run: its {MANIFEST} is damaged or belongs to another program. If "
            "it was a run, delete that file and run its spec again; no stored unit is lost."
        ) from None
