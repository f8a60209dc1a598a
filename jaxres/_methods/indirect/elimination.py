"""Solves the linear system of multiple shooting in time proportional to the number of segments.

The inner edges are eliminated one at a time by orthogonal transformations, which stays accurate however fast the modes
grow or decay. Multiplying the segments' Jacobians together would not.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from ..._numerics.arrays import epsilon


def factorise(
    transitions: Float[Array, "n k k"], by_parameters: Float[Array, "n k q"], boundary: Float[Array, "k+q 2k+q"]
) -> Callable[[Array, Array], tuple[Array, Array]]:
    """The solver, as a function of (gaps, b), of

    transitions[i] y[i] − y[i+1] + by_parameters[i] π = gaps[i]  and  boundary (y[0], π, y[n]) = b,  giving (y, π).
    """
    size, count = by_parameters.shape[1:]
    outer, identity = size + count, jnp.eye(size)

    def eliminate(relation: Array, segment: tuple[Array, Array]) -> tuple[Array, Any]:
        """`relation` ties (y[0], π) to y[i]. Gives the one for y[i+1], and the rows that recover y[i]."""
        transition, by_parameter = segment
        q, r = jnp.linalg.qr(jnp.concatenate([relation[:, outer:], transition]), mode="complete")
        rest = q.T @ jnp.block([[relation[:, :outer], 0 * identity], [0 * identity, by_parameter, -identity]])
        return rest[size:], (q.T, r[:size], rest[:size])

    first = jnp.concatenate([transitions[0], by_parameters[0], -identity], axis=1)
    relation, (rotations, triangles, rests) = jax.lax.scan(eliminate, first, (transitions[1:], by_parameters[1:]))
    # The pseudo-inverse allows redundant constraints, and optima that come in continuous families.
    inverse = jnp.linalg.pinv(jnp.concatenate([relation, boundary]), 50 * epsilon())

    def solve(gaps: Float[Array, "n k"], b: Array) -> tuple[Array, Array]:
        def rotate(left: Array, segment: tuple[Array, Array]) -> tuple[Array, Array]:
            both = segment[0] @ jnp.concatenate([left, segment[1]])
            return both[size:], both[:size]

        left, tops = jax.lax.scan(rotate, gaps[0], (rotations, gaps[1:]))
        ends = inverse @ jnp.concatenate([left, b])

        def recover(after: Array, segment: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            triangle, rest, top = segment
            return (solve_triangular(triangle, top - rest @ jnp.concatenate([ends[:outer], after])),) * 2

        inner = jax.lax.scan(recover, ends[outer:], (triangles, rests, tops), reverse=True)[1]
        return jnp.concatenate([ends[None, :size], inner, ends[None, outer:]]), ends[size:outer]

    return solve
