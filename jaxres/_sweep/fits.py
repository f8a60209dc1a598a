"""Smooth functions through values at the pilot points, whose coordinates each span a unit range."""

import itertools
from collections.abc import Callable
from functools import partial

import numpy as np
from jaxtyping import Float, Int

from .grid import Points

Values = Float[np.ndarray, "n v"]
Fit = Callable[[Points], Values]
FEWEST = 6  # Points for a fit, for each direction in which they spread.
_TERMS = 0.75, 160  # The most in a polynomial: for each point, and in all.
_PROBED = 12  # Of the values, by which fits are compared.
_EXACT = 1e-6  # A relative error that leaves nothing for another fit to gain.
_EXTRAPOLATED = 2  # The most in a secant's weights, which multiply the errors of the pilot.
_HELD_OUT, _COMPARED = 5, 64  # One point in so many tests the fits, once there are enough to tell them apart.


def lines(points: Points) -> Int[np.ndarray, " n"] | None:
    """Which line each point is on, if they fill a few that run along one axis, as on a grid of many values by few.

    The lines must lie farther apart than the points on them, so that any place on one is nearest to its own points.
    """
    axis = np.argmax([len(np.unique(column)) for column in points.T])
    levels, line, counts = np.unique(np.delete(points, axis, 1), return_inverse=True, return_counts=True, axis=0)
    if counts.min() < FEWEST:
        return None
    gap = max(np.diff(np.sort(points[line == i, axis])).max() for i in range(len(levels)))
    apart = np.linalg.norm(levels[:, None] - levels[None], axis=2)[np.triu_indices(len(levels), 1)]
    return line if np.all(apart >= gap) else None


def _along(curve: Callable, axis: np.intp, reach: tuple[float, float], points: Points) -> Values:
    return curve(np.clip(points[:, axis], *reach))


def spline(points: Points, values: Values) -> Fit:
    """For points on a line along an axis, where hundreds of radial functions would lose most digits to rounding.

    It is cubic, as a higher degree rings for longer beside a sharp bend.
    """
    from scipy.interpolate import make_interp_spline

    axis = np.argmax(np.ptp(points, axis=0))
    order = np.argsort(points[:, axis])
    knots = points[order, axis]
    reach = 2 * knots[0] - knots[3], 2 * knots[-1] - knots[-4]  # Farther out, a cubic magnifies noise without limit.
    return partial(_along, make_interp_spline(knots, values[order]), axis, reach)


def radial(points: Points, values: Values, local: bool) -> Fit:
    """For scattered points. A `local` fit is slower, but a jump in the values does not ring all through it."""
    from scipy.interpolate import RBFInterpolator

    return RBFInterpolator(points, values, FEWEST * points.shape[1] ** 2 if local else None, kernel="quintic")


def secant(offsets: Float[np.ndarray, "n j k"], wanted: Points) -> Float[np.ndarray, "n j"]:
    """The least weights by which each row's `offsets` add up to what is `wanted`; or zeros, if that is far beyond."""
    weights = (wanted[:, None] @ np.linalg.pinv(offsets, _EXACT))[:, 0]
    return weights * (np.abs(weights).sum(axis=1, keepdims=True) <= _EXTRAPOLATED)


def _chebyshev(powers: Int[np.ndarray, "t k"], low: np.ndarray, span: np.ndarray, points: Points) -> Values:
    """Products of Chebyshev polynomials, held a little past the ends, where they would grow without limit."""
    each = np.polynomial.chebyshev.chebvander(np.clip(2 * (points - low) / span - 1, -1.2, 1.2), powers.max())
    return each[:, np.arange(points.shape[1]), powers].prod(axis=2)


def _weighted(basis: Fit, weights: np.ndarray, points: Points) -> Values:
    return (basis(points)[:, None] @ weights)[:, 0]  # Row by row, so that rounding does not depend on the other rows.


def _probed(values: Values) -> Values:
    probed = values[:, np.linspace(0, values.shape[1] - 1, _PROBED).astype(int)]
    return probed / np.maximum(np.abs(probed).max(axis=0), _EXACT * np.abs(values).max() or 1)


def _polynomial(points: Points, values: Values) -> tuple[Fit, float]:
    """By least squares, of the degree that best predicts each point from the others; and that relative error."""
    span, most = np.ptp(points, axis=0), min(int(_TERMS[0] * len(points)), _TERMS[1])
    degrees = [range(min(len(np.unique(column)), int(2 * most ** (1 / np.count_nonzero(span))))) for column in points.T]
    powers = np.array(sorted(itertools.product(*degrees), key=sum)[:most])
    frame = points.min(axis=0), np.where(span > 0, span, 1)
    probed, columns = _probed(values), np.linalg.qr(_chebyshev(powers, *frame, points))[0]

    def error(terms: int) -> float:
        kept = columns[:, :terms]
        left_out = (probed - kept @ (kept.T @ probed)) / np.maximum(1 - np.sum(kept**2, axis=1), _EXACT**2)[:, None]
        return float(np.quantile(np.abs(left_out).max(axis=1), 0.75))

    least, terms = min((error(n), n) for n in [*np.flatnonzero(np.diff(powers.sum(axis=1))) + 1, len(powers)])
    basis = partial(_chebyshev, powers[:terms], *frame)
    return partial(_weighted, basis, np.linalg.lstsq(basis(points), values)[0]), least


def best(piecewise: Callable[[Points, Values], Fit], points: Points, values: Values) -> Fit:
    """One polynomial, which converges fastest and averages out noise, unless the values bend too sharply for it."""
    polynomial, error = _polynomial(points, values)
    if error <= _EXACT or len(points) < _COMPARED:
        return polynomial
    held, probed = np.arange(len(points)) % _HELD_OUT == _HELD_OUT // 2, _probed(values)
    rivals = _polynomial(points[~held], probed[~held])[0], piecewise(points[~held], probed[~held])
    errors = [np.median(np.abs(fit(points[held]) - probed[held]).max(axis=1)) for fit in rivals]
    return polynomial if errors[0] < errors[1] else piecewise(points, values)
