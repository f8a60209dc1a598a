"""Turns the `guess` of `solve`, and any other forcing given as a function of time, into arrays."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._methods.interface import Seed
from .._numerics.arrays import constant, float_dtype
from .._numerics.driver import algorithm, is_traced, select, xp
from .._numerics.mesh import gauss, uniform, within
from .._problem.callables import explain
from .._problem.model import Model
from .._problem.solution import Solution

_SEGMENTS, _POINTS = 64, 5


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


@algorithm
def _from_solution(model: Model, guess: Solution) -> Seed:
    seed = Seed.sampled(guess._model, guess._path, guess.multiplier)
    if guess._model.x0.shape != model.x0.shape:
        seed = seed._replace(states=None, costates=None, multiplier=None)
    elif guess.multiplier.shape != (model.constraints,):
        seed = seed._replace(costates=None, multiplier=None)
    sound = xp.all(xp.isfinite(seed.force)) & (guess.duration > 0) & (seed.edges[-1] == 1)
    nothing = jax.tree.map(xp.zeros_like, seed)._replace(edges=uniform(len(seed.force)), duration=model.duration)
    return select(sound, seed if model.free else seed._replace(duration=model.duration), nothing)


def _from_function(model: Model, guess: Callable) -> Seed:
    edges = uniform(_SEGMENTS)
    times = (model.duration * within(edges, gauss(_POINTS)[0])).ravel()
    try:
        values = jax.vmap(lambda t: jnp.asarray(guess(t)))(times)
    except Exception as error:
        if is_traced(times) or not isinstance(error, jax.errors.JAXTypeError):
            raise explain("guess", error, "`guess(t)`, with t a scalar") from error
        values = constant([guess(float(t)) for t in np.asarray(times)])  # A guess may be plain NumPy.
    force = jax.vmap(lambda value: as_force("guess", value, model.field.inputs))(values)
    if not is_traced(force) and not np.isfinite(force).all():
        raise ValueError("`guess` must be finite from 0 to the duration, but gave NaN or infinity.")
    return Seed(edges, model.duration, force.reshape(_SEGMENTS, _POINTS, -1), constant(0))


def as_seed(model: Model, guess: Solution | Callable | None) -> Seed | None:
    if guess is None:
        return None
    if isinstance(guess, Solution):
        check_solution("guess", guess, model)
        return _from_solution(model, guess)
    if not callable(guess):
        raise TypeError(f"`guess` must be a `Solution` or a function F(t), but got {type(guess).__name__}.")
    return _from_function(model, guess)
