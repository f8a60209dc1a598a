"""Linear algebra for many small problems at once. Each array has its own indices first, and the problems last.

A problem's place along that last axis is its lane. Compiled, every operation is elementwise over the lanes, which a
CPU's vector units and a GPU both run well, and none calls LAPACK. NumPy does better with BLAS and LAPACK.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .arrays import T, constant, float_dtype
from .driver import on_host, solve_stack
from .placement import on_accelerator

_SHORT = 4  # Terms. A longer sum is stored apart from its neighbours, or it would not vectorise.


def stored(tree: T) -> T:
    """Makes a CPU store these arrays. Fused with a transpose or a concatenation, a product does not vectorise there."""
    return tree if on_host() or on_accelerator() else jax.lax.optimization_barrier(tree)


def spread_over(values: np.ndarray, axes: int) -> Array:
    """A constant, with as many more trailing `axes` as it needs to broadcast against lanes."""
    values = np.asarray(values, float) if on_host() else constant(values)
    return values.reshape(*values.shape, *(1,) * axes)  # type: ignore[return-value]


def mixed(matrix: Float[np.ndarray, "i k"], values: Float[Array, "k ..."]) -> Float[Array, "i ..."]:
    """One constant `matrix` times the first axis of `values`."""
    if on_host():
        return (matrix @ values.reshape(len(values), -1)).reshape(len(matrix), *values.shape[1:])
    return jnp.tensordot(constant(matrix), stored(values), 1)


def contracted(a: Float[Array, "k ..."] | list[Array], b: Float[Array, "k ..."] | list[Array]) -> Array:
    """Σ aₖbₖ, where the other axes broadcast. In a kernel, the terms may be lists of separate arrays."""
    if on_host():
        return np.einsum("k...,k...->...", a, b)
    is_long = len(a) > _SHORT and not isinstance(a, list)
    a, b = stored((a, b)) if is_long else (a, b)
    if not len(a):
        return jnp.zeros(jnp.broadcast_shapes(np.shape(a)[1:], np.shape(b)[1:]), float_dtype())
    total = reduce(jnp.add, (a[k] * b[k] for k in range(len(a))))  # XLA fuses this into one loop over the lanes.
    return stored(total) if is_long else total


def _stack(matrices: Any) -> Any:
    """With the lanes first, in memory too, as BLAS and LAPACK take them."""
    return np.ascontiguousarray(matrices.transpose(*range(2, matrices.ndim), 0, 1))


def _unstack(matrices: np.ndarray) -> Any:
    """The lanes stay first in memory, so that the next product need not move them."""
    return matrices.transpose(-2, -1, *range(matrices.ndim - 2))


def inverse(matrix: Float[Array, "k k ..."]) -> Float[Array, "k k ..."]:
    identity = spread_over(np.eye(len(matrix)), matrix.ndim - 2)
    if on_host():
        return np.ascontiguousarray(_solved(matrix, identity))  # type: ignore[return-value]
    matrices, right = (
        jnp.moveaxis(jnp.broadcast_to(part, matrix.shape), (0, 1), (-2, -1)) for part in (matrix, identity)
    )
    return jnp.moveaxis(solve_stack(matrices, right), (-2, -1), (0, 1))


def _solved(matrix: Any, right: Any) -> Any:
    """Only on the host."""
    try:
        return _unstack(np.linalg.solve(_stack(matrix), _stack(right)))
    except np.linalg.LinAlgError:  # One singular lane must not spoil the others.
        regular = np.linalg.det(_stack(matrix)) != 0
        return _solved(np.where(regular, matrix, np.nan), right)


def solver_on_lists(matrix: list[list[Array]]) -> Callable[[list[Array]], list[Array]]:
    """For a small symmetric matrix whose entries are separate arrays. It gives NaN unless that is positive definite."""
    if not matrix:
        return lambda right: []
    per_pivot = jnp.where(matrix[0][0] > 0, 1 / matrix[0][0], np.nan)
    gains = [entry * per_pivot for entry in matrix[0][1:]]
    solve_rest = solver_on_lists(
        [[entry - row[0] * gain for entry, gain in zip(row[1:], gains, strict=True)] for row in matrix[1:]]
    )

    def solve(right: list[Array]) -> list[Array]:
        rest = solve_rest([entry - gain * right[0] for entry, gain in zip(right[1:], gains, strict=True)])
        return [right[0] * per_pivot - sum(gain * own for gain, own in zip(gains, rest, strict=True)), *rest]

    return solve
