"""`etes sweep`: rig keys over a grid, and Monte Carlo over the polytope and the noise."""

import itertools
from collections.abc import Callable, Iterable, Mapping
from contextlib import closing, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from etes.commands.design import design_for
from etes.commands.recording import check_duration
from etes.design.errors import BadInput, EtesError
from etes.rig import RigSource, load_rig
from etes.studies.cases import Plan, Row
from etes.studies.dispatch import Dispatcher
from etes.studies.workers import Cluster, Processes

COLUMNS = (
    *("draw", "status", "events", "events_per_s", "bytes"),
    *("settling_time", "final_error", "late_error", "cost", "certified_decay_rate"),
    *("curvature_ratio", "hessian", "noise_seed", "message"),
)


@dataclass(frozen=True, eq=False)
class Sweep:
    """`rows` has one dictionary for each case that is done, in the grid's order."""

    keys: tuple[str, ...]
    rows: list[Row]
    cases: int  # as planned
    designs: int  # how many were solved or refused
    warnings: tuple[str, ...]

    @property
    def complete(self) -> bool:
        return len(self.rows) == self.cases

    def points(self) -> list[list[Row]]:
        """The rows of each point of the grid."""
        return [list(rows) for _, rows in itertools.groupby(self.rows, lambda row: row["point"])]

    def as_dict(self) -> dict[str, Any]:
        return {
            "keys": list(self.keys),
            "cases": self.cases,
            "complete": self.complete,
            "designs": self.designs,
            "rows": self.rows,
            "warnings": list(self.warnings),
        }


def sweep(
    rig: RigSource,
    grid: Mapping[str, Iterable[Any]] | None = None,
    *,
    duration: float = 60.0,
    draws: int = 0,
    seed: int = 0,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[int, int], None] = lambda done, total: None,
    stopped: Callable[[], bool] = lambda: False,
) -> Sweep:
    """Simulate every combination of `grid`, such as {"design.decay_rate": [0.5, 1]}.

    At each, `draws` plants are drawn from the polytope, each with its own noise. A case that
    fails is a row. Ctrl-C, or `stopped` returning True, ends it with the rows that are done; a
    `LinkFault` of the scheduler has them as its `result`.
    """
    values = {key.lower(): _listed(key, values) for key, values in (grid or {}).items()}
    plan = Plan(load_rig(rig), values, draws, seed)
    _check(plan, duration)
    if scheduler is not None and jobs is not None:
        raise BadInput("--jobs: has no meaning with --scheduler, whose workers set the number")
    dispatcher, warnings = Dispatcher(plan, duration, progress), []
    if draws and not plan.draws_hessian(plan.rig) and "plant.hessian" not in values:
        warnings.append("Only the noise is drawn: the plant is not quadratic.")

    def so_far() -> Sweep:
        blank = dict.fromkeys(("point", *values, *COLUMNS))
        rows = [blank | _known(row) for _, row in sorted(dispatcher.rows.items())]
        if len(rows) < len(plan):
            warnings.append(f"Stopped early, with {len(rows):,} of {len(plan):,} cases done.")
        return Sweep(tuple(values), rows, len(plan), len(dispatcher.designs), tuple(warnings))

    with closing(Processes(jobs) if scheduler is None else Cluster(scheduler)) as workers:
        try:
            with suppress(KeyboardInterrupt):
                progress(0, len(plan))
                dispatcher.run(workers, stopped)
        except EtesError as error:
            error.result = so_far()
            raise
    return so_far()


def _listed(key: str, values: Iterable[Any]) -> list[Any]:
    if isinstance(values, str) or not isinstance(values, Iterable):
        raise BadInput(f"{key}: should have a list of values, not {values!r}")
    return [item.tolist() if isinstance(item, np.ndarray | np.generic) else item for item in values]


def _check(plan: Plan, duration: float) -> None:
    """Refuse at once what would fail every case."""
    plan.rig.require_plant()
    check_duration(duration)
    if plan.rig.request.vertices is None and not any("curvature" in key for key in plan.grid):
        design_for(plan.rig)  # which says that the table is missing


def _known(row: Row) -> Row:
    """A figure that is unknown is None, so that equal sweeps compare equal."""
    return {key: value for key, value in row.items() if key not in COLUMNS or value == value}
