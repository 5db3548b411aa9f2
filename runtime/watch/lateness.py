"""Whether y answers the dither out of step, and the delay that would explain it."""

from dataclasses import dataclass

import numpy as np

from etes.design.arrays import Array, Mask
from etes.runtime.watch.averages import FEWEST, Phasors, trailing
from etes.runtime.watch.expected import Expected
from etes.runtime.watch.readings import Readings, tail

COHERENT = 0.6  # the least length of a mean of unit phasors
MINOR = 0.2  # of the largest input's effect on y; a smaller one may be that input's overspill
ABOVE_LEAK = 2.0
AGREES = np.radians(25)  # how far a delay may miss a phase, in terms of the dither's own
STEPS = 180  # delays tried in a cycle of the fastest dither
MOST_CYCLES = 4


@dataclass(frozen=True, eq=False)
class Lateness:
    """A slope has either sign, so its phase is known only to half a turn."""

    late: bool  # whether some input is beyond doubt more than 45° out of step
    turn: Array  # radians late, from 0 to π; NaN where y shows no phase


def lateness(readings: Readings, expected: Expected, block: int, *, stuck: bool) -> Lateness:
    """From how the slope's phasor has changed; for a loop that is `stuck`, from the phasor itself.

    Two paths with different lags leave a steady phasor even at the optimum, and do no harm.
    """
    rows = readings.weight > 0
    if stuck:
        rows[: len(rows) - tail(readings.parked)] = False
    gradients, leak = readings.gradient[rows], _leak(readings.level, expected, block)[rows]
    if not stuck and len(gradients):
        some = gradients[:: 1 + len(gradients) // 64]
        gradients = gradients - np.median(some.real, axis=0) - 1j * np.median(some.imag, axis=0)
    size = np.abs(gradients)
    effect = size * np.abs(expected.first)
    telling = (size > expected.step) & (effect > MINOR * effect.max(axis=1, keepdims=True))
    telling &= effect > ABOVE_LEAK * leak
    late, turn = np.zeros(len(expected.omega), bool), np.full(len(expected.omega), np.nan)
    for i in np.flatnonzero(telling.sum(axis=0) >= FEWEST):
        told = telling[:, i]
        doubled = trailing(((gradients[told, i] / size[told, i]) ** 2)[:, None])
        mean, margin = doubled.mean[:, 0], doubled.margin()[:, 0]
        shown = (np.abs(mean) > COHERENT) & (margin < np.abs(mean))
        out = shown & (mean.real + margin < 0)
        if shown.any():
            late[i] = out.any()
            turn[i] = -np.angle(mean[out if late[i] else shown][-1]) / 2 % np.pi
    return Lateness(bool(late.any()), turn)


def _leak(level: Array, expected: Expected, block: int) -> Array:
    """The most that a step in y's level can have put into each phasor, in units of y."""
    bend = np.pad(np.abs(np.diff(level, 2)), 2, mode="edge")
    step = 2 * np.maximum.reduce([bend[:-2], bend[1:-1], bend[2:]])
    return np.outer(step, 2 / (expected.omega * block))


@dataclass(frozen=True)
class Delay:
    ticks: float  # negative where the rig file states too much
    sure: bool  # false if only one frequency shows a phase, so that half a cycle more fits as well


def delay(turn: Array, readings: Readings, expected: Expected) -> Delay | None:
    """The least delay that gives every phase that y shows at ω and at 2ω, if any does."""
    delays, miss, known = _misses(turn, readings, expected)
    dips = np.flatnonzero((miss < AGREES) & (miss <= np.roll(miss, 1)) & (miss < np.roll(miss, -1)))
    if not len(dips):
        return None
    good = dips[miss[dips] <= miss[dips].min() + AGREES / 3]
    ticks = float(delays[good[np.abs(delays[good]).argmin()]])
    whole = abs(ticks - round(ticks)) < 0.1 * min(abs(ticks), 1)
    return Delay(round(ticks) if whole else ticks, bool(known.any(axis=0).sum() > 1))


def is_late_by_half_turns(turn: Array, readings: Readings, expected: Expected) -> bool:
    """A slope that is about half a turn late looks on time. Several frequencies give it away."""
    if len(turn) < 2 or not np.any(np.abs(np.sin(turn)) > np.sin(AGREES)):
        return False
    delays, miss, known = _misses(turn, readings, expected)
    short = np.abs(delays) * expected.omega.max() <= np.pi / 4
    return bool(known.sum() > 2 and miss.min() < AGREES / 3 and miss[short].min() > AGREES)


def _misses(turn: Array, readings: Readings, expected: Expected) -> tuple[Array, Array, Mask]:
    """Delays, and for each the most by which it misses a phase; and which phases y shows."""
    omega, loop = expected.omega, expected.design.request.loop
    gains = trailing(readings.gain, readings.weight)
    shown = gains.margin() < np.abs(gains.mean) / 3
    last = gains.mean[shown.argmax(axis=0), np.arange(len(omega))]
    seen: Phasors = np.concatenate([np.exp(-2j * turn), np.where(shown.any(axis=0), last, np.nan)])
    known = ~np.isnan(seen)
    step = 2 * np.pi / omega.max() / STEPS
    stated = (loop.plant_lag + loop.dead_time) * loop.tick_hz
    delays = step * np.arange(-min(int(stated / step), STEPS), MOST_CYCLES * STEPS)
    turned = seen[known] * np.exp(2j * np.outer(delays, np.tile(omega, 2)[known]))
    return delays, np.abs(np.angle(turned)).max(axis=1, initial=0.0) / 2, known.reshape(2, -1)
