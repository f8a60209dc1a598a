"""The way round for unstable paths and long horizons: `Newton`, inside loops over the duration and the mesh."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._arrays import constant
from .._compile import kernel
from .._method import Kick, Seed
from .._model import Model
from .._results import RESULTS, among, code
from .._solution import Outcome, Path
from . import duration as durations
from .attempt import Attempt, fitted, judge, may_go_on, next_seed
from .newton import BLOCK, Newton
from .path import DirectPath, Feedback
from .riccati import Iterate, Plan, whitening
from .settings import Settings

_ROUNDS = 10
_LARGEST = 250  # States plus forcing values in a segment. The cost of a step grows as the cube of this.


def applies(settings: Settings, model: Model) -> bool:
    return model.x0.size + settings.points * model.field.inputs <= _LARGEST


@kernel
def _along(model: Model, seed: Seed, path: Path, multiplier: jax.Array) -> Iterate:
    """The forcing of `seed`, with the states and costates of `path` at its edges."""
    times, z = seed.duration * seed.edges, seed.force.reshape(len(seed.force), -1)
    states = jax.vmap(path.state, (None, 0))(model, seed.edges).at[0].set(model.x0)
    costates = jax.vmap(path.costate, (None, 0))(model, seed.edges)
    return Iterate(times, states, z * whitening(model, times, z.shape[1]), costates, multiplier)


@kernel
def _judged(model: Model, now: Iterate, plan: Plan | None, result: Any, stats: dict, *, settings: Settings) -> Attempt:
    root = whitening(model, now.times, now.z.shape[1])
    force = model.clip((now.z / root).reshape(len(root), settings.points, -1))
    feedback = None if plan is None else jax.tree.map(lambda matrix: matrix / root[:, :, None], plan.feedback)
    assert feedback is None or isinstance(feedback, Feedback)
    edges = (now.times / now.times[-1]).at[-1].set(1)
    path = DirectPath(edges, now.times[-1], now.states, now.costates, force, feedback, settings.solver)
    return judge(
        settings,
        model,
        Outcome(path, jnp.sum(now.z**2) / 2, now.multiplier, result, stats),
        jnp.array(False),
        constant(0),
    )


@kernel
def _move(model: Model, search: durations.Search, now: Iterate, *, rtol: float) -> durations.Move:
    slope = model.duration_slope(now.times[-1], now.states[-1], now.multiplier, jnp.sum(now.z**2) / 2)
    return durations.next_move(search, jnp.log(now.times[-1]), slope, rtol)


def _best_duration(newton: Newton, now: Iterate) -> tuple[Iterate, Plan | None, Any, bool]:
    """Also says whether τ stopped only because it has gone far enough for the mesh to need a check."""
    model, search = newton.model, durations.begin(constant(0))
    assert model.limits is not None
    limits = np.asarray(model.limits)
    window = np.clip(float(now.times[-1]) * constant([1 / durations.REACH, durations.REACH]), *limits)
    while True:
        now, plan, result = newton.solve(now)
        if result is not RESULTS.successful:
            return now, plan, result, False
        move = jax.device_get(_move(model, search, now, rtol=newton.settings.stationarity))
        search, duration, side = move.search, now.times[-1], int(move.step > 0)
        target = np.clip(duration * np.exp(move.step), *window)
        if move.found:
            return now, plan, result, False
        if target == duration == limits[side]:
            return now, plan, RESULTS.duration_at_limit, False
        if target == duration or move.flat:
            growing = side or (move.flat and np.isinf(search.high))
            return now, plan, RESULTS.no_finite_optimum if growing else RESULTS.duration_vanishes, not move.flat
        now = now._replace(times=now.times / duration * target, z=now.z * np.sqrt(target / duration))


def stabilised(settings: Settings, model: Model, start: Outcome, seed: Seed, kick: Kick, most: int) -> Attempt:
    """Solves from the forcing of `seed` and the states of `start`, on no more than `most` segments."""
    segments, points = -(-len(seed.force) // BLOCK) * BLOCK, settings.points
    now = jax.device_get(
        _along(model, fitted(model, seed, segments=segments, points=points), start.path, start.multiplier)
    )
    if not (np.isfinite(now.states).all() and np.isfinite(now.z).all()):
        now = now._replace(states=np.broadcast_to(np.asarray(model.x0), now.states.shape), z=np.zeros_like(now.z))
    now = now._replace(costates=np.zeros_like(now.costates), multiplier=np.zeros_like(now.multiplier))
    newton = Newton(settings, model, kick)
    for _ in range(_ROUNDS):
        with np.errstate(all="ignore"):  # Trials may overflow, and are then rejected.
            now, plan, result, moving = _best_duration(newton, now) if model.free else (*newton.solve(now), False)
        if result is RESULTS.unreachable and model.bounds is not None:
            result = RESULTS.out_of_reach
        errors = {"constraint_error": constant(newton.miss), "stationarity_error": constant(newton.stationarity)}
        stats = {"steps": np.int32(newton.steps), **errors}
        latest = _judged(model, now, plan, code(result), stats, settings=settings)
        moving = moving and bool(may_go_on(model, latest.outcome))
        if not latest.stationary or not (moving or among(latest.outcome.result, RESULTS.mesh_too_coarse)):
            break
        needed = np.nan_to_num(float(jnp.sum(latest.accuracy.shares)), nan=np.inf)
        if not np.isfinite(needed) or (needed > segments == most):
            break
        while segments < min(needed, most):
            segments *= 2
        seed = next_seed(model, latest, segments=segments, points=points)
        now = _along(model, seed, latest.outcome.path, latest.outcome.multiplier)
    return latest
