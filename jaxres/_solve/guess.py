"""Turns the `guess` of `solve`, and any other forcing given as a function of time, into arrays."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._methods.collocation.expansion import linearise
from .._methods.interface import Seed
from .._numerics.arrays import constant, float_dtype
from .._numerics.driver import algorithm, is_traced, select, xp
from .._numerics.mesh import gauss, uniform, within
from .._numerics.unstable import eval_context
from .._problem.callables import explain
from .._problem.model import Model
from .._problem.samples import read
from .._problem.solution import Solution
from .._problem.swept import is_swept, over_time
from .._problem.tables import free_values, headings, holds, is_table

_POINTS = 5  # In each segment.
_SEGMENTS = 64  # For a function.
_FEWEST_SEGMENTS = 20  # For a table.
_MOST_SEGMENTS = 512


def as_force(name: str, value: Any, inputs: int) -> Float[Array, " p"]:
    """What a user's F(t) returned, as shape (p,)."""
    force = jnp.asarray(value, float_dtype())
    if force.size != inputs:
        raise ValueError(f"`{name}` must give shape ({inputs},), a value for each input, but gave {force.shape}.")
    return force.reshape(inputs)


def check_solution(name: str, solution: Solution, model: Model) -> None:
    solution._require_single(name)
    inputs = solution._model.field.inputs
    if inputs != model.field.inputs:
        raise ValueError(
            f"`{name}` has a forcing with {inputs} components, but this problem takes {model.field.inputs}. "
            "Use a solution of a problem with the same inputs."
        )


def _free_names(model: Model) -> tuple[str, ...]:
    return () if model.choices is None else model.choices.layout.names


def _outline(model: Model) -> tuple:
    """Two models with the same outline can share costates and multipliers."""
    limits = None if model.field.inequality is None else model.field.inequality.shape
    return model.counts, model.x0.shape, limits, _free_names(model), model.field.spends, model.is_map


@algorithm
def _with_added_states(model: Model, states: Array, start: Array, found: dict[str, Any]) -> Array:
    """The user's own `states`, and the model's. A free value is that `found`, else as at `start`, else its guess."""
    whole = model.extended(states, 0)
    if model.choices is None:
        return whole
    layout, guesses = model.choices.layout, model.x0[model.choices.rows]
    defaults = [*(start[i] for i in layout.components), *guesses[len(layout.components) :]]
    values = xp.stack([found.get(name, default) for name, default in zip(layout.names, defaults, strict=True)])
    values = xp.broadcast_to(xp.clip(values, *model.choices.limits), (*states.shape[:-1], len(values)))
    return xp.concatenate([states, values, whole[..., layout.rows.stop :]], axis=-1)


@algorithm
def _sampled(guess: Solution) -> Seed:
    return Seed.sampled(guess._model, guess._path, guess._all_multipliers)


@algorithm
def _from_solution(model: Model, guess: Solution, seed: Seed) -> Seed:
    old = guess._model
    if old.size != model.size:
        seed = seed._replace(states=None, costates=None, multiplier=None, densities=None)
    elif _outline(old) != _outline(model):
        assert seed.states is not None
        found = dict(zip(_free_names(old), guess._chosen, strict=True))
        states = _with_added_states(model, seed.states[..., : old.size], guess._path.states[0], found)
        seed = seed._replace(states=states, costates=None, multiplier=None, densities=None)
    sound = xp.all(xp.isfinite(seed.force)) & (guess.duration > 0) & (seed.edges[-1] == 1)
    nothing = jax.tree.map(xp.zeros_like, seed)._replace(edges=uniform(len(seed.force)), duration=model.duration)
    return select(sound, seed if model.free else seed._replace(duration=model.duration), nothing)


def _from_function(model: Model, guess: Callable) -> Seed:
    edges = uniform(_SEGMENTS)
    times = (model.t0 + model.duration * within(edges, gauss(_POINTS)[0])).ravel()
    try:
        values = jax.vmap(lambda t: jnp.asarray(guess(t)))(times)
    except Exception as error:
        if is_traced(times) or not isinstance(error, jax.errors.JAXTypeError):
            raise explain("guess", error, "`guess(t)`, with t a scalar") from error
        values = constant([guess(float(t)) for t in np.asarray(times)])  # A guess may be plain NumPy.
    force = jax.vmap(lambda value: as_force("guess", value, model.field.inputs))(values)
    if not is_traced(force) and not np.isfinite(force).all():
        raise ValueError("`guess` must be finite from start to end, but gave NaN or infinity.")
    return Seed(edges, model.duration, force.reshape(_SEGMENTS, _POINTS, -1), constant(0))


@algorithm
def _inverse_dynamics(model: Model, seed: Seed, slopes: Array) -> Seed:
    """With the forcing that comes nearest to making its states move at these `slopes` by t/τ."""
    assert seed.states is not None
    times, idle = seed.duration * within(seed.edges, gauss(_POINTS)[0]), xp.broadcast_to(model.idle, seed.force.shape)
    local, own = linearise(model, times, seed.states, idle), np.s_[..., : model.size]
    gaps, matrices = slopes / seed.duration - local.rate[own], local.jacobian[:, :, : model.size, model.x0.size :]
    force = idle + (xp.linalg.pinv(xp.where(xp.isfinite(matrices), matrices, 0)) @ gaps[..., None])[..., 0]
    return seed._replace(force=xp.where(xp.isfinite(force), force, 0))


def _from_table(model: Model, guess: Any) -> Seed:
    """Its times are stretched over the duration, unless they cover a fixed one."""
    if is_swept("guess", guess):
        guess = over_time("guess", guess, 0 if is_traced(model.t0) else model.t0)
    forcing, state = (read("guess", guess, variable, model) for variable in ("forcing", "state"))
    if (samples := forcing or state) is None:
        raise ValueError(f"`guess` must hold `forcing`, `state` or both, but holds {headings('guess', guess)}.")
    start, span = samples.times[0], np.ptp(samples.times)
    known = not model.free and not is_traced((model.t0, model.duration))
    if known and start <= model.t0 and float(model.t0) + float(model.duration) <= samples.times[-1]:
        start, span = float(model.t0), float(model.duration)
    segments = int(np.clip(len(samples.times) // _POINTS, _FEWEST_SEGMENTS, _MOST_SEGMENTS))
    times = start + span * (np.arange(segments)[:, None] + gauss(_POINTS)[0][None]) / segments
    seed = Seed.unforced(model, segments, _POINTS)
    if forcing is not None:
        seed = seed._replace(
            force=constant(forcing.curve()(times)), duration=constant(span) if model.free else seed.duration
        )
    if state is None:
        return seed
    curve = state.curve()
    found = {name: constant(value) for name, value in free_values(guess).items()}
    seed = seed._replace(states=_with_added_states(model, constant(curve(times)), constant(curve(start)), found))
    return seed if forcing else _inverse_dynamics(model, seed, constant(span * curve(times, 1)))


def is_sketch(guess: Any) -> bool:
    return is_table(guess) and holds("guess", guess, "state")


def as_seed(model: Model, guess: Any) -> Seed | None:
    if guess is None:
        return None
    if isinstance(guess, Solution):
        check_solution("guess", guess, model)
        with nullcontext() if is_traced(guess) else eval_context():  # What is known need not be in a user's program.
            seed = _sampled(guess)
        return _from_solution(model, guess, seed)
    if is_table(guess):
        return _from_table(model, guess)
    if not callable(guess):
        raise TypeError(
            f"`guess` must be a `Solution` or a function F(t), or a Dataset or DataFrame, "
            f"but got {type(guess).__name__}."
        )
    return _from_function(model, guess)
