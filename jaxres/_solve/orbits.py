"""Starts for a map: the most promising of many orbits under random kicks. Only on the host.

A chaotic map has a minimum for each of the itineraries that end near the target, and a smooth curve lies close to none
of them. But an orbit costs little, so thousands are drawn, and ranked by what it would take to finish each.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._methods.collocation.start import least_multipliers
from .._numerics.arrays import Scalar, constant
from .._numerics.driver import kernel
from .._problem.model import Model, State

Kicks = Float[Array, "n p"]

_MOST, _FEWEST = 2**13, 2**6  # Orbits: as many as the `_NUMBERS` of their states and kicks allow, or else none.
_NUMBERS = 2**22
_SMALLEST = 1e-2  # Each orbit's kicks have a size of their own, from this share of the largest.


def _orbit(model: Model, x: State, steps: Float[Array, " n"], kicks: Kicks) -> State:
    return jax.lax.scan(lambda x, given: (model.field.step(given[0], x, given[1]), None), x, (steps, kicks))[0]


def _promise(model: Model, kicks: Kicks) -> Scalar:
    """The cost once its last few kicks have been changed, by a step of Gauss and Newton, to meet the target."""
    steps, rows = constant(np.arange(len(kicks))), np.arange(model.constraints)
    first = max(len(kicks) - 1 - -(-model.counts[0] // model.field.inputs), 0)
    before = _orbit(model, model.x0, steps[:first], kicks[:first])

    def ending(last: Kicks) -> Float[Array, " m"]:
        return model.terminal(model.duration, _orbit(model, before, steps[first:], last))

    last, values = kicks[first:], ending(kicks[first:])
    counts = (rows < model.counts[0]) | (rows < model.inequalities.stop) & (values > 0)
    slopes = jnp.where(counts[:, None], jax.jacrev(ending)(last).reshape(len(rows), -1), 0)
    misses = jnp.where(counts, values - slopes @ last.ravel(), 0)
    kicks = kicks.at[first:].set(-(least_multipliers(slopes, misses) @ slopes).reshape(last.shape))
    return model.effort_weight * jnp.sum(kicks**2) / 2 + values[-1] * model.has_cost


@kernel
def _promises(model: Model, kicks: Float[Array, "orbits n p"]) -> Float[Array, " orbits"]:
    return jax.vmap(lambda own: _promise(model, model.clip(own)))(kicks)


def promising_kicks(model: Model, size: float, count: int, seed: int) -> list[Kicks]:
    """Those of the best `count` orbits, the best first. `size` is the root mean square of the largest."""
    steps, inputs = int(model.duration), model.field.inputs
    orbits = min(_MOST, _NUMBERS // (steps * (model.x0.size + inputs)))
    if orbits < _FEWEST:
        return []
    random = np.random.RandomState(seed)
    sizes = size * np.geomspace(_SMALLEST, 1, orbits)[:, None, None]
    kicks = constant(sizes * random.standard_normal((orbits, steps, inputs)))
    promises = _promises(model, kicks)
    return [model.clip(kicks[i]) for i in np.argsort(promises)[:count] if np.isfinite(promises[i])]
