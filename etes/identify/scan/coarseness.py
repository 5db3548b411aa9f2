"""Whether a scan's steps are too coarse for its peak. For a minimum, y is turned over."""

import numpy as np

from etes.design.arrays import Array, Mask
from etes.identify.fit.least_squares import SPARE_SAMPLES, Fit, fewest_samples

COARSEST = 0.75  # steps, in standard deviations of a Gaussian as high and as curved as the peak
FEW = 5  # values of an input within the upper half of a peak
STANDS_OUT = 5.0  # times the spread of the lower half of the rows


def steps_near(theta: Array, place: Array) -> Array:
    """A scan may be finer about its peak than elsewhere."""
    steps = []
    for column, value in zip(theta.T, place, strict=True):
        values = np.unique(column)
        gaps = np.diff(np.sort(values[np.argsort(np.abs(values - value))[:FEW]]))
        steps.append(max(np.median(gaps), gaps.max() / 2))
    return np.array(steps)


def _terms(theta: Array) -> int:
    """Of a quadratic."""
    return fewest_samples(theta.shape[1]) - SPARE_SAMPLES


def too_few(theta: Array, cap: Array) -> Mask:
    """The inputs in which few steps cross `cap`, the places in the upper half of a peak."""
    values = np.array([len(np.unique(column)) for column in cap.T])
    few = values <= FEW
    return np.asarray(few if few.any() else np.full(len(few), len(cap) < 2 * _terms(theta)))


def spike(theta: Array, height: Array) -> tuple[Array, Mask] | None:
    """The best row, if it stands out inside the scan on few others; and the inputs at fault.

    It goes by the rows as they are, as such a peak is lost in any average and passes for noise.
    """
    top, (base, middle) = theta[height.argmax()], np.quantile(height, [0.1, 0.5])
    cap = theta[height >= (height.max() + base) / 2]
    inside = np.all((theta.min(axis=0) < top) & (top < theta.max(axis=0)))
    which = too_few(theta, cap) & has_tails(theta, cap)
    stands_out = height.max() - middle > STANDS_OUT * (middle - base) / 1.28
    return (top, which) if inside and stands_out and which.any() else None


def has_tails(theta: Array, cap: Array) -> Mask:
    """The inputs in which the scan is over twice as wide as the upper half of its peak."""
    return np.asarray(np.ptp(cap, axis=0) < np.ptp(theta, axis=0) / 2)


def unresolved(theta: Array, cap: Array, fit: Fit, height: float) -> Mask:
    """The inputs whose steps are too long for `fit` to be believed, however well it fits."""
    sharpness = np.sqrt(np.abs(np.diag(fit.hessian)) / height)
    long = steps_near(theta, fit.centre) * sharpness > COARSEST
    return np.asarray(has_tails(theta, cap) & (long if long.any() else len(cap) < _terms(theta)))
