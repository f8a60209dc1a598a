"""What `Indirect` does around its shooting: how many arcs it takes, and the checks that any method's answer gets."""

import dataclasses
import math

import numpy as np

from .._methods.indirect.method import Indirect
from .._methods.indirect.path import GAUSS
from .._methods.indirect.single import FEWEST_ARCS, ROOM, shoot
from .._methods.interface import Seed
from .._numerics.arrays import Flag, magnitudes, relative
from .._numerics.driver import NO, on_host, xp
from .._numerics.log import note
from .._numerics.mesh import combine, lagrange
from .._problem.model import Model
from .._problem.results import RESULTS, among, first, succeeded
from .._problem.solution import Outcome
from .accuracy import steps_over_a_feature
from .diagnosis import summary
from .resolution import unseen_in_derivative

_MOST_ARCS = 4096  # Whose stages see a feature that is as narrow as the dense look at t can find.
_MORE_ARCS = 8  # Times as many, for another try on the host.
_SEGMENTS_IN_AN_ARC = 2  # Of a guess by another method, which may each need several steps to be as accurate.
DERIVATIVE_ERROR = 1e-6  # What the steps may miss of the field's derivative.


def _first_arcs(seed: Seed) -> int:
    """The same for a compiled solve's answer as for its guess, so that a loop over guesses compiles once."""
    segments, points = seed.force.shape[:2]
    return max(math.ceil(segments / (ROOM if points == len(GAUSS) else _SEGMENTS_IN_AN_ARC)), FEWEST_ARCS)


def _misses_something(model: Model, outcome: Outcome, rtol: float, probe: tuple | None) -> Flag:
    """Adaptive steps can pass over a narrow feature in t, and do not follow the derivative along a `probe`."""
    misses = steps_over_a_feature(model, outcome, rtol) if model.field.reads_time else NO
    if probe is not None:
        misses |= unseen_in_derivative(model, outcome.path, probe).sum() > max(rtol, DERIVATIVE_ERROR)
    return misses


def _checked(model: Model, outcome: Outcome, rtol: float, probe: tuple | None) -> Outcome:
    path = outcome.path
    gaps = model.target(path.duration, path.states[-1]).value
    size = magnitudes(path.states)
    scale = model.target_scale(path.duration, path.states[-1], size)
    jumps = combine(lagrange(GAUSS, np.ones(1)), path.inner_states)[:, 0] - path.states[1:]  # Between the arcs.
    stats = {
        "constraint_error": xp.max(relative(xp.abs(gaps), scale)[: model.counts[0]], initial=0),
        "discretisation_error": xp.max(relative(xp.abs(jumps), size[None])),
    }
    is_coarse = succeeded(outcome.result) & _misses_something(model, outcome, rtol, probe)
    result = first((is_coarse, RESULTS.mesh_too_coarse), default=outcome.result)
    return dataclasses.replace(outcome, result=result, stats=outcome.stats | stats)


def polish(method: Indirect, model: Model, seed: Seed, probe: tuple | None = None) -> Outcome:
    """From a `seed` that has costates. On the host, with more arcs and tighter steps until those are enough."""
    solver, arcs, earlier = method._solver, method.segments or _first_arcs(seed), xp.int32(0)
    length = ROOM * arcs
    while True:
        note(lambda arcs=arcs: f"Shooting on {arcs} segments:")  # type: ignore[misc]
        outcome = _checked(model, shoot(solver, model, seed, arcs, length), solver.rtol, probe).after(earlier)
        note(lambda outcome=outcome: f"  {summary(model, outcome)}")  # type: ignore[misc]
        if not on_host():
            return outcome
        earlier, taken = outcome.stats["steps"], int(outcome.stats["segments"]) - arcs
        if among(outcome.result, RESULTS.mesh_too_coarse, RESULTS.non_finite) and arcs < _MOST_ARCS:
            arcs = min(_MORE_ARCS * arcs, _MOST_ARCS)
        elif succeeded(outcome.result) and taken > 2 * length:  # The errors of so many steps add up to too much.
            length = taken
        else:
            return outcome
