"""Time that a unit spends compiling, which says nothing of how long the next one will take."""

_reported: list[float] = []


def report_compiling(seconds: float) -> None:
    """Take this off the time of the unit that is running, and have the run say what is going on.

    Parameters
    ----------
    seconds : float
        Just spent on compiling code that later units will find ready.

    Examples
    --------
    >>> from creditsim.task import report_compiling
    >>> report_compiling(0.0)
    """
    _reported.append(seconds)


def take_compiling_seconds() -> float:
    """Give the seconds that have been reported since the last call."""
    seconds = sum(_reported)
    _reported.clear()
    return seconds
