"""A solution as an xarray Dataset."""

from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import ArrayLike

from .inputs import real_array
from .results import message

if TYPE_CHECKING:
    import xarray

    from .solution import Solution


def as_dataset(solution: "Solution", ts: ArrayLike | None) -> "xarray.Dataset":
    import xarray

    start, packing = float(solution._model.t0), solution._model.packing
    times = start + np.linspace(0, float(solution.duration), 201) if ts is None else np.atleast_1d(real_array("ts", ts))
    if times.ndim != 1:
        raise ValueError(f"`ts` must have shape (n,), but has shape {times.shape}.")
    data: dict[str, Any] = {
        "forcing": (("time", "input"), solution._elapsed(times - start, "forcing")),
        "state": (("time", "component"), solution._elapsed(times - start, "state")),
        "effective_forcing": (("time", "component"), solution._elapsed(times - start, "costate")),
        **{name: ((), getattr(solution, name)) for name in ("effort", "cost", "duration", "success")},
    }
    if solution.multiplier.size:  # netCDF has no empty dimensions.
        data["multiplier"] = "constraint", solution.multiplier
    if solution._model.field.inequality is not None:
        data["path_multiplier"] = ("time", "inequality"), solution._elapsed(times - start, "density")
    labels = {} if packing is None else {"component": packing.names}
    variables = {name: (dims, np.asarray(values)) for name, (dims, values) in data.items()}
    return xarray.Dataset(variables, {"time": times, **labels}, {"result": message(solution.result)})
