"""The weight that is added to the effort in the linearised equations, as in Levenberg's method.

The least lets a flat valley count as a minimum, and keeps Newton's method from running along it. More is an inertia
correction: where Jacobi's condition fails, the damping grows until it holds, and the step then leads off the saddle.
"""

from typing import Any

from jaxtyping import Bool

from ..._numerics.arrays import by_precision
from ..._numerics.driver import xp
from .lanes import Each

_LEAST = 1e-4, 1e-2  # In float64 and float32.
# Of the least: how far a constraint gives way to its price. Like IPOPT's δ_c, it allows redundant constraints.
_GIVE = 1 / 30
_MOST = 0.9  # From 1 up, the steps would not converge.
# A step that is `_VALLEY` times its residual runs along a flat valley. There the damping may be `FLAT` times the least,
# as the slope that `Collocation` accepts there is.
_VALLEY, FLAT = 100, 10
_LEVEL = 0.04  # Times the least: a slope along a valley for which that damping makes the step short enough to end on.
# A step shorter than `_NEAR` is close to a stationary path, whose curvature may be slight. A longer one is not.
_NEAR = 0.03
_FIRST_WHEN_FAR = 0.1
_RISE_WHEN_NEAR, _RISE_WHEN_FAR = 30, 3
_FALL_WHEN_NEAR, _FALL_WHEN_FAR = 10, 2


def least() -> float:
    return by_precision(*_LEAST)


def give() -> float:
    return _GIVE * least()


def is_slight(damping: Each) -> Bool[Any, " n"]:
    """Whether Jacobi's condition with this damping proves a minimum."""
    return damping <= FLAT * least()


def can_rise(damping: Each) -> Bool[Any, " n"]:
    return damping < _MOST


def following(damping: Each, needs_more: Bool[Any, " n"], length: Each, residual: Each) -> Each:
    """For the next pass, after a step of this `length` from this `residual`."""
    is_near = length < _NEAR
    raised = xp.where(is_near, _RISE_WHEN_NEAR * damping, xp.maximum(_RISE_WHEN_FAR * damping, _FIRST_WHEN_FAR))
    lowered = damping / xp.where(is_near, _FALL_WHEN_NEAR, _FALL_WHEN_FAR)
    lowered = xp.where(is_slight(lowered), least(), lowered)
    in_valley = xp.where(damping * length < _LEVEL * least(), FLAT * least(), least())
    kept = xp.where(length > _VALLEY * residual, in_valley, damping)
    return xp.where(needs_more, xp.minimum(raised, _MOST), xp.where(is_slight(damping), kept, lowered))
