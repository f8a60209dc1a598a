"""The points of a sweep, and their division into chunks."""

import itertools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._numerics.arrays import float_dtype
from .._numerics.driver import is_traced
from .._problem.tables import is_instance

MOST_POINTS = 10**8
Chunk = tuple[slice, ...]
Points = Float[np.ndarray, "n k"]


class Grid(NamedTuple):
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    parameters: dict[str, tuple[tuple[str, ...], np.ndarray]]  # Each keyword's dimensions and values.
    labels: dict[str, Any]  # Further coordinates, such as a DataFrame's index.

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def points(self, flat: Int[np.ndarray, " n"]) -> Points:
        """The parameters at flat indices, a column for each keyword."""
        return self._points_at(np.unravel_index(flat, self.shape))

    def points_in(self, chunk: Chunk) -> Points:
        return self._points_at(np.ix_(*(np.arange(side.start, side.stop) for side in chunk)))

    def _points_at(self, indices: tuple[np.ndarray, ...]) -> Points:
        """One for each of the `dims`. They broadcast."""
        index = dict(zip(self.dims, indices, strict=True))
        points = np.empty((*np.broadcast(*indices).shape, len(self.parameters)), float_dtype())
        for i, (dims, values) in enumerate(self.parameters.values()):
            points[..., i] = values[tuple(index[dim] for dim in dims)]
        return points.reshape(-1, len(self.parameters))

    def sample(self, count: int) -> Points:
        """Up to `count` points from all over the grid, the same ones every time."""
        if self.size <= count:
            return self.points(np.arange(self.size))
        drawn = np.random.RandomState(0).randint(self.size, size=count - 2)
        return self.points(np.unique(np.append(drawn, [0, self.size - 1])))

    def with_corners(self, points: Points) -> Points:
        corners = itertools.islice(itertools.product(*({0, length - 1} for length in self.shape)), len(points))
        flat = np.ravel_multi_index(tuple(np.array(list(corners)).T), self.shape)
        return np.concatenate([self.points(np.sort(flat)), points])

    def chunk_shape(self, points: int) -> tuple[int, ...]:
        """A box of at most `points` points, and so one chunk of a Zarr array. It is about as long as it is wide, so
        that its points have their neighbours in it."""
        cuts = np.ones(len(self.shape), int)
        while math.prod(sides := [-(-length // int(n)) for length, n in zip(self.shape, cuts, strict=True)]) > points:
            longest = int(np.argmax(sides))
            cuts[longest] = max(cuts[longest] + 1, self.shape[longest] // points)
        return tuple(sides)

    def chunks(self, shape: tuple[int, ...]) -> list[Chunk]:
        cuts = (
            [slice(i, min(i + step, n)) for i in range(0, n, step)] for n, step in zip(self.shape, shape, strict=True)
        )
        return list(itertools.product(*cuts))


def positions(points: Points, known: Points) -> Int[np.ndarray, " n"]:
    """Of each point among those `known`, or −1."""
    if not len(known):
        return np.full(len(points), -1)
    keys, known_keys = (np.ascontiguousarray(own).view(f"S{own[0].nbytes}")[:, 0] for own in (points, known))
    order = np.argsort(known_keys)
    found = order[np.minimum(np.searchsorted(known_keys[order], keys), len(known) - 1)]
    return np.where(known_keys[found] == keys, found, -1)


def _values(name: Any, values: Any) -> np.ndarray:
    if not isinstance(name, str):
        raise TypeError(f"`grid` must be keyed by the family's keywords, but has the key {name!r}.")
    if is_traced(values):
        raise TypeError(f"`grid['{name}']` is traced, but a sweep runs outside JAX's transformations. Use `jax.vmap`.")
    array = np.array(values)
    if array.dtype.kind not in "iuf":
        raise TypeError(f"`grid['{name}']` must hold real numbers, but has dtype {array.dtype}. Convert or drop it.")
    return array


def _product(grid: Mapping) -> Grid:
    axes = {name: np.atleast_1d(_values(name, values)) for name, values in grid.items()}
    for name, values in axes.items():
        if values.ndim != 1:
            raise ValueError(
                f"`grid['{name}']` must be 1-D, but has shape {values.shape}. The axes' product is swept, so no "
                "meshgrid is needed; pass scattered points as a DataFrame or a Dataset."
            )
    return Grid(tuple(axes), tuple(map(len, axes.values())), {name: ((name,), v) for name, v in axes.items()}, {})


def _scattered(dataset: Any) -> Grid:
    names = list(dataset.data_vars) or list(dataset.coords)
    parameters = {name: (dataset[name].dims, _values(name, dataset[name].values)) for name in names}
    dims = tuple(dict.fromkeys(dim for name in names for dim in dataset[name].dims))
    if names and not dims:
        return _scattered(dataset.expand_dims("point"))
    labels = {
        name: (c.dims, c.values) for name, c in dataset.coords.items() if name not in names and set(c.dims) <= set(dims)
    }
    return Grid(dims, tuple(dataset.sizes[dim] for dim in dims), parameters, labels)


def _as_dataset(table: Any) -> Any:
    import pandas
    import xarray

    dim = table.index.name if isinstance(table.index.name, str) and table.index.name not in table else "point"
    labels = {} if isinstance(table.index, pandas.MultiIndex) else {dim: table.index.to_numpy()}
    return xarray.Dataset({name: (dim, column.to_numpy()) for name, column in table.items()}, labels)


def as_grid(grid: Any) -> Grid:
    if is_instance(grid, "pandas", "DataFrame"):
        parsed = _scattered(_as_dataset(grid))
    elif is_instance(grid, "xarray", "Dataset"):
        parsed = _scattered(grid)
    elif isinstance(grid, Mapping):
        parsed = _product(grid)
    else:
        raise TypeError(
            "`grid` must map keywords to values, as in {'omega': [1, 2]}, or be a DataFrame or a Dataset of points, "
            f"but got {type(grid).__name__}."
        )
    if not parsed.parameters or parsed.size == 0:
        raise ValueError(f"`grid` is empty: {parsed.dims} have lengths {parsed.shape}. Give each keyword a value.")
    if parsed.size > MOST_POINTS:
        raise ValueError(
            f"`grid` has {parsed.size:,} points, above the limit of {MOST_POINTS:,}. Split it into several sweeps."
        )
    return parsed
