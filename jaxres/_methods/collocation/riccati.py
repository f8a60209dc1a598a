"""Solves the linear system of a Newton step, in time proportional to the number of segments.

The system is that of a quadratic programme: minimise ½ δwᵀH δw + gᵀδw over the nodes, subject to the linearised
collocation equations. Eliminating each segment's states leaves a linear-quadratic regulator for the Riccati recursion,
which is not upset by an unstable path. The unknowns q that hold for the whole path, which are the free values and u,
border it: they set its start, and are its last pivot. The inertia is right if and only if all pivots are positive.

With a = the states and u, all that moves in a segment is linear in v = (δa at its start, δF at its nodes).
A `subspace` puts the coordinates of a waveform in place of δF, and carries them on with a.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from ..._numerics.arrays import Flag, Scalar
from ..._numerics.driver import is_definite, put, solve_stack, xp
from ..._numerics.recursion import recursion
from .radau import States, Weights, exact, inverses, on_each_component, unweighted

AtNodes = Float[Array, "n stages w"]


class Regulator(NamedTuple):
    """The quadratic programme with the states eliminated."""

    hessian: Float[Array, "n stages w w"]
    weights: Weights  # The regularisation adds these, times δ, to its diagonal.
    inverses: Float[Array, "n stages*d stages*d"]
    moves: Float[Array, "n stages*w v"]  # δw, from v.
    transitions: Float[Array, "n a v"]  # δa at the segment's end.
    border: Float[Array, "a q"] | None  # δa at the start, from δq. A column of zeros holds its unknown fixed.
    coupling: Float[Array, "n k k"] | None = None  # More of the Hessian, by the last entries of v. They move no x.


class Factor(NamedTuple):
    regularisation: Scalar
    values: Float[Array, "n a a"]  # The Hessian of the cost to go from each segment's end.
    pivots: Float[Array, "n controls controls"]
    gains: Float[Array, "n controls a"]
    corner: Float[Array, "q q"] | None  # The curvature by q.
    is_convex: Flag

    @property
    def last_curvature(self) -> Scalar:
        """By the last of q, with all else at its best."""
        assert self.corner is not None
        return 1 / solve_stack(self.corner, exact(np.eye(len(self.corner))[:, -1:]), definite=True)[-1, 0]


def eliminate_states(
    jacobian: Float[Array, "n stages d w"], hessian: Array, weights: Weights, border: Array | None, inputs: int
) -> Regulator:
    """`jacobian` is that of the field times the segment's width."""
    n, stages, d, w = jacobian.shape
    a, controls = w - inputs, stages * inputs
    inverse = inverses(jacobian[..., :d])
    by_force = jacobian[:, :, :, None, a:] * exact(np.eye(stages))[None, :, None, :, None]
    by_start = xp.broadcast_to(exact(on_each_component(stages, d)[1]), (n, stages * d, d))
    sources = [by_start, by_force.reshape(n, -1, controls)]
    if a > d:
        sources.insert(1, jacobian[..., d].reshape(n, -1, 1))
    states = (inverse @ xp.concatenate(sources, axis=2)).reshape(n, stages, d, a + controls)
    identity = np.eye(a + controls)
    own = np.concatenate([np.tile(identity[d:a], (stages, 1, 1)), identity[a:].reshape(stages, inputs, -1)], axis=1)
    moves = xp.concatenate([states, xp.broadcast_to(exact(own), (n, *own.shape))], axis=2)
    return Regulator(hessian, weights, inverse, moves.reshape(n, stages * w, -1), moves[:, -1, :a], border)


def _regularised(regulator: Regulator, regularisation: Scalar) -> Array:
    identity = exact(np.eye(regulator.hessian.shape[-1]))[None, None]
    return regulator.hessian + (regularisation * regulator.weights)[..., None] * identity


def _step_back(value: Float[Array, "a a"], segment: tuple) -> tuple[Array, tuple]:
    """Over one segment, from the Hessian of the cost to go at its end. Also gives that, its pivot and its gain."""
    (cost, transition), a = segment, len(value)
    total = cost + transition.T @ (value @ transition)
    gain = solve_stack(total[a:, a:], total[a:, :a], definite=True)
    earlier = total[:a, :a] - total[:a, a:] @ gain
    return (earlier + earlier.T) / 2, (value, total[a:, a:], gain)


