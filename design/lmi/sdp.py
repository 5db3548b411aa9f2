"""The one call to the semidefinite solver. Its answers are candidates, never proof."""

import warnings
from typing import Any

import cvxpy as cp
import numpy as np

from etes.design.arrays import Array

BITS = 14  # kept of a solution: coarser than the solver's noise, finer than the paper's digits


class Unsolved(Exception):
    """The solver found no point: the problem is infeasible, or too ill-conditioned for it."""


def dense_rotation(n: int) -> Array:
    """An orthogonal matrix to turn an LMI by, when many LMIs share an unknown.

    An unknown that enters each of them sparsely is eliminated first, which fills in the solver's
    whole system. Made dense it goes last, and the solve is many times quicker.
    """
    index = np.arange(n) + 0.5
    return np.asarray(np.sqrt(2 / n) * np.cos(np.pi / n * np.outer(index, index)))


def minimise(objective: Any, constraints: list[Any]) -> None:
    """Leaves the solution in the variables."""
    problem = cp.Problem(cp.Minimize(objective), constraints)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # an inaccurate point is judged by its eigenvalues
            # One thread keeps the order of the sums, and so the bits of the result. No problem
            # has parameters, so cvxpy need not search its expressions for them.
            problem.solve(solver=cp.CLARABEL, max_threads=1, ignore_dpp=True)
    except cp.SolverError as error:
        raise Unsolved from error
    if problem.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
        raise Unsolved
