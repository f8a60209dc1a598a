"""Radau IIA collocation: the equations of a mesh, and the model's derivatives at its nodes.

On each segment x is a polynomial, held as its values at the nodes, the last of which is the segment's end. Its defect
at a node is width·(ẋ − f − BF), and G there, times the node's weight, is the multiplier of that defect.
"""

from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._numerics.arrays import Scalar, constant
from ..._numerics.driver import linear_solve, on_host, pointwise, xp
from ..._problem.field import Density
from ..._problem.model import Force, Model, State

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
_BLOCK_NUMBERS, _BLOCK = 2**19, 160  # In the Hessians of one call; and the nodes of a usual mesh.

States = Float[Array, "n stages d"]
Forces = Float[Array, "n stages p"]


class Local(NamedTuple):
    """The field at each node, with derivatives by (x, F)."""

    rate: States
    jacobian: Float[Array, "n stages d d+p"]
    hessian: Float[Array, "n stages d+p d+p"]  # Of −G·(f + BF).
    excess: Float[Array, "n stages r"] | None = None  # The path inequality,
    normals: Float[Array, "n stages r d+p"] | None = None  # and its derivative.


@pointwise(lambda model: int(np.clip(_BLOCK_NUMBERS // (model.x0.size + model.field.inputs) ** 2, 1, _BLOCK)))
def expand_field(
    model: Model, t: Scalar, x: State, force: Force, costate: State, density: Density | None = None
) -> Local:
    """With a `density`, the derivatives of the running cost include those of μ·g."""

    def gradient(both: Array) -> tuple[tuple[State, Array], State]:
        rate, pull_back = jax.vjp(lambda both: model.field(t, both[: x.size], both[x.size :], density), both)
        return (rate, pull_back(-costate)[0]), rate

    (jacobian, hessian), rate = jax.jacfwd(gradient, has_aux=True)(jnp.concatenate([x, force]))
    if density is None:
        return Local(rate, jacobian, hessian)
    normals = jnp.concatenate(jax.jacrev(model.field.excess, (1, 2))(t, x, force), axis=1)
    return Local(rate, jacobian, hessian, model.field.excess(t, x, force), normals)


@pointwise(lambda model: 1)
def expand_target(model: Model, t: Scalar, x: State, multiplier: Float[Array, " m"]) -> tuple[Array, Array, Array]:
    """K, its derivative, and the Hessian of λ·K."""
    value, pull_back = jax.vjp(lambda x: model.terminal(t, x), x)
    rows = jax.vmap(pull_back)(jnp.eye(len(value), dtype=value.dtype))[0]
    return value, rows, jax.hessian(lambda x: jnp.sum(multiplier * model.terminal(t, x)))(x)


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


def exact(array: np.ndarray) -> Any:
    """A constant in the precision of the arithmetic, which on the host is always float64."""
    return array if on_host() else constant(array)


def inverses(widths: Float[Array, " n"], jacobian: Float[Array, "n stages d d"]) -> Float[Array, "n stages*d stages*d"]:
    """For each segment, the inverse of the derivative of its defects by its states."""
    n, _, d, _ = jacobian.shape
    blocks = (widths[:, None, None, None] * jacobian)[:, :, :, None] * exact(np.eye(STAGES))[None, :, None, :, None]
    matrices = exact(on_each_component(d)[0])[None] - blocks.reshape(n, STAGES * d, STAGES * d)
    return linear_solve(matrices, xp.broadcast_to(exact(np.eye(STAGES * d)), matrices.shape))
