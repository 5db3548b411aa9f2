"""What the watch on y's response adds to a simulation, beside one in which it never looks."""

import math
import time
from unittest.mock import patch

from figure import Figure, paper_rig

import etes
from etes.runtime.watch.loop_watch import Watch


def _milliseconds(rig, design, duration):
    """Of this thread: the idle threads of numpy's BLAS spin, and would count in the process's."""
    times = []
    for _ in range(3):
        began = time.thread_time()
        etes.simulate(rig, duration, design=design)
        times.append(time.thread_time() - began)
    return 1e3 * min(times)


def _never(watch):
    watch.due = math.inf


def no_watch():
    return patch.multiple(Watch, look=_never, warnings=lambda watch: ())


def figures():
    rig = paper_rig()
    design = etes.solve(rig)
    for duration in (60, 3600):
        watched = _milliseconds(rig, design, duration)
        with no_watch():
            unwatched = _milliseconds(rig, design, duration)
        yield Figure(f"simulating {duration} s, watched", watched, "ms", unwatched, "unwatched")
