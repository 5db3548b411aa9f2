"""Whether y is a meter's reading that is refreshed less often than the loop asks for it."""

import numpy as np
from numpy.fft import rfft  # now, and not on first use in a running loop

from etes.design.arrays import Array, Mask

MOST_TICKS = 4096
FEWEST_REFRESHES = 8
SHORTEST = 1.8  # ticks between refreshes
CONTRAST = 3.0  # of the steps at refreshes to those between them
STANDS_OUT = 3.0  # the staircase's line, against the median of the spectrum
PADDING = 8


def refresh_ticks(y: Array, window: int) -> float | None:
    """The ticks from one fresh reading to the next, for samples in a row. None if all are fresh."""
    y = y[-MOST_TICKS:]
    steps = np.diff(y)
    known = ~np.isnan(steps)
    # A coarse converter also repeats itself, but it has few values to show.
    if known.sum() < SHORTEST * FEWEST_REFRESHES or len(np.unique(y)) < FEWEST_REFRESHES:
        return None
    ticks = _exact(steps[known]) or _under_noise(np.where(known, steps, 0.0), known, window)
    # The first and the last refresh are each placed only to a tick.
    return round(ticks) if ticks and abs(ticks - round(ticks)) <= 2 * ticks / len(y) else ticks


def _exact(steps: Array) -> float | None:
    jumps = np.abs(steps[steps != 0])
    if len(jumps) < FEWEST_REFRESHES or len(steps) < SHORTEST * len(jumps):
        return None
    gaps = np.diff(np.flatnonzero(steps))
    regular = np.mean(np.abs(gaps - np.median(gaps)) <= 1 + np.median(gaps) / 4) > 0.9
    return float(gaps.mean()) if regular and np.median(jumps) > 2.5 * jumps.min() else None


def _under_noise(steps: Array, known: Mask, window: int) -> float | None:
    """Noise that comes after the meter leaves a staircase: large steps on a regular grid."""
    size = np.minimum(np.abs(steps), np.partition(np.abs(steps), -4)[-4])
    padded = PADDING * len(size)
    spectrum = np.abs(rfft(size - size.mean(), padded))
    spectrum[: PADDING * FEWEST_REFRESHES] = 0
    if not spectrum.max() > STANDS_OUT * np.median(spectrum):
        return None
    # A train of steps has harmonics as strong as itself, so the first strong line is the one.
    first = int(np.argmax(spectrum > 0.7 * spectrum.max()))
    line = first + int(np.argmax(spectrum[first : first + PADDING]))
    left, middle, right = spectrum[[line - 1, line, min(line + 1, 2 * len(spectrum) - 3 - line)]]
    summit = line + (right - left) / (4 * middle - 2 * left - 2 * right)
    ticks, found = np.arange(len(size)), None
    # The strong line may yet be a harmonic, on whose grid many steps are missing.
    for rate in summit / padded / np.arange(1, 4):
        offset = np.angle(np.exp(2j * np.pi * rate * ticks) @ size) / (2 * np.pi)
        fresh = np.abs((rate * ticks - offset + 0.5) % 1 - 0.5) <= rate * 0.6
        if _is_staircase(steps, fresh & known, ~fresh & known, window):
            found = float(np.ptp(ticks[fresh]) / round(np.ptp(ticks[fresh]) * rate))
    return found


def _is_staircase(steps: Array, fresh: Mask, held: Mask, window: int) -> bool:
    if min(fresh.sum(), held.sum()) < FEWEST_REFRESHES:
        return False
    between = np.sqrt(np.mean(steps[held] ** 2))
    jump = np.quantile(np.abs(steps[fresh]), 0.35)
    if jump <= CONTRAST * between or np.sum(np.abs(steps[held]) > jump) > fresh.sum() / 8:
        return False
    # Between refreshes there must be noise alone, and no answer to the dither. At them there must
    # be more than the dither's own pattern, which can look like stairs when its period is short.
    rest, jumps = steps * held, steps * fresh
    echo = rest[window:] @ rest[:-window]
    novelty = np.abs(jumps[window:] - jumps[:-window])[fresh[window:]]
    long = held.sum() > 2.5 * fresh.sum()
    novel = len(novelty) > 0 and np.mean(novelty) > CONTRAST * between
    return bool(echo <= 0.3 * rest @ rest and (long or novel))
