"""The conditions at the end of a march, linearised and without units: Newton's step, and the test for a minimum."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..._numerics import lanes
from ..._numerics.arrays import epsilon
from ..._numerics.driver import put, xp
from ..._problem.model import Model
from . import damping
from .arrival import Landing
from .ends import AtEnd
from .extremals import Units
from .jacobi import Fields, inner
from .lanes import Each
from .march import March, applied

_ATTEMPTS = 3  # At one step. Each leaves of the runaway only the fields' error over the give.


class Change(NamedTuple):
    weights: Float[Any, "d n"]  # Of the Jacobi fields.
    multiplier: Float[Any, "m n"]
    log_duration: Each
    end: Float[Any, "2d n"]  # Of x and G.
    curvature: Each  # The derivative of the slope by log τ, along the extremals of fixed durations.
    at_limit: Bool[Any, " n"]


class Ending:
    def __init__(
        self,
        model: Model,
        marched: March,
        limits: Float[Any, "2 n"],
        values: AtEnd,
        slopes: AtEnd,
        landing: Landing | None,
    ):
        extremals, last = marched.extremals, marched.last
        (states, cost), d = extremals.units, len(extremals.units.states)
        self.model, self.marched, self.limits = model, marched, limits  # Those are of τ.
        self.landing = landing
        self.rates = last.rates[: 2 * d] * extremals.duration / extremals.units.pairs  # By log τ.

        self.cost, self._cost_slopes = self.priced(marched.integrals) + values.cost, slopes.cost
        self.size = xp.maximum(marched.integrals[0] * (not model.weightless), xp.abs(self.cost))  # As in an `Outcome`.

        normals = slopes.constraints[:, :d] * states
        unit = xp.sqrt(xp.sum(normals**2, axis=1) + model.free * slopes.constraints[:, d] ** 2)
        self.constraint_unit = unit = xp.where(unit > 0, unit, 1)
        self.constraints, self.normals = values.constraints / unit, normals / unit[:, None]
        self.multiplier = extremals.multiplier * unit / cost
        is_equality = np.arange(len(unit))[:, None] < model.counts[0]
        self.is_equality, self.is_active = is_equality, is_equality | (self.multiplier + self.constraints > 0)

        self.transversality = (last.y[d : 2 * d] + values.gradient) * states / cost
        self.hessian = slopes.gradient[:, :d] * states[:, None] * states / cost
        if model.choices is not None:  # The damping of the forcing does not reach these.
            chosen = model.choices.rows, model.choices.rows
            stiffness = damping.least() * lanes.spread_over(np.eye(model.field.chosen), 1)
            self.hessian = put(self.hessian, chosen, self.hessian[chosen] + stiffness)

        # The total derivatives by log τ, as the last arc goes on.
        self.constraint_rates = slopes.constraints[:, d] / unit + applied(self.normals, self.rates[:d])
        self.transversality_rates = slopes.gradient[:, d] * states / cost + self.rates[d:]
        self.transversality_rates += applied(self.hessian, self.rates[:d])
        self.slope, self.slope_by_state = values.slope, slopes.slope[:d] * states
        self.slope_by_multiplier = slopes.slope[d + 1 :] * cost / unit
        self.slope_rate = slopes.slope[d] + applied(self.slope_by_state, self.rates[:d])

    def priced(self, integrals: Float[Any, "1|2 n"]) -> Each:
        """What the effort and any running cost add to the cost."""
        return integrals[int(self.model.weightless) :].sum(axis=0)

    @cached_property
    def residual(self) -> Each:
        """The largest, but for the slope by τ."""
        unmet = xp.where(self.is_active, self.constraints, self.multiplier)
        return xp.abs(xp.concatenate([unmet, self.transversality, self.marched.gap[None]])).max(axis=0)

    def renewed_units(self) -> Units:
        marched, d = self.marched, len(self.hessian)
        units, fields = marched.extremals.units, marched.legs.arc.largest_fields[:, : 2 * d].max(axis=0)
        if (choices := self.model.choices) is not None:  # Only the end may put a price on a free value.
            by_end = xp.abs(self.hessian).max(axis=1) * fields[:d] / units.states * units.pairs[d:]
            prices = put(fields[d:], choices.rows, xp.maximum(fields[d:], by_end)[choices.rows])
            fields = xp.concatenate([fields[:d], prices])
        return units.renewed(self.size, marched.largest, fields)

    def _inverse(self) -> Float[Any, "d+m d+m n"]:
        """Of the derivative of transversality and the constraints, by the weights and λ, at a fixed τ."""
        moves, prices = xp.split(self.marched.end[:, :-1], 2)
        normals, is_active = self.normals.swapaxes(0, 1), self.is_active[:, None]
        by_weights = [prices + inner(self.hessian, moves), xp.where(is_active, inner(normals, moves), 0)]
        by_multiplier = [
            normals,
            lanes.spread_over(np.eye(len(is_active)), 1) * xp.where(is_active, -damping.give(), 1),
        ]
        if self.landing is not None:  # What only repeats a landing gives way altogether.
            repeats = (self.landing.repeats * self.constraint_unit[:, None]).swapaxes(0, 1)
            repeats = repeats / np.linalg.norm(repeats, axis=1, keepdims=True).clip(epsilon() ** 2)
            by_multiplier[1] = by_multiplier[1] - inner(repeats, repeats)
        return lanes.inverse(xp.concatenate([xp.concatenate(by_weights), xp.concatenate(by_multiplier)], axis=1))

    def change(self) -> Change:
        """Newton's, with τ inside its limits.

        Where constraints are redundant, their linearisations contradict each other, and λ would run away. So what a
        step leaves unmet is not asked of the next attempt at it.
        """
        inverse, (moves, prices) = self._inverse(), xp.split(self.marched.end[:, -1], 2)
        transversality = self.transversality + prices + applied(self.hessian, moves)
        wanted = xp.where(self.is_active, self.constraints + applied(self.normals, moves), self.multiplier)
        for _ in range(_ATTEMPTS if len(wanted) > 1 else 1):
            change = self._change(inverse, xp.concatenate([transversality, wanted]))
            wanted = wanted - self.is_active * damping.give() * change.multiplier
        return change

    def _change(self, inverse: np.ndarray, residuals: np.ndarray) -> Change:
        """Where the cost curves downward in τ, it goes downhill instead of to the root of the slope."""
        columns, d, solved = self.marched.end, len(self.hessian), -applied(inverse, residuals)
        stretch, curvature = xp.zeros_like(self.slope), xp.ones_like(self.slope)
        at_limit = xp.zeros(len(stretch), bool)
        if self.model.free:
            rates = xp.concatenate([self.transversality_rates, self.is_active * self.constraint_rates])
            per_stretch = -applied(inverse, rates)
            by_columns = applied(columns[:d].swapaxes(0, 1), self.slope_by_state)
            gradient = xp.concatenate([by_columns[:d], self.slope_by_multiplier])
            slope = self.slope + by_columns[d] + applied(gradient, solved)
            curvature = self.slope_rate + applied(gradient, per_stretch)
            downhill = -slope / xp.maximum(xp.abs(curvature), epsilon())
            stretch = xp.clip(downhill, *xp.log(self.limits / self.marched.extremals.duration))
            solved, at_limit = solved + stretch * per_stretch, stretch != downhill
        end = applied(columns[:, :d], solved[:d]) + columns[:, d] + stretch * self.rates
        return Change(solved[:d], solved[d:], stretch, end, curvature, at_limit)

    def gain(self, change: Change) -> Each:
        """What it adds to the terminal cost."""
        d, states = len(self.hessian), self.marched.extremals.units.states
        return applied(self._cost_slopes[:d], change.end[:d] * states) + change.log_duration * self._cost_slopes[d]

    def breach(self, change: Change) -> Each:
        """The most by which a constraint, or the sign of an inequality's multiplier, is wrong after `change`."""
        d = len(self.hessian)
        moved = applied(self.normals, change.end[:d] - change.log_duration * self.rates[:d])
        values = self.constraints + moved + change.log_duration * self.constraint_rates
        pulls = xp.where(self.is_equality, 0, -self.multiplier - change.multiplier)
        return xp.maximum(xp.where(self.is_active, xp.abs(values), values), pulls).max(axis=0, initial=0)

    def is_minimum(self, change: Change) -> Bool[Any, " n"]:
        """Jacobi's condition, with the active constraints as a stiff spring; and the curvature in a free τ."""
        d, give = len(self.hessian), damping.give()
        fields = Fields(*xp.split(self.marched.end[:, :d], 2)).softened(give)
        phase = self.model.field.chosen * np.pi / 2 + self.marched.turn
        normals = xp.where(self.is_active[:, None], self.normals, 0)
        hessian = self.hessian + inner(normals, normals) / give
        is_least_duration = (change.curvature > -damping.least()) | change.at_limit
        return (fields.conjugate_points(phase) == 0) & fields.curves_upward(hessian) & is_least_duration
