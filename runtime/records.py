"""What a loop reports as it runs. Ticks count from the start of the run and never wrap."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from etes.design.arrays import Array
from etes.design.request import Inputs

FOREVER = 2**53  # a tick that no run reaches, and that JSON holds exactly
STATUS_NAMES = ("waiting", "moving", "parked", "diverged")


@dataclass(frozen=True, eq=False)
class Start:
    """The controller starts afresh, at rest: once for each time that the device is armed."""

    tick: int
    phase: int  # ticks into the dither's window
    theta_hat: Array


@dataclass(frozen=True, eq=False)
class Samples:
    """y at `tick` and the ticks after it."""

    tick: int
    y: Array
    placed: bool = True  # false while an acknowledgement is missing, so that θ̂ is a guess


@dataclass(frozen=True, eq=False)
class Event:
    """A new u_k, from the sample of `tick`."""

    tick: int
    u: Array
    status: str  # "moving", or why u is zero: "parked", "waiting" for usable samples, "diverged"


@dataclass(frozen=True, eq=False)
class Hold:
    """What the device does: θ̂ is `theta_hat` at `tick`, and moves at `u` up to tick `until`."""

    tick: int
    theta_hat: Array
    u: Array
    until: int

    def theta_hat_at(self, tick: ArrayLike, inputs: Inputs, tick_hz: float) -> Array:
        """For an array of ticks, a row for each."""
        elapsed = (np.minimum(tick, self.until) - self.tick) / tick_hz
        theta_hat: Array = self.theta_hat + np.multiply.outer(elapsed, self.u)
        return np.clip(theta_hat, inputs.floor, inputs.ceiling)


@dataclass(frozen=True, eq=False)
class Curvature:
    """The observer's estimate of the Hessian at θ̂."""

    tick: int
    hessian: Array
    standard_error: Array  # of each entry
    outside: float  # how far from the polytope: 0.1 is 10% more or less curved, in some direction


@dataclass(frozen=True)
class Notice:
    """Something that the user should know of: a fault, a recovery, a warning."""

    tick: int
    kind: str
    message: str


LoopRecord = Start | Samples | Event | Hold | Curvature | Notice
Sink = Callable[[LoopRecord], None]
