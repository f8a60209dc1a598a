"""Smooth functions through values at the pilot points, whose coordinates each span a unit range."""

from collections.abc import Callable
from functools import partial

import numpy as np
from jaxtyping import Float, Int

from .grid import Points

Values = Float[np.ndarray, "n v"]
Fit = Callable[[Points], Values]
FEWEST = 6  # Points for a fit, for each direction in which they spread.


def lines(points: Points) -> Int[np.ndarray, " n"] | None:
    """Which line each point is on, if they fill a few that run along one axis, as on a grid of many values by few.

    The lines must lie farther apart than the points on them, so that any place on one is nearest to its own points.
    """
    from scipy.spatial.distance import pdist

    axis = np.argmax([len(np.unique(column)) for column in points.T])
    levels, line, counts = np.unique(np.delete(points, axis, 1), return_inverse=True, return_counts=True, axis=0)
    if counts.min() < FEWEST:
        return None
    gap = max(np.diff(np.sort(points[line == i, axis])).max() for i in range(len(levels)))
    return line if np.all(pdist(levels) >= gap) else None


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
