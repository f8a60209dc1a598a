"""Wächter and Biegler's interior-point method with a filter line search, which is IPOPT's. `options` has the source.

Each pass of its one flat loop evaluates the model once, at a trial point, so a batch has no inner loop to wait for.
"""

from typing import NamedTuple

import numpy as np

from ..._numerics.arrays import Scalar
from ..._numerics.driver import NO, blank, branch, conditional, when, xp
from ..._numerics.log import note
from ..._problem.model import Model
from ..._problem.results import RESULTS, RUNNING, among, first
from ..._problem.solution import Outcome
from ..interface import Perturbation, Seed, Solver
from . import convergence, direction, initial, least_violation, line_search, restoration, sliding
from .answer import outcome_of
from .barrier import longest_step, safeguarded
from .direction import System
from .duration import Probe
from .filter import Filter, Measures
from .line_search import Line, Verdict
from .negligible import negligible_force
from .options import OPTIONS
from .scaling import Survey
from .settling import settle
from .state import (
    CORRECTION,
    NEW_DIRECTION,
    RESTART,
    RESTORE,
    RESUME,
    SEARCH,
    Errors,
    NewtonState,
    Phase,
    Regularisation,
    Setting,
)
from .transcription import Iterate, Point, Stationarity

# Line searches in a row. By then the damping has grown a million times. With no limit, test_lane_change takes a third
# more work.
_MOST_FAILURES = 4


class Candidate(NamedTuple):
    """A trial point, with all that it is judged by."""

    point: Point
    survey: Survey
    measures: Measures
    gradient: Stationarity
    errors: Errors


