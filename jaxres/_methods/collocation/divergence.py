"""Tells a cost with no lower bound, as IPOPT's option `diverging_iterates_tol` does, but whatever the units.

They are renewed as the path grows. So the sign is renewal after renewal, each at a feasible point of lower cost.
"""

from typing import NamedTuple

import numpy as np

from ..._numerics.arrays import Flag, Scalar, by_precision
from ..._numerics.driver import xp
from .options import OPTIONS


class Runaway(NamedTuple):
    growth: Scalar  # The logarithm of the factor by which the units have grown, over the latest such renewals.
    cost: Scalar  # At the last of them.

    @classmethod
    def none(cls, zero: Scalar) -> "Runaway":
        return cls(zero, zero + np.inf)

    def renewed(self, growth: Scalar, cost: Scalar, violation: Scalar) -> "Runaway":
        """After a renewal in which a unit grew by this logarithm. One at an infeasible point says nothing."""
        goes_on = (growth > 0) & (cost < self.cost)
        total = xp.where(goes_on, self.growth + xp.minimum(growth, float(np.log(OPTIONS.most_growth_at_once))), 0)
        feasible = violation < OPTIONS.shrinking_violation
        return Runaway(xp.where(feasible, total, self.growth), xp.where(feasible, cost, self.cost))

    @property
    def is_unbounded(self) -> Flag:
        return self.growth > float(np.log(by_precision(*OPTIONS.diverging_growth)))
