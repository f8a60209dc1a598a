"""Locates the peak of a resonance curve by matching simulated curves to the measurements.

Everything is in the logarithm of the effort, with the offset left free, so an unknown gain in the measurement does no
harm. Near the peak the height is left free too: the estimate then rests on where the peak is, and a model with the
wrong shape of peak still finds it.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._numerics.arrays import by_precision
from .box import Unit
from .residuals import widening
from .simulator import Simulator

Logs = Float[np.ndarray, " n"]
_OUTLIER = 0.1  # A misfit in log effort beyond which a measurement counts as merely wrong, as across a jump.
_CORRELATED = 2.5  # Standard errors by which neighbouring residuals must agree, to count as fewer than they are.
# A measurement is dropped if the others put it so many standard errors off, and have so many degrees of freedom left.
_GROSS, _FREEDOM_TO_JUDGE = 6, 5
_MOST_DROPPED = 3
_HEIGHTS = 0.3, 3  # Of the measured peak over the simulated one.
_SETTLED = 1e-3  # Of the peak's axes: a step this short ends a fit.
_MOST_EVALUATIONS = 10  # A limit on the work of one fit.


def halton(count: int, size: int) -> Unit:
    """Even points in the unit box: its centre, then a low-discrepancy sequence."""
    from scipy.stats import qmc

    if size == 1:
        return np.append(0.5, np.linspace(0.03, 0.97, 2 * (count // 2)))[:, None]
    return np.vstack([np.full(size, 0.5), qmc.Halton(size, scramble=False).random(count)[1:]])


def best_match(simulator: Simulator, trials: Unit, logs: Logs, noise: float) -> Unit:
    """The plant, out of all within the bounds, whose whole curve, gaps and side peaks included, is most like `logs`."""
    size, limit = trials.shape[1], max(_OUTLIER, 4 * noise)

    def misfit(plants: Unit) -> np.ndarray:
        predicted = simulator.predict(trials, plants)
        gaps = logs[:, None] - predicted
        offsets = np.ma.median(np.ma.masked_invalid(gaps), axis=0).filled(0)
        costs = np.log1p(np.minimum(np.abs(gaps - offsets) / limit, 3) ** 2 * 25)
        # A NaN may be a dropout, so it counts for less against a plant than an arrival that the plant would never make.
        unexplained = np.where(np.isnan(predicted), ~np.isnan(logs)[:, None] * 5.0, 0.5)
        # The gain is more likely near 1 than not, which settles a tie.
        return np.sum(np.where(np.isnan(gaps), unexplained, costs), axis=0) + 0.1 * np.minimum(np.abs(offsets), 1)

    count = 63 if size == 1 else 128 * size
    plants, reach = halton(count, size), count ** (-1 / size)
    costs = misfit(plants)
    for _ in range(3):
        around = plants[np.argsort(costs)[:2], None] + reach * (2 * halton(15 * size, size) - 1)[None]
        plants, reach = np.clip(around.reshape(-1, size), 0, 1), reach / 3
        costs = misfit(plants)
    return plants[np.argmin(costs)]


def _peak_shape(simulator: Simulator, centre: Unit) -> Float[np.ndarray, "k k"]:
    """The Hessian of the log effort by the trial parameters, for a plant at `centre`."""
    size, step = len(centre), by_precision(3e-3, 3e-2)
    axes = np.eye(size)
    for _ in range(4):
        centre = np.clip(centre, step, 1 - step)
        moves = np.array([axes[i] + axes[j] for i in range(size) for j in range(size)]) * step / 2
        logs = simulator.predict(np.vstack([centre, centre + moves, centre - moves]), centre[None])[:, 0]
        bends = (logs[1:].reshape(2, size, size).sum(0) - 2 * logs[0]) * 4 / step**2
        if np.isfinite(bends).all() and np.abs(bends).max() * step**2 < 0.05:
            break
        step /= 5
    own = np.diag(bends) / 4
    return np.nan_to_num((bends - own[:, None] - own[None]) / 2)


def peak_axes(simulator: Simulator, centre: Unit, rise: float) -> tuple[np.ndarray, np.ndarray]:
    """As columns: the moves along the peak's own axes that raise the log effort by `rise`; and its flat directions."""
    bends, directions = np.linalg.eigh(_peak_shape(simulator, centre))
    sharp = bends > max(by_precision(1e-5, 1e-2) * bends.max(), by_precision(1e-3, 0.1))
    return directions[:, sharp] * np.minimum(np.sqrt(2 * rise / bends[sharp]), 0.5), directions[:, ~sharp]


