"""A forcing that has little or no price can jump: from bound to bound, onto a singular arc, or by a whole turn.

No polynomial follows a jump, so an edge must lie on it. The values at the nodes say where: read as constant over each
node's share of its segment, they have the same integral as the true forcing.
"""

import numpy as np
from jaxtyping import Array, Bool, Float

from ..._numerics.arrays import constant, ratio
from ..._numerics.driver import xp
from ..._numerics.mesh import Edges, combine, locate, piecewise, within
from .radau import NODES, STAGES, WEIGHTS, Forces, node_weights

_LEAST_JUMP = 0.05  # Of an input's range.
_SHARPNESS = 3  # A jump is this many times as steep as the forcing just before and after it.
_ROUGH = 0.01  # Of an input's range: a highest term of a polynomial that shows it to be ringing.
_HIGHEST_TERM = np.linalg.inv(np.polynomial.legendre.legvander(2 * NODES - 1, STAGES - 1))[-1:]


def _ranges(force: Forces) -> Float[Array, " p"]:
    return xp.max(force, axis=(0, 1)) - xp.min(force, axis=(0, 1))


def jump_times(edges: Edges, force: Forces) -> tuple[Float[Array, "k p"], Bool[Array, "k p"]]:
    """For each two nodes in a row: the time of a jump between them, and whether there is one."""
    values, cells = force.reshape(-1, force.shape[2]), node_weights(edges).reshape(-1, 1)
    values = xp.concatenate([values[:1], values[:1], values, values[-1:], values[-1:]])
    changes = xp.abs(values[3:-2] - values[2:-3])
    slopes = ratio(changes, cells[1:] + cells[:-1])

    def near(values: Array, distance: int) -> tuple[Array, Array]:
        """Before and after each, reflected at the ends."""
        padded = xp.concatenate([values[distance:0:-1], values, values[-2 : -2 - distance : -1]])
        return padded[: -2 * distance], padded[2 * distance :]

    earlier, later = near(changes, 1)
    jumps = (changes > earlier) & (changes >= later) & (changes > _LEAST_JUMP * _ranges(force)[None])
    jumps &= slopes > _SHARPNESS * xp.maximum(*near(slopes, 2))
    before, first, second, after = values[1:-4], values[2:-3], values[3:-2], values[4:-1]
    shares = [xp.clip(ratio(value - after, before - after), 0, 1) for value in (first, second)]
    starts = (xp.cumsum(cells[:, 0]) - cells[:, 0])[:-1, None]
    return starts + cells[:-1] * shares[0] + cells[1:] * shares[1], jumps


def resampled(old: Edges, force: Forces, new: Edges) -> Forces:
    """At the nodes of `new`. Where the polynomial rings, each takes the value of the old node whose share holds it.

    The polynomial's own values would overshoot at each jump.
    """
    segment, fraction = locate(old, within(new, np.cumsum(WEIGHTS) - WEIGHTS / 2))
    node = xp.sum(xp.where(fraction[..., None] > constant(np.cumsum(WEIGHTS)[:-1])[None, None], 1, 0), axis=2)
    nearest = xp.asarray(force).reshape(-1, force.shape[2])[STAGES * segment + node]
    rough = xp.abs(combine(_HIGHEST_TERM, force)[:, 0]) > _ROUGH * _ranges(force)[None]
    own, fraction = locate(old, within(new, NODES * (1 - 1e-6)))
    smooth = piecewise(NODES, force, own, xp.minimum(fraction, 1))
    return xp.where(
        xp.asarray(rough)[segment]
        | xp.asarray(rough)[own]
        | (own != segment)[..., None] & (xp.abs(smooth - nearest) > _LEAST_JUMP * _ranges(force)[None, None]),
        nearest,
        smooth,
    )
