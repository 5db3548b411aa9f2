"""The control loop at a fixed tick: compiled kernels, plants and simulation."""
