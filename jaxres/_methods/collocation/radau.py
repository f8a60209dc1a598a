"""Radau IIA collocation: the equations of a mesh.

On each segment x is a polynomial, held as its values at the nodes, the last of which is the segment's end. Its defect
at a node is width·(ẋ − f − BF), and G there, times the node's weight, is the multiplier of that defect.

A step of a map has the same form with another tableau, in which it is exact. Its two nodes are the segment's ends.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from ..._numerics.arrays import constant
from ..._numerics.driver import on_host, solve_stack, xp
from ..._numerics.mesh import Edges
from ..._problem.model import Model, State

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


class RadauTableau(NamedTuple):
    nodes: np.ndarray
    weights: np.ndarray
    derivative: np.ndarray
    costate_nodes: np.ndarray  # The fractions of the segment at which the defects' multipliers are G.

    @property
    def from_start(self) -> np.ndarray:
        return self.derivative.sum(axis=1)


RADAU = RadauTableau(NODES, WEIGHTS, DERIVATIVE, NODES)
# The first defect is twice xₖ₊₁ − f(xₖ) − BF, and the second joins xₖ to the step before. The field counts by `GAINS`.
STEP = RadauTableau(np.arange(2.0), np.full(2, 0.5), 2.0 * np.array([[-1, 1], [1, 0]]), 1 - np.arange(2.0))
GAINS = np.array([2.0, 0.0])


def tableau_for(model: Model) -> RadauTableau:
    return STEP if model.is_map else RADAU


def tableau_with(stages: int) -> RadauTableau:
    return RADAU if stages == STAGES else STEP


def node_weights(edges: Edges, tableau: RadauTableau = RADAU) -> Weights:
    """Of a mean over the duration."""
    return (edges[1:] - edges[:-1])[:, None, None] * exact(tableau.weights)[None, :, None]


def weighted(values: States) -> States:
    """Each times its node's weight."""
    return exact(tableau_with(values.shape[1]).weights)[None, :, None] * values


def unweighted(values: States) -> States:
    return values / exact(tableau_with(values.shape[1]).weights)[None, :, None]


@cache
def on_each_component(stages: int, d: int) -> tuple[np.ndarray, np.ndarray]:
    """A tableau's `derivative` and `from_start`, as they act on all the states of a segment in one vector."""
    tableau = tableau_with(stages)
    return np.kron(tableau.derivative, np.eye(d)), np.kron(tableau.from_start[:, None], np.eye(d))


def edge_states(x0: State, states: States) -> Float[Array, "n+1 d"]:
    return xp.concatenate([x0[None], states[:, -1]])


def edge_costates(costates: States) -> Float[Array, "n d"]:
    """G at the start of each segment, which is as accurate as x is there."""
    tableau = tableau_with(costates.shape[1])
    return xp.sum(constant(tableau.from_start * tableau.weights)[None, :, None] * costates, axis=1)


def defects(starts: Float[Array, "n d"], states: States, widths: Float[Array, " n"], rates: States) -> States:
    derivative = exact(tableau_with(states.shape[1]).derivative)
    return derivative[None] @ (states - starts[:, None]) - widths[:, None, None] * rates


def running_integral(widths: Float[Array, " n"], rates: Float[Array, "n stages"]) -> Float[Array, "n stages 1"]:
    """From the start to each node."""
    gains = widths[:, None] * (rates @ exact(np.linalg.inv(tableau_with(rates.shape[1]).derivative)).T)
    return (gains + (xp.cumsum(gains[:, -1]) - gains[:, -1])[:, None])[..., None]


def exact(array: np.ndarray) -> Any:
    """A constant in the precision of the arithmetic, which on the host is always float64."""
    return array if on_host() else constant(array)


def inverses(jacobian: Float[Array, "n stages d d"]) -> Float[Array, "n stages*d stages*d"]:
    """For each segment, the inverse of the derivative of its defects by its states. `jacobian` is times its width."""
    n, stages, d, _ = jacobian.shape
    blocks = jacobian[:, :, :, None] * exact(np.eye(stages))[None, :, None, :, None]
    matrices = exact(on_each_component(stages, d)[0])[None] - blocks.reshape(n, stages * d, stages * d)
    return solve_stack(matrices, xp.broadcast_to(exact(np.eye(stages * d)), matrices.shape))
