"""Linear algebra on many small matrices, where one LAPACK call for each would be most of the cost."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.csgraph import connected_components

_SMALL = 12  # rows; beyond this LAPACK is faster


def blocks(pattern: ArrayLike) -> list[np.ndarray]:
    """The diagonal blocks of a matrix with this pattern, once it is permuted to be block triangular."""
    labels = connected_components(pattern, connection="strong")[1]
    return [np.flatnonzero(labels == label) for label in dict.fromkeys(labels)]


def part(matrices: np.ndarray, which: np.ndarray) -> np.ndarray:
    """The same rows and columns of each matrix, given by a mask or by rising positions."""
    positions = np.arange(matrices.shape[-1])[which]
    return matrices if len(positions) == matrices.shape[-1] else matrices[..., positions[:, None], positions]


def spectrum(matrices: np.ndarray) -> np.ndarray:
    """The eigenvalues of each matrix, or NaN if it is not finite."""
    values = np.full(matrices.shape[:-1], np.nan, complex)
    finite = np.isfinite(matrices).all((-2, -1))
    values[finite] = np.linalg.eigvals(matrices[finite])
    return values


def radius(matrices: np.ndarray) -> np.ndarray:
    """The spectral radius of each matrix, or NaN if it is not finite."""
    parts = (part(matrices, block) for block in blocks(matrices.any(0)))
    return np.max([abs(m[:, 0, 0]) if m.shape[1] == 1 else abs(spectrum(m)).max(1) for m in parts], axis=0)


def perron(matrices: np.ndarray, rightmost: bool = False) -> np.ndarray:
    """The sizes of the entries of each matrix's largest (or rightmost) eigenvector, summing to 1."""
    vectors = np.full(matrices.shape[:-1], np.nan)
    finite = np.isfinite(matrices).all((1, 2))
    values, columns = np.linalg.eig(matrices[finite])
    leading = (values.real if rightmost else abs(values) + 1e-12 * values.real).argmax(1)
    vectors[finite] = abs(columns[np.arange(len(leading)), :, leading])
    return vectors / vectors.sum(1, keepdims=True)


def solve(matrices: np.ndarray, sides: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Solve (row, column, point) for each of (row, side, point). Also the sign of each determinant.

    Where a matrix is singular its solutions are not finite.
    """
    size, _, count = matrices.shape
    with np.errstate(all="ignore"):
        if size > _SMALL:
            stacked = np.moveaxis(matrices, -1, 0)
            sign = np.linalg.slogdet(stacked).sign
            regular = np.where((abs(sign) > 0)[:, None, None], stacked, np.nan)
            return np.moveaxis(np.linalg.solve(regular, np.moveaxis(sides, -1, 0)), 0, -1), sign
        table, sign = np.concatenate([matrices, sides], 1), np.ones(count)
        for k in range(size):
            # Rows are swapped only where a pivot is poor, which in most points is never.
            column = abs(table[k:, k])
            poor = np.flatnonzero(column[0] < 0.1 * column.max(0))
            best = k + column[:, poor].argmax(0)
            table[k, :, poor], table[best, :, poor] = table[best, :, poor], table[k, :, poor]
            sign[poor] *= -1
            sign *= np.sign(table[k, k])
            table[k, k + 1 :] /= table[k, k]
            table[k + 1 :, k + 1 :] -= table[k + 1 :, k, None] * table[k, k + 1 :]
        for k in range(size - 1, 0, -1):
            table[:k, size:] -= table[:k, k, None] * table[k, size:]
    return table[:, size:], sign
