"""Experiment specs. These are the parts from which a task builds the schema of its own."""

from creditsim.errors import KeyPath, unknown
from creditsim.spec.decoding import encoding_of
from creditsim.spec.evolution import settings_for_key
from creditsim.spec.schema import (
    ColumnName,
    Count,
    Date,
    Fraction,
    InputPath,
    Levels,
    NonNegative,
    Number,
    OneOrMany,
    Positive,
    Section,
    Share,
    Spec,
    Study,
    Whole,
)
from creditsim.spec.source import SpecSource, parse_overrides

__all__ = [
    "ColumnName",
    "Count",
    "Date",
    "Fraction",
    "InputPath",
    "KeyPath",
    "Levels",
    "NonNegative",
    "Number",
    "OneOrMany",
    "Positive",
    "Section",
    "Share",
    "Spec",
    "SpecSource",
    "Study",
    "Whole",
    "encoding_of",
    "parse_overrides",
    "settings_for_key",
    "unknown",
]
