"""A run as the host sees it, from hello to disarm. No I/O, and the caller supplies the time."""

import math
from abc import ABC, abstractmethod
from enum import Enum, auto

import numpy as np

from etes.design.constants import DEFAULT_HEARTBEAT, SILENT_HEARTBEATS, constants_of
from etes.design.errors import Diverged, EtesError, LinkFault
from etes.design.result import Design
from etes.hil.host.handshake import Handshake, no_answer, why_halted
from etes.hil.host.heartbeat import Heartbeats
from etes.hil.host.timing import RoundTrips, Timeline
from etes.hil.protocol import messages as wire
from etes.hil.protocol.meter import Channel, RunSink, Traffic
from etes.runtime.outcome import RAN_AWAY
from etes.runtime.records import Event, Hold, Notice, Start

_TRAFFIC_SECONDS, _TRAFFIC_TICKS = 0.25, 5  # between records of the counters: whichever is longer
_DISARM_TRIES = 10
_RETREATED = (
    "The device had gone back and stopped by itself, since y left sensor.safe. Arming it has "
    "started its loop again."
)


class Phase(Enum):
    CONNECTING = auto()
    RUNNING = auto()
    CLOSING = auto()
    CLOSED = auto()


class Session(ABC):
    """Call `receive` with what arrives, then `poll`, then flush `channel`; again by `due`.

    What happens between arming and disarming depends on the mode, and is left to subclasses.
    """

    def __init__(
        self, design: Design, sink: RunSink, ticks: int | None, *, reconnect: bool = False
    ) -> None:
        request = design.request
        self.design, self.sink, self.reconnect = design, sink, reconnect
        self.last_tick = math.inf if ticks is None else ticks
        self.channel = Channel()
        self.timeline = Timeline(request.loop.tick_hz)
        self.round_trips = RoundTrips(request)
        # The host's own samples need the clocks in step, so that mode never goes without.
        synchronising = request.loop.mode == "host"
        period = request.link.heartbeat or (DEFAULT_HEARTBEAT if synchronising else math.inf)
        self.heartbeats = Heartbeats(
            self.channel, self.round_trips, period, synchronising=synchronising
        )
        if period == math.inf and request.link.batch:
            period = max(DEFAULT_HEARTBEAT, request.link.batch / request.loop.tick_hz)
        self._silence = SILENT_HEARTBEATS * period
        self.phase = Phase.CONNECTING
        self.tick = 0  # how many are done
        self.hold = Hold.still(request.inputs.start)
        self.event_ticks: list[int] = []
        self.fault: EtesError | None = None
        self.armings = 0
        self.disarm_unconfirmed = False
        self.constants = constants_of(design)
        self.paused = False
        self.restarted = False  # whether the device has booted since it was last armed
        self.warnings: list[str] = []
        self._asked_still = False
        self._traffic_period = max(_TRAFFIC_SECONDS, _TRAFFIC_TICKS / request.loop.tick_hz)
        self._traffic_tick = -1
        self._work_due = math.inf  # when `_work` next has something to do of its own accord
        self.takes_orders = False  # whether the device, once armed, is of version 2 or later
        self._handshake: Handshake | None = None
        self._session = self._silent_until = 0
        self._heard_at = self._answered_at = self._traffic_due = self._disarm_due = 0.0
        self._disarm, self._disarms_left = wire.Disarm(0), _DISARM_TRIES

    @property
    @abstractmethod
    def status(self) -> str:
        """The controller's."""

    @property
    def elapsed(self) -> int:
        """Ticks since the start, those of a silence included: what rates are taken over."""
        return max(self.tick, self._silent_until)

    @property
    def lost_samples(self) -> int:
        return 0

    @property
    def at_ease(self) -> bool:
        """Whether it is running, and waits for nothing but samples and pongs."""
        return self.phase is Phase.RUNNING

    @property
    def _patience(self) -> float:
        """Seconds for which the device may go unheard."""
        return self._silence + self.round_trips.timeout

    @property
    @abstractmethod
    def _arms_still(self) -> bool:
        """Whether to arm with the dither's share at 0, if the device takes orders."""

    @abstractmethod
    def pause(self) -> None:
        """Hold θ̂ and stop the dither, until `resume`. Ticks and samples go on."""

    @abstractmethod
    def resume(self) -> None: ...

    @abstractmethod
    def _begin(self, start: Start, status: wire.Status) -> None:
        """The device is armed."""

    @abstractmethod
    def _take(self, message: wire.Message, size: int, now: float) -> None:
        """A message from the armed device."""

    @abstractmethod
    def _work(self, now: float) -> None:
        """Send what is due."""

    @property
    def due(self) -> float:
        """When `poll` must next be called, if nothing arrives before."""
        if self.phase is Phase.RUNNING:
            return min(self.heartbeats.due, self._traffic_due, self._work_due)
        if self.phase is Phase.CLOSING:
            return self._disarm_due
        return self._handshake.due if self._handshake else 0.0

    def receive(self, data: bytes, now: float) -> None:
        for message, size in self.channel.receive(data):
            self._heard_at = now
            if isinstance(message, wire.Status) and self._take_status(message, now):
                continue
            if self.phase is Phase.RUNNING:
                if isinstance(message, wire.Pong | wire.Summary):
                    self._take_pong(message, size, now)
                self._take(message, size, now)

    def poll(self, now: float) -> None:
        if self.armings and now - self._heard_at > _TRAFFIC_SECONDS:
            self._silent_until = int(min(self.timeline.estimate(now), self.last_tick))
        if self.phase is Phase.RUNNING:
            self._run(now)
        if self.phase is Phase.CONNECTING:
            self._connect(now)
        if self.phase is Phase.CLOSING and now >= self._disarm_due:
            if self._disarms_left:
                self.channel.send(self._disarm, after_noise=self._disarms_left < _DISARM_TRIES)
                self._disarms_left -= 1
                self._disarm_due = now + max(0.1, 2 * self.round_trips.timeout)
            else:
                self.abandon()

    def skip_heartbeats(self, until: float, round_trip: float, tick: int) -> bool:
        """For virtual time: count those due before `until` as sent, and answered on `tick`.

        Return whether there were any. The caller vouches that nothing else happens till then.
        """
        if not self.at_ease or tick != self.timeline.seen:
            return False
        count, sent = self.heartbeats.skip(
            min(until, self._traffic_due, self._work_due), round_trip
        )
        if count:
            down, up = self.channel.count_exchanges(wire.Heartbeat, wire.Pong, count)
            self._heard_at = now = sent + round_trip
            self._record_answer(sent, now, down + up, tick, count)
            byte_time = self.round_trips.byte_time
            self._synchronise(sent + down * byte_time, now - up * byte_time, tick)
        return bool(count)

    def close(self, fault: EtesError | None = None, *, run_alone: bool = False) -> None:
        """Disarm the device and end. The first fault is the one that is kept."""
        if fault is not None and self.fault is None:
            self.fault = fault
            self.notify("failure", str(fault))
        may_be_armed = self._handshake is None or self._handshake.verified
        if self.phase is Phase.CONNECTING and not (self._session and may_be_armed):
            self.phase = Phase.CLOSED
        elif self.phase in (Phase.CONNECTING, Phase.RUNNING):
            self.phase, self._disarm = Phase.CLOSING, wire.Disarm(run_alone)

    def abandon(self) -> None:
        """End with no word to the device, which is left to halt by itself."""
        self.disarm_unconfirmed = self.phase is not Phase.CLOSED and self.armings > 0
        self.phase = Phase.CLOSED

    def lose_link(self, kind: str, cause: str) -> None:
        if self.phase is not Phase.RUNNING:
            return
        self.notify(kind, cause)
        if self.reconnect:
            self.phase, self._handshake = Phase.CONNECTING, None
        else:
            self.close(LinkFault(f"{cause}. With --reconnect the run would go on"))

    def notify(self, kind: str, message: str) -> None:
        self.sink(Notice(self.tick, kind, message))

    def record_traffic(self) -> Traffic:
        latencies, self.round_trips.recent = self.round_trips.recent, []
        traffic = self.channel.traffic(self.elapsed, self.lost_samples, latencies)
        self.sink(traffic)
        return traffic

    def _record_hold(self, hold: Hold) -> None:
        self.hold = hold
        self.sink(hold)

    def _record_event(self, event: Event) -> None:
        self.event_ticks.append(event.tick)
        self.sink(event)
        if event.status == "diverged":
            self.close(Diverged(RAN_AWAY))

    def _record_answer(
        self, asked_at: float, now: float, frame_bytes: int, tick: int, times: int = 1
    ) -> None:
        self.timeline.anchor(asked_at, tick)
        self._answered_at = now
        first = not self.round_trips.over_limit
        self.round_trips.add(now - asked_at, frame_bytes, times)
        if first and self.round_trips.over_limit:
            self.notify(
                "latency",
                f"a round trip took {self.round_trips.recent[-1] * 1e3:.1f} ms, which is over "
                f"link.max_latency, {self.design.request.link.max_latency * 1e3:g} ms",
            )

    def _take_pong(self, pong: wire.Pong | wire.Summary, size: int, now: float) -> None:
        if sent := self.heartbeats.answered(pong.number):
            tick = self.timeline.from_wire(pong.tick)
            self._record_answer(sent[0], now, sent[1] + size, tick)
            byte_time = self.round_trips.byte_time
            self._synchronise(sent[0] + sent[1] * byte_time, now - size * byte_time, tick)

    def _synchronise(self, asked: float, heard: float, tick: int) -> None:  # noqa: B027
        """`tick` was in force at some moment between these two."""

    def _ask_for_tick(self, at: float, now: float) -> None:
        """Have a heartbeat go out at this time, whatever their period."""
        if now >= at:
            self.heartbeats.hurry(now)
        else:
            self._work_due = at

    def _run(self, now: float) -> None:
        self._work_due = math.inf
        self._work(now)
        self.heartbeats.poll(now)
        if self.tick >= self.last_tick:
            self.close(run_alone=True)
        elif now - self._heard_at > self._patience:
            self.lose_link("silence", f"the device has been silent for {self._silence:g} s")
        if now >= self._traffic_due:
            self._traffic_due = now + self._traffic_period
            if self.elapsed != self._traffic_tick:
                self._traffic_tick = self.record_traffic().tick

    def _connect(self, now: float) -> None:
        if self._handshake is None:
            self._asked_still, self.restarted = self._arms_still, False
            self._handshake = Handshake(
                self.channel,
                self.constants.design_hash,
                self.round_trips.timeout,
                now,
                still=self._asked_still,
                tick_hz=None if self.armings else self.design.request.loop.tick_hz,
                baud=self.design.request.link.baud,
            )
        if not self.armings and now > self._handshake.gives_up_at:
            self.close(no_answer(self.channel, self.design.request.link.baud))
        elif self.armings and self.timeline.estimate(now) >= self.last_tick:
            self.close(LinkFault("the device did not come back before the run's end"))
        else:
            try:
                self._handshake.poll(now, self._arming_tick(now))
            except LinkFault as fault:
                self.close(fault)

    def _arming_tick(self, now: float) -> int:
        """Ticks go on through an outage, so no stamp of an earlier session is ever valid again."""
        if self.armings:
            self.timeline.seen = math.ceil(self.timeline.estimate(now))
        return self.timeline.to_wire(max(self.timeline.seen, self.tick) + bool(self.armings))

    def _take_status(self, status: wire.Status, now: float) -> bool:
        """Return whether it was about the session itself, and so is dealt with."""
        ours = status.session == self._session
        armed = status.state == wire.DeviceState.ARMED
        if self.phase is Phase.CONNECTING and self._handshake:
            self.restarted |= self.armings > 0 and not status.session
            if status.reason == wire.Reason.UNSAFE and _RETREATED not in self.warnings:
                self.warnings.append(_RETREATED)
            try:
                if self._handshake.take(status, now, self._arming_tick(now)):
                    self._start(status, self._handshake, now)
                elif self._handshake.verified:
                    self._session = self._handshake.session
            except LinkFault as fault:
                self.close(fault)
        elif self.phase is Phase.CLOSING and not armed:
            self.phase = Phase.CLOSED
            if ours and self.armings:
                self._rest(status)
        elif self.phase is Phase.RUNNING:
            if ours and armed:
                return False
            if ours:
                self._rest(status)
            if self.phase is Phase.RUNNING:
                self._halted(status, ours)
        return True

    def _halted(self, status: wire.Status, ours: bool) -> None:
        if status.reason == wire.Reason.DIVERGED:
            self.close(Diverged(RAN_AWAY))
        elif status.session and not ours:
            self.close(LinkFault("another program has armed the device"))
            self.phase = Phase.CLOSED
        else:
            self.lose_link(*why_halted(status))

    def _rest(self, status: wire.Status) -> None:
        """Where the device has left θ̂."""
        tick = min(self.timeline.from_wire(status.tick), self.tick)
        here, running = np.array(status.theta_hat), status.state != wire.DeviceState.DISARMED
        self._record_hold(
            Hold(tick, here, np.zeros_like(here), tick, dither=running * self.hold.dither)
        )

    def _start(self, status: wire.Status, handshake: Handshake, now: float) -> None:
        self.phase, self._handshake, self._session = Phase.RUNNING, None, status.session
        tick = self.timeline.from_wire(status.tick)
        self.timeline.seen = self.tick = tick
        self.timeline.anchor(handshake.asked_at, tick)
        self.heartbeats.restart(now)
        start = Start(tick, status.phase % self.design.dither.window, np.array(status.theta_hat))
        self.takes_orders = status.version > 1
        dither = float(not (self._asked_still and self.takes_orders))
        self.hold = Hold(tick, start.theta_hat, np.zeros(len(status.u)), tick, dither=dither)
        self.sink(start)
        if handshake.restart:
            self.notify("restarted", handshake.restart)
            self.warnings.append(f"{handshake.restart[0].upper()}{handshake.restart[1:]}.")
        self.armings += 1
        self._begin(start, status)
