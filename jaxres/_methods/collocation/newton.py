"""An interior-point method with a filter line search, adapted from IPOPT's: Algorithm A of Wächter and Biegler.

`options` has the source, by which the steps and equations are numbered, and says where this departs from it.
"""

from typing import NamedTuple

import numpy as np

from ..._numerics.driver import NO, blank, cond, xp
from ..._numerics.log import note
from ..._problem.model import Model
from ..._problem.results import RESULTS, RUNNING, first
from ..._problem.solution import Outcome
from ..interface import Perturbation, Seed, Solver
from . import convergence, damping, initial, restoration
from .answer import outcome_of
from .divergence import Runaway
from .duration import Probe
from .evaluation import evaluate, with_errors
from .filter import Filter
from .line_search import LineSearch, line_search
from .negligible import negligible_force
from .options import OPTIONS
from .search_direction import Direction, move_along, search_direction
from .settling import settle
from .state import Counts, LastStep, NewtonState, Phase, Regularisation, Restart, Setting, Suspended


class Newton(NamedTuple):
    setting: Setting

    def step(self, state: NewtonState) -> tuple[NewtonState, None]:
        """One iteration. After a `Restart`, which stands for step A-1, it only evaluates the new start."""
        state = self._check_convergence(state)
        state = convergence.update_barrier(self.setting, state)
        state = cond(state.has_new_point, lambda: self._renew_units(state), lambda: state)
        return cond(state.result == RUNNING, lambda: self._move(state), lambda: state), None

    def conclude(self, state: NewtonState) -> tuple[Outcome, None]:
        return outcome_of(self.setting, state), None

    def _move(self, state: NewtonState) -> NewtonState:
        direction = search_direction(self.setting, state)
        search = line_search(self.setting, state, direction)
        state = cond(
            search.succeeded,
            lambda: self._accept(state, direction, search),
            lambda: self._abandon(state, direction, search),
        )
        return cond(
            restoration.is_called_for(self.setting, state, search.succeeded),
            lambda: restoration.enter(self.setting, state),
            lambda: state,
        )

    def _check_convergence(self, state: NewtonState) -> NewtonState:
        """Ends the iteration or its restoration, or sends it on from a point that only seems to be a minimum."""
        setting = self.setting

        def regular() -> NewtonState:
            converged = convergence.has_converged(setting, state)
            return cond(converged, lambda: settle(setting, state), lambda: state)

        def checked() -> NewtonState:
            return cond(state.phase.restoring, lambda: restoration.review(setting, state), regular)

        return cond(state.goes_on, checked, lambda: state)

    def _accept(self, before: NewtonState, direction: Direction, search: LineSearch) -> NewtonState:
        setting, at, moved = self.setting, search.reached, ~before.restart.is_wanted
        filter = before.phase.filter.started(at.measures.violation)
        state = before._replace(
            at=at,
            restart=before.restart._replace(is_wanted=NO),
            last=before.last._replace(was_made=NO),
            phase=before.phase._replace(filter=filter),
            negligible=negligible_force(setting, at.point, at.survey, before.units, before.negligible),
            counts=before.counts._replace(acceptable=0 * before.counts.acceptable),
            steps=before.steps + search.trials,
            result=first((~search.verdict.is_finite, RESULTS.non_finite), default=RUNNING),
        )

        def after_step() -> NewtonState:
            augmented = cond(search.verdict.augments, lambda: filter.augmented(before.measures), lambda: filter)
            stepped = state._replace(
                last=move_along(direction, search.line),
                phase=state.phase._replace(filter=augmented),
                regularisation=damping.after_step(direction.regularisation, search.line, before.measures),
            )
            acceptable = convergence.count_acceptable(setting, stepped, before)
            return stepped._replace(counts=Counts(before.counts.iterations + 1, acceptable, 0 * acceptable))

        state = cond(moved, after_step, lambda: state)
        note(lambda: _log_line(setting.model, state, search))
        return state

    def _abandon(self, state: NewtonState, direction: Direction, search: LineSearch) -> NewtonState:
        """Where there is a violation, restoration follows. Otherwise the direction is at fault, and is damped."""
        state = state._replace(last=state.last._replace(was_made=NO), steps=state.steps + search.trials)

        def damped() -> NewtonState:
            note(lambda: "         The step has become too short, so its direction is damped.")
            failures = state.counts.failures + 1
            return state._replace(
                phase=state.phase._replace(filter=state.phase.filter.emptied()),
                regularisation=damping.after_failure(direction.regularisation),
                counts=state.counts._replace(failures=failures),
                result=first((failures >= OPTIONS.most_failures, RESULTS.stalled), default=RUNNING),
            )

        return cond(restoration.can_help(self.setting, state), lambda: state, damped)

    def _renew_units(self, state: NewtonState) -> NewtonState:
        """Once they have drifted. That changes the barrier problem, so as when μ falls, the filter starts afresh.

        Even a point that has converged is tested again in the new ones.
        """
        setting, iterate = self.setting, state.point.iterate
        shrinks = state.last.was_made & (state.errors.feasibility < OPTIONS.shrinking_violation)
        scaling = setting.scaling._replace(negligible=state.negligible)
        units = scaling.renewed(setting.model, state.at.survey, iterate.force, state.units, shrinks)

        def renewed() -> NewtonState:
            note(lambda: "         The units have drifted, and are renewed.")
            growth = units.growth_from(state.units)
            runaway = state.runaway.renewed(growth, state.point.cost.total, state.errors.feasibility)
            result = first((runaway.is_unbounded, RESULTS.unbounded), default=RUNNING)
            new = state._replace(units=units, runaway=runaway, result=result)
            # Restoration ends, as its aim was set in the old units.
            new = cond(state.phase.restoring, lambda: restoration.leave(new), lambda: new.restarted(iterate))
            return new._replace(phase=new.phase._replace(filter=new.phase.filter.unstarted()))

        return cond(units.differ(state.units), renewed, lambda: state)


