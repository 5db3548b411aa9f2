"""The memory, time and size of a report and of a CSV export, as the log grows.

Each is made in a fresh process, from a simulation of the paper's example. Memory is that
process's peak resident size, imports included. Time is CPU time.
"""

import multiprocessing
import resource
import sys
import tempfile
import time
from pathlib import Path

import etes

TICKS = (10**6, 10**7)
_RSS_UNIT = 1 if sys.platform == "darwin" else 1024  # bytes


def _simulate(rig, ticks, log):
    etes.simulate(rig, ticks / etes.load_rig(rig).request.loop.tick_hz, log=log)


def _make(log, output):
    began = time.process_time()
    (etes.write_report if output.suffix == ".html" else etes.export_log)(log, output)
    return {
        "peak_mb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * _RSS_UNIT / 1e6,
        "seconds": time.process_time() - began,
        "file_mb": output.stat().st_size / 1e6,
    }


def _in_new_process(function, *arguments):
    # A child starts with its parent's peak, so the parent does nothing large itself.
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, arguments)


def measure(ticks=TICKS):
    results = {"report": {}, "csv": {}}
    with tempfile.TemporaryDirectory() as folder:
        [rig] = etes.write_example(Path(folder) / "paper.toml")
        for count in ticks:
            log = Path(folder) / f"{count}.mcap"
            _in_new_process(_simulate, rig, count, log)
            for name, suffix in (("report", ".html"), ("csv", ".csv")):
                results[name][count] = _in_new_process(_make, log, log.with_suffix(suffix))
    for sizes in results.values():
        sizes["memory_ratio"] = sizes[ticks[-1]]["peak_mb"] / sizes[ticks[0]]["peak_mb"]
    return results


if __name__ == "__main__":
    for name, sizes in measure().items():
        for count in TICKS:
            figures = "{peak_mb:.0f} MB of memory, {seconds:.1f} s, a file of {file_mb:.2f} MB"
            print(f"{name}, {count:,} ticks: {figures.format(**sizes[count])}")
        print(f"{name}: {sizes['memory_ratio']:.2f} times the memory for the longest log")
