"""The factorisations of small matrices that the check needs.

Under a trace they are plain loops. A GPU runs LAPACK's QR and SVD lane by lane, and on a CPU a batched call can
deadlock. The algorithms are those of Golub and Van Loan, "Matrix Computations".
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from .._numerics.arrays import Scalar, dot, ratio
from .._numerics.driver import cholesky, fori_loop, linear_solve, on_host, put, scan, xp
from .lobatto import product

_SECTIONS, _ROUNDS = 32, 8  # A bracket on an eigenvalue is cut in so many, so many times: to 2⁻⁴⁰ of its width.


def _squares(values: Array) -> Array:
    return (values * values.conj()).real


def qr(matrix: Array) -> tuple[Array, Array]:
    """The thin factors of a real or complex matrix, by Householder's reflections."""
    if on_host():
        return np.linalg.qr(matrix)  # type: ignore[return-value]
    (rows, columns), numbers = matrix.shape, np.arange(len(matrix))

    def reflected(normal: Array, target: Array) -> Array:
        return target - 2 * normal[:, None] * (normal.conj()[:, None] * target).sum(axis=0)

    def clear(rest: Array, index: tuple) -> tuple[Array, tuple]:
        column = xp.where(numbers >= index[0], rest[:, index[0]], 0)
        column = ratio(column, xp.abs(column).max())
        phase = xp.where(column[index[0]] == 0, 1, xp.sign(column[index[0]]))
        normal = column + (numbers == index[0]) * phase * xp.sqrt(_squares(column).sum())
        normal = ratio(normal, xp.sqrt(_squares(normal).sum()))
        return reflected(normal, rest), (normal,)

    triangle, normals = scan(clear, matrix, (np.arange(columns),))
    start = xp.eye(rows, columns, dtype=matrix.dtype)
    return scan(lambda q, row: (reflected(row[0], q), ()), start, normals, reverse=True)[0], xp.triu(triangle[:columns])


def inverse(matrices: Float[Array, "*n k k"]) -> Float[Array, "*n k k"]:
    """Not finite if one is singular."""
    if on_host():
        return linear_solve(matrices, np.broadcast_to(np.eye(matrices.shape[-1]), matrices.shape))
    return _eliminated(matrices)


@jax.jit  # So that it is traced once, though each node of a window calls it.
def _eliminated(matrices: Float[Array, "*n k k"]) -> Float[Array, "*n k k"]:
    """The inverse, by Gauss and Jordan's elimination with partial pivoting."""
    size = matrices.shape[-1]
    numbers, identity = np.arange(size)[:, None], xp.broadcast_to(xp.eye(size), matrices.shape)

    def eliminate(j: Array, both: Array) -> Array:
        sizes = xp.where(numbers >= j, xp.abs(both[..., j, None]), -1)
        is_pivot = numbers == xp.argmax(sizes, axis=-2, keepdims=True)
        row = xp.where(is_pivot, both, 0).sum(axis=-2, keepdims=True)
        row, exchanged = row / row[..., j, None], xp.where(is_pivot, both[..., j, None, :], both)
        return xp.where(numbers == j, row, exchanged - exchanged[..., j, None] * row)

    return fori_loop(0, size, eliminate, xp.concatenate([matrices, identity], axis=-1))[..., size:]


def inverse_root(matrices: Float[Array, "*n k k"]) -> Float[Array, "*n k k"]:
    """S with SᵀAS = I, for a positive definite A: the inverse of the transpose of its Cholesky factor.

    It is not finite if one is not definite.
    """
    size = matrices.shape[-1]
    numbers, identity = np.arange(size)[:, None], xp.broadcast_to(xp.eye(size), matrices.shape)
    if on_host():
        return linear_solve(cholesky(matrices), identity).mT

    def eliminate(j: Array, both: Array) -> Array:
        row = (both[..., j, :] / xp.sqrt(both[..., j, j])[..., None])[..., None, :]
        return xp.where(numbers > j, both - row[..., :size].mT * row, xp.where(numbers == j, row, both))

    return fori_loop(0, size, eliminate, xp.concatenate([matrices, identity], axis=-1))[..., size:].mT


class RowSpace(NamedTuple):
    basis: Float[Array, "m n"]  # Orthonormal rows, then zeros.
    inverse: Float[Array, "m n"]  # `r @ inverse` is the least v with `matrix @ v = r`, if there is any.


def row_space(matrix: Float[Array, "m n"], rtol: float) -> RowSpace:
    """By Gram and Schmidt's method, the longest row first. One that shrinks to `rtol` of that repeats the others."""
    count, width = matrix.shape
    least = rtol**2 * (matrix**2).sum(axis=1).max()

    def extend(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        """Each row is followed by its coefficients in the rows of `matrix`."""
        rest, found = carry
        row = rest[xp.argmax(dot(rest[:, :width], rest[:, :width]))]
        row = row - dot(found[:, :width], row[:width]) @ found
        square = (row[:width] ** 2).sum()
        row = xp.where(square > least, ratio(row, xp.sqrt(square)), 0)
        return rest - dot(rest[:, :width], row[:width])[:, None] * row, put(found, i, row)

    rows = xp.concatenate([matrix, xp.eye(count)], axis=1)
    found = fori_loop(0, min(count, width), extend, (rows, xp.zeros(rows.shape)))[1]
    return RowSpace(found[:, :width], product(found[:, width:].T, found[:, :width]))


def pivots(matrix: Float[Array, "k k"], shifts: Float[Array, " s"]) -> Float[Array, "k s"]:
    """Of a symmetric tridiagonal matrix less each shift, eliminated from the last row up.

    All are positive if it is positive definite, and the first is the reciprocal of its inverse's first entry.
    """

    def row(below: Array, entries: tuple) -> tuple[Array, tuple]:
        pivot = entries[0] - shifts - ratio(entries[1] ** 2, below)
        return pivot, (pivot,)

    entries = xp.diagonal(matrix), xp.append(xp.diagonal(matrix, -1), 0)
    return scan(row, xp.ones(len(shifts)), entries, reverse=True)[1][0]


def least_eigenvalue(matrix: Float[Array, "k k"]) -> Scalar:
    """Of a symmetric tridiagonal matrix, by Sturm's test."""
    fractions = np.arange(_SECTIONS + 1) / _SECTIONS

    def narrow(_: Array, bracket: Array) -> Array:
        shifts = bracket[0] + (bracket[1] - bracket[0]) * fractions
        below = (pivots(matrix, shifts[1:-1]) > 0).all(axis=0).sum()
        return shifts[below + np.arange(2)]

    diagonal = xp.diagonal(matrix)
    lowest = (diagonal + xp.abs(diagonal) - xp.abs(matrix).sum(axis=1)).min()  # By Gershgorin's discs.
    return fori_loop(0, _ROUNDS, narrow, xp.stack([lowest, diagonal.min()]))[1]
