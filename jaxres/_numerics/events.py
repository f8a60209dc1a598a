"""Where functions that are known at the nodes of an adaptive step first change sign, or peak, in lanes."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .adaptive import NODES
from .arrays import Scalar, constant, ratio
from .driver import xp
from .lanes import mixed, stored
from .mesh import lagrange

INTERVALS = 24  # Of a step. Over one of them a function that the step follows is all but a parabola.
_FRACTIONS = np.arange(-1, INTERVALS + 2) / INTERVALS  # With one more beyond each end.
_RESAMPLED = lagrange(NODES, _FRACTIONS)
_HIGHEST_TERMS = np.linalg.inv(np.polynomial.chebyshev.chebvander(2 * NODES - 1, len(NODES) - 1))[-2:]


def first_zero(
    values: Float[Array, "q events lanes"], margin: Scalar
) -> tuple[Float[Array, "events lanes"], Bool[Array, "events lanes"]]:
    """The fraction of the step at which each event needs it to end, or infinity; and whether it crosses zero there.

    One that comes so near zero between two samples that it may dip through needs the step to end at its nearest
    approach, unless that is within `margin` of an end already. A function that starts at zero counts as positive.
    """
    fine = stored(mixed(_RESAMPLED, values) * xp.where(values[:1] < 0, -1, 1))
    fractions = constant(_FRACTIONS)[1:-1, None, None]
    before, here, after = fine[:-2], fine[1:-1], fine[2:]

    secant = fractions + xp.maximum(ratio(here, here - after), 0) / INTERVALS
    crossing = xp.where(after < 0, secant, np.inf)[:-1].min(axis=0)

    bend = before - 2 * here + after
    shift = ratio(before - after, 2 * bend)
    vertex = fractions + shift / INTERVALS
    may_dip = (xp.abs(shift) <= 0.5) & (here - bend * shift**2 / 2 < bend / 8) & (bend > 0)
    approach = xp.where(may_dip & (vertex > margin) & (vertex < 1 - margin), vertex, np.inf).min(axis=0)
    return xp.minimum(crossing, approach), (crossing <= approach) & (crossing <= 1)


class Peak(NamedTuple):
    value: Float[Array, "events lanes"]
    fraction: Float[Array, "events lanes"]  # Of the step,
    reach: Float[Array, "events lanes"]  # and about how far from there a positive one falls to zero.


def peak(values: Float[Array, "q events lanes"]) -> Peak:
    """The highest that each is in the step, between the samples too."""
    fine = stored(mixed(_RESAMPLED, values))
    before, here, after = fine[:-2], fine[1:-1], fine[2:]
    slope, bend = (after - before) / 2, before - 2 * here + after
    fractions = constant(_FRACTIONS)[1:-1, None, None]
    shift = jnp.clip(jnp.where(bend < 0, -slope / bend, 0), -1 / 2, 1 / 2)
    shift = jnp.clip(shift, -fractions * INTERVALS, (1 - fractions) * INTERVALS)
    tops = stored(here + shift * (slope + shift * bend / 2))
    value = tops.max(axis=0)

    def at_top(each: Array) -> Array:
        return jnp.where(tops == value[None], each, -np.inf).max(axis=0)

    fall = at_top(jnp.abs(slope + shift * bend)) + jnp.sqrt(jnp.abs(value) * at_top(jnp.abs(bend)) / 2)
    return Peak(value, at_top(fractions + shift / INTERVALS), ratio(value, fall) / INTERVALS)


def roughness(values: Float[Array, "q events lanes"]) -> Float[Array, "events lanes"]:
    """The last two terms of each one's Chebyshev series: about what its polynomial misses."""
    return jnp.abs(mixed(_HIGHEST_TERMS, values)).sum(axis=0)
