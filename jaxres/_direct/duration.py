"""The search for a free duration: bracket a sign change of the effort's slope in u = log τ, then close in on it.

A small slope alone proves nothing, since effort(τ) has shelves on which the slope touches zero and keeps its sign.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from .._arrays import Flag, Scalar, by_precision, constant, ratio
from .._model import Slope

REACH = 4.0  # The factor by which τ may change before the mesh is checked again.
_LONGEST_STEP = 0.35


class Search(NamedTuple):
    low: Scalar  # The last u at which the effort clearly fell,
    high: Scalar  # and at which it clearly rose.
    u: Scalar  # The previous point,
    slope: Scalar  # its slope,
    curvature: Scalar  # and the last clear estimate of that slope's derivative.
    flat_run: Scalar  # How far the slope has been too small to have a sign.
    vouched: Flag  # A minimum is known to be near, from a coarser mesh or a neighbour, so no bracket is needed.


class Move(NamedTuple):
    search: Search
    step: Scalar  # In u.
    found: Flag
    flat: Flag  # The effort has levelled off and does not rise again.


def begin(bend: Scalar) -> Search:
    low, high, unknown, zero = constant([-np.inf, np.inf, np.nan, 0])
    return Search(low, high, unknown, unknown, bend, zero, bend > 0)


def noise(rtol: float) -> float:
    """Slopes below this have no reliable sign."""
    return by_precision(10, 1) * rtol


def next_move(search: Search, u: Scalar, at: Slope, rtol: float) -> Move:
    slope = at.value
    flat = jnp.abs(slope) <= noise(rtol)
    # Outside a bracket, the balance of two terms that have both died away is noise.
    sign = jnp.where(jnp.isfinite(search.high - search.low), at.balance, slope)
    falls, rises = sign < -noise(rtol), sign > noise(rtol)
    low, high = jnp.where(falls, u, search.low), jnp.where(rises, u, search.high)
    # A bracket that closes on a steep slope had a wrong sign at its far end, from a loosely converged point.
    stale = (high - low <= 4 * rtol) & (jnp.abs(slope) > 100 * noise(rtol))
    low, high = jnp.where(stale & rises, -jnp.inf, low), jnp.where(stale & falls, jnp.inf, high)
    bracketed = jnp.isfinite(high - low)

    has_previous = ~jnp.isnan(search.u)
    last = jnp.where(has_previous, jnp.abs(u - search.u), 0)
    clear = jnp.abs(slope - search.slope) > noise(rtol)
    curvature = jnp.where(clear, ratio(slope - search.slope, u - search.u), search.curvature)
    newton = jnp.where(curvature > 0, -ratio(slope, curvature), jnp.inf)

    was_flat = jnp.abs(search.slope) <= noise(rtol)
    settled = (last < 0.05) & (jnp.abs(newton) <= jnp.where(was_flat, 3 * noise(rtol), rtol / 4))
    vouched = search.vouched & (jnp.abs(newton) < 0.05) & (jnp.abs(at.balance) < 0.5)
    narrow = (high - low <= 4 * rtol) & (jnp.abs(slope) <= 100 * noise(rtol))
    found = (bracketed | vouched) & settled & ~falls & ~rises | narrow
    # Where only a narrow bracket can prove the root, the last step goes just past it.
    leap = jnp.where((falls | rises) & (jnp.abs(newton) < rtol), newton - rtol * jnp.sign(sign), newton)
    progress = ~falls & ~rises | (slope * search.slope < 0) | (jnp.abs(slope) < 0.6 * jnp.abs(search.slope))
    inward = jnp.where(progress & (low < u + leap) & (u + leap < high), leap, (low + high) / 2 - u)

    shortest = 10 * noise(rtol)
    # Outward steps overshoot the predicted root, to get a bracket.
    length = jnp.where(has_previous, jnp.minimum(1.2 * jnp.abs(newton) + shortest, 3 * last), 1.5 * jnp.abs(slope))
    length = jnp.clip(jnp.where(flat, 4 * last, length), shortest, _LONGEST_STEP)
    outward = jnp.where(falls | (flat & jnp.isfinite(low)), length, -length)

    flat_run = jnp.where(flat & was_flat & ~bracketed, search.flat_run + last, 0)
    new = Search(low, high, u, slope, curvature, flat_run, vouched)
    return Move(new, jnp.where(bracketed, inward, jnp.where(vouched, newton, outward)), found, flat_run > 0.3)
