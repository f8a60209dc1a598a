"""One point of a sweep with `samples`, as a table over time."""

from typing import Any

import numpy as np

from .._numerics.driver import is_traced
from .tables import find, is_instance


def is_swept(name: str, table: Any) -> bool:
    """Whether it is over `sample` rather than over time. A resonance curve's `time` is that of the plant's arrival."""
    if is_instance(table, "xarray", "DataArray"):
        table = table.coords.to_dataset()
    if not is_instance(table, "xarray", "Dataset") or "sample" not in table.indexes:
        return False
    clock = find(name, table.variables, "time")
    if clock is None or table[clock].ndim != 1:
        return True
    return "model_duration" in table and table[clock].dims != ("sample",)


def over_time(name: str, point: Any, t0: Any) -> Any:
    """A Dataset whose times are the fractions `sample` of the point's duration, from `t0` on."""
    variables = getattr(point, "data_vars", {})
    heading = "model_duration" if "model_duration" in variables else "duration"
    if heading not in variables:
        raise ValueError(
            f"`{name}` is over `sample`, but has no `time`, nor the `duration` that a sweep's samples are fractions "
            "of. Pass the whole point, as in `swept.isel(omega=0)`."
        )
    duration = point[heading]
    first = dict.fromkeys(duration.dims, 0)
    if duration.size != 1:
        pick = ", ".join(f"{dimension}=0" for dimension in first)
        raise ValueError(f"`{name}` is a sweep of {duration.size} points. Pick one, as in `swept.isel({pick})`.")
    point = point.isel(first)
    if not np.isfinite(point[heading]) or not point.get("success", True):
        raise ValueError(f"`{name}` is a point at which the sweep failed, so it holds NaN. Pick one with `success`.")
    if is_traced(t0):
        raise ValueError(
            f"`{name}` is a point of a sweep, whose times count from `t0`, but that is traced. Give it times of its "
            "own, with `point.assign(time=t0 + point['sample'] * point.duration)`."
        )
    times = float(t0) + point["sample"].values * float(point[heading])
    return point.assign(time=("sample", times))
