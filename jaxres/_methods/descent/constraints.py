"""The rows that descent differentiates: those of any waypoints, and then those of the model's `terminal`.

Each row reads the state at one edge of the mesh. The costs, if there are any, stay last.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._numerics.driver import add_at, kernel, put, xp
from ..._problem.model import Model
from ..._problem.waypoints import Waypoints

Times = Float[Array, " n+1"]
States = Float[Array, "n+1 d"]
AT_END = -1  # In place of the number of an edge, for the rows of `terminal`.


class ConstraintRows(NamedTuple):
    value: Float[Array, " m"]
    gradient: Float[Array, "m d"]  # Of each row, by the state that it reads,
    edges: Int[Array, " m"] | None = None  # which is at this edge. None if there are no waypoints.


@kernel
def _at_waypoints(waypoints: Waypoints, states: Float[Array, "k d"]) -> tuple[Array, Float[Array, "k rows d"]]:
    """Each reads only its own state, so the gradient of a sum over the waypoints holds those of all its terms."""
    gradient = jax.jacrev(lambda states: waypoints.padded(states).sum(axis=0))(states)
    return waypoints.padded(states), gradient.swapaxes(0, 1)


def with_waypoints(waypoints: Waypoints | None, times: Times, states: States, at_end: ConstraintRows) -> ConstraintRows:
    if waypoints is None:
        return at_end
    edges, is_row = waypoints.edges_in(times), waypoints.is_row
    value, gradient = _at_waypoints(waypoints, states[edges])
    return ConstraintRows(
        xp.concatenate([value[is_row], at_end.value]),
        xp.concatenate([gradient[is_row], at_end.gradient]),
        xp.concatenate([edges[np.nonzero(is_row)[0]], xp.full(len(at_end.value), AT_END, edges.dtype)]),
    )


def values(model: Model, times: Times, states: States, jolts: States | None = None) -> Float[Array, " m"]:
    """Only under a trace. A waypoint is passed before any jolt at its edge, whose derivative is then G just after."""
    at_end = model.terminal(times[-1], states[-1])
    if model.waypoints is None:
        return at_end
    passed = states if jolts is None else states - jolts
    return jnp.concatenate([model.waypoints(passed[model.waypoints.edges_in(times)]), at_end])


def count(model: Model) -> int:
    return model.constraints + (0 if model.waypoints is None else sum(model.waypoints.sizes))


def equalities(model: Model) -> Bool[np.ndarray, " m"] | None:
    """Which rows those are, unless all."""
    return None if model.equalities is None else np.arange(count(model)) < count(model) - 1


def joined(model: Model, at_end: Array, at_waypoints: Float[Array, "k rows"] | None) -> Float[Array, " m"]:
    """The multipliers of all the rows, from those that an `Outcome` and its path hold."""
    if model.waypoints is None or at_waypoints is None:
        return at_end
    return xp.concatenate([at_waypoints[model.waypoints.is_row], at_end])


def parted(model: Model, multiplier: Float[Array, " m"]) -> tuple[Array, Float[Array, "k rows"] | None]:
    """The inverse of `joined`."""
    if model.waypoints is None:
        return multiplier, None
    is_row, first = model.waypoints.is_row, len(multiplier) - model.constraints
    at_waypoints = put(xp.zeros(is_row.shape, multiplier.dtype), is_row, multiplier[:first])
    return model.with_costs(multiplier[first:]), at_waypoints


def costate_jumps(
    model: Model, times: Times, states: States, at_waypoints: Float[Array, "k rows"] | None
) -> Float[Array, "n d"] | None:
    """G just before the end of each segment, less G just after, for these multipliers."""
    if model.waypoints is None or at_waypoints is None:
        return None
    edges = model.waypoints.edges_in(times)
    gradient = _at_waypoints(model.waypoints, states[edges])[1]
    return add_at(xp.zeros_like(states[1:]), edges - 1, -xp.sum(at_waypoints[..., None] * gradient, axis=1))