class PeakFit(NamedTuple):
    centre: Unit
    errors: Float[np.ndarray, " k"]
    scatter: float  # Of the measurements about the fit.
    residuals: Logs  # NaN for a measurement that was not used.


class _Match(NamedTuple):
    """A simulated curve, with the offset and any height that suit the measurements best. It has a row for each."""

    gaps: Logs  # The measurements less the curve.
    slopes: Float[np.ndarray, "n k"]  # Of the curve, by the plant's place along each axis.
    levels: Float[np.ndarray, "n j"]  # Its derivatives by the offset and the height.

    @property
    def jacobian(self) -> Float[np.ndarray, "n k"]:
        """Of the gaps, as the offset and the height follow the plant: Kaufman's form of variable projection."""
        return self.levels @ np.linalg.lstsq(self.levels, self.slopes)[0] - self.slopes

    @property
    def freedom(self) -> int:
        return len(self.gaps) - self.slopes.shape[1] - self.levels.shape[1]

    def gross_outlier(self) -> int | None:
        """The row of the worst, by the linearised fit: a misfire, or a trial across a jump of the curve."""
        basis = np.linalg.qr(np.column_stack([self.slopes, self.levels]))[0]
        residuals = self.gaps - basis @ (basis.T @ self.gaps)
        savings = residuals**2 / np.maximum(1 - np.sum(basis**2, axis=1), 1e-9)  # In χ², were each row left out.
        rest = residuals @ residuals - savings.max()
        is_gross = self.freedom >= _FREEDOM_TO_JUDGE and savings.max() * (self.freedom - 1) > _GROSS**2 * rest
        return int(np.argmax(savings)) if is_gross else None


def _matched(logs: Logs, predicted: Logs, slopes: np.ndarray, free_height: bool) -> _Match:
    shape, measured = predicted - predicted.mean(), logs - logs.mean()
    height = np.clip(shape @ measured / (shape @ shape or 1), *_HEIGHTS) if free_height else 1
    levels = np.column_stack([np.ones(len(logs)), shape][: 1 + free_height])
    return _Match(measured - height * shape, height * slopes, levels)


def _linearised(simulator: Simulator, trials: Unit, plant: Unit, axes: np.ndarray) -> tuple[Logs, np.ndarray]:
    """The plant's curve, and its slopes along the `axes`. The curve is NaN wherever a slope is."""
    step, count = by_precision(1e-3, 3e-2), axes.shape[1]
    logs = simulator.predict(trials, np.vstack([plant, plant + step * axes.T, plant - step * axes.T]))
    ahead, behind = logs[:, 1 : count + 1] - logs[:, :1], logs[:, :1] - logs[:, count + 1 :]
    # Where one side differs far more than the other, it has crossed a jump of the curve.
    gentler = np.where(np.abs(ahead) < np.abs(behind), ahead, behind)
    slopes = np.where(np.abs(ahead - behind) > 2 * np.abs(gentler), gentler, (ahead + behind) / 2) / step
    return np.where(np.isfinite(slopes).all(axis=1), logs[:, 0], np.nan), slopes


