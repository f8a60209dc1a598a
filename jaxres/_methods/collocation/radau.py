"""Radau IIA collocation: the equations of a mesh.

On each segment x is a polynomial, held as its values at the nodes, the last of which is the segment's end. Its defect
at a node is width·(ẋ − f − BF), and G there, times the node's weight, is the multiplier of that defect.
"""

from functools import cache
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from ..._numerics.arrays import constant
from ..._numerics.driver import on_host, solve_stack, xp
from ..._numerics.mesh import Edges
from ..._problem.model import State

STAGES = 5  # Order 9 at the edges, about that of `Direct`'s default, so that meshes carry over between them.
NODES = (np.sort(np.polynomial.legendre.legroots([0] * (STAGES - 1) + [1, -1]).real) + 1) / 2
NODES[-1] = 1
SUPPORT = np.append(0, NODES)  # Of the state's polynomial.
WEIGHTS = np.linalg.solve(np.vander(NODES, increasing=True).T, 1 / np.arange(1, STAGES + 1))
_SLOPES = np.arange(1, STAGES + 1) * np.vander(NODES, increasing=True)
# The slopes at the nodes, from the values there less that at the start.
DERIVATIVE = _SLOPES @ np.linalg.inv(NODES[:, None] * np.vander(NODES, increasing=True))
FROM_START = DERIVATIVE.sum(axis=1)
INTEGRAL = np.linalg.inv(DERIVATIVE)

States = Float[Array, "n stages d"]
Forces = Float[Array, "n stages p"]
Weights = Float[Array, "n stages 1"]


def node_weights(edges: Edges) -> Weights:
    """Of a mean over the duration."""
    return (edges[1:] - edges[:-1])[:, None, None] * exact(WEIGHTS)[None, :, None]


@cache
def on_each_component(d: int) -> tuple[np.ndarray, np.ndarray]:
    """`DERIVATIVE` and `FROM_START`, as they act on all the states of a segment in one vector."""
    return np.kron(DERIVATIVE, np.eye(d)), np.kron(FROM_START[:, None], np.eye(d))


def edge_states(x0: State, states: States) -> Float[Array, "n+1 d"]:
    return xp.concatenate([x0[None], states[:, -1]])


def edge_costates(costates: States) -> Float[Array, "n d"]:
    """G at the start of each segment, which is as accurate as x is there."""
    return xp.sum(constant(FROM_START * WEIGHTS)[None, :, None] * costates, axis=1)


def defects(starts: Float[Array, "n d"], states: States, widths: Float[Array, " n"], rates: States) -> States:
    return exact(DERIVATIVE)[None] @ (states - starts[:, None]) - widths[:, None, None] * rates


def running_integral(widths: Float[Array, " n"], rates: Float[Array, "n stages"]) -> Float[Array, "n stages 1"]:
    """From the start to each node."""
    gains = widths[:, None] * (rates @ exact(INTEGRAL).T)
    return (gains + (xp.cumsum(gains[:, -1]) - gains[:, -1])[:, None])[..., None]


def exact(array: np.ndarray) -> Any:
    """A constant in the precision of the arithmetic, which on the host is always float64."""
    return array if on_host() else constant(array)


def inverses(jacobian: Float[Array, "n stages d d"]) -> Float[Array, "n stages*d stages*d"]:
    """For each segment, the inverse of the derivative of its defects by its states. `jacobian` is times its width."""
    n, _, d, _ = jacobian.shape
    blocks = jacobian[:, :, :, None] * exact(np.eye(STAGES))[None, :, None, :, None]
    matrices = exact(on_each_component(d)[0])[None] - blocks.reshape(n, STAGES * d, STAGES * d)
    return solve_stack(matrices, xp.broadcast_to(exact(np.eye(STAGES * d)), matrices.shape))
