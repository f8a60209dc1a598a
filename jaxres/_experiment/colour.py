"""Correlated noise, as an autoregression that is fitted to the residuals of one series.

A fit takes out of its residuals just the part of the noise that misleads it, which on a short record is much of it.
Restricted maximum likelihood allows for that. The autoregression is held by its partial autocorrelations, any of which
between −1 and 1 give a stationary noise.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

Partials = Float[np.ndarray, " p"]
_HIGHEST_ORDER, _SAMPLES_AN_ORDER = 12, 8
_LONGEST_MEMORY = 10  # In lengths of the series. The noise is taken to have forgotten its past by then.
_NUDGE = 1e-4  # Of a central difference.


class Variances(NamedTuple):
    """Of weighted sums of a noise."""

    values: Float[np.ndarray, " k"]
    doubts: Float[np.ndarray, " k"]  # The variance of each as an estimate, because the colour is one too.


def _predictors(partials: Partials) -> list[np.ndarray]:
    """The coefficients that predict a sample from the last 0, 1, ..., p, by Levinson's recursion."""
    found = [np.zeros(0)]
    for partial in partials:
        found.append(np.append(found[-1] - partial * found[-1][::-1], partial))
    return found


def _autocorrelation(partials: Partials, lags: int) -> Float[np.ndarray, " lags"]:
    from scipy.signal import lfilter, lfiltic

    predictors, first = _predictors(partials), np.ones(1)
    for predictor in predictors[1:]:
        first = np.append(first, predictor @ first[::-1])
    denominator = np.append(1, -predictors[-1])
    rest = lfilter([1], denominator, np.zeros(lags - len(first)), zi=lfiltic([1], denominator, first[::-1]))[0]
    return np.append(first, rest)


def _first_guess(residuals: Float[np.ndarray, " n"]) -> Partials:
    """By Burg's method, of the order from one up that Akaike's criterion prefers."""
    forward, backward, partials = residuals[1:], residuals[:-1], []
    for _ in range(int(np.clip(len(residuals) // _SAMPLES_AN_ORDER, 1, _HIGHEST_ORDER))):
        partial = 2 * (forward @ backward) / (forward @ forward + backward @ backward or 1)
        forward, backward = (forward - partial * backward)[1:], (backward - partial * forward)[:-1]
        partials.append(partial)
    limit = _limit(len(residuals))
    found = np.clip(partials, -limit, limit)
    return found[: 1 + np.argmin(np.cumsum(len(residuals) * np.log(1 - found**2) + 2))]


def _limit(samples: int) -> float:
    """On a partial autocorrelation."""
    return 1 - 1 / (_LONGEST_MEMORY * samples)


def _restricted(partials: Partials, columns: Float[np.ndarray, "n r+1"]) -> tuple[float, float]:
    """−2 log L and the noise's variance. The `columns` are the directions that the fit took out, then its residuals."""
    from scipy.signal import lfilter

    (n, width), order, predictors = columns.shape, len(partials), _predictors(partials)
    innovations = lfilter(np.append(1, -predictors[-1]), [1], columns, axis=0)
    for row in range(order):
        innovations[row] = columns[row] - predictors[row] @ columns[:row][::-1]
    shares = np.cumprod(np.append(1, 1 - partials**2))[np.minimum(np.arange(n), order)]  # Of the noise's variance.
    pivots = np.diag(np.linalg.qr(innovations / np.sqrt(shares)[:, None], mode="r")) ** 2
    freedom = n - (width - 1)
    variance = pivots[-1] / freedom
    return freedom * np.log(variance) + np.log(shares).sum() + np.log(pivots[:-1]).sum(), variance


def coloured_variances(
    weights: Float[np.ndarray, "k n"], residuals: Float[np.ndarray, " n"], jacobian: Float[np.ndarray, "n k"]
) -> Variances:
    """Of the sums with these `weights`, under the noise that left these `residuals`."""
    from scipy.linalg import orth
    from scipy.optimize import minimize
    from scipy.signal import fftconvolve

    n, lengths = len(residuals), np.linalg.norm(jacobian, axis=0)
    columns = np.column_stack([orth(jacobian / np.where(lengths > 0, lengths, 1)), residuals])
    overlaps = fftconvolve(weights, weights[:, ::-1], axes=1)[:, n - 1 :]
    overlaps[:, 1:] *= 2

    # The unknowns are Fisher's z of the partial autocorrelations.
    def deviance(z: np.ndarray) -> float:
        return _restricted(np.tanh(z), columns)[0] / n

    def variances(z: np.ndarray) -> np.ndarray:
        return _restricted(np.tanh(z), columns)[1] * overlaps @ _autocorrelation(np.tanh(z), n)

    guess, edge = np.arctanh(_first_guess(residuals)), np.arctanh(_limit(n))
    best = minimize(deviance, guess, method="L-BFGS-B", bounds=[(-edge, edge)] * len(guess)).x
    slopes = np.array([variances(best + move) - variances(best - move) for move in _NUDGE * np.eye(len(best))])
    spreads = np.cosh(best) ** 2 / n  # The variance of each z, which is 1/(n(1 − φ²)).
    return Variances(variances(best), spreads @ (slopes / (2 * _NUDGE)) ** 2)