def fit_peak(
    simulator: Simulator, trials: Unit, logs: Logs, centre: Unit, axes: np.ndarray, free_height: bool
) -> PeakFit | None:
    """Least squares for the plant, along the columns of `axes` from `centre`. None if too few measurements arrived."""
    from scipy.optimize import least_squares

    # SciPy's first trust radius is the length of its start, and `xtol` is relative to that. So the centre is at 1.
    origin = np.full(axes.shape[1], axes.shape[1] ** -0.5)

    @cache
    def curve(place: tuple[float, ...]) -> tuple[Logs, np.ndarray]:
        return _linearised(simulator, trials, centre + axes @ (place - origin), axes)

    def match(place: np.ndarray, used: Bool[np.ndarray, " n"]) -> _Match:
        predicted, slopes = curve(tuple(place))
        return _matched(logs[used], predicted[used], slopes[used], free_height)

    def usable(place: np.ndarray) -> Bool[np.ndarray, " n"] | None:
        used = np.isfinite(logs + curve(tuple(place))[0])
        if used.sum() <= len(place) + 1 + free_height:
            return None
        for _ in range(_MOST_DROPPED):
            if (row := match(place, used).gross_outlier()) is not None:
                used[np.flatnonzero(used)[row]] = False
        return used

    def descend(start: np.ndarray, used: Bool[np.ndarray, " n"]) -> np.ndarray:
        return least_squares(
            lambda place: match(place, used).gaps,
            start,
            lambda place: match(place, used).jacobian,
            xtol=_SETTLED,
            gtol=None,
            max_nfev=_MOST_EVALUATIONS,
        ).x

    if (used := usable(origin)) is None:
        return None
    place = descend(origin, used)
    again = usable(place)  # Nearer the plant, other measurements may arrive or stand out.
    if again is not None and (again != used).any():
        place, used = descend(place, again), again

    best, residuals = match(place, used), np.full(len(logs), np.nan)
    residuals[used] = best.gaps
    scatter = float(np.sqrt(best.gaps @ best.gaps / best.freedom))
    errors = scatter * widening(best.freedom) * np.linalg.norm(axes @ np.linalg.pinv(best.jacobian), axis=1)
    return PeakFit(centre + axes @ (place - origin), errors, scatter, residuals)


def _redundancy(trials: Unit, residuals: Logs) -> float:
    """How many rows say no more than one measurement would: 1, unless the table was smoothed or interpolated.

    Along each parameter, it is the sum of the residuals' autocorrelation as far as that is positive (Geyer's rule).
    """
    found, count = 1.0, len(residuals)
    for axis in range(trials.shape[1]):
        series = residuals[np.lexsort(np.roll(trials, -axis, axis=1).T)]
        correlations = np.correlate(series, series, "full")[count:] / (series @ series or 1)
        if correlations[0] > _CORRELATED / np.sqrt(count):
            found *= 1 + 2 * correlations[: np.argmax(np.append(correlations, 0) <= 0)].sum()
    return found


def fit_curve(simulator: Simulator, trials: Unit, logs: Logs, centre: Unit) -> tuple[PeakFit | None, np.ndarray]:
    """Least squares on all the measurements that the curve near `centre` resembles. Also gives its flat directions."""
    axes, flat = peak_axes(simulator, centre, _OUTLIER)
    trials, logs = np.hsplit(np.unique(np.column_stack([trials, logs])[np.isfinite(logs)], axis=0), [-1])
    gaps = np.ma.masked_invalid(logs[:, 0] - simulator.predict(trials, centre[None])[:, 0])
    if not axes.size or not gaps.count():
        return None, flat
    misses = np.abs(gaps - np.ma.median(gaps))
    near = (misses <= max(_OUTLIER, 8 * np.ma.median(misses))).filled(False)  # That is over five standard deviations.
    if (fit := fit_peak(simulator, trials[near], logs[near, 0], centre, axes, False)) is None:
        return fit, flat
    used, unknowns = np.isfinite(fit.residuals), axes.shape[1] + 1
    rows = used.sum() - unknowns
    freedom = max(used.sum() / _redundancy(trials[near][used], fit.residuals[used]) - unknowns, 1)
    return fit._replace(errors=fit.errors * np.sqrt(rows / freedom) * widening(freedom) / widening(rows)), flat
