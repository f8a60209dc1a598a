"""The model's values, with first and second derivatives, at the nodes and at the end. Only these are compiled.

The derivatives at a node are by w = (x, u, F), and at the end by (x, u). Here u is the change in log τ, and is left
out if the duration is fixed. x leaves out the running cost's integral, on which nothing depends.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._numerics.arrays import Scalar
from ..._numerics.driver import kernel, pointwise, xp
from ..._problem.field import Density
from ..._problem.model import Force, Model, State
from ..._problem.waypoints import Waypoints
from .radau import GAINS, Forces, States, exact

_BLOCK_NUMBERS, _BLOCK = 2**19, 160  # In the Hessians of one call; and the nodes of a usual mesh.


def dimension(model: Model) -> int:
    """The states that are unknowns."""
    return model.x0.shape[-1] - model.field.integrates


def with_integral(model: Model, values: Float[Array, "... d"], last: Array | float) -> Float[Array, "... d+1"]:
    """x or G, with `last` for the running cost's integral if the model has one."""
    if not model.field.integrates:
        return values
    return xp.concatenate([values, xp.zeros_like(values[..., :1]) + last], axis=-1)


class NodeExpansion(NamedTuple):
    """The integrands are the field, any running cost, and last ½|F|², each times the stretch of its segment by u."""

    integrands: Float[Array, "n stages rows"]
    jacobian: Float[Array, "n stages rows w"]
    hessian: Float[Array, "n stages w w"]  # Of the integrands and the path inequality, times their multipliers.
    excess: Float[Array, "n stages r"] | None = None  # The path inequality,
    normals: Float[Array, "n stages r w"] | None = None  # and its derivative.


class EndExpansion(NamedTuple):
    """The model's terminal rows. That of the costs leaves out the running cost."""

    value: Float[Array, " m"]
    rows: Float[Array, "m a"]
    hessian: Float[Array, "a a"]  # Of the rows times their multipliers.


