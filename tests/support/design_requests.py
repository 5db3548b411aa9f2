"""Design requests for tests: the paper's rig, with anything changed by keyword."""

import numpy as np

from etes.design.arrays import frozen
from etes.design.polytope import scaled
from etes.design.request import Inputs, Link, Loop, Request

H0 = np.array([[100.0, 30.0], [30.0, 20.0]])
PAPER = scaled(H0, 0.6)


def request(
    vertices=PAPER,
    *,
    goal="minimize",
    decay_rate=1.0,
    method="deployed",
    gain="full",
    fixed_gain=None,
    max_cost=None,
    frequency_hz=None,
    start=0.0,
    amplitude=0.1,
    tolerance=0.02,
    lower=-np.inf,
    upper=np.inf,
    max_rate=np.inf,
    tick_hz=1000.0,
    estimator="period",
    mode="stream",
    plant_lag=0.0,
    max_latency=0.02,
):
    n = 2 if vertices is None else len(vertices[0])
    columns = (start, tolerance, amplitude, lower, upper, max_rate)
    names = tuple(f"theta{index + 1}" for index in range(n))
    return Request(
        name="test",
        goal=goal,
        inputs=Inputs(*(frozen(np.broadcast_to(each, n)) for each in columns), names, ("",) * n),
        vertices=None if vertices is None else frozen(vertices),
        decay_rate=decay_rate,
        method=method,
        gain=gain,
        fixed_gain=None if fixed_gain is None else frozen(fixed_gain),
        max_cost=max_cost,
        frequency_hz=None if frequency_hz is None else frozen(frequency_hz),
        loop=Loop(tick_hz, estimator, mode, plant_lag, None),
        link=Link(115200, max_latency, 1.0, 5 if mode == "stream" else 0, 0.004),
    )


def paper(**changes):
    return request(**{"frequency_hz": [100, 140], "start": [2.5, 5.0], **changes})
