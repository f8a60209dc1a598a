"""The search for a free duration: bracket a sign change of the effort's slope in u = log τ, then close in on it.

A small slope alone proves nothing, since effort(τ) has shelves: points of inflection at which the slope touches zero
and keeps its sign. Within a bracket this is the secant method on the slope, safeguarded by bisection.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from .._methods.interface import LEVELLED, REACH, SLOPE_NOISE
from .._numerics.arrays import Flag, Scalar, by_precision, constant, ratio
from .._numerics.driver import xp
from .._problem.model import Model
from .._problem.results import RESULTS, among, first
from .._problem.slope import Slope

_LONGEST = 200.0  # Times its guess: how far a duration with no upper limit is followed,
_SHORTEST = 1e-5  # and one with no lower limit.
_RAN_AWAY = 1.8  # Times the guess. A solve that fails beyond this, with the effort still falling, has no optimum.

# The bracket and the test of convergence.
_CLOSED = 4  # Times `rtol`: the width in u of a bracket that has closed.
_STEEP = 100  # Times the noise. A true root has no such slope in a closed bracket.
_NEAR = 0.05  # How far in u a parabola is trusted.
_BALANCED = 0.5  # A larger `balance` marks a shelf.
_LAST_STEP = 0.25  # Times `rtol`: a Newton step that is not worth taking,
_LAST_FLAT_STEP = 3  # or times the noise, if the previous slope was within the noise too. That stops τ dithering.

# The steps.
_SLOW = 0.6  # If the slope shrinks by less than this factor, bisection takes over.
_GROWTH = 3  # The most that one outward step exceeds the last by.
_SHORTEST_STEP = 10  # Times the noise. An outward step also goes this far past the predicted root, to get a bracket.
_LONGEST_STEP = 0.35  # In u. A longer one could cross a minimum and the maximum behind it.


class Bracket(NamedTuple):
    """An end is infinite until it has been found."""

    low: Scalar  # The last u at which the effort clearly fell,
    high: Scalar  # and at which it clearly rose.

    @property
    def is_finite(self) -> Flag:
        return xp.isfinite(self.high - self.low)

    def is_closed(self, rtol: float) -> Flag:
        return self.high - self.low <= _CLOSED * rtol


class DurationSearch(NamedTuple):
    bracket: Bracket
    u: Scalar  # The previous point, or NaN,
    slope: Scalar  # its slope,
    curvature: Scalar  # and the last clear estimate of that slope's derivative.
    flat_run: Scalar  # How far the slope has been too small to have a sign.
    known_near: Flag  # A minimum is known to be near, from a coarser mesh or a neighbour, so no bracket is needed.


class Sample(NamedTuple):
    """What effort(τ) does at the latest point. It may neither clearly fall nor clearly rise."""

    u: Scalar
    slope: Scalar
    distance: Scalar  # From the previous point, or zero.
    falls: Flag
    rises: Flag

    @property
    def is_level(self) -> Flag:
        return ~self.falls & ~self.rises


class Move(NamedTuple):
    search: DurationSearch
    duration: Scalar  # To try next,
    ends: Flag  # unless the search ends,
    result: Int[Array, ""]  # like this;
    interrupted: Flag  # and then perhaps only for a check of the mesh.


def begin(curvature: Scalar) -> DurationSearch:
    low, high, unknown, zero = constant([-np.inf, np.inf, np.nan, 0])
    return DurationSearch(Bracket(low, high), unknown, unknown, curvature, zero, curvature > 0)


def window(model: Model, duration: Scalar) -> Float[Array, " 2"]:
    assert model.limits is not None
    return xp.clip(duration * constant([1 / REACH, REACH]), *model.limits)


def may_go_on(model: Model, duration: Scalar) -> Flag:
    """Whether a free duration that is still on the move should be followed further."""
    assert model.limits is not None
    low, high = model.limits
    start = xp.clip(model.duration, low, high)
    return (xp.isfinite(high) | (duration < _LONGEST * start)) & ((low > 0) | (duration > _SHORTEST * start))


def _noise(rtol: float) -> float:
    """The largest slope that has no reliable sign."""
    return by_precision(*SLOPE_NOISE) * rtol


def _is_flat(slope: Scalar, rtol: float) -> Flag:
    return xp.abs(slope) <= _noise(rtol)


def _is_steep(slope: Scalar, rtol: float) -> Flag:
    return xp.abs(slope) > _STEEP * _noise(rtol)


def sample_at(search: DurationSearch, u: Scalar, at: Slope, rtol: float) -> Sample:
    """Within a bracket the sign is that of the `balance`, which keeps its size across a shelf.

    Outside one it is that of the slope, since the balance of two terms that have both died away is noise too.
    """
    signed = xp.where(search.bracket.is_finite, at.balance, at.value)
    distance = xp.where(xp.isnan(search.u), 0, xp.abs(u - search.u))
    return Sample(u, at.value, distance, falls=signed < -_noise(rtol), rises=signed > _noise(rtol))


def updated_bracket(bracket: Bracket, here: Sample, rtol: float, curvature: Scalar | float = 0) -> Bracket:
    """With the end moved to `here` that has the same sign.

    A bracket that closes on a steep slope had a wrong sign at its far end, from a loosely converged point. That end is
    forgotten, unless the `curvature` is great enough to put a root within the bracket after all.
    """
    low, high = xp.where(here.falls, here.u, bracket.low), xp.where(here.rises, here.u, bracket.high)
    mistaken = Bracket(low, high).is_closed(rtol) & _is_steep(here.slope, rtol)
    mistaken &= xp.abs(here.slope) > 2 * curvature * (high - low)
    return Bracket(xp.where(mistaken & here.rises, -xp.inf, low), xp.where(mistaken & here.falls, xp.inf, high))


def estimated_curvature(search: DurationSearch, here: Sample, rtol: float) -> Scalar:
    """The secant of the slope, if the slope has clearly changed.

    A change that is lost in the noise still bounds the last estimate. On a stale one, τ would creep or swing.
    """
    change = here.slope - search.slope
    secant, uncertainty = ratio(change, here.u - search.u), ratio(rtol, here.distance)
    bounded = xp.clip(search.curvature, secant - uncertainty, secant + uncertainty)
    kept = xp.where((here.distance > 0) & (search.curvature > 0), bounded, search.curvature)
    return xp.where(xp.abs(change) > _noise(rtol), secant, kept)


def has_converged(search: DurationSearch, here: Sample, newton: Scalar, rtol: float) -> Flag:
    """Whether `here` is the minimum: either Newton's step to one that must exist is negligible, or the bracket is."""
    negligible = xp.where(_is_flat(search.slope, rtol), _LAST_FLAT_STEP * _noise(rtol), _LAST_STEP * rtol)
    on_root = here.is_level & (here.distance < _NEAR) & (xp.abs(newton) <= negligible)
    enclosed = search.bracket.is_closed(rtol) & ~_is_steep(here.slope, rtol)
    return (search.bracket.is_finite | search.known_near) & on_root | enclosed


