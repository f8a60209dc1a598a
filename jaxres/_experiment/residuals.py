"""What the residuals of a fit say: whether they are noise, and how uncertain they leave the parameters."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from .._numerics.arrays import by_precision
from .colour import coloured_variances
from .likelihood import Estimate, Likelihood

_FALSE_ALARMS = 1e-4  # The most chance that each of the three tests takes white noise for something else.
_HEAVY_TAIL = 1000  # Ljung and Box's statistic has a heavier tail than χ²: already tenfold at a chance of 1e-4.
_LAGS, _FEWEST = 20, 10  # Of Ljung and Box's test; and the shortest series that is tested.
_EXACT = 1e-4, 1e-3  # Residuals below this part of the signal may be the error of interpolating a sampled forcing.
_LEAST_FREEDOM = 2  # Of an estimated variance. With less, Student's factor grows without use.
_FLAT = 1e-7, 1e-4  # A singular value of the Jacobian, with unit columns, that is only rounding.
_INVOLVED = 1e-2  # A parameter with this share of a flat direction is not determined.


def _p_value(series: Float[np.ndarray, " n"]) -> float:
    """For the hypothesis of white noise: the least by three tests.

    Ljung and Box's looks for any correlation, and Fisher's for a period. Wald and Wolfowitz's, of the ranks of
    neighbours, looks only for a drift or a filter, and so finds those in a short series.
    """
    from scipy.stats import chi2, norm, rankdata

    if (n := len(series)) < _FEWEST or not series.any():
        return 1
    lags = np.arange(1, min(_LAGS, n // 4) + 1)
    products = [series[lag:] * series[:-lag] for lag in lags]
    # Each sum is set against its own variance, so that a noise whose size changes still counts as white.
    correlated = chi2.sf(sum(part.sum() ** 2 / (part @ part or 1) for part in products), len(lags))
    power = np.abs(np.fft.rfft(series)[: (n + 1) // 2]) ** 2
    power[0] /= 2  # The mean has one degree of freedom, and the other frequencies two.
    periodic = len(power) * (1 - power.max() / (power.sum() or 1)) ** (len(power) - 1)
    ranks = rankdata(series) - (n + 1) / 2
    drifting = norm.sf(np.sqrt(n) * (ranks[1:] @ ranks[:-1]) / (ranks @ ranks or 1))
    return min(_HEAVY_TAIL * correlated, periodic, drifting)


def _not_white(likelihood: Likelihood, estimate: Estimate) -> list[Bool[np.ndarray, " n"]]:
    """The samples of each series whose residuals are not white."""
    members = [likelihood.series == series for series in np.unique(likelihood.series)]
    return [own for own in members if _p_value(estimate.residuals[own]) < _FALSE_ALARMS / len(members)]


def exact(likelihood: Likelihood, estimate: Estimate) -> Bool[np.ndarray, " groups"]:
    return estimate.noise < by_precision(*_EXACT) * likelihood.signals


def misfits(likelihood: Likelihood, estimate: Estimate) -> list[int]:
    """The series in which the model leaves a pattern."""
    excused = exact(likelihood, estimate)[likelihood.groups]
    return [int(likelihood.series[own][0]) for own in _not_white(likelihood, estimate) if not excused[own].any()]


def influences(jacobian: Float[np.ndarray, "n k"]) -> tuple[Float[np.ndarray, "k n"], Bool[np.ndarray, " k"]]:
    """How each residual moves each parameter; and the parameters that can move together with no effect at all."""
    lengths = np.linalg.norm(jacobian, axis=0)
    lengths = np.where(lengths > 0, lengths, 1)
    left, values, right = np.linalg.svd(jacobian / lengths, full_matrices=False)
    kept = values > by_precision(*_FLAT)
    inverse = (right[kept].T / values[kept]) @ left[:, kept].T / lengths[:, None]
    return inverse, np.linalg.norm(right[~kept], axis=0) > _INVOLVED


def widening(freedom: Any) -> Any:
    """Of a standard error that is itself estimated, so that two of them cover as much as if it were known."""
    from scipy.stats import t as student

    return student.ppf(0.97725, freedom) / 2


def _if_white(estimate: Estimate, weights: Float[np.ndarray, "k n"]) -> Float[np.ndarray, " k"]:
    """Cramér and Rao's variances, or White's where the noise changes in size."""
    return np.maximum(np.sum(weights**2, axis=1), weights**2 @ estimate.residuals**2)


def _if_coloured(likelihood: Likelihood, estimate: Estimate, weights: Float[np.ndarray, "k n"]) -> np.ndarray:
    """The variances if each series has a correlated noise of its own, widened by Satterthwaite's degrees of freedom."""
    size, is_exact = len(weights), exact(likelihood, estimate)[likelihood.groups]
    total, doubt = np.zeros(size), np.zeros(size)
    for series in np.unique(likelihood.series):
        own = likelihood.series == series
        if is_exact[own].any() or own.sum() < _FEWEST + size:
            total += np.sum(weights[:, own] ** 2, axis=1)
            continue
        found = coloured_variances(weights[:, own], estimate.residuals[own], estimate.jacobian[own])
        total += found.values
        doubt += found.doubts + 2 * found.values**2 / (own.sum() - size)
    freedom = np.divide(2 * total**2, doubt, out=np.full(size, np.inf), where=doubt > 0)
    return total * widening(np.maximum(freedom, _LEAST_FREEDOM)) ** 2


def _systematic(likelihood: Likelihood, estimate: Estimate, weights: Float[np.ndarray, "k n"]) -> np.ndarray:
    """The variances from errors that are no noise at all, and so may lie wholly along the Jacobian.

    Those are the integration's, and any pattern that is left in exact data.
    """
    groups, is_exact = likelihood.groups, exact(likelihood, estimate)
    total = np.sum(weights**2, axis=1) * np.sum((likelihood.rounding / estimate.noise)[groups] ** 2)
    for own in _not_white(likelihood, estimate):
        if is_exact[groups[own]].any():
            total += np.sum(weights[:, own] ** 2, axis=1) * own.sum()
    return total


def standard_errors(likelihood: Likelihood, estimate: Estimate) -> Float[np.ndarray, " k"]:
    """Cramér and Rao's, or more where the noise changes in size or is coloured. Infinite along a flat direction.

    The colour is allowed for whether or not a test can prove it, which on a short record it often cannot.
    """
    weights, flat = influences(estimate.jacobian)
    samples, size = estimate.jacobian.shape
    white = _if_white(estimate, weights) * samples / (samples - size) * widening(samples - size) ** 2
    random = np.maximum(white, _if_coloured(likelihood, estimate, weights))
    return np.where(flat, np.inf, np.sqrt(random + _systematic(likelihood, estimate, weights)))
