"""From the last point of an iteration to its outcome, in the model's own form."""

import numpy as np
from jaxtyping import Array

from ..._numerics.arrays import Flag, dot, ratio
from ..._numerics.driver import optional, put, xp
from ..._problem.results import RESULTS, RUNNING, among, first
from ..._problem.solution import Outcome
from .convergence import SHARE
from .expansion import with_integral
from .negligible import depth_of_perfect_fit, without_traces
from .path import CollocationPath
from .radau import Forces, running_integral
from .scaling import Units
from .state import NewtonState, Setting
from .transcription import Iterate, Point, Transcription

# Where the effort has a smaller share of the cost, the forcing all but jumps at a bound, and is not smooth.
_LEAST_CURVATURE = 1e-4
_LEAST_SIZE = 1e-2  # Of the cost's unit: what errors are measured against where the cost itself is zero.
# Where K has no gradient on the target, λ grows without limit as the residual falls. The signs of that: λ is above the
# first of these, and a violation below the second is still worth more than the tolerance.
_DEGENERATE = 500, 1e-5


def _unclipped_force(problem: Transcription, point: Point, units: Units) -> Forces:
    """What F would be without its bounds, by a Newton step on H. Unlike F, this is smooth where a bound takes hold."""
    model, force, p = problem.model, point.iterate.force, problem.model.field.inputs
    if model.bounds is None:
        return force
    curvature = ratio(xp.diagonal(point.hessian, axis1=2, axis2=3)[..., -p:], problem.weights)
    by_effort = model.effort_weight * units.force**2 * point.iterate.duration / units.cost
    curvature = xp.maximum(curvature, xp.where(by_effort > _LEAST_CURVATURE, by_effort, np.inf)[None, None])
    duals = xp.where(xp.isfinite(model.bounds.ravel())[None, None], problem.rows.nodes_of(point.dual)[..., : 2 * p], 0)
    return force + units.force[None, None] * point.iterate.projected((duals[..., p:] - duals[..., :p]) / curvature)


def _with_true_multipliers(problem: Transcription, point: Point, kept: Flag) -> Iterate:
    """None for a row that is switched off, and none at all unless they are `kept`."""
    model, rows, iterate = problem.model, problem.rows, point.iterate
    costates, dual = iterate.costates, xp.where(point.soft, iterate.dual, 0)
    if model.choices is not None:  # Their limits act on the last node here, and on G(0) in the model.
        duals = rows.end_of(iterate.dual)[rows.terminal : -rows.duration].reshape(2, -1)
        (low, high), chosen = xp.where(xp.isfinite(model.choices.limits), duals, 0), np.s_[..., model.choices.rows]
        costates = put(costates, chosen, costates[chosen] + (high - low)[None, None])
    costates, multiplier, dual = (xp.where(kept, part, 0) for part in (costates, iterate.multiplier, dual))
    return iterate._replace(costates=costates, multiplier=multiplier, dual=dual)


def _result(setting: Setting, state: NewtonState) -> Array:
    point, stopped = state.point, among(state.result, RUNNING, RESULTS.stalled)
    degenerate = (xp.max(xp.abs(point.multiplier)) > _DEGENERATE[0]) & (state.errors.feasibility < _DEGENERATE[1])
    degenerate &= xp.abs(dot(point.multiplier, point.residuals.terminal)) > SHARE * setting.solver.rtol / 2
    return first(
        (stopped & degenerate & (setting.model.bounds is None), RESULTS.degenerate_target),
        (state.result == RUNNING, RESULTS.max_steps_reached),
        default=state.result,
    )


def outcome_of(setting: Setting, state: NewtonState) -> Outcome:
    """An unforced solution is exactly so, rather than with a forcing the size of rounding errors."""
    problem, model, point, restoring = setting.problem, setting.model, state.point, state.phase.restoring
    answer = without_traces(setting, state)
    cost, forced, priced, least_size = answer.cost, answer.is_forced, answer.is_forced, None
    if model.has_cost:
        depth = depth_of_perfect_fit(setting, answer, state.units)
        priced = forced | (depth == 0)
        least_size = xp.maximum(depth, xp.where(model.effort_weight > 0, 0, _LEAST_SIZE * state.units.cost))
    iterate = _with_true_multipliers(problem, point._replace(iterate=answer.iterate), ~restoring & priced)
    force = xp.where(restoring, iterate.force, _unclipped_force(problem, point, state.units))
    multiplier = problem.terminal_multipliers(iterate)
    force = xp.where(forced, force, 0)
    path = CollocationPath.through(
        model,
        iterate.edges,
        iterate.duration,
        with_integral(model, iterate.states, running_integral(iterate.widths, cost.running)),
        force,
        with_integral(model, iterate.costates, -1),
        multiplier,
        problem.densities(iterate),
        optional(lambda subspace: subspace.coefficients(force), iterate.subspace),
        problem.waypoint_multiplier(iterate),
    )
    stats = {
        "steps": state.steps,
        "constraint_error": xp.maximum(problem.violation(point), point.overshoot),
        "stationarity_error": xp.where(restoring, np.inf, state.errors.stationarity),
    }
    effort, total = xp.where(forced, cost.effort, 0), cost.total if model.counts[2] else None
    return Outcome(path, effort, multiplier, _result(setting, state), stats, total, model.weight, least_size)
