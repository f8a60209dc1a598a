"""The paper's method: descent on the effort plus the penalised constraint, with gradients through diffrax steps.

In the `Unknowns` z, the effort is ½|z|². Each pass evaluates one trial and its gradient, and three parts, each with its
own state, decide on the next:

- `line_search` accepts the trial, or shortens the step;
- `direction` gives the step from an accepted point;
- `escape` replaces that step while the start is degenerate.

A rejected trial, a move of a free duration and a nudge are each just another pass of the one loop: under `vmap`, nested
loops wait for their slowest lane.
"""

from typing import Any, NamedTuple

from jaxtyping import Array, Int

from ..._numerics.arrays import Flag, Scalar, computed_once, dot, norm
from ..._numerics.driver import NO, YES, lazy_select, on_host, select, update_if, xp
from ..._numerics.log import note
from ..._problem.model import Model
from ..._problem.results import RESULTS, RUNNING, among, first
from ..._problem.solution import Outcome
from ..descent.orthogonal import Vector
from ..descent.unknowns import Unknowns
from ..interface import Perturbation, Progress, Seed
from .direction import DirectionState, Secant
from .escape import Degeneracy, Escape, EscapeState
from .line_search import Line, LineSearch, has_stalled
from .merit import Merit, TrialPoint, evaluate

_FAR = 1e-2  # A constraint error, relative to the state, that no tolerance explains.
_INFEASIBLE = 10  # Tolerances. With no step left to take, a larger error puts the target out of reach.


class DescentState(NamedTuple):
    merit: Merit  # Of the last point that was accepted.
    search: LineSearch
    direction: DirectionState
    escape: EscapeState
    steps: Int[Array, ""]
    result: Int[Array, ""]


class Linearity(NamedTuple):
    """How the answer compares with the first step, which solves the linearised problem."""

    alignment: Scalar  # The cosine between them.
    gain: Scalar  # The ratio of their lengths.


