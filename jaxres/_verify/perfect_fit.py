"""A cost at the very bottom of its bowl, such as the squared distance to a point that the path reaches.

No nearby path costs less, feasible or not, so every feasible one that gets there is a minimum. The conditions on G say
nothing of it: G is the slope of the cost, which is only noise there.
"""

import numpy as np
from jaxtyping import Array, Float

from .._numerics.arrays import Flag, Scalar, by_precision, ratio
from .._numerics.driver import optional, put, xp
from .._problem.model import Model
from .algebra import inverse_root
from .lobatto import apply
from .nodes import Nodes, Windows
from .terminus import Terminus

_NEARNESS = 1e-6, 1e-4  # To the bottom, in float64 and float32, as a part of how far each variable moves.
_RIDGE = 1e-4  # Of its diagonal: what a bowl may lack of being convex, by curving with its own residual.


def _bowl(
    slopes: Float[Array, "k n"], hessians: Float[Array, "k n n"], weights: Float[Array, " k"], moves: Array
) -> tuple[Scalar, Scalar]:
    """For a weighted sum of costs: what Newton's step would gain, which is infinite unless they are convex; and what
    they rise by when each variable makes its move."""
    diagonal = xp.maximum(xp.diagonal(hessians, axis1=1, axis2=2), 0)
    roots, counts = xp.sqrt(diagonal), weights > 0
    pairs = roots[:, :, None] * roots[:, None]
    matrices = ratio(hessians, pairs) * counts[:, None, None] + _RIDGE * np.eye(len(moves))
    scaled = ratio(slopes, roots)
    factors = inverse_root(matrices)
    gains = (apply(factors.mT, scaled) ** 2).sum(axis=1) / 2
    tilted = ((roots == 0) & (slopes != 0)).any(axis=1) | ((pairs == 0) & (hessians != 0)).any(axis=(1, 2))
    convex = xp.isfinite(factors).all() & ~(tilted & counts).any()
    gain = xp.where(counts, weights * gains, 0).sum()
    return xp.where(convex, gain, np.inf), (weights * (diagonal * moves**2).sum(axis=1)).sum() / 2


def _running_bowl(model: Model, windows: Windows, moves: Float[Array, " d"]) -> tuple[Scalar, Scalar]:
    """With a free τ, the running cost itself is there to be gained."""
    nodes = Nodes(model, xp.ones(len(moves)), windows._replace(densities=optional(xp.zeros_like, windows.densities)))
    rates, jacobians = nodes.linearised()
    hessians = nodes.hessians(put(xp.zeros_like(windows.states), np.s_[..., -1], 1))
    moves = xp.concatenate([moves, xp.abs(windows.forces).max(axis=(0, 1))])
    n, weights = len(moves), windows.weights.ravel()
    gain, depth = _bowl(jacobians[:, :, -1].reshape(-1, n), hessians.reshape(-1, n, n), weights, moves)
    return gain + windows.integral(xp.abs(rates[..., -1])) * model.free, depth


def perfect_fit(
    model: Model, windows: Windows, end: Terminus, effort: Scalar, moves: Float[Array, " d"]
) -> tuple[Flag, Scalar]:
    """Whether the path is at the bottom; and the cost a whole move away from there.

    `end` has no multiplier but that of the costs.
    """
    variables = np.s_[int(not model.free) : 1 + model.size + model.field.chosen]
    at_end = xp.concatenate([windows.edges[-1:], moves])[variables]
    gain, depth = _bowl(end.jacobian[-1:, variables], end.hessian[None, variables, variables], xp.ones(1), at_end)
    if model.field.integrates:
        running = _running_bowl(model, windows, moves)
        gain, depth = gain + running[0], depth + running[1]
    return gain + model.effort_weight * effort <= by_precision(*_NEARNESS) ** 2 * depth, depth
