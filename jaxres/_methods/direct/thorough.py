"""What a solve does outside a trace when the first mesh does not settle it: refine, go implicit, stabilise."""

from collections.abc import Iterator
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._numerics.arrays import take
from ..._numerics.driver import kernel
from ..._numerics.mesh import occupied
from ..._numerics.stepping import order
from ..._problem.model import Model
from ..._problem.results import RESULTS, among, succeeded
from ..._problem.solution import Outcome
from ..interface import Kick, Seed, Start
from . import stabilised
from .attempt import COARSE, FINE, Attempt, attempt, attempt_eagerly, first_seed, next_seed, spent
from .newton import BLOCK
from .riccati import Iterate
from .settings import Settings
from .steering import steered

MOST_SEGMENTS = 16384
_BLIND_LIMIT = 256  # Without a usable path to estimate from, refine no further unless the spectrum asks for it.
_STIFF = 600.0  # The fastest decay rate times τ, beyond which stability alone would need over 128 explicit steps.
_LONG = 100.0  # Radians of oscillation, beyond which a horizon counts as long.
_LARGEST_SPECTRUM = 1500  # States.


class Job(NamedTuple):
    settings: Settings
    model: Model
    start: Start
    choose_solver: bool  # The user named none.


@kernel
def _jacobian(model: Model, t: Array, x: Array) -> Float[Array, "d d"]:
    return jax.jacfwd(model.field.dynamics, 1)(t, x)


