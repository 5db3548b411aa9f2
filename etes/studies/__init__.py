"""Studies in simulation: fair baselines, sweeps, and the paper's results."""
