"""The time to design, by inputs and vertices, after the imports."""

import time

from figure import Figure, coupled_rig

import etes


def figures():
    etes.solve(coupled_rig(2, 2))
    for inputs in (2, 8, 16):
        for vertices in (2, 64, 512):
            for method in ("ideal", "deployed"):
                what, began = f"{inputs} inputs, {vertices} vertices, {method}", time.perf_counter()
                try:
                    etes.solve(coupled_rig(inputs, vertices, design__method=method))
                except etes.BadInput:
                    what += ": refused"
                yield Figure(what, time.perf_counter() - began, "s")
