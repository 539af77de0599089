"""How a command ends."""

from enum import IntEnum


class ExitStatus(IntEnum):
    """What a command's exit status tells the program that ran it."""

    DONE = 0
    BROKEN = 1
    BAD_INPUT = 2
    NOT_FULFILLED = 3


class RunError(Exception):
    """The input was good, but the system could not be started or stopped working."""
