"""The conditions on whatever else is chosen: a free τ, a free start and free parameters."""

import numpy as np
from jaxtyping import Array, Bool, Float

from .._numerics.arrays import Flag, Scalar, ratio, relative
from .._numerics.driver import xp
from .candidate import Candidate
from .terminus import Terminus

# Where one term of the slope by τ is absent, the other is measured against this part of cost/τ. That is phased in as
# their balance goes from `_ONE_SIDED` to 1.
_FLOOR, _ONE_SIDED = 0.05, 0.9
_MINOR = 0.01  # An effort that is less than this part of the cost makes no shelves in it.


def _projected(slope: Array, below: Array, above: Array) -> Array:
    """|slope|, or less where a limit stops the descent: the root of the cost that could be saved, as that is.

    All are without units. `below` and `above` are the room to each limit.
    """
    room = xp.maximum(xp.where(slope > 0, below, above), 0)
    return xp.sqrt(xp.abs(slope) * xp.minimum(xp.abs(slope), room))


def _duration_slopes(candidate: Candidate, end: Terminus) -> Float[Array, " sides"]:
    """∂cost/∂τ = ∂Φ/∂t − H, over the sum of its terms: what drifting saves, and the forcing's own share.

    On a shelf both vanish together. Their quotient does not, so a shelf does not pass. But a cost that the effort
    hardly touches has no shelves, and where the ends are tied the terms may vanish by the mere choice of phase.
    """
    assert end.terms is not None
    drift, share = (candidate.multiplier * end.jacobian[:, 0]).sum() - end.terms[:, 0], end.terms[:, 1]
    terms = xp.abs(drift) + xp.abs(share)
    one_sided = xp.maximum(xp.abs(ratio(drift - share, terms)) - _ONE_SIDED, 0) / (1 - _ONE_SIDED)
    shelfless = 1 - ratio(candidate.weight * candidate.effort, _MINOR * candidate.size)
    floor = xp.maximum(_FLOOR * one_sided**2, 1 if candidate.model.ties_ends else shelfless)
    return ratio(drift - share, terms + floor * candidate.size / candidate.duration)


def duration_residual(candidate: Candidate, end: Terminus) -> tuple[Scalar, Flag]:
    """Also says whether τ is held on a limit, or in the kink at a jump."""
    model, tau = candidate.model, candidate.duration
    if model.limits is None:
        return xp.abs(tau / model.duration - 1), xp.array(True)
    slopes = _duration_slopes(candidate, end)
    below, above = 1 - model.limits[0] / tau, model.limits[1] / tau - 1
    shorter, longer = xp.maximum(slopes[0], 0), xp.minimum(slopes[-1], 0)  # They differ only across a jump.
    residual = xp.maximum(_projected(shorter, below, above), _projected(longer, below, above))
    held = (below < shorter) | (above < -longer) | ((slopes[0] < 0) & (slopes[-1] > 0))
    return xp.maximum(residual, -xp.minimum(below, above)), held


def _rooms(candidate: Candidate) -> tuple[Float[Array, " k"], Float[Array, " k"]]:
    """From each free value down to its lower limit and up to its upper, in units of its scale."""
    choices = candidate.model.choices
    assert choices is not None
    scale = candidate.scale[choices.rows]
    return (candidate.chosen - choices.limits[0]) / scale, (choices.limits[1] - candidate.chosen) / scale


def is_movable(candidate: Candidate) -> Bool[Array, " k"]:
    """The free values that are on no limit."""
    return xp.minimum(*_rooms(candidate)) > candidate.shape_tolerance


def choice_residuals(candidate: Candidate, costates: Float[Array, "w q d"]) -> dict[str, Scalar]:
    """∂cost/∂q is minus the G of q at the start, less that of the component of x0 which q stands for, if any."""
    if (choices := candidate.model.choices) is None:
        return {}
    components, first = np.array(choices.layout.components, int), costates[0, 0]
    count, slopes = len(components), -first[choices.rows]
    slopes = xp.concatenate([
        relative(slopes[:count] - first[components], xp.abs(costates).max()), relative(slopes[count:], candidate.size)
    ])  # fmt: skip
    below, above = _rooms(candidate)
    beyond = -xp.minimum(below, above) * candidate.shape_tolerance / candidate.cost_tolerance
    residuals = xp.maximum(_projected(xp.clip(slopes, -1, 1), below, above), beyond)
    parts = {"start": residuals[:count], "parameters": residuals[count:]}
    return {name: part.max() for name, part in parts.items() if len(part)}
