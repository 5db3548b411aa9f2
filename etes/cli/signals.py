"""Ctrl-C and SIGTERM as a request to stop in good order."""

import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_SIGNALS = [
    getattr(signal, name)
    for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")
    if hasattr(signal, name)
]


@contextmanager
def stop_on_signals() -> Iterator[Callable[[], bool]]:
    """Yields whether one has come. A second raises, for a user's function that does not return."""
    received: list[int] = []

    def handle(number: int, _frame: object) -> None:
        received.append(number)
        if len(received) > 1:
            raise KeyboardInterrupt

    # Under nohup, a hang-up is to be ignored.
    hang_up = getattr(signal, "SIGHUP", None)
    wanted = [n for n in _SIGNALS if n != hang_up or signal.getsignal(n) != signal.SIG_IGN]
    before = {number: signal.signal(number, handle) for number in wanted}
    try:
        yield lambda: bool(received)
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
