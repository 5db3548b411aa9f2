"""From a request to a certified design."""

import numpy as np

from etes.design import polytope
from etes.design.arrays import frozen
from etes.design.dither import choose, snap
from etes.design.lag import lag_of, probe_lease_ticks
from etes.design.parking import parking_matrix
from etes.design.request import Request
from etes.design.result import Design, Gains


def solve(request: Request) -> Design:
    """Raises BadInput or Infeasible. A request without vertices gives a probe."""
    n, vertices = len(request.inputs), request.vertices
    if request.frequency_hz is None:
        dither, notes = choose(n, request.loop), tuple[str, ...]()
    else:
        dither, notes = snap(request.frequency_hz, request.loop.tick_hz)
    lag = lag_of(request, dither)
    if vertices is None:
        zero = frozen(np.zeros((n, n)))
        gains = Gains(zero, zero, zero, zero, cost=0.0)
        return Design(request, dither, lag, gains, None, zero, probe_lease_ticks(lag), notes)

    from etes.design.synthesis import synthesise  # loads the solvers, which a probe can do without

    polytope.check(vertices, request.goal)
    Q_park = parking_matrix(vertices, request.inputs.tolerance)
    loop = synthesise(request, vertices, lag)
    return Design(
        request, dither, lag, loop.gains, loop.certificate, Q_park, loop.lease, notes + loop.notes
    )
