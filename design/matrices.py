"""Small pieces of linear algebra. Each takes one matrix or a stack of them."""

import numpy as np

from etes.design.arrays import Array


def symmetric(matrix: Array) -> Array:
    return (matrix + matrix.mT) / 2


def inverse_root(matrix: Array) -> Array:
    """T with T·matrix·Tᵀ = I. Cholesky is indifferent to the units of each row."""
    size = np.sqrt(np.diagonal(matrix, axis1=-2, axis2=-1))[..., None, :]
    return np.asarray(np.linalg.inv(np.linalg.cholesky(matrix / size / size.mT)) / size)


def relative_eigenvalues(matrix: Array, metric: Array) -> Array:
    """The λ of matrix·x = λ·metric·x, ascending, for a positive definite metric."""
    T = inverse_root(metric)
    return np.asarray(np.linalg.eigvalsh(T @ matrix @ T.mT), dtype=np.float64)


def join(first: Array, second: Array) -> Array:
    """The matrix of least determinant above two positive definite ones."""
    T = inverse_root(first)
    values, vectors = np.linalg.eigh(T @ second @ T.T)
    basis = first @ T.T @ vectors
    return symmetric(basis * np.maximum(values, 1.0) @ basis.T)


def quantised(matrix: Array, bits: int) -> Array:
    """Entry (i, j) rounded to 2^−bits of √|m_ii·m_jj|, so that noise around zero becomes zero."""
    size = np.sqrt(np.abs(np.diag(matrix)))
    size = np.maximum(np.outer(size, size), np.abs(matrix))
    # The offset keeps round numbers, which are common, away from a change of step.
    step = 2.0 ** (np.floor(np.log2(np.where(size > 0, size, 1.0)) + 0.3) - bits)
    return np.asarray(np.round(matrix / step) * step + 0.0)


def worst_first(badness: Array) -> list[int]:
    """Indices by falling badness. Rounding noise breaks no tie, so that results repeat."""
    return [int(index) for index in np.argsort(-np.round(badness, 7), kind="stable")]
