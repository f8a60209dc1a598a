"""How well parameters explain the first part of each recording, under Gaussian noise of unknown sizes.

Each channel of each recording has a noise of its own, unless there are too few samples to tell them apart. With the
best sizes put in, −2 log L is the deviance Σ n log σ², so its differences are those of χ².
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._numerics.arrays import by_precision
from .box import SearchBox, Unit
from .recordings import Predictor, Recording

_OWN_NOISE = 30  # The samples that each series needs, to have its noise estimated apart.
_ROUNDING = 1e-7, 1e-5  # Of the integration, relative to a signal: in float64, and in float32.
_SETTLED = 0.01  # A step that lowers χ² by less than this ends a descent.
_MOST_EVALUATIONS = 50  # A limit on the work of one descent.
# Iteratively reweighted least squares: the most rounds, which end sooner once the noise levels of the series keep their
# proportions to within this factor.
_MOST_WEIGHTINGS, _REWEIGHT = 5, 1.1
# SciPy's first trust radius is the length of its start, so it is given the unit cube this far from the origin.
_OFFSET = 1


class Estimate(NamedTuple):
    point: Unit
    deviance: float
    noise: Float[np.ndarray, " groups"]
    residuals: Float[np.ndarray, " n"]  # In units of the noise,
    jacobian: Float[np.ndarray, "n k"]  # as these are.


class Likelihood:
    """Of the first `counts` rows of the recordings. Their samples lie in one vector, a series after another."""

    def __init__(self, predictor: Predictor, box: SearchBox, recordings: list[Recording], counts: list[int]):
        self._predictor, self.box, self.counts = predictor, box, counts
        observed = np.concatenate([r.observed[:count].T.ravel() for r, count in zip(recordings, counts, strict=True)])
        self._known, channels = ~np.isnan(observed), recordings[0].observed.shape[1]
        self._observed, self.channels = observed[self._known], channels
        series = np.repeat(np.arange(len(counts) * channels), np.repeat(counts, channels))
        self.series: Int[np.ndarray, " n"] = series[self._known]

        whole = [column[~np.isnan(column)] for recording in recordings for column in recording.observed.T]
        apart = all(len(column) >= _OWN_NOISE for column in whole if len(column))
        owners = np.arange(len(whole)) % (len(whole) if apart else channels)
        self.groups: Int[np.ndarray, " n"] = owners[self.series]
        self.sizes = np.bincount(self.groups, minlength=owners.max() + 1)
        squares, samples = (np.bincount(owners, [f(c) for c in whole]) for f in (lambda c: c @ c, len))
        signals = np.sqrt(squares / np.maximum(samples, 1))
        self.signals: Float[np.ndarray, " groups"] = np.where(signals > 0, signals, signals.max() or 1)
        self.rounding = by_precision(*_ROUNDING) * self.signals

    def _flat(self, parts: list[np.ndarray]) -> np.ndarray:
        """From an array for each recording, whose first axes are its rows and its channels."""
        return np.concatenate([part.swapaxes(0, 1).reshape(-1, *part.shape[2:]) for part in parts])[self._known]

    def _noise(self, gaps: Float[np.ndarray, " n"]) -> tuple[np.ndarray, float]:
        """Its most likely sizes, and the deviance."""
        squares = np.bincount(self.groups, gaps**2, len(self.sizes))
        noise = np.sqrt(squares / np.maximum(self.sizes, 1) + self.rounding**2)
        return noise, float(np.nan_to_num(2 * self.sizes @ np.log(noise), nan=np.inf, posinf=np.inf))

    def deviances(self, points: Unit) -> Float[np.ndarray, " l"]:
        """Infinite for a plant that cannot be simulated."""
        parameters = self.box.parameters(points)
        parts = [self._predictor.values(i, count, parameters).transpose(1, 2, 0) for i, count in enumerate(self.counts)]
        with np.errstate(over="ignore", invalid="ignore"):
            return np.array([self._noise(values - self._observed)[1] for values in self._flat(parts).T])

    def _gaps(self, point: Unit) -> tuple[np.ndarray, np.ndarray]:
        """The predictions less the observations, and their Jacobian. A point that lacks that is as bad as can be."""
        place = self.box.parameters(point), self.box.widths(point)
        parts = [self._predictor.slopes(i, count, *place) for i, count in enumerate(self.counts)]
        values, slopes = (self._flat(list(part)) for part in zip(*parts, strict=True))
        return np.where(np.isfinite(slopes).all(axis=1), values - self._observed, np.inf), slopes

    def descend(
        self, start: Unit, evaluations: int = _MOST_EVALUATIONS, weightings: int = _MOST_WEIGHTINGS
    ) -> Estimate | None:
        """To the nearest minimum, by iteratively reweighted least squares. None if `start` cannot be simulated."""
        from scipy.optimize import least_squares

        remembered = lru_cache(maxsize=4)(lambda point: self._gaps(np.array(point) - _OFFSET))
        point = _OFFSET + np.clip(start, 1e-9, 1 - 1e-9)  # SciPy starts strictly inside.
        with np.errstate(all="ignore"):
            noise, deviance = self._noise(remembered(tuple(point))[0])
            if np.isinf(deviance):
                return None
            for _ in range(weightings):
                point = least_squares(
                    lambda point, units: remembered(tuple(point))[0] / units,
                    point,
                    lambda point, units: remembered(tuple(point))[1] / units[:, None],
                    (_OFFSET, _OFFSET + 1),
                    ftol=_SETTLED / len(self.groups),
                    xtol=by_precision(1e-13, 1e-7),
                    gtol=1e-12,
                    max_nfev=evaluations,
                    args=(noise[self.groups],),
                ).x
                gaps, slopes = remembered(tuple(point))
                before, (noise, deviance) = noise, self._noise(gaps)
                if (changes := (noise / before)[self.sizes > 0]).max() < _REWEIGHT * changes.min():
                    break
        return Estimate(point - _OFFSET, deviance, noise, gaps / noise[self.groups], slopes / noise[self.groups, None])
