"""How y would answer a dither at each frequency, worked out from the steps that were made.

Near the top, input i's dither comes back as S·g_i + b_i, where g_i is the settled slope. S is 1 at
zero frequency. b is 0 there, and everywhere if y has one path; two paths that cancel only once both
have settled make it large, and a loop then finds the wrong place.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtri

from etes.design.arrays import Array, Mask
from etes.identify.fit.noise_level import bridged
from etes.identify.fit.step_response import Step

Complex = NDArray[np.complex128]

POINTS = 60
MOST_STEPS = 500  # of each kind
SPARE_STEPS = 4  # for each term that is fitted only so that it passes for nothing else
UNMODELLED = 0.04  # of the slope one radius out: what a lopsided map behind a lag may leave
CHANCE = 1e-4  # that noise passes for a second path


@dataclass(frozen=True, eq=False)
class Estimate:
    """A row for each frequency. `error` is the standard error of the real or the imaginary part."""

    value: Complex
    error: Array


@dataclass(frozen=True, eq=False)
class Response:
    omega: Array  # radians a tick, ascending
    common: Estimate  # S at the top, helped by the way there as far as the two agree
    way: Estimate  # S on the way
    each: Estimate  # S with a column for each input
    second_path: Estimate  # b with a column for each input; 0 for those on a limit
    has_second_path: bool  # whether b is beyond doubt

    def at(self, values: Complex | Array, omega: Array) -> Complex:
        """Between the measured frequencies, and as at the lowest below them."""
        return np.asarray(np.interp(omega, self.omega, values))


def frequency_response(
    way: Sequence[Step], top: Sequence[Step], settle: int, unpinned: Mask
) -> Response:
    """`unpinned` is a mask of the inputs that do not end on a limit."""
    omega = np.geomspace(0.05 / (settle + 2), 0.9 * np.pi, POINTS)
    far, near = (
        _Rows.of(steps[-MOST_STEPS:], settle, omega, len(unpinned)) for steps in (way, top)
    )
    on_way = far.regress(far.slopes.sum(axis=2, keepdims=True))
    others = near.moves[..., unpinned]
    if near.answers.shape[1] > len(unpinned) + 2 * SPARE_STEPS:
        others = np.concatenate([others, near.bends], axis=2)
    at_top = near.regress(near.slopes.sum(axis=2, keepdims=True), others)

    both = _Rows(
        *(np.concatenate(pair, axis=1) for pair in zip(far.parts, near.parts, strict=True))
    )
    only_top = np.pad(others, ((0, 0), (far.answers.shape[1], 0), (0, 0)))
    each = both.regress(both.slopes, only_top)
    n, count = len(unpinned), int(np.sum(unpinned))

    b, error = at_top.value[:, 1 : 1 + count], at_top.error[:, 1 : 1 + count]
    b = b - at_top.value[:, :1] * b[0]  # what settles is a misfit of the map, not a path
    error = np.sqrt(
        np.maximum(error**2 - error[0] ** 2 * np.abs(at_top.value[:, :1]).clip(max=1) ** 2, 0)
    )
    error += 0.1 * at_top.error[0, 1 : 1 + count]
    unmodelled = np.zeros_like(error)
    if top:
        surface, unsettled = top[-1][1], np.abs(1 - at_top.value[:, :1])
        # An error of the settled slope looks like a second path too.
        blur = np.linalg.norm(surface.gradient_errors, axis=1)[unpinned]
        error = np.hypot(error, unsettled * blur)
        slopes = np.abs(np.diag(surface.fit.hessian)) * surface.fit.radius
        unmodelled = UNMODELLED * unsettled * slopes[unpinned]
    squares = np.sum(np.abs(b) ** 2 / (error**2 + unmodelled**2 + 1e-300), axis=1)
    columns = np.eye(n)[unpinned]
    first = [_settling_at_one(e.value[:, 0], e.error[:, 0]) for e in (at_top, on_way)]
    return Response(
        omega=omega,
        common=_pooled(*first),
        way=first[1],
        each=_settling_at_one(each.value[:, :n], each.error[:, :n]),
        second_path=Estimate(b @ columns, error @ columns),
        has_second_path=bool(count and squares.max() > chdtri(2 * count, CHANCE)),
    )


def _settling_at_one(value: Complex, error: Array) -> Estimate:
    """S is 1 once y has settled. Where it seems not to be, the map's fit is off by that factor."""
    settled = np.where(value[0].real > 5 * error[0], value[0].real, 1.0)
    return Estimate(value / settled, error / settled)


