"""A solution as an xarray Dataset, at enough times that straight lines between them are its forcing."""

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import ArrayLike, Float

from .._numerics.arrays import epsilon
from .._numerics.mesh import gauss
from .inputs import real_array
from .packing import Packing
from .results import message
from .samples import instant

if TYPE_CHECKING:
    import xarray

    from .solution import Solution

Times = Float[np.ndarray, " n"]
SAMPLES = 201  # The fewest by default.
_MOST_SAMPLES = 2**22  # A limit on memory.
# The root mean square of what the lines miss of the forcing, over that of the forcing:
_FAITHFUL = 1e-3  # The default, which takes 60 samples in a cycle of a sinusoid.
_TOO_COARSE = 0.05  # Beyond this, which is at 8 samples, given times are warned of.
_LOOK_UPS = 10  # Fewer times than this are values to look at, and no waveform.
_PRICE_OF_EVEN = 4  # Even times suit a generator, so they are used unless they take this many times the samples.


def _misses(solution: "Solution", times: Times) -> Times:
    """The square of what straight lines miss of F, integrated over each interval, as a share of ∫|F|² over all."""
    mesh, (nodes, weights) = np.asarray(solution._mesh(), float), gauss(3)
    edges = np.union1d(times, mesh[(times[0] < mesh) & (mesh < times[-1])])
    probes, weights = (edges[:-1, None] + np.diff(edges)[:, None] * nodes).ravel(), np.outer(np.diff(edges), weights)
    exact, sampled = (np.asarray(solution._elapsed(at, "forcing"), float) for at in (probes, times))
    lines = np.column_stack([np.interp(probes, times, column) for column in sampled.T])
    missed, whole = (weights.ravel() * np.sum(values**2, axis=1) for values in (exact - lines, exact))
    interval = np.repeat(np.searchsorted(times, edges[:-1], side="right") - 1, len(nodes))
    return np.bincount(interval, missed, len(times) - 1) / (whole.sum() or 1)


def _bisected(solution: "Solution", times: Times) -> Times:
    """Halves the intervals that miss more than their share, which closes in on a jump or a pulse."""
    shortest = 4 * epsilon() * (abs(float(solution._model.t0)) + times[-1])
    while (misses := _misses(solution, times)).sum() > _FAITHFUL**2 and len(times) < _MOST_SAMPLES:
        rough = (misses > _FAITHFUL**2 / len(misses)) & (np.diff(times) > shortest)
        if not rough.any():
            break
        times = np.union1d(times, (times[:-1] + np.diff(times) / 2)[rough])
    return times


def _faithful_times(solution: "Solution") -> Times:
    """Since the start."""
    even = np.linspace(0, float(solution.duration), SAMPLES)
    if not 0 < even[-1] < np.inf or len(uneven := _bisected(solution, even)) == SAMPLES:
        return even
    while len(even := np.linspace(0, even[-1], 2 * len(even) - 1)) <= min(_PRICE_OF_EVEN * len(uneven), _MOST_SAMPLES):
        if 2 * len(even) > len(uneven) and _misses(solution, even).sum() <= _FAITHFUL**2:
            return even
    return uneven


def _held_rows(solution: "Solution", start: float) -> tuple[Times, Float[np.ndarray, "n p"]]:
    """Even times, with another an instant before each step, which has the earlier level; and F at those."""
    levels = np.asarray(solution.coefficients)
    count, parts = len(levels), -(-(SAMPLES - 1) // len(levels))
    shares = (parts * np.arange(count)[:, None] + np.arange(parts + 1)) / (parts * count)
    times = start + float(solution.duration) * shares
    times[:-1, -1] -= instant(times) / 2
    return times.ravel(), np.repeat(levels, parts + 1, axis=0)


def _rows(solution: "Solution", ts: ArrayLike | None) -> tuple[Times, Any]:
    """The times, and F at those."""
    model, start = solution._model, float(solution._model.t0)
    if ts is not None:
        times = np.atleast_1d(real_array("ts", ts))
        if times.ndim != 1:
            raise ValueError(f"`ts` must have shape (n,), but has shape {times.shape}.")
        within = np.unique(np.clip(times[~np.isnan(times)].astype(float) - start, 0, float(solution.duration)))
        if len(within) > 1 and not model.is_map:
            missed = np.sqrt(_misses(solution, within).sum())
            warn_if_coarse(len(within), missed, "Pass more of them, or leave `ts` out to get enough.", stacklevel=5)
    elif model.holds is None:
        times = start + _faithful_times(solution)
    elif model.is_map:
        times = int(start) + np.arange(model.holds.count + 1)
    else:
        return _held_rows(solution, start)
    return times, solution._elapsed(times - start, "forcing")


def warn_if_coarse(count: int, missed: float, fix: str, stacklevel: int) -> None:
    """`missed` is the relative error of straight lines between `count` samples of a forcing."""
    if count >= _LOOK_UPS and missed > _TOO_COARSE:
        warnings.warn(
            f"These {count:,} times cannot carry the forcing: straight lines between them miss it by {missed:.0%}, so "
            f"it would not replay. {fix}",
            RuntimeWarning,
            stacklevel=stacklevel,
        )


def labels(inputs: int, size: int, packing: Packing | None) -> dict[str, Any]:
    """The coordinates of the inputs and the components, by which a table that has been reordered is still read."""
    return {"input": np.arange(inputs), "component": np.arange(size) if packing is None else packing.names}


def as_dataset(solution: "Solution", ts: ArrayLike | None) -> "xarray.Dataset":
    import xarray

    start, (times, forcing) = float(solution._model.t0), _rows(solution, ts)
    data: dict[str, Any] = {
        "forcing": (("time", "input"), forcing),
        "state": (("time", "component"), solution._elapsed(times - start, "state")),
        "effective_forcing": (("time", "component"), solution._elapsed(times - start, "costate")),
        **{name: ((), getattr(solution, name)) for name in ("effort", "cost", "duration", "success")},
    }
    if solution.multiplier.size:  # netCDF has no empty dimensions.
        data["multiplier"] = "constraint", solution.multiplier
    if solution._model.field.inequality is not None:
        data["path_multiplier"] = ("time", "inequality"), solution._elapsed(times - start, "density")
    model = solution._model
    coordinates = {"time": times, **labels(model.field.inputs, model.size, model.packing)}
    if (choices := model.choices) is not None:
        data["free"], coordinates["unknown"] = ("unknown", solution._chosen), list(choices.layout.names)
    variables = {name: (dims, np.asarray(values)) for name, (dims, values) in data.items()}
    attributes = {"result": message(solution.result), "method": solution.method}
    return xarray.Dataset(variables, coordinates, attributes)
