"""Inequalities along the path and at its end, by a primal-dual penalty-barrier method.

Each is g + s = e, with a slack s > 0 under a logarithmic barrier and a stretch e under a quadratic penalty, which
stiffens as the barrier falls. So every subproblem is feasible and has an interior, even from a start that runs through
an obstacle, or where the target lies on a constraint.

All of them are held in one vector: those at the nodes, and then those at the end, whose multipliers are τ times `dual`.
"""

from typing import NamedTuple

from jaxtyping import Array, Float

from ..._numerics.arrays import Scalar
from ..._numerics.driver import xp
from .barrier import centred, longest, smoothed_positive

Each = Float[Array, " inequalities"]
_GIVE, _MOST_GIVE = 0.1, 0.01  # The stretch for a unit multiplier, without units: times the barrier's weight, at most.


class Move(NamedTuple):
    slack: Each
    stretch: Each
    dual: Each


class Slacks(NamedTuple):
    slack: Each
    stretch: Each
    dual: Each
    give: Each  # The stretch for each unit of `dual`.
    weight: Scalar  # Of the barrier, in the units of F².

    @classmethod
    def around(cls, values: Each, dual: Each, units: Each, force: Scalar, weight: Scalar) -> "Slacks":
        """A point on the central path, near these `values` and this guess of the multipliers."""
        slack = units * smoothed_positive(-values / units - xp.maximum(dual, 0) * units / force**2, weight / force**2)
        give = _give(units, force, weight)
        return cls(slack, give * weight / slack, weight / slack, give, weight)

    def stiffened(self, units: Each, force: Scalar) -> "Slacks":
        give = xp.minimum(self.give, _give(units, force, self.weight))
        return self._replace(stretch=xp.minimum(self.stretch, give * self.dual), give=give)

    @property
    def cost(self) -> Each:
        return self.stretch**2 / (2 * self.give) - self.weight * xp.log(self.slack)

    @property
    def off_centre(self) -> Scalar:
        return xp.max(xp.abs(self.slack * self.dual - self.weight))

    @property
    def compliance(self) -> Each:
        """How far g moves for each unit of `dual`, in a Newton step."""
        return self.slack / self.dual + self.give

    def gaps(self, values: Each) -> Each:
        return values + self.slack - self.stretch

    def centred_gaps(self, values: Each) -> Each:
        """With the slack and the stretch that the multipliers call for."""
        return values + self.weight / self.dual - self.give * self.dual

    def step(self, dual: Each, centres: Scalar) -> Move:
        """What goes with a step in the multipliers. If it `centres`, it also heads for the central path."""
        slack = centres * (self.weight / self.dual - self.slack) - self.slack / self.dual * dual
        return Move(slack, centres * (self.give * self.dual - self.stretch) + self.give * dual, dual)

    def longest(self, step: Move) -> Scalar:
        return longest(self.slack, step.slack)

    def moved(self, step: Move, correction: Move, length: Scalar) -> "Slacks":
        """The multipliers take all of their step that they can."""
        slack, stretch, _ = (length * (a + length * b) for a, b in zip(step, correction, strict=True))
        dual = centred(self.dual, step.dual, self.weight / (self.slack + slack))
        return self._replace(slack=self.slack + slack, stretch=self.stretch + stretch, dual=dual)

    def widened(self, values: Each) -> "Slacks":
        """Where there is more room than the step foresaw, the slack takes it up."""
        return self._replace(slack=xp.where(self.slack > 0, xp.maximum(self.slack, self.stretch - values), self.slack))


def _give(units: Each, force: Scalar, weight: Scalar) -> Each:
    return xp.minimum(_GIVE * weight / force**2, _MOST_GIVE) * (units / force) ** 2
