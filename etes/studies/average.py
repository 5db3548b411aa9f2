"""The paper's average system, Ġ = H·K·G(t_k), which can be solved exactly between events."""

from collections.abc import Iterator
from itertools import islice, takewhile

import numpy as np

from etes.design.arrays import Array
from etes.design.result import Gains

_COUNTED = 200  # events over which their rate is taken


def average_events(hessian: Array, gains: Gains, offset: Array) -> Iterator[tuple[float, Array]]:
    """The time and θ̂ − θ* of each event, from one at time 0, for ever."""
    t = 0.0
    while True:
        yield t, offset
        size = np.linalg.norm(offset)
        G = hessian @ offset / size  # the trigger is homogeneous, and this cannot underflow
        u = gains.K @ G
        v = hessian @ u
        # τ after an event, Γ = a·τ² + 2b·τ + c. This is its first root.
        a, b, c = v @ (gains.Q_G - gains.Q_e) @ v, G @ gains.Q_G @ v, G @ gains.Q_G @ G
        tau = float(c / (np.sqrt(b * b - a * c) - b))
        t, offset = t + tau, offset + size * u * tau


def events_per_second(hessian: Array, gains: Gains, offset: Array) -> float:
    t, _ = next(islice(average_events(hessian, gains, offset), _COUNTED, None))
    return _COUNTED / t


def events_to_reach(hessian: Array, gains: Gains, offset: Array, distance: float) -> int:
    events = average_events(hessian, gains, offset)
    return sum(1 for _ in takewhile(lambda event: np.linalg.norm(event[1]) > distance, events))
