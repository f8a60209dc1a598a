"""One step of Newton's method on a batch of extremals, in their units: its length, and where it leads."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool

from ..._numerics.driver import xp
from . import damping
from .ending import Change, Ending
from .extremals import Extremals
from .lanes import Each
from .march import Changes

_LONGEST = 1.25  # Enough to take away all of the forcing.
LONGEST_STRETCH = 0.25  # In log τ, which keeps an oscillation roughly in phase.
# What the last step may leave of second order, in multiples of `rtol`. Its length times the residual is left in the
# cost, and about half its square in the gaps, which a `solve` holds to ten tolerances.
_LEFT_IN_COST, _LEFT_IN_GAPS = 0.1, 20
_FINEST_SLOPE = 1e-8  # The least error of stationarity that a `solve` asks for.
_CANCELLED = 10  # Times the least damping. A step that leaves less of G is taken to leave none.


class ShootingStep(NamedTuple):
    ending: Ending
    change: Change
    changes: Changes
    length: Each
    share: Each  # Of it that may be taken.

    @classmethod
    def of(cls, ending: Ending) -> "ShootingStep":
        change = ending.change()
        changes = ending.marched.changes(change.weights, change.log_duration)
        stretch, delays = xp.abs(change.log_duration), changes.delays / ending.marched.extremals.duration
        moves = changes.nodes.reshape(-1, len(stretch)), change.end, delays, stretch[None]
        length = xp.abs(xp.concatenate(moves)).max(axis=0)
        share = xp.minimum(xp.minimum(_LONGEST / length, LONGEST_STRETCH / stretch), 1)
        return cls(ending, change, changes, length, share)

    def is_last(self, rtol: float) -> Bool[Any, " n"]:
        """Whether it lands within the tolerances. The damping times its length is the slope that it leaves."""
        ending, change, length = self.ending, self.change, self.length
        at_end = xp.maximum(xp.abs(change.end).max(axis=0), xp.abs(change.log_duration))
        errors = [
            length * ending.residual / _LEFT_IN_COST,
            length**2 / _LEFT_IN_GAPS,
            at_end**2,
            ending.breach(change),
            damping.least() * length * min(rtol / _FINEST_SLOPE, 1),
        ]
        return xp.stack(errors).max(axis=0) <= rtol

    def totals(self) -> tuple[Each, Each]:
        """The effort and the cost, after it."""
        ending, integrals = self.ending, self.changes.integrals
        effort = ending.marched.integrals[0] + self.share * integrals[0]
        return effort, ending.cost + self.share * (ending.priced(integrals) + ending.gain(self.change))

    def extremals(self, is_final: Bool[Any, " n"], rtol: float) -> Extremals:
        """After it."""
        old, change, share = self.ending.marched.extremals, self.change, self.share
        d, nodes = len(old.units.states), old.nodes + share * self.changes.nodes * old.units.pairs
        before, after = (xp.abs(own).max(axis=0) / old.units.pairs for own in (old.nodes, nodes))
        is_forced = ~(after[d:].max(axis=0) < _CANCELLED * damping.least() * before[d:].max(axis=0))
        # What the damping and the give leave of a component that should stand still would pass for its motion.
        left = damping.least() * self.length + damping.give() * xp.abs(change.multiplier).max(axis=0, initial=0)
        is_still = is_final & (after * xp.maximum(self.ending.marched.growth, 1) < _CANCELLED * left + rtol)
        nodes *= ~is_still & (is_forced | (np.arange(2 * d)[:, None] < d))
        multiplier = old.multiplier + share * change.multiplier * old.units.cost / self.ending.constraint_unit
        duration = xp.clip(old.duration * xp.exp(share * change.log_duration), *self.ending.limits)
        # To first order in the stretch, as the nodes have moved.
        times = old.junctions.times + share * (
            self.changes.delays / old.duration - old.junctions.times * change.log_duration
        )
        junctions = old.junctions._replace(
            times=times, jumps=is_forced * (old.junctions.jumps + share * self.changes.jumps)
        )
        return Extremals(nodes, is_forced * multiplier, duration, old.units, junctions)
