"""The paper's design in closed loop at both vertices: as printed, and in ways that work."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from etes.commands.design import design_for
from etes.design.arrays import Array
from etes.design.result import Design
from etes.runtime.outcome import Outcome
from etes.runtime.records import Hold, LoopRecord, Samples
from etes.runtime.simulation.closed_loop import simulate
from etes.runtime.simulation.plant import PlantSpec
from etes.studies import published

HORIZON = 10.0  # seconds; the paper gives none


@dataclass(frozen=True)
class Variant:
    key: str
    label: str
    changes: dict[str, Any]
    parking: bool


def _paper_dither(estimator: str, factor: float, window: int) -> dict[str, Any]:
    """A tick that makes the paper's frequencies, times `factor`, exactly."""
    return {
        "loop.estimator": estimator,
        "loop.tick_hz": factor * window / math.tau,
        "dither.frequency_hz": None,
        "dither.frequency_rad_s": [factor * omega for omega in published.OMEGA],
    }


VARIANTS = (
    Variant("printed", "as printed", _paper_dither("raw", 1, 6283), parking=False),
    Variant("fast", "as printed, 1000 × ω", _paper_dither("raw", 1000, 628), parking=False),
    Variant("observer", "observer, the paper's ω", _paper_dither("observer", 1, 6283), True),
    Variant("period", "period, 100 and 140 Hz", {}, parking=True),
)


@dataclass(frozen=True, eq=False)
class Trace:
    """A whole run: y at each tick, and θ̂ and u at each event."""

    variant: Variant
    design: Design
    outcome: Outcome
    y: Array
    t: Array  # the start, each event, and the end
    theta_hat: Array
    u: Array

    @cached_property
    def _last_second(self) -> Array:
        """θ̂ − θ*, at even times; NaN for a run that was cut short."""
        if self.outcome.status == "diverged":
            return np.full((1, 1), np.nan)
        t = np.linspace(self.t[-1] - 1, self.t[-1], 100_000)
        path = np.column_stack([np.interp(t, self.t, column) for column in self.theta_hat.T])
        return np.asarray(path - published.OPTIMUM)

    @property
    def mean_error(self) -> float:
        return float(np.linalg.norm(self._last_second.mean(axis=0)))

    @property
    def ripple(self) -> float:
        """The farthest that θ̂ swings from its mean."""
        swing = self._last_second - self._last_second.mean(axis=0)
        return float(np.linalg.norm(swing, axis=1).max())

    @property
    def late_events_per_s(self) -> float:
        """Over the second half of the run."""
        half = self.outcome.ticks / 2
        late = sum(tick >= half for tick in self.outcome.event_ticks)
        return late * self.outcome.tick_hz / half

    def as_dict(self) -> dict[str, Any]:
        outcome = self.outcome
        return {
            "status": outcome.status,
            "duration": outcome.duration,
            "tick_hz": outcome.tick_hz,
            "events": outcome.events,
            "late_events_per_s": self.late_events_per_s,
            "theta_hat": outcome.theta_hat.tolist(),
            "mean_error": self.mean_error,
            "ripple": self.ripple,
        }


def run_variant(variant: Variant) -> list[Trace]:
    """At H1 and at H2."""
    rig = published.paper_rig().changed(variant.changes)
    design, plant = design_for(rig), rig.require_plant()
    assert rig.request.vertices is not None
    return [_trace(variant, design, replace(plant, hessian=H)) for H in rig.request.vertices]


def _trace(variant: Variant, design: Design, plant: PlantSpec) -> Trace:
    start, tick_hz = design.request.inputs.start, design.request.loop.tick_hz
    holds, blocks = [Hold.still(start)], []

    def keep(record: LoopRecord) -> None:
        if isinstance(record, Hold):
            holds.append(record)
        elif isinstance(record, Samples):
            blocks.append(record.y)

    outcome = simulate(design, plant, round(HORIZON * tick_hz), keep, parking=variant.parking)
    holds.append(Hold(outcome.ticks, outcome.theta_hat, holds[-1].u, 0))
    return Trace(
        variant,
        design,
        outcome,
        y=np.concatenate(blocks),
        t=np.array([hold.tick for hold in holds]) / tick_hz,
        theta_hat=np.array([hold.theta_hat for hold in holds]),
        u=np.array([hold.u for hold in holds]),
    )