class Newton(NamedTuple):
    setting: Setting

    def step(self, state: NewtonState) -> tuple[NewtonState, None]:
        candidate = self._evaluate_trial(state)
        verdict = self._check_trial(state, candidate)
        state = conditional(
            verdict.accepted | (state.task == RESTART),
            lambda: self._advance(state, candidate, verdict),
            lambda: self._reject(state, candidate, verdict),
        )
        state = self._change_phase(state)
        state = self._factorise(state)
        state = self._find_direction(state)
        return state._replace(steps=state.steps + 1), None

    def _advance(self, before: NewtonState, candidate: Candidate, verdict: Verdict) -> NewtonState:
        state = self._accept(before, candidate, verdict)
        self._log(state)
        state = convergence.count_acceptable(self.setting, state, before)
        state = convergence.update_barrier(self.setting, state)
        state = self._test_convergence(state)
        state = self._review_phase(state)
        state = self._rescale(state, candidate.survey)
        return convergence.drop_drifted_multipliers(state)

    def conclude(self, state: NewtonState) -> tuple[Outcome, None]:
        return outcome_of(self.setting, state), None

    def _evaluate_trial(self, state: NewtonState) -> Candidate:
        setting, problem, phase = self.setting, self.setting.problem, state.phase

        def along_line() -> Iterate:
            """The multipliers of the inequalities take a step of their own length (14c, 15b, 16)."""
            point, (step, length) = state.point, state.line.trial
            dual = point.dual + longest_step(point.dual, step.dual, phase.barrier) * step.dual
            dual = safeguarded(dual, point.slack + length * step.slack, phase.barrier)
            return problem.moved(point, state.units, step, length, dual, state.regularisation.used)

        iterate = conditional(state.task == RESTART, lambda: state.start, along_line)
        survey = problem.expand(iterate)
        point = problem.point(iterate, survey, state.units, setting.is_pinned(state), phase.relaxation)
        gradient = problem.stationarity(point)
        errors = convergence.errors_at(setting, state, point, gradient)
        return Candidate(point, survey, phase.measures(problem, point), gradient, errors)

    def _check_trial(self, state: NewtonState, candidate: Candidate) -> Verdict:
        finite = candidate.point.is_finite & xp.isfinite(candidate.measures.objective)
        falls = ~state.phase.restoring & (candidate.errors.total <= OPTIONS.error_progress * state.errors.total)
        return branch(
            state.task == RESTART,
            lambda: Verdict(finite),
            lambda: line_search.check_trial(
                state.line, state.phase.filter, state.measures, candidate.measures, finite, falls
            ),
        )

    def _accept(self, state: NewtonState, candidate: Candidate, verdict: Verdict) -> NewtonState:
        """Steps A-6 and A-7."""
        moved, filter = state.task != RESTART, state.phase.filter.started(candidate.measures.violation)
        used, last, damping = state.regularisation

        def adjusted() -> Scalar:
            """Far from feasible, a step is short because the way is long, and damping would only lengthen that."""
            raised = xp.maximum(OPTIONS.regularisation_growth * used, OPTIONS.slight_damping)
            short = state.line.was_cut_short & (state.measures.violation < OPTIONS.trust_radius)
            return xp.where(short, raised, OPTIONS.regularisation_decay * damping)

        augmented = branch(verdict.augments, lambda: filter.augmented(state.measures), lambda: filter)
        return state._replace(
            task=NEW_DIRECTION,
            point=candidate.point,
            moved=moved,
            measures=candidate.measures,
            gradient=candidate.gradient,
            errors=candidate.errors,
            negligible=negligible_force(self.setting, candidate.point, candidate.survey, state.units, state.negligible),
            phase=state.phase._replace(filter=augmented),
            regularisation=Regularisation(used, last, branch(moved, adjusted, lambda: damping)),
            failures=xp.where(moved, 0, state.failures),
            iterations=state.iterations + moved,
            result=first((~verdict.is_finite, RESULTS.non_finite), default=RUNNING),
        )

    def _test_convergence(self, state: NewtonState) -> NewtonState:
        return conditional(
            convergence.has_converged(self.setting, state), lambda: settle(self.setting, state), lambda: state
        )

    def _review_phase(self, state: NewtonState) -> NewtonState:
        def regular() -> NewtonState:
            return state._replace(task=xp.where(restoration.is_called_for(state), RESTORE, state.task))

        restoring = state.phase.restoring & state.goes_on
        return conditional(restoring, lambda: restoration.review(self.setting, state), regular)

    def _change_phase(self, state: NewtonState) -> NewtonState:
        state = conditional(state.task == RESTORE, lambda: restoration.enter(self.setting, state), lambda: state)
        return conditional(state.task == RESUME, lambda: restoration.leave(state), lambda: state)

    def _rescale(self, state: NewtonState, survey: Survey) -> NewtonState:
        """Renews the units once they have drifted. Even a point that has converged is tested again in the new ones."""
        iterate = state.point.iterate
        shrinks = state.moved & (state.errors.feasibility < OPTIONS.shrinking_violation)
        scaling = self.setting.scaling._replace(negligible=state.negligible)
        units = scaling.renewed(self.setting.model, survey, iterate.force, state.units, shrinks)

        def rescaled() -> NewtonState:
            note(lambda: "         The units have drifted, and are renewed.")
            new = state._replace(units=units).restarted(iterate)
            suspended = state.suspended._replace(filter=state.suspended.filter.unstarted())
            # Restoration ends, as its aim was set in the old units.
            return new._replace(task=xp.where(state.phase.restoring, RESUME, RESTART), suspended=suspended)

        stays = (state.task > RESTART) & ~state.interrupted & ~among(state.result, RESULTS.non_finite)
        drifted = (state.moved | (state.steps == 0)) & units.differ(state.units)
        return conditional(stays & drifted, rescaled, lambda: state)

    def _reject(self, state: NewtonState, candidate: Candidate, verdict: Verdict) -> NewtonState:
        """Steps A-5.5 to A-5.10: correct the step, shorten it, or give it up."""
        line = state.line
        note(lambda: f"         {line.description} is rejected: {verdict.reason}.")

        def correct() -> NewtonState:
            corrected = line.corrected(candidate.point.residuals, candidate.measures.violation)
            return state._replace(line=corrected, task=CORRECTION)

        def backtrack() -> NewtonState:
            shorter = state._replace(line=line.backtracked(), task=SEARCH)
            exhausted = shorter.line.is_exhausted(state.measures, state.phase.filter)
            return branch(exhausted, lambda: self._abandon_line(state), lambda: shorter)

        corrects = verdict.is_finite & verdict.is_trusted & line.may_correct(state.measures, candidate.measures)
        return conditional(corrects, correct, backtrack)

    def _abandon_line(self, state: NewtonState) -> NewtonState:
        """Step A-9. Where there is nothing to restore, the direction itself is at fault, and damping shortens it."""

        def damp() -> NewtonState:
            note(lambda: "         The step has become too short, so its direction is damped.")
            used, last, _ = state.regularisation
            damping = xp.maximum(OPTIONS.first_regularisation_growth * used, OPTIONS.first_regularisation)
            return state._replace(
                task=NEW_DIRECTION,
                phase=state.phase._replace(filter=state.phase.filter.emptied()),
                regularisation=Regularisation(used, last, damping),
                failures=state.failures + 1,
                result=first((state.failures + 1 >= _MOST_FAILURES, RESULTS.stalled), default=RUNNING),
            )

        restores = state.measures.violation > self.setting.solver.constraint
        return branch(restores, lambda: state._replace(task=RESTORE), damp)

    def _least_regularisation(self, state: NewtonState) -> Scalar:
        error, slight = state.errors.stationarity, OPTIONS.slight_damping
        least = xp.maximum(state.regularisation.damping, xp.minimum(OPTIONS.damping_by_error * error, slight))
        least = xp.where(error <= self.setting.solver.stationarity, xp.minimum(least, slight), least)
        return xp.maximum(least, xp.where(convergence.is_acceptable(state), OPTIONS.settling_damping, 0))

    def _factorise(self, state: NewtonState) -> NewtonState:
        """Step A-4, up to its right-hand side."""

        def factorised(old: tuple) -> tuple[System, Regularisation]:
            least, (_, last, damping) = self._least_regularisation(state), state.regularisation
            held = self.setting.is_held(state)
            system = direction.factorise(self.setting.problem, state.point, state.units, held, least, last)
            used = system.factor.regularisation
            return system, Regularisation(used, xp.where(used > least, used, last), damping)

        wanted = (state.task == NEW_DIRECTION) & (state.result == RUNNING) & ~state.phase.restoring
        system, regularisation = when(wanted, factorised, (state.system, state.regularisation))
        return state._replace(system=system, regularisation=regularisation)

    def _find_direction(self, state: NewtonState) -> NewtonState:
        wanted, restoring = (state.task >= NEW_DIRECTION) & (state.result == RUNNING), state.phase.restoring
        line = when(wanted & ~restoring, lambda _: self._newton_line(state), state.line)
        line, used = when(wanted & restoring, lambda _: self._restoring_line(state), (line, state.regularisation.used))
        regularisation = state.regularisation._replace(used=used)
        return state._replace(line=line, regularisation=regularisation, task=xp.where(wanted, SEARCH, state.task))

    def _newton_line(self, state: NewtonState) -> Line:
        """The rest of step A-4, or a second-order correction (26)."""
        problem, point, barrier = self.setting.problem, state.point, state.phase.barrier
        corrects = state.task == CORRECTION
        residuals = branch(corrects, lambda: state.line.residuals, lambda: point.residuals)
        step = direction.newton_step(problem, state.system, point, state.gradient, residuals, barrier)
        slope = xp.sum(point.gradient * step.nodes) - barrier * xp.sum(problem.shares * step.slack / point.slack)
        most: Scalar | int = 1
        if sliding.applies(problem.model):
            crawls = (state.iterations >= OPTIONS.slides_after) & (state.measures.violation < OPTIONS.sliding_violation)
            crawls &= self.setting.is_held(state)
            step = when(crawls, lambda step: sliding.slid(problem.model, point, step, state.units), step)
            most = sliding.longest(point.iterate.edges, step.edges)
        line = Line.along(point, step, slope, barrier, most)
        return branch(corrects, lambda: state.line._replace(trial=line.trial), lambda: line)

    def _restoring_line(self, state: NewtonState) -> tuple[Line, Scalar]:
        """Also gives its damping, which is at least ζ (29)."""
        problem, point, (_, barrier, _, stiffness) = self.setting.problem, state.point, state.phase
        damping = xp.maximum(state.regularisation.damping, xp.sqrt(barrier))
        border = problem.border(state.units, self.setting.is_held(state))
        step, slope = least_violation.direction(problem, point, border, stiffness, barrier, damping)
        return Line.along(point, step, slope, barrier), damping

    def _log(self, state: NewtonState) -> None:
        def line() -> str:
            model, point = self.setting.model, state.point
            cost = point.cost.total * (1 if model.unit is None else model.unit)
            parts = [f"{state.iterations:6d}{'r' if state.phase.restoring else ' '}", f"cost {cost:<14.8g}"]
            parts += [f"violation {state.errors.feasibility:.1e}", f"stationarity {state.errors.stationarity:.1e}"]
            parts += [f"barrier {state.phase.barrier:.0e}", *[f"τ {point.iterate.duration:.6g}"] * model.free]
            if state.moved:
                parts += [f"regularisation {state.regularisation.used:.0e}", f"step {state.line.trial.length:.2g}"]
            return "  ".join(parts)

        note(line)


