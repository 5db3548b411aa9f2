"""The set of Hessians that a design must hold for, as a (count, n, n) array of vertices."""

import itertools

import numpy as np

from etes.design.arrays import Array, frozen
from etes.design.errors import BadInput
from etes.design.limits import MAX_INPUTS, max_vertices
from etes.design.matrices import inverse_root, relative_eigenvalues
from etes.design.request import Goal

SINGULAR = 1e-12  # an eigenvalue this small, once the diagonal is scaled to one, counts as zero


def scaled(nominal: Array, uncertainty: float) -> Array:
    """(1 ± uncertainty)·nominal."""
    factors = [1 - uncertainty, 1 + uncertainty] if uncertainty else [1.0]
    return frozen(np.multiply.outer(factors, nominal))


def entrywise(lower: Array, upper: Array) -> Array:
    """The corners of the symmetric matrices that lie between two bounds, entry by entry."""
    lower, upper = frozen(lower), frozen(upper)
    if np.any(lower > upper):
        row, column = np.argwhere(lower > upper)[0]
        raise BadInput(
            f"curvature.lower: row {row + 1}, column {column + 1} is {lower[row, column]:g}, "
            f"above the {upper[row, column]:g} of curvature.upper. Swap them."
        )
    rows, columns = np.nonzero(np.triu(lower < upper))
    limit = max_vertices(len(lower))
    if 2 ** len(rows) > limit:
        raise BadInput(
            f"curvature: {len(rows)} uncertain entries make 2^{len(rows)} vertices, and the limit "
            f"is {limit} for {len(lower)} inputs. Give lower and upper the same value in all but "
            f"{limit.bit_length() - 1} entries on or above the diagonal, or use "
            "curvature.nominal with curvature.uncertainty."
        )
    corners = list(itertools.product(*zip(lower[rows, columns], upper[rows, columns], strict=True)))
    vertices = np.repeat(lower[None], len(corners), axis=0)
    vertices[:, rows, columns] = vertices[:, columns, rows] = corners
    return frozen(vertices)


def check(vertices: Array, goal: Goal) -> None:
    """Refuse a polytope unless every Hessian in it has the optimum that the goal asks for."""
    count, n, _ = vertices.shape
    if n > MAX_INPUTS:
        raise BadInput(f"curvature: {n} inputs are past the limit of {MAX_INPUTS}. Use fewer.")
    if count > max_vertices(n):
        raise BadInput(
            f"curvature: {count} vertices are past the limit of {max_vertices(n)} for {n} inputs. "
            "Enclose them in fewer vertices."
        )
    size = np.sqrt(np.abs(np.diagonal(vertices, axis1=1, axis2=2)))[:, None, :]
    size = np.where(size > 0, size, 1.0)
    eigenvalues = np.linalg.eigvalsh(vertices / size / size.mT)
    flat = np.abs(eigenvalues).min(axis=1) <= SINGULAR
    rising = (eigenvalues > 0).sum(axis=1)
    if flat.any() or np.ptp(rising):
        where = (
            f"vertex {flat.argmax() + 1}"
            if flat.any()
            else f"between vertices {rising.argmin() + 1} and {rising.argmax() + 1}"
        )
        raise BadInput(
            f"curvature: the polytope holds a singular matrix ({where}). The map would be flat "
            "in some direction, and no gain finds an optimum there. Narrow the bounds, or keep "
            "curvature.uncertainty below 1."
        )
    if 0 < rising[0] < n:
        raise BadInput(
            "curvature: the Hessian has eigenvalues of both signs, so the map has a saddle and "
            "neither a minimum nor a maximum. Check the entries off the diagonal."
        )
    if bool(rising[0]) != (goal == "minimize"):
        sign, kind, other = (
            ("positive", "minimum", "minimize")
            if rising[0]
            else ("negative", "maximum", "maximize")
        )
        raise BadInput(
            f'goal: "{goal}" goes against the curvature, which is {sign} definite, as at a '
            f'{kind}. Set goal = "{other}", or change the sign of the curvature.'
        )


def sign_of(vertices: Array) -> float:
    """1 at a minimum and −1 at a maximum, for a polytope that passes `check`."""
    return float(np.sign(vertices[0, 0, 0]))


def multiples(vertices: Array) -> Array | None:
    """Each positive definite vertex as a multiple of the first, if all of them are that."""
    ratios = relative_eigenvalues(vertices, vertices[0])
    return ratios.mean(axis=1) if np.all(ratios[:, -1] <= ratios[:, 0] * (1 + 1e-7)) else None


def distance(vertices: Array, hessian: Array) -> float:
    """How far a Hessian lies outside the polytope, free of units.

    0.1 means that it curves up to 10% more or less than the nearest member, in some direction.
    """
    from scipy.optimize import nnls  # a probe never gets here, and so starts without scipy

    if not np.all(np.isfinite(hessian)):
        return np.inf
    sign = sign_of(vertices)
    T = inverse_root(sign * vertices.mean(axis=0))
    offsets = sign * T @ (vertices - hessian) @ T.T
    # The nearest point of a hull is the non-negative fit of (0, 1) by (offset, 1), rescaled.
    columns = offsets.reshape(len(vertices), -1).T / max(1.0, np.abs(offsets).max())
    system = np.vstack([columns, np.ones(len(vertices))])
    weights, _ = nnls(system, np.eye(len(system))[-1])
    nearest = np.tensordot(weights / weights.sum(), vertices, axes=1)
    return float(np.abs(relative_eigenvalues(hessian - nearest, sign * nearest)).max())
