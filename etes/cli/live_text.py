"""What the live view writes: a panel for a terminal, or plain lines for a file or a pipe."""

import os
import sys
from contextlib import suppress

from etes.cli.output import printable
from etes.reports.readout import Readout

_LINE_SOONEST, _LINE_LATEST = 2.0, 60.0  # seconds; between these, a tenth of the time so far
_BAR, _MARGIN = 24, 13  # characters

_CLEAR_LINE, _CLEAR_BELOW, _UP = "\x1b[K", "\x1b[J", "\x1b[A"
_NO_WRAP, _WRAP = "\x1b[?7l", "\x1b[?7h"
_BOLD, _PLAIN = "\x1b[1m", "\x1b[0m"


class _View:
    def __init__(self, readout: Readout) -> None:
        self._readout = readout
        self._labels = [
            (" ".join(printable(name).split()), " ".join(["", *printable(unit).split()]))
            for name, unit in zip(readout.inputs.names, readout.inputs.units, strict=True)
        ]

    def _places(self) -> list[str]:
        entries = zip(self._labels, self._readout.theta_hat(), strict=True)
        return [f"{name} = {value:.6g}{unit}" for (name, unit), value in entries]

    def _notices(self) -> str:
        waiting, tick_hz = self._readout.notices, self._readout.tick_hz
        notices = (waiting.popleft() for _ in range(len(waiting)))
        return "".join(f"{n.tick / tick_hz:.3f} s: {printable(n.message)}\n" for n in notices)


class Lines(_View):
    """For a file or a pipe: notices at once, and a line of state ever less often."""

    def __init__(self, readout: Readout) -> None:
        super().__init__(readout)
        self._began: float | None = None
        self._due = _LINE_SOONEST

    def update(self) -> str:
        readout, text, now = self._readout, self._notices(), self._readout.clock()
        if readout.hold is None:
            return text
        self._began = now if self._began is None else self._began
        health, elapsed = readout.health(), now - self._began
        if elapsed < self._due:
            return text
        self._due = elapsed + min(max(elapsed / 10, _LINE_SOONEST), _LINE_LATEST)
        events, sent, received = readout.rates()
        return (
            f"{text}{readout.seconds:.1f} s: {readout.state}; {', '.join(self._places())}; "
            f"y = {readout.y()}; events {readout.events:,}, now {events}; to device {sent}; "
            f"from device {received}; link {health}\n"
        )

    def finish(self) -> str:
        return self._notices()


class Panel(_View):
    """For a terminal: redrawn in place, with notices scrolling away above it.

    The cursor rests on an empty line above the panel. So whatever else prints, such as the user's
    sensor function, is not drawn over, and a killed run leaves no terminal mode to restore.
    """

    def __init__(self, readout: Readout, duration: float | None, job: int | None = None) -> None:
        """`job` is the run's process group."""
        super().__init__(readout)
        self._duration, self._job = duration, job

    def update(self) -> str:
        if _in_background(self._job):
            return self._notices()
        width, height = _terminal_size()
        rows = self._rows(width - _MARGIN - 1)[: max(height - 1, 0)]
        body = "".join(
            f"\n{_CLEAR_LINE}{_BOLD}{label:{_MARGIN}}{_PLAIN}{text[: max(width - _MARGIN, 0)]}"
            for label, text in rows
        )
        above = self.finish() if self._readout.notices else ""
        return f"{above}{_NO_WRAP}{body}{_CLEAR_BELOW}{_WRAP}\r{_UP * len(rows)}"

    def finish(self) -> str:
        return ("" if _in_background(self._job) else f"\r{_CLEAR_BELOW}") + self._notices()

    def _rows(self, width: int) -> list[tuple[str, str]]:
        readout = self._readout
        events, sent, received = readout.rates()
        progress = f"{readout.seconds:.1f} s, until Ctrl-C"
        if self._duration and self._duration > 0:
            filled = int(_BAR * min(readout.seconds / self._duration, 1.0))
            bar = "#" * filled + "-" * (_BAR - filled)
            progress = f"[{bar}] {readout.seconds:.1f} of {self._duration:g} s"
        # Columns are sized for the widest number, so that the panel's height never changes.
        column = max(len(name) + len(unit) for name, unit in self._labels) + 17
        cells, across = [place.ljust(column) for place in self._places()], max(width // column, 1)
        return [
            ("time", progress),
            ("state", readout.state),
            ("link", readout.health()),
            ("events", f"{readout.events:,}, now {events}"),
            ("to device", sent),
            ("from device", received),
            ("y", readout.y()),
            *(
                ("" if first else "estimate", "".join(cells[first : first + across]).rstrip())
                for first in range(0, len(cells), across)
            ),
        ]


def _terminal_size() -> tuple[int, int]:
    with suppress(OSError, ValueError):
        width, height = os.get_terminal_size(sys.stderr.fileno())
        if width and height:
            return width, height
    return 80, 24


def _in_background(job: int | None) -> bool:
    """A job that is stopped or in the background must not draw over the shell's prompt."""
    with suppress(OSError, ValueError):
        return job is not None and os.tcgetpgrp(sys.stderr.fileno()) != job
    return False
