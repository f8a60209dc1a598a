"""Locates the peak of a resonance curve by matching simulated curves to the measurements.

Everything is in the logarithm of the effort, with the offset left free, so an unknown gain in the measurement does no
harm. Near the peak the height is left free too: the estimate then rests on where the peak is, and a model with the
wrong shape of peak still finds it.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._numerics.arrays import by_precision
from .simulator import Simulator, Unit

Logs = Float[np.ndarray, " n"]
# A misfit in log effort beyond which a measurement counts as merely wrong, as across a jump. Needed by
# test_an_experiment_that_interpolates_is_not_taken_to_be_exact.
_OUTLIER = 0.1
# Standard errors by which neighbouring residuals must agree, to count as fewer than they are. Needed by
# test_an_interpolated_table_says_no_more_than_its_source.
_CORRELATED = 2.5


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


class Fit(NamedTuple):
    centre: Unit
    errors: Float[np.ndarray, " k"]
    scatter: float  # Of the measurements about the fit.
    residuals: Logs  # NaN for a measurement that was not used.


def _widening(freedom: float) -> float:
    """Of a standard error, for a scatter that is itself estimated."""
    from scipy.stats import t as student

    return student.ppf(0.97725, freedom) / 2


def fit_peak(
    simulator: Simulator, trials: Unit, logs: Logs, centre: Unit, axes: np.ndarray, free_height: bool
) -> Fit | None:
    """Least squares for the plant, along the columns of `axes` from `centre`. None if too few measurements arrived."""
    count, step = axes.shape[1], by_precision(1e-3, 3e-2)
    unknowns = count + 1 + free_height

    def linearised(shift: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        plants = centre + (shift + step * np.vstack([np.zeros(count), np.eye(count), -np.eye(count)])) @ axes.T
        logs = simulator.predict(trials, plants)
        ahead, behind = logs[:, 1 : count + 1] - logs[:, :1], logs[:, :1] - logs[:, count + 1 :]
        # Where one side differs far more than the other, it has crossed a jump of the curve.
        gentler = np.where(np.abs(ahead) < np.abs(behind), ahead, behind)
        return logs[:, 0], np.where(np.abs(ahead - behind) > 2 * np.abs(gentler), gentler, (ahead + behind) / 2) / step

    shift, fit = np.zeros(count), None
    for _ in range(6):
        predicted, slopes = linearised(shift)
        used = np.isfinite(logs + predicted + slopes.sum(1))
        if used.sum() <= unknowns:
            break
        design = np.column_stack([slopes, np.ones(len(logs)), predicted - np.mean(predicted[used])])[:, :unknowns]
        gaps = logs - predicted
        for _ in range(3):  # Drop gross outliers, the worst first: a misfire, or a trial across a jump of the curve.
            solution = np.linalg.lstsq(design[used], gaps[used])[0]
            leverage = np.sum(np.linalg.qr(design[used])[0] ** 2, axis=1)
            errors, freedom = (gaps - design @ solution)[used], int(used.sum()) - unknowns
            alone = errors**2 / np.maximum(1 - leverage, 1e-9)
            if freedom < 5 or alone.max() <= 36 * (errors @ errors - alone.max()) / (freedom - 1):
                break
            used[np.flatnonzero(used)[np.argmax(alone)]] = False
        height = np.clip(1 + solution[-1], 0.3, 3) if free_height else 1
        move = solution[:count] / height
        shift = shift + move / max(np.abs(move).max(), 1)
        scatter = float(np.sqrt(errors @ errors / freedom))
        covariance = np.linalg.pinv(design[used].T @ design[used])[:count, :count] * (scatter / height) ** 2
        spread = np.sqrt(np.diag(axes @ covariance @ axes.T)) * _widening(freedom)
        fit = Fit(centre + axes @ shift, spread, scatter, np.where(used, gaps - design @ solution, np.nan))
        if np.abs(move).max() < 1e-3:
            break
    return fit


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


def fit_curve(simulator: Simulator, trials: Unit, logs: Logs, centre: Unit) -> tuple[Fit | None, np.ndarray]:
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
    return fit._replace(errors=fit.errors * np.sqrt(rows / freedom) * _widening(freedom) / _widening(rows)), flat
