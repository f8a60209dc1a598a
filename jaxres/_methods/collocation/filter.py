"""The filter, and the tests by which the line search accepts a trial. Equations are numbered as in `options`."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from ..._numerics.arrays import Flag, Scalar, constant, epsilon
from ..._numerics.driver import lazy_select, xp
from .options import OPTIONS

_ENTRIES = 32  # A compiled program needs a fixed number. `Filter.augmented` says what happens past it.


class Measures(NamedTuple):
    violation: Scalar  # θ, of the constraints.
    objective: Scalar  # φ: the cost and the barrier, with what it would cost to mend the violation.

    def with_margins(self) -> "Measures":
        """The corner of the region in which a trial is no clear improvement on this point (18)."""
        violation, objective = self
        return Measures((1 - OPTIONS.violation_margin) * violation, objective - OPTIONS.objective_margin * violation)


def _at_most(objective: Scalar, limit: Array) -> Flag:
    """But for rounding (Section 3.10)."""
    return objective - limit <= 10 * epsilon() * xp.maximum(xp.abs(objective), 1)


class Filter(NamedTuple):
    """The corners of the forbidden region, and the limits θ_min and θ_max. An empty entry is infinite."""

    violations: Float[Array, " entries"]
    objectives: Float[Array, " entries"]
    small_violation: Scalar
    largest_violation: Scalar

    @classmethod
    def starting_from(cls, violation: Scalar) -> "Filter":
        empty, scale = xp.asarray(constant(np.full(_ENTRIES, np.inf))), xp.maximum(violation, 1)
        return cls(empty, empty, OPTIONS.small_violation * scale, OPTIONS.largest_violation * scale)

    def unstarted(self) -> "Filter":
        """To be `started` at the next point."""
        return self._replace(small_violation=np.nan * self.small_violation)

    def started(self, violation: Scalar) -> "Filter":
        return lazy_select(xp.isnan(self.small_violation), lambda: Filter.starting_from(violation), lambda: self)

    def emptied(self) -> "Filter":
        return self._replace(violations=self.violations + np.inf, objectives=self.objectives + np.inf)

    def admits(self, trial: Measures) -> Flag:
        better = (trial.violation <= self.violations) | _at_most(trial.objective, self.objectives)
        return xp.all(better) & (trial.violation <= self.largest_violation)

    def augmented(self, point: Measures) -> "Filter":
        """With the region about `point` (22). If it is full, its least feasible entry gives way, and becomes θ_max."""
        violation, objective = point.with_margins()
        dominated = (self.violations >= violation) & (self.objectives >= objective)
        violations = xp.where(dominated, np.inf, self.violations)
        slot = np.arange(_ENTRIES) == xp.argmax(violations)
        return Filter(
            xp.where(slot, violation, violations),
            xp.where(slot, objective, self.objectives),
            self.small_violation,
            xp.minimum(self.largest_violation, xp.max(violations)),
        )


def switches(point: Measures, slope: Scalar, length: Scalar) -> Flag:
    """The switching condition (19): the step promises more for the objective than the violation is worth."""
    promise = length * xp.maximum(-slope, 0) ** OPTIONS.switching_objective_power
    return promise > OPTIONS.switching_factor * point.violation**OPTIONS.switching_violation_power


def meets_armijo(point: Measures, trial: Measures, slope: Scalar, length: Scalar) -> Flag:
    """Armijo's condition (20)."""
    return _at_most(trial.objective, point.objective + OPTIONS.armijo_factor * length * slope)


def improves(point: Measures, trial: Measures) -> Flag:
    """Sufficient decrease of one or the other (18)."""
    corner = point.with_margins()
    return (trial.violation <= corner.violation) | _at_most(trial.objective, corner.objective)


def shortest_step(point: Measures, slope: Scalar, small_violation: Scalar) -> Scalar:
    """α_min (23). By the linear models, no shorter step could pass."""
    violation, descent = point.violation, xp.maximum(-slope, 0)
    by_objective = xp.where(descent > 0, OPTIONS.objective_margin * violation / descent, np.inf)
    by_switching = violation**OPTIONS.switching_violation_power / descent**OPTIONS.switching_objective_power
    by_switching = xp.where((descent > 0) & (violation <= small_violation), by_switching, np.inf)
    least = xp.minimum(OPTIONS.violation_margin, xp.minimum(by_objective, OPTIONS.switching_factor * by_switching))
    return OPTIONS.shortest_step_factor * least
