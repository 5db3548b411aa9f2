"""The paper's figures, drawn from our own runs."""

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from etes.design.arrays import Array
from etes.reports.style import BLUE, GREY, INK, RED, new_figure
from etes.studies import published
from etes.studies.claims import MEASURES
from etes.studies.paper_loops import Trace
from etes.studies.replication import Replication

_COLOURS = {"full": BLUE, "diagonal": RED}
_BINS = 1000  # across a panel
_MOST_STEMS = 500
_SIGMA = "uncertainty σ"


def paper_figures(result: Replication) -> Iterator[tuple[str, Figure]]:
    yield "cost", _cost(result)
    yield "transmissions", _transmissions(result)
    for key, traces in result.loops.items():
        yield f"loop-{key}", _panels(traces)


def _cost(result: Replication) -> Figure:
    figure, [[axes]] = new_figure(size=(6.0, 3.8))
    for gain, curve in result.curves.items():
        costs = [point.cost for point in curve]
        axes.plot(published.UNCERTAINTIES, costs, "o-", color=_COLOURS[gain], label=f"{gain} gain")
    axes.axhline(published.COST_BOUND, color=GREY, linestyle="--", label="the paper's bound, 10")
    cost = published.DESIGN["cost"]
    axes.plot(published.UNCERTAINTY, cost, "x", color=INK, label=f"the paper's design, {cost}")
    axes.set(xlabel=_SIGMA, ylabel="cost: the paper's trace", yscale="log")
    axes.set_yticks([8, 10, 20, 40, 80], minor=False)
    axes.set_yticks([], minor=True)
    axes.legend(frameon=False)
    return figure


def _transmissions(result: Replication) -> Figure:
    figure, [row] = new_figure(1, len(MEASURES), size=(10.5, 3.8))
    for axes, (name, measure) in zip(row, MEASURES.items(), strict=True):
        for gain, curve in result.curves.items():
            counts = np.array([measure(point) for point in curve], dtype=float)
            for vertex, style in enumerate(("o--", "s-")):
                (line,) = axes.plot(published.UNCERTAINTIES, counts[:, vertex], style)
                line.set(color=_COLOURS[gain], markersize=3.5, label=f"{gain} gain, H{vertex + 1}")
        axes.set(xlabel=_SIGMA, yscale="log")
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 3)))
        axes.set_title(name.removeprefix("the ").replace("'s ", ":\n"), fontsize=10)
    handles, labels = row[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=4, frameon=False)
    return figure


def _panels(traces: list[Trace]) -> Figure:
    """(a) to (h): θ̂, y, u and the events, for H1 on the left and H2 on the right."""
    figure, grid = new_figure(4, 2, size=(9.5, 8.5), sharex="col")
    figure.suptitle(f"The paper's design: {traces[0].variant.label}")
    for vertex, trace in enumerate(traces):
        column = [row[vertex] for row in grid]
        _column(column, trace)
        outcome = trace.outcome
        ours = f"{outcome.events:,} updates, {outcome.status}"
        theirs = f"the paper has {published.UPDATES[vertex]}"
        column[0].set_title(f"H{vertex + 1}: {ours}; {theirs}", fontsize=10)
        labels = ("θ̂", "y", "u, per second", "interval, s")
        for axes, letter, label in zip(column, "abcdefgh"[vertex::2], labels, strict=True):
            axes.set_ylabel(f"({letter})  {label}")
        column[-1].set_xlabel("time, s")
    for row in (grid[0], grid[2]):
        row[0].legend(loc="best", ncols=2, fontsize=9)
    return figure


def _column(column: list[Axes], trace: Trace) -> None:
    inputs, output, control, events = column
    for i, colour in enumerate((BLUE, RED)):
        _draw(inputs, trace.t, trace.theta_hat[:, i], color=colour, label=f"θ̂{i + 1}")
        inputs.axhline(published.OPTIMUM[i], color=GREY, linestyle="--", linewidth=0.8)
        held = np.repeat(trace.t, 2)[1:], np.repeat(trace.u[:, i], 2)[:-1]
        _draw(control, *held, color=colour, label=f"u{i + 1}")
    _draw(output, np.arange(len(trace.y)) / trace.outcome.tick_hz, trace.y, color=INK)
    output.axhline(published.VALUE, color=GREY, linestyle="--", linewidth=0.8)
    if trace.outcome.status == "diverged":
        output.set_yscale("log")
        for axes in (inputs, control):
            axes.set_yscale("symlog", linthresh=10)
            axes.yaxis.set_major_formatter("{x:g}")
            axes.locator_params(axis="y", numticks=7)
    times = np.array(trace.outcome.event_times)
    gaps = np.diff(times, append=np.nan)
    if len(times) > _MOST_STEMS:
        _draw(events, times[:-1], gaps[:-1], color=INK)
    else:
        events.plot(times, np.zeros_like(times), "|", color=INK, clip_on=False)
        events.vlines(times, 0, gaps, color=GREY, linewidth=0.8)
        events.plot(times, gaps, "o", color=INK, markersize=3)
    events.set_ylim(bottom=0)


def _draw(axes: Axes, t: Array, values: Array, *, color: str, label: str | None = None) -> None:
    """A line; or, where there are too many points for one, the band between their extremes."""
    if len(t) <= 20 * _BINS:
        axes.plot(t, values, color=color, label=label, linewidth=1.2)
        return
    starts = np.linspace(0, len(t), _BINS, endpoint=False).astype(int)
    low, high = np.minimum.reduceat(values, starts), np.maximum.reduceat(values, starts)
    behind = 2 - len(axes.collections) / 10  # the paper's first input has the narrower band
    axes.fill_between(t[starts], low, high, color=color, label=label, linewidth=0.6, zorder=behind)
