"""Linear algebra on many small matrices, where one LAPACK call for each would be most of the cost."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy.sparse.csgraph import connected_components

from jaxepi.analysis.tiles import joined, lanes_for, split
from jaxepi.model.system import total

_SMALL = 6  # rows; beyond this LAPACK is faster
_MANY = 2000  # matrices; fewer do not repay a compilation
_SQUARINGS = 52
_TINY = 1e-300


def blocks(pattern: np.ndarray) -> list[np.ndarray]:
    """The diagonal blocks of a matrix with this pattern, once it is permuted to be block triangular."""
    labels = connected_components(pattern, connection="strong")[1]
    return [np.flatnonzero(labels == label) for label in dict.fromkeys(labels)]


def part(matrices: np.ndarray, which: np.ndarray) -> np.ndarray:
    """The same rows and columns of each matrix."""
    return matrices[..., which, :][..., which]


def spectrum(matrices: np.ndarray) -> np.ndarray:
    """The eigenvalues of each matrix, or NaN if it is not finite."""
    values = np.full(matrices.shape[:-1], np.nan, complex)
    finite = np.isfinite(matrices).all((-2, -1))
    values[finite] = np.linalg.eigvals(matrices[finite])
    return values


def radius(matrices: np.ndarray) -> np.ndarray:
    """The spectral radius of each matrix, or NaN if it is not finite."""
    count, size, _ = matrices.shape
    if size == 1:
        return abs(matrices[:, 0, 0])
    if count < _MANY or size > _SMALL:
        return abs(spectrum(matrices)).max(1)
    with jax.enable_x64(True):
        return joined([_radius_by_squaring(tile) for tile in split(matrices, lanes_for(size))], count)


def perron(matrices: np.ndarray, rightmost: bool = False) -> np.ndarray:
    """The sizes of the entries of each matrix's largest (or rightmost) eigenvector, summing to 1."""
    vectors = np.full(matrices.shape[:-1], np.nan)
    finite = np.isfinite(matrices).all((1, 2))
    values, columns = np.linalg.eig(matrices[finite])
    leading = (values.real if rightmost else abs(values) + 1e-12 * values.real).argmax(1)
    vectors[finite] = abs(columns[np.arange(len(leading)), :, leading])
    return vectors / vectors.sum(1, keepdims=True)


@jax.jit
def _radius_by_squaring(matrices: jax.Array) -> jax.Array:
    """Gelfand's formula: the radius is the limit of ‖Aᵏ‖^(1/k), here with k = 2⁵²."""
    size = len(matrices)

    def norm(matrix: jax.Array) -> jax.Array:
        return total(total(abs(matrix)))

    def square(carry: tuple[jax.Array, jax.Array], _: None) -> tuple[tuple[jax.Array, jax.Array], jax.Array]:
        power, shrink = carry
        scaled = power * shrink
        squared = total(scaled[:, k, None] * scaled[k] for k in range(size))
        return (squared, 1 / (norm(squared) + _TINY)), norm(squared)

    first = norm(matrices)
    norms = lax.scan(square, (matrices, 1 / (first + _TINY)), length=_SQUARINGS)[1]
    return first * lax.scan(lambda root, size: (jnp.sqrt(size * root), None), 0 * first + 1, norms, reverse=True)[0]


def solve(matrices: jax.Array, sides: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Solve (row, column, point) for each of (row, side, point). Also the sign of each determinant."""
    size = len(matrices)
    if size > _SMALL:
        factors, pivots = jax.scipy.linalg.lu_factor(jnp.moveaxis(matrices, -1, 0))
        flips = (jnp.diagonal(factors, axis1=1, axis2=2) < 0) ^ (pivots != jnp.arange(size))
        solved = jax.scipy.linalg.lu_solve((factors, pivots), jnp.moveaxis(sides, -1, 0))
        return jnp.moveaxis(solved, 0, -1), 1 - 2 * (flips.sum(1) % 2)
    # Gauss-Jordan elimination with partial pivoting, unrolled so that it vectorises across the points.
    rows, table, sign = jnp.arange(size)[:, None, None], jnp.hstack([matrices, sides]), jnp.ones(())
    for k in range(size):
        chosen, pivot = jnp.asarray(k), table[k, 0]
        for i in range(k + 1, size):
            better = abs(table[i, 0]) > abs(pivot)
            chosen, pivot = jnp.where(better, i, chosen), jnp.where(better, table[i, 0], pivot)
        row = table[k, 1:]
        for i in range(k + 1, size):
            row = jnp.where(chosen == i, table[i, 1:], row)
        row /= pivot
        table = jnp.where(rows == chosen, table[k], table)
        table = jnp.where(rows == k, row, table[:, 1:] - table[:, :1] * row)
        sign = jnp.where(chosen == k, sign, -sign) * jnp.sign(pivot)
    return table, sign
