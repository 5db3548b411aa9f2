"""The survey of a scan that the user has made: the same route, over the rows nearest each place."""

from dataclasses import replace

import numpy as np
from scipy.special import fdtri

from etes.design.arrays import Array
from etes.design.errors import BadInput
from etes.design.request import Request
from etes.identify import verdict
from etes.identify.bounds import NARROW, width
from etes.identify.fit import Fit, fewest_samples, fit_settled
from etes.identify.route import Route
from etes.identify.survey import Survey

BETTER = 0.999  # the confidence that a quadratic fits the nearer rows better than it does all
REMEDY = "Scan a wider span around the optimum, take more rows, or average more for each"


def survey_scan(theta: Array, y: Array, request: Request, route: Route, source: str) -> Survey:
    inputs = request.inputs
    if len(y) < fewest_samples(len(inputs)):
        raise BadInput(
            f"{source}: has {len(y)} usable rows, and a fit with its error needs at least "
            f"{fewest_samples(len(inputs))}"
        )
    whole = _fit(theta, y)
    if whole is None:
        raise BadInput(
            f"{source}: these rows do not determine the curvature. Each input needs three values "
            "or more, and each pair of inputs must be varied together and apart, as on a grid"
        )
    low, high = np.maximum(route.low, theta.min(axis=0)), np.minimum(route.high, theta.max(axis=0))
    if np.any(low >= high):
        i = int(np.argmax(low >= high))
        raise BadInput(
            f"{source}: {inputs.names[i]} runs from {theta[:, i].min():g} to "
            f"{theta[:, i].max():g}, all outside {route.low[i]:g} to {route.high[i]:g}, where the "
            "rig's limits and --region put it. Check the units and the order of the columns"
        )
    route = replace(route, low=low, high=high)
    fits: list[Fit] = []
    while (place := route.next_place(fits)) is not None:
        fits.append(_fit_near(theta, y, place.clip(low, high), whole))
        verdict.check(fits[-1], request, REMEDY)
    distinct = {(fit.centre.tobytes(), len(fit.residuals)): fit for fit in fits}
    return Survey(list(distinct.values()), route)


def _fit(theta: Array, y: Array) -> Fit | None:
    low, high = theta.min(axis=0), theta.max(axis=0)
    if np.any(low == high):
        return None
    fit = fit_settled(theta, y, (low + high) / 2, (high - low) / 2)
    return fit if fit.determined else None


def _fit_near(theta: Array, y: Array, place: Array, whole: Fit) -> Fit:
    """Of all rows, the nearer half, the nearer quarter…: the most that a quadratic fits."""
    distances = np.round(np.linalg.norm((theta - place) / whole.radius, axis=1), 9)
    best, count = whole, len(y) // 2
    while count >= 2 * fewest_samples(len(place)):
        near = distances <= np.partition(distances, count)[count]
        fit, count = _fit(theta[near], y[near]), count // 2
        if fit is None or width(fit) > 2 * NARROW:
            continue
        # The F test of the farther rows against the noise in the nearer.
        more = best.freedom - fit.freedom
        excess = best.freedom * best.noise**2 - fit.freedom * fit.noise**2
        if more > 0 and excess > more * fit.noise**2 * fdtri(more, fit.freedom, BETTER):
            best = fit
    return best
