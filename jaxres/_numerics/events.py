"""Where functions that are known at the nodes of an adaptive step first change sign, in lanes."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .adaptive import NODES
from .arrays import Scalar, constant, ratio
from .lanes import mixed, stored
from .mesh import lagrange

_INTERVALS = 24  # Of a step. Over one of them a function that the step follows is all but a parabola.
_FRACTIONS = np.arange(-1, _INTERVALS + 2) / _INTERVALS  # With one more beyond each end.
_RESAMPLED = lagrange(NODES, _FRACTIONS)


def first_zero(
    values: Float[Array, "q events lanes"], margin: Scalar
) -> tuple[Float[Array, "events lanes"], Bool[Array, "events lanes"]]:
    """The fraction of the step at which each event needs it to end, or infinity; and whether it crosses zero there.

    One that comes so near zero between two samples that it may dip through needs the step to end at its nearest
    approach, unless that is within `margin` of an end already. A function that starts at zero counts as positive.
    """
    fine = stored(mixed(_RESAMPLED, values) * jnp.where(values[:1] < 0, -1, 1))
    fractions = constant(_FRACTIONS)[1:-1, None, None]
    before, here, after = fine[:-2], fine[1:-1], fine[2:]

    secant = fractions + jnp.maximum(ratio(here, here - after), 0) / _INTERVALS
    crossing = jnp.where(after < 0, secant, np.inf)[:-1].min(axis=0)

    bend = before - 2 * here + after
    shift = ratio(before - after, 2 * bend)
    vertex = fractions + shift / _INTERVALS
    may_dip = (jnp.abs(shift) <= 0.5) & (here - bend * shift**2 / 2 < bend / 8) & (bend > 0)
    approach = jnp.where(may_dip & (vertex > margin) & (vertex < 1 - margin), vertex, np.inf).min(axis=0)
    return jnp.minimum(crossing, approach), (crossing <= approach) & (crossing <= 1)
