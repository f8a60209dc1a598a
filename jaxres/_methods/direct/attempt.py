"""Everything that fits in one program of fixed shapes: descend, check the mesh, move its edges, descend again."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._numerics.arrays import Flag, Scalar
from ..._numerics.driver import blank, kernel, select, when
from ..._numerics.mesh import regrade
from ..._problem.model import Model
from ..._problem.results import RESULTS, among, first, succeeded
from ..._problem.solution import Outcome
from ..interface import Kick, Seed, cold_seed
from .accuracy import Accuracy, assess, remesh
from .coasting import prefer_coasting
from .descent import Descended
from .path import resample
from .scouting import best_descent
from .settings import Settings

COARSE, FINE = 16, 64  # Segments. Most problems need no more than the first.
ROUNDS = 12
_LONGEST, _SHORTEST = 200.0, 1e-5  # How far from its guess a duration without limits is followed.


class Attempt(NamedTuple):
    outcome: Outcome
    accuracy: Accuracy
    stationary: Flag  # At its duration, on its mesh.
    interrupted: Flag
    bend: Scalar  # As in `Seed`.

    @property
    def seed(self) -> Seed:
        return self.outcome.path.seed._replace(bend=self.bend)

    @property
    def too_coarse(self) -> Flag:
        """Whether more segments could change the verdict."""
        inaccurate = jnp.where(self.stationary, self.accuracy.excess > 1, ~self.accuracy.usable)
        return inaccurate & ~among(self.outcome.result, RESULTS.invalid_problem)


def may_go_on(model: Model, outcome: Outcome) -> Flag:
    """Whether a free duration that is still on the move should be followed further."""
    assert model.limits is not None
    low, high = model.limits
    start, duration = jnp.clip(model.duration, low, high), outcome.path.duration
    return (jnp.isfinite(high) | (duration < _LONGEST * start)) & ((low > 0) | (duration > _SHORTEST * start))


def judge(settings: Settings, model: Model, outcome: Outcome, interrupted: Flag, bend: Scalar) -> Attempt:
    """Estimates the discretisation error of an outcome, and withdraws a success that it does not bear out."""
    solved = succeeded(outcome.result)
    on_the_move = among(outcome.result, RESULTS.no_finite_optimum, RESULTS.duration_vanishes)
    stationary = solved | on_the_move & (outcome.stats["stationarity_error"] <= settings.stationarity)
    accuracy = assess(settings, model, outcome, stationary)
    result = first(
        (~model.is_valid(), RESULTS.invalid_problem),
        (among(outcome.result, RESULTS.non_finite), RESULTS.non_finite),
        (solved & (accuracy.excess > 1) | ~accuracy.usable, RESULTS.mesh_too_coarse),
        default=outcome.result,
    )
    accuracy = accuracy._replace(usable=accuracy.usable & ~among(result, RESULTS.non_finite))
    stats = {"discretisation_error": accuracy.excess * settings.rtol, "segments": jnp.int32(len(accuracy.shares))}
    effort = jnp.where(among(result, RESULTS.non_finite, RESULTS.invalid_problem), jnp.nan, outcome.effort)
    outcome = Outcome(outcome.path, effort, outcome.multiplier, result, outcome.stats | stats)
    return Attempt(outcome, accuracy, stationary, interrupted, bend)


def review(settings: Settings, model: Model, descended: Descended) -> tuple[Attempt, Flag]:
    """Judges a descent, and says whether another round with the same number of segments is worth while."""
    outcome, interrupted, bend, longest, *_ = descended
    if model.free:
        interrupted &= may_go_on(model, outcome)
        outcome, coasts = prefer_coasting(settings, model, outcome, longest)
        interrupted &= ~coasts
    latest = judge(settings, model, outcome, interrupted, bend)
    accuracy = latest.accuracy
    fits = (accuracy.excess <= 1) | (jnp.sum(accuracy.shares) <= 1.1 * len(accuracy.shares))
    return latest, accuracy.usable & fits & (interrupted | latest.stationary & (accuracy.excess > 1))


@kernel
def one_round(model: Model, seed: Seed, kick: Kick, steps: Array, *, settings: Settings) -> tuple[Attempt, Flag]:
    descended = best_descent(settings, model, seed, kick, settings.max_steps - steps)
    return review(settings, model, descended._replace(outcome=descended.outcome.after(steps)))


@kernel
def next_seed(model: Model, latest: Attempt, *, segments: int, points: int) -> Seed:
    return remesh(model, latest.outcome.path, latest.accuracy, segments, points)._replace(bend=latest.bend)


@kernel
def fitted(model: Model, seed: Seed, *, segments: int, points: int) -> Seed:
    """`seed` on a mesh of `segments` segments that is graded like its own."""
    return resample(seed, regrade(seed.edges, segments), points)


def first_seed(model: Model, seed: Seed | None, segments: int, points: int) -> Seed:
    if seed is None:
        return cold_seed(model, segments, points)
    return seed if seed.force.shape[:2] == (segments, points) else fitted(model, seed, segments=segments, points=points)


def spent(kick: Kick) -> Kick:
    return kick._replace(size=0 * kick.size, scout=kick.scout & False)


def attempt(settings: Settings, model: Model, seed: Seed, kick: Kick, wanted: Flag | bool = True) -> Attempt:
    """Rounds of descent on as many segments as `seed` has. Costs nothing where it is not `wanted`."""
    segments, points, _ = seed.force.shape

    def iterate(carry: tuple[Attempt, Flag, Seed, Kick, int]) -> tuple[Attempt, Flag, Seed, Kick, int]:
        latest, _, seed, kick, done = carry
        latest, again = one_round(model, seed, kick, latest.outcome.stats["steps"], settings=settings)
        seed = when(again, lambda _: next_seed(model, latest, segments=segments, points=points), seed)
        return latest, again, seed, spent(kick), done + 1

    empty = blank(lambda: one_round(model, seed, kick, jnp.int32(0), settings=settings)[0])
    start = empty, jnp.asarray(wanted), seed, kick, 0
    return jax.lax.while_loop(lambda carry: carry[1] & (carry[4] < ROUNDS), iterate, start)[0]


def attempt_eagerly(settings: Settings, model: Model, seed: Seed, kick: Kick, handicap: int = 0) -> Attempt:
    """`attempt` with the loop in Python, so that an easy problem never compiles the change of mesh.

    `handicap` is taken off the budget of steps.
    """
    segments, points, _ = seed.force.shape
    latest, again = one_round(model, seed, kick, np.int32(handicap), settings=settings)
    for _ in range(ROUNDS - 1):
        if not again:
            break
        seed = next_seed(model, latest, segments=segments, points=points)
        latest, again = one_round(model, seed, spent(kick), latest.outcome.stats["steps"], settings=settings)
    return latest._replace(outcome=latest.outcome.after(-handicap)) if handicap else latest


def traced(settings: Settings, model: Model, seed: Seed | None, kick: Kick, segments: int | None) -> Outcome:
    """A whole solve under a trace: on `segments`, or else on a coarse mesh and then, if need be, a fine one."""
    points = settings.points
    coarse = attempt(settings, model, first_seed(model, seed, segments or COARSE, points), kick)
    if segments is not None:
        return coarse.outcome
    wanted, warm = coarse.too_coarse, coarse.stationary & coarse.accuracy.usable
    seed = first_seed(model, seed, FINE, points)
    seed = when(wanted & warm, lambda _: next_seed(model, coarse, segments=FINE, points=points), seed)
    fine = attempt(settings, model, seed, select(warm, spent(kick), kick), wanted)
    padded = eqx.tree_at(lambda o: o.path, coarse.outcome, coarse.outcome.path.padded(FINE))
    return select(wanted, fine.outcome.after(padded.stats["steps"]), padded)
