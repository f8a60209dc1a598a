"""Solves the linear system of multiple shooting in time proportional to the number of segments.

The inner edges are eliminated one at a time by orthogonal transformations, which stays accurate however fast the modes
grow or decay. Multiplying the segments' Jacobians together would not.
"""

from collections.abc import Callable
from typing import Any

from jaxtyping import Array, Float

from ..._numerics.arrays import epsilon
from ..._numerics.driver import linear_solve, scan, xp

_RANK = 50  # Roundings: a singular value that is relatively smaller counts as zero.


def factorise(
    transitions: Float[Array, "n k k"], by_parameters: Float[Array, "n k q"], boundary: Float[Array, "k+q 2k+q"]
) -> Callable[[Array, Array], tuple[Array, Array]]:
    """The solver, as a function of (gaps, b), of

    transitions[i] y[i] − y[i+1] + by_parameters[i] π = gaps[i]  and  boundary (y[0], π, y[n]) = b,  giving (y, π).
    """
    size, count = by_parameters.shape[1:]
    outer, identity = size + count, xp.eye(size)

    def eliminate(relation: Array, segment: tuple) -> tuple[Array, Any]:
        """`relation` ties (y[0], π) to y[i]. Gives the one for y[i+1], and the rows that recover y[i]."""
        transition, by_parameter = segment
        q, r = xp.linalg.qr(xp.concatenate([relation[:, outer:], transition]), mode="complete")
        rest = q.T @ xp.block([[relation[:, :outer], 0 * identity], [0 * identity, by_parameter, -identity]])
        return rest[size:], (q.T, r[:size], rest[:size])

    first = xp.concatenate([transitions[0], by_parameters[0], -identity], axis=1)
    relation, (rotations, triangles, rests) = scan(eliminate, first, (transitions[1:], by_parameters[1:]))
    # The pseudo-inverse allows redundant constraints, and optima that come in continuous families.
    ends = xp.concatenate([relation, boundary])
    inverse = xp.linalg.pinv(xp.where(xp.isfinite(ends), ends, 0), _RANK * epsilon())

    def solve(gaps: Float[Array, "n k"], b: Array) -> tuple[Array, Array]:
        def rotate(left: Array, segment: tuple) -> tuple[Array, tuple]:
            both = segment[0] @ xp.concatenate([left, segment[1]])
            return both[size:], (both[:size],)

        left, (tops,) = scan(rotate, gaps[0], (rotations, gaps[1:]))
        ends = inverse @ xp.concatenate([left, b])

        def recover(after: Array, segment: tuple) -> tuple[Array, tuple]:
            triangle, rest, top = segment
            node = linear_solve(triangle, (top - rest @ xp.concatenate([ends[:outer], after]))[:, None])[:, 0]
            return node, (node,)

        inner = scan(recover, ends[outer:], (triangles, rests, tops), reverse=True)[1][0]
        return xp.concatenate([ends[None, :size], inner, ends[None, outer:]]), ends[size:outer]

    return solve
