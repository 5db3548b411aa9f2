"""The controller's constants and state, laid out as one record so that a tick allocates nothing."""

from typing import Any

import numpy as np

from etes.design.constants import demodulator, limit_band, valid_range
from etes.design.limits import MAX_INPUTS, MAX_WINDOW
from etes.design.result import Design
from etes.runtime import observer_state
from etes.runtime.compiling import Record, new_record, record_type

PERIOD, RAW, OBSERVER = range(3)
ESTIMATORS = {"period": PERIOD, "raw": RAW, "observer": OBSERVER}

WAITING, MOVING, PARKED, DIVERGED = range(4)  # in the order of records.STATUS_NAMES
RUNAWAY_AMPLITUDES = 1e5  # θ̂ this many dither amplitudes from its start has diverged

_VECTOR = ("f8", (MAX_INPUTS,))
_MATRIX = ("f8", (MAX_INPUTS, MAX_INPUTS))

_FIELDS: list[Any] = [
    # Constants.
    ("inputs", "i8"),
    ("window", "i8"),
    ("estimator", "i8"),
    ("patience", "i8"),  # unusable samples in a row after which the estimate is dropped
    ("wake_ticks", "i8"),  # a parked loop wakes when outside the tolerance for longer
    ("limited", "i8"),  # whether any input has a limit
    ("send_every", "i8"),  # for baselines: ticks between commands, in place of the trigger
    ("parking", "i8"),  # for baselines: 0 never parks
    ("dt", "f8"),
    ("valid_low", "f8"),
    ("valid_high", "f8"),
    ("cycles", "i8", (MAX_INPUTS,)),
    ("amplitude", *_VECTOR),
    ("demod_sin", *_VECTOR),
    ("demod_cos", *_VECTOR),
    ("start", *_VECTOR),
    ("floor", *_VECTOR),
    ("ceiling", *_VECTOR),
    ("limit_band", *_VECTOR),
    ("max_rate", *_VECTOR),
    ("K", *_MATRIX),
    ("Q_G", *_MATRIX),
    ("Q_e", *_MATRIX),
    ("Q_park", *_MATRIX),
    # The inputs at this tick, as the device has them.
    ("tick", "i8"),
    ("phase", "i8"),  # ticks into the window
    ("angle", "i8", (MAX_INPUTS,)),  # cycles·phase mod window: an index into `sine`
    ("hold_tick", "i8"),
    ("hold_until", "i8"),
    ("hold_theta", *_VECTOR),
    ("hold_u", *_VECTOR),
    ("theta_hat", *_VECTOR),
    ("theta", *_VECTOR),
    # The estimator.
    ("G_hat", *_VECTOR),
    ("fresh_sum", *_VECTOR),
    ("reference", "f8"),
    ("change", "f8"),  # the last usable y, less the y a window before it
    ("warm_up", "i8"),
    ("stale_slots", "i8"),
    ("missed_in_a_row", "i8"),
    ("unusable", "i8"),  # samples lost or rejected, in all
    # The trigger.
    ("status", "i8"),
    ("event_tick", "i8"),
    ("ticks_outside", "i8"),
    ("G", *_VECTOR),  # Ĝ, less the part that only pushes against a limit
    ("G_sent", *_VECTOR),
    ("e", *_VECTOR),
    ("push", *_VECTOR),  # the rate that each limit holds back
    ("u", *_VECTOR),
    ("u_next", *_VECTOR),
    # One window. Pages that a short window leaves untouched take no memory.
    ("sine", "f8", (MAX_WINDOW,)),
    ("cosine", "f8", (MAX_WINDOW,)),
    ("ring", "f8", (MAX_WINDOW,)),
    ("misses", "u1", (MAX_WINDOW,)),
]
STATE = record_type(_FIELDS)
OBSERVER_STATE = record_type(_FIELDS + observer_state.FIELDS)


def new_state(design: Design) -> Record:
    """A controller at rest at the start, on tick 0."""
    inputs, loop, gains = design.request.inputs, design.request.loop, design.gains
    n, window = len(inputs), design.dither.window
    s = new_record(OBSERVER_STATE if loop.estimator == "observer" else STATE)
    s.inputs, s.window, s.dt = n, window, 1 / loop.tick_hz
    s.estimator = ESTIMATORS[loop.estimator]
    s.patience = max(1, design.lease_ticks // 2)
    s.wake_ticks = window if loop.estimator == "period" else 0
    s.limited = np.isfinite([inputs.lower, inputs.upper]).any()
    s.parking = 1
    s.valid_low, s.valid_high = valid_range(loop)
    s.cycles[:n] = design.dither.cycles
    s.demod_sin[:n], s.demod_cos[:n] = demodulator(design)
    s.limit_band[:n] = limit_band(design)
    for name in ("amplitude", "start", "floor", "ceiling", "max_rate"):
        s[name][:n] = getattr(inputs, name)
    s.K[:n, :n], s.Q_G[:n, :n], s.Q_e[:n, :n] = gains.K, gains.Q_G, gains.Q_e
    s.Q_park[:n, :n] = design.Q_park
    angles = 2 * np.pi * np.arange(window) / window
    s.sine[:window], s.cosine[:window] = np.sin(angles), np.cos(angles)
    s.hold_theta[:n] = s.theta_hat[:n] = s.theta[:n] = inputs.start
    if s.estimator == OBSERVER and design.request.vertices is not None:
        observer_state.prepare(s, design, design.request.vertices)
    restart(s, tick=0, phase=0)
    return s


def restart(s: Record, tick: int, phase: int) -> None:
    """Jump to another tick, and estimate afresh from there."""
    s.tick, s.phase = tick, phase
    s.angle[:] = s.cycles * phase % s.window
    s.warm_up, s.stale_slots, s.missed_in_a_row = s.window, 0, 0
    s.reference = s.change = 0.0
    if s.estimator == OBSERVER:
        s.unsettled = s.settling_ticks
    s.ring[: s.window] = s.misses[: s.window] = 0
    s.G_hat[:] = s.fresh_sum[:] = s.push[:] = 0.0
