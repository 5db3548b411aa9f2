"""From the tape's blocks to readings of y's level, slope and curvature."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from etes.design.arrays import Array, Mask
from etes.runtime.kernel.state import MOVING, PARKED
from etes.runtime.watch.averages import Phasors
from etes.runtime.watch.expected import Expected
from etes.runtime.watch.tape import Blocks

MOST_MISSING = 0.3  # of a block's samples
CALM = 0.5  # θ̂'s speed, as a share of the dither's, up to which y's phasors mean something


@dataclass(frozen=True, eq=False)
class Readings:
    """A row for each pair of neighbouring blocks. A sound plant's phasors are real."""

    tick: Array
    level: Array  # the mean of y
    gradient: Phasors  # from y at each ω; Ĝ is its real part
    gain: Phasors  # from y at each 2ω
    weight: Array  # of `gain`; zero where the phasors were not measured, or θ̂ moved too fast
    theta_hat: Array
    parked: Mask  # throughout
    moving: Array  # the share of the time

    def __len__(self) -> int:
        return len(self.tick)

    def __getitem__(self, rows: slice | NDArray[Any]) -> "Readings":
        return Readings(*(getattr(self, name)[rows] for name in _COLUMNS))

    def __add__(self, later: "Readings") -> "Readings":
        return Readings(
            *(np.concatenate([getattr(self, name), getattr(later, name)]) for name in _COLUMNS)
        )


_COLUMNS = [field.name for field in fields(Readings)]


def tail(mask: Mask) -> int:
    """How many of the last entries are all true."""
    return len(mask) if mask.all() else int(np.argmin(mask[::-1]))


def at_rest(tick: Array, level: float, gradient: Array, theta_hat: Array) -> Readings:
    """What a device that sends no samples has averaged for itself."""
    zeros, rows = np.zeros(len(tick)), np.zeros((len(tick), len(gradient)), np.complex128)
    return Readings(
        tick=tick,
        level=zeros + level,
        gradient=np.asarray(rows + gradient, np.complex128),
        gain=rows,
        weight=zeros,
        theta_hat=rows.real + theta_hat,
        parked=np.ones(len(tick), bool),
        moving=zeros,
    )


class Demodulator:
    """Weights that rise over one block and fall over the next.

    They pass one line of the dither and no other, like the loop's own mean over a window. Unlike
    it they also pass no ramp, so neither θ̂'s motion nor a cloud is taken for a response.
    """

    def __init__(self, expected: Expected, block: int, free: Mask) -> None:
        self._expected, self._free, self._block = expected, free, block
        ticks = np.arange(block)[:, None]
        turning = np.exp(-1j * expected.omega * ticks)
        lines = [
            np.ones((block, 1)),
            2 * turning / expected.first,
            2 * turning**2 / expected.second,
        ]
        flat = np.hstack(lines) / block
        rising = flat * ticks / block
        self._weights = np.hstack([rising, flat - rising]).view(np.float64)

    def __call__(self, blocks: Blocks) -> Readings:
        y, whole, n = blocks.y, blocks.dither > 0, len(self._expected.omega)
        if np.isnan(y.sum()):
            whole &= np.isnan(y).mean(axis=1) <= MOST_MISSING
            y = _filled(y)
        sums = (y @ self._weights).view(np.complex128)
        paired = (np.diff(blocks.tick) == self._block) & (np.diff(blocks.dither) == 0)
        earlier = np.flatnonzero(paired & whole[:-1] & whole[1:])
        later = earlier + 1
        lines = sums[earlier, : 2 * n + 1] + sums[later, 2 * n + 1 :]
        dither = blocks.dither[later, None]
        ends = blocks.theta_hat[:, :, self._free]
        speed = np.abs(ends[:, 1] - ends[:, 0]) / self._block
        amplitude = self._expected.design.request.inputs.amplitude
        pace = (speed / (amplitude * self._expected.omega)).max(axis=1)
        calm = np.maximum(pace[earlier], pace[later]) <= CALM * dither[:, 0]
        status = np.hstack([blocks.status[earlier], blocks.status[later]])
        return Readings(
            tick=blocks.tick[later],
            level=lines[:, 0].real,
            gradient=lines[:, 1 : n + 1] / dither,
            gain=lines[:, n + 1 :] / dither**2,
            weight=calm * dither[:, 0] ** 4,
            theta_hat=(ends[earlier, 0] + 4 * ends[later, 0] + ends[later, 1]) / 6,
            parked=(status == PARKED).all(axis=1),
            moving=(status == MOVING).mean(axis=1),
        )


def _filled(y: Array) -> Array:
    """A missing sample gets its block's level, and the ripple last seen at its phase."""
    known = ~np.isnan(y)
    level = np.nansum(y, axis=1, keepdims=True) / np.maximum(known.sum(axis=1, keepdims=True), 1)
    rows = np.arange(len(y))[:, None]
    nearest = np.maximum.accumulate(np.where(known, rows, -1), axis=0)
    nearest = np.where(nearest < 0, known.argmax(axis=0), nearest)
    ripple = np.nan_to_num(np.take_along_axis(y - level, nearest, axis=0))
    return np.asarray(level + ripple)
