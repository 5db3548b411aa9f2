"""What a fitted surface says of its principal directions, and of where to go next."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import lsq_linear

from etes.design.arrays import Array, Mask
from etes.identify.experiment.space import Space
from etes.identify.fit.surface import Surface

SURE = 3.0  # standard errors


@dataclass(frozen=True, eq=False)
class Axes:
    """A Hessian's eigenvectors, as columns, with the curvature and the slope along each."""

    directions: Array
    curvature: Array
    curvature_error: Array
    slope: Array
    slope_error: Array

    @property
    def sloping(self) -> Mask:
        return np.asarray(np.abs(self.slope) > SURE * self.slope_error)

    @property
    def curved(self) -> Mask:
        return np.asarray(self.curvature > SURE * self.curvature_error)

    @property
    def reversed(self) -> Mask:
        """Curved against the goal, beyond doubt."""
        return np.asarray(self.curvature < -(SURE + 1) * self.curvature_error)


def axes_of(surface: Surface, among: Mask | None = None) -> Axes:
    """`among` is a mask of the inputs to take; by default, all."""
    fit = surface.fit
    basis = np.eye(len(fit.centre))[:, slice(None) if among is None else among]
    curvature, vectors = np.linalg.eigh(basis.T @ fit.hessian @ basis)
    directions = basis @ vectors
    errors = np.einsum("ia,kij,ja->ka", directions, fit.errors, directions)
    return Axes(
        directions=directions,
        curvature=curvature,
        curvature_error=np.linalg.norm(errors, axis=0),
        slope=directions.T @ fit.gradient,
        slope_error=np.linalg.norm(directions.T @ surface.gradient_errors, axis=1),
    )


def best_place(surface: Surface, space: Space, frame: Array, reach: float) -> Array:
    """The surface's lowest point within the bounds, and about `reach` radii along each direction.

    Curvature of the wrong sign counts by its size, so a flank is no obstacle. A direction that
    shows neither slope nor curvature is left alone.
    """
    axes, centre = axes_of(surface), surface.fit.centre
    far = reach * radii_along(frame, axes.directions)
    slope = np.where(axes.sloping | axes.curved, axes.slope, 0.0)
    # On the floor of the wrong kind of extremum there is no slope, and either way is downhill.
    push = np.copysign(np.maximum(np.abs(slope), -axes.curvature * far / 2), axes.slope)
    slope = np.where(axes.reversed, push, slope)
    curvature = np.max([np.abs(axes.curvature), axes.curvature_error, np.abs(slope) / far], axis=0)
    return lowest(axes.directions, curvature, axes.directions @ slope, centre, space)


def lowest(
    directions: Array, curvature: Array, gradient: Array, centre: Array, space: Space
) -> Array:
    """Of the convex quadratic with these axes, and this gradient at `centre`, within the bounds."""
    size = max(float(curvature.max()), 1e-300)
    root = np.sqrt(np.maximum(curvature / size, 1e-12))
    pull = -(directions.T @ gradient) / size / root
    bounds = space.low - centre, space.high - centre
    step = lsq_linear(root[:, None] * directions.T, pull, bounds, method="bvls").x
    return space.clip(centre + step)


def radii_along(frame: Array, directions: Array) -> Array:
    """How far the ellipsoid reaches from its centre along each column."""
    return np.asarray(1 / np.linalg.norm(np.linalg.solve(frame, directions), axis=0))


def on_limits(place: Array, space: Space) -> Mask:
    return np.asarray(np.minimum(place - space.low, space.high - place) < 1e-6)
