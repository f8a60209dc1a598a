"""The loop over meshes: iterate, estimate the error, move the edges, and iterate again.

On the host the number of segments grows as the estimate asks. Under a trace it can grow only into its padding.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from .._methods.interface import Perturbation, Seed, Solver
from .._numerics.arrays import Flag, Scalar
from .._numerics.driver import NO, YES, blank, on_host, select, traced_once, update_if, while_loop, xp
from .._numerics.log import note
from .._numerics.mesh import occupied, regrade
from .._problem.model import Model
from .._problem.results import RESULTS, among, first, succeeded
from .._problem.solution import Outcome
from .._problem.structure import may_jump
from . import mesh_size
from .accuracy import Accuracy, assess, better_mesh
from .coasting import prefer_coasting
from .diagnosis import summary
from .duration import may_go_on
from .iteration import Iterated, with_restarts
from .jumps import crosses_jump

_TRACED_ROUNDS = 12
_HOST_ROUNDS = 40  # A jump or a narrow pulse takes many refinements to close in on.


class Attempt(NamedTuple):
    outcome: Outcome
    accuracy: Accuracy
    stationary: Flag  # At its duration, on its mesh.
    interrupted: Flag
    curvature: Scalar  # As in `Seed`.

    @property
    def segments(self) -> int:
        return self.accuracy.shares.shape[-1]

    @property
    def too_coarse(self) -> Flag:
        """Whether more segments could change the verdict."""
        inaccurate = xp.where(self.stationary, self.accuracy.excess > 1, ~self.accuracy.usable)
        return inaccurate & ~among(self.outcome.result, RESULTS.invalid_problem)

    @property
    def unfinished(self) -> Flag:
        """Whether another round should start from this one."""
        return self.accuracy.usable & (self.interrupted | self.stationary & (self.accuracy.excess > 1))

    @property
    def fits(self) -> Flag:
        """Whether as many segments as it has, but for any padding, may be enough."""
        filled = self.outcome.stats["segments"] / self.segments
        return (self.accuracy.excess <= 1) | mesh_size.may_suffice(self.accuracy.shares / filled)


def check_accuracy(solver: Solver, model: Model, iterated: Iterated, probe: tuple | None = None) -> Attempt:
    """Estimates the discretisation error of an outcome, and withdraws a success that it does not bear out."""
    outcome, interrupted = iterated.outcome, iterated.interrupted
    if solver.round_steps(model) < solver.max_steps:
        interrupted |= among(outcome.result, RESULTS.max_steps_reached)
    if model.free and (solver.searches_duration or not solver.starts_unforced):
        interrupted &= may_go_on(model, outcome.path.duration)
        if model.counts[0] and not model.has_cost and model.choices is None and model.waypoints is None:
            outcome, coasts = prefer_coasting(solver, model, outcome, iterated.longest)
            interrupted &= ~coasts
    solved, stationary = succeeded(outcome.result), solver.is_stationary(outcome)
    accuracy = assess(solver, model, outcome, stationary, probe)
    # On the host, a problem is looked at once, at the end, where rounding the jump off may clear it.
    jumps = crosses_jump(model, outcome) if not on_host() and may_jump(model) else NO
    result = first(
        (~model.is_valid(), RESULTS.invalid_problem),
        (among(outcome.result, RESULTS.non_finite), RESULTS.non_finite),
        (solved & (accuracy.excess > 1) | ~accuracy.usable, RESULTS.mesh_too_coarse),
        (solved & jumps, RESULTS.discontinuous),
        default=outcome.result,
    )
    lost = among(result, RESULTS.non_finite, RESULTS.invalid_problem)
    segments = len(accuracy.shares) if on_host() else occupied(outcome.path.edges)
    stats = {"discretisation_error": accuracy.excess * solver.rtol, "segments": xp.int32(segments)}
    effort, total = jax.tree.map(lambda value: xp.where(lost, np.nan, value), (outcome.effort, outcome.total))
    outcome = dataclasses.replace(outcome, effort=effort, result=result, stats=outcome.stats | stats, total=total)
    return Attempt(
        outcome, accuracy._replace(usable=accuracy.usable & ~lost), stationary, interrupted, iterated.curvature
    )


def first_seed(solver: Solver, model: Model, seed: Seed | None, segments: int) -> Seed:
    """`seed`, or else no forcing, on a mesh of `segments` segments that is graded like its own."""

    def regraded(seed: Seed) -> Seed:
        return seed.resampled(regrade(seed.edges, segments), solver.points)

    if seed is None:
        seed = Seed.unforced(model, segments, solver.points)
    elif seed.force.shape[:2] != (segments, solver.points):
        seed = regraded(seed)
    else:  # It may be the answer of a compiled solve, and partly padding.
        seed = update_if(xp.asarray(occupied(seed.edges) < segments), regraded, seed)
    return solver.adopt(model, seed)


def next_seed(solver: Solver, model: Model, latest: Attempt, segments: Any) -> Seed:
    edges = better_mesh(model, latest.outcome.path, latest.accuracy, segments)
    return solver.seed_on(model, latest.outcome, edges)._replace(curvature=latest.curvature)


class _Round(NamedTuple):
    latest: Attempt
    again: Any
    seed: Seed
    perturbation: Perturbation
    steps: Array  # In all,
    spent: Array  # and on this size of mesh.
    done: Any


class _Plan(NamedTuple):
    """What follows a round."""

    again: Flag
    segments: Any
    spent: Array  # As in `_Round`.
    done: Any
    afresh: Flag = NO  # The path is too wrong to go on from.


def _plan(solver: Solver, model: Model, old: _Round, latest: Attempt, stuck: bool) -> _Plan:
    """Only on the host can the mesh grow here. `stuck` says that moving the edges has been tried."""
    segments, grows = latest.segments if on_host() else occupied(old.seed.edges), NO
    if on_host() and latest.accuracy.excess > 1 and (stuck or not latest.fits):
        segments = mesh_size.refined(solver, model, latest.accuracy.shares, latest.stationary)
        grows = YES if segments > latest.segments else NO
    converged = ~among(latest.outcome.result, RESULTS.max_steps_reached)
    # Restarts have a budget of their own, and a finer mesh renews that of an iteration which has converged.
    renewed = (grows | old.perturbation.restart & (old.done == 0)) & converged
    spent, done = xp.where(renewed, 0, old.spent + latest.outcome.stats["steps"]), old.done + 1
    allowed = (spent < solver.max_steps) & (done < (_HOST_ROUNDS if on_host() else _TRACED_ROUNDS))
    return _Plan(latest.unfinished & (grows | latest.fits | ~converged) & allowed, segments, spent, done)


def _into_the_padding(plan: _Plan, latest: Attempt) -> _Plan:
    """Where the rounds on a padded mesh have ended with too few segments, they begin again on all that fit."""
    room, none = xp.int32(latest.segments), xp.int32(0)
    grows = ~plan.again & latest.too_coarse & (plan.segments < room)
    afresh = ~(latest.stationary & latest.accuracy.usable)
    return select(grows, _Plan(YES, room, none, none, afresh), plan)


def rounds(
    solver: Solver,
    model: Model,
    seed: Seed,
    perturbation: Perturbation,
    probe: tuple | None = None,
    finest: Seed | None = None,
    halts: Callable[[Attempt], bool] | None = None,
) -> Attempt:
    """Rounds from `seed`, until the error is small enough.

    A padded `seed` comes with the `finest` one, which is the same start with no padding. On the host, `halts` may
    say that a round's path is not worth another.
    """

    @traced_once
    def one(seed: Seed, perturbation: Perturbation, spent: Array) -> Attempt:
        # The rounds of a slow iteration double in length, since each look at the mesh sets it back.
        budget = xp.minimum(solver.max_steps - spent, xp.maximum(solver.round_steps(model), spent))
        note(lambda: f"{solver.name.capitalize()} on {len(seed.force)} segments:")
        latest = check_accuracy(solver, model, with_restarts(solver, model, seed, perturbation, budget), probe)
        note(lambda: f"  The mesh's error is {latest.accuracy.excess:.2g} times its tolerance.")
        note(lambda: f"  {summary(model, latest.outcome)}")
        return latest

    def advance(old: _Round) -> _Round:
        latest, stuck = one(old.seed, old.perturbation, old.spent), on_host() and old.done > 1
        if on_host() and not latest.stationary and solver.resolves(latest.outcome.path):
            # The error is then the unfinished iteration's own, and says nothing of where the edges should be.
            latest, stuck = latest._replace(accuracy=latest.accuracy._replace(shares=xp.ones(latest.segments))), False
        plan = _plan(solver, model, old, latest, stuck)
        if finest is not None:
            plan = _into_the_padding(plan, latest)
        if halts is not None and plan.again and halts(latest):
            plan = plan._replace(again=NO)
        start = update_if(plan.again, lambda _: next_seed(solver, model, latest, plan.segments), old.seed)
        perturbed = perturbation.removed()
        if finest is not None:
            start, perturbed = select(plan.afresh, (finest, perturbation), (start, perturbed))
        steps = old.steps + latest.outcome.stats["steps"]
        return _Round(latest, plan.again, start, perturbed, steps, plan.spent, plan.done)

    none: Any = np.int32(0)
    start = _Round(blank(one, seed, perturbation, none), YES, seed, perturbation, none, none, none)
    end = while_loop(lambda state: state.again, advance, start)
    outcome = end.latest.outcome
    return end.latest._replace(outcome=outcome.after(end.steps - outcome.stats["steps"]))


def on_fixed_meshes(
    solver: Solver, model: Model, guess: Seed | None, perturbation: Perturbation, meshes: tuple[int, ...]
) -> Outcome:
    """A whole solve in one program: on the first of `meshes`, and then on the last if need be.

    The first is padded to the size of the last, so that the two share one copy of the solver.
    """
    seed, finest = first_seed(solver, model, guess, meshes[0]), None
    if len(meshes) > 1:
        seed, finest = seed.padded(meshes[-1]), first_seed(solver, model, guess, meshes[-1])
    return rounds(solver, model, seed, perturbation, finest=finest).outcome
