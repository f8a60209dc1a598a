"""With a free duration, the unforced system may meet the target by itself, at no effort."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._numerics.arrays import Flag, Scalar, by_precision, constant, dot, magnitudes, ratio
from ..._numerics.driver import select
from ..._numerics.mesh import Edges, combine, within
from ..._problem.model import Model, State
from ..._problem.results import RESULTS, code
from ..._problem.solution import Outcome
from .path import DirectPath
from .rollout import roll_out
from .settings import Settings

_SAMPLES = np.linspace(0, 1, 9)
_HERMITE = np.vander(_SAMPLES, 4) @ np.array([[2, -2, 1, 1], [-3, 3, -2, -1], [0, 0, 1, 0], [1, 0, 0, 0]])


class _Coast(NamedTuple):
    duration: Scalar
    states: Float[Array, "n+1 d"]
    miss: Scalar
    next_duration: Scalar
    passes: Array
    running: Flag


def _first_meeting(times: Array, c: Float[Array, "n+1 m"], rate: Float[Array, "n+1 m"], earliest: Scalar) -> Scalar:
    """When the cubic through `c` first comes to zero, or infinity. A brief crossing between edges counts."""
    width = jnp.diff(times)[:, None]
    curve = combine(_HERMITE, jnp.stack([c[:-1], c[1:], width * rate[:-1], width * rate[1:]], axis=1))
    start, chord = curve[:, :-1], jnp.diff(curve, axis=1)
    fraction = -ratio(dot(start, chord), dot(chord, chord))
    if c.shape[1] == 1:
        meets = (fraction > 0) & (fraction <= 1)
    else:
        closest = start + jnp.clip(fraction, 0, 1)[..., None] * chord
        meets = (fraction > 0) & (fraction <= 1.5) & (dot(closest, closest) < 1e-5)
    when = within(times, _SAMPLES[:-1]) + width * fraction / (len(_SAMPLES) - 1)
    return jnp.min(jnp.where(meets & (when > earliest), when, jnp.inf))


def _coast(settings: Settings, model: Model, edges: Edges, horizon: Scalar) -> _Coast:
    """The first pass looks for a meeting up to `horizon`; the others are Newton's method on its time."""
    assert model.limits is not None
    earliest = jnp.maximum(model.limits[0], by_precision(1e-9, 1e-5) * horizon)
    dynamics, unforced = model.field.dynamics, jnp.zeros((len(edges) - 1, 1, model.field.inputs), horizon.dtype)

    def constraint(t: Scalar, x: State) -> tuple[Array, Array]:
        return jax.jvp(model.terminal, (t, x), (jnp.ones_like(t), dynamics(t, x)))

    def iterate(coast: _Coast) -> _Coast:
        duration = coast.next_duration
        times = duration * edges
        states = roll_out(settings.solver, model.field, times, model.x0, unforced)
        c, rate = jax.vmap(constraint)(times, states)
        scale = model.target_scale(duration, states[-1], magnitudes(states))
        unit = jnp.where(scale > 0, scale, 1)[None] if model.constraints > 1 else constant([[1]])
        newton = -ratio(dot(c[-1] / unit[0], rate[-1] / unit[0]), dot(rate[-1] / unit[0], rate[-1] / unit[0]))
        looking = coast.passes == 0
        target = jnp.where(looking, _first_meeting(times, c / unit, rate / unit, earliest), duration + newton)
        running = (earliest < target) & (target <= horizon) & (coast.passes < 10)
        running &= looking | (jnp.abs(newton) > by_precision(1e-12, 1e-6) * duration)
        miss = jnp.max(jnp.where(c[-1] == 0, 0, jnp.abs(c[-1]) / scale))
        return _Coast(duration, states, jnp.where(looking, jnp.inf, miss), target, coast.passes + 1, running)

    states = jnp.zeros((len(edges), model.x0.size), horizon.dtype)
    start = _Coast(horizon, states, horizon, horizon, jnp.int32(0), jnp.array(True))
    return jax.lax.while_loop(lambda coast: coast.running, iterate, start)


def prefer_coasting(settings: Settings, model: Model, outcome: Outcome, longest: Scalar) -> tuple[Outcome, Flag]:
    """Replaces `outcome` by zero forcing if that meets the target by a little after `longest`."""
    assert model.limits is not None
    path = outcome.path
    coast = _coast(settings, model, path.edges, jnp.minimum(1.25 * longest, model.limits[1]))
    found = coast.miss <= 0.01 * settings.constraint
    if model.bounds is not None:
        found &= jnp.all((model.bounds[0] <= 0) & (model.bounds[1] >= 0))
    zero = jax.tree.map(jnp.zeros_like, outcome)
    unforced = Outcome(
        DirectPath(path.edges, coast.duration, coast.states, zero.path.costates, zero.path.force, None, path.solver),
        zero.effort,
        zero.multiplier,
        code(RESULTS.successful),
        {**zero.stats, "steps": outcome.stats["steps"], "constraint_error": coast.miss},
    )
    return select(found, unforced, outcome), found
