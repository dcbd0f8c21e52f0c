"""The errors that a user can act on. Any other exception is a fault of the program."""

from collections.abc import Iterable
from difflib import get_close_matches

from creditsim.wording import listing

KeyPath = tuple[str | int, ...]

_NAMES_LISTED = 20


class InputError(Exception):
    """The spec, the data or an argument is wrong. The message names the cause."""


class SettingError(InputError):
    """A wrong value at `path` in a spec. The engine adds the file and the line."""

    def __init__(self, path: KeyPath, problem: str) -> None:
        super().__init__(path, problem)
        self.path = path
        self.problem = problem

    def __str__(self) -> str:
        key = ".".join(map(str, self.path))
        return f"{key}: {self.problem}" if key else self.problem


class RunStopped(Exception):
    """The run ended early. What had finished is stored, and running it again resumes."""


def unknown(kind: str, name: object, known: Iterable[str]) -> str:
    """Say that `name` does not exist, with the nearest valid name and the choices."""
    names = list(known)
    message = f"unknown {kind} {name!r}."
    by_folded = {choice.casefold(): choice for choice in names}
    if nearest := get_close_matches(str(name).casefold(), by_folded, n=1):
        message += f" Did you mean {by_folded[nearest[0]]!r}?"
    return f"{message} Choices: {listing(names, _NAMES_LISTED) or 'none'}."
