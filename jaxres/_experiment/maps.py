"""A map as a plant: xₖ₊₁ = f(k, xₖ) + B Fₖ + σ ξₖ, where each ξₖ is a vector of independent standard normal numbers."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._numerics.arrays import Scalar, constant, dot
from .._numerics.driver import is_traced
from .._problem.model import Force, Model, State
from .._problem.samples import Samples, check_clock
from .._problem.tables import holds
from .equations import Equations, KickTrain
from .sources import forcing_samples

MOST_STEPS = 2**24  # A limit on memory.
_WHOLE = 1e-6  # A table's time may miss its step by this much, as a sweep's fractions of the duration do.


def check_whole(name: str, times: Any, tolerance: float = 0) -> None:
    if not is_traced(times) and len(strays := times[np.abs(times - np.round(times)) > tolerance]):
        raise ValueError(f"The plant is a map, so {name} must be whole steps, but one is {strays[0]:g}.")


def kicks_of_table(table: Any, plant: Model, length: Any) -> KickTrain:
    """A row has the kick at its step, and a step with no row has none."""
    samples, delay = forcing_samples(table, plant)
    check_whole("the times of `forcing`", samples.times, _WHOLE)
    steps = np.round(samples.times).astype(int)
    if not is_traced((plant.t0, length)):
        check_clock("forcing", Samples(np.append(steps, steps[-1] + 1), samples.values), float(plant.t0), float(length))
    if steps[-1] - steps[0] >= MOST_STEPS:
        raise ValueError(f"The times of `forcing` must span fewer than {MOST_STEPS:,} steps. Drop those not played.")
    forces = np.zeros((steps[-1] - steps[0] + 1, samples.values.shape[1]))
    forces[steps - steps[0]] = samples.values
    if holds("forcing", table, "duration"):  # It is a saved solution, whose last row is there for the final state.
        forces[-1] = 0
    return KickTrain(constant(steps[0]) + delay, constant(forces))


def iterate(equations: Equations, key: Array | None, count: int) -> Float[Array, "count+1 d+1"]:
    """The state and the effort before each step, and after the last. A key gives the same ξₖ to a run of any length."""

    def kicked(k: Scalar, x: State, force: Force) -> State:
        following = equations.plant.field.step(k, equations.with_constants(x), force)[: x.size]
        if key is None:
            return following
        strength = equations.strength(k, x)
        normal = jax.random.normal(jax.random.fold_in(key, k.astype(np.uint32)), strength.shape[1:], x.dtype)
        return following + dot(strength, normal)

    def step(values: Array, k: Scalar) -> tuple[Array, Array]:
        x, effort = values[:-1], values[-1]
        force = equations.force(k, x)
        return jnp.append(kicked(k, x, force), effort + dot(force, force) / 2), values

    start = jnp.append(equations.x0, 0)
    end, earlier = jax.lax.scan(step, start, jnp.arange(count, dtype=start.dtype))
    return jnp.concatenate([earlier, end[None]])