def _log_line(model: Model, state: NewtonState, search: LineSearch) -> str:
    cost = state.point.cost.total * (1 if model.unit is None else model.unit)
    parts = [
        f"{state.counts.iterations:6d}{'r' if state.phase.restoring else ' '}",
        f"cost {cost:<14.8g}",
        f"violation {state.errors.feasibility:.1e}",
        f"stationarity {state.errors.stationarity:.1e}",
        f"barrier {state.phase.barrier:.0e}",
    ]
    if model.free:
        parts.append(f"τ {state.point.iterate.duration:.6g}")
    if state.last.was_made:
        parts += [f"regularisation {state.regularisation.used:.0e}", f"step {search.line.trial.length:.2g}"]
    return "  ".join(parts)


def begin(solver: Solver, model: Model, seed: Seed, perturbation: Perturbation) -> tuple[Newton, NewtonState]:
    """Step A-1. The first step evaluates the start. Until then, what the model gives is blank."""
    setting, start, units, barrier = initial.begin(solver, model, seed, perturbation)
    zero = xp.zeros_like(start.duration)
    none = xp.int32(0)
    phase = Phase(restoring=NO, barrier=barrier, filter=Filter.starting_from(zero + np.nan), stiffness=zero + 1)
    state = NewtonState(
        at=None,  # type: ignore[arg-type]
        restart=Restart(xp.asarray(True), start),
        last=LastStep(NO, zero, xp.zeros_like(units.at_nodes(model)), zero),
        units=units,
        negligible=zero + setting.scaling.negligible,
        phase=phase,
        suspended=Suspended(phase, zero),
        regularisation=Regularisation(zero, zero, zero),
        probe=Probe(zero, zero, NO, NO),
        runaway=Runaway.none(zero),
        counts=Counts(none, none, none),
        steps=none,
        result=xp.asarray(RUNNING),
        interrupted=NO,
    )
    at = blank(lambda: with_errors(setting, state, evaluate(setting, state, start)))
    return Newton(setting), state._replace(at=at)
