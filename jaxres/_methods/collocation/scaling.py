"""The units that collocation works in, found from the path itself.

Newton's step needs none. Its safeguards do: the shift, the size of a defect, and every tolerance.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from ..._numerics.arrays import Flag, Scalar, by_precision, ratio
from ..._numerics.driver import fori_loop, xp
from ..._problem.model import Model, State
from .radau import Local, States

_DEPTH = 12  # Integrations through which the forcing's effect is followed.
_SHARE = 0.1  # Of what the forcing could do to a component: its unit, if it happens to stay near zero.
_NOISE = 1e-12, 1e-7  # Of the largest component, in float64 and float32: the unit of one that nothing moves.
_DRIFT = 4  # The factor by which a unit may be off before all are renewed.


class Units(NamedTuple):
    state: State
    force: Scalar
    target: Float[Array, " m"]
    path: Float[Array, " r"] | None = None  # Of the path inequality.

    def differ(self, other: "Units") -> Flag:
        own, others = (xp.hstack([part for part in units if part is not None]) for units in (self, other))
        return xp.any(xp.abs(xp.log(own / others)) > np.log(_DRIFT))


def own_rows(model: Model, array: Array, axis: int = -1) -> Array:
    """With zeros for the running cost's integral. That follows from the other states, so no step is taken in it."""
    if not model.field.integrates:
        return array
    return xp.where(
        (np.arange(model.size + 1) < model.size).reshape(
            [-1 if i == axis % array.ndim else 1 for i in range(array.ndim)]
        ),
        array,
        0,
    )


def reach(model: Model, jacobian: Float[Array, "n stages d d+p"], duration: Scalar) -> State:
    """About how far a unit forcing moves each component, by the shortest chain of couplings that leads to it."""
    d, jacobian = jacobian.shape[2], own_rows(model, jacobian, 2)
    sizes = xp.max(xp.where(xp.isfinite(jacobian), xp.abs(jacobian), 0), axis=(0, 1))
    coupling = sizes[:, :d]
    rates = xp.maximum(xp.sqrt(xp.max(coupling * coupling.T, axis=1)), 1 / duration)

    def follow(_: int, moved: State) -> State:
        return xp.where(moved > 0, moved, xp.max(coupling * moved[None], axis=1) / rates)

    return fori_loop(0, min(d - 1, _DEPTH), follow, xp.max(sizes[:, d:], axis=1) / rates)


def extent(model: Model, states: States) -> State:
    return own_rows(model, xp.maximum(xp.max(xp.abs(states), axis=(0, 1)), xp.abs(model.x0)))


def natural_force(sizes: State, reach: State, least: Scalar | int = 0) -> Scalar:
    """The least forcing that moves some component by about its own size, of those that are not all but zero."""
    needed = ratio(sizes, reach)
    largest = xp.maximum(xp.max(needed), least)
    return xp.where(largest > 0, largest, 1)


def worthwhile_force(local: Local, end: tuple[State, Array], reach: State, duration: Scalar) -> Scalar:
    """About the forcing that the costs call for, by Newton's step in each component alone.

    `local` is taken with G = 0 but for the running cost's. `end` holds the terminal cost's gradient and Hessian.
    """
    d, mean = len(reach), xp.mean(xp.abs(local.jacobian[:, :, -1]), axis=(0, 1))
    bends = xp.mean(xp.abs(xp.diagonal(local.hessian, axis1=2, axis2=3)), axis=(0, 1))
    slope, bend = xp.abs(end[0]) / duration + mean[:d], xp.abs(xp.diagonal(end[1])) / duration + bends[:d]
    needed = xp.concatenate([slope * reach / (1 + bend * reach**2), mean[d:] / (1 + bends[d:])])
    return xp.max(xp.where(xp.isfinite(needed), needed, 0))


def state_units(sizes: State, reach: State, force: Scalar) -> State:
    units = xp.maximum(sizes, _SHARE * force * reach)
    largest = xp.where(xp.max(units) > 0, xp.max(units), 1)
    return xp.where(units > 0, xp.maximum(units, by_precision(*_NOISE) * largest), largest)


def row_units(moves: Array, values: Array) -> Array:
    """Of constraints with these `values`, which a unit of the state `moves` this far."""
    units = xp.maximum(moves, _SHARE * xp.abs(values))
    return xp.where(units > 0, units, 1)
