"""All that the check needs of the problem at τ, built here from the user's own functions."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._numerics.arrays import Scalar, dot
from .._numerics.driver import kernel
from .._problem.field import Terminal
from .._problem.maximum import best_force
from .._problem.model import Force, Model, State


class Terminus(NamedTuple):
    """The derivatives are by (t, x), in the problem's own units. The last three are None when τ is fixed."""

    value: Float[Array, " m"]  # K, and the other terminal rows,
    jacobian: Float[Array, "m 1+d"]
    hessian: Float[Array, "1+d 1+d"]  # of λ·K.
    terms: Float[Array, "sides 2"] | None  # Of H at each of the times asked for: without the forcing, and its share.
    rate: State | None
    rate_gradient: Float[Array, " 1+d"] | None  # The gradient of G·rate.


def _unless_off(values: Array, kept: Any = True) -> Array:
    """An inequality that is switched off, or does not act here, is met and moves with nothing."""
    return jnp.where(np.array(kept) & (values != -np.inf), values, 0)


def _rows(model: Model, t: Scalar, x: State, force: Force) -> Float[Array, " m"]:
    """In the order of a solution's multipliers, with the costs last."""
    if not isinstance(given := model.terminal, Terminal):
        return given(t, x)
    field, now = model.field, model.t0 + t
    end, start = x[: model.size + field.chosen], jnp.asarray(model.x0)[: model.size]
    if model.choices is not None and (components := model.choices.layout.components):
        start = start.at[np.array(components)].set(end[model.size :][: len(components)])
    rows = []
    if given.target is not None:
        rows.append(given.target(now, end))
    if given.boundary is not None:
        rows.append(given.boundary(now, end, start))
    if given.inequality is not None:
        rows.append(_unless_off(given.inequality(now, end)))
    if field.inequality is not None:
        rows.append(_unless_off(field.inequality(now, end, force), field.state_limits))
    if given.budget is not None:
        rows.append(_unless_off(x[len(end)] - given.budget)[None])
    if field.inequality is not None and given.at_start:
        first = jnp.concatenate([start, end[model.size :]])
        rows.append(_unless_off(field.inequality(model.t0, first, force), given.at_start))
    if model.counts[2]:
        final = jnp.zeros(1, x.dtype) if given.cost is None else given.cost(now, end)
        rows.append(final / (1 if model.unit is None else model.unit) + (x[-1] if field.integrates else 0))
    return jnp.concatenate(rows)


def _hamiltonian_terms(model: Model, t: Scalar, x: State, force: Force, costate: State) -> Float[Array, " 2"]:
    """Where F only adds to the rate, it is the one that maximises H. Otherwise it is the solution's own; but
    where the field may jump, so may that F, and it is searched for. A waveform is not chosen at each time."""
    is_free = model.waveform is None
    if is_free and model.breaks and not model.field.is_affine:
        force = best_force(model, t, x, force, costate).force
    rate, pull_back = jax.vjp(lambda force: model.field(t, x, force), force)
    (by_force,), weight, best = pull_back(costate), model.effort_weight, force
    if is_free and model.field.is_affine:
        best = jnp.where((weight > 0) | (by_force == 0), by_force, jnp.sign(by_force) * np.inf)
        best = best if model.bounds is None else jnp.clip(best, *model.bounds)
        best = jnp.where(jnp.isfinite(best), best, force)
    return jnp.stack([dot(costate, rate) - dot(by_force, force), dot(by_force - weight * best / 2, best)])


@kernel
def terminus(model: Model, point: Float[Array, " 1+d"], force: Force, multiplier: Array, sides: Array) -> Terminus:
    """`sides` are the times at which to take H."""

    def first(point: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        value, pull_back = jax.vjp(lambda y: _rows(model, y[0], y[1:], force), point)
        return ((value, pull_back(multiplier)[0]),) * 2

    (jacobian, hessian), (value, gradient) = jax.jacfwd(first, has_aux=True)(point)
    if not model.free:
        return Terminus(value, jacobian, hessian, None, None, None)
    rate, pull_back = jax.vjp(lambda y: model.field(y[0], y[1:], force), point)
    terms = jax.vmap(lambda t: _hamiltonian_terms(model, t, point[1:], force, -gradient[1:]))(sides)
    return Terminus(value, jacobian, hessian, terms, rate, pull_back(-gradient[1:])[0])
