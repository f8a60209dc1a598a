"""Bounds on the forcing, by a primal-dual interior-point method. An open side has a slack of 1 and no multiplier."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from ..._numerics.arrays import Scalar, constant
from ..._numerics.driver import xp
from .radau import Forces

Sides = Float[Array, "2 n stages p"]  # The lower, then the upper.
_INWARD = np.array([1, -1]).reshape(2, 1, 1, 1)
_TO_BOUNDARY = 0.995  # The share of the way to a bound that one step may go.
_OFF_CENTRE = 1e10  # The factor by which a multiplier may stray from the central path.
_GAP = 1e-6  # Of √μ. Bounds that coincide are parted by this much, to have an interior.


class Barrier(NamedTuple):
    """The slacks are kept apart from the forcing, as their difference from a bound would be lost to rounding."""

    slack: Sides
    dual: Sides
    closed: Float[Array, "2 1 1 p"]  # 1 where there is a bound, else 0.
    weight: Scalar  # μ, in the units of F².

    @classmethod
    def around(cls, bounds: Float[Array, "2 p"], demand: Forces, weight: Scalar) -> tuple["Barrier", Forces]:
        """A point near the central path where BᵀG is `demand`, and its forcing: a smoothed clip of that."""
        closed = xp.isfinite(bounds)[:, None, None]
        low, high = xp.where(closed, bounds[:, None, None], 0)
        both = closed[0] & closed[1]
        high = xp.where(both, xp.maximum(high, low + _GAP * xp.sqrt(weight)), high)
        slack = smoothed_positive(xp.stack([demand - low, high - demand]), weight)
        slack = xp.where(both[None], slack * ((high - low) / (slack[0] + slack[1]))[None], slack)
        force = xp.where(closed[0], low + slack[0], xp.where(closed[1], high - slack[1], demand))
        force = xp.where(both & (slack[1] < slack[0]), high - slack[1], force)
        slack, mask = xp.where(closed, slack, 1), closed.astype(slack.dtype)
        return cls(slack, mask * weight / slack, mask, weight), force

    @property
    def cost(self) -> Forces:
        return -self.weight * xp.sum(xp.log(self.slack), axis=0)

    @property
    def slope(self) -> Forces:
        """Of `cost`, by the forcing."""
        return -xp.sum(constant(_INWARD) * self.closed * self.weight / self.slack, axis=0)

    @property
    def push(self) -> Forces:
        """What the bounds take from BᵀG: the multipliers' counterpart of `slope`."""
        return self.dual[1] - self.dual[0]

    @property
    def curvature(self) -> Forces:
        return xp.sum(self.dual / self.slack, axis=0)

    @property
    def off_centre(self) -> Scalar:
        return xp.max(xp.abs(self.slack * self.dual - self.closed * self.weight))

    def longest(self, step: Forces) -> Scalar:
        """The greatest length, up to 1, at which `step` in the forcing keeps inside the bounds."""
        return longest(self.slack, constant(_INWARD) * self.closed * step[None])

    def moved(self, step: Forces, taken: Forces) -> "Barrier":
        """After Newton's `step` in the forcing, of which it has `taken` a part. The multipliers take all they can."""
        inward = constant(_INWARD) * self.closed
        change = (self.closed * self.weight - self.dual * inward * step[None]) / self.slack - self.dual
        slack = self.slack + inward * taken[None]
        return self._replace(slack=slack, dual=centred(self.dual, change, self.closed * self.weight / slack))


def smoothed_positive(values: Array, weight: Scalar) -> Array:
    """Chen, Harker, Kanzow and Smale's smoothing of max(·, 0), in the form that does not cancel."""
    root = xp.sqrt(values**2 + 4 * weight)
    return xp.where(values > 0, (values + root) / 2, 2 * weight / (root - values))


def longest(values: Array, change: Array) -> Scalar:
    """The greatest length, up to 1, at which `change` keeps all `values` positive."""
    return xp.minimum(1, xp.min(xp.where(change < 0, -_TO_BOUNDARY * values / change, 1)))


def centred(dual: Array, change: Array, centre: Array) -> Array:
    """Multipliers after as much of `change` as they can take, not too far from those on the central path."""
    return xp.clip(dual + longest(dual, change) * change, centre / _OFF_CENTRE, centre * _OFF_CENTRE)
