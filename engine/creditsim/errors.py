"""The errors that a user can act on. Any other exception is a fault of the program."""

from collections.abc import Iterable
from difflib import get_close_matches

from creditsim.wording import listing

KeyPath = tuple[str | int, ...]

_NAMES_LISTED = 20


class InputError(Exception):
    """The spec, the data or an argument is wrong. The message names the cause.

    Examples
    --------
    >>> import creditsim
    >>> try:
    ...     creditsim.open_run("nowhere")
    ... except creditsim.InputError as error:
    ...     print(error)
    nowhere is not a run: there is no such folder
    """


class SettingError(InputError):
    """A value in a spec is wrong. The engine adds the file and the line to the message.

    Parameters
    ----------
    path : tuple of str or int
        The keys that lead to the value.
    problem : str
        What is wrong with it.

    Examples
    --------
    >>> import creditsim
    >>> print(creditsim.SettingError(("data", "rows"), "should be 100 or more"))
    data.rows: should be 100 or more
    """

    def __init__(self, path: KeyPath, problem: str) -> None:
        super().__init__(path, problem)
        self.path = path
        self.problem = problem

    def __str__(self) -> str:
        key = ".".join(map(str, self.path))
        return f"{key}: {self.problem}" if key else self.problem


class RunStopped(Exception):
    """The run ended early. What had finished is stored, and running it again resumes.

    Examples
    --------
    >>> import creditsim
    >>> spec = {"task": "pd_models", "data": {"synthetic": "bank", "rows": 5000, "features": 10}}
    >>> spec |= {"models": {"logit": {}, "cart": {}}, "studies": {"main": {"replicates": 5}}}
    >>> try:
    ...     creditsim.run(spec, workers=0, max_time=0.001, progress=False)
    ... except creditsim.RunStopped as reason:
    ...     print(reason)
    the time allowed is up
    """


def unknown(kind: str, name: object, known: Iterable[str]) -> str:
    """Say that a name does not exist, and give the nearest valid one and the choices.

    Parameters
    ----------
    kind : str
        What the name is of, such as "column".
    name : object
        The name that was given.
    known : iterable of str
        The valid names.

    Returns
    -------
    str
        The message.

    Examples
    --------
    >>> from creditsim.spec import unknown
    >>> unknown("model", "logti", ["logit", "lasso"])
    "unknown model 'logti'. Did you mean 'logit'? Choices: logit, lasso."
    """
    names = list(known)
    message = f"unknown {kind} {name!r}."
    by_folded = {choice.casefold(): choice for choice in names}
    if nearest := get_close_matches(str(name).casefold(), by_folded, n=1):
        message += f" Did you mean {by_folded[nearest[0]]!r}?"
    return f"{message} Choices: {listing(names, _NAMES_LISTED) or 'none'}."
