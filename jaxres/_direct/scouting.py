"""A few more starts for a problem that proves strongly nonlinear, where the first minimum found is often not the least.

The sign is that the answer points well away from the first step, which solves the linearised problem. Mild problems
never show it, and pay nothing.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._arrays import Flag, blank, constant, select
from .._method import Kick, Seed
from .._model import Model
from .._results import succeeded
from .descent import Descended, descend
from .settings import Settings

_ALIGNED = 0.75
# The first step of each scout, as parts (against or along the linear prediction, random) of the first answer's length.
_SCOUTS = np.array([[-0.5, 0.05], [-1.2, 0.3], [0.4, 0.3], [0.0, 0.8]])


def best_descent(settings: Settings, model: Model, seed: Seed, kick: Kick, budget: Array) -> Descended:
    """The least outcome of the plain descent and any scouts."""
    if model.free or settings.optimiser is not None:
        return descend(settings, model, seed, kick, budget)

    def iterate(carry: tuple[Descended, Array, Array]) -> tuple[Descended, Array, Array]:
        best, done, steps = carry
        lead, size = best.gain * jnp.asarray(constant(_SCOUTS))[done - 1]
        scout = kick._replace(size=size, lead=lead, modes=jnp.roll(kick.modes, done, axis=0))
        allowed = jnp.where(done == 0, budget, jnp.minimum(budget - steps, 120))
        new = descend(settings, model, seed, select(done == 0, kick, scout), allowed)
        margin = 1 - 100 * settings.rtol
        better = succeeded(new.outcome.result) & (new.outcome.effort < margin * best.outcome.effort)
        best = select(done == 0, new, best._replace(outcome=select(better, new.outcome, best.outcome)))
        return best, done + 1, steps + new.outcome.stats["steps"]

    def unfinished(carry: tuple[Descended, Array, Array]) -> Flag:
        best, done, steps = carry
        wanted = kick.scout & succeeded(best.outcome.result) & (best.alignment < _ALIGNED)
        return (done == 0) | wanted & (done <= len(_SCOUTS)) & (steps < budget)

    start = blank(lambda: descend(settings, model, seed, kick, budget)), jnp.int32(0), jnp.int32(0)
    best, _, steps = jax.lax.while_loop(unfinished, iterate, start)
    return best._replace(outcome=best.outcome.after(steps - best.outcome.stats["steps"]))
