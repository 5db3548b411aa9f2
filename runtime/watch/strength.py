"""How strongly y answers the dither, and what that does to the distance that the loop judges.

There are three witnesses. y at twice each dither frequency is the curvature itself, but is faint.
A move shows it too, while there are moves. The level of y is the least noisy, and the least sure:
it falls with the response if the source fades, and also if only an offset drifts.
"""

from dataclasses import dataclass

import numpy as np

from etes.design.arrays import Array, Mask
from etes.runtime.watch.averages import FEWEST, Means, trailing
from etes.runtime.watch.expected import Expected
from etes.runtime.watch.hops import Hops
from etes.runtime.watch.last_move import FEWEST_PARKED, Move, last_move
from etes.runtime.watch.readings import Readings, tail

FAINT = 0.5  # of the polytope's least: a loop that parks at half its tolerance is then outside it
BELOW = 0.95  # of the polytope's least, under which the loop underrates its distance
ASLEEP = 24  # readings, in which a parked loop would have woken
NEAR = 1.5  # tolerances from θ̂, within which readings made on the move count
ALIKE = 0.15  # the share by which levels, or gains, may differ and count as the same
RESOLVED = 0.3  # a margin, as a share of what it is the margin of
LIKELY = 2.5  # standard deviations, for what other evidence already points to
MOST_IN_BASELINE = 512  # readings
BACKWARDS = np.radians(110)  # the least phase of a curvature of the wrong sign


@dataclass(frozen=True, eq=False)
class Response:
    gain: float  # the best estimate, pooled over the inputs
    faint: Mask  # for each input: beyond doubt under FAINT
    backwards: Mask  # for each input: beyond doubt curved against the goal
    upright: Mask  # for each input: beyond doubt curved as the goal needs
    dimmed: float | None  # y's level as a share of what it was, if it has fallen
    by_level: bool  # whether the level is all that shows the gain
    distance: float  # the least that is likely, in tolerances, corrected for the gain


@dataclass(frozen=True)
class _Baseline:
    """How things stood at the first rest."""

    level: float
    size: float  # of the pooled phasor at 2ω
    resolved: bool


