"""Solves the linear system of a Newton step, in time proportional to the number of segments.

Each segment's states are eliminated, which leaves a linear-quadratic regulator for the Riccati recursion. That squares
no condition number and is not upset by an unstable path, and its pivots say whether the step leads to a minimum.
Everything here is without units.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from ..._numerics.arrays import Flag, Scalar
from ..._numerics.driver import cholesky, linear_solve, put, scan, xp
from .radau import STAGES, WEIGHTS, Forces, States, exact, on_each_component


class Unknowns(NamedTuple):
    """Also a step in them, or the Lagrangian's gradient by them, which ends with the weighted defects and K."""

    states: States
    force: Forces
    costates: States
    multiplier: Float[Array, " m"]


class System(NamedTuple):
    widths: Float[Array, " n"]
    inverses: Float[Array, "n stages*d stages*d"]
    inputs: Float[Array, "n stages d p"]  # B.
    hessian: Float[Array, "n stages d+p d+p"]  # Of the Lagrangian's integrand.
    rows: Float[Array, "m d"]  # ∂K/∂x.
    end_hessian: Float[Array, "d d"]


def newton_step(
    system: System, gradient: Unknowns, shift: Scalar, softness: Scalar | float, affine: bool = True
) -> tuple[Unknowns, Flag]:
    """The step that cancels `gradient`, and whether the Hessian is positive definite along the constraints.

    `shift` is added to the Hessian by the states, and by the forcing too unless that is `affine`. The target is met
    only up to `softness` times the step in λ, which lets its constraints repeat or contradict each other.
    """
    widths, inverses, inputs, hessian, rows, end_hessian = system
    (n, _, d, p), dtype, node_weights = inputs.shape, inputs.dtype, exact(WEIGHTS)[None, :, None]
    known, controls = d + 1, STAGES * p

    # All that moves in a segment is linear in v = (δx at its start, 1, δF at its nodes).
    pushes = (widths[:, None, None, None] * inputs)[:, :, :, None] * exact(np.eye(STAGES))[None, :, None, :, None]
    sources = (
        xp.broadcast_to(exact(on_each_component(d)[1]), (n, STAGES * d, d)),
        -(gradient.costates / node_weights).reshape(n, -1, 1),
        pushes.reshape(n, STAGES * d, controls),
    )
    states = (inverses @ xp.concatenate(sources, axis=2)).reshape(n, STAGES, d, -1)
    force = exact(np.eye(controls, known + controls, known).reshape(STAGES, p, -1))
    moves = xp.concatenate([states, xp.broadcast_to(force, (n, *force.shape))], axis=2)
    hessian = (widths[:, None, None] * node_weights)[..., None] * (
        hessian + shift * exact(np.diag((np.arange(d + p) < d) | (not affine)) * 1.0)[None, None]
    )
    one = exact(np.eye(known + controls)[d])
    slopes = hessian @ moves + xp.concatenate(gradient[:2], axis=2)[..., None] * one[None, None, None]
    # The cost's gradient is `costs @ v`, whose row for the constant entry is never used.
    costs = moves.reshape(n, STAGES * (d + p), -1).swapaxes(1, 2) @ slopes.reshape(n, STAGES * (d + p), -1)
    idle = exact(np.diag(np.arange(known + controls) >= known) * 1.0)
    costs += xp.where(widths == 0, 1, 0).astype(dtype)[:, None, None] * idle[None]  # A segment that only pads.

    def back(value: Array, segment: tuple) -> tuple[Array, tuple]:
        """`value @ (δx, 1)` is the gradient of the cost to go."""
        cost, transition = segment
        total = cost + transition[:d].T @ (value @ transition)
        gain = linear_solve(total[known:, known:], total[known:, :known])
        new = total[:d, :known] - total[:d, known:] @ gain
        square = new[:, :d]
        return xp.concatenate([(square + square.T) / 2, new[:, d:]], axis=1), (value, gain, total[known:, known:])

    transitions = xp.concatenate([states[:, -1], xp.broadcast_to(one, (n, 1, len(one)))], axis=1)
    miss = xp.concatenate([rows, gradient.multiplier[:, None]], axis=1)
    final = xp.concatenate([end_hessian, xp.zeros((d, 1), dtype)], axis=1) + rows.T @ miss / softness
    values, gains, pivots = scan(back, final, (costs, transitions), reverse=True)[1]

    def ahead(start: Array, segment: tuple) -> tuple[Array, tuple]:
        return segment[0] @ start, (start,)

    closed = transitions[:, :, :known] - transitions[:, :, known:] @ gains
    end, (starts,) = scan(ahead, xp.asarray(one[:known]), (closed,))
    v = xp.concatenate([starts[..., None], -gains @ starts[..., None]], axis=1)
    ends = xp.concatenate([starts[1:], end[None]])
    pull = (slopes[:, :, :d] @ v[:, None])[..., 0]
    pull = put(pull, np.s_[:, -1], pull[:, -1] + (values @ ends[..., None])[..., 0])
    costates = -(pull.reshape(n, 1, -1) @ inverses).reshape(n, STAGES, d) / node_weights
    step = Unknowns((states @ v[:, None])[..., 0], v[:, known:].reshape(n, STAGES, p), costates, miss @ end / softness)
    return step, xp.isfinite(xp.sum(cholesky(pivots)))
