"""A forcing, a path or a measurement that a user gives as samples: their checks, and the curve through them."""

import re
import warnings
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .model import Model
from .packing import Packing, real_entries
from .swept import held_steps, is_swept, over_time
from .tables import Columns, columns, plain

# A slope this many times the mean of the two beside it is a step. At the turn of a parabola the ratio reaches 4.
_STEEP = 5
_CLOSE, _STEEP_IF_CLOSE = 3, 2  # Less will do over an interval this many times shorter than the one before.
_GAP = 4  # In evenly spaced samples, an interval this many times the usual is a gap,
_UNKNOWN = 0.05  # which matters if a tangent beside it misses its far end by this part of the range.
_SLIVER = 0.02  # A run that plays less of a table than this may be in other units.
_ROUNDINGS = 32  # Of the largest time: two that are nearer are the two sides of a jump.


def instant(times: np.ndarray) -> float:
    """The longest interval among these `times` that stands for no time at all."""
    return _ROUNDINGS * np.spacing(np.abs(times).max())


def _steps(widths: np.ndarray, rises: np.ndarray) -> Bool[np.ndarray, " n-1"]:
    """The inner samples after which the values move far more steeply than over the two intervals before."""
    spans, climbs = (np.convolve(part, [1, 1])[:-2] for part in (widths, np.abs(rises)))
    close = widths[:-1] > _CLOSE * widths[1:]
    steep = np.abs(rises[1:]) * spans > np.where(close, _STEEP_IF_CLOSE, _STEEP) * climbs * widths[1:]
    steep[:1] &= close[:1]  # One level interval alone may be the top of a smooth curve.
    return steep


def _cubics(widths: np.ndarray, starts: np.ndarray, ends: np.ndarray, jumps: np.ndarray) -> Float[np.ndarray, "4 n"]:
    """The coefficients on each interval, of a spline that begins anew at each step and at each of the `jumps`."""
    from scipy.interpolate import CubicSpline

    rises = ends - starts
    cuts = np.flatnonzero(jumps | _steps(widths, rises) | _steps(widths[::-1], rises[::-1])[::-1]) + 1
    secants = rises / widths
    before, after = secants.copy(), secants.copy()  # The slopes at the two ends of each interval.
    for low, high in zip([0, *cuts], [*cuts, len(widths)], strict=True):
        if high - low > 1:
            times, level = np.append(0, np.cumsum(widths[low:high])), np.pad(rises[low:high] == 0, 1)
            slopes = CubicSpline(times, np.append(starts[low], ends[low:high]))(times, 1)
            slopes = np.where(level[1:] | level[:-1], 0, slopes)
            before[low:high], after[low:high] = slopes[:-1], slopes[1:]
    bend = (before + after - 2 * secants) / widths
    return np.array([bend / widths, (secants - before) / widths - bend, before, starts])


class Samples(NamedTuple):
    times: Float[np.ndarray, " n"]
    values: Float[np.ndarray, "n k"]

    def curve(self) -> Any:
        """A SciPy `PPoly`: the cubic spline, but level where the samples are, and straight across a step.

        It jumps at a time that is repeated.
        """
        from scipy.interpolate import PPoly

        kept = np.flatnonzero(np.diff(self.times) > 0)
        widths, pairs = np.diff(self.times)[kept], zip(self.values[kept].T, self.values[kept + 1].T, strict=True)
        pieces = [_cubics(widths, starts, ends, np.diff(kept) > 1) for starts, ends in pairs]
        return PPoly(np.stack(pieces, axis=-1), np.unique(self.times))


def _in_order(name: str, times: np.ndarray, values: np.ndarray) -> Samples:
    if not np.isfinite(times).all():
        row = np.argmin(np.isfinite(times))
        raise ValueError(f"`time` of `{name}` has a gap: row {row} is empty, NaN or infinite. Drop that row.")
    if len(np.unique(times)) < 2:
        raise ValueError(f"The `time` of `{name}` must be two or more different times, but is {times}.")
    if (np.diff(times) >= 0).all():
        return Samples(times, values)
    if (np.diff(times) <= 0).all():
        return Samples(times[::-1], values[::-1])
    order = np.argsort(times, kind="stable")
    times, values = times[order], values[order]
    if (clash := (np.diff(times) == 0) & (np.abs(np.diff(values, axis=0)) > 0).any(axis=1)).any():
        raise ValueError(
            f"`time` of `{name}` is out of order, and has {times[np.argmax(clash)]:g} twice with different values. If "
            "it holds several runs, split them. If that is a jump, sort the rows, with the earlier value first."
        )
    return Samples(times, values)


