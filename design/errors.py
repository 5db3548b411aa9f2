"""The failures that users see. Each names its cause, and carries the command's exit code."""

from typing import Any


class EtesError(Exception):
    """A failure whose message is complete without a traceback."""

    exit_code = 1
    result: Any = None  # of a run that this failure cut short: what it had done by then


class BadInput(EtesError, ValueError):
    """A file, key or argument is wrong. The message starts with its name."""

    exit_code = 2


class Infeasible(EtesError):
    """No design meets the request. The message says what to relax."""

    exit_code = 3


class LinkFault(EtesError):
    """The port or the device failed."""

    exit_code = 4


class Diverged(EtesError):
    """The loop ran away."""

    exit_code = 5


class Interrupted(EtesError):
    """The user stopped a job that has no natural end at that point."""

    exit_code = 130  # as a shell reports Ctrl-C
