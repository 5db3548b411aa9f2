"""Where a sweep's cases run: in processes on this machine, or on a Dask cluster."""

import math
import os
import signal
import sys
import time
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Future
from typing import Any, Protocol

from etes.design.errors import BadInput, LinkFault

CONNECT_TIMEOUT = 10.0  # seconds
_IDLE_LIFE = 300  # seconds after which a worker whose parent was killed ends by itself
_RECOUNT = 1.0  # seconds between looks at a cluster's size

# There is a worker for each core already.
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class Workers(Protocol):
    def room(self) -> int:
        """How many tasks can run at once. Raises `LinkFault` if no more ever will."""

    def submit(self, task: Callable[..., Any], *arguments: Any) -> Future[Any]: ...

    def died(self, error: BaseException) -> bool:
        """Whether this error of a task means that its process ended."""

    def close(self) -> None:
        """Give up whatever is still running."""


class Processes:
    """Each has an executor of its own, so that one that dies takes only its own case with it.

    loky starts them afresh, and without running the user's script a second time.
    """

    def __init__(self, jobs: int | None) -> None:
        import loky

        if jobs is not None and jobs < 1:
            raise BadInput(f"--jobs: should be 1 or more, not {jobs}")
        self._jobs: int = jobs or loky.cpu_count()
        self._lanes: dict[Any, Future[Any]] = {}  # each executor's latest task

    def room(self) -> int:
        return self._jobs

    def submit(self, task: Callable[..., Any], *arguments: Any) -> Future[Any]:
        import loky

        lane = next((lane for lane, latest in self._lanes.items() if latest.done()), None)
        if lane is None:
            lane = loky.ProcessPoolExecutor(
                1, timeout=_IDLE_LIFE, initializer=_prepare_process, env=_ONE_THREAD
            )
        try:
            self._lanes[lane] = lane.submit(task, *arguments)
        except BrokenExecutor:
            del self._lanes[lane]
            lane.shutdown()
            return self.submit(task, *arguments)
        return self._lanes[lane]

    def died(self, error: BaseException) -> bool:
        return isinstance(error, BrokenExecutor)

    def close(self) -> None:
        for lane, latest in self._lanes.items():
            lane.shutdown(kill_workers=not latest.done())


def _prepare_process() -> None:
    """Ctrl-C is the parent's to act on, and what a user's function prints is no result."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())


class Cluster:
    def __init__(self, address: str) -> None:
        try:
            import distributed
        except ImportError:
            raise BadInput(
                "--scheduler: needs Dask, the `cluster` extra: pip install 'dask[distributed]'"
            ) from None
        self._address, self._killed = address, distributed.KilledWorker
        try:
            # A client that fails on its address hangs when it is collected, so that is tried first.
            distributed.comm.get_address_host_port(address)
            self._client = distributed.Client(
                address, timeout=CONNECT_TIMEOUT, set_as_default=False
            )
        except (ValueError, TypeError) as error:
            raise BadInput(
                f"--scheduler: should look like tcp://HOST:PORT, not {address!r} ({error})"
            ) from None
        except OSError:
            raise self._silent(f"does not answer in {CONNECT_TIMEOUT:g} s") from None
        self._executor = self._client.get_executor(pure=False)
        self._threads, self._counted_at = 0, -math.inf

    def room(self) -> int:
        """No more than its threads: Dask blames a death on every task that the worker holds."""
        if self._client.status != "running":
            raise self._silent("has gone")
        if time.monotonic() - self._counted_at > _RECOUNT:
            try:
                self._threads = sum(self._client.nthreads().values())
            except (OSError, RuntimeError):
                raise self._silent("has gone") from None
            self._counted_at = time.monotonic()
        return self._threads

    def submit(self, task: Callable[..., Any], *arguments: Any) -> Future[Any]:
        future: Future[Any] = self._executor.submit(task, *arguments)
        return future

    def died(self, error: BaseException) -> bool:
        return isinstance(error, self._killed)

    def close(self) -> None:
        self._client.close()

    def _silent(self, how: str) -> LinkFault:
        return LinkFault(
            f"--scheduler: {self._address} {how}. Check the address, and that `dask scheduler` "
            "runs there"
        )