def _by_label(name: str, variable: str, found: Columns, namings: list[list[str]]) -> np.ndarray:
    """The columns in the problem's order: by one of its `namings`, or else by their numbers."""
    if found.labels is None:
        return found.values
    labels = [str(label) for label in found.labels]
    for spelling in (str, plain):
        spelt = list(map(spelling, labels))
        for names in namings:
            if len(set(spelt)) == len(spelt) and set(map(spelling, names)) <= set(spelt):
                return found.values[:, [spelt.index(spelling(own)) for own in names]]
    numbered = [re.fullmatch(r"(\D*)(\d+)(?:\.0)?\]?", label) for label in labels]
    if len({match and match[1] for match in numbered}) == 1 and numbered[0]:
        places = [int(match[2]) for match in numbered if match]
        if len(set(places)) < len(places):
            raise ValueError(f"`{variable}` of `{name}` has the labels {labels}, which repeat. Give each once.")
        return found.values[:, np.argsort(places)]
    if namings and len(labels) == len(namings[0]) > 1:
        warnings.warn(
            f"`{variable}` of `{name}` has the labels {labels}, but the problem has {namings[0]}, so they are taken "
            "in that order. Rename them.",
            RuntimeWarning,
            stacklevel=2,
        )
    return found.values


def read_columns(name: str, table: Any, variable: str, packing: Packing | None) -> Samples | None:
    """A variable with the parts of `packing`, as real columns that may have gaps. None if the table lacks it."""
    namings = [] if packing is None else [packing.names, [entry[1] for entry in packing.entries]]
    if (found := columns(name, table, variable)) is None:
        return None
    values = _by_label(name, variable, found, namings)
    if values.dtype.kind == "c":  # An empty cell is NaN + 0j, which would be read as an imaginary part of zero.
        values = np.where(np.isnan(values), complex(np.nan, np.nan), values)
    if packing is not None and values.shape[1] == len(packing.entries):
        values = packing.real_rows(values.T).T
    return _in_order(name, found.times, values)


def _read_forcing(name: str, table: Any, model: Model) -> Samples | None:
    """Inputs may go by the names of the components that they force, and a complex column holds two."""
    forced, packing = model.field.forced, model.packing
    namings = [] if forced is None or packing is None else [[packing.names[i] for i in forced]]
    if (found := columns(name, table, "forcing")) is None:
        return None
    return _in_order(name, found.times, real_entries(_by_label(name, "forcing", found, namings), 1))


def read(name: str, table: Any, variable: str, model: Model) -> Samples | None:
    """`variable` is "forcing" or "state". None if the table lacks it."""
    if is_swept(name, table):
        table = over_time(name, table, model.t0)
    if variable == "forcing":
        samples, width, parts = _read_forcing(name, table, model), model.field.inputs, "inputs"
    else:
        samples, width, parts = read_columns(name, table, variable, model.packing), model.size, "state"
    if samples is None:
        return None
    times, values = samples
    if values.shape[1] != width or values.dtype.kind == "c":
        raise ValueError(
            f"`{name}['{variable}']` must have {width} real numbers at each time, but has {values.shape[1]} of "
            f"{values.dtype}. Use one of a problem with the same {parts}."
            + f" In a DataFrame, call the columns `{variable}[0]`, `{variable}[1]` and so on."
            * (width > 1)
        )
    if not (finite := np.isfinite(values).all(axis=1)).all():
        raise ValueError(
            f"`{name}['{variable}']` has a gap: it holds NaN or infinity at time {times[np.argmin(finite)]:g}. Fill "
            "those rows, or drop them with `dropna`."
        )
    if variable == "forcing" and (steps := held_steps(name, table, times, values)) is not None:
        return Samples(*steps)
    following = np.append(times[1:], np.inf)
    return Samples(np.where(following - times <= instant(times), following, times), values)


def check_gaps(name: str, samples: Samples) -> None:
    """Warns of rows that are missing from a forcing, where the curve across them is a guess."""
    times, first = np.unique(samples.times, return_index=True)
    values, widths = samples.values[first], np.diff(times)
    usual = np.median(widths)
    if np.mean(np.abs(np.log2(widths / usual)) < 1) < 0.8:  # Uneven throughout, so by design.
        return
    slopes = np.diff(values, axis=0) / widths[:, None]
    bends = np.pad(np.abs(np.diff(slopes, axis=0)), ((1, 1), (0, 0)))
    missed = np.maximum(bends[1:], bends[:-1]) * widths[:, None] > _UNKNOWN * np.ptp(values, axis=0)
    if (gaps := (widths > _GAP * usual) & (missed & (slopes != 0)).any(axis=1)).any():
        k = np.argmax(gaps)
        warnings.warn(
            f"`{name}` has a gap, with no sample from time {times[k]:g} to {times[k + 1]:g}, so the forcing there is a "
            "guess. Fill it in.",
            RuntimeWarning,
            stacklevel=2,
        )


def check_clock(name: str, samples: Samples, start: float, length: float) -> None:
    """Whether a run of this `length` plays the samples at all."""
    first, last = samples.times[[0, -1]]
    where = f"The `time` of `{name}` runs from {first:g} to {last:g}, and the plant's clock from {start:g} to "
    where += f"{start + length:g}"
    if last <= start or first >= start + length:
        raise ValueError(f"{where}, so no sample is played. Shift the times, or give the plant another `t0`.")
    if length < _SLIVER * (last - first) and len(samples.times) > 2:
        warnings.warn(
            f"{where}, so hardly any of it is played. Check that both are in the same units.",
            RuntimeWarning,
            stacklevel=2,
        )
