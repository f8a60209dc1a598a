"""The search for a free duration: bracket a sign change of the effort's slope in u = log τ, then close in on it.

A small slope alone proves nothing, since effort(τ) has shelves on which the slope touches zero and keeps its sign.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from .._methods.interface import LEVELLED, REACH, SLOPE_NOISE
from .._numerics.arrays import Flag, Scalar, by_precision, constant, ratio
from .._numerics.driver import xp
from .._problem.model import Model, Slope
from .._problem.results import RESULTS, among, first

_LONGEST, _SHORTEST = 200.0, 1e-5  # How far from its guess a duration without limits is followed.
_LONGEST_STEP = 0.35  # In u. A longer one could pass over a minimum and the maximum behind it.
_STEEP = 100  # Times `SLOPE_NOISE`. A true root cannot have such a slope within a closed bracket.
_NEAR = 0.05  # In u: how far a parabola through effort(τ) is trusted.
_BALANCED = 0.5  # A larger `balance` marks a shelf, whatever the slope.
_SLOW = 0.6  # If the slope shrinks by less than this factor, Newton's method gives way to bisection.
_OVERSHOOT = 1.2  # Outward steps go this far past the predicted root, to get a bracket,
_FIRST_STEP = 1.5  # start at this many times the slope,
_GROWTH, _FLAT_GROWTH = 3, 4  # and grow by no more than these factors.
_RAN_AWAY = 1.8  # Times the guess.


class Search(NamedTuple):
    low: Scalar  # The last u at which the effort clearly fell,
    high: Scalar  # and at which it clearly rose.
    u: Scalar  # The previous point,
    slope: Scalar  # its slope,
    curvature: Scalar  # and the last clear estimate of that slope's derivative.
    flat_run: Scalar  # How far the slope has been too small to have a sign.
    known_near: Flag  # A minimum is known to be near, from a coarser mesh or a neighbour, so no bracket is needed.


class Move(NamedTuple):
    search: Search
    duration: Scalar  # To try next,
    ends: Flag  # unless the search ends,
    result: Int[Array, ""]  # like this;
    interrupted: Flag  # and then perhaps only for a check of the mesh.


def begin(curvature: Scalar) -> Search:
    low, high, unknown, zero = constant([-np.inf, np.inf, np.nan, 0])
    return Search(low, high, unknown, unknown, curvature, zero, curvature > 0)


def window(model: Model, duration: Scalar) -> Float[Array, " 2"]:
    assert model.limits is not None
    return xp.clip(duration * constant([1 / REACH, REACH]), *model.limits)


def may_go_on(model: Model, duration: Scalar) -> Flag:
    """Whether a free duration that is still on the move should be followed further."""
    assert model.limits is not None
    low, high = model.limits
    start = xp.clip(model.duration, low, high)
    return (xp.isfinite(high) | (duration < _LONGEST * start)) & ((low > 0) | (duration > _SHORTEST * start))


def _next_step(search: Search, u: Scalar, at: Slope, rtol: float) -> tuple[Search, Scalar, Flag]:
    """The new state, the step in u, and whether `u` is the minimum already."""
    noise, slope = by_precision(*SLOPE_NOISE) * rtol, at.value
    flat, was_flat = xp.abs(slope) <= noise, xp.abs(search.slope) <= noise
    # Outside a bracket, the balance of two terms that have both died away is noise too.
    sign = xp.where(xp.isfinite(search.high - search.low), at.balance, slope)
    falls, rises = sign < -noise, sign > noise
    low, high = xp.where(falls, u, search.low), xp.where(rises, u, search.high)
    # A bracket that closes on a steep slope had a wrong sign at its far end, from a loosely converged point.
    closed, steep = high - low <= 4 * rtol, xp.abs(slope) > _STEEP * noise
    low, high = xp.where(closed & steep & rises, -xp.inf, low), xp.where(closed & steep & falls, xp.inf, high)
    bracketed, level = xp.isfinite(high - low), ~falls & ~rises

    has_previous = ~xp.isnan(search.u)
    last = xp.where(has_previous, xp.abs(u - search.u), 0)
    # A change of slope that is lost in the noise still bounds the curvature. On a stale one, τ would creep or swing.
    secant, doubt = ratio(slope - search.slope, u - search.u), ratio(rtol, last)
    bounded = xp.where(
        (last > 0) & (search.curvature > 0),
        xp.clip(search.curvature, secant - doubt, secant + doubt),
        search.curvature,
    )
    curvature = xp.where(xp.abs(slope - search.slope) > noise, secant, bounded)
    newton = xp.where(curvature > 0, -ratio(slope, curvature), xp.inf)
    known_near = search.known_near & (xp.abs(newton) < _NEAR) & (xp.abs(at.balance) < _BALANCED)
    settled = level & (last < _NEAR) & (xp.abs(newton) <= xp.where(was_flat, 3 * noise, rtol / 4))
    found = (bracketed | known_near) & settled | closed & ~steep

    # Where only a closed bracket can prove the root, the last step goes just past it.
    leap = xp.where(~level & (xp.abs(newton) < rtol), newton - rtol * xp.sign(sign), newton)
    progress = level | (slope * search.slope < 0) | (xp.abs(slope) < _SLOW * xp.abs(search.slope))
    inward = xp.where(progress & (low < u + leap) & (u + leap < high), leap, (low + high) / 2 - u)
    shortest = 10 * noise
    length = xp.minimum(_OVERSHOOT * xp.abs(newton) + shortest, _GROWTH * last)
    length = xp.where(has_previous, length, _FIRST_STEP * xp.abs(slope))
    length = xp.clip(xp.where(flat, _FLAT_GROWTH * last, length), shortest, _LONGEST_STEP)
    outward = xp.where(falls | (flat & xp.isfinite(low)), length, -length)

    flat_run = xp.where(flat & was_flat & ~bracketed, search.flat_run + last, 0)
    step = xp.where(bracketed, inward, xp.where(known_near, newton, outward))
    return Search(low, high, u, slope, curvature, flat_run, known_near), step, found


def next_move(
    search: Search, duration: Scalar, at: Slope, window: Array, limits: Any, rtol: float, pause: Flag
) -> Move:
    """`pause` asks for the search to be interrupted here."""
    search, step, found = _next_step(search, xp.log(duration), at, rtol)
    # An effort that has levelled off, and has never risen, would fall on however long it were followed.
    levelled = (search.flat_run > LEVELLED) & xp.where(step > 0, xp.isinf(limits[1]), limits[0] == 0)
    at_edge = xp.where(step > 0, duration >= window[1], duration <= window[0])
    at_limit = xp.where(step > 0, duration >= limits[1], duration <= limits[0])
    result = first(
        (found, RESULTS.successful),
        (at_limit, RESULTS.duration_at_limit),
        ((step > 0) | levelled & xp.isinf(search.high), RESULTS.no_finite_optimum),
        default=RESULTS.duration_vanishes,
    )
    interrupted = (at_edge | pause) & ~(found | at_limit | levelled)
    ends = found | at_limit | levelled | interrupted
    return Move(search, xp.clip(duration * xp.exp(step), *window), ends, result, interrupted)


def between_jumps(model: Model, move: Move, duration: Scalar) -> Move:
    """The cost has a kink where τ passes a jump. So within a bracket the jumps are tried first, each exactly."""
    if (clock := model.field.jumping) is None:
        return move
    (low, high), margin = xp.exp(xp.stack(move.search[:2])), 2 * clock.margin(duration)
    inside = (low + margin < clock.jumps) & (clock.jumps < high - margin)
    nearest = clock.jumps[xp.argmin(xp.where(inside, xp.abs(clock.jumps - move.duration), np.inf))]
    on_kink = clock.nearest_jump(duration)[1] & (move.search.slope == 0)
    return move._replace(
        duration=xp.where((low > 0) & xp.isfinite(high) & xp.any(inside), nearest, move.duration),
        ends=move.ends | on_kink,
        result=first((on_kink, RESULTS.successful), default=move.result),
        interrupted=move.interrupted & ~on_kink,
    )


def give_up(model: Model, search: Search, duration: Scalar, result: Array) -> Array:
    """The verdict when the solve at some duration fails.

    As τ runs away the forcing can be shifted in time at almost no cost, and that is what defeats the solve.
    """
    assert model.limits is not None
    ran_away = xp.isinf(search.high) & xp.isinf(model.limits[1]) & (duration >= _RAN_AWAY * model.duration)
    lost = among(result, RESULTS.max_steps_reached, RESULTS.stalled, RESULTS.unreachable)
    return first((ran_away & lost, RESULTS.no_finite_optimum), default=result)
