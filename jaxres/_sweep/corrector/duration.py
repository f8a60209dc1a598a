"""The step in a free τ. The cost is often concave in τ, so the step has a trust region of its own."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from ..._methods.collocation.settling import SENSITIVITY
from ..._numerics.arrays import ratio
from ..._numerics.driver import xp
from ..._numerics.lanes import contracted, mixed, spread_over
from ..._problem.model import Model
from .conditions import Each, Errors, Point
from .stretch import SLOPES

# These are in log τ, and took the fewest steps on the benchmark's isotonic map: test_durations_beside_a_shelf.
FIRST_REACH = 0.002  # Of the trust region.
_GROWTH, _RETREAT = 2, 0.4  # The factors by which it grows ahead of a step, and closes in behind one.
_MOST_REACH = 0.03, 0.015  # How far τ may fall; and rise, for which the path past its end must be guessed.
_TRUSTED = 2  # Times the reach: the violation above which the cost's slope by τ is swamped, and τ is held.
_LONGEST_STRETCH = 0.05

Reach = Float[Array, "2 lanes"]  # How far log τ may fall, and rise.


def is_held(errors: Errors, reach: Reach) -> Bool[Array, " lanes"]:
    return errors.feasibility > _TRUSTED * xp.max(reach, axis=0)


def final_power(model: Model, point: Point) -> Each:
    """F·BᵀG at the end, scaled."""
    d, inputs = len(point.starts), model.field.inputs
    demand = contracted(point.parts.costates[-1, :, None, -1], point.nodes.jacobian[-1, :d, -inputs:, -1])
    return xp.abs(contracted(demand, point.force[-1, :, -1])) * point.ends.duration / point.units.cost


def _growth_of_final_power(point: Point) -> Each:
    """The derivative of log |F|² by log t, at the end. On a shelf F(τ) passes through zero, and the cost's slope has a
    double root. Newton's method on the slope over |F(τ)|² does not see that root, and keeps all the others."""
    force, width = point.force[:, :, -1], point.segments.edges[-1] - point.segments.edges[-2]
    rate = mixed(SLOPES[-1:], force)[0] / width[None]
    return ratio(2 * contracted(force[-1], rate), contracted(force[-1], force[-1]))


class TrustRegion(NamedTuple):
    reach: Reach
    firm: Each  # A curvature that no shelf has. Above it, as where a constraint holds τ, Newton's step is trusted.

    @classmethod
    def at(cls, point: Point, holds: Bool[Array, " lanes"], reach: Reach, regularisation: Each) -> "TrustRegion":
        firm = point.units.cost * (1 + SENSITIVITY * regularisation)
        return cls(xp.where(holds[None], 0, reach), firm)

    def step(self, point: Point, slope: Each, curvature: Each) -> Each:
        deflated = curvature - slope * _growth_of_final_power(point)
        u = xp.clip(xp.where(deflated > 0, -ratio(slope, deflated), -xp.sign(slope)), -self.reach[0], self.reach[1])
        return xp.where(curvature > self.firm, -ratio(slope, curvature), u)


def next_reach(reach: Reach, went: Bool[Array, "2 lanes"]) -> Reach:
    """A step that `went` as far as it might may go farther next time, but not all the way back."""
    longer = xp.minimum(_GROWTH * reach, spread_over(np.array(_MOST_REACH), 1))
    return xp.where(went, longer, xp.where(went[::-1], _RETREAT * reach[::-1], reach))


def stretch_in(point: Point, moves: Float[Array, "d n lanes"]) -> tuple[Each, Float[Array, "d n lanes"]]:
    """Splits the scaled `moves` of the states at the edges into a stretch in time, as its logarithm, and the rest."""
    times = point.ends.duration[None] * point.segments.edges[1:]
    shifts = times[None] * point.nodes.integrands[-1, : len(moves)] / point.units.state[:, None]
    stretch = ratio(xp.sum(moves * shifts, axis=(0, 1)), xp.sum(shifts**2, axis=(0, 1)))
    stretch = xp.clip(stretch, -_LONGEST_STRETCH, _LONGEST_STRETCH)
    return stretch, moves - stretch[None, None] * shifts