def factorise(regulator: Regulator, regularisation: Scalar) -> Factor:
    moves, transitions, border = regulator.moves, regulator.transitions, regulator.border
    n, a, v = transitions.shape
    hessian = _regularised(regulator, regularisation)
    costs = moves.mT @ (hessian @ moves.reshape(*hessian.shape[:3], v)).reshape(n, -1, v)
    pads = xp.where(regulator.weights[:, :1] == 0, 1, 0).astype(costs.dtype)  # Segments of no width.
    costs = costs + pads * exact(np.diag(np.arange(v) >= a) * 1.0)[None]
    if regulator.coupling is not None:
        first = v - regulator.coupling.shape[1]
        costs = put(costs, np.s_[:, first:, first:], costs[:, first:, first:] + regulator.coupling)
    last = xp.zeros_like(costs[0, :a, :a])
    at_start, (values, pivots, gains) = recursion(_step_back, last, (costs, transitions), reverse=True)
    if border is None:
        return Factor(regularisation, values, pivots, gains, None, is_definite(pivots))
    held = xp.all(border == 0, axis=0)
    corner = border.T @ at_start @ border + xp.where(held[None], exact(np.eye(len(held))), 0)
    return Factor(regularisation, values, pivots, gains, corner, is_definite(pivots) & is_definite(corner))


def _affine_step(y: Array, segment: tuple) -> tuple[Array, tuple]:
    matrix, offset = segment
    return matrix @ y + offset, (y,)


def affine_recursion(first: Array, matrices: Array, offsets: Array, reverse: bool) -> tuple[Array, Array]:
    """Applies y ← M y + b for each segment. Gives the last y, and the one that went into each."""
    last, (inputs,) = recursion(_affine_step, first, (matrices, offsets), reverse)
    return last, inputs


def solve(
    regulator: Regulator, factor: Factor, gradient: AtNodes, by_start: Float[Array, " a"], defects: States
) -> tuple[AtNodes, States, Float[Array, " a"]]:
    """The step that cancels the `defects`, their multipliers over the nodes' weights, and the step at the start.

    Vectors here are columns.
    """
    values, gains = factor.values, factor.gains
    (n, stages, d), hessian = defects.shape, _regularised(regulator, factor.regularisation)
    transitions, moves = regulator.transitions, regulator.moves
    own, a = len(by_start), transitions.shape[1]

    # The step is the move that mends the defects with v = 0, plus `moves` times v.
    mending = -(regulator.inverses @ defects.reshape(n, -1, 1)).reshape(n, stages, d)
    mending = xp.concatenate([mending, xp.zeros_like(gradient[..., d:])], axis=2)[..., None]
    drift = mending[:, -1, :own]
    if a > own:
        drift, by_start = xp.pad(drift, ((0, 0), (0, a - own), (0, 0))), xp.pad(by_start, (0, a - own))
    slopes = moves.mT @ (gradient[..., None] + hessian @ mending).reshape(n, -1, 1) + transitions.mT @ (values @ drift)

    closed = transitions[:, :, :a] - transitions[:, :, a:] @ gains
    sources = slopes[:, :a] - gains.mT @ slopes[:, a:]
    first, later = affine_recursion(xp.zeros_like(sources[0]), closed.mT, sources, reverse=True)
    feedforward = -solve_stack(factor.pivots, slopes[:, a:] + transitions[:, :, a:].mT @ later, definite=True)

    start = xp.zeros_like(first)
    if (border := regulator.border) is not None:
        start = -border @ solve_stack(factor.corner, border.T @ (first + by_start[:, None]), definite=True)
    _, starts = affine_recursion(start, closed, drift + transitions[:, :, a:] @ feedforward, reverse=False)
    v = xp.concatenate([starts, feedforward - gains @ starts], axis=1)
    step = mending + (moves @ v).reshape(mending.shape)
    ends = step[:, -1, :own]
    if a > own:
        ends = xp.concatenate([ends, transitions[:, own:] @ v], axis=1)

    pull = (gradient[..., None] + hessian @ step)[:, :, :d, 0]
    pull = put(pull, np.s_[:, -1], pull[:, -1] + (values @ ends + later)[:, :d, 0])
    costates = -unweighted((pull.reshape(n, 1, -1) @ regulator.inverses).reshape(n, stages, d))
    return step[..., 0], costates, start[:own, 0]
