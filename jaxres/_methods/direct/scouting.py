"""A few more starts for a problem that proves strongly nonlinear, where the first minimum found is often not the least.

The sign is that the answer points well away from the first step, which solves the linearised problem. Mild problems
never show it, and pay nothing.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._numerics.arrays import Flag, Scalar, constant
from ..._numerics.driver import blank, select
from ..._problem.model import Model
from ..._problem.results import succeeded
from ..._problem.solution import Outcome
from ..interface import Kick, Seed
from .descent import Descended, begin, conclude, descend
from .settings import Settings

_ALIGNED = 0.75
# The first step of each scout, as parts (against or along the linear prediction, random) of the first answer's length.
_FIRST_STEPS = np.array([[-0.5, 0.05], [-1.2, 0.3], [0.4, 0.3], [0.0, 0.8]])
SCOUTS, SCOUT_STEPS = len(_FIRST_STEPS), 120


def may_scout(settings: Settings, model: Model) -> bool:
    return not model.free and settings.optimiser is None


def wants_scouts(plain: Descended) -> Flag:
    return succeeded(plain.outcome.result) & (plain.alignment < _ALIGNED)


def scout_kick(kick: Kick, number: Array, gain: Scalar) -> Kick:
    """The kick of a scout, counted from 1, after a plain descent with this `gain`. Number 0 is that descent."""
    lead, size = gain * jnp.asarray(constant(_FIRST_STEPS))[number - 1]
    return select(number == 0, kick, kick._replace(size=size, lead=lead, modes=jnp.roll(kick.modes, number, axis=0)))


def improves(settings: Settings, scout: Outcome, best: Outcome) -> Flag:
    return succeeded(scout.result) & (scout.effort < (1 - 100 * settings.rtol) * best.effort)


def best_descent(settings: Settings, model: Model, seed: Seed, kick: Kick, budget: Array) -> Descended:
    """The least outcome of the plain descent and any scouts."""
    if not may_scout(settings, model):
        return descend(settings, model, seed, kick, budget)

    def iterate(carry: tuple[Descended, Array, Array]) -> tuple[Descended, Array, Array]:
        best, done, steps = carry
        allowed = jnp.where(done == 0, budget, jnp.minimum(budget - steps, SCOUT_STEPS))
        new = descend(settings, model, seed, scout_kick(kick, done, best.gain), allowed)
        better = improves(settings, new.outcome, best.outcome)
        best = select(done == 0, new, best._replace(outcome=select(better, new.outcome, best.outcome)))
        return best, done + 1, steps + new.outcome.stats["steps"]

    def unfinished(carry: tuple[Descended, Array, Array]) -> Flag:
        best, done, steps = carry
        return (done == 0) | kick.scout & wants_scouts(best) & (done <= SCOUTS) & (steps < budget)

    start = blank(lambda: conclude(*begin(settings, model, seed, kick))), jnp.int32(0), jnp.int32(0)
    best, _, steps = jax.lax.while_loop(unfinished, iterate, start)
    return best._replace(outcome=best.outcome.after(steps - best.outcome.stats["steps"]))
