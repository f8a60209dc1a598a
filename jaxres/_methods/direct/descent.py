"""The paper's method: descent on the effort plus the penalised constraint, with gradients through diffrax steps.

The variables are z = √w F at the Gauss nodes, in which the effort is ½|z|². Each pass evaluates one trial and its
gradient, and three parts, each with its own state, decide on the next:

- `line_search` accepts the trial, or shortens the step;
- `direction` gives the step from an accepted point;
- `escape` replaces that step while the start is degenerate.

A rejected trial, a move of a free duration and a nudge are each just another pass of the one loop: under `vmap`, nested
loops wait for their slowest lane.
"""

from typing import NamedTuple

from jaxtyping import Array, Int

from ..._numerics.arrays import Flag, Scalar, computed_once, dot, norm
from ..._numerics.driver import NO, YES, branch, on_host, select, when, xp
from ..._numerics.log import note
from ..._problem.results import RESULTS, RUNNING, among, first
from ..._problem.solution import Outcome
from ..interface import Perturbation, Progress
from .direction import Direction, Secant
from .escape import Degeneracy, Escape, EscapeState
from .line_search import Line, LineSearch, has_stalled
from .merit import Merit, Point, Trial
from .path import DirectPath, unit_perturbation

_FAR = 1e-2  # A constraint error, relative to the state, that no tolerance explains.
_INFEASIBLE = 10  # Tolerances. With no step left to take, a larger error puts the target out of reach.


class DescentState(NamedTuple):
    point: Point  # The last that was accepted.
    search: LineSearch
    direction: Direction
    escape: EscapeState
    steps: Int[Array, ""]
    result: Int[Array, ""]


class Linearity(NamedTuple):
    """How the answer compares with the first step, which solves the linearised problem."""

    alignment: Scalar  # The cosine between them.
    gain: Scalar  # The ratio of their lengths.