def spectrum(model: Model, latest: Attempt | None) -> tuple[float, float]:
    """The fastest decay and the fastest oscillation, times τ, at the start and along the sound part of a path."""
    if model.x0.size > _LARGEST_SPECTRUM:
        return 0, 0
    duration, samples = float(model.duration), [(0 * np.asarray(model.duration), model.x0)]
    if latest is not None:
        path, errors = jax.device_get((latest.outcome.path, latest.accuracy.state_errors))
        sound = np.argmin(np.append(errors < 1e-2, False) & np.append(np.isfinite(path.states[1:]).all(1), False))
        duration = float(path.duration)
        samples += [(path.duration * path.edges[k], path.states[k]) for k in {sound // 2, sound} - {0}]
    matrices = [np.asarray(_jacobian(model, *sample)) for sample in samples]
    rates = duration * np.concatenate([np.linalg.eigvals(m) for m in matrices if np.isfinite(m).all()] + [[0]])
    return -rates.real.min(), np.abs(rates.imag[-rates.real < _STIFF]).max()


def _rung(needed: float) -> int:
    """The next size of mesh at or above `needed`. Each size compiles anew, so they are few."""
    segments = COARSE
    while segments < min(needed, MOST_SEGMENTS):
        segments *= 4
    return segments


def stiff_settings(settings: Settings, decay: float) -> Settings | None:
    """`settings` with an implicit solver, if the `decay` that `spectrum` found calls for one."""
    return settings._replace(solver=diffrax.Kvaerno5()) if decay >= _STIFF else None


def _for_stiffness(job: Job, decay: float) -> Job:
    implicit = stiff_settings(job.settings, decay) if job.choose_solver else None
    return job if implicit is None else job._replace(settings=implicit, choose_solver=False)


def _may_stabilise(job: Job) -> bool:
    return job.settings.optimiser is None and stabilised.applies(job.settings, job.model)


def _refine(job: Job, latest: Attempt, kick: Kick) -> tuple[Job, Attempt]:
    model = job.model
    while latest.too_coarse:
        segments, steps = len(latest.accuracy.shares), latest.outcome.stats["steps"]
        decay, oscillation = spectrum(model, latest)
        before, job = job, _for_stiffness(job, decay)
        switched = job is not before
        if latest.stationary and latest.accuracy.usable and not switched:
            finer = _rung(max(float(np.sum(latest.accuracy.shares)), segments + 1))
            seed, push = next_seed(model, latest, segments=finer, points=job.settings.points), spent(kick)
        else:
            finer = _rung(max(FINE, oscillation, 0 if switched else segments + 1))
            patience = max(_BLIND_LIMIT, 16 * oscillation) * (1 if order(job.settings.solver) > 3 else 16)
            if finer > patience and not (decay > _STIFF and finer <= 4 * decay and not switched):
                break
            seed, push = first_seed(model, job.start.seed, finer, job.settings.points), kick
        if finer <= segments and not switched:
            break
        # On a long horizon, descent converges at once or not at all, and the stabilised iteration is next in line.
        hurried = oscillation > _LONG and _may_stabilise(job) and not latest.stationary
        latest = attempt_eagerly(job.settings, model, seed, push, hurried * (job.settings.max_steps * 5 // 6))
        latest = latest._replace(outcome=latest.outcome.after(steps))
    return job, latest


def _starts(job: Job, latest: Attempt, kick: Kick) -> Iterator[Iterate]:
    """Where the stabilised iteration may start from, the likeliest first."""
    settings, model, (seed, guide, _), path = job.settings, job.model, job.start, latest.outcome.path
    oscillation = spectrum(model, None)[1] if seed is None and kick.scout else 0
    segments = -(-len(path.force) // BLOCK) * BLOCK
    if guide is not None and seed is not None:
        yield stabilised.from_path(settings, model, seed, guide._path)
    elif oscillation > _LONG:
        if (start := steered(settings, model, segments)) is not None:
            yield start
        elif np.any(np.asarray(_rate_at_start(model))):  # The fast path's last forcing is far out of phase.
            yield stabilised.from_path(settings, model, path.seed._replace(force=0 * path.force), path)
    yield stabilised.from_path(settings, model, path.seed, path)
    # A frequency that rises with the amplitude makes the horizon longer than it looked at the start.
    if (
        _LONG / 5 < oscillation <= _LONG
        and (start := steered(settings, model, max(segments, _BLIND_LIMIT))) is not None
    ):
        yield start


@kernel
def _rate_at_start(model: Model) -> Array:
    return model.field.dynamics(0, model.x0)


def _is_final(latest: Attempt) -> bool:
    return bool(
        latest.stationary and latest.accuracy.usable and not among(latest.outcome.result, RESULTS.mesh_too_coarse)
    )


def finish(job: Job, latest: Attempt, kick: Kick) -> Outcome:
    """Does whatever is left to do after an attempt that did not succeed."""
    job, latest = _refine(job, latest, kick)
    outcome = latest.outcome
    if _is_final(latest) or among(outcome.result, RESULTS.invalid_problem) or not _may_stabilise(job):
        return outcome
    for start in _starts(job, latest, kick):
        second = stabilised.stabilised(job.settings, job.model, start, kick, MOST_SEGMENTS)
        if _is_final(second):
            break
    # Of two failures, the first is the better diagnosis when it names a cause.
    vague = among(outcome.result, RESULTS.max_steps_reached, RESULTS.stalled, RESULTS.mesh_too_coarse)
    return second.outcome.after(outcome.stats["steps"]) if _is_final(second) or vague else outcome


def solve_one(job: Job, segments: int | None) -> Outcome:
    kick = take(job.start.kicks, 0)
    seed = first_seed(job.model, job.start.seed, segments or _size_of(job.start.seed), job.settings.points)
    latest = attempt_eagerly(job.settings, job.model, seed, kick)
    return latest.outcome if succeeded(int(latest.outcome.result)) else finish(job, latest, kick)


def _size_of(seed: Seed | None) -> int:
    return COARSE if seed is None else _rung(occupied(seed.edges))


def scatter_durations(model: Model, seed: Seed, kick: Kick) -> Seed:
    """Gives each start but the plain one its own guess of a free duration."""
    if not model.free:
        return seed
    return seed._replace(duration=seed.duration * jnp.exp(jnp.minimum(kick.size, 0.5) * kick.modes[0, 0]))


@kernel
def _batch(model: Model, seed: Seed, kicks: Kick, *, settings: Settings) -> Attempt:
    return jax.vmap(lambda kick: attempt(settings, model, scatter_durations(model, seed, kick), kick))(kicks)


def solve_many(job: Job, segments: int | None) -> list[Outcome]:
    """All starts as one batch. Those it leaves unsettled are finished one by one."""
    decay, oscillation = spectrum(job.model, None)
    job = _for_stiffness(job, decay)
    segments = segments or _rung(max(FINE, oscillation, _size_of(job.start.seed)))
    seed = first_seed(job.model, job.start.seed, segments, job.settings.points)
    batch = jax.device_get(_batch(job.model, seed, job.start.kicks, settings=job.settings))
    stabilise = np.mean(batch.stationary) < 0.5  # Otherwise the few failures are just poor starts.
    outcomes: list[Outcome] = []
    for i, solved in enumerate(succeeded(batch.outcome.result)):
        latest = take(batch, i)
        hopeless = i >= 8 and not any(succeeded(int(outcome.result)) for outcome in outcomes)
        worthwhile = not solved and (latest.stationary or (stabilise and not hopeless) or i == 0)
        outcomes.append(finish(job, latest, take(job.start.kicks, i)) if worthwhile else latest.outcome)
    return outcomes
