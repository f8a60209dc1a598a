"""How far descent goes along a step: backtracking until the merit falls, and a trust radius for the next step.

The search has no loop of its own. Each trial is one pass of descent's loop, which asks what to try next.
"""

from typing import NamedTuple

import numpy as np

from ..._numerics.arrays import Flag, Scalar, by_precision, epsilon, norm
from ..._numerics.driver import NO, YES, xp
from ..descent.orthogonal import Vector

_ARMIJO = 1e-4  # The share of the predicted fall that a step must achieve (Nocedal and Wright 2006, section 3.1).
# Limits on the factor that shortens a rejected step, which safeguard the interpolation (the same book, section 3.5).
_LEAST_FACTOR, _MOST_FACTOR = 0.15, 0.5
_HOPELESS = 0.01  # The lower limit once the step is down to this length: its scale is wrong by orders of magnitude.
_SHORTEST = 1e-60, 1e-30  # The length at which backtracking from z = 0 gives up, in float64 and float32.
_RADIUS_GROWTH = 1.5  # After a full step.


class Line(NamedTuple):
    """The next trial is at the point plus `length` times `step`."""

    step: Vector
    duration: Scalar  # At full length.
    length: Scalar
    slope: Scalar  # Of the merit.
    trusted: Flag  # Any finite trial is accepted.

    @classmethod
    def full(cls, step: Vector, duration: Scalar, slope: Scalar, trusted: Flag = NO) -> "Line":
        return cls(step, duration, xp.ones_like(duration), slope, trusted)


class LineSearch(NamedTuple):
    """Armijo's backtracking, in which each shorter trial is at the minimum of a parabola."""

    line: Line
    radius: Scalar  # The longest step towards the constraint, and along it.

    @classmethod
    def at(cls, z: Vector, duration: Scalar) -> "LineSearch":
        """Its first trial is the start itself."""
        zero = xp.zeros_like(duration)
        return cls(Line.full(xp.zeros_like(z), duration, zero, YES), zero + np.inf)

    def accepts(self, before: Scalar, after: Scalar, rounding: Scalar) -> Flag:
        """Whether a trial that took the merit from `before` to `after` lowered it enough."""
        line = self.line
        return line.trusted | (after <= before + _ARMIJO * line.length * line.slope + rounding)

    def shortened(self, rise: Scalar, finite: Flag) -> Line:
        """The line after a rejected trial, which changed the merit by `rise`."""
        line = self.line
        expected = line.length * line.slope
        factor = -expected / (2 * (rise - expected))
        factor = xp.where(finite & xp.isfinite(factor), factor, 0)
        least = xp.where(line.length < _HOPELESS, _HOPELESS, _LEAST_FACTOR)
        return line._replace(length=line.length * xp.clip(factor, least, _MOST_FACTOR))

    def next_radius(self) -> Scalar:
        """After a trial is accepted. A step that was cut back limits the next, until they succeed in full."""
        line = self.line
        radius = xp.where(line.length < 1, line.length * norm(line.step), _RADIUS_GROWTH * self.radius)
        return xp.where(line.trusted, np.inf, radius)


def has_stalled(line: Line, z: Vector) -> Flag:
    """Whether the next trial would differ from `z` by no more than rounding."""
    return (line.length * norm(line.step) <= 10 * epsilon() * norm(z)) | (line.length < by_precision(*_SHORTEST))
