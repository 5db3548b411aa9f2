"""The certificate's LMI with K given: the widest trigger, or a better P. The frame has η = 1."""

from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from etes.design.active_set import over_vertices
from etes.design.arrays import Array
from etes.design.certificate import lag_weight, least_cost
from etes.design.deployed import NARROWEST
from etes.design.matrices import quantised, symmetric
from etes.design.result import Gains
from etes.design.sdp import BITS, Unsolved, minimise


def widest_trigger(hessians: Array, K: Array, lag: float) -> Gains | None:
    """Q_e = I and Q_G = σ²·I, with the largest σ that some P certifies; None if there is none."""
    loops, weight, eye = hessians @ K, lag_weight(lag, 1.0), np.eye(len(K))
    poles = np.linalg.eigvals(loops)
    if np.any(poles.real + 1 + weight * np.abs(poles) ** 2 >= 0):
        return None  # a vertex fails by itself, with no trigger at all

    def blocks(A: Array, P: Any, squared: Any) -> list[list[Any]]:
        return _blocks(A, P, 2 * P + squared * eye, eye, weight)

    def solve(active: Array) -> tuple[Array, float]:
        P, squared = cp.Variable(K.shape, symmetric=True), cp.Variable()
        minimise(-squared, [P >> 0, *(cp.bmat(blocks(A, P, squared)) << 0 for A in active)])
        if squared.value < NARROWEST**2:
            raise Unsolved
        return symmetric(P.value), float(squared.value)

    def violation(found: tuple[Array, float]) -> Array:
        return np.linalg.eigvalsh([np.block(blocks(A, *found)) for A in loops])[:, -1] / found[1]

    try:
        P, squared = over_vertices(loops, solve, violation, step=len(K) + 2)
    except Unsolved:
        return None
    gains = Gains(K, quantised(squared * eye, BITS), eye, P, cost=0.0)
    return replace(gains, cost=least_cost(gains))


def better_lyapunov(hessians: Array, gains: Gains, lag: float, rate: float) -> Gains:
    """The same gain and trigger, with the P that leaves most room at this lag and rate."""
    P, room, mu = cp.Variable(gains.P.shape, symmetric=True), cp.Variable(), cp.Variable()
    corner, weight = 2 * rate * P + room * gains.P + mu * gains.Q_G, lag_weight(lag, rate)
    lmis = [cp.bmat(_blocks(A, P, corner, mu * gains.Q_e, weight)) << 0 for A in hessians @ gains.K]
    relative = cp.trace(np.linalg.inv(gains.P) @ P) / len(gains.P)
    try:
        minimise(-room, [*lmis, P >> 1e-3 * gains.P, relative == 1])
    except Unsolved:
        return gains
    return replace(gains, P=symmetric(P.value))


def _blocks(A: Array, P: Any, corner: Any, Q_e: Any, weight: float) -> list[list[Any]]:
    """For numbers or for the solver's variables. `corner` is 2ηP + Q_G."""
    PA, lagged = P @ A, 2 * weight * A.T @ P @ A
    return [
        [PA + PA.T + corner + lagged, PA + lagged],
        [PA.T + lagged, lagged - Q_e],
    ]