class Descent(NamedTuple):
    """The iteration on one mesh."""

    solver: Any  # A `DirectSolver`.
    unknowns: Unknowns
    escape: Escape

    def step(self, state: DescentState) -> tuple[DescentState, Progress]:
        merit, point, line = state.merit, state.merit.point, state.search.line
        unknowns = self.unknowns.at(line.duration + (1 - line.length) * (point.duration - line.duration))
        trial = evaluate(self.solver, unknowns, point.z + line.length * line.step, state.direction.hessian_scale)
        value = merit.of(trial.point.z, trial.c)
        rise = value - merit.value
        lower = state.search.accepts(merit.value, value, trial.rounding)
        accepted = computed_once(trial.finite & (lower | merit.is_restored_by(trial.c, rise)))

        counted = state._replace(steps=state.steps + 1)
        new, ready = lazy_select(
            accepted, lambda: self._accept(counted, unknowns, trial), lambda: (self._reject(counted, trial, rise), NO)
        )
        note(lambda: _describe(new, line, trial, accepted, rise))
        return new, trial.point.progress(self.solver, unknowns, ready, among(new.result, RESULTS.out_of_reach))

    def _accept(self, state: DescentState, unknowns: Unknowns, trial: TrialPoint) -> tuple[DescentState, Flag]:
        """Moves to the trial, and finds the next line. Also gives whether the point is `ready`, as in `Progress`."""
        point, is_first = trial.point, state.steps == 1
        degeneracy = self.escape.diagnose(state.escape, trial, is_first)
        result = self._test_convergence(trial, degeneracy)

        radius = state.search.next_radius()
        secant = Secant.between(state.merit, trial, is_first)
        step, direction = state.direction.step(self.solver, unknowns, trial, secant, radius)
        line = Line.full(step, point.duration, trial.slope(step))
        line, escape = self.escape.redirect(state.escape, line, point, degeneracy)

        new = DescentState(trial.merit, LineSearch(line, radius), direction, escape, state.steps, result)
        return new, degeneracy.cleared & ~among(result, RESULTS.unreachable)

    def _reject(self, state: DescentState, trial: TrialPoint, rise: Scalar) -> DescentState:
        """Stays at the point, and tries a shorter step or a larger nudge."""
        point, is_first = state.merit.point, state.steps == 1
        shorter = state.search.shortened(rise, trial.finite)
        on_kink, nudged, escape = self.escape.retry(state.escape, state.search.line, trial)
        result = first(
            (on_kink, RUNNING),
            (is_first | state.escape.is_exhausted, RESULTS.non_finite),
            (has_stalled(shorter, point.z), RESULTS.stalled),
            default=RUNNING,
        )
        # If the start itself is rejected, its path is the only one that can show the user what went wrong.
        point = point._replace(states=xp.where(is_first, trial.point.states, point.states))
        search = state.search._replace(line=select(on_kink, nudged, shorter))
        return state._replace(merit=state.merit._replace(point=point), search=search, escape=escape, result=result)

    def _test_convergence(self, trial: TrialPoint, degeneracy: Degeneracy) -> Int[Array, ""]:
        point, tolerance = trial.point, self.solver.stationarity
        error = point.error(self.solver)
        feasible = point.constraint_error <= self.solver.constraint
        converged = degeneracy.cleared & (error <= tolerance)
        out_of_reach = NO
        if self.unknowns.model.bounds is not None:
            no_step_left = norm(trial.projection.step) <= tolerance * norm(point.z)
            out_of_reach = degeneracy.cleared & no_step_left & ~feasible & (error > _INFEASIBLE * tolerance)
        return first(
            (converged & trial.merit.deficient | degeneracy.hopeless, RESULTS.unreachable),
            (out_of_reach, RESULTS.out_of_reach),
            (converged & feasible, RESULTS.successful),
            default=RUNNING,
        )

    def retime(self, state: DescentState, duration: Scalar, wanted: Flag) -> DescentState:
        if on_host() and not wanted:
            return state
        point, line = state.merit.point, state.search.line

        def carried(z: Vector) -> Vector:
            return self.unknowns.at(point.duration).carried(z, self.unknowns.at(duration))

        moved = Line.full(update_if(wanted, carried, point.z + line.step) - point.z, duration, line.slope, YES)
        return state._replace(search=state.search._replace(line=select(wanted, moved, line)))

    def conclude(self, state: DescentState) -> tuple[Outcome, Linearity]:
        point, first_step = state.merit.point, state.escape.first_step
        gave_up = (state.result == RUNNING) | among(state.result, RESULTS.stalled)
        unreachable = gave_up & state.merit.deficient & (point.constraint_error > _FAR)
        result = first((unreachable, RESULTS.unreachable), default=state.result)
        size = norm(point.z)
        linearity = Linearity(dot(point.z, first_step) / (size * norm(first_step)), size / norm(first_step))
        return point.outcome(self.solver, self.unknowns.at(point.duration), result, state.steps), linearity


def _describe(state: DescentState, line: Line, trial: TrialPoint, accepted: Flag, rise: Scalar) -> str:
    """The log's line for the `trial` on `line` that led to `state`. It changed the merit by `rise`."""
    head = f"    step {state.steps:4d}  "
    if accepted:
        remark = "  no gradient here, so the forcing is nudged" if state.escape.nudge > 0 else ""
        return f"{head}{trial.point.describe()}  length {line.length:.2g}{remark}"
    if trial.finite:
        reason = f"the merit changed by {rise:+.1e}, where its slope promised {line.length * line.slope:+.1e}"
    elif trial.kinked:
        reason = "the target or its derivative is not finite at the end of the path"
    else:
        reason = "the path or its derivative is not finite"
    return f"{head}rejected at length {line.length:.2g}: {reason}"


def begin(solver: Any, model: Model, seed: Seed, perturbation: Perturbation) -> tuple[Descent, DescentState]:
    """Descent from `seed`, before its first pass."""
    unknowns = Unknowns.on(model, seed.edges, seed.duration, solver.points)
    z = unknowns.nearest(seed.force)
    merit = Merit.unmeasured(unknowns, z)
    escape = Escape(unknowns.direction_of(perturbation), perturbation.step_factor)
    state = DescentState(
        merit=merit,
        search=LineSearch.at(z, seed.duration),
        direction=DirectionState.at(solver, merit),
        escape=escape.init(z, perturbation.size),
        steps=xp.int32(0),
        result=xp.int32(RUNNING),
    )
    return Descent(solver, unknowns, escape), state
