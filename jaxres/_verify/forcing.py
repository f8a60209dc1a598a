"""The conditions on the forcing: at each time it maximises H, nearby and far away."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from .._numerics.arrays import Scalar, ratio, relative, take
from .._numerics.driver import xp
from .._problem.maximum import best_force
from .flow import Flow
from .waveforms import Values

_COSTATE_ERROR = 0.5  # The error in G that is allowed for, as a part of the tolerance on the cost.
_SEARCHED = np.s_[:, 1::2]  # The nodes of each window at which a distant forcing is looked for.
# A gain of up to so many times that of Newton's step belongs to the same peak.
_NEARBY = 2


class Ascent(NamedTuple):
    """Newton's step on H in each input, within the bounds and any waveform."""

    gradients: Values  # ∂H/∂F, which with no weight on the effort is the switching function.
    slopes: Values  # Their projection onto the waveform.
    steps: Values
    gains: Values  # In H, less what an allowed error in G would explain.
    projected: Values  # The part of the slope that no bound holds back.


def _room_and_span(flow: Flow, slopes: Values, sizes: Values) -> tuple[Values, Float[Array, " p"]]:
    """The distance uphill to a bound; and the range of each input.

    Without two bounds, that range is F's own size, or as much as would be worth the whole cost.
    """
    candidate, forces = flow.candidate, flow.windows.forces
    span = xp.maximum(xp.abs(forces).max(axis=(0, 1)), ratio(candidate.size, flow.windows.integral(sizes)))
    if candidate.model.bounds is None:
        return xp.full(forces.shape, np.inf), span
    low, high = candidate.model.bounds
    room = xp.maximum(xp.where(slopes > 0, high - forces, forces - low), 0)
    return room, xp.where(high - low < np.inf, high - low, span)


def ascent(flow: Flow, costates: Float[Array, "w q d"], input_curvatures: Values) -> Ascent:
    """`input_curvatures` is how much −H curves in each input beside the effort's own weight, if at all."""
    candidate, forces, weight = flow.candidate, flow.windows.forces, flow.candidate.model.effort_weight
    gradients, curvature = flow.input_gradients(costates) - weight * forces, weight + input_curvatures
    sizes = flow.input_gradient_sizes(xp.abs(costates).max(axis=(0, 1)))
    slopes = gradients
    if (waveform := flow.waveform) is not None:
        slopes, curvature, sizes = waveform.project(gradients), waveform.average(curvature), waveform.average(sizes)
    room, span = _room_and_span(flow, slopes, sizes)
    farthest = xp.where((curvature == 0) & (room == np.inf), span, room)

    def length(slope: Values) -> Values:
        return xp.minimum(xp.where(curvature > 0, ratio(slope, curvature), farthest), farthest)

    steep = xp.abs(slopes)
    significant = xp.maximum(steep - _COSTATE_ERROR * candidate.cost_tolerance * sizes, 0)
    gains = length(significant) * (significant - curvature * length(significant) / 2)
    singular = (significant == 0) & (curvature == 0)
    steps = xp.where(singular, 0, xp.sign(slopes) * length(steep))
    if not candidate.model.has_cost:  # F is then determined at each time. G is made to agree with it off the bounds.
        projected = xp.where(candidate.is_free(forces), slopes / curvature, 0)
    else:
        wanted = xp.where(curvature * span > steep, ratio(steep, curvature), span)
        projected = slopes * xp.where(room < wanted, ratio(room, wanted), 1)
    return Ascent(gradients, slopes, steps, gains, projected)


def stationarity(flow: Flow, found: Ascent) -> Scalar:
    """The error in F relative to F; or with costs, the root of what H could gain relative to the cost.

    The two agree where the effort is the whole cost. But only the second means anything where it is a small part, as a
    forcing that switches, chatters or is singular is not determined at each time.
    """
    candidate, windows = flow.candidate, flow.windows
    if candidate.model.has_cost:
        return xp.sqrt(relative(windows.integral(found.gains).sum(), candidate.size))
    return xp.sqrt(relative(windows.integral(found.steps**2).sum(), windows.integral(windows.forces**2).sum()))


def distant_gain(flow: Flow, costates: Float[Array, "w q d"], found: Ascent) -> Scalar:
    """The integral of what another peak of H would gain, relative to the cost."""
    candidate, windows = flow.candidate, flow.windows
    model, costates = candidate.model, costates / candidate.scale
    times, states, forces, nodes = take((windows.times, windows.states, windows.forces, costates), _SEARCHED)
    best = best_force(model, times, states, forces, nodes, take(windows.densities, _SEARCHED))
    nearby = (found.slopes * found.steps)[_SEARCHED]
    change = model.rates(times, states, best.force, nodes).rate - flow.rates[_SEARCHED] * candidate.scale
    terms = (xp.abs(change) * xp.abs(costates).max(axis=(0, 1))).sum(axis=-1)
    allowance = _COSTATE_ERROR * candidate.cost_tolerance * terms
    gains = xp.maximum(best.gain - allowance - _NEARBY * nearby.sum(axis=-1), 0)
    return relative((windows.widths * gains.mean(axis=1)).sum(), candidate.size)
