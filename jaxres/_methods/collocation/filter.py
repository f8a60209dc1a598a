"""The filter: a trial is accepted if it beats each earlier point in either feasibility or cost.

Near the constraints it compares Lagrangians in place of costs, which lets a step follow a curved valley.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from ..._numerics.arrays import Flag, Scalar, constant
from ..._numerics.driver import xp
from ..._problem.model import Model
from .point import Point
from .scaling import Units

_ENTRIES = 8  # The oldest is forgotten.
MARGIN = 1e-5  # By which a trial must beat an entry, relative to its violation.
_NEAR = 1  # The violation below which multipliers mean enough to compare Lagrangians.


class Measures(NamedTuple):
    """Of a point, in the present units."""

    violation: Scalar  # The defects and the miss together.
    cost: Scalar  # The effort with the barrier,
    lagrangian: Scalar  # and with the constraints too.

    def beat(self, others: Float[Array, "k 3"], noise: float, rise: Scalar | None) -> Flag:
        """Where the violations are all `noise`, the Lagrangian may grow by `rise`; or if that is None, by anything."""
        violations, costs, lagrangians = others.T
        near = xp.maximum(violations, self.violation) < _NEAR
        lower = xp.where(near, self.lagrangian - lagrangians, self.cost - costs) <= -MARGIN * violations**2
        if rise is not None:
            fell = self.violation + noise <= (1 - MARGIN) * violations
            level = (self.violation <= violations + noise) & (self.lagrangian - lagrangians <= rise)
            return xp.all(lower | fell | level)
        return xp.all(lower | (self.violation <= (1 - MARGIN) * violations + noise))


def measure(model: Model, point: Point, units: Units) -> Measures:
    unit, cost = units.force**2 * point.duration, point.cost
    return Measures(point.violation(model, units), cost / unit, (cost + point.owed) / unit)


def empty_filter() -> Array:
    return xp.asarray(constant(np.full((_ENTRIES, 3), np.inf)))
