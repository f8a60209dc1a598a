"""The switches of a bang-bang forcing. Moving one is the only variation that such a forcing has.

An early switch is an impulse θ in F, which a narrow window can stand for. It costs ½|ṡ|θ²/span, where s = BᵀG is the
switching function and the span is that of the bounds (Osmolovskii and Maurer, SIAM, 2012).
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from .._numerics.arrays import ratio
from .._numerics.driver import xp
from .candidate import Candidate
from .lobatto import apply
from .nodes import Windows

_NARROW = 1e-3  # Of the duration: the widest window that stands for an impulse.
# At a switch, s crosses zero at least this fast, in units of its own size over τ. Less may be a singular arc.
_LEAST_SLOPE = 1e-2
_MARGIN = 1.1  # On the cost of moving a switch, for the error of taking a window as an instant.


class Switches(NamedTuple):
    carried: Bool[Array, "w p"]  # The window holds a switch of this input, and is narrow enough to stand for it.
    coarse: Bool[Array, " w"]  # It holds one, but is too wide.
    heights: Float[Array, "w p"]  # The δF that moves a switch by τ.

    def variations(self, others: Float[Array, "w q 2 p"]) -> Float[Array, "w q 2 p"]:
        impulses = self.heights[:, None, None] * np.array([[1], [0]])
        return xp.where(self.carried[:, None, None], impulses, others)

    def stiffness(self, candidate: Candidate, slopes: Float[Array, "w q p"]) -> Float[Array, "w p"]:
        """The second variation of the cost by that move, given s at the nodes."""
        return _MARGIN * xp.abs(_rise(slopes[:, 0], slopes[-1, -1])) * self.heights * candidate.duration


def _rise(starts: Float[Array, "w p"], end: Float[Array, " p"]) -> Float[Array, "w p"]:
    """From each window's start to the next one's, so that a jump in s counts as a very steep crossing."""
    return xp.concatenate([starts[1:], end[None]]) - starts


def find_switches(candidate: Candidate, windows: Windows, matrices: Float[Array, "w q d p"]) -> Switches | None:
    """By the solution's own G. None for a problem that can have none."""
    model, tau = candidate.model, candidate.duration
    if model.weight is None or model.bounds is None or model.waveform is not None:
        return None
    costates, widths = windows.costates * candidate.scale, windows.widths[:, None]
    starts = apply(matrices[:, 0].mT, costates[:-1])
    rise = _rise(starts, apply(matrices[-1, -1].T, costates[-1]))
    size = apply(xp.abs(matrices[:, 0].mT), xp.abs(costates).max(axis=0))
    span = model.bounds[1] - model.bounds[0]
    found = ((starts > 0) != (starts + rise > 0)) & (xp.abs(rise) * tau > _LEAST_SLOPE * size * widths)
    # One that is this near an end may be no switch at all, but only a G that ends at zero.
    inside = (windows.edges[:-1] > 0) & (windows.edges[1:] < windows.edges[-1])
    found &= (span < np.inf) & (widths > 0) & (candidate.weight == 0)
    narrow = widths <= _NARROW * tau
    carried = found & narrow & inside[:, None]
    return Switches(carried, (found & ~narrow).any(axis=1), xp.where(carried, ratio(span * tau, widths), 0))