@pointwise(lambda model: int(np.clip(_BLOCK_NUMBERS // (model.x0.size + model.field.inputs) ** 2, 1, _BLOCK)))
def expand_nodes(
    model: Model,
    t: Scalar,
    x: State,
    force: Force,
    multipliers: Float[Array, " rows"],
    pace: Float[Array, " 2"],
    density: Density | None = None,
) -> NodeExpansion:
    """`pace` holds the derivatives by log τ of the node's time, and of the logarithm of its segment's width."""
    d, free = x.size, int(model.free)

    def functions(w: Array) -> tuple[Array, Array | None]:
        state, force = with_integral(model, w[:d], 0), w[d + free :]
        now = t + pace[0] * jnp.expm1(w[d]) if free else t
        integrands = jnp.append(model.field(now, state, force), jnp.sum(force**2) / 2)
        if free:
            integrands *= 1 + pace[1] * jnp.expm1(w[d])
        return integrands, None if density is None else model.field.excess(now, state, force)

    def with_gradient(w: Array) -> tuple[tuple, tuple]:
        values, pull_back = jax.vjp(functions, w)
        return (values, pull_back((multipliers, density))[0]), values

    point = jnp.concatenate([x, jnp.zeros(free, x.dtype), force])
    ((jacobian, normals), hessian), (integrands, excess) = jax.jacfwd(with_gradient, has_aux=True)(point)
    return NodeExpansion(integrands, jacobian, hessian, excess, normals)


def where_read(model: Model, values: Array) -> Array:
    """The times or the states at which the model is read, from those of the nodes. A map's is read at its first."""
    return values[:, [0, 0]] if model.is_map else values


def as_counted(model: Model, values: Array) -> Array:
    """Values of the field at the nodes, as they count in the defects."""
    return values * exact(GAINS).reshape(1, 2, *[1] * (values.ndim - 2)) if model.is_map else values


def expand_along(
    model: Model, times: Array, states: States, force: Forces, multipliers: Array, pace: Array, density: Array | None
) -> NodeExpansion:
    """`expand_nodes`, at all the nodes of a mesh."""
    if not model.is_map:
        return expand_nodes(model, times, states, force, multipliers, pace, density)

    def counted(rows: Array) -> Array:
        """All but the effort."""
        return xp.concatenate([as_counted(model, rows[:, :, :-1]), rows[:, :, -1:]], axis=2)

    density = None if density is None else as_counted(model, density) / GAINS.max().item()
    point = where_read(model, times), where_read(model, states), force
    nodes = expand_nodes(model, *point, counted(multipliers), pace, density)
    return nodes._replace(integrands=counted(nodes.integrands), jacobian=counted(nodes.jacobian))


class Passing(NamedTuple):
    """The waypoints' rows, and their derivatives by the state at each."""

    value: Float[Array, "k m"]
    rows: Float[Array, "k m d"]
    hessian: Float[Array, "k d d"]  # Of the rows times their multipliers.


@kernel
def _expand_waypoints(waypoints: Waypoints, states: Float[Array, "k d"], multiplier: Float[Array, "k m"]) -> Passing:
    """Each reads only its own state, so one move of all the states gives a column of every derivative."""

    def with_gradient(move: State) -> tuple[tuple[Array, Array], Array]:
        value, pull_back = jax.vjp(waypoints.padded, states + move[None])
        return (value, pull_back(multiplier)[0]), value

    (rows, hessian), value = jax.jacfwd(with_gradient, has_aux=True)(jnp.zeros_like(states[0]))
    return Passing(value, rows, hessian)


def expand_waypoints(model: Model, states: Float[Array, "k d"], multiplier: Array | None = None) -> Passing:
    assert model.waypoints is not None
    shape = model.waypoints.is_row.shape
    multiplier = xp.zeros(shape, states.dtype) if multiplier is None else multiplier.reshape(shape)
    return _expand_waypoints(model.waypoints, states, multiplier.astype(states.dtype))


@pointwise(lambda model: 1)
def expand_end(model: Model, t: Scalar, x: State, multiplier: Float[Array, " m"]) -> EndExpansion:
    def rows(w: Array) -> Array:
        return model.terminal(t * jnp.exp(w[-1]) if model.free else t, with_integral(model, w[: x.size], 0))

    point = jnp.pad(x, (0, int(model.free)))
    hessian = jax.jacfwd(lambda w: jax.vjp(rows, w)[1](multiplier)[0])(point)
    return EndExpansion(rows(point), jax.jacrev(rows)(point), hessian)


class LinearisedField(NamedTuple):
    rate: States
    jacobian: Float[Array, "n stages d d+p"]  # By (x, F).


def linearise(model: Model, t: Array, x: States, force: Forces, density: Array | None = None) -> LinearisedField:
    """The field as the model has it, with the running cost's integral. A `density` adds μ·g to its derivative."""
    d, whole, p = dimension(model), model.x0.size, model.field.inputs
    nothing, given = xp.zeros((*t.shape, 1), x.dtype), density
    if density is None and model.field.inequality is not None:  # So that this compiles nothing of its own.
        given = nothing * exact(np.zeros((1, 1, *model.field.inequality.shape)))
    multipliers, pace = (nothing * exact(np.zeros((1, 1, size))) for size in (whole + 1, 2))
    nodes = expand_nodes(model, t, x[..., :d], force, multipliers, pace, given)
    jacobian = nodes.jacobian[:, :, :whole]
    if density is not None and nodes.normals is not None:
        priced = jacobian[:, :, d:] + density[:, :, None] @ nodes.normals
        jacobian = xp.concatenate([jacobian[:, :, :d], priced], axis=2)
    by_state = with_integral(model, jacobian[..., :d], 0)
    return LinearisedField(nodes.integrands[..., :whole], xp.concatenate([by_state, jacobian[..., -p:]], axis=3))
