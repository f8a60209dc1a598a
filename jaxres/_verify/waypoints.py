"""The conditions at interior times, W = 0. G jumps at each: G(t−) = G(t+) − (∂W/∂x)ᵀκ."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._numerics.driver import add_at, kernel, xp
from .._problem.model import Model, State


class Passages(NamedTuple):
    """Where the solution passes them, in the model's units. There are k, with m rows in all."""

    owners: Int[np.ndarray, " m"]  # The waypoint that each row belongs to.
    multiplier: Float[Array, " m"]
    value: Float[Array, " m"]
    jacobian: Float[Array, "m d"]  # Of each row, by the state at its own time.
    jumps: Float[Array, "k d"]  # G(t−) − G(t+).
    hessians: Float[Array, "k d d"]  # Of κ·W.


@kernel
def _derivatives(model: Model, states: Float[Array, "k d"], multiplier: Float[Array, " m"]) -> tuple[Array, ...]:
    """Each row reads one state only. So one move of them all gives every derivative, whatever their number."""
    waypoints = model.waypoints
    assert waypoints is not None

    def first(move: State) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        value, pull_back = jax.vjp(waypoints, states + move[None])
        return ((value, pull_back(multiplier)[0]),) * 2

    (jacobian, hessians), (value, gradients) = jax.jacfwd(first, has_aux=True)(jnp.zeros_like(states[0]))
    return value, jacobian, -gradients, hessians


def read_waypoints(model: Model, states: Float[Array, "k d"], multiplier: Float[Array, " m"]) -> Passages:
    assert model.waypoints is not None
    owners = np.repeat(np.arange(len(states)), model.waypoints.sizes)
    return Passages(owners, multiplier, *_derivatives(model, states, multiplier))


def by_window(count: int, windows: Int[Array, " k"], values: Float[Array, "k ..."]) -> Float[Array, "w ..."]:
    """The sum of the `values` that belong to each of `count` windows."""
    flat = values.reshape(len(values), -1)
    return add_at(xp.zeros((count, flat.shape[1])), windows, flat).reshape(count, *values.shape[1:])
