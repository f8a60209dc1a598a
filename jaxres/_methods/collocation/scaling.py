"""The units that collocation works in, found from the path itself.

Newton's step needs none. Its safeguards do: the shift, the size of a defect, and every tolerance.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from ..._numerics.arrays import Flag, Scalar, by_precision, dot, ratio
from ..._numerics.driver import fori_loop, xp
from ..._problem.model import Model, State
from .radau import States

_DEPTH = 12  # Integrations through which the forcing's effect is followed.
_SHARE = 0.1  # Of what the forcing could do to a component: its unit, if it happens to stay near zero.
_NOISE = 1e-12, 1e-7  # Of the largest component, in float64 and float32: the unit of one that nothing moves.
_DRIFT = 4  # The factor by which a unit may be off before all are renewed.


class Units(NamedTuple):
    state: State
    force: Scalar
    target: Float[Array, " m"]

    def differ(self, other: "Units") -> Flag:
        return xp.any(xp.abs(xp.log(xp.hstack(self) / xp.hstack(other))) > np.log(_DRIFT))


def reach(jacobian: Float[Array, "n stages d d+p"], duration: Scalar) -> State:
    """About how far a unit forcing moves each component, by the shortest chain of couplings that leads to it."""
    d = jacobian.shape[2]
    sizes = xp.max(xp.where(xp.isfinite(jacobian), xp.abs(jacobian), 0), axis=(0, 1))
    coupling = sizes[:, :d]
    rates = xp.maximum(xp.sqrt(xp.max(coupling * coupling.T, axis=1)), 1 / duration)

    def follow(_: int, moved: State) -> State:
        return xp.where(moved > 0, moved, xp.max(coupling * moved[None], axis=1) / rates)

    return fori_loop(0, min(d - 1, _DEPTH), follow, xp.max(sizes[:, d:], axis=1) / rates)


def extent(model: Model, states: States) -> State:
    return xp.maximum(xp.max(xp.abs(states), axis=(0, 1)), xp.abs(model.x0))


def natural_force(sizes: State, reach: State) -> Scalar:
    """The least forcing that moves some component by about its own size, of those that are not all but zero."""
    needed = ratio(sizes, reach)
    largest = xp.max(needed)
    return xp.where(largest > 0, largest, 1)


def state_units(sizes: State, reach: State, force: Scalar) -> State:
    units = xp.maximum(sizes, _SHARE * force * reach)
    largest = xp.where(xp.max(units) > 0, xp.max(units), 1)
    return xp.where(units > 0, xp.maximum(units, by_precision(*_NOISE) * largest), largest)


def units_of(sizes: State, reach: State, force: Scalar, rows: Float[Array, "m d"], miss: Float[Array, " m"]) -> Units:
    """`rows` and `miss` are ∂K/∂x and K."""
    state = state_units(sizes, reach, force)
    target = xp.maximum(dot(xp.abs(rows), state), _SHARE * xp.abs(miss))
    return Units(state, force, xp.where(target > 0, target, 1))
