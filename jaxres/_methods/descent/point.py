"""A forcing with its path and its multipliers: how far it is from the optimum, and what is reported of it."""

from typing import NamedTuple

from jaxtyping import Array, Float, Int

from ..._numerics.arrays import Flag, Scalar, dot, epsilon, norm, relative
from ..._numerics.driver import xp
from ..._problem.model import Model
from ..._problem.results import RESULTS, RUNNING, first
from ..._problem.solution import Outcome
from ..interface import Progress
from .method import DescentSolver
from .orthogonal import Vector
from .unknowns import Unknowns

_TIGHTER = 10  # A violation costs effort at first order, so it is held this much tighter than stationarity.
# Of the first step. Errors are relative to |z|, so a z that has shrunk to this must be set to zero to converge there.
BACK_AT_REST = 1e-8


class Point(NamedTuple):
    z: Vector
    duration: Scalar
    states: Float[Array, "n+1 d"]
    costates: Float[Array, "n+1 d"]
    costs: Scalar | None  # Φ, if the problem has any.
    multiplier: Float[Array, " m"]  # λ, and 1 for the row of the costs.
    transform: Float[Array, "m m"]  # T, which makes the gradients of the constraints c orthonormal.
    stationarity: Scalar  # The length of the Lagrangian's gradient.
    violation: Scalar  # The distance in z to the constraints.
    constraint_error: Scalar  # The worst constraint, relative to the size of the state.

    @classmethod
    def unmeasured(cls, unknowns: Unknowns, z: Vector) -> "Point":
        """Of the right shapes, for a loop whose first pass fills it in."""
        model, m = unknowns.model, unknowns.model.constraints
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

    def progress(self, solver: DescentSolver, unknowns: Unknowns, ready: Flag, out_of_reach: Flag) -> Progress:
        return Progress(
            ready=ready,
            error=self.error(solver),
            out_of_reach=out_of_reach,
            duration=self.duration,
            size=self.effort if self.costs is None else xp.maximum(self.effort, xp.abs(self.cost)),
            end=self.states[-1],
            multiplier=self.multiplier,
            force=unknowns.final_force(self.z),
        )

    def outcome(self, solver: DescentSolver, unknowns: Unknowns, result: Int[Array, ""], steps: Array) -> Outcome:
        """Of an iteration that ended here with `result`."""
        model = unknowns.model
        result = first(
            (model.effort_weight == 0, RESULTS.invalid_problem),  # It was traced, so it could not be refused.
            (result == RUNNING, RESULTS.max_steps_reached),
            default=result,
        )
        force = model.clip(unknowns.force(self.z))
        path = solver.path(unknowns.edges, self.duration, self.states, self.costates, force)
        stats = {
            "steps": steps,
            "constraint_error": self.constraint_error,
            "stationarity_error": relative(self.stationarity, norm(self.z)),
        }
        return Outcome(path, self.effort, self.multiplier, result, stats, None if self.costs is None else self.cost)

    def describe(self) -> str:
        return (
            f"cost {self.cost:.8g}  τ {self.duration:.6g}  constraint {self.constraint_error:.1e}  "
            f"stationarity {relative(self.stationarity, norm(self.z)):.1e}"
        )


def constraint_error(model: Model, rows: Float[Array, " m"], scale: Float[Array, " m"]) -> Scalar:
    """Of the `rows` of `model.terminal`. Each moves by its `scale` when the state moves by its own size."""
    errors = relative(xp.abs(rows), scale)
    return xp.max(errors if model.equalities is None else xp.where(model.equalities, errors, 0))


def violation(transform: Float[Array, "m m"], residual: Float[Array, " m"], scale: Float[Array, " m"]) -> Scalar:
    """The length of the `residual` T c, beyond what the rounding of the state explains."""
    reach = norm(dot(xp.abs(transform), scale))  # A forcing of this size moves the state by its own.
    return xp.maximum(norm(residual) - 4 * epsilon() * reach, 0)
