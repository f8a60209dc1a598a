"""Gaussian elimination for stacks of matrices in a compiled program, with no batched call of LAPACK.

jaxlib shares such a call out among XLA's own threads and waits for them, so two at once can deadlock. Small matrices
need only elementwise arithmetic. On a CPU, large ones go to LAPACK one at a time.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

_SMALL = 40  # Rows. Past this a call of LAPACK costs less than the loops here, even one matrix at a time.


def _by_library(function: Callable[..., Array], *stacks: Array) -> Array:
    """`function` takes stacks of any depth. A GPU gets them whole."""
    one_at_a_time = jax.custom_batching.sequential_vmap(function)
    for _ in stacks[0].shape[:-2]:
        one_at_a_time = jax.vmap(one_at_a_time)
    return jax.lax.platform_dependent(*stacks, cpu=one_at_a_time, default=function)


def _line(matrices: Array, index: Array, axis: int) -> Array:
    return jax.lax.dynamic_slice_in_dim(matrices, index, 1, matrices.ndim + axis, allow_negative_indices=False)


def _row_numbers(matrices: Array) -> Array:
    return jax.lax.broadcasted_iota(jnp.int32, (*(1,) * (matrices.ndim - 2), matrices.shape[-2], 1), matrices.ndim - 2)


def _triangulated(matrices: Float[Array, "*n k width"], pivoting: bool) -> Float[Array, "*n k width"]:
    """After row operations that leave the leading square upper triangular."""
    numbers = _row_numbers(matrices)

    def eliminate(j: Array, matrices: Array) -> Array:
        row = _line(matrices, j, -2)
        if pivoting:
            sizes = jnp.where(numbers >= j, jnp.abs(_line(matrices, j, -1)), -1)
            largest = numbers == jnp.argmax(sizes, axis=-2, keepdims=True)
            matrices, row = (
                jnp.where(largest, row, matrices),
                jnp.sum(jnp.where(largest, matrices, 0), axis=-2, keepdims=True),
            )
        reduced = matrices - _line(matrices, j, -1) / _line(row, j, -1) * row
        return jnp.where(numbers > j, reduced, jnp.where(numbers == j, row, matrices))

    return jax.lax.fori_loop(0, matrices.shape[-2] - 1, eliminate, matrices)


def solve(matrices: Float[Array, "*n k k"], right: Float[Array, "*n k r"], definite: bool) -> Float[Array, "*n k r"]:
    """Matrices that are positive `definite` need no search for a pivot."""
    if (size := matrices.shape[-1]) > _SMALL:
        return _by_library(jnp.linalg.solve, matrices, right)
    both, numbers = _triangulated(jnp.concatenate([matrices, right], axis=-1), not definite), _row_numbers(matrices)
    upper = both[..., :size]

    def substitute(count: Array, right: Array) -> Array:
        j = size - 1 - count
        column = _line(upper, j, -1)
        known = _line(right, j, -2) / _line(column, j, -2)
        return jnp.where(numbers < j, right - column * known, jnp.where(numbers == j, known, right))

    return jax.lax.fori_loop(0, size, substitute, both[..., size:])


def is_definite(matrices: Float[Array, "*n k k"]) -> Array:
    """Whether all are positive definite."""
    if matrices.shape[-1] > _SMALL:
        return jnp.all(jnp.isfinite(_by_library(jnp.linalg.cholesky, matrices)))
    return jnp.all(jnp.diagonal(_triangulated(matrices, False), axis1=-2, axis2=-1) > 0)
