"""How many segments a mesh has: at first, and when it has proved too coarse. Only on the host can a mesh grow.

With an estimate of the error, it grows to what that asks for, with some to spare, and by at most `_MOST_GROWTH`. With
none, it grows by that factor. The estimate comes as `shares`: how many segments each one should become.
"""

import numpy as np
from jaxtyping import Array, Float

from .._methods.interface import Seed, Solver
from .._numerics.arrays import Flag
from .._numerics.driver import xp
from .._numerics.mesh import occupied
from .._problem.inputs import MAX_SEGMENTS
from .._problem.model import Model
from .spectrum import EXPLICIT, Spectrum, spectrum

Shares = Float[Array, " n"]

MOST_SEGMENTS = 16384  # Unless the system swings so often that it needs more: see `capped`.
_PER_RADIAN = 4  # Segments, which are ample for an oscillation at the default tolerance.

_SLACK = 1.1  # Moving the edges is worth a try even if the estimate asks for this many times the segments.
_HEADROOM = 1.5  # On the estimate, when a mesh grows: segments cost less than another round.
_MOST_GROWTH = 4  # In one round. An estimate that asks for more comes from a mesh too coarse to be believed.
_LEAST_GROWTH = 1.2  # Once moving the edges has been tried, and has failed.

# Descent that has no usable path starts again on finer meshes,
_BLIND_SEGMENTS = 256  # up to this many segments,
_BLIND_PER_RADIAN = 16  # or this many for each radian of oscillation,
_BLIND_PER_DECAY = 4  # or this many for each e-fold of decay;
_LOW_ORDER = 3  # and with steps of no higher order than this,
_LOW_ORDER_FACTOR = 16  # this many times further.
_STABLE = 4  # A decay rate times a width, at which the default steps are still stable.

# The search for the least minimum.
_TRIAL_RADIANS = 2.0  # Of the fastest oscillation in each segment: fine enough to tell minima apart.
_TRIAL_RADIANS_ANYWHERE = 4  # Or e-folds of growth, at the fastest point of a path.
_FEWEST_TRIAL_SEGMENTS = 20


def capped(model: Model, segments: int) -> int:
    """At most the finest mesh that the host goes to."""
    if segments <= MOST_SEGMENTS + 2 * model.fixed_edges:
        return segments
    radians = spectrum(model, float(model.duration), np.asarray(model.x0)[None]).oscillation
    return min(segments, int(np.clip(_PER_RADIAN * radians, MOST_SEGMENTS, MAX_SEGMENTS)) + 2 * model.fixed_edges)


def in_one_program(solver: Solver, model: Model, guess: Seed | None, asked: int | None) -> tuple[int, ...]:
    """The meshes that a compiled solve tries in turn. `asked` is the user's `segments`, here and below."""
    meshes = tuple(map(model.segments_for, solver.meshes if asked is None else (asked,)))
    if model.is_map:
        return meshes[:1]
    if asked is None and guess is not None and len(guess.force) > meshes[-1]:
        return (solver.round_up(len(guess.force)),)
    return meshes


def first_for_descent(solver: Solver, model: Model, guess: Seed | None, asked: int | None) -> int:
    """Besides one segment for each of the model's `fixed_edges`."""
    return asked or solver.round_up(
        solver.meshes[0] if guess is None else max(occupied(guess.edges) - model.fixed_edges, 1)
    )


def first_for_trials(model: Model, guess: Seed | None, asked: int | None, radians: float) -> int:
    segments = model.segments_for(asked or capped(model, max(int(radians / _TRIAL_RADIANS), _FEWEST_TRIAL_SEGMENTS)))
    return segments if asked or guess is None or model.is_map else max(segments, occupied(guess.edges))


def for_later_trials(model: Model, segments: int, radians: float) -> int:
    """A path may pass where the system is far faster than at x0. Trials that miss those `radians` mean nothing."""
    needed = capped(model, int(radians / _TRIAL_RADIANS_ANYWHERE))
    return model.segments_for(needed) if needed > 2 * segments else segments


def for_detours(segments: int, best: int) -> int:
    """A crossing that the trials' `segments` do not resolve costs the same by any way. The `best` path's mesh does."""
    return int(np.clip(best, segments, _MOST_GROWTH * segments))


def may_suffice(shares: Shares) -> Flag:
    """Whether moving the edges may be enough."""
    return xp.sum(shares, axis=-1) <= _SLACK * shares.shape[-1]


def _as_estimated(shares: Shares, fewest: float, most: float) -> float:
    return np.clip(_HEADROOM * np.sum(shares), fewest, most)


def refined(solver: Solver, model: Model, shares: Shares, stationary: Flag) -> int:
    """For the next round. The estimate from an iteration that is not `stationary` is believed less."""
    segments = len(shares)
    wanted = _as_estimated(shares, _LEAST_GROWTH * segments, (_MOST_GROWTH if stationary else _HEADROOM) * segments)
    if len(solver.meshes) > 1:  # The same as under a trace, so that the two agree beyond the tolerance.
        wanted = max(wanted, solver.meshes[-1])
    return max(capped(model, solver.round_up(wanted)), segments)


def between_kinks(model: Model, shares: Shares, edges: int) -> int:
    """For a mesh of that many `edges`, to which those of the rounded kinks are added.

    Unlike other meshes it may shrink, and it grows slowly, since it is laid out again in every pass.
    """
    return max(int(_as_estimated(shares, edges / 2, _HEADROOM * edges)), model.fixed_edges + 1)


def without_estimate(solver: Solver, segments: int, rates: Spectrum, patient: bool) -> int:
    """For descent to start again, after a path too wrong to estimate from. The same `segments` if it should give up."""
    finer = solver.round_up(max(_MOST_GROWTH * segments, rates.oscillation))
    if patient:
        limit = max(_BLIND_SEGMENTS, _BLIND_PER_RADIAN * rates.oscillation, _BLIND_PER_DECAY * rates.decay)
        limit *= 1 if solver.order > _LOW_ORDER else _LOW_ORDER_FACTOR
    else:
        limit = 0 if rates.stiff else solver.round_up(max(solver.meshes[-1], rates.oscillation))
    return finer if finer <= limit else segments


def for_stability(solver: Solver, segments: int, rates: Spectrum) -> int:
    """Explicit steps that are too long to be stable spoil G, even where a state at rest shows no error."""
    needed = rates.decay / _STABLE
    return solver.round_up(needed) if segments < needed and rates.decay <= EXPLICIT else segments


def for_later_descents(segments: int, reached: int) -> int:
    """After a first start that began on `segments` and ended on `reached`."""
    return max(segments, min(reached, 2 * segments))
