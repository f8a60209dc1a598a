"""The space of a sweep's parameters: coordinates of unit range, neighbours, and orders from coarse to fine."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .grid import Points

Places = Float[np.ndarray, "n k"]
_DECADES = 1  # The least range of a positive parameter that may be taken on a logarithmic scale.
_PAIRS = 2**18  # Distances that are worked out at once.
_LEVELS = 64, 16, 4, 1  # A level takes every so many of the points.
_FEWEST = 128  # Points in a level. With fewer, the cost of starting its calls outweighs what its answers tell.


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
        with np.errstate(all="ignore"):
            places = (np.where(self.logarithmic, np.log(points), points) - self.origin) / self.span
        varies = self.span > 0 if self.span.any() else np.arange(len(self.span)) == 0
        return np.where(np.isfinite(places), places, 0)[:, varies].astype(float)


def nearest(known: Places, places: Places, count: int) -> Int[np.ndarray, "n count"]:
    """The nearest first. The known places are few enough to compare with all, which spares importing a tree."""
    count, size, found = min(count, len(known)), max(_PAIRS // len(known), 1), []
    centre = places.mean(axis=0)  # Squares about a distant origin would lose the digits that tell neighbours apart.
    known = np.column_stack([-2 * (known - centre), np.sum((known - centre) ** 2, axis=1)]).T.copy()
    for start in range(0, len(places), size):
        own = places[start : start + size] - centre
        squares = np.column_stack([own, np.ones(len(own))]) @ known
        if count == 1:
            found.append(np.argmin(squares, axis=1)[:, None])
            continue
        some = np.argpartition(squares, count - 1, axis=1)[:, :count]
        found.append(np.take_along_axis(some, np.argsort(np.take_along_axis(squares, some, axis=1), axis=1), axis=1))
    return np.concatenate(found)


def farthest_first(places: Places, count: int) -> Int[np.ndarray, " count"]:
    """Up to `count` distinct places, each in turn the farthest from those before it."""
    columns, chosen, distance = np.ascontiguousarray(places.T), list[int](), np.full(len(places), np.inf)
    while len(chosen) < min(count, len(places)) and distance[i := int(np.argmax(distance))] > 0:
        chosen.append(i)
        distance = np.minimum(distance, sum((column - column[i]) ** 2 for column in columns))
    return np.array(chosen, int)


def levels(places: Places) -> list[Int[np.ndarray, " m"]]:
    """Sets of places that each spread over the whole region, from few to many. They are taken along a Z-order curve."""
    count, dimensions = places.shape
    bits = min(62 // dimensions, 24)
    cells, codes = (np.clip(places, 0, 1) * (2**bits - 1)).astype(np.int64), np.zeros(count, np.int64)
    for bit in range(bits):
        codes |= (((cells >> bit) & 1) << (bit * dimensions + np.arange(dimensions))).sum(axis=1)
    order, left, found = np.argsort(codes, kind="stable"), np.ones(count, bool), []
    for stride in _LEVELS:
        if stride == 1 or count >= _FEWEST * stride:
            taken = left & (np.arange(count) % stride == 0)
            found.append(order[taken])
            left &= ~taken
    return found
