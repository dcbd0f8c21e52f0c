"""Experiment specs. These are the parts from which a task builds the schema of its own."""

from creditsim.spec.schema import (
    Count,
    Date,
    Fraction,
    InputPath,
    Levels,
    Number,
    Positive,
    Section,
    Spec,
    Study,
)

__all__ = [
    "Count",
    "Date",
    "Fraction",
    "InputPath",
    "Levels",
    "Number",
    "Positive",
    "Section",
    "Spec",
    "Study",
]
