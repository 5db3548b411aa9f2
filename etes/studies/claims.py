"""The paper's claims against what was measured, in sentences that follow from the numbers."""

from collections.abc import Callable, Sequence
from itertools import pairwise

from etes.studies import published
from etes.studies.paper_loops import Trace
from etes.studies.replication import Point, Replication

Measure = Callable[[Point], Sequence[float | None]]

MEASURES: dict[str, Measure] = {
    "the average system's events to reach the tolerance": lambda point: point.average_events,
    "the average system's events a second": lambda point: point.average_rate,
    "the real loop's events until it parks": lambda point: point.loop_events,
}


def claims(result: Replication) -> dict[str, list[str]]:
    full, diagonal = result.curves["full"], result.curves["diagonal"]
    printed, fast = result.loops["printed"], result.loops["fast"]
    return {
        "The loop as printed takes {} and {} updates.".format(*published.UPDATES): [
            f"With its own frequencies: {_fates(printed)}.",
            f"At 1000 times those: {_fates(fast)}.",
        ],
        "More uncertainty means more transmissions (with the full gain).": [
            _verdict(name, measure, list(pairwise(full)), "the count falls on the way to")
            for name, measure in MEASURES.items()
        ],
        "A diagonal gain means more transmissions.": [
            _verdict(name, measure, list(zip(full, diagonal, strict=True)), "it takes fewer at")
            for name, measure in MEASURES.items()
        ],
    }


def _fates(traces: list[Trace]) -> str:
    return "; ".join(f"at H{number} it {_fate(trace)}" for number, trace in enumerate(traces, 1))


def _fate(trace: Trace) -> str:
    outcome = trace.outcome
    if outcome.status == "diverged":
        return f"diverges in {outcome.duration:.2g} s"
    return (
        f"ends {trace.mean_error:.2g} from the optimum on average, with a ripple of "
        f"{trace.ripple:.2g}, and still fires {trace.late_events_per_s:,.0f} times a second"
    )


def _verdict(name: str, measure: Measure, pairs: list[tuple[Point, Point]], fault: str) -> str:
    """The claim is that the second of each pair takes no fewer. None counts as endless."""
    exceptions = []
    for vertex in range(2):
        broken = [
            f"{second.uncertainty:g}"
            for first, second in pairs
            if _count(measure(second)[vertex]) < _count(measure(first)[vertex])
        ]
        if broken:
            exceptions.append(f"at H{vertex + 1} {fault} σ = {', '.join(broken)}")
    if not exceptions:
        return f"True of {name}, at both vertices and every σ."
    return f"Not always true of {name}: {'; '.join(exceptions)}."


def _count(events: float | None) -> float:
    return float("inf") if events is None else events
