"""The space of a sweep's parameters: coordinates of unit range, neighbours, and orders from coarse to fine."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .grid import Points

Places = Float[np.ndarray, "n k"]
_DECADES = 1  # The least range of a positive parameter that may be taken on a logarithmic scale.
_LEVELS = 64, 16, 4, 1  # A level takes every so many of the points.
_SMALLEST_LEVEL = 128  # Points. With fewer, the cost of starting its calls outweighs what its answers tell.


class Space(NamedTuple):
    logarithmic: Bool[np.ndarray, " k"]
    origin: Float[np.ndarray, " k"]
    span: Float[np.ndarray, " k"]  # Zero for a parameter that does not vary, which has no coordinate.

    @classmethod
    def around(cls, points: Points) -> "Space":
        """A parameter is on a logarithmic scale if its values are more evenly spread on that."""
        low, middle, high = np.quantile(points if len(points) else np.zeros((1, points.shape[1])), [0, 0.5, 1], axis=0)
        with np.errstate(all="ignore"):
            wide = (low > 0) & (high > 10**_DECADES * low)
            logarithmic = wide & (middle < (np.sqrt(low * high) + (low + high) / 2) / 2)
            low, high = (np.where(logarithmic, np.log(end), end) for end in (low, high))
        return cls(logarithmic, low, high - low)

    @property
    def dimensions(self) -> int:
        return max(int(np.count_nonzero(self.span)), 1)

    def places(self, points: Points) -> Places:
        varies = self.span > 0 if self.span.any() else np.arange(len(self.span)) == 0
        places = np.empty((len(points), self.dimensions))
        with np.errstate(all="ignore"):
            for place, i in zip(places.T, np.flatnonzero(varies), strict=True):
                values = np.log(points[:, i]) if self.logarithmic[i] else points[:, i]
                place[:] = (values - self.origin[i]) / self.span[i]
        places[~np.isfinite(places)] = 0
        return places


def nearest(known: Places, places: Places, count: int) -> Int[np.ndarray, "n count"]:
    """The nearest first."""
    from scipy.spatial import KDTree

    count = min(count, len(known))
    rows = KDTree(known).query(places, count)[1].reshape(len(places), count)
    return np.minimum(rows, len(known) - 1)  # A place so far off that its distances overflow has no neighbours.


def farthest_first(places: Places, count: int) -> Int[np.ndarray, " count"]:
    """Up to `count` distinct places, each in turn the farthest from those before it."""
    columns, chosen, distance = np.ascontiguousarray(places.T), list[int](), np.full(len(places), np.inf)
    while len(chosen) < min(count, len(places)) and distance[i := int(np.argmax(distance))] > 0:
        chosen.append(i)
        distance = np.minimum(distance, sum((column - column[i]) ** 2 for column in columns))
    return np.array(chosen, int)


def z_order(places: Places) -> Int[np.ndarray, " n"]:
    """Along Morton's curve, on which any stretch is compact."""
    count, dimensions = places.shape
    bits = min(62 // dimensions, 24)
    cells, codes = (np.clip(places, 0, 1) * (2**bits - 1)).astype(np.int64), np.zeros(count, np.int64)
    for bit in range(bits):
        codes |= (((cells >> bit) & 1) << (bit * dimensions + np.arange(dimensions))).sum(axis=1)
    return np.argsort(codes, kind="stable")


def levels(places: Places) -> list[Int[np.ndarray, " m"]]:
    """Sets of places that each spread over the whole region, from few to many."""
    count = len(places)
    order, left, found = z_order(places), np.ones(count, bool), []
    for stride in _LEVELS:
        if stride == 1 or count >= _SMALLEST_LEVEL * stride:
            taken = left & (np.arange(count) % stride == 0)
            found.append(order[taken])
            left &= ~taken
    return found
