"""A forcing or a path that a user gives as samples, in a Dataset like that of `Solution.to_dataset`."""

import sys
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .model import Model


def is_dataset(value: Any) -> bool:
    return "xarray" in sys.modules and isinstance(value, sys.modules["xarray"].Dataset)


class Samples(NamedTuple):
    times: Float[np.ndarray, " n"]
    values: Float[np.ndarray, "n k"]

    def curve(self) -> Any:
        """A SciPy `PPoly`: the cubic spline, but level where the samples are. It jumps at a time that is repeated."""
        from scipy.interpolate import CubicHermiteSpline, CubicSpline, PPoly

        cuts, pieces = np.flatnonzero(np.diff(self.times) == 0) + 1, []
        for times, values in zip(np.split(self.times, cuts), np.split(self.values, cuts), strict=True):
            if len(times) > 1:
                level = np.pad(np.diff(values, axis=0) == 0, ((1, 1), (0, 0)))
                slopes = np.where(level[1:] | level[:-1], 0, CubicSpline(times, values)(times, 1))
                pieces.append(CubicHermiteSpline(times, values, slopes).c)
        return PPoly(np.concatenate(pieces, axis=1), np.unique(self.times))


def _times(name: str, dataset: Any) -> np.ndarray:
    if "time" not in dataset.variables or dataset["time"].ndim != 1 or dataset["time"].dtype.kind not in "iuf":
        raise ValueError(f"`{name}` must have a coordinate `time` of real numbers, on the problem's clock.")
    times = np.asarray(dataset["time"], float)
    if not (np.isfinite(times).all() and (np.diff(times) >= 0).all() and len(times) > 1 and times[-1] > times[0]):
        raise ValueError(f"The `time` of `{name}` must be two or more finite times in order. Try `.sortby('time')`.")
    return times


def read(name: str, dataset: Any, variable: str, model: Model) -> Samples | None:
    """`variable` is "forcing" or "state". None if the Dataset lacks it."""
    if variable not in dataset:
        return None
    times, data, packing = _times(name, dataset), dataset[variable], model.packing
    along, width = dataset["time"].dims[0], model.field.inputs if variable == "forcing" else model.size
    if along not in data.dims or data.dtype.kind not in "iufc":
        raise ValueError(f"`{name}['{variable}']` must hold numbers along `time`, but has dimensions {data.dims}.")
    if variable == "state" and packing is not None and set(packing.names) <= set(data.indexes.get("component", ())):
        data = data.sel(component=packing.names)
    values = np.asarray(data.transpose(along, ...)).reshape(len(times), -1)
    if variable == "state" and packing is not None and values.shape[1] == len(packing.entries):
        values = packing.real_rows(values.T).T
    if values.shape[1] != width or values.dtype.kind == "c":
        raise ValueError(
            f"`{name}['{variable}']` must have {width} real numbers at each time, but has {values.shape[1]} of "
            f"{values.dtype}. Use one of a problem with the same {'inputs' if variable == 'forcing' else 'state'}."
        )
    if not np.isfinite(values).all():
        raise ValueError(f"`{name}['{variable}']` holds NaN or infinity. Drop those times, with `.dropna('time')`.")
    return Samples(times, values.astype(float))
