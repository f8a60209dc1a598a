"""The way round for unstable paths and long horizons: `Newton`, inside loops over the duration and the mesh."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._numerics.arrays import Scalar, constant
from ..._numerics.driver import kernel
from ..._problem.model import Model
from ..._problem.results import RESULTS, among, code, succeeded
from ..._problem.solution import Outcome, Path
from ..interface import Kick, Seed
from . import duration as durations
from .attempt import Attempt, fitted, judge, may_go_on, next_seed
from .newton import BLOCK, Newton
from .path import DirectPath, resample
from .riccati import Iterate, Plan, whitening
from .settings import Settings

_ROUNDS = 10
_LARGEST = 250  # States plus forcing values in a segment. The cost of a step grows as the cube of this.


def applies(settings: Settings, model: Model) -> bool:
    return model.x0.size + settings.points * model.field.inputs <= _LARGEST


def _as_path(settings: Settings, model: Model, now: Iterate, plan: Plan | None = None) -> DirectPath:
    root = whitening(model, now.times, now.z.shape[1])
    force = model.clip((now.z / root).reshape(len(root), settings.points, -1))
    feedback = None if plan is None else jax.tree.map(lambda matrix: matrix / root[:, :, None], plan.feedback)
    edges = (now.times / now.times[-1]).at[-1].set(1)
    return DirectPath(edges, now.times[-1], now.states, now.costates, force, feedback, settings.solver)


@kernel
def _along(model: Model, seed: Seed, path: Path, multiplier: jax.Array, stretch: Scalar | float = 1.0) -> Iterate:
    """The forcing of `seed`, with the states and costates of `path` at `stretch` times its edges."""
    times, z, s = (
        seed.duration * seed.edges,
        seed.force.reshape(len(seed.force), -1),
        jnp.minimum(stretch * seed.edges, 1),
    )
    states = jax.vmap(path.state, (None, 0))(model, s).at[0].set(model.x0)
    return Iterate(
        times, states, z * whitening(model, times, z.shape[1]), jax.vmap(path.costate, (None, 0))(model, s), multiplier
    )


def from_path(settings: Settings, model: Model, seed: Seed, path: Path) -> Iterate:
    """A start with the forcing of `seed` and the states of `path`; or, if those are not finite, at rest on x0."""
    seed = fitted(model, seed, segments=-(-len(seed.force) // BLOCK) * BLOCK, points=settings.points)
    now = jax.device_get(_along(model, seed, path, constant(np.zeros(model.constraints))))
    if not (np.isfinite(now.states).all() and np.isfinite(now.z).all()):
        now = now._replace(states=np.broadcast_to(np.asarray(model.x0), now.states.shape), z=np.zeros_like(now.z))
    return now._replace(costates=np.zeros_like(now.costates))


@kernel
def _lasting(model: Model, now: Iterate, duration: Scalar, *, settings: Settings) -> Iterate:
    """`now` cut short or carried on, in phase, to another duration."""
    path, stretch = _as_path(settings, model, now), duration / now.times[-1]
    seed = resample(path.seed, stretch * path.edges, settings.points)._replace(edges=path.edges, duration=duration)
    return _along(model, seed, path, now.multiplier, stretch)


@kernel
def _judged(model: Model, now: Iterate, plan: Plan | None, result: Any, stats: dict, *, settings: Settings) -> Attempt:
    outcome = Outcome(_as_path(settings, model, now, plan), jnp.sum(now.z**2) / 2, now.multiplier, result, stats)
    return judge(settings, model, outcome, jnp.array(False), constant(0))


@kernel
def _move(model: Model, search: durations.Search, now: Iterate, window: jax.Array, *, rtol: float) -> durations.Move:
    slope = model.duration_slope(now.times[-1], now.states[-1], now.multiplier, jnp.sum(now.z**2) / 2)
    return durations.next_move(search, now.times[-1], slope, window, model.limits, rtol)


def _best_duration(newton: Newton, now: Iterate) -> tuple[Iterate, Plan | None, Any, bool]:
    """Also says whether τ stopped only because it has gone far enough for the mesh to need a check."""
    model, settings, search = newton.model, newton.settings, durations.begin(constant(0))
    window = durations.window(model, now.times[-1])
    while True:
        now, plan, result = newton.solve(now)
        if result is not RESULTS.successful:
            return now, plan, durations.give_up(model, search, now.times[-1], code(result)), False
        move = jax.device_get(_move(model, search, now, window, rtol=settings.stationarity))
        if move.ends:
            return now, plan, move.result, bool(move.interrupted)
        search, now = move.search, _lasting(model, now, move.duration, settings=settings)


def stabilised(settings: Settings, model: Model, now: Iterate, kick: Kick, most: int) -> Attempt:
    """Solves from `now`, on no more than `most` segments."""
    segments, newton = len(now.z), Newton(settings, model, kick, now.multiplier)
    for _ in range(_ROUNDS):
        with np.errstate(all="ignore"):  # Trials may overflow, and are then rejected.
            now, plan, result, moving = _best_duration(newton, now) if model.free else (*newton.solve(now), False)
        result = code(
            RESULTS.out_of_reach if model.bounds is not None and among(code(result), RESULTS.unreachable) else result
        )
        errors = {"constraint_error": constant(newton.miss), "stationarity_error": constant(newton.stationarity)}
        latest = _judged(model, now, plan, result, {"steps": np.int32(newton.steps), **errors}, settings=settings)
        moving = moving and bool(may_go_on(model, latest.outcome))
        if not latest.stationary or not (moving or (succeeded(result) and not succeeded(latest.outcome.result))):
            break
        needed = float(jnp.sum(latest.accuracy.shares))
        if not np.isfinite(needed) or needed > segments >= most:
            break
        while segments < min(needed, most):
            segments *= 2
        seed = next_seed(model, latest, segments=segments, points=settings.points)
        now = _along(model, seed, latest.outcome.path, latest.outcome.multiplier)
    return latest
