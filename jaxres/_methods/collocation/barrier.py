"""The logarithmic barrier on slacks s > 0, with multipliers z > 0. Equations are numbered as in `options`."""

from jaxtyping import Array

from ..._numerics.arrays import Scalar, by_precision
from ..._numerics.driver import xp
from .options import OPTIONS


def lowered(barrier: Scalar, last: Scalar | float) -> Scalar:
    """The next μ (7)."""
    return xp.maximum(last, xp.minimum(OPTIONS.barrier_factor * barrier, barrier**OPTIONS.barrier_power))


def longest_step(values: Array, change: Array, barrier: Scalar) -> Scalar:
    """The greatest length, up to 1, that goes no more than a fraction of the way to the boundary (8, 15)."""
    most = by_precision(*OPTIONS.most_fraction_to_boundary)
    fraction = xp.clip(1 - barrier, OPTIONS.least_fraction_to_boundary, most)
    return fraction / xp.maximum(xp.max(-change / values), fraction)


def safeguarded(multipliers: Array, slacks: Array, barrier: Scalar) -> Array:
    """No farther from the central path than (16) allows."""
    central = barrier / slacks
    return xp.clip(multipliers, central / OPTIONS.multiplier_safeguard, central * OPTIONS.multiplier_safeguard)


def central_slack(difference: Array, barrier: Scalar) -> Array:
    """The s for which s·z = μ and s − z is `difference`, in the form that does not cancel."""
    root = xp.sqrt(difference**2 + 4 * barrier)
    return xp.where(difference > 0, (difference + root) / 2, 2 * barrier / (root - difference))


def between_bounds(bounds: Array, values: Array, push: Array, barrier: Scalar) -> tuple[Array, Array]:
    """Moves `values` inside their lower and upper `bounds`, near the central path. Also gives the slacks to each.

    `push` is minus the Lagrangian's slope by each value, which a bound that it is pressed against has to balance.
    """
    (low, high), closed = bounds, xp.isfinite(bounds)
    rooms = xp.stack([values - low, high - values])
    push = xp.where(xp.abs(push) > xp.min(rooms, axis=0), push, 0)
    slacks = central_slack(xp.where(closed, rooms + xp.stack([push, -push]), 1), barrier)
    from_low = closed[0] & (~closed[1] | (slacks[0] <= slacks[1]))
    width = xp.maximum(high - low, barrier**2)  # Bounds that coincide are parted, to have an interior.
    nearer = xp.minimum(xp.minimum(slacks[0], slacks[1]), width / 2)
    shared = xp.where(xp.stack([from_low, ~from_low]), nearer[None], (width - nearer)[None])
    slacks = xp.where((closed[0] & closed[1])[None], shared, slacks)
    return xp.where(from_low, low + slacks[0], xp.where(closed[1], high - slacks[1], values)), slacks
