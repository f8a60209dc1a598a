"""The search for the least minimum: collocation from one curve after another, on the host.

Until there is an answer, each start is solved in full. After that, each is first tried loosely, on a coarse mesh and at
the best duration so far, and is refined only if it could beat the best, or is the first sign of another minimum.
The search ends with what no agreement among the starts rules out: detours to either side of the best path, or for a
map, other orbits.
"""

import dataclasses
import itertools
from functools import partial
from typing import Any

import numpy as np

from .._methods.interface import Perturbation, Seed, Solver
from .._numerics.arrays import Scalar, constant, take
from .._numerics.driver import NO, xp
from .._numerics.log import note
from .._problem.model import Model
from .._problem.results import RESULTS, VAGUE, among, code, succeeded
from .._problem.solution import Outcome, distinct_efforts
from . import mesh_size
from .detours import detours
from .diagnosis import summary
from .duration import may_go_on
from .forecast import warn_if_long
from .impulses import is_impulsive
from .iteration import iterate
from .orbits import promising_kicks
from .phase_locked import phase_locked
from .rounds import Attempt, first_seed, rounds
from .schedule import Situation, StartKind, kinds_of_start, size_of_start
from .starts import GivenStarts, rank, spectrum_along
from .switching import has_misplaced_jump, with_jumps_moved

_AGREEING = 4  # The search ends once this many starts in a row have found nothing lower, if all agree,
_DISAGREEING = 14  # and this many if not, since a problem with two minima often has many.
_MOST = 40  # Starts, beyond those that were asked for.
_WORK = 120_000  # Steps times segments, after which it ends too, so that a large problem is searched less.
_LONG = 100  # Radians, beyond which only a start that is in phase has much hope.
_FAILURES = 6  # Starts after which it gives up; or half as many if they name a cause.
# Factors on the random curve about a path that already obeys the dynamics, which a full one would drown.
_ABOUT_UNFORCED = 0.3
_ABOUT_BEST = 0.1
_BOUNDED = 10  # Times x0. An unforced path that strays farther is running away, and is no start.
_SHIFT = 0.12  # The typical shift in time of the best path, as a share of the duration.
_TRIAL_RTOL = 1e-3
_TRIAL_STEPS = 40  # A trial that needs more is seldom on its way to a lower minimum.
_BARRIER_TRIAL_STEPS = 100  # With a barrier to bring down.
_DETOUR_STEPS = 120  # A detour starts far from any path of the dynamics.
_NEAR = 0.1  # A path with a larger error from its mesh says nothing of the problem.
_LONGER_STEPS = 120  # For a start at a longer duration, after the guess of τ has proved too short.
_SAME = 2e-4  # Trials whose efforts are this close have found one minimum, which is refined once.
_CROWDED = 0.03  # Another minimum within this share of the least makes starts that are shifted in time twice as common.
_ORBITS = 12  # Of a map, that are tried in each draw.
_PROMISING = 0.002  # A trial within this share of the least so far may prove the least on a finer mesh.


def _with_duration_fixed(model: Model, duration: Scalar) -> Model:
    assert model.limits is not None
    return dataclasses.replace(model, limits=xp.full(2, xp.clip(duration, *model.limits)))


def _refined(solver: Solver, model: Model, seed: Seed, perturbation: Perturbation) -> Outcome:
    """On ever finer meshes, but not while it is the forcing that is at fault."""

    def halts(attempt: Attempt) -> bool:
        return is_impulsive(model, attempt) or has_misplaced_jump(solver, model, attempt)

    latest = rounds(solver, model, seed, perturbation, halts=halts)
    steps = 0 * latest.outcome.stats["steps"]
    if has_misplaced_jump(solver, model, latest):
        varied = with_jumps_moved(solver, model, latest.outcome)
        seed, steps = solver.seed_of(model, varied), varied.stats["steps"]
        latest = rounds(solver, model, seed, perturbation.removed(), halts=partial(is_impulsive, model))
    result = RESULTS.not_attained if is_impulsive(model, latest) else latest.outcome.result
    return dataclasses.replace(latest.outcome.after(steps), result=xp.asarray(code(result)))