class Strength:
    def __init__(self, expected: Expected) -> None:
        self._expected = expected
        inputs = expected.design.request.inputs
        # A level says something only if it is well clear of what the dither and the tolerance add.
        self._least_level = float(
            np.abs(np.diag(expected.hessian)) @ (inputs.amplitude**2 + inputs.tolerance**2)
        )
        self._root = np.linalg.cholesky(expected.design.Q_park)
        self._baseline: _Baseline | None = None
        self._baseline_from: float | None = None  # a tick; None once it is final
        self._hops = Hops(expected)
        self._move: Move | None = None
        self._move_judged = -1.0  # the tick at which that move ended

    def judge(self, readings: Readings, skipped: Mask) -> Response | None:
        """`skipped` inputs are on a limit, where the map need not be as it is at its optimum."""
        expected = self._expected
        near = expected.tolerances(readings.theta_hat - readings.theta_hat[-1]) <= NEAR
        level = float(np.median(readings.level[-FEWEST:]))
        # What was measured under a cloud says nothing of the response once it has passed.
        dimmer = (np.abs(readings.level) < (1 - ALIKE) * abs(level)) & (
            abs(level) > self._least_level
        )
        rows = readings[(readings.parked | near) & ~dimmer]
        if len(rows) < FEWEST:
            return None
        if not skipped.any():
            self._learn(readings)
        gains = trailing(rows.gain, rows.weight)
        size, margin = np.abs(gains.mean), gains.margin()
        slack = expected.slack ** (2 if self._vouched else 1)
        faint = (size + margin < FAINT * expected.least_each * slack).any(axis=0)
        dimmed = self._dimmed(level)
        steady = tail(np.abs(rows.level - level) <= ALIKE * abs(level)) if dimmed else len(rows)
        gain, by_level, span = self._gain(gains, dimmed, steady)
        if not (self._baseline and self._baseline.resolved):
            hops = self._hops.gain(readings, level, 2 * ALIKE * max(abs(level), self._least_level))
            if hops and hops[1] < RESOLVED * expected.greatest:
                gain, by_level = _reconciled(gain, by_level, *hops)
        if skipped.any():
            gain, by_level, span = expected.least, False, 0
        elif gain < FAINT * expected.least and not faint.any():
            faint = ~faint
        backwards, upright = self._signs(gains)
        rest = readings[len(readings) - min(tail(readings.parked), span) :]
        return Response(
            gain, faint & ~skipped, backwards, upright, dimmed, by_level, self._distance(rest, gain)
        )

    @property
    def _vouched(self) -> bool:
        """Whether a move has shown that the response at the dither's own frequencies was sound."""
        move = self._move
        return move is not None and move.gain - move.margin > FAINT * self._expected.least

    def _learn(self, readings: Readings) -> None:
        rest = tail(readings.parked)
        # Later moves count only until the harmonic has a baseline of its own.
        wanted = self._move_judged < 0 or not (self._baseline and self._baseline.resolved)
        arrived = FEWEST_PARKED <= rest < len(readings)
        if wanted and arrived and readings.tick[-rest] > self._move_judged:
            move = last_move(readings, self._expected)
            if move or rest >= tail(~readings.parked[:-rest]):
                self._move_judged = readings.tick[-rest]
            if move:
                self._move, self._baseline, self._baseline_from = move, None, readings.tick[-rest]
        if self._baseline is None and self._baseline_from is None:
            if readings.parked.sum() < FEWEST:
                return
            self._baseline_from = readings.tick[readings.parked][0]
        if self._baseline_from is not None:
            self._take_baseline(readings[readings.parked & (readings.tick >= self._baseline_from)])

    def _take_baseline(self, rows: Readings) -> None:
        """From as few of the first readings as resolve the harmonic, while the level stays."""
        if len(rows) < FEWEST:
            return
        level = float(np.median(rows.level[:FEWEST]))
        alike = np.abs(rows.level - level) <= ALIKE * max(abs(level), 2 * self._least_level)
        count = min(max(tail(alike[::-1]), FEWEST), MOST_IN_BASELINE)
        gains = trailing(rows.gain[:count][::-1], rows.weight[:count][::-1])
        size, margin = self._pooled(gains)
        sharp = np.flatnonzero(margin < RESOLVED / 2 * size)
        span = sharp[0] if len(sharp) else -1
        self._baseline = _Baseline(level, size[span], margin[span] < RESOLVED * size[span])
        if len(sharp) or count < len(rows):
            self._baseline_from = None

    def _pooled(self, gains: Means, z: float | None = None) -> tuple[Array, Array]:
        """Noise adds to the size of each input's phasor, so its margins add in part as well."""
        weights = self._expected.weights
        margins = (gains.margin() if z is None else gains.margin(z)) * weights
        return np.abs(gains.mean) @ weights, np.linalg.norm(margins, 1.5, axis=1)

    def _dimmed(self, level: float) -> float | None:
        if self._baseline is None or abs(self._baseline.level) <= self._least_level:
            return None
        share = level / self._baseline.level
        return max(share, 0.0) if -ALIKE < share < 1 - ALIKE else None

    def _first_gain(self) -> float:
        """At the baseline: within the polytope, unless a witness rules that out."""
        expected, baseline, move = self._expected, self._baseline, self._move
        if move and move.gain + move.margin < (1 - ALIKE) * expected.least:
            first = max(move.gain, 0.0)
            # Two witnesses that differ may both be wrong, and the loop has the benefit of that.
            return max(first, baseline.size) if baseline and baseline.resolved else first
        if baseline and baseline.resolved:
            if baseline.size < expected.least and not self._vouched:
                return min(baseline.size / float(expected.slack @ expected.weights), expected.least)
            return float(np.clip(baseline.size, expected.least, expected.greatest))
        return float(np.clip(move.gain if move else 1.0, expected.least, expected.greatest))

    def _gain(self, gains: Means, dimmed: float | None, steady: int) -> tuple[float, bool, int]:
        """The gain now; whether the level alone shows it; and for how many readings it has held."""
        first, baseline = self._first_gain(), self._baseline
        size, margin = self._pooled(gains)
        current = gains.counts <= steady
        before = baseline.size if baseline and baseline.resolved else 0.0
        if len(sharp := np.flatnonzero(current & (margin < RESOLVED * before))):
            same = np.abs(size - size[sharp[0]]) <= margin[sharp[0]] + ALIKE * size[sharp[0]]
            span = sharp[0] + tail((same & current)[sharp[0] :][::-1]) - 1
            likely = size[span] + margin[span] / 4
            return first * likely / before, False, int(gains.counts[span])
        if dimmed is None:
            return first, False, steady
        # The harmonic cannot measure the gain, but it may still tell a fade from an offset.
        size, margin = self._pooled(gains, LIKELY)
        awaited, before = before > 0 and np.isfinite(margin[0]), before or first
        if np.any(current & (size - margin > dimmed * before * (1 + ALIKE))):
            return first, False, steady
        confirmed = bool(np.any(current & (size + margin < before)))
        return first if awaited and not confirmed else first * dimmed, not confirmed, steady

    def _signs(self, gains: Means) -> tuple[Mask, Mask]:
        """By the shortest span that shows a phase. The stated lag may be off by itself at 2ω."""
        expected, size, margin = self._expected, np.abs(gains.mean), gains.margin()
        shown = margin < RESOLVED * size
        span, each = shown.argmax(axis=0), np.arange(size.shape[1])
        turn = np.abs(np.angle(gains.mean[span, each]))
        known = shown.any(axis=0) & (size[span, each] > 0.01 * expected.least_each)
        doubt = expected.turn * (2 if self._vouched else 1)
        return known & (turn > BACKWARDS + doubt), known & (turn < np.pi - BACKWARDS - doubt / 2)

    def _distance(self, rest: Readings, gain: float) -> float:
        expected = self._expected
        if len(rest) < FEWEST:
            return 0.0
        judged = trailing(rest.gradient.real @ self._root)
        margin = np.linalg.norm(judged.margin(LIKELY), 4, axis=1)
        least = np.maximum(np.linalg.norm(judged.mean, axis=1) - margin, 0.0)
        if gain < BELOW * expected.least:
            return float(least.max() * expected.least / max(gain, 0.01 * expected.least))
        # With a sound gain only noise keeps a loop asleep: Ĝ dips inside the tolerance too often.
        offsets = judged.mean @ np.linalg.inv(expected.hessian @ self._root) / gain
        sure = 1 - np.linalg.norm(judged.margin(), 4, axis=1) / np.linalg.norm(judged.mean, axis=1)
        distances = np.minimum(expected.tolerances(offsets) * np.nan_to_num(sure), least)
        return float(distances[judged.counts >= ASLEEP].max(initial=0.0))


def _reconciled(gain: float, by_level: bool, hopped: float, margin: float) -> tuple[float, bool]:
    """Hops overrule another estimate only where it lies outside their margin."""
    if abs(gain - hopped) <= margin:
        return gain, by_level
    return max(hopped + margin / 3, 0.0), False
