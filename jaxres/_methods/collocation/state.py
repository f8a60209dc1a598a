"""What the interior-point method is given, and what it carries from one iteration to the next."""

from typing import NamedTuple

from jaxtyping import Array, Float, Int

from ..._numerics.arrays import Flag, Scalar, by_precision
from ..._numerics.driver import lazy_select, xp
from ..._problem.model import Model
from ..._problem.results import RESULTS, RUNNING, among
from ..interface import Solver
from . import least_violation
from .divergence import Runaway
from .duration import Probe
from .filter import Filter, Measures
from .inequalities import has_barrier
from .options import OPTIONS
from .scaling import Scaling, Survey, Units, force_sizes
from .transcription import Iterate, Point, Stationarity, Transcription

FAR = 1e-3  # A violation that no error of the mesh explains.


def by_weight(model: Model, pair: tuple[float, float]) -> Scalar:
    """The first if the effort has a weight, and the second if not."""
    return xp.where(model.effort_weight > 0, *pair)


class Setting(NamedTuple):
    solver: Solver
    problem: Transcription
    scaling: Scaling

    @property
    def model(self) -> Model:
        return self.problem.model

    @property
    def last_barrier(self) -> Scalar:
        return self.solver.rtol * by_weight(self.model, OPTIONS.last_barrier)

    def is_forced(self, state: "NewtonState") -> Flag:
        sizes = force_sizes(self.model, state.point.iterate.force, self.problem.weights)
        return xp.any(sizes > state.negligible * self.scaling.natural)

    def is_pinned(self, state: "NewtonState") -> Flag:
        """Whether τ is fixed, by its limits or by a probe."""
        return self.problem.window.is_closed | state.probe.is_pinned

    def is_held(self, state: "NewtonState") -> Flag:
        """Whether the next step leaves τ as it is."""
        early = (state.phase.barrier > OPTIONS.held_barrier) & ~state.phase.restoring & (self.model.effort_weight > 0)
        return self.is_pinned(state) | early & (not has_barrier(self.model))


class Phase(NamedTuple):
    """What is being minimised: the barrier problem, or while `restoring` that of `least_violation`."""

    restoring: Flag
    barrier: Scalar  # μ.
    filter: Filter
    stiffness: Scalar  # Of the dynamics, while restoring.

    @property
    def relaxation(self) -> Scalar:
        last = xp.minimum(OPTIONS.last_relaxation * self.barrier, by_precision(*OPTIONS.most_last_relaxation))
        return xp.where(self.restoring, 0, xp.maximum(OPTIONS.relaxation * self.barrier, last))

    def violation(self, problem: Transcription, point: Point) -> Scalar:
        """θ. What rounding explains counts as none. Restoration has no constraints, and so has none."""
        return xp.where(self.restoring, 0, xp.maximum(problem.violation(point) - point.rounding, 0))

    def measures(self, problem: Transcription, point: Point) -> Measures:
        """The filter compares Lagrangians, not costs (Ulbrich, Mathematical Programming 100, 2004). That lets a step
        follow a curved valley."""
        barrier = -self.barrier * xp.sum(problem.shares * xp.log(point.slack))
        objective = lazy_select(
            self.restoring,
            lambda: least_violation.penalty(problem, point, self.stiffness),
            lambda: point.objective + problem.price_of_violation(point),
        )
        return Measures(self.violation(problem, point), objective + barrier)


class Suspended(NamedTuple):
    """What restoration is to go back to."""

    phase: Phase
    violation: Scalar  # When it began.


class Errors(NamedTuple):
    """The parts of the optimality error E_μ (5)."""

    stationarity: Scalar
    feasibility: Scalar
    complementarity: Scalar
    by_duration: Scalar  # The slope of the cost by log τ, which is part of the first unless τ is held.

    @property
    def total(self) -> Scalar:
        return self.stationarity + self.feasibility + self.complementarity


class Regularisation(NamedTuple):
    used: Scalar  # δ_w, for the present direction.
    last: Scalar  # The latest that the inertia called for.
    damping: Scalar  # The least for the next direction.


class Evaluated(NamedTuple):
    point: Point
    survey: Survey
    measures: Measures
    gradient: Stationarity
    errors: Errors


class Restart(NamedTuple):
    """An iterate to evaluate afresh, as the units, the phase or the iterate itself have been changed."""

    is_wanted: Flag
    iterate: Iterate


class LastStep(NamedTuple):
    """The step that led to the present point."""

    was_made: Flag  # Otherwise the point is a start, or the last line search failed.
    slope: Scalar  # Of the objective along it.
    sizes: Float[Array, " w"]  # Its largest scaled change in each unknown.
    curvature: Scalar  # Of its quadratic programme, by log τ if that is free.


class Counts(NamedTuple):
    iterations: Int[Array, ""]
    acceptable: Int[Array, ""]  # Iterations in a row that have all but left the Lagrangian as it was.
    failures: Int[Array, ""]  # Line searches in a row that have found no point.


class NewtonState(NamedTuple):
    at: Evaluated
    restart: Restart
    last: LastStep
    units: Units
    negligible: Scalar  # As in `Scaling`, but lowered where a forcing that small has proved to matter.
    phase: Phase
    suspended: Suspended
    regularisation: Regularisation
    probe: Probe
    runaway: Runaway
    counts: Counts
    steps: Int[Array, ""]  # Evaluations of the model.
    result: Int[Array, ""]
    interrupted: Flag  # τ has come to the end of its window, and is to go on in another.

    @property
    def point(self) -> Point:
        return self.at.point

    @property
    def measures(self) -> Measures:
        return self.at.measures

    @property
    def errors(self) -> Errors:
        return self.at.errors

    @property
    def goes_on(self) -> Flag:
        """From its point, to which a step has led."""
        return self.last.was_made & ~self.restart.is_wanted & (self.result == RUNNING)

    @property
    def has_new_point(self) -> Flag:
        """The first, or one that a step has just reached; and no reason to leave it."""
        is_new = self.last.was_made | (self.steps == 1)
        return is_new & ~self.restart.is_wanted & ~self.interrupted & ~among(self.result, RESULTS.non_finite)

    def restarted(self, iterate: Iterate) -> "NewtonState":
        """The next step evaluates `iterate`, and starts a new filter there."""
        phase = self.phase._replace(filter=self.phase.filter.unstarted())
        return self._replace(restart=Restart(xp.asarray(True), iterate), phase=phase)
