"""A method's steps on one mesh, with the search for a free duration woven into the same flat loop; and restarts."""

import dataclasses
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np
from jaxtyping import Array, ArrayLike

from .._methods.interface import Perturbation, Progress, Retimable, Seed, Solver, Stepper
from .._numerics.arrays import Flag, Scalar
from .._numerics.driver import NO, YES, blank, lazy_select, select, traced_once, while_loop, xp
from .._problem.model import Model
from .._problem.results import RESULTS, RUNNING, among, code, first, succeeded
from .._problem.slope import Slope
from .._problem.solution import Outcome
from . import duration as durations
from .progress import tick

_COLLAPSED = 1e-4  # An effort that has fallen by this factor suggests that the unforced system is about to arrive.
_SETTLED = 0.01  # τ moves once the error is this share of the slope, which is then known well enough.
_BETTER = 100  # Tolerances by which a restart must win, so that it has found another minimum and not another error.


class IterationState(NamedTuple):
    inner: Any  # The method's own.
    search: durations.DurationSearch | None
    largest_effort: Scalar
    interrupted: Flag  # The duration moved so far that the mesh must be checked before it goes on.

    def goes_on(self, budget: ArrayLike) -> Flag:
        return (self.inner.result == RUNNING) & (self.inner.steps < budget)


class Iterated(NamedTuple):
    outcome: Outcome
    interrupted: Flag
    curvature: Scalar  # As in `Seed`.
    longest: Scalar  # Of the first duration and the last.
    hint: Any  # For `Restarts`.


class Iteration(NamedTuple):
    solver: Solver
    model: Model
    stepper: Stepper
    first_duration: Scalar

    def step(self, state: IterationState) -> IterationState:
        inner, progress = self.stepper.step(state.inner)
        state = state._replace(inner=inner)
        if state.search is None:
            return state
        return lazy_select(progress.ready, lambda: self._move_duration(state, progress), lambda: state)

    def _move_duration(self, state: IterationState, at: Progress) -> IterationState:
        """Moves τ once the iteration is near enough to its optimum for the slope of effort(τ) to be trusted."""
        assert state.search is not None
        model, out_of_reach = self.model, at.out_of_reach
        slope = Slope(*(xp.where(out_of_reach, -1, part) for part in at.slope))  # Out of reach so soon: try later.
        collapsed = ~out_of_reach & (at.size <= _COLLAPSED * state.largest_effort)
        window = durations.window(model, self.first_duration)
        move = durations.next_move(
            state.search, at.duration, slope, window, model.limits, self.solver.stationarity, collapsed
        )
        move = durations.between_jumps(model, move, at.duration)
        move = durations.short_of_waypoints(model, move, at.duration)
        if model.counts[1] and not model.has_cost:  # Inequalities can be met with no forcing over a range of τ.
            done = move._replace(ends=YES, result=code(RESULTS.successful), interrupted=NO)
            move = select(~out_of_reach & (at.size == 0), done, move)
        settled = at.error <= _SETTLED * xp.abs(slope.value)
        ready = at.ready & (among(state.inner.result, RESULTS.successful) | out_of_reach | settled & ~move.ends)
        result = first(
            (~move.ends, RUNNING),
            (out_of_reach, RESULTS.infeasible if model.counts[1] else RESULTS.out_of_reach),
            default=move.result,
        )
        inner = cast(Retimable, self.stepper).retime(state.inner, move.duration, ready & ~move.ends)
        return IterationState(
            inner._replace(result=xp.where(ready, result, state.inner.result)),
            select(ready, move.search, state.search),
            xp.where(ready, xp.maximum(at.size, state.largest_effort), state.largest_effort),
            ready & move.interrupted,
        )

    def conclude(self, state: IterationState) -> Iterated:
        outcome, hint = self.stepper.conclude(state.inner)
        duration, curvature = outcome.path.duration, xp.zeros_like(outcome.path.duration)
        if state.search is not None:
            result = durations.give_up(self.model, state.search, duration, outcome.result)
            outcome = dataclasses.replace(outcome, result=result)
            curvature = xp.where(among(result, RESULTS.successful), state.search.curvature, 0)
        interrupted = state.interrupted | self.solver.is_interrupted(state.inner)
        return Iterated(outcome, interrupted, curvature, xp.maximum(self.first_duration, duration), hint)


def begin(solver: Solver, model: Model, seed: Seed, perturbation: Perturbation) -> tuple[Iteration, IterationState]:
    if model.limits is not None:
        seed = seed._replace(duration=xp.clip(seed.duration, *model.limits))
    stepper, inner = solver.init(model, seed.aligned(model), perturbation)
    search = durations.begin(seed.curvature) if model.free and solver.searches_duration else None
    state = IterationState(inner, search, xp.zeros_like(seed.duration), xp.array(False))
    return Iteration(solver, model, stepper, seed.duration), state


def iterate(solver: Solver, model: Model, seed: Seed, perturbation: Perturbation, budget: ArrayLike) -> Iterated:
    """From `seed` on its mesh, for at most `budget` steps."""
    iteration, state = begin(solver, model, seed, perturbation)

    def step(state: IterationState) -> IterationState:
        tick(solver, len(seed.force))
        return iteration.step(state)

    return iteration.conclude(while_loop(lambda state: state.goes_on(budget), step, state))


def improves(solver: Solver, new: Outcome, best: Outcome) -> Flag:
    lower = new.undercuts(best, _BETTER * solver.rtol)
    return succeeded(new.result) & (lower | ~succeeded(best.result))


def with_restarts(solver: Solver, model: Model, seed: Seed, perturbation: Perturbation, budget: Array) -> Iterated:
    """The least outcome of the first start and any others that the method asks for."""
    if (restarts := solver.restarts(model)) is None:
        return iterate(solver, model, seed, perturbation, budget)

    one = traced_once(partial(iterate, solver, model, seed))

    def again(carry: tuple[Iterated, Any, Any]) -> tuple[Iterated, Any, Any]:
        best, done, steps = carry
        start = lazy_select(
            done == 0, lambda: perturbation, lambda: restarts.perturbation(perturbation, done, best.hint)
        )
        new = one(start, xp.where(done == 0, budget, xp.minimum(budget, restarts.steps)))

        def better() -> Iterated:
            return select(improves(solver, new.outcome, best.outcome), new._replace(hint=best.hint), best)

        return lazy_select(done == 0, lambda: new, better), done + 1, steps + new.outcome.stats["steps"]

    def unfinished(carry: tuple[Iterated, Any, Any]) -> Any:
        best, done, _ = carry
        wanted = perturbation.restart & (done <= restarts.most)
        return lazy_select(done == 0, lambda: YES, lambda: wanted & restarts.wanted(best.outcome, best.hint))

    empty = blank(one, perturbation, budget)
    best, _, steps = while_loop(unfinished, again, (empty, np.int32(0), np.int32(0)))
    return best._replace(outcome=best.outcome.after(steps - best.outcome.stats["steps"]))
