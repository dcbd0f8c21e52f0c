"""What a task gives the engine, and what it may read of a run. Start with `Task`."""

from creditsim.hashing import digest, named_seed
from creditsim.task.base import Task, View
from creditsim.task.compiling import report_compiling
from creditsim.task.design import (
    INDEPENDENT,
    PERIOD,
    PLAIN_FIT,
    Cell,
    Design,
    Device,
    Draw,
    Extra,
    Model,
    Period,
    Resampling,
    Result,
    Settings,
)
from creditsim.task.gpus import GpuError, emulated_gpus
from creditsim.task.measures import Measure, Measured, UnitMeasures
from creditsim.task.metrics import Better, Contrast, Interval, Metric, Uncertainty
from creditsim.task.notes import Note, Severity
from creditsim.task.reading import RunReader
from creditsim.task.sample import Sample
from creditsim.user_code.digests import object_digest
from creditsim.user_code.files import FileDefinition
from creditsim.user_code.following import code_used_by

__all__ = [
    "INDEPENDENT",
    "PERIOD",
    "PLAIN_FIT",
    "Better",
    "Cell",
    "Contrast",
    "Design",
    "Device",
    "Draw",
    "Extra",
    "FileDefinition",
    "GpuError",
    "Interval",
    "Measure",
    "Measured",
    "Metric",
    "Model",
    "Note",
    "Period",
    "Resampling",
    "Result",
    "RunReader",
    "Sample",
    "Settings",
    "Severity",
    "Task",
    "Uncertainty",
    "UnitMeasures",
    "View",
    "code_used_by",
    "digest",
    "emulated_gpus",
    "named_seed",
    "object_digest",
    "report_compiling",
]
