"""A path that arrives along a limit.

The jump at its entry can then be traded against the multipliers at the end, and the costate does not show the trade.
So the limit's own row at the end is dropped, and the mass that is still to come at τ stands for its multiplier. If K
itself holds the end on the limit, λ takes up that mass whatever its sign. At the second order λ must take up η(τ) too,
so K must also hold ġ(τ): the path lands, and stays. Newton's method leaves alone the part of λ that does so.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..._numerics.arrays import epsilon
from ..._numerics.driver import put
from ..._problem.model import Model
from .ends import constraints, ends
from .extremals import Extremals
from .lanes import Batch, limits_at_end
from .passage import Junction, instant


def repeated_rows(model: Model, mode: Bool[Any, "flags n"]) -> Bool[Any, "m n"]:
    """The constraints at the end that only repeat a limit on which the path arrives, in this last `mode`."""
    repeats = np.zeros((constraints(model), mode.shape[1]), bool)
    return repeats if model.field.inequality is None else put(repeats, limits_at_end(model), mode)


def along_target(
    batch: Batch,
    points: np.ndarray,
    extremals: Extremals,
    x: Float[np.ndarray, "d n"],
    pulls: Float[np.ndarray, "d k n"],
) -> tuple[Float[np.ndarray, "equalities k n"], Float[np.ndarray, "k n"]]:
    """Each of `pulls` as a sum of the gradients of the equalities at `x`; and the share that is left over."""
    model, (unit, cost) = batch.family.outline, extremals.units
    force = np.zeros((2 + 2 * len(x), model.field.inputs, len(cost))) if model.free else None
    slopes = batch.call(ends, None, points, extremals.duration, x, extremals.multiplier, cost, force)[1].constraints
    normals = np.nan_to_num(slopes[: model.counts[0], : len(x)] * unit).T
    pulls = (pulls * unit[:, None]).transpose(2, 0, 1)
    sizes = np.linalg.norm(normals, axis=1, keepdims=True).clip(np.finfo(float).tiny)
    weights = np.linalg.pinv(normals / sizes) @ pulls / sizes.mT
    left = np.linalg.norm(pulls - normals @ weights, axis=1) / np.linalg.norm(pulls, axis=1)
    return weights.transpose(1, 2, 0), left.T


class Landing(NamedTuple):
    limits: Bool[np.ndarray, "flags n"]  # Those of the second order on which the path ends, and K holds it at rest.
    repeats: Float[np.ndarray, "m k n"]  # The sums of the constraints at the end that say no more than that.

    @classmethod
    def of(cls, batch: Batch, points: np.ndarray, extremals: Extremals, y: Float[np.ndarray, "2d n"]) -> "Landing":
        """For paths that end at `y`."""
        model, mode, d = batch.family.outline, extremals.junctions.modes[-1], len(y) // 2
        landed, sums = extremals.junctions.resting(batch.family.orders), []
        for flag in np.flatnonzero(landed.any(axis=1)):
            own = Junction(mode & (np.arange(len(mode)) == flag)[:, None], np.zeros_like(mode[0]), 0 * y[:2])
            normals = batch.call(instant, None, points, extremals.duration, y, mode, own).slopes[1 : 1 + d, d:-1]
            weights, left = along_target(batch, points, extremals, y[:d], normals)
            landed[flag] &= np.all(left < epsilon() ** 0.5, axis=0)
            sums.append(np.where(landed[flag], weights, 0))
        repeats = np.concatenate([np.zeros((model.counts[0], 0, y.shape[1])), *sums], axis=1)
        return cls(landed, np.pad(repeats, [(0, constraints(model) - len(repeats)), (0, 0), (0, 0)]))