def begin(solver: Solver, model: Model, seed: Seed, perturbation: Perturbation) -> tuple[Newton, NewtonState]:
    """The first pass evaluates the start. Until then, what the model gives is blank."""
    setting, start, units, barrier = initial.begin(solver, model, seed, perturbation)
    problem, zero, none = setting.problem, xp.zeros_like(start.duration), xp.int32(0)

    def evaluated() -> tuple[Point, Stationarity, System, Line]:
        point = problem.point(start, problem.expand(start), units, NO, 0)
        gradient, system = problem.stationarity(point), direction.factorise(problem, point, units, NO, zero, zero)
        step = direction.newton_step(problem, system, point, gradient, point.residuals, barrier)
        return point, gradient, system, Line.along(point, step, zero, barrier)

    point, gradient, system, line = blank(evaluated) or (None,) * 4
    phase = Phase(NO, barrier, Filter.starting_from(zero + np.nan), zero + 1)
    # With no weight on the effort and no multipliers, the Hessian is zero. With δ_w = 1 in its place, the first step
    # gives the least-squares multipliers (36).
    damping = zero + xp.where((model.effort_weight == 0) & xp.all(seed.multiplier == 0), 1, 0)
    state = NewtonState(
        task=xp.asarray(RESTART),
        start=start,
        point=point,
        moved=NO,
        measures=Measures(zero, zero),
        gradient=gradient,
        errors=Errors(zero, zero, zero, zero),
        units=units,
        negligible=zero + setting.scaling.negligible,
        phase=phase,
        suspended=phase,
        entry_violation=zero,
        system=system,
        regularisation=Regularisation(zero, zero, damping),
        line=line,
        probe=Probe(zero, zero, NO, NO),
        acceptable=none,
        failures=none,
        iterations=none,
        steps=none,
        result=xp.asarray(RUNNING),
        interrupted=NO,
    )
    return Newton(setting), state
