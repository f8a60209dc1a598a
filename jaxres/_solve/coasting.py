"""With a free duration, the unforced system may meet the target by itself, at no effort."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from .._methods.interface import Solver
from .._numerics.arrays import Flag, Scalar, by_precision, constant, dot, magnitudes, ratio
from .._numerics.driver import YES, blank, lazy_select, while_loop, xp
from .._numerics.mesh import Edges, combine, within
from .._problem.model import Model
from .._problem.results import RESULTS, code
from .._problem.solution import Outcome

_SAMPLES = np.linspace(0, 1, 9)
_HERMITE = np.vander(_SAMPLES, 4) @ np.array([[2, -2, 1, 1], [-3, 3, -2, -1], [0, 0, 1, 0], [1, 0, 0, 0]])
# Times the longest duration tried, since the search for τ slows down just short of an unforced arrival.
_WATCHED = 1.25
# With several constraints, a chord whose squared distance from zero is less than the first is looked into, even if it
# comes nearest past its end, at up to the second times its length.
_CLOSE, _BEYOND = 1e-5, 1.5
_EARLIEST = 1e-9, 1e-5  # Of the horizon, in float64 and float32. An earlier meeting is the start itself.
_CONVERGED = 1e-12, 1e-6  # In float64 and float32: the last relative step of Newton's method on the time.
_PASSES = 10
_MET = 0.01  # Of the tolerance, since no forcing will make up the rest.


class _Coast(NamedTuple):
    path: Any
    residual: Scalar
    next_duration: Scalar
    passes: Any
    running: Any


def _first_meeting(times: Array, c: Float[Array, "n+1 m"], rate: Float[Array, "n+1 m"], earliest: Scalar) -> Scalar:
    """When the cubic through `c` first comes to zero, or infinity. A brief crossing between edges counts."""
    width = xp.diff(times)[:, None]
    curve = combine(_HERMITE, xp.stack([c[:-1], c[1:], width * rate[:-1], width * rate[1:]], axis=1))
    start, chord = curve[:, :-1], xp.diff(curve, axis=1)
    fraction = -ratio(dot(start, chord), dot(chord, chord))
    if c.shape[1] == 1:
        meets = (fraction > 0) & (fraction <= 1)
    else:
        closest = start + xp.clip(fraction, 0, 1)[..., None] * chord
        meets = (fraction > 0) & (fraction <= _BEYOND) & (dot(closest, closest) < _CLOSE)
    when = within(times, _SAMPLES[:-1]) + width * fraction / (len(_SAMPLES) - 1)
    return xp.min(xp.where(meets & (when > earliest), when, np.inf))


def _coast(solver: Solver, model: Model, edges: Edges, horizon: Scalar) -> _Coast:
    """The first pass looks for a meeting up to `horizon`; the others are Newton's method on its time."""
    assert model.limits is not None
    earliest = xp.maximum(model.limits[0], by_precision(*_EARLIEST) * horizon)
    no_force = xp.zeros((len(edges), model.field.inputs), horizon.dtype)

    def advance(coast: _Coast) -> _Coast:
        duration = coast.next_duration
        times = duration * (path := solver.unforced(model, edges, duration)).edges
        c, by_time, by_state = (part[:, : model.counts[0]] for part in model.target(times, path.states))
        rate = by_time + xp.sum(
            by_state * model.rates(times, path.states, no_force, path.costates).rate[:, None], axis=2
        )
        scale = dot(xp.abs(by_state[-1]), magnitudes(path.states))
        unit = xp.where(scale > 0, scale, 1)[None] if model.counts[0] > 1 else constant([[1]])
        newton = -ratio(dot(c[-1] / unit[0], rate[-1] / unit[0]), dot(rate[-1] / unit[0], rate[-1] / unit[0]))
        looking = coast.passes == 0
        target = xp.where(looking, _first_meeting(times, c / unit, rate / unit, earliest), duration + newton)
        running = (earliest < target) & (target <= horizon) & (coast.passes < _PASSES)
        running &= looking | (xp.abs(newton) > by_precision(*_CONVERGED) * duration)
        residual = xp.max(xp.where(c[-1] == 0, 0, xp.abs(c[-1]) / scale))
        return _Coast(path, xp.where(looking, np.inf, residual), target, coast.passes + 1, running)

    start = _Coast(blank(lambda: solver.unforced(model, edges, horizon)), horizon, horizon, np.int32(0), YES)
    return while_loop(lambda coast: coast.running, advance, start)


def prefer_coasting(solver: Solver, model: Model, outcome: Outcome, longest: Scalar) -> tuple[Outcome, Flag]:
    """Replaces `outcome` by zero forcing if that meets the target by a little after `longest`."""
    assert model.limits is not None
    coast = _coast(solver, model, outcome.path.edges, xp.minimum(_WATCHED * longest, model.limits[1]))
    found = coast.residual <= _MET * solver.constraint
    if model.bounds is not None:
        found &= xp.all((model.bounds[0] <= 0) & (model.bounds[1] >= 0))
    if model.counts[1]:
        path = coast.path
        found &= xp.all(model.target(path.duration, path.states[-1]).value[model.inequalities] <= 0)
        if model.field.inequality is not None:
            times = model.times(path.edges, path.duration, _SAMPLES)
            found &= xp.all(model.excess(times, *path.at_fractions(model, _SAMPLES)).value <= 0)

    def unforced() -> Outcome:
        zero = jax.tree.map(xp.zeros_like, outcome)
        stats = zero.stats | {"steps": outcome.stats["steps"], "constraint_error": coast.residual}
        return Outcome(coast.path, zero.effort, zero.multiplier, xp.asarray(code(RESULTS.successful)), stats)

    return lazy_select(found, unforced, lambda: outcome), found
