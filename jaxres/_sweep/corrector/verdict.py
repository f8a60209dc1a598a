"""Whether predicted paths are answers already. It solves no linear system, unless the problem is stiff."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from ..._methods.collocation.duration import is_clear_minimum
from ..._methods.collocation.scaling import NEGLIGIBLE_FORCE
from ..._methods.interface import Solver
from ..._numerics.arrays import epsilon, ratio
from ..._numerics.driver import xp
from ..._problem.model import Model
from ..family import Family
from ..paths import Paths
from .conditions import Each, Point, errors_at, evaluate
from .duration import final_power
from .estimate import Estimate, estimate
from .step import ACCEPTABLE


class Verdict(NamedTuple):
    error: Each  # In the optimality conditions, over its tolerance.
    estimate: Estimate
    effort: Each
    cost: Each  # To second order in the error.
    size: Each  # What errors in the cost are measured against.
    duration: Each
    at_limit: Bool[Array, " lanes"]
    free: Float[Array, "k lanes"]
    is_valid: Bool[Array, " lanes"]


def _duration_error(model: Model, point: Point, tolerance: float) -> Each:
    """Over its tolerance; or infinite unless τ is at a minimum, which no shelf of the cost could be mistaken for."""
    curvature = point.parts.curvature
    error = xp.abs(point.by_duration) / (point.units.cost * tolerance * xp.clip(curvature, 0.01, 1))
    return xp.where(is_clear_minimum(curvature, final_power(model, point), tolerance), error, np.inf)


def _unforced_error(solver: Solver, point: Point, feasibility: Each, effort: Each) -> Each:
    """Over its tolerance: how far its defects, and any trace of a forcing, may move a path that counts as unforced.

    A path that speeds up has magnified them by as much, since its velocity solves the linearised equations.
    """
    units = point.units
    speeds = xp.max(xp.abs(point.nodes.integrands[:, : len(units.state)]) / units.state[None, :, None], axis=1)
    slowest = xp.minimum.accumulate(xp.min(speeds, axis=0), axis=0)
    growth = xp.max(ratio(xp.max(speeds, axis=0), xp.maximum(slowest, epsilon() * xp.max(speeds, axis=0))), axis=0)
    push = NEGLIGIBLE_FORCE * xp.sqrt(2 * effort / point.ends.duration) / units.force
    return xp.where(units.is_forced, 0, growth * (feasibility / solver.constraint + push))


def examine(solver: Solver, stiff: bool, family: Family, points: Array, paths: Paths, is_flat: Array) -> Verdict:
    model, point = family.outline, evaluate(solver, family, points, paths)
    errors, units, ends = errors_at(model, point), point.units, point.ends
    error = xp.maximum(
        errors.stationarity / (solver.stationarity * xp.where(is_flat, ACCEPTABLE, 1)),
        errors.feasibility / solver.constraint,
    )
    error = xp.maximum(error, xp.abs(errors.price) / (solver.constraint * units.cost))
    at_limit = xp.zeros(error.shape, bool)
    if model.free:
        error = xp.maximum(error, _duration_error(model, point, solver.stationarity))
        at_limit = xp.max(ends.value[-2:], axis=0) >= -solver.constraint

    effort = point.integral(point.nodes.integrands[:, -1])
    error = xp.maximum(error, _unforced_error(solver, point, errors.feasibility, effort))
    cost = effort + errors.price
    if model.has_cost:
        cost += ends.value[model.constraints - 1] + model.field.integrates * point.integral(
            point.nodes.integrands[:, -2]
        )
        effort = xp.where(units.is_forced, effort, 0)
    else:
        effort = cost = xp.where(units.is_forced, cost, 0)
    size = xp.maximum(xp.abs(cost), units.force**2 * ends.duration / 2)
    free = ends.x0[slice(0) if model.choices is None else model.choices.rows]
    found = estimate(family, point, size, solver.rtol, stiff)
    return Verdict(
        xp.where(ends.is_valid & ends.is_priced, error, np.nan),
        found,
        effort,
        cost,
        size,
        ends.duration,
        at_limit,
        free,
        ends.is_valid,
    )
