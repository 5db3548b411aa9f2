"""Sizes past which a request is refused at once. docs/rig-file.md lists them."""

MAX_INPUTS = 16
MAX_OBSERVER_INPUTS = 8
MAX_VERTICES = 1024
MAX_WINDOW = 60_000  # ticks; the wire carries the dither's phase in 16 bits
MAX_TICK_HZ = 1_000_000
