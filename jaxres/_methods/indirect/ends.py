"""What a family's problems ask at the start and at the end of their extremals, in lanes."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._numerics.arrays import Scalar, constant, dot
from ..._problem.model import Model
from ..._problem.slope import duration_slope
from .lanes import Each, ModelFamily, dimension, lane_kernel


class AtStart(NamedTuple):
    x0: Float[Array, "d lanes"]  # With any free values at their guesses.
    limits: Float[Any, "2 lanes"]  # Of the duration. They are equal if it is fixed.
    is_valid: Bool[Array, " lanes"]
    is_priced: Bool[Array, " lanes"]  # The effort has a weight, unless the whole family is known to have none.


@lane_kernel
def starts(family: ModelFamily, _: None, points: Array) -> AtStart:
    def start(point: Array) -> AtStart:
        model = family(point)
        limits = jnp.stack([model.duration] * 2) if model.limits is None else model.limits
        return AtStart(
            model.x0[: dimension(model)],
            limits,
            model.is_valid(),
            jnp.asarray(model.weightless | (model.effort_weight > 0)),
        )

    return family.mapped(start, axis=-1)(points)


def constraints(model: Model) -> int:
    """The equalities and the inequalities at the end, and then the lower and the upper limits of any free values."""
    return model.counts[0] + model.counts[1] + 2 * model.field.chosen


class AtEnd(NamedTuple):
    """Functions of (x, log τ, λ). Their derivatives have one more axis before the lanes, in that order."""

    constraints: Float[Any, "m lanes"]
    gradient: Float[Array, "d lanes"]  # By x, of the terminal cost plus λ·K. G must cancel it.
    cost: Each
    slope: Each  # Of the cost by a free τ, with its shelves divided out.


def _end(model: Model, duration: Scalar, x: Array, multiplier: Array, size: Scalar, force: Array | None) -> AtEnd:
    own, costs = model.counts[0] + model.counts[1], model.counts[2]

    def whole(x: Array) -> Array:
        return jnp.append(x, constant(0)) if model.field.integrates else x

    def lagrangian(x: Array) -> tuple[Scalar, tuple[Array, Scalar]]:
        rows = model.terminal(duration, whole(x))
        values, cost = rows[:own], rows[own:].sum()
        if model.choices is not None:
            chosen, (low, high) = x[model.choices.rows], model.choices.limits
            values = jnp.concatenate([values, low - chosen, chosen - high])
        values = jnp.where(values == -np.inf, -1, values)
        return cost + (dot(multiplier, values) if len(values) else 0), (values, cost)

    gradient, (values, cost) = jax.grad(lagrangian, has_aux=True)(x)
    slope = jnp.zeros_like(cost)
    if model.free:
        prices = jnp.concatenate([multiplier[:own], constant(np.ones(costs))])
        if force is not None:
            at = jnp.concatenate([duration[None], x, -gradient])
            force = force[0] + (at - jax.lax.stop_gradient(at)) @ force[1:]
        slope = duration_slope(model, duration, whole(x), prices, size, force).value
    return AtEnd(values, gradient, cost, slope)


@lane_kernel
def ends(family: ModelFamily, _: None, points: Array, *arrays: Any) -> tuple[AtEnd, AtEnd]:
    """The values and the derivatives, given τ, x, λ, the size of the cost, and `force_at` unless F is clip(BᵀG)."""

    def linearised(
        point: Array, duration: Scalar, x: Array, multiplier: Array, size: Scalar, force: Any
    ) -> tuple[AtEnd, AtEnd]:
        model, d = family(point), len(x)

        def moved(move: Array) -> tuple[AtEnd, AtEnd]:
            end = _end(model, duration * (1 + move[d]), x + move[:d], multiplier + move[d + 1 :], size, force)
            return end, end

        return jax.jacfwd(moved, has_aux=True)(jnp.zeros(d + 1 + len(multiplier), x.dtype))[::-1]

    return family.mapped(linearised, axis=-1)(points, *arrays)
