"""What errors are measured against. None of it depends on where a quantity's zero lies, or on its unit."""

import numpy as np
from jaxtyping import Array, Float

from .._numerics.arrays import Scalar, epsilon, magnitudes, ratio
from .._numerics.driver import xp
from .._problem.model import Model
from .lobatto import apply
from .nodes import Nodes, each
from .terminus import Terminus
from .waypoints import Passages

# A component's scale is no less than this part of how far the terms in its rate could move it.
_LEAST_RANGE = 1e-3
_COUPLINGS = 3  # That is followed along so many couplings, from one component to the next.
_ROUNDINGS = 1000  # An error of so many in a state is always within tolerance.
# The size of the cost stays between these times how much it varies. So a constant in it hides no error.
_COST_RANGE = 1e-2, 10


def _reach(nodes: Nodes, jacobians: Array, ranges: Float[Array, " n"], forces: Array) -> Float[Array, " n"]:
    """How far each component would move if the terms in its rate did not cancel, in the time it takes to respond."""
    windows, n = nodes.windows, len(ranges)
    sizes = xp.where(xp.isfinite(jacobians), xp.abs(jacobians), 0)[:, :, :n]
    input_terms = windows.integral(apply(sizes[..., nodes.d :], xp.abs(forces)))
    couplings = windows.integral(sizes[..., :n])
    responses = 1 + xp.sqrt(couplings * couplings.T).sum(axis=1)
    reach = ranges
    for _ in range(_COUPLINGS):
        reach = xp.maximum(ranges, (input_terms + apply(couplings * (1 - np.eye(n)), reach)) / responses)
    return reach


def state_scale(
    model: Model, nodes: Nodes, linearised: tuple[Array, Array] | None, tolerance: float
) -> tuple[Float[Array, " n"], Scalar]:
    """The range that each of the user's components moves over; and ∫|L| dt.

    The floors are for a component that stands still, whose range is only noise.
    """
    windows = nodes.windows
    states = windows.states[..., : model.size].reshape(-1, model.size)
    ranges = magnitudes(states - states[0])
    rounding = _ROUNDINGS * epsilon() / tolerance * magnitudes(states)
    if linearised is not None:
        rates, jacobians = linearised
        reach = _reach(nodes, jacobians, ranges, windows.forces)
        rests = (ranges <= tolerance * rounding).all()  # Only the rounding of the rates then moves anything.
        rounding = xp.where(rests, _reach(nodes, jacobians, rounding, 0 * windows.forces), rounding)
    else:
        rates, reach = nodes.products(0 * windows.states, 0 * nodes.points)[0][0], ranges.max()
    scale = xp.maximum(xp.maximum(ranges, _LEAST_RANGE * reach), rounding)
    return xp.where(scale > 0, scale, 1), windows.integral(xp.abs(rates[..., -1])) * model.field.integrates


def cost_size(weighted_effort: Scalar, cost: Scalar, variation: Scalar) -> Scalar:
    """|cost|, unless that is mostly a constant, or is near zero by chance. `variation` tells."""
    low, high = (factor * xp.where(xp.isfinite(variation), variation, xp.abs(cost)) for factor in _COST_RANGE)
    return xp.maximum(weighted_effort, xp.where(high > 0, xp.clip(xp.abs(cost), low, high), xp.abs(cost)))


def parameter_sensitivity(
    nodes: Nodes, end: Terminus, multiplier: Array, waypoints: Passages | None, size: Scalar, rows: slice
) -> Float[Array, " k"]:
    """For each free number of `args`: the slope of the cost by it, if the terms of that did not cancel.

    Where they all vanish, as at the bottom of a cost of its own, its curvature stands in for them.
    """
    windows, fractions = nodes.windows, nodes.windows.rule.nodes[:, None]
    costates = windows.costates[:-1, None] * (1 - fractions) + windows.costates[1:, None] * fractions

    def along(direction: Array) -> Array:
        rates, gradients = nodes.products(costates, direction + 0 * nodes.points)[1]
        terms = xp.abs(costates * rates).sum(axis=-1), xp.abs((gradients * direction).sum(axis=-1))
        return windows.integral(xp.stack(terms, axis=-1))

    slopes, curvatures = each(along, xp.eye(nodes.points.shape[-1])[rows]).T
    slopes = slopes + apply(xp.abs(end.jacobian[:, 1:][:, rows].T), xp.abs(multiplier))
    if waypoints is not None:
        slopes = slopes + apply(xp.abs(waypoints.jacobian[:, rows].T), xp.abs(waypoints.multiplier))
    return slopes + xp.sqrt(size * (curvatures + xp.abs(xp.diagonal(end.hessian)[1:][rows])))


def parameter_scale(sensitivity: Array, magnitude: Array, size: Scalar, tolerance: float) -> Float[Array, " k"]:
    """The move that would change the cost by its own size. One that the cost ignores is held only to its magnitude."""
    scale = ratio(size, sensitivity + ratio(tolerance * size, magnitude))
    return xp.where((scale > 0) & xp.isfinite(scale), scale, xp.where(magnitude > 0, magnitude, 1))
