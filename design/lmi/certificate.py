"""What a gain and a trigger guarantee for the average system, by eigenvalues alone.

With A = H·K, V = GᵀPG decays at rate η under any lag up to h if, for some μ > 0, at every vertex

    ⎡ He(PA) + 2ηP + μQ_G    PA   ⎤        ⎡ AᵀPA  AᵀPA ⎤
    ⎣ AᵀP                  −μQ_e  ⎦  +  2ℓ ⎣ AᵀPA  AᵀPA ⎦  ≺  0,

where ℓ = `lag_weight`(h, η). With no lag this is the paper's Lemma 1. docs/method.md derives it.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from etes.design.arrays import Array
from etes.design.lmi.active_set import over_vertices
from etes.design.matrices import inverse_root, relative_eigenvalues
from etes.design.result import Gains

STRICT = 1 - 1e-6  # turns the boundary of the inequality into its inside


def lag_weight(lag: float, rate: float) -> float:
    """ℓ = γ(1 − ηγ) with γ = h·e^(ηh), which is at most h and falls as η grows.

    The formula holds up to ηγ = 1/2. There 4ηℓ reaches 1, which no loop satisfies.
    """
    gamma = lag * math.exp(min(rate * lag, 1.0))
    return gamma * (1 - rate * gamma) if rate * gamma < 0.5 else 1 / (4 * rate)


@dataclass(frozen=True, eq=False)
class ClosedLoop:
    """H·K at every vertex, and the trigger, in coordinates where P = I."""

    A: Array
    Q_G: Array
    Q_e: Array

    @classmethod
    def of(cls, hessians: Array, gains: Gains) -> "ClosedLoop":
        T = inverse_root(gains.P)
        A = T @ gains.P @ hessians @ gains.K @ T.T  # T·P is the inverse of Tᵀ
        return cls(A, T @ gains.Q_G @ T.T, T @ gains.Q_e @ T.T)

    def decay_rate(self, lag: float) -> float:
        """The fastest rate that is certified with this lag; 0 if none is."""
        rate = 0.0
        # Each round's rate holds, and lowers the weight for the next.
        for _ in range(50):
            previous, rate = rate, max(rate, self.best(lag_weight(lag, rate))[0])
            if (rate - previous) * rate * lag**2 <= 1e-8:
                break
        return rate * STRICT

    def lag_margin(self) -> float:
        """The longest lag with which the loop is still certified stable."""
        if self.best(0.0)[0] <= 0:
            return 0.0
        too_long = 2 / np.linalg.norm(self.A, 2, axis=(1, 2)).max()
        root = brentq(lambda lag: self.best(lag)[0], 0.0, too_long, xtol=1e-7 * too_long)
        return max(0.0, float(root - 2e-7 * too_long))

    def best(self, weight: float) -> tuple[float, float]:
        """The largest η for the weight ℓ, and the μ that gives it."""
        parts = self._without_mu(weight)
        pole = parts[:, 2].max()
        unit = np.linalg.norm(self.A[0]) / np.linalg.norm(self.Q_e)

        def search(active: Array) -> tuple[float, float]:
            # η is concave in μ, above the pole where the lower right block turns singular.
            def multiplier(x: float) -> float:
                return float(pole * (1 + 1e-7) + unit * math.exp(x))

            found = minimize_scalar(
                lambda x: -self._rates(active, multiplier(x)).min(),
                bounds=(-15.0, 15.0),
                method="bounded",
                options={"xatol": 1e-7},
            )
            return -float(found.fun), multiplier(found.x)

        _, mu = over_vertices(
            parts, search, lambda found: found[0] - self._rates(parts, found[1]), step=4
        )
        return float(self._rates(parts, mu).min()), mu

    def _without_mu(self, weight: float) -> Array:
        """For each vertex: the upper left block less μQ_G, the upper right block, and the poles.

        e is taken in the basis where the lower right block is the diagonal matrix of pole − μ.
        """
        A, T = self.A, inverse_root(self.Q_e)
        lagged = 2 * weight * A.mT @ A
        poles, basis = np.linalg.eigh(T @ lagged @ T.T)
        blocks = A + A.mT + lagged, (A + lagged) @ T.T @ basis, poles[:, None]
        return np.stack(np.broadcast_arrays(*blocks), axis=1)

    def _rates(self, parts: Array, mu: float) -> Array:
        """The η at which each vertex's Schur complement turns singular."""
        corner, cross, poles = parts[:, 0], parts[:, 1], parts[:, 2]
        schur = corner + mu * self.Q_G + cross / (mu - poles) @ cross.mT
        return np.asarray(np.linalg.eigvalsh(schur)[:, -1] / -2)


def speed(hessians: Array, gains: Gains) -> float:
    """max‖HK‖."""
    return float(np.linalg.norm(hessians @ gains.K, 2, axis=(1, 2)).max())


def beta(gains: Gains) -> float:
    return math.sqrt(np.linalg.eigvalsh(gains.Q_e)[-1] / np.linalg.eigvalsh(gains.Q_G)[0])


def threshold(gains: Gains) -> float:
    """σ: the largest error, relative to the gradient, that the trigger lets stand."""
    return math.sqrt(relative_eigenvalues(gains.Q_G, gains.Q_e)[-1])


def min_event_interval(hessians: Array, gains: Gains) -> float:
    """The paper's τ* as ω → ∞."""
    b = beta(gains)
    return 1 / (speed(hessians, gains) * b**2 * (1 + 1 / b))


def least_cost(gains: Gains) -> float:
    """The paper's trace, for the common multiple of P, Q_G and Q_e that makes it least."""
    W = np.linalg.inv(gains.P)
    trigger = np.trace(W @ gains.Q_e @ W + np.linalg.inv(gains.Q_G))
    return 2 * math.sqrt(np.trace(gains.P) * trigger)
