"""An orthonormal basis for the span of some rows, which may depend on each other."""

import numpy as np
from jaxtyping import Array, Bool, Float

from ..._numerics.arrays import by_precision, constant, dot, norm
from ..._numerics.driver import fori_loop, xp

Vector = Float[Array, " z"]
Rows = Float[Array, "m z"]

# In float64 and float32: what must be left of a unit row, after those before it are taken out, to be more than noise.
_INDEPENDENT = 1e-9, 1e-4


def orthonormalise(rows: Rows) -> tuple[Rows, Float[Array, "m m"], Bool[Array, " m"]]:
    """Gram-Schmidt. Gives Q = T·`rows`, T, and which rows are independent of those before; the others are zero in Q."""
    m, n = rows.shape
    size = xp.abs(rows).sum(-1)[:, None]  # Scaled before squaring, which could underflow.
    shrink = 1 / xp.where(size > 0, size, 1)
    if m == 1:
        length = norm(rows[0] * shrink[0])
        shrink /= xp.where(length > 0, length, 1)
        return rows * shrink, shrink, (length > 0)[None]
    both = xp.concatenate([rows, constant(np.eye(m))], axis=1) * shrink
    index = xp.arange(m)

    def eliminate(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        both, kept = carry
        length = norm(both[i, :n])
        independent = length > by_precision(*_INDEPENDENT) / n**0.5
        pivot = both[i] / xp.where(independent, length, 1)
        overlap = xp.where(independent & (index > i), dot(both[:, :n], pivot[:n]), 0)
        both = xp.where((index == i)[:, None], pivot[None], both - overlap[:, None] * pivot[None])
        return both, xp.where(index == i, independent, kept)

    both, kept = fori_loop(0, m, eliminate, (both, xp.zeros(m, bool)))
    return xp.where(kept[:, None], both[:, :n], 0), both[:, n:], kept
