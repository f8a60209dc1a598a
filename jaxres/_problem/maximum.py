"""The maximum principle at one time: a search for the forcing that gives the highest H.

Stationarity finds only the nearest peak. So this samples the forcing's whole range, and climbs from the best sample in
each of a few groups by a compass search, which needs no derivative and stays feasible by rejecting trials.

Only a peak counts. Where H grows without limit, as at the pole of tan F, the problem has no minimum but its local ones.
"""

from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._numerics.arrays import Scalar, constant, dot, epsilon
from .._numerics.driver import pointwise
from .field import Density, Force, State
from .model import Model, block_size

# In each group: for one input, and for more. Each group gives a start, so that a near peak is not lost to a far one.
_GROUPS, _SAMPLES = 8, (16, 48)
_STEPS, _DIRECTIONS = 16, 8  # Of the compass search. It tries so many directions, each both ways, in a step.
# With no bound to go by, samples lie at distances in a geometric series: from the first of these, up to the second
# times the forcing's own size, or 1.
_NEAREST, _FARTHEST = 1e-4, 1e4
_LEVEL = 0.05  # A climb has reached a peak if its last trials differ by less than this part of its gain.
_SAME_GAIN = 1e-3  # Of peaks that are this close in gain, such as those of an angle, the nearest is taken.
_ROUNDINGS = 100  # A gain below so many, in the terms of H, is none.


class Best(NamedTuple):
    force: Force
    gain: Scalar  # In H. Zero if nothing beats the forcing given, which is then `force`.


def needs_search(model: Model) -> bool:
    """Whether any of the user's functions reads F. Otherwise H has one peak. A waveform need not be on it."""
    return model.waveform is None and any(function.reads_force for function in model.field.functions)


@cache
def _design(inputs: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each sample: where it lies in [−1, 1], which inputs it moves, and whether it is spread between bounds.

    Half of them move one input and half move all. Those of a group are neighbours in their leading input.
    """
    count, random = _GROUPS // 2 * _SAMPLES[inputs > 1], np.random.RandomState(0)
    leading = np.arange(inputs) == (np.arange(2 * count) // 2 % inputs)[:, None]
    places = np.where(leading, np.tile(np.linspace(-1, 1, count), 2)[:, None], random.uniform(-1.2, 1.2, leading.shape))
    return np.clip(places, -1, 1), leading | (np.arange(2 * count) % 2 == 1)[:, None], np.arange(2 * count) < count


@cache
def _compass(inputs: int) -> Float[np.ndarray, "steps directions p"]:
    """The axes in turn; and with several inputs some slanting directions, which can follow a constraint."""
    axes = min(inputs, _DIRECTIONS // 2)
    directions = np.eye(inputs)[np.arange(_STEPS * axes) % inputs].reshape(_STEPS, axes, inputs)
    if inputs > 1:
        slanting = np.random.RandomState(1).uniform(-1, 1, (_STEPS, _DIRECTIONS // 2, inputs))
        directions = np.concatenate([directions, slanting], axis=1)
    return np.concatenate([directions, -directions], axis=1)


def _samples(model: Model, force: Force) -> tuple[Float[Array, "n p"], Float[Array, "n p"]]:
    """Forcings to try, and about how far each is from the next."""
    places, moved, spread = _design(len(force))
    folds = jnp.arcsinh(_FARTHEST / _NEAREST * jnp.maximum(jnp.abs(force), 1))
    offsets = _NEAREST * jnp.sinh(folds * constant(places))
    samples, spacing = force + offsets, jnp.abs(offsets) / 2
    if model.bounds is not None:
        closed = jnp.isfinite(model.bounds).all(axis=0)
        low, high = jnp.where(closed, model.bounds, 0)
        samples = jnp.where(spread[:, None] & closed, low + (high - low) * constant(places + 1) / 2, samples)
        even = (high - low) / _SAMPLES[0]
        spacing = jnp.where(closed, jnp.where(spread[:, None], even, jnp.minimum(spacing, even)), spacing)
    return model.clip(jnp.where(moved, samples, force)), spacing


@pointwise(lambda model: max(block_size(model) // 4, 16))
def best_force(model: Model, t: Scalar, x: State, force: Force, costate: State, density: Density | None = None) -> Best:
    """The forcing with the highest H that was found, within the bounds and any path inequality that reads F.

    Given μ, the `density`, the gain leaves out what the room under such an inequality is worth at that price.
    """
    field, force = model.field, jnp.asarray(force)
    mixed = ~field.state_limits
    excess = field.excess(t, x, force) if mixed.any() else None

    def terms(trial: Force) -> Array:
        return jnp.append(costate * field(t, x, trial), -model.effort_weight * dot(trial, trial) / 2)

    def gain(trial: Force) -> Scalar:
        new = terms(trial)
        rise = jnp.sum(new - present)
        rise -= jnp.where(jnp.isfinite(rise), _ROUNDINGS * epsilon() * jnp.sum(jnp.abs(new) + jnp.abs(present)), 0)
        allowed = ~jnp.isnan(rise)
        if excess is not None:
            allowed &= jnp.all(~mixed | (field.excess(t, x, trial) <= jnp.maximum(excess, 0)))
        return jnp.where(allowed, rise, -np.inf)

    def step(carry: tuple[Force, Force, Scalar], directions: Array) -> tuple[tuple[Force, Force, Scalar], Scalar]:
        """Also gives the lowest gain among its trials."""
        point, radius, height = carry
        trials = model.clip(point + radius * directions)
        gains = jax.vmap(gain)(trials)
        better = jnp.max(gains) > height
        point, radius = jnp.where(better, trials[jnp.argmax(gains)], point), jnp.where(better, radius, radius / 3)
        return (point, radius, jnp.maximum(jnp.max(gains), height)), jnp.min(jnp.where(gains > -np.inf, gains, np.inf))

    def climb(samples: Float[Array, "n p"], spacing: Float[Array, "n p"]) -> tuple[Force, Scalar]:
        gains = jax.vmap(gain)(samples)
        start = samples[jnp.argmax(gains)], spacing[jnp.argmax(gains)], jnp.max(gains)
        (point, _, height), lowest = jax.lax.scan(step, start, constant(_compass(len(force))))
        return point, jnp.where((height < np.inf) & (lowest[-1] >= (1 - _LEVEL) * height), height, -np.inf)

    with jax.numpy_rank_promotion("allow"):
        present = terms(force)
        peaks, gains = jax.vmap(climb)(*(part.reshape(_GROUPS, -1, len(force)) for part in _samples(model, force)))
        distances = jnp.sum((peaks - force) ** 2, axis=1)
    chosen = jnp.argmin(jnp.where(gains >= (1 - _SAME_GAIN) * jnp.max(gains), distances, np.inf))
    found = jnp.where(jnp.max(gains) > 0, gains[chosen], 0)
    if excess is not None and density is not None:
        found -= dot(jnp.maximum(density, 0), jnp.where(mixed & jnp.isfinite(excess), jnp.maximum(-excess, 0), 0))
    return Best(jnp.where(found > 0, peaks[chosen], force), jnp.maximum(found, 0))
