"""The coordinates that an experiment works in, which are the same for every rig."""

from dataclasses import dataclass

import numpy as np

from etes.design.arrays import Array
from etes.design.held import free_request
from etes.design.request import Inputs, Request
from etes.identify.fit.route import Route
from etes.identify.fit.verdict import in_words


@dataclass(frozen=True, eq=False)
class Space:
    """A place z is the inputs that may move, in dither amplitudes from the start.

    The cost is y, or −y for a maximum, so lower is always better.
    """

    request: Request
    route: Route  # of the inputs that may move
    inputs: Inputs  # those

    @classmethod
    def of(cls, request: Request, route: Route) -> "Space":
        return cls(request, route, free_request(request).inputs)

    def __len__(self) -> int:
        return len(self.inputs)

    def place(self, free: Array) -> Array:
        return (free - self.inputs.start) / self.inputs.amplitude

    def free(self, z: Array) -> Array:
        return self.inputs.start + z * self.inputs.amplitude

    def theta(self, z: Array) -> Array:
        """With the held inputs too."""
        theta = self.request.inputs.start.copy()
        theta[self.request.inputs.free] = self.free(z)
        return theta

    def in_words(self, z: Array) -> str:
        return in_words(self.free(z), self.inputs)

    @property
    def low(self) -> Array:
        return self.place(self.route.low)

    @property
    def high(self) -> Array:
        return self.place(self.route.high)

    @property
    def tolerance(self) -> Array:
        return self.inputs.tolerance / self.inputs.amplitude

    def clip(self, z: Array) -> Array:
        return np.clip(z, self.low, self.high)

    def fitted(self, centre: Array, frame: Array) -> tuple[Array, Array]:
        """The nearest ellipsoid within the bounds. Its points are centre + frame·u for ‖u‖ ≤ 1."""
        reach = np.linalg.norm(frame, axis=1)
        allowed = np.minimum(reach, (self.high - self.low) / 2)
        inside = np.clip(centre, self.low + allowed, self.high - allowed)
        return inside, frame * (allowed / reach)[:, None]
