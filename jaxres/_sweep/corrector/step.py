"""One Newton step on the optimality conditions, for many paths at once.

The start is near the answer, so there is no line search. A step is only damped, and kept within a trust region.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool

from ..._methods.collocation.options import OPTIONS
from ..._methods.interface import Solver
from ..._numerics.arrays import by_precision
from ..._numerics.driver import xp
from ..._problem.model import Model
from ..family import Family
from ..paths import Parts, Paths
from . import duration
from .conditions import Each, Errors, Point, errors_at, evaluate
from .constraints import Constraints, next_smoothing
from .duration import Reach, TrustRegion
from .riccati import direction, programme_at

# δ is this times the error, up to a limit, as in the Levenberg–Marquardt method. Off a solution, a flat valley or a
# free τ has a negative curvature of about that size. The test that needs it is
# test_a_map_of_escape_paths_stays_in_batches_and_follows_the_branch.
_DAMPING, _MOST_DAMPING = 3, 0.05
# For the same test: a step this many times as long as a small error runs along a flat valley. There, as in
# `Collocation`, a stationarity of so many tolerances will do.
_FLAT, _SMALL_ERROR, ACCEPTABLE = 30, 1e-3, 10
# Of a step, in the states' units and in log τ. With no limit, some points of the benchmark's disc end on the longer
# side.
_LONGEST = 0.5
_PROMISING = 3e-3  # An error whose square is near the tolerance, so that one step may converge.


class Controls(NamedTuple):
    """What each lane carries from one step to the next."""

    regularisation: Each  # The least δ, which is added to the scaled Hessian.
    smoothing: Each  # √μ, or infinity before the first step.
    reach: Reach
    settles: Bool[Array, " lanes"]  # The last step went along a flat valley, and this one is to return to its floor.

    @classmethod
    def first(cls, count: int) -> "Controls":
        """With the lanes first."""
        zeros: Any = np.zeros(count)
        return cls(zeros, zeros + np.inf, zeros[:, None] + np.full((1, 2), duration.FIRST_REACH), zeros > 0)


class Step(NamedTuple):
    parts: Parts  # Of the new paths.
    stretch: Each  # The logarithm of the stretch in time that the step to them holds: see `stretch`.
    error: Each  # Of the old ones. It is infinite at a saddle, which no step would leave.
    travels: Bool[Array, " lanes"]  # τ has moved as far as it may, and so is getting somewhere, whatever the error.
    is_worth_testing: Bool[Array, " lanes"]
    proves_minimum: Bool[Array, " lanes"]
    is_flat: Bool[Array, " lanes"]
    controls: Controls  # For the next step.


def _may_be_answer(solver: Solver, point: Point, errors: Errors) -> Array:
    """Whether it would pass the test on the floor of a flat valley."""
    violation = xp.maximum(errors.feasibility, xp.abs(errors.price) / point.units.cost)
    return (errors.stationarity <= ACCEPTABLE * solver.stationarity) & (violation <= solver.constraint / 2)


def _convex() -> float:
    """The largest δ at which positive pivots prove a minimum."""
    return by_precision(*OPTIONS.convex_regularisation)


def _regularisation(model: Model, errors: Errors, controls: Controls, may_be_answer: Array) -> Each:
    damping = xp.maximum(controls.regularisation, xp.minimum(_DAMPING * errors.total, _MOST_DAMPING))
    if model.free:  # While τ moves, damping would pass for a curvature by τ.
        return xp.where(duration.is_held(errors, controls.reach), damping, controls.regularisation)
    damping = xp.maximum(damping, xp.where(controls.settles, OPTIONS.settling_damping, 0))
    return xp.where(may_be_answer, _convex(), damping)


def _next_regularisation(least: Each, used: Each, is_convex: Array) -> Each:
    """Inertia correction, with one trial in each step."""
    raised = xp.maximum(OPTIONS.regularisation_growth * used, OPTIONS.first_regularisation)
    return xp.where(is_convex, xp.where(least > 10 * _convex(), used / 10, 0), raised)


def _size(model: Model, point: Point, change: Parts) -> tuple[Each, Each]:
    """How much a step stretches the path in time, if τ is free; and how far it moves anything besides."""
    stretch, moves = 0 * change.curvature, change.states[-1] / point.units.state[:, None]
    if model.free:
        stretch, moves = duration.stretch_in(point, moves)
    return stretch, xp.maximum(xp.max(xp.abs(moves), axis=(0, 1)), xp.abs(change.log_duration))


def _moved(parts: Parts, change: Parts, length: Each, regularisation: Each) -> Parts:
    def moved(old: Array, step: Array) -> Array:
        share = length[(None,) * (old.ndim - 1)]
        return xp.where(share > 0, old + share * step, old)

    new, curvature = Parts(*map(moved, parts, change)), xp.where(regularisation > 0, 0, xp.minimum(change.curvature, 1))
    return new._replace(densities=xp.maximum(new.densities, 0), curvature=curvature)


def newton_step(solver: Solver, family: Family, points: Array, paths: Paths, controls: Controls) -> Step:
    """A path stays where it is if its Hessian is not convex, or if it is near enough to the floor of a flat valley."""
    model, point = family.outline, evaluate(solver, family, points, paths)
    errors = errors_at(model, point)
    error, may_be_answer = errors.total, _may_be_answer(solver, point, errors)

    delta = _regularisation(model, errors, controls, may_be_answer)
    smoothing = next_smoothing(solver, error, controls.smoothing)
    constraints = Constraints.at(solver, model, point, error, smoothing)
    holds = duration.is_held(errors, controls.reach)
    region = TrustRegion.at(point, holds, controls.reach, delta)
    change, is_convex = direction(model, point, constraints, programme_at(model, point, constraints, delta), region)

    stretch, farthest = _size(model, point, change)
    is_flat = (farthest > _FLAT * error) & (error < _SMALL_ERROR) & (not model.free)
    length = xp.where(is_convex & ~(is_flat & may_be_answer), _LONGEST / xp.maximum(farthest, _LONGEST), 0)
    went = is_convex[None] & (xp.stack([-change.log_duration, change.log_duration]) >= controls.reach)
    least, reach = (
        _next_regularisation(controls.regularisation, delta, is_convex),
        duration.next_reach(controls.reach, went),
    )
    return Step(
        _moved(point.parts, change, length, delta),
        stretch=xp.where(length > 0, length * stretch, 0),
        error=xp.where(may_be_answer & ~is_convex, np.inf, error),
        travels=went.any(axis=0),
        is_worth_testing=is_convex & (error < _PROMISING),
        proves_minimum=delta <= _convex(),
        is_flat=is_flat | controls.settles,
        controls=Controls(least, smoothing, reach, is_flat & ~controls.settles),
    )
