"""The rigs that tests share, and their designs, each solved once."""

import json

import numpy as np
import tomlkit

from etes.commands.design import design_for
from etes.design import polytope
from etes.design.storage import compared_fields
from etes.rig import load_rig

H0 = np.array([[100.0, 30.0], [30.0, 20.0]])
OPTIMUM = np.array([2.0, 4.0])

PAPER = {
    "name": "paper",
    "inputs": {"start": [2.5, 5.0], "tolerance": 0.02},
    "curvature": {"nominal": H0.tolist(), "uncertainty": 0.6},
    "design": {"decay_rate": 1.0},
    "dither": {"amplitude": 0.1, "frequency_hz": [100, 140]},
    "loop": {"tick_hz": 1000},
    "plant": {"optimum": OPTIMUM.tolist(), "value": 100.0, "hessian": H0.tolist(), "noise": 0.005},
}


def paper_rig(scale=1.0, **changes):
    """The paper's rig with a plant of scale·H0. `loop__mode="host"` changes loop.mode."""
    dotted = {key.replace("__", "."): value for key, value in changes.items()}
    return load_rig(PAPER).changed({"plant.hessian": scale * H0} | dotted)


_solved = {}


def design_of(rig):
    key = json.dumps(compared_fields(rig.request))
    if key not in _solved:
        _solved[key] = design_for(rig, probe=True)
    return design_for(rig, _solved[key], probe=True)


def write_rig(rig, path):
    path.write_text(tomlkit.dumps(rig.document), encoding="utf-8")
    return path


def distance(theta, optimum=OPTIMUM):
    return float(np.linalg.norm(np.asarray(theta) - optimum))


def contains(vertices, hessian, slack=1e-6):
    return polytope.distance(vertices, hessian) <= slack
