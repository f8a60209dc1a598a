"""What the interior-point method is given, and what it carries from one pass to the next."""

from typing import Any, NamedTuple, cast

import numpy as np
from jaxtyping import Array, Int

from ..._numerics.arrays import Flag, Scalar, by_precision
from ..._numerics.driver import branch, xp
from ..._problem.model import Model
from ..._problem.results import RUNNING
from ..interface import Solver
from . import least_violation
from .direction import System
from .duration import Probe
from .filter import Filter, Measures
from .inequalities import has_barrier
from .line_search import Line
from .options import OPTIONS
from .scaling import Scaling, Units, force_sizes
from .transcription import Iterate, Point, Stationarity, Transcription

FAR = 1e-3  # A violation that no error of the mesh explains.
# What is to be done before the next trial: to begin or end restoration; nothing, as it is a new start; nothing more; or
# to find a step for it.
RESTORE, RESUME, RESTART, SEARCH, NEW_DIRECTION, CORRECTION = cast(Any, np.arange(6, dtype=np.int32))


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

    def measures(self, problem: Transcription, point: Point) -> Measures:
        """A violation that rounding explains counts as none. Restoration has no constraints, and so has none."""
        barrier = -self.barrier * xp.sum(problem.shares * xp.log(point.slack))

        def regular() -> Measures:
            violation = xp.maximum(problem.violation(point) - point.rounding, 0)
            price = xp.where(violation < OPTIONS.lagrangian_violation, problem.price_of_violation(point), 0)
            return Measures(violation, point.objective + price + barrier)

        def restoring() -> Measures:
            return Measures(0 * barrier, least_violation.penalty(problem, point, self.stiffness) + barrier)

        return branch(self.restoring, restoring, regular)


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


class NewtonState(NamedTuple):
    task: Int[Array, ""]
    start: Iterate  # For a `RESTART`.
    point: Point
    moved: Flag  # Whether a step led to it.
    measures: Measures
    gradient: Stationarity
    errors: Errors
    units: Units
    negligible: Scalar  # As in `Scaling`, but lowered where a forcing that small has proved to matter.
    phase: Phase
    suspended: Phase  # During restoration, the phase to go back to,
    entry_violation: Scalar  # and the violation when it began.
    system: System
    regularisation: Regularisation
    line: Line
    probe: Probe
    acceptable: Int[Array, ""]  # Iterations in a row that have all but left the Lagrangian as it was.
    failures: Int[Array, ""]  # Line searches in a row that have found no point.
    iterations: Int[Array, ""]
    steps: Int[Array, ""]  # Passes.
    result: Int[Array, ""]
    interrupted: Flag  # τ has come to the end of its window, and is to go on in another.

    @property
    def goes_on(self) -> Flag:
        """From its point, to which a step has led."""
        return self.moved & (self.task > RESTART) & (self.result == RUNNING)

    def restarted(self, iterate: Iterate) -> "NewtonState":
        """The next pass evaluates `iterate`, and starts a new filter there."""
        phase = self.phase._replace(filter=self.phase.filter.unstarted())
        return self._replace(start=iterate, phase=phase, task=RESTART, result=xp.asarray(RUNNING))
