"""The user's clock. Inside, time runs from zero, so that a late start costs the mesh no digits."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float

from .._numerics.arrays import Flag, Module, Scalar, epsilon
from .._numerics.driver import xp

_ROUNDINGS = 8  # A user's own test of t may switch this far from the time that they name.


class Clock(Module):
    t0: Scalar
    jump_ts: Float[Array, " j"] | None

    @property
    def jumps(self) -> Float[Array, " j"]:
        """As times since the start."""
        assert self.jump_ts is not None
        return self.jump_ts - self.t0

    def margin(self, t: Any) -> Array:
        """From this far off, a function is read on one definite side of a jump at `t`."""
        return _ROUNDINGS * epsilon() * (xp.abs(self.t0) + t)

    def __call__(self, start: Any, width: Any, fraction: Any) -> Array:
        """The time at `fraction` of a step, kept on the step's own side of a jump at either end."""
        margin = xp.minimum(self.margin(start + width), width / 2)
        return start + xp.clip(fraction * width, margin, width - margin)

    def nearest_jump(self, t: Scalar) -> tuple[Scalar, Flag]:
        """Also says whether `t` is on it."""
        nearest = self.jumps[xp.argmin(xp.abs(self.jumps - t))]
        return nearest, xp.abs(nearest - t) <= self.margin(t)

    def next_jump(self, t: Scalar) -> Scalar:
        return xp.min(xp.where(self.jumps > t, self.jumps, np.inf))


def instant(clock: Any, start: Any, width: Any, fraction: Any) -> Array:
    """The time at `fraction` of a step. `clock` is None where nothing jumps."""
    return start + fraction * width if clock is None else clock(start, width, fraction + 0 * start)
