"""The example of Luo, Coutinho, Rodrigues, Oliveira and Krstic, "Towards Co-Designed
Event-Triggered Extremum Seeking": its parameters, and the results that it prints."""

from typing import Any

import numpy as np

from etes.rig import Rig, load_rig

H0 = np.array([[100.0, 30.0], [30.0, 20.0]])
OPTIMUM, VALUE, START = (2.0, 4.0), 100.0, (2.5, 5.0)
AMPLITUDE, OMEGA = 0.1, (1.0, 7.0)
UNCERTAINTY, UNCERTAINTIES = 0.6, tuple(np.linspace(0, 0.99, 10).round(2).tolist())
COST_BOUND = 10.0

DESIGN: dict[str, Any] = {
    "K": [[-0.0795, 0.1193], [0.1193, -0.3977]],
    "Q_G": [[1.8974, 0.0], [0.0, 1.8974]],
    "Q_e": [[10.3763, 0.0], [0.0, 10.3763]],
    "cost": 9.4889,
}
UPDATES = (38, 104)  # at H1 and at H2, over a time that the paper does not give

TOLERANCE = 0.02  # ours: the paper's loop never parks


def paper_rig() -> Rig:
    """The paper's problem and its noiseless map, with a dither that a real loop can run."""
    return load_rig(
        {
            "name": "paper",
            "inputs": {"start": START, "tolerance": TOLERANCE},
            "curvature": {"nominal": H0, "uncertainty": UNCERTAINTY},
            "design": {"decay_rate": 1.0, "method": "ideal"},
            "dither": {"amplitude": AMPLITUDE, "frequency_hz": [100, 140]},
            "loop": {"tick_hz": 1000},
            "plant": {"optimum": OPTIMUM, "value": VALUE, "hessian": H0},
        }
    )
