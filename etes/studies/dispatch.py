"""Handing a sweep's cases to workers, with each distinct design solved once."""

import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from etes.commands.recording import ticks_in
from etes.design.errors import EtesError
from etes.design.result import Design
from etes.design.storage import REQUEST_ADAPTER
from etes.rig import Rig
from etes.studies.cases import Plan, Row, curvature_of, failure, run_case, solve_case
from etes.studies.workers import Workers

_LOOK = 0.1  # seconds between looks at `stopped`
_DIED = {"status": "worker died", "message": "its process crashed, exited or ran out of memory"}

# A call for a worker to make, and what to do with its result.
Task = tuple[tuple[Any, ...], Callable[[Any], None]]


@dataclass(frozen=True, eq=False)
class _Point:
    number: int
    values: dict[str, Any]
    rig: Rig
    ticks: int


class Dispatcher:
    def __init__(self, plan: Plan, duration: float, progress: Callable[[int, int], None]) -> None:
        self._plan, self._duration, self._progress = plan, duration, progress
        self._points = enumerate(plan.points())
        self._ready: deque[Iterator[Task]] = deque()
        self._waiting: dict[bytes, list[_Point]] = {}
        self.designs: dict[bytes, Design | Row] = {}
        self.rows: dict[int, Row] = {}  # by the case's place in the plan

    def run(self, workers: Workers, stopped: Callable[[], bool]) -> None:
        running: dict[Future[Any], Callable[[Any], None]] = {}
        while len(self.rows) < len(self._plan) and not stopped():
            while len(running) < workers.room() and (task := self._next_task()):
                running[workers.submit(*task[0])] = task[1]
            if not running:
                time.sleep(_LOOK)  # a cluster may have no workers yet
            done, _ = wait(running, _LOOK, FIRST_COMPLETED)
            # What stops the sweep may also have killed a worker, and that is no fault of its case.
            if stopped():
                return
            for future in done:
                running.pop(future)(_result(future, workers))

    def _next_task(self) -> Task | None:
        while True:
            while self._ready:
                if task := next(self._ready[0], None):
                    return task
                self._ready.popleft()
            if (numbered := next(self._points, None)) is None:
                return None
            if task := self._open(*numbered):
                return task

    def _open(self, number: int, values: dict[str, Any]) -> Task | None:
        """Queue a point's cases. Returns the task that solves its design, if that is new."""
        try:
            rig = self._plan.rig.changed(values)
            rig.require_plant()
            point = _Point(number, values, rig, ticks_in(self._duration, rig.request.loop.tick_hz))
        except EtesError as error:
            self._fail(number, values, failure(error))
            return None
        key = REQUEST_ADAPTER.dump_json(replace(rig.request, name=""))
        if key in self.designs:
            self._release(point, self.designs[key])
            return None
        waiting = self._waiting.setdefault(key, [])
        waiting.append(point)
        return ((solve_case, rig), partial(self._solved, key)) if len(waiting) == 1 else None

    def _solved(self, key: bytes, design: Design | Row) -> None:
        self.designs[key] = design
        for point in self._waiting.pop(key):
            self._release(point, design)

    def _release(self, point: _Point, design: Design | Row) -> None:
        if isinstance(design, Design):
            self._ready.append(self._cases(point, design))
        else:
            self._fail(point.number, point.values, design)

    def _cases(self, point: _Point, design: Design) -> Iterator[Task]:
        assert design.certificate is not None
        for draw in range(self._plan.per_point):
            plant = self._plan.plant(point.rig, draw)
            known = point.values | {
                "noise_seed": plant.seed,
                "curvature_ratio": curvature_of(design.request, plant),
                "hessian": None if plant.hessian is None else plant.hessian.tolist(),
                "cost": design.gains.cost,
                "certified_decay_rate": design.certificate.decay_rate,
            }
            record = partial(self._record, point.number, draw, known)
            yield (run_case, design, plant, point.ticks), record

    def _fail(self, number: int, values: dict[str, Any], row: Row) -> None:
        for draw in range(self._plan.per_point):
            self._record(number, draw, values, row)

    def _record(self, number: int, draw: int, known: Row, result: Row) -> None:
        place = {"point": number, "draw": draw}
        self.rows[number * self._plan.per_point + draw] = place | known | result
        self._progress(len(self.rows), len(self._plan))


def _result(future: Future[Any], workers: Workers) -> Any:
    try:
        return future.result()
    except Exception as error:
        workers.room()  # raises if the whole cluster is lost, which is no fault of this case
        return _DIED if workers.died(error) else failure(error)
