"""The search for a free duration: bracket a sign change of the effort's slope in u = log τ, then close in on it.

A small slope alone proves nothing, since effort(τ) has shelves on which the slope touches zero and keeps its sign.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._arrays import Flag, Scalar, by_precision, constant, ratio
from .._model import Model, State

REACH = 4.0  # The factor by which τ may change before the mesh is checked again.
_LONGEST_STEP = 0.35


class Search(NamedTuple):
    low: Scalar  # The last u at which the effort clearly fell,
    high: Scalar  # and at which it clearly rose.
    u: Scalar  # The previous point,
    slope: Scalar  # its slope,
    curvature: Scalar  # and the last clear estimate of that slope's derivative.
    flat_run: Scalar  # How far the slope has been too small to have a sign.


class Move(NamedTuple):
    search: Search
    step: Scalar  # In u.
    found: Flag
    flat: Flag  # The effort has levelled off and does not rise again.


def begin() -> Search:
    return Search(*constant([-np.inf, np.inf, np.nan, np.nan, 0, 0]))


def slope_at(model: Model, duration: Scalar, x: State, multiplier: Array, effort: Scalar) -> Scalar:
    return model.duration_slope(duration, x, multiplier, 0.05 * effort / duration)


def noise(rtol: float) -> float:
    """Slopes below this have no reliable sign."""
    return by_precision(10, 1) * rtol


def next_move(search: Search, u: Scalar, slope: Scalar, rtol: float) -> Move:
    falls, rises = slope < -noise(rtol), slope > noise(rtol)
    flat = ~falls & ~rises
    low, high = jnp.where(falls, u, search.low), jnp.where(rises, u, search.high)
    # A bracket that closes on a steep slope had a wrong sign at its far end, from a loosely converged point.
    stale = ~flat & (high - low < 1e-5 * jnp.abs(slope))
    low, high = jnp.where(stale & rises, -jnp.inf, low), jnp.where(stale & falls, jnp.inf, high)
    bracketed = jnp.isfinite(high - low)

    has_previous = ~jnp.isnan(search.u)
    last = jnp.where(has_previous, jnp.abs(u - search.u), 0)
    clear = jnp.abs(slope - search.slope) > noise(rtol)
    curvature = jnp.where(clear, ratio(slope - search.slope, u - search.u), search.curvature)
    newton = jnp.where(curvature > 0, -ratio(slope, curvature), jnp.inf)

    was_flat = jnp.abs(search.slope) <= noise(rtol)
    found = bracketed & flat & (last < 0.05) & (jnp.abs(newton) <= jnp.where(was_flat, 3 * noise(rtol), rtol))
    progress = flat | (slope * search.slope < 0) | (jnp.abs(slope) < 0.6 * jnp.abs(search.slope))
    inward = jnp.where(progress & (low < u + newton) & (u + newton < high), newton, (low + high) / 2 - u)

    shortest = 10 * noise(rtol)
    # Outward steps overshoot the predicted root, to get a bracket.
    length = jnp.where(has_previous, jnp.minimum(1.2 * jnp.abs(newton) + shortest, 3 * last), 1.5 * jnp.abs(slope))
    length = jnp.clip(jnp.where(flat, 4 * last, length), shortest, _LONGEST_STEP)
    outward = jnp.where(falls | (flat & jnp.isfinite(low)), length, -length)

    flat_run = jnp.where(flat & was_flat & ~bracketed, search.flat_run + last, 0)
    new = Search(low, high, u, slope, curvature, flat_run)
    return Move(new, jnp.where(bracketed, inward, outward), found, flat_run > 0.3)
