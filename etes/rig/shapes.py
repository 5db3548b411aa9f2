"""A rig file's lists as arrays of the right shape for its inputs."""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from etes.design.arrays import Array, frozen
from etes.design.errors import BadInput

Item = TypeVar("Item")


def per_input(key: str, values: Sequence[Item], n: int) -> list[Item]:
    """A single value stands for every input."""
    if len(values) not in (1, n):
        raise BadInput(
            f"{key}: has {len(values)} values, but inputs.start has {n}. "
            "Give one for each input, or one for all"
        )
    return list(values) * (n // len(values))


def vector(key: str, values: Sequence[float], n: int) -> Array:
    array = frozen(per_input(key, values, n))
    if np.isnan(array).any():
        raise BadInput(f"{key}: should be a number, not nan")
    return array


def square(key: str, rows: Sequence[Sequence[float]], n: int) -> Array:
    if len(rows) != n or any(len(row) != n for row in rows):
        raise BadInput(f"{key}: should be {n} rows of {n} numbers, as inputs.start has {n}")
    return frozen(rows)


def symmetric(key: str, rows: Sequence[Sequence[float]], n: int) -> Array:
    matrix = square(key, rows, n)
    size = np.sqrt(np.abs(np.diag(matrix)))
    unequal = np.abs(matrix - matrix.T) > 1e-9 * np.maximum(np.outer(size, size), np.abs(matrix))
    if unequal.any():
        i, j = np.argwhere(unequal)[0]
        raise BadInput(
            f"{key}: a Hessian is symmetric, but row {i + 1}, column {j + 1} is "
            f"{matrix[i, j]:.12g} and row {j + 1}, column {i + 1} is {matrix[j, i]:.12g}"
        )
    return frozen((matrix + matrix.T) / 2)
