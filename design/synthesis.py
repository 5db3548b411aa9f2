"""Run the requested method, round its result for a device, and certify what is left."""

from dataclasses import dataclass, replace

import numpy as np

from etes.design import certificate
from etes.design.arrays import Array
from etes.design.certificate import ClosedLoop
from etes.design.errors import Infeasible
from etes.design.frame import Frame
from etes.design.ideal import codesign
from etes.design.lag import dominant, lease_ticks, milliseconds
from etes.design.request import Request
from etes.design.result import Certificate, Gains, Lag
from etes.design.sdp import Unsolved

# Shares of Q_G given up, in turn, to make room for rounding.
MARGINS = tuple(2.0**-power for power in (12, 11, 10, 8, 6, 4, 2, 1))


@dataclass(frozen=True, eq=False)
class Synthesis:
    gains: Gains
    certificate: Certificate
    lease: int
    notes: tuple[str, ...]


def synthesise(request: Request, vertices: Array, lag: Lag) -> Synthesis:
    rate = request.decay_rate
    frame = Frame.of(np.diag(request.inputs.amplitude), vertices, rate)
    hessians = frame.hessians(vertices)
    fixed = None if request.fixed_gain is None else frame.gain(request.fixed_gain)
    try:
        optimum = codesign(hessians, request.gain, fixed)
    except Unsolved:
        raise Infeasible("curvature: the LMI has no solution. Narrow the polytope.") from None
    if request.max_cost is not None and optimum.cost > request.max_cost:
        raise Infeasible(f"design.max_cost: the least cost is {optimum.cost:.5g}. Raise it.")
    for margin in MARGINS:
        gains = frame.leave(replace(optimum, Q_G=optimum.Q_G * (1 - margin)))
        held = frame.enter(gains)
        loop = ClosedLoop.of(hessians, held)
        if loop.decay_rate(0.0) >= 1:
            break
    else:
        raise Infeasible("curvature: too ill-conditioned for float32.")
    proven = Certificate(
        decay_rate=rate * loop.decay_rate(0.0),
        decay_rate_with_lag=rate * loop.decay_rate(lag.total * rate),
        lag_margin=loop.lag_margin() / rate,
        beta=certificate.beta(held),
        min_event_interval=certificate.min_event_interval(hessians, held) / rate,
    )
    notes: tuple[str, ...] = ()
    if not proven.decay_rate_with_lag:
        notes = (
            f"Nothing is certified with the rig's lag, which is past this design's margin of "
            f"{milliseconds(proven.lag_margin)}. {dominant(lag)}",
        )
    speed = rate * certificate.speed(hessians, held)
    return Synthesis(gains, proven, lease_ticks(lag, speed, certificate.threshold(held)), notes)
