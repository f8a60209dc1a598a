"""A forcing with its path and its multipliers: how far it is from the optimum, and what is reported of it."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from ..._numerics.arrays import Flag, Scalar, dot, epsilon, norm, ratio, relative
from ..._numerics.driver import lazy_select, xp
from ..._problem.model import Model
from ..._problem.results import RESULTS, RUNNING, first
from ..._problem.slope import Slope, duration_slope
from ..._problem.solution import Outcome
from ..interface import Progress
from . import constraints
from .method import DescentSolver
from .orthogonal import Vector
from .unknowns import Unknowns

_TIGHTER = 10  # A violation costs effort at first order, so it is held this much tighter than stationarity.
# Of the first step. Errors are relative to |z|, so a z that has shrunk to this must be set to zero to converge there.
BACK_AT_REST = 1e-8


class DescentPoint(NamedTuple):
    z: Vector
    duration: Scalar
    states: Float[Array, "n+1 d"]
    costates: Float[Array, "n+1 d"]  # Just after each edge.
    costs: Scalar | None  # Φ, if the problem has any.
    multiplier: Float[Array, " m"]  # λ for each row of the `constraints`, and 1 for that of the costs.
    transform: Float[Array, "m m"]  # T, which makes the gradients of the constraints c orthonormal.
    stationarity: Scalar  # The length of the Lagrangian's gradient.
    violation: Scalar  # The distance in z to the constraints.
    constraint_error: Scalar  # The worst constraint, relative to the size of the state.

    @classmethod
    def unmeasured(cls, unknowns: Unknowns, z: Vector) -> "DescentPoint":
        """Of the right shapes, for a loop whose first pass fills it in."""
        model, m = unknowns.model, constraints.count(unknowns.model)
        zero = xp.zeros_like(unknowns.duration)
        path = xp.zeros((len(unknowns.edges), model.x0.size), z.dtype)
        return cls(
            z=z,
            duration=unknowns.duration,
            states=path,
            costates=path,
            costs=zero if model.has_cost else None,
            multiplier=xp.zeros(m, z.dtype),
            transform=xp.zeros((m, m), z.dtype),
            stationarity=zero,
            violation=zero,
            constraint_error=zero,
        )

    @property
    def effort(self) -> Scalar:
        return dot(self.z, self.z) / 2

    @property
    def cost(self) -> Scalar:
        return self.effort if self.costs is None else self.effort + self.costs

    def error(self, solver: DescentSolver) -> Scalar:
        """The relative distance from the optimum at this duration, whose tolerance is the solver's `stationarity`."""
        weight = _TIGHTER * solver.stationarity / solver.constraint
        return relative(xp.maximum(self.stationarity, weight * self.violation), norm(self.z))

    @property
    def size(self) -> Scalar:
        """As for an `Outcome`."""
        return self.effort if self.costs is None else xp.maximum(self.effort, xp.abs(self.cost))

    def slope(self, unknowns: Unknowns) -> Slope:
        """Of the cost by the duration."""
        model = unknowns.model
        multiplier = constraints.parted(model, self.multiplier)[0]
        if model.holds is not None:
            return self._held_slope(unknowns, multiplier)
        force = unknowns.final_force(self.z)
        return duration_slope(model, self.duration, self.states[-1], multiplier, self.size, force)

    def _held_slope(self, unknowns: Unknowns, multiplier: Float[Array, " m"]) -> Slope:
        """Held samples stretch with τ, so the slope is effort/τ + λ·∂K/∂t − ∫ G·(f + t ∂f/∂t) dt/τ. It has no shelves.

        While F is constant, that integrand is the derivative of t G·f.
        """
        model, ends = unknowns.model, np.arange(len(self.states) - 1)[:, None] + np.arange(2)[None]
        times, costates = xp.asarray(unknowns.times)[ends], self.costates[ends]
        force = xp.repeat(unknowns.force(self.z)[:, :1], 2, axis=1)
        moments = times * dot(costates, model.rates(times, self.states[ends], force, costates).rate)
        by_target = self.duration * dot(multiplier, model.target(self.duration, self.states[-1]).by_time)
        drift = by_target - xp.sum(moments[:, 1] - moments[:, 0])
        value = ratio(drift + self.effort, xp.abs(drift) + self.size)
        return Slope(value, value)

    def progress(self, solver: DescentSolver, unknowns: Unknowns, ready: Flag, out_of_reach: Flag) -> Progress:
        slope = Slope(0 * self.duration, 0 * self.duration)
        if unknowns.model.free:
            slope = lazy_select(ready, lambda: self.slope(unknowns), lambda: slope)
        return Progress(ready, self.error(solver), out_of_reach, self.duration, self.size, slope)

    def outcome(self, solver: DescentSolver, unknowns: Unknowns, result: Int[Array, ""], steps: Array) -> Outcome:
        """Of an iteration that ended here with `result`."""
        model = unknowns.model
        result = first(
            (model.effort_weight == 0, RESULTS.invalid_problem),  # It was traced, so it could not be refused.
            (result == RUNNING, RESULTS.max_steps_reached),
            default=result,
        )
        force = model.clip(unknowns.force(self.z))
        multiplier, at_waypoints = constraints.parted(model, self.multiplier)
        path = dataclasses.replace(
            solver.path(unknowns.edges, self.duration, self.states, self.costates, force),
            coefficients=unknowns.coefficients(self.z),
            waypoint_multiplier=at_waypoints,
            costate_jumps=constraints.costate_jumps(model, unknowns.times, self.states, at_waypoints),
        )
        stats = {
            "steps": steps,
            "constraint_error": self.constraint_error,
            "stationarity_error": relative(self.stationarity, norm(self.z)),
        }
        return Outcome(path, self.effort, multiplier, result, stats, None if self.costs is None else self.cost)

    def describe(self) -> str:
        return (
            f"cost {self.cost:.8g}  τ {self.duration:.6g}  constraint {self.constraint_error:.1e}  "
            f"stationarity {relative(self.stationarity, norm(self.z)):.1e}"
        )


def constraint_error(model: Model, rows: Float[Array, " m"], scale: Float[Array, " m"]) -> Scalar:
    """Of the `rows` of the constraints. Each moves by its `scale` when the state moves by its own size."""
    errors, equalities = relative(xp.abs(rows), scale), constraints.equalities(model)
    return xp.max(errors if equalities is None else xp.where(equalities, errors, 0))


def violation(transform: Float[Array, "m m"], residual: Float[Array, " m"], scale: Float[Array, " m"]) -> Scalar:
    """The length of the `residual` T c, beyond what the rounding of the state explains."""
    reach = norm(dot(xp.abs(transform), scale))  # A forcing of this size moves the state by its own.
    return xp.maximum(norm(residual) - 4 * epsilon() * reach, 0)
