"""A path with no forcing and no cost. Its errors cannot be measured against the cost, so it has a test of its own."""

from typing import Any, NamedTuple

from jaxtyping import Bool

from ..._numerics.driver import xp
from .ending import Ending
from .extremals import Extremals
from .march import applied
from .step import LONGEST_STRETCH

_MET = 0.01  # Of `rtol`: how near the path must come, since no forcing will make up the rest.


class Coasting(NamedTuple):
    extremals: Extremals  # With the τ at which they come nearest.
    meets: Bool[Any, " n"]  # The conditions at the end hold then, to first order,
    is_last: Bool[Any, " n"]  # and that τ is so near that first order will do.

    @classmethod
    def of(cls, ending: Ending, rtol: float) -> "Coasting":
        old, end = ending.marched.extremals, ending.marched.last.y[: len(ending.hessian)]
        values, rates = (xp.where(ending.is_active, own, 0) for own in (ending.constraints, ending.constraint_rates))
        speed = xp.sum(rates**2, axis=0)
        stretch = xp.where(speed > 0, -xp.sum(values * rates, axis=0) / speed, 0)
        stretch = xp.clip(stretch, *xp.log(ending.limits / old.duration)).clip(-LONGEST_STRETCH, LONGEST_STRETCH)
        travel = xp.abs(end - old.nodes[0, : len(end)]) / old.units.states
        is_met = xp.abs(values + stretch * rates) <= _MET * rtol * applied(xp.abs(ending.normals), travel)
        extremals = old._replace(duration=old.duration * xp.exp(stretch), multiplier=0 * old.multiplier)
        return cls(extremals, is_met.all(axis=0) & ~ending.transversality.any(axis=0), stretch**2 <= _MET * rtol)
