"""What the command's exit code says about a run."""

from enum import IntEnum


class ExitCode(IntEnum):
    COMPLETE = 0
    FAILED_UNITS = 1
    BAD_INPUT = 2
    STOPPED = 3
    INTERRUPTED = 130