def inward_step(search: DurationSearch, here: Sample, newton: Scalar, rtol: float) -> Scalar:
    """Newton's step, if that stays in the bracket and the last one made progress. Otherwise bisection."""
    low, high = search.bracket
    # Where only a closed bracket can prove the root, the last step goes just past it.
    past_root = xp.where(here.falls, newton + rtol, newton - rtol)
    step = xp.where(~here.is_level & (xp.abs(newton) < rtol), past_root, newton)
    crossed, shrank = here.slope * search.slope < 0, xp.abs(here.slope) < _SLOW * xp.abs(search.slope)
    inside = (low < here.u + step) & (here.u + step < high)
    return xp.where((here.is_level | crossed | shrank) & inside, step, (low + high) / 2 - here.u)


def outward_step(search: DurationSearch, here: Sample, newton: Scalar, rtol: float) -> Scalar:
    """Downhill, in search of a bracket. Where the slope is within the noise, on in the same direction."""
    flat, shortest = _is_flat(here.slope, rtol), _SHORTEST_STEP * _noise(rtol)
    past_root = xp.minimum(xp.abs(newton) + shortest, _GROWTH * here.distance)
    length = xp.where(xp.isnan(search.u), xp.abs(here.slope), past_root)
    length = xp.clip(xp.where(flat, _GROWTH * here.distance, length), shortest, _LONGEST_STEP)
    return xp.where(here.falls | (flat & xp.isfinite(search.bracket.low)), length, -length)


