"""How late the host's readings are with the live view off, on, and on a paused terminal.

The paper's example runs in host mode at 1 kHz on the emulator, with standard error on a
pseudo-terminal. The three cases take turns, so that they see the same machine.
"""

import os
import pty
import statistics
import subprocess
import tempfile
import termios
import time
from contextlib import ExitStack, contextmanager, redirect_stderr
from pathlib import Path

import etes
from etes.cli.live import Panel, live_view
from etes.reports.readout import Readout

CASES = ("off", "on", "paused")


@contextmanager
def _terminal():
    """Standard error, on a terminal that another process drains."""
    screen, side = pty.openpty()
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with (
        subprocess.Popen(["cat"], stdin=screen, **quiet),
        os.fdopen(side, "w") as stream,
        redirect_stderr(stream),
    ):
        os.close(screen)
        yield side


def _run(rig, design, case, seconds):
    with _terminal() as terminal, ExitStack() as stack:
        sink = None if case == "off" else stack.enter_context(live_view(design, seconds))
        if case == "paused":
            termios.tcflow(terminal, termios.TCOOFF)
            stack.callback(termios.tcflow, terminal, termios.TCOON)
        result = etes.run(rig, "emu", seconds, design=design, sink=sink, realtime=True)
    lateness = result.health["tick_lateness"]
    return {
        "median_us": 1e6 * lateness["median"],
        "p99_us": 1e6 * lateness["p99"],
        "overrun_percent": 100 * result.health["overruns"] / result.ticks,
    }


def _frame_us(rig, design):
    """The CPU time of a frame, with caches as cold as a pause leaves them."""
    readout = Readout(design)
    etes.run(rig, "emu", 2.5, design=design, sink=readout.store)
    panel, costs = Panel(readout, 10.0), []
    for _ in range(15):
        time.sleep(0.2)
        began = time.thread_time()
        panel.update()
        costs.append(time.thread_time() - began)
    return 1e6 * statistics.median(costs)


def measure(seconds=5.0, rounds=5):
    """For each case, the median of its runs."""
    os.environ["TERM"] = "xterm"
    with tempfile.TemporaryDirectory() as folder:
        [path] = etes.write_example(Path(folder) / "paper.toml")
        rig = etes.load_rig(path).changed({"loop.mode": "host"})
    design = etes.solve(rig)
    runs = [{case: _run(rig, design, case, seconds) for case in CASES} for _ in range(rounds)]
    results = {
        case: {key: statistics.median(run[case][key] for run in runs) for key in runs[0][case]}
        for case in CASES
    }
    with _terminal():
        return results | {"frame_us": _frame_us(rig, design)}


if __name__ == "__main__":
    results = measure()
    for case in CASES:
        figures = "median {median_us:.1f} µs, p99 {p99_us:.0f} µs, {overrun_percent:.2f}% overrun"
        print(f"view {case}: {figures.format(**results[case])}")
    print(f"a frame takes {results['frame_us']:.0f} µs")