class Descent(NamedTuple):
    """The iteration on one mesh."""

    merit: Merit
    escape: Escape

    def step(self, state: DescentState) -> tuple[DescentState, Progress]:
        point, line = state.point, state.search.line
        duration = self.merit.seed.duration
        if self.merit.model.free:
            duration = line.duration + (1 - line.length) * (point.duration - line.duration)
        trial = self.merit.evaluate(point.z + line.length * line.step, duration, state.direction.hessian_scale)
        merit = point.merit_of(trial.point.z, trial.c)
        lower = state.search.accepts(point.merit, merit, trial.rounding)
        accepted = computed_once(trial.finite & (lower | point.restored_by(trial.c, merit)))

        counted, rise = state._replace(steps=state.steps + 1), merit - point.merit
        new, ready = branch(
            accepted, lambda: self._accept(counted, trial), lambda: (self._reject(counted, trial, rise), NO)
        )
        note(lambda: _describe(new, line, trial, accepted, rise))
        return new, self._progress(trial, ready, among(new.result, RESULTS.out_of_reach))

    def _accept(self, state: DescentState, trial: Trial) -> tuple[DescentState, Flag]:
        """Moves to the trial, and finds the next line. Also gives whether the point is `ready`, as in `Progress`."""
        point, is_first = trial.point, state.steps == 1
        degeneracy = self.escape.diagnose(state.escape, trial, is_first)
        result = self._test_convergence(trial, degeneracy)

        radius = state.search.next_radius()
        secant = Secant.between(state.point, trial, is_first)
        step, direction = state.direction.step(self.merit, trial, secant, radius)
        line = Line.full(step, point.duration, trial.slope(step))
        line, escape = self.escape.redirect(state.escape, line, point, degeneracy)

        new = DescentState(point, LineSearch(line, radius), direction, escape, state.steps, result)
        return new, degeneracy.cleared & ~among(result, RESULTS.unreachable)

    def _reject(self, state: DescentState, trial: Trial, rise: Scalar) -> DescentState:
        """Stays at the point, and tries a shorter step or a larger nudge."""
        point, is_first = state.point, state.steps == 1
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
        return state._replace(point=point, search=search, escape=escape, result=result)

    def _test_convergence(self, trial: Trial, degeneracy: Degeneracy) -> Int[Array, ""]:
        tolerance = self.merit.solver.stationarity
        converged = degeneracy.cleared & (trial.error <= tolerance)
        out_of_reach = NO
        if self.merit.model.bounds is not None:
            no_step_left = norm(trial.projection.step) <= tolerance * norm(trial.point.z)
            out_of_reach = degeneracy.cleared & no_step_left & ~trial.feasible & (trial.error > _INFEASIBLE * tolerance)
        return first(
            (converged & trial.point.deficient | degeneracy.hopeless, RESULTS.unreachable),
            (out_of_reach, RESULTS.out_of_reach),
            (converged & trial.feasible, RESULTS.successful),
            default=RUNNING,
        )

    def _progress(self, trial: Trial, ready: Flag, out_of_reach: Flag) -> Progress:
        point = trial.point
        effort = dot(point.z, point.z) / 2
        return Progress(
            ready=ready,
            error=trial.error,
            out_of_reach=out_of_reach,
            duration=point.duration,
            size=effort if point.cost is None else xp.maximum(effort, xp.abs(point.cost)),
            end=point.states[-1],
            multiplier=point.multiplier,
            force=self.merit.final_force(point),
        )

    def retime(self, state: DescentState, duration: Scalar, wanted: Flag) -> DescentState:
        """Keeps F(t), not F(t/τ): stretching an oscillation would put it out of phase."""
        if on_host() and not wanted:
            return state
        merit, point, line = self.merit, state.point, state.search.line
        force = merit.force(point.z + line.step, point.duration)
        old = merit.seed._replace(edges=merit.edges(point.duration), force=force)
        edges = merit.edges(duration) * (duration / point.duration)
        force = when(wanted, lambda _: old.resampled(edges, merit.solver.points).force, force)
        moved = Line.full((force * merit.whitening(duration)).ravel() - point.z, duration, line.slope, YES)
        return state._replace(search=state.search._replace(line=select(wanted, moved, line)))

    def conclude(self, state: DescentState) -> tuple[Outcome, Linearity]:
        (solver, model, _, _), point = self.merit, state.point
        unfinished, stalled = state.result == RUNNING, among(state.result, RESULTS.stalled)
        result = first(
            (model.effort_weight == 0, RESULTS.invalid_problem),  # It was traced, so it could not be refused.
            ((point.constraint_error > _FAR) & (stalled | unfinished) & point.deficient, RESULTS.unreachable),
            (unfinished, RESULTS.max_steps_reached),
            default=state.result,
        )
        force = model.clip(self.merit.force(point.z, point.duration))
        path = DirectPath(
            self.merit.edges(point.duration), point.duration, point.states, point.costates, force, solver.ode_solver
        )
        stats = {
            "steps": state.steps,
            "constraint_error": point.constraint_error,
            "stationarity_error": point.stationarity,
        }
        size, first_step = norm(point.z), state.escape.first_step
        linearity = Linearity(dot(point.z, first_step) / (size * norm(first_step)), size / norm(first_step))
        return Outcome(path, size**2 / 2, point.multiplier, result, stats, point.cost), linearity


def _describe(state: DescentState, line: Line, trial: Trial, accepted: Flag, rise: Scalar) -> str:
    """The log's line for the `trial` on `line` that led to `state`. It changed the merit by `rise`."""
    point, head = trial.point, f"    step {state.steps:4d}  "
    if accepted:
        cost = dot(point.z, point.z) / 2 if point.cost is None else point.cost
        return (
            f"{head}cost {cost:.8g}  τ {point.duration:.6g}  constraint {point.constraint_error:.1e}  "
            f"stationarity {point.stationarity:.1e}  length {line.length:.2g}"
            + ("  no gradient here, so the forcing is nudged" if state.escape.nudge > 0 else "")
        )
    if trial.finite:
        reason = f"the merit changed by {rise:+.1e}, where its slope promised {line.length * line.slope:+.1e}"
    elif trial.kinked:
        reason = "the target or its derivative is not finite at the end of the path"
    else:
        reason = "the path or its derivative is not finite"
    return f"{head}rejected at length {line.length:.2g}: {reason}"


def begin(merit: Merit, perturbation: Perturbation) -> tuple[Descent, DescentState]:
    """Descent from the seed of `merit`, before its first pass."""
    seed = merit.seed
    z = (seed.force * merit.whitening(seed.duration)).ravel()
    escape = Escape(unit_perturbation(perturbation, seed.edges, merit.solver.points), perturbation.step_factor)
    state = DescentState(
        point=merit.unevaluated(z),
        search=LineSearch.at(z, seed.duration),
        direction=Direction.at(merit, z),
        escape=escape.init(z, perturbation.size),
        steps=xp.int32(0),
        result=xp.int32(RUNNING),
    )
    return Descent(merit, escape), state
