"""What the host does while the device is armed, in each of the three modes. No I/O."""

import math
from typing import Protocol

import numpy as np

from etes.design.constants import DEFAULT_HEARTBEAT
from etes.design.result import Design
from etes.hil import messages as wire
from etes.hil.clock_sync import ClockFit
from etes.hil.commander import Commander
from etes.hil.meter import RunSink
from etes.hil.session import Phase, Session
from etes.runtime.records import FOREVER, STATUS_NAMES, Event, Hold, Samples, Start
from etes.runtime.spread import Spread

# The part of a device's tick in which the host's reading must start and end. The margins allow
# for the error of the clock fit.
READ_FROM, READ_BY = 0.35, 0.9


class Pilot(Protocol):
    """What turns samples into commands: the controller, or an experiment."""

    @property
    def status(self) -> str: ...
    @property
    def unusable_samples(self) -> int: ...
    @property
    def warnings(self) -> tuple[str, ...]: ...
    def start(self, start: Start) -> None: ...
    def hold(self, hold: Hold) -> None: ...
    def samples(self, samples: Samples) -> list[Event]: ...


class PilotedSession(Session):
    """The controller is on the host, and the device follows its commands."""

    def __init__(
        self,
        design: Design,
        pilot: Pilot,
        sink: RunSink,
        ticks: int | None,
        *,
        reconnect: bool = False,
    ) -> None:
        super().__init__(design, sink, ticks, reconnect=reconnect)
        self.pilot = pilot
        self.commander = Commander(
            self.channel, self.timeline, self.round_trips, design.lease_ticks
        )
        self._lost = 0
        self._count = 0  # the device's count of commands, as of the last hold

    @property
    def status(self) -> str:
        return self.pilot.status

    @property
    def lost_samples(self) -> int:
        return self._lost

    @property
    def rejected_samples(self) -> int:
        """Those that came but were NaN, infinite or saturated."""
        return max(self.pilot.unusable_samples - self._lost, 0)

    def _begin(self, start: Start, status: wire.Status) -> None:
        self._count = status.count % 256
        self.commander.restart()
        self.pilot.start(start)

    def _take(self, message: wire.Message, size: int, now: float) -> None:
        if not isinstance(message, wire.Ack) or len(message.theta_hat) != len(self.hold.u):
            return
        sent = self.commander.acknowledged(self.timeline.from_wire(message.stamp))
        if sent is not None:
            tick = self.timeline.from_wire(message.tick)
            self._record_answer(sent.at, now, sent.size + size, tick)
            self._count = message.count
            until = sent.stamp + self.design.lease_ticks
            self._record_hold(Hold(tick, np.array(message.theta_hat), sent.u, until))
            self.pilot.hold(self.hold)

    def _feed(self, samples: Samples) -> None:
        self._lost += samples.tick - self.tick
        self.tick = samples.tick + len(samples.y)
        self.sink(samples)
        for event in self.pilot.samples(samples):
            self.commander.order(event.u)
            self._record_event(event)

    def _work(self, now: float) -> None:
        if not self.commander.poll(now, self.tick - 1):
            # Either the host is catching up, or its idea of the device's clock has drifted.
            self.heartbeats.hurry(now)
        # A heartbeat of 0 is off only while parked.
        off = not self.design.request.link.heartbeat
        if off and now - self._answered_at > DEFAULT_HEARTBEAT and self.hold.u.any():
            self.heartbeats.hurry(now)


class StreamSession(PilotedSession):
    def _take(self, message: wire.Message, size: int, now: float) -> None:
        if not isinstance(message, wire.Samples):
            return super()._take(message, size, now)
        tick = self.timeline.from_wire(message.tick)
        if tick >= self.last_tick:
            self._lost += int(self.last_tick) - self.tick
            self.tick = int(self.last_tick)
            return
        self.timeline.seen = max(self.timeline.seen, tick + len(message.y))
        first = max(tick, self.tick)  # what comes late or twice is dropped
        y = message.y[first - tick : int(min(self.last_tick - tick, len(message.y)))]
        if y:
            self._feed(Samples(first, np.array(y), message.count == self._count))


