"""A path with no forcing and no cost. Its errors cannot be measured against the cost, so it has a test of its own."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from .ending import Ending
from .extremals import Extremals
from .march import applied
from .step import LONGEST_STRETCH

_MET = 0.01  # Of `rtol`: how near the path must come, since no forcing will make up the rest.


class Coasting(NamedTuple):
    extremals: Extremals  # With the τ at which they come nearest.
    meets: Bool[np.ndarray, " n"]  # The conditions at the end hold then, to first order,
    is_last: Bool[np.ndarray, " n"]  # and that τ is so near that first order will do.

    @classmethod
    def of(cls, ending: Ending, rtol: float) -> "Coasting":
        old, end = ending.marched.extremals, ending.marched.arcs[-1].y[: len(ending.hessian)]
        values, rates = (np.where(ending.is_active, own, 0) for own in (ending.constraints, ending.constraint_rates))
        speed = np.sum(rates**2, axis=0)
        stretch = np.where(speed > 0, -np.sum(values * rates, axis=0) / speed, 0)
        stretch = np.clip(stretch, *np.log(ending.limits / old.duration)).clip(-LONGEST_STRETCH, LONGEST_STRETCH)
        travel = np.abs(end - old.nodes[0, : len(end)]) / old.units.states
        is_met = np.abs(values + stretch * rates) <= _MET * rtol * applied(np.abs(ending.normals), travel)
        extremals = old._replace(duration=old.duration * np.exp(stretch), multiplier=0 * old.multiplier)
        return cls(extremals, is_met.all(axis=0) & ~ending.transversality.any(axis=0), stretch**2 <= _MET * rtol)
