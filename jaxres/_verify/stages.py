"""The linear system that gives a solution of ẏ = Jy + u at the nodes of a window.

It is eliminated by blocks, a node at a time, so nearly all of the work is in products of d × d matrices. No pivot is
sought between nodes. Each leading block of the tableau is diagonally semistable, as the whole is, so a pivot can be
singular only where a mode grows by several e-folds within the window, and such a window is split.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from .._numerics.driver import xp
from .algebra import inverse
from .lobatto import FORWARD, WEIGHTS, product


class _Eliminated(NamedTuple):
    """One node's part of the factors. It has n unknowns after it, and there are c right-hand sides."""

    inverse: Float[Array, "w d d"]  # Of its pivot.
    row: Float[Array, "w d n+c"]  # Beside the pivot, and divided by it.
    column: Float[Array, "w n d"]  # Below the pivot.


def _system(jacobians: Float[Array, "w q d d"], sources: Float[Array, "w q d c"]) -> Float[Array, "w qd qd+c"]:
    """I − A·J, for the tableau A, beside the `sources`."""
    w, q, d, _ = jacobians.shape
    blocks = FORWARD[:, None, :, None] * jacobians.swapaxes(1, 2)[:, None]
    return xp.concatenate([np.eye(q * d) - blocks.reshape(w, q * d, -1), sources.reshape(w, q * d, -1)], axis=-1)


def _eliminate(system: Float[Array, "w qd qd+c"], d: int) -> list[_Eliminated]:
    nodes = []
    while system.shape[1]:
        pivot = inverse(system[:, :d, :d])
        nodes.append(node := _Eliminated(pivot, product(pivot, system[:, :d, d:]), system[:, d:, :d]))
        system = system[:, d:, d:] - product(node.column, node.row)
    return nodes


def solve_step(
    jacobians: Float[Array, "w 3 d d"], sources: Float[Array, "w 3 d c"]
) -> tuple[Float[Array, "w 3 d c"], Float[Array, "w 3 d d"]]:
    """As `solve_stages`, for the step of a map: εₖ₊₁ = Jₖεₖ and Gₖ = JₖᵀGₖ₊₁. The `jacobians` are those less I."""
    changes, identity = jacobians[:, 1], xp.broadcast_to(np.eye(jacobians.shape[-1]), jacobians[:, 1].shape)
    values = sources[:, 0], sources[:, 1], sources[:, 2] + product(changes, sources[:, 1])
    return xp.stack(values, axis=1), xp.stack([identity + changes.mT, identity, identity], axis=1)


def solve_stages(
    jacobians: Float[Array, "w q d d"], sources: Float[Array, "w q d c"]
) -> tuple[Float[Array, "w q d c"], Float[Array, "w q d d"]]:
    """The y at the nodes with y = sources + A·Jy; and the matrices that take G at the window's end to G at each node.

    The `jacobians` are times the window's width. The adjoint equation needs only the last rows of the inverse.
    """
    w, q, d, count = sources.shape
    *earlier, last = _eliminate(_system(jacobians, sources), d)
    values, last_rows = last.row, last.inverse
    for node in reversed(earlier):
        own = node.row[..., -count:] - product(node.row[..., :-count], values)
        values = xp.concatenate([own, values], axis=1)
        last_rows = xp.concatenate([-product(product(last_rows, node.column), node.inverse), last_rows], axis=2)
    adjoints = product((FORWARD / WEIGHTS).T, last_rows.mT.reshape(w, q, -1))
    return values.reshape(sources.shape), adjoints.reshape(jacobians.shape)
