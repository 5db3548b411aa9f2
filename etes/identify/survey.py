"""What was measured, from a live rig or from a scan."""

import math
from dataclasses import dataclass
from functools import cached_property

from etes.design.arrays import Array
from etes.identify.fit import Fit
from etes.identify.route import Route

SIGNIFICANT = 3.0  # standard errors
SHORTEST_DELAY = 0.02  # ticks; less turns no dither by more than a degree or so


@dataclass(frozen=True, eq=False)
class Survey:
    fits: list[Fit]  # all definite, in the order measured
    route: Route
    warnings: tuple[str, ...] = ()
    duration: float | None = None  # seconds; None for a scan, which has no time and so no lag

    @cached_property
    def nearest(self) -> Fit:
        """The fit nearest to the optimum."""
        return min(self.fits, key=self.route.radii_to_optimum)

    @property
    def optimum(self) -> Array:
        return self.route.optimum(self.nearest)

    def lag(self, tick_hz: float) -> tuple[float, float] | None:
        """The time constant and its standard error in seconds, from where it shows best."""
        if self.duration is None:
            return None
        fit = min(self.fits, key=lambda fit: fit.delay_error)

        def seconds(delay: float) -> float:
            return 1 / (tick_hz * math.log1p(1 / delay))

        if fit.delay <= max(SIGNIFICANT * fit.delay_error, SHORTEST_DELAY):
            return 0.0, fit.delay_error / tick_hz
        return seconds(fit.delay), seconds(fit.delay + fit.delay_error) - seconds(fit.delay)
