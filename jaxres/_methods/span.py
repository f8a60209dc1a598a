"""The forcings that a waveform allows at the nodes: combinations of shapes, whose weights are new in each interval.

Held samples, and the kicks of a map, have one constant shape and many intervals. A basis has many shapes and one
interval. The shapes are made orthonormal, so that the length of the coordinates is that of the forcing.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from .._numerics.arrays import Scalar, by_precision, constant, ratio
from .._numerics.driver import add_at, fori_loop, put, xp
from .._numerics.mesh import Edges
from .._problem.model import Model

# Of a shape's size, in float64 and float32. With no more than this outside the span of the others, it repeats them.
_REPEATED = 1e-10, 1e-4
AtNodes = Float[Array, "n q p"]
Coordinates = Float[Array, "count b p"]


def _orthonormalising(columns: Float[Array, "k b"]) -> Float[Array, "b b"]:
    """T, for which `columns @ T` are orthonormal or zero, by Gram and Schmidt's method with reorthogonalisation."""
    count = columns.shape[1]
    sizes = xp.sqrt(xp.sum(columns**2, axis=0))
    rows = xp.concatenate([columns.T, constant(np.eye(count))], axis=1)  # Each is followed by its own combination.

    def add(j: int, found: Array) -> Array:
        row = rows[j]
        for _ in range(2):
            row = row - (found[:, :-count] @ row[:-count]) @ found
        left = xp.sqrt(xp.sum(row[:-count] ** 2))
        return put(found, j, row * xp.where(left <= by_precision(*_REPEATED) * sizes[j], 0, ratio(1, left)))

    return fori_loop(0, count, add, xp.zeros_like(rows))[:, -count:].T


class Span(NamedTuple):
    shapes: Float[Array, "n q b"]  # Orthonormal in each interval,
    weights: Float[Array, "n q 1"]  # by these.
    interval: Int[Array, " n"]  # That of each segment.
    lengths: Float[Array, " count"]  # The sum of the weights in each interval.
    combinations: Float[Array, "b b"] | None = None  # Of a basis: the user's shapes in each of these.

    @classmethod
    def of(cls, model: Model, edges: Edges, duration: Scalar, nodes: np.ndarray, weights: Array) -> "Span":
        """At `nodes`, which are fractions of each segment and have these `weights` in an integral."""
        if model.holds is not None:
            count, widths = model.holds.count, xp.sum(weights, axis=1)
            interval = xp.minimum(xp.floor(count * (edges[1:] + edges[:-1]) / 2), count - 1).astype(np.int32)
            lengths = add_at(xp.zeros((count, 1), weights.dtype), interval, widths)[:, 0]
            return cls(xp.ones_like(weights) / xp.sqrt(lengths)[interval, None, None], weights, interval, lengths)
        assert model.shapes is not None
        values = model.shapes.at(model.times(edges, duration, nodes))
        combinations = _orthonormalising((xp.sqrt(weights) * values).reshape(-1, model.shapes.count))
        interval = xp.zeros(len(weights), np.int32)
        return cls(values @ combinations[None], weights, interval, xp.sum(weights)[None], combinations)

    def combined(self, coordinates: Coordinates) -> AtNodes:
        """The forcing that has these `coordinates`."""
        return self.shapes @ coordinates[self.interval]

    def gathered(self, values: AtNodes) -> Coordinates:
        """The transpose of `combined`."""
        parts, count = self.shapes.mT @ values, len(self.lengths)
        totals = add_at(xp.zeros((count, parts[0].size), parts.dtype), self.interval, parts.reshape(len(parts), -1))
        return totals.reshape(count, *parts.shape[1:])

    def coordinates(self, force: AtNodes) -> Coordinates:
        """Of the nearest forcing that is allowed."""
        return self.gathered(self.weights * force)

    def coefficients(self, coordinates: Coordinates) -> Float[Array, "b p"] | None:
        """Of a basis, for the user's own shapes."""
        return None if self.combinations is None else self.combinations @ coordinates[0]