class HostSession(PilotedSession):
    """Read the sensor at `read_at`, and pass the reading to `reading`."""

    def __init__(
        self,
        design: Design,
        pilot: Pilot,
        sink: RunSink,
        ticks: int | None,
        *,
        reconnect: bool = False,
    ) -> None:
        super().__init__(design, pilot, sink, ticks, reconnect=reconnect)
        self.clock = ClockFit(design.request.loop.tick_hz)
        self.lateness = Spread()
        self._next_read: int | None = None
        self._origin = 0  # a tick on which the dither's phase is zero

    @property
    def read_at(self) -> float:
        if self.phase is not Phase.RUNNING or self._next_read is None:
            return math.inf
        return self.clock.time_of(self._next_read + READ_FROM)

    def reading(self, y: float, began: float, ended: float) -> None:
        """A reading that may have strayed into another tick is an overrun: a lost sample."""
        assert self._next_read is not None
        self.lateness.add(began - self.read_at)
        position = self.clock.tick_at(began)
        tick = max(self._next_read, math.floor(position - READ_FROM / 2))
        in_time = self.clock.tick_at(ended) <= tick + READ_BY
        last = int(min(tick, self.last_tick - 1))
        self._next_read = last + 1
        self.timeline.seen = max(self.timeline.seen, tick)
        if in_time and last == tick:
            self._feed(Samples(tick, np.array([y]), self.commander.settled))
        else:
            self._feed(Samples(last + 1, np.zeros(0)))

    def _begin(self, start: Start, status: wire.Status) -> None:
        super()._begin(start, status)
        self.clock, self._next_read = ClockFit(self.design.request.loop.tick_hz), None
        self._origin = start.tick - start.phase

    def _synchronise(self, asked: float, heard: float, tick: int) -> None:
        self.clock.add(asked, heard, tick)
        if self._next_read is None and self.clock.locked:
            self._next_read = int(min(self.clock.tick_at(heard) + 2, self.last_tick - 1))
            # The ticks spent locking on were never meant to be read.
            self.tick = self._next_read
            phase = (self.tick - self._origin) % self.design.dither.window
            start = Start(self.tick, phase, self.hold.theta_hat)
            self.sink(start)
            self.pilot.start(start)


class OnboardSession(Session):
    """The device runs the controller, and the host records what it reports."""

    _status = "waiting"
    _count = 0
    events_before_attach = 0
    missed_reports = 0

    @property
    def status(self) -> str:
        return self._status

    def _begin(self, start: Start, status: wire.Status) -> None:
        if self.armings == 1:
            self.events_before_attach = status.count
        self._adopt(status)

    def _take(self, message: wire.Message, size: int, now: float) -> None:
        if isinstance(message, wire.Report) and len(message.u) == len(self.hold.u):
            self._take_report(message)
        elif isinstance(message, wire.Pong) and message.count != self._count % 256:
            self.channel.send(wire.Hello(self._session))
        elif isinstance(message, wire.Status) and self._advance_count(message.count):
            # The last report was lost; the status stands in for it, at a later tick.
            self._adopt(message)
            self._record_event(Event(self.hold.tick, self.hold.u, self._status))

    def _take_report(self, report: wire.Report) -> None:
        tick = self.timeline.from_wire(report.tick)
        if tick < self.last_tick and self._advance_count(report.count):
            self.timeline.seen = max(self.timeline.seen, tick + 1)
            self._status = STATUS_NAMES[report.status % len(STATUS_NAMES)]
            self._record_hold(Hold(tick, np.array(report.theta_hat), np.array(report.u), FOREVER))
            self.sink(Samples(tick, np.array([report.y])))
            self._record_event(Event(tick, self.hold.u, self._status))

    def _advance_count(self, count: int) -> bool:
        new = wire.ticks_between(self._count, count)
        if new > 0:
            self._count = count
            self.missed_reports += new - 1
        return new > 0

    def _adopt(self, status: wire.Status) -> None:
        self._count = status.count
        self._status = "moving" if any(status.u) else "parked" if status.count else "waiting"
        tick = self.timeline.from_wire(status.tick)
        self._record_hold(Hold(tick, np.array(status.theta_hat), np.array(status.u), FOREVER))

    def _work(self, now: float) -> None:
        estimate = self.timeline.estimate(now)
        # Only the device can say that the last tick is done.
        ended = self.timeline.seen >= self.last_tick
        self.tick = int(self.last_tick if ended else min(estimate, self.last_tick - 1))
        if estimate >= self.last_tick:
            self.heartbeats.hurry(now)


def new_session(
    design: Design,
    sink: RunSink,
    ticks: int | None,
    *,
    reconnect: bool = False,
    pilot: Pilot | None = None,
) -> Session:
    """The session of the design's mode. Its kernel is compiled here, before anything is armed."""
    mode = design.request.loop.mode
    if mode == "onboard":
        return OnboardSession(design, sink, ticks, reconnect=reconnect)
    if pilot is None:
        from etes.runtime.follower import Follower

        pilot = Follower(design, sink)
    kind = HostSession if mode == "host" else StreamSession
    return kind(design, pilot, sink, ticks, reconnect=reconnect)
