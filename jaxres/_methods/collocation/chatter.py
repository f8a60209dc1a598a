"""Keeps a forcing that has no price from chattering between the nodes of a singular arc.

Radau's rule is dissipative: where ξ is the integral of the forcing, it overstates ∫ξ dξ by a square of the forcing's
highest mode in each segment. The Lagrangian's term in δx·δF has that form. So where its sign is negative, as for
Goddard's rocket, that mode lowers the discrete cost and not the true one, however fine the mesh. A penalty on the same
square outweighs this. For a smooth forcing it is of higher order than the rule's own error.
"""

import numpy as np
from jaxtyping import Array, Float

from ..._numerics.arrays import Scalar
from ..._numerics.driver import xp
from ..._problem.model import Force
from .expansion import NodeExpansion
from .radau import INTEGRAL, STAGES, WEIGHTS, Forces, Weights, exact

_MARGIN = 4  # The factor by which units may drift before they are renewed.
# The matrix of algebraic stability (Hairer and Wanner, Solving Ordinary Differential Equations II, IV.12) has rank one.
_STABILITY = WEIGHTS[:, None] * INTEGRAL + (WEIGHTS[:, None] * INTEGRAL).T - np.outer(WEIGHTS, WEIGHTS)
_HIGHEST_MODE = _STABILITY[-1] / np.sqrt(_STABILITY[-1, -1])


def price(nodes: NodeExpansion, states: int, inputs: int, duration: Scalar) -> Force:
    """Of each input's highest mode, in the model's units."""
    crossed = xp.sum(nodes.hessian[:, :, :states, -inputs:] * nodes.jacobian[:, :, :states, -inputs:], axis=2)
    return _MARGIN * duration**2 * xp.max(xp.where(crossed < 0, -crossed, 0), axis=(0, 1))


def _modes(weights: Weights) -> Weights:
    return xp.sum(weights, axis=1)[:, None] * exact(_HIGHEST_MODE)[None, :, None]


def penalty(prices: Force, weights: Weights, force: Forces) -> tuple[Scalar, Forces]:
    """With its gradient."""
    highest = xp.sum(_modes(weights) * force, axis=1)[:, None]
    return xp.sum(prices[None, None] * highest**2) / 2, _modes(weights) * highest * prices[None, None]


def hessian(prices: Force, weights: Weights) -> Float[Array, "n controls controls"]:
    """By the forcing at all the nodes of each segment."""
    modes, own = _modes(weights), exact(np.eye(len(prices))) * prices[None]
    blocks = (modes @ modes.mT)[:, :, None, :, None] * own[None, None, :, None]
    return blocks.reshape(len(modes), STAGES * len(prices), -1)