class _Multistart:
    def __init__(self, solver: Solver, model: Model, start: GivenStarts, segments: int | None, earlier: list[Outcome]):
        self.solver, self.model, self.start, self.outcomes = solver, model, start, list(earlier)
        self.costs = [float(outcome.cost) for outcome in earlier if succeeded(outcome.result)]  # Of trials too.
        self.drawn = Perturbation.draw(model, start.count + _MOST, None, False)
        self.work, radians = 0, spectrum_along(model, self.best).oscillation
        self.longest_tried: Any = 0.0  # By `at_longer_duration`.
        self.many_cycles = radians > _LONG
        self.segments = mesh_size.first_for_trials(model, start.guess, segments, radians)

    @property
    def best(self) -> Outcome | None:
        solved = [outcome for outcome in self.outcomes if succeeded(outcome.result)]
        return min(solved, key=rank, default=None)

    def attempt(self, number: int) -> None:
        best, (seed, perturbation) = self.best, self.scheduled(number)
        note(lambda: f"Start {number + 1}" + ("." if best is None else ", tried loosely:"))
        if best is None:
            if (longer := self.at_longer_duration(seed, perturbation)) is not None:
                seed, perturbation = longer, perturbation.removed()
            is_guess = number == 0 and self.start.guess is not None
            self.solve_in_full(self.solver.for_a_guess() if is_guess else self.solver, seed, perturbation)
            return
        trial = self.try_loosely(seed, perturbation, _BARRIER_TRIAL_STEPS if self.model.counts[1] else _TRIAL_STEPS)
        if self.is_new_minimum(trial):
            self.costs.append(float(trial.cost))
            if self.is_worth_refining(trial, best):
                self.solve_in_full(self.solver, self.solver.seed_of(self.model, trial), perturbation.removed())

    def begin_again(self) -> None:
        """For starts that failed on a mesh which has since proved too coarse."""
        self.work = 0
        self.solve_in_full(self.solver, *self.scheduled(0))

    def go_round(self) -> None:
        """Tries the detours about the best path so far, and solves in full from each that may prove the least.

        A trial that runs out of steps stops at any point of its zigzag towards a minimum. Its cost then tells whether
        it has found a way round, but not which of two ways is the better.
        """
        model, solver, best = self.model, self.solver, self.best
        assert best is not None
        segments = mesh_size.for_detours(self.segments, len(best.path.force))
        if 2 * _DETOUR_STEPS * segments > _WORK:  # Even one to each side would take longer than a whole search.
            return
        plain = first_seed(solver, model, None, segments)._replace(duration=best.path.duration)
        path = Seed.sampled(model, best.path, best.multiplier).resampled(plain.edges, solver.points)
        unperturbed = Perturbation.slight(model).removed()
        for states in detours(model, path):
            note(lambda: "A detour, tried loosely:")
            trial = self.try_loosely(plain._replace(states=states), unperturbed, _DETOUR_STEPS)
            is_least = solver.is_stationary(trial) and trial.undercuts(min(self.outcomes, key=rank), _SAME)
            may_be_least = among(trial.result, RESULTS.max_steps_reached) and trial.undercuts(best, _SAME)
            if is_least or may_be_least:
                self.solve_in_full(solver, solver.seed_of(model, trial), unperturbed)

    def try_orbits(self) -> None:
        """Draws orbits of a map under kicks as large as the best path's, for as long as that finds a lower one."""
        model, solver, unperturbed = self.model, self.solver, Perturbation.slight(self.model).removed()
        plain, self.work = Seed.unforced(model, self.segments, solver.points), 0
        for draw in itertools.count():
            before = min(self.outcomes, key=rank)
            size = float(np.sqrt(2 * before.effort / plain.force[:, 0].size))
            for kicks in promising_kicks(model, size, _ORBITS, draw):
                note(lambda: "An orbit, tried loosely:")
                seed = solver.adopt(model, plain._replace(force=plain.force + kicks[:, None]))
                trial, best = self.try_loosely(seed, unperturbed, _TRIAL_STEPS), self.best
                if solver.is_stationary(trial) and (best is None or trial.undercuts(best, _SAME)):
                    self.solve_in_full(solver, solver.seed_of(model, trial), unperturbed)
                if self.work > _WORK:
                    return
            if (best := self.best) is None or best is before:
                return

    def scheduled(self, number: int) -> tuple[Seed, Perturbation]:
        """The first kind of start that the schedule asks for and that this problem has."""
        best = self.best
        perturbation = take(self.start.perturbations if number < self.start.count else self.drawn, number)
        perturbation = perturbation._replace(restart=NO, step_factor=constant(1))
        plain = first_seed(self.solver, self.model, self.start.guess, self.segments)
        if best is not None:
            plain = plain._replace(duration=best.path.duration)
        situation = Situation(
            guessed=self.start.guess is not None,
            many_cycles=self.many_cycles,
            solved=best is not None,
            crowded=best is not None and self.crowded,
        )

        def sized(factor: float) -> Perturbation:
            return perturbation._replace(size=constant(size_of_start(number) * factor))

        for kind in kinds_of_start(number, situation):
            if kind is StartKind.PLAIN:
                return plain, perturbation
            if kind is StartKind.IN_PHASE and (seed := self.in_phase()) is not None:
                return seed, perturbation.removed()
            if kind is StartKind.UNFORCED and (seed := self.unforced(plain)) is not None:
                return seed, sized(_ABOUT_UNFORCED)
            if kind is StartKind.SHIFTED:
                return self.shifted(plain, perturbation), sized(_ABOUT_BEST)
        return plain, sized(1)

    def in_phase(self) -> Seed | None:
        model, solver = self.model, self.solver
        steps = max(2 * (self.segments - model.fixed_edges), _LONG)
        locked = phase_locked(model, steps)
        return None if locked is None else first_seed(solver, model, locked, model.segments_for(steps))

    def unforced(self, plain: Seed) -> Seed | None:
        model = self.model
        path: Any = self.solver.unforced(model, plain.edges, plain.duration)
        if not np.all(np.abs(path.states[:, : model.size]) <= _BOUNDED * np.abs(model.x0).max()):
            return None
        return plain._replace(states=path.seed_with(plain.multiplier).states)

    def shifted(self, plain: Seed, perturbation: Perturbation) -> Seed:
        """The states of the best path, at times that two random sinusoids have moved."""
        best = self.best
        assert best is not None
        shift = np.sin(np.pi * np.outer(plain.edges, [1, 2])) @ (_SHIFT * perturbation.force[:2, 0] / constant([1, 2]))
        edges = xp.maximum.accumulate(np.clip(plain.edges + shift, 0, 1))
        moved = Seed.sampled(self.model, best.path, best.multiplier).resampled(edges, self.solver.points)
        return plain._replace(states=moved.states)

    def try_loosely(self, seed: Seed, perturbation: Perturbation, steps: int) -> Outcome:
        """On the seed's mesh, and unless there are costs at its duration."""
        solver, model = self.solver, self.model
        fixed = _with_duration_fixed(model, seed.duration) if model.free and not model.has_cost else model
        trial = iterate(self.loose, fixed, seed, perturbation, min(steps, solver.max_steps)).outcome
        self.count(trial)
        note(lambda: f"  {summary(model, trial)}")
        return trial

    def is_new_minimum(self, trial: Outcome) -> bool:
        """One whose duration is still on the move counts only if it costs the least so far."""
        if not self.solver.is_stationary(trial) or np.isclose(self.costs, trial.cost, 0, _SAME * trial.size).any():
            return False
        return bool(succeeded(trial.result) or not trial.cost > min(self.costs))

    def is_worth_refining(self, trial: Outcome, best: Outcome) -> bool:
        """A higher minimum is refined only to prove that there are several, or to be listed if `starts` was given."""
        higher = trial.cost > min(self.costs) + _PROMISING * best.size
        return not (higher and self.disagreed and self.start.count == 1)

    def solve_in_full(self, solver: Solver, seed: Seed, perturbation: Perturbation) -> None:
        model = self.model
        self.outcomes.append(outcome := _refined(solver, model, seed, perturbation))
        self.count(outcome)
        if succeeded(outcome.result):
            finer = mesh_size.for_later_trials(model, self.segments, spectrum_along(model, outcome).oscillation)
            if finer > self.segments:
                self.segments, self.costs = finer, []
            self.costs.append(float(outcome.cost))

    def at_longer_duration(self, seed: Seed, perturbation: Perturbation) -> Seed | None:
        """A price on time can draw τ below all that is feasible, and its guess may be far too short. So after the first
        such failure a start is solved with τ fixed, at twice as long each time, until that succeeds.
        """
        model, verdicts = self.model, (RESULTS.out_of_reach, RESULTS.infeasible)
        if model.limits is None or not any(among(outcome.result, *verdicts) for outcome in self.outcomes):
            return None
        duration = max(seed.duration, self.longest_tried)
        while duration < model.limits[1] and may_go_on(model, duration):
            duration = xp.clip(2 * duration, *model.limits)
            fixed = _with_duration_fixed(model, duration)
            found = iterate(self.loose, fixed, seed._replace(duration=duration), perturbation, _LONGER_STEPS).outcome
            self.longest_tried = duration
            if succeeded(found.result):
                return self.solver.seed_of(model, found)
        return None

    @property
    def loose(self) -> Solver:
        return dataclasses.replace(self.solver, rtol=max(self.solver.rtol, _TRIAL_RTOL))

    def count(self, outcome: Outcome) -> None:
        self.work += int(outcome.stats["steps"]) * len(outcome.path.force)

    @property
    def disagreed(self) -> bool:
        best, solved = self.best, (outcome for outcome in self.outcomes if succeeded(outcome.result))
        return best is not None and any(best.undercuts(outcome, distinct_efforts()) for outcome in solved)

    @property
    def crowded(self) -> bool:
        """Whether minima lie so close that they may be one path, crossing a swing earlier or later."""
        least = min(self.costs)
        return any(_SAME * abs(least) < cost - least < _CROWDED * abs(least) for cost in self.costs)

    @property
    def hopeless(self) -> bool:
        resolved = (outcome for outcome in self.outcomes if outcome.stats["discretisation_error"] < _NEAR)
        if any(among(outcome.result, RESULTS.degenerate_target) for outcome in resolved):
            return True
        return sum(1 if among(outcome.result, *VAGUE) else 2 for outcome in self.outcomes) >= _FAILURES


def collocate(
    solver: Solver, model: Model, start: GivenStarts, segments: int | None, earlier: list[Outcome], searches: bool
) -> list[Outcome]:
    """The `earlier` outcomes, with those of collocation: up to its first success, unless it `searches`."""
    search, improved = _Multistart(solver, model, start, segments, earlier), -1
    warn_if_long(solver, model, search.segments)
    for i in range(start.count + _MOST):
        before, coarser = search.best, search.segments
        search.attempt(i)
        if searches and before is None and i > 0 and search.segments > coarser:
            search.begin_again()
        if (best := search.best) is None:
            if search.hopeless and i + 1 >= min(start.count, _DISAGREEING):
                break
            continue
        if before is None or best.undercuts(before, distinct_efforts()):
            improved = i
        enough = i - improved >= (_DISAGREEING if search.disagreed else _AGREEING) or search.work > _WORK
        if (enough and i + 1 >= start.count) or not searches or best.unbeatable:
            break
    best = search.best
    if searches and model.is_map and not (best is not None and best.unbeatable):
        search.try_orbits()
    elif searches and best is not None and not best.unbeatable:
        search.go_round()
    return search.outcomes