def next_step(search: DurationSearch, u: Scalar, at: Slope, rtol: float) -> tuple[DurationSearch, Scalar, Flag]:
    """The new state, the step in u, and whether `u` is the minimum already."""
    here = sample_at(search, u, at, rtol)
    curvature = estimated_curvature(search, here, rtol)
    bracket = updated_bracket(search.bracket, here, rtol, curvature)
    newton = xp.where(curvature > 0, -ratio(here.slope, curvature), xp.inf)
    known_near = search.known_near & (xp.abs(newton) < _NEAR) & (xp.abs(at.balance) < _BALANCED)
    stays_flat = _is_flat(here.slope, rtol) & _is_flat(search.slope, rtol) & ~bracket.is_finite
    flat_run = xp.where(stays_flat, search.flat_run + here.distance, 0)
    search = search._replace(bracket=bracket, curvature=curvature, flat_run=flat_run, known_near=known_near)

    # These three still need the previous point and its slope.
    found = has_converged(search, here, newton, rtol)
    inward = inward_step(search, here, newton, rtol)
    outward = outward_step(search, here, newton, rtol)
    step = xp.where(bracket.is_finite, inward, xp.where(known_near, newton, outward))
    return search._replace(u=u, slope=here.slope), step, found


def next_move(
    search: DurationSearch, duration: Scalar, at: Slope, window: Array, limits: Any, rtol: float, pause: Flag
) -> Move:
    """`pause` asks for the search to be interrupted here."""
    search, step, found = next_step(search, xp.log(duration), at, rtol)
    # An effort that has levelled off, and has never risen, would fall on however long it were followed.
    levelled = (search.flat_run > LEVELLED) & xp.where(step > 0, xp.isinf(limits[1]), limits[0] == 0)
    at_edge = xp.where(step > 0, duration >= window[1], duration <= window[0])
    at_limit = xp.where(step > 0, duration >= limits[1], duration <= limits[0])
    result = first(
        (found, RESULTS.successful),
        (at_limit, RESULTS.duration_at_limit),
        ((step > 0) | levelled & xp.isinf(search.bracket.high), RESULTS.no_finite_optimum),
        default=RESULTS.duration_vanishes,
    )
    interrupted = (at_edge | pause) & ~(found | at_limit | levelled)
    ends = found | at_limit | levelled | interrupted
    return Move(search, xp.clip(duration * xp.exp(step), *window), ends, result, interrupted)


def between_jumps(model: Model, move: Move, duration: Scalar) -> Move:
    """The cost has a kink where τ passes a jump. So within a bracket the jumps are tried first, each exactly."""
    if (clock := model.field.jumping) is None:
        return move
    (low, high), margin = xp.exp(xp.stack(move.search.bracket)), 2 * clock.margin(duration)
    inside = (low + margin < clock.jumps) & (clock.jumps < high - margin)
    nearest = clock.jumps[xp.argmin(xp.where(inside, xp.abs(clock.jumps - move.duration), np.inf))]
    on_kink = clock.nearest_jump(duration)[1] & (move.search.slope == 0)
    return move._replace(
        duration=xp.where((low > 0) & xp.isfinite(high) & xp.any(inside), nearest, move.duration),
        ends=move.ends | on_kink,
        result=first((on_kink, RESULTS.successful), default=move.result),
        interrupted=move.interrupted & ~on_kink,
    )


def short_of_waypoints(model: Model, move: Move, duration: Scalar) -> Move:
    """The cost may grow without limit as τ nears the last waypoint. So τ goes only halfway, until it is near."""
    if model.waypoints is None:
        return move
    room = duration - xp.max(model.waypoints.times)
    return move._replace(duration=xp.maximum(move.duration, duration - xp.maximum(room / 2, _NEAR * duration)))


def give_up(model: Model, search: DurationSearch, duration: Scalar, result: Array) -> Array:
    """The verdict when the solve at some duration fails.

    As τ runs away the forcing can be shifted in time at almost no cost, and that is what defeats the solve.
    """
    assert model.limits is not None
    ran_away = xp.isinf(search.bracket.high) & xp.isinf(model.limits[1]) & (duration >= _RAN_AWAY * model.duration)
    lost = among(result, RESULTS.max_steps_reached, RESULTS.stalled, RESULTS.unreachable)
    return first((ran_away & lost, RESULTS.no_finite_optimum), default=result)
