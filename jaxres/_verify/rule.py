"""How the values at the nodes of a window are tied together: by Lobatto's method, or by one step of a map.

A step is written as xₖ₊₁ = xₖ + rate, on a window of width 1 with three nodes. They hold (xₖ, Gₖ), (xₖ, Gₖ₊₁) and
(xₖ₊₁, Gₖ₊₁). The map is read at the middle one, which has all the weight, so that integrals are sums over the steps.
"""

from math import comb
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._problem.model import Model
from .lobatto import BACKWARD, FORWARD, NODES, WEIGHTS


class Rule(NamedTuple):
    nodes: Float[np.ndarray, " q"]  # How far through the window each has its G from.
    weights: Float[np.ndarray, " q"]
    forward: Float[np.ndarray, "q q"]  # Integrates from the window's start to each node,
    backward: Float[np.ndarray, "q q"]  # and from each node to its end.
    shapes: Float[np.ndarray, "q s"]  # Orthonormal shapes of δF, for the test of a minimum.
    bumps: Float[np.ndarray, "k q"]  # Integrates against functions that are positive and add up to 1.


LOBATTO = Rule(
    NODES,
    WEIGHTS,
    FORWARD,
    BACKWARD,
    shapes=np.column_stack([np.ones_like(NODES), 3**0.5 * (2 * NODES - 1)]),
    bumps=np.array([comb(4, k) * NODES**k * (1 - NODES) ** (4 - k) * WEIGHTS for k in range(5)]),  # Bernstein's.
)
STEP = Rule(
    nodes=np.array([0.0, 1, 1]),
    weights=np.array([0.0, 1, 0]),
    forward=np.array([[0.0, 0, 0], [0, 0, 0], [0, 1, 0]]),
    backward=np.array([[0.0, 1, 0], [0, 0, 0], [0, 0, 0]]),
    shapes=np.ones((3, 1)),
    bumps=np.array([[0.0, 1, 0]]),
)


def rule_of(model: Model) -> Rule:
    return STEP if model.is_map else LOBATTO
