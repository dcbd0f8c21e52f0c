"""Sentences about the data, and how much each matters."""

from collections.abc import Iterable
from enum import Enum, auto
from typing import Self


class Severity(Enum):
    """This says whether a `Note` informs or warns.

    Examples
    --------
    >>> from creditsim.task import Note, Severity
    >>> Note("500 loans were read.").severity is Severity.INFO
    True
    """

    INFO = auto()
    WARNING = auto()


class Note(str):
    """A note is a sentence for `Design.notes`. A plain string there has the severity `INFO`.

    Examples
    --------
    >>> from creditsim.task import Note
    >>> Note.warning("half of the loans are defaults.")
    'Warning: half of the loans are defaults.'
    """

    severity = Severity.INFO

    @classmethod
    def warning(cls, text: str) -> Self:
        """Make a note about something that may make the results mislead."""
        note = cls(f"Warning: {text}")
        note.severity = Severity.WARNING
        return note


def warnings_among(notes: Iterable[str]) -> list[str]:
    return [note for note in notes if isinstance(note, Note) and note.severity is Severity.WARNING]
