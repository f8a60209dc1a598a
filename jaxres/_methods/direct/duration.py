"""The search for a free duration: bracket a sign change of the effort's slope in u = log τ, then close in on it.

A small slope alone proves nothing, since effort(τ) has shelves on which the slope touches zero and keeps its sign.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._numerics.arrays import Flag, Scalar, by_precision, constant, ratio
from ..._problem.model import Model, Slope
from ..._problem.results import RESULTS, among, first

_REACH = 4.0  # The factor by which τ may change before the mesh is checked again.
_LONGEST_STEP = 0.35


class Search(NamedTuple):
    low: Scalar  # The last u at which the effort clearly fell,
    high: Scalar  # and at which it clearly rose.
    u: Scalar  # The previous point,
    slope: Scalar  # its slope,
    curvature: Scalar  # and the last clear estimate of that slope's derivative.
    flat_run: Scalar  # How far the slope has been too small to have a sign.
    vouched: Flag  # A minimum is known to be near, from a coarser mesh or a neighbour, so no bracket is needed.


class Move(NamedTuple):
    search: Search
    duration: Scalar  # To try next,
    ends: Flag  # unless the search ends,
    result: Int[Array, ""]  # like this;
    interrupted: Flag  # and then perhaps only for a check of the mesh.


def begin(bend: Scalar) -> Search:
    low, high, unknown, zero = constant([-np.inf, np.inf, np.nan, 0])
    return Search(low, high, unknown, unknown, bend, zero, bend > 0)


def window(model: Model, duration: Scalar) -> Float[Array, " 2"]:
    assert model.limits is not None
    return jnp.clip(duration * constant([1 / _REACH, _REACH]), *model.limits)


def _next_step(search: Search, u: Scalar, at: Slope, rtol: float) -> tuple[Search, Scalar, Flag]:
    """The new state, the step in u, and whether `u` is the minimum already."""
    noise, slope = by_precision(10, 1) * rtol, at.value  # A slope below the noise has no reliable sign.
    flat, was_flat = jnp.abs(slope) <= noise, jnp.abs(search.slope) <= noise
    # Outside a bracket, the balance of two terms that have both died away is noise too.
    sign = jnp.where(jnp.isfinite(search.high - search.low), at.balance, slope)
    falls, rises = sign < -noise, sign > noise
    low, high = jnp.where(falls, u, search.low), jnp.where(rises, u, search.high)
    # A bracket that closes on a steep slope had a wrong sign at its far end, from a loosely converged point.
    closed, steep = high - low <= 4 * rtol, jnp.abs(slope) > 100 * noise
    low, high = jnp.where(closed & steep & rises, -jnp.inf, low), jnp.where(closed & steep & falls, jnp.inf, high)
    bracketed, level = jnp.isfinite(high - low), ~falls & ~rises

    has_previous = ~jnp.isnan(search.u)
    last = jnp.where(has_previous, jnp.abs(u - search.u), 0)
    # A change of slope that is lost in the noise still bounds the curvature. On a stale one, τ would creep or swing.
    secant, doubt = ratio(slope - search.slope, u - search.u), ratio(rtol, last)
    bounded = jnp.where(
        (last > 0) & (search.curvature > 0),
        jnp.clip(search.curvature, secant - doubt, secant + doubt),
        search.curvature,
    )
    curvature = jnp.where(jnp.abs(slope - search.slope) > noise, secant, bounded)
    newton = jnp.where(curvature > 0, -ratio(slope, curvature), jnp.inf)
    vouched = search.vouched & (jnp.abs(newton) < 0.05) & (jnp.abs(at.balance) < 0.5)
    settled = level & (last < 0.05) & (jnp.abs(newton) <= jnp.where(was_flat, 3 * noise, rtol / 4))
    found = (bracketed | vouched) & settled | closed & ~steep

    # Where only a closed bracket can prove the root, the last step goes just past it.
    leap = jnp.where(~level & (jnp.abs(newton) < rtol), newton - rtol * jnp.sign(sign), newton)
    progress = level | (slope * search.slope < 0) | (jnp.abs(slope) < 0.6 * jnp.abs(search.slope))
    inward = jnp.where(progress & (low < u + leap) & (u + leap < high), leap, (low + high) / 2 - u)
    # Outward steps overshoot the predicted root, to get a bracket.
    length = jnp.where(has_previous, jnp.minimum(1.2 * jnp.abs(newton) + 10 * noise, 3 * last), 1.5 * jnp.abs(slope))
    length = jnp.clip(jnp.where(flat, 4 * last, length), 10 * noise, _LONGEST_STEP)
    outward = jnp.where(falls | (flat & jnp.isfinite(low)), length, -length)

    flat_run = jnp.where(flat & was_flat & ~bracketed, search.flat_run + last, 0)
    step = jnp.where(bracketed, inward, jnp.where(vouched, newton, outward))
    return Search(low, high, u, slope, curvature, flat_run, vouched), step, found


def next_move(
    search: Search, duration: Scalar, at: Slope, window: Array, limits: Any, rtol: float, pause: Flag | bool = False
) -> Move:
    """`pause` asks for the search to be interrupted here."""
    search, step, found = _next_step(search, jnp.log(duration), at, rtol)
    # An effort that has levelled off, and has never risen, would fall on however long it were followed.
    levelled = (search.flat_run > 0.3) & jnp.where(step > 0, jnp.isinf(limits[1]), limits[0] == 0)
    at_edge = jnp.where(step > 0, duration >= window[1], duration <= window[0])
    at_limit = jnp.where(step > 0, duration >= limits[1], duration <= limits[0])
    result = first(
        (found, RESULTS.successful),
        (at_limit, RESULTS.duration_at_limit),
        ((step > 0) | levelled & jnp.isinf(search.high), RESULTS.no_finite_optimum),
        default=RESULTS.duration_vanishes,
    )
    interrupted = (at_edge | pause) & ~(found | at_limit | levelled)
    ends = found | at_limit | levelled | interrupted
    return Move(search, jnp.clip(duration * jnp.exp(step), *window), ends, result, interrupted)


def give_up(model: Model, search: Search, duration: Scalar, result: Array) -> Array:
    """The verdict when the solve at some duration fails.

    As τ runs away the forcing can be shifted in time at almost no cost, and that is what defeats the solve.
    """
    assert model.limits is not None
    ran_away = jnp.isinf(search.high) & jnp.isinf(model.limits[1]) & (duration >= 1.8 * model.duration)
    lost = among(result, RESULTS.max_steps_reached, RESULTS.stalled, RESULTS.unreachable)
    return first((ran_away & lost, RESULTS.no_finite_optimum), default=result)