def _pooled(top: Estimate, way: Estimate) -> Estimate:
    apart = np.abs(top.value - way.value) / np.hypot(top.error, way.error)
    if apart.max() > 4.5:
        return top
    share = top.error**2 / (top.error**2 + way.error**2)
    return Estimate(top.value + share * (way.value - top.value), np.sqrt(share) * way.error)


@dataclass(frozen=True, eq=False)
class _Rows:
    """Fourier transforms of each step's changes, as [frequency, step, column], over their noise."""

    answers: Complex
    slopes: Complex  # of the settled cost's changes that each input makes
    moves: Complex  # of each input's changes
    bends: Complex  # the curvature's share, which answers otherwise if the lag is before the map
    drifts: Complex

    @property
    def parts(self) -> tuple[Complex, ...]:
        return self.answers, self.slopes, self.moves, self.bends, self.drifts

    @classmethod
    def of(cls, steps: Sequence[Step], settle: int, omega: Array, n: int) -> "_Rows":
        rows = []
        for visit, surface in steps:
            length, previous = len(visit.ramp) + settle, visit.previous
            if previous is None or len(visit.cost) <= length or len(previous.rest) <= settle:
                continue
            count = max(settle // 2, 4)
            before = bridged(previous.rest[settle:][-count:])
            costs = bridged(visit.cost[: length + count])
            levels = np.concatenate([[before.mean()], costs[:length], [costs[length:].mean()]])
            turns = np.exp(-1j * np.outer(omega, np.arange(length + 1)))
            path = np.vstack([previous.place, visit.ramp])
            moves, ramp = np.diff(path, axis=0), turns[:, : len(visit.ramp)]
            bend = visit.step @ surface.fit.hessian @ visit.step
            noise, scale = surface.readings.noise, surface.scale_at(visit.tick)
            variance = noise.of_mean(1) * np.abs(1 - np.exp(-1j * omega)) ** 2 * length
            variance += noise.of_mean(len(before)) + noise.of_mean(len(costs) - length)
            parts = (
                turns @ np.diff(levels)[:, None],
                ramp @ (moves * surface.slope((path[1:] + path[:-1]) / 2)) * scale,
                ramp @ moves,
                bend * ramp.mean(axis=1, keepdims=True),
                turns.mean(axis=1, keepdims=True),
            )
            rows.append([part / np.sqrt(variance)[:, None] for part in parts])
        if not rows:
            return cls(*(np.zeros((len(omega), 0, k), dtype=complex) for k in (1, n, n, 1, 1)))
        return cls(*(np.stack(column, axis=1) for column in zip(*rows, strict=True)))

    def regress(self, *columns: Complex) -> Estimate:
        X = np.concatenate(columns, axis=2)
        if X.shape[1] > X.shape[2] + SPARE_STEPS:
            X = np.concatenate([X, self.drifts], axis=2)
        size = np.maximum(np.linalg.norm(X, axis=1, keepdims=True), 1e-12)
        X = X / size
        inverse = np.linalg.inv(X.conj().mT @ X + 1e-9 * np.eye(X.shape[2]))
        weights = inverse @ X.conj().mT @ self.answers
        left = np.sum(np.abs(self.answers - X @ weights) ** 2, axis=(1, 2))
        excess = np.maximum(1.0, left / max(X.shape[1] - X.shape[2], 1))
        variances = np.abs(np.diagonal(inverse, axis1=1, axis2=2)) * excess[:, None]
        return Estimate(weights[..., 0] / size[:, 0], np.sqrt(variances / 2) / size[:, 0])
