"""sensor.safe in a simulation with no link, which ends where a run would retreat."""

import math
from bisect import bisect_right
from contextlib import suppress

import numpy as np

from etes.design.arrays import Array
from etes.design.constants import valid_range
from etes.design.result import Design
from etes.runtime.outcome import Outcome
from etes.runtime.records import Event, Hold, LoopRecord, Notice, Samples, Sink
from etes.runtime.safe_range import Guard
from etes.runtime.simulation.closed_loop import simulate
from etes.runtime.simulation.plant import PlantSpec


class _EndedError(Exception):
    """Unwinds a simulation that has run past the retreat."""


def simulate_guarded(design: Design, plant: PlantSpec, ticks: int, sink: Sink | None) -> Outcome:
    """Raises `Unsafe`, whose result has θ̂ back at the last place that was safe."""
    if design.request.loop.sensor_safe is None:
        return simulate(design, plant, ticks, sink)
    censor = _Censor(design, sink or (lambda _record: None))
    with suppress(_EndedError):
        outcome = simulate(design, plant, ticks, censor)
    if censor.last == math.inf:
        return outcome
    raise censor.retreat()


class _Censor:
    """The simulation tells of a block's holds, then its samples, then its events.

    So holds wait here until their samples have been judged, and nothing past a retreat gets out.
    """

    def __init__(self, design: Design, sink: Sink) -> None:
        self._request, self._sink = design.request, sink
        start = design.request.inputs.start
        self._guard = Guard(design, start)
        self._holds = [Hold.still(start)]
        self._events: list[int] = []
        self._status, self._unusable = "waiting", 0
        self.last = math.inf  # the tick of the retreat

    def __call__(self, record: LoopRecord) -> None:
        if isinstance(record, Event):
            if record.tick <= self.last:
                self._events.append(record.tick)
                self._status = record.status
                self._sink(record)
        elif self.last < math.inf:
            raise _EndedError
        elif isinstance(record, Hold):
            self._holds.append(record)
        elif isinstance(record, Samples):
            self._judge(record)
        else:
            self._sink(record)

    def retreat(self) -> Exception:
        guard, tick = self._guard, int(self.last)
        self._sink(Notice(tick, "unsafe", guard.alarm))
        self._sink(Hold(tick + 1, guard.refuge, 0 * guard.refuge, tick + 1, dither=0.0))
        error, tick_hz = guard.error(tick), self._request.loop.tick_hz
        events = tuple(self._events)
        error.result = Outcome(
            guard.refuge, tick + 1, tick_hz, events, self._status, self._unusable, ()
        )
        return error

    def _judge(self, samples: Samples) -> None:
        y = samples.y
        if (last := self._guard.check(samples.tick, y, self._path)) is not None:
            self.last, y = last, y[: last + 1 - samples.tick]
        low, high = valid_range(self._request.loop)
        self._unusable += len(y) - int(np.count_nonzero((low < y) & (y < high)))
        for hold in self._holds[1:]:
            if hold.tick <= self.last:
                self._sink(hold)
        del self._holds[:-1]
        self._sink(Samples(samples.tick, y))

    def _path(self, tick: int) -> Array:
        hold = self._holds[bisect_right(self._holds, tick, key=lambda hold: hold.tick) - 1]
        return hold.theta_hat_at(tick, self._request.inputs, self._request.loop.tick_hz)
