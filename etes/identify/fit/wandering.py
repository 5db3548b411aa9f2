"""Generalised least squares for readings of a source that wanders.

Second differences in time remove a steady drift, and their covariance is banded (Reinsch).
"""

import math

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky_banded

from etes.design.arrays import Array

RIDGE = 1e-9


class Differenced:
    """The part of a fit that is the same for any wander. Variances are in multiples of `unit`."""

    def __init__(self, terms: Array, costs: Array, ticks: Array, variances: Array) -> None:
        self.terms, self.unit = terms, float(np.median(variances))
        self.variances, gaps = variances / self.unit, np.diff(ticks)
        self.gaps = gaps / np.median(gaps)
        a, c = 1 / self.gaps[:-1], 1 / self.gaps[1:]
        self.stencil = a, -a - c, c
        self.X, self.y = self._bends(terms), self._bends(costs)

    def covariance(self, smooth: float, rough: float) -> Array:
        """Of the second differences, as its lower bands."""
        (a, b, c), v, gaps = self.stencil, self.variances, self.gaps
        band = np.zeros((3, len(a)))
        band[0] = a**2 * v[:-2] + b**2 * v[1:-1] + c**2 * v[2:]
        band[1, :-1] = b[:-1] * a[1:] * v[1:-2] + c[:-1] * b[1:] * v[2:-1]
        band[2, :-2] = c[:-2] * a[2:] * v[2:-2]
        band[0] += smooth * (gaps[:-1] + gaps[1:]) / 3
        band[1, :-1] += smooth * gaps[1:-1] / 6
        band[0] += rough * (a + c)
        band[1, :-1] -= rough * c[:-1]
        return band

    def _bends(self, values: Array) -> Array:
        a, b, c = self.stencil
        return np.asarray((a * values[:-2].T + b * values[1:-1].T + c * values[2:].T).T)


class Solved:
    """For a source whose rate of drift changes by `smooth`, and which walks by `rough`.

    Many are tried for their `score`, which is −2·log(likelihood), so the rest is left until asked.
    """

    def __init__(self, problem: Differenced, smooth: float, rough: float) -> None:
        self.problem, self.smooth, self.rough = problem, smooth, rough
        X, y = problem.X, problem.y
        root = cholesky_banded(problem.covariance(smooth, rough), lower=True)
        weighted = cho_solve_banded((root, True), X)
        values, vectors = np.linalg.eigh(X.T @ weighted)
        least = RIDGE * max(values[-1], RIDGE)
        shown = values > least
        self.weights = vectors[:, shown] @ (vectors[:, shown].T @ (weighted.T @ y) / values[shown])
        misses = y - X @ self.weights
        self._pull = cho_solve_banded((root, True), misses)
        self._vectors, self._values = vectors, np.maximum(values, least)
        self.determined, self.spare = bool(shown.all()), len(y) - int(shown.sum())
        squares = max(float(misses @ self._pull), 0.0) / problem.unit
        self.excess = max(1.0, squares / self.spare) if self.spare else 1.0
        volume = 2 * np.log(root[0]).sum() + np.log(values[shown]).sum()
        self.score = float(volume + self.spare * math.log(self.excess) + squares / self.excess)

    def residuals(self) -> Array:
        """Of each reading: what neither the terms nor the wander explain."""
        (a, b, c), pull = self.problem.stencil, self._pull
        spread = np.pad(a * pull, (0, 2)) + np.pad(b * pull, 1) + np.pad(c * pull, (2, 0))
        return np.asarray(self.problem.variances * spread)

    def factor(self) -> Array:
        """The weights' covariance is factor·factorᵀ."""
        return np.asarray(self._vectors * np.sqrt(self.excess * self.problem.unit / self._values))
