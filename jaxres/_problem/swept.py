"""One point of a sweep with `samples`, as a table over time."""

from typing import Any

import numpy as np

from .._numerics.driver import is_traced
from .tables import find, is_instance

HELD = "held_samples"  # The coordinate that has their number, if the swept problems hold their forcing or are maps.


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


def held_steps(name: str, point: Any, times: np.ndarray, forces: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """A held forcing as it was, from the `forces` read at `times`: its level at both ends of each interval.

    None for any other table.
    """
    coordinates = point.coords if any(is_instance(point, "xarray", kind) for kind in ("Dataset", "DataArray")) else {}
    if HELD not in coordinates or "sample" not in coordinates:
        return None
    count, fractions = int(coordinates[HELD]), np.sort(coordinates["sample"].values)
    places = np.round(fractions * count, 9)  # A sample on an edge has the level that begins there.
    intervals, first = np.unique(np.minimum(places.astype(int), count - 1), return_index=True)
    if (np.diff(intervals) > 1).any():
        raise ValueError(
            f"`{name}` has {len(fractions)} samples of a forcing with {count} levels, so some of those are lost. "
            f"Sweep with `samples={count + 1}`."
        )
    edges = np.interp(np.append(intervals, intervals[-1] + 1) / count, fractions[[0, -1]], times[[0, -1]])
    return np.repeat(edges, 2)[1:-1], np.repeat(forces[first], 2, axis=0)
