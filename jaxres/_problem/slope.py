"""The slope of the least cost by the duration, which is zero where a free τ is at its best."""

from typing import NamedTuple

import jax
from jaxtyping import Array, Float

from .._numerics.arrays import Scalar, dot, expand, ratio
from .._numerics.driver import select, stop_gradient, update_if, xp
from .maximum import best_force
from .model import Force, Model, State

_SLOPE_FLOOR = 0.05  # Of effort/τ. Where one term of a `Slope` is absent, the other is measured against this,
_ONE_SIDED = 0.9  # which is phased in as the balance goes from here to 1.


class Slope(NamedTuple):
    """The slope of effort(τ), as a fraction of the sum of its two terms.

    Where the forcing passes through zero at τ, both terms vanish together, which makes a shelf in effort(τ). Their
    `balance` keeps its size across a shelf, so only a turning point looks like one. But where one term is absent it is
    just a sign, so as it nears ±1, `value` parts from it and follows the slope itself.
    """

    value: Scalar
    balance: Scalar


def follows_from_costate(model: Model) -> bool:
    """Whether F is clip(BᵀG)."""
    return model.field.is_affine and model.weight is None and model.waveform is None


def duration_slope(
    model: Model, t: Scalar, x: State, multiplier: Float[Array, " m"], objective: Scalar, force: Force | None = None
) -> Slope:
    """∂cost/∂τ = λ·∂K/∂t − H(τ), without units. It is what the drift towards the target saves, less ½|F(τ)|².

    F(τ) is needed unless it `follows_from_costate`. On a jump, the slope is of the side on which the cost falls, or 0.
    """
    target = model.target(t, x)
    costate = -expand(multiplier, target.by_state)

    def at(now: Scalar, force: Force | None) -> Slope:
        given = xp.zeros(model.field.inputs, x.dtype) if force is None else force
        rate, _, demand = model.rates(now, x, given, costate)
        best = model.response(demand) if force is None else force
        drift = dot(multiplier, target.by_time) - dot(costate, rate) + dot(demand, given)
        gain = dot(demand - model.effort_weight * best / 2, best)
        size = xp.abs(drift) + xp.abs(gain)
        if model.waveform is not None:  # F(τ) is not BᵀG, so the terms vanish apart, and make no shelf.
            value = ratio(drift - gain, size + objective / t)
            return Slope(value, value)
        balance = ratio(drift - gain, size)
        one_sided = xp.maximum(xp.abs(stop_gradient(balance)) - _ONE_SIDED, 0) / (1 - _ONE_SIDED)
        floor = _SLOPE_FLOOR * objective / t * xp.where(size == 0, 1, one_sided**2)
        return Slope(ratio(drift - gain, size + floor), balance)

    if (clock := model.field.jumping) is None:
        return at(t, force)
    on_jump = clock.nearest_jump(t)[1]

    def on_side(side: int) -> Slope:
        """Where the field jumps, so does the forcing that maximises H. One of a given form does not."""
        now = t + side * 2 * clock.margin(t)
        if force is None or model.waveform is not None:
            return at(now, force)
        return at(now, update_if(on_jump, lambda near: best_force(model, now, x, near, costate).force, force))

    before, after = on_side(-1), on_side(1)
    after = select(after.value < 0, after, jax.tree.map(xp.zeros_like, after))
    return select(on_jump & (before.value < 0), after, before)
