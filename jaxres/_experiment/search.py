"""Finds the best fit from bounds alone, by fitting ever longer parts of the recordings.

Over many cycles the likelihood has a narrow peak among many side lobes, but over a few it has one broad peak. Each part
is twice the last, and starts from its minima. The bounds are scanned again whenever those no longer explain the data.
"""

import numpy as np

from .box import SearchBox, Unit
from .likelihood import Estimate, Likelihood
from .recordings import Predictor, Recording
from .residuals import exact, misfits

_SCANS = 64, 256, 1024  # Points for each parameter. A denser scan follows one that leaves the data unexplained.
_BATCH = 64  # A size of buffer: the points whose predictions are held at once.
_STARTS = 4  # Descents from the best points of a scan, and the minima that are carried on.
_PLAUSIBLE = 30  # A minimum whose χ² is within this of the least may yet prove the best.
_FEWEST_ROWS = 8, 4  # In the shortest part: so many, and so many more for each parameter.
_TRIAL_EVALUATIONS = 8  # Evaluations, after which a descent must be among the plausible.
_SHORT = 64  # Rows. So few are cheap to scan, and too few to show a side lobe in their residuals.
_ONSET = 1e-2  # Of the most that the parameters ever matter. The parts grow from where they first matter this much.
_SIGNIFICANT_GROWTH = 6  # Standard errors by which the noise must seem to grow, to show that a minimum has been lost.
_GROWTH_IF_MISFIT = np.log(2)  # With a wrong model it grows anyway, so it must double.


class MinimaSearch:
    def __init__(self, predictor: Predictor, box: SearchBox, recordings: list[Recording]):
        from scipy.stats import qmc

        self._predictor, self._box, self._recordings = predictor, box, recordings
        self._points = qmc.Halton(box.size, seed=0)
        self._model_may_fit = True  # Until the densest scan has failed, which shows that the fault is the model's.

    def _onset(self, index: int, points: Unit) -> int:
        """The first row that depends on the parameters, as a recording may begin with a long silence."""
        values = self._predictor.values(index, len(self._recordings[index].times), self._box.parameters(points))
        values = values[np.isfinite(values).all(axis=(1, 2))]
        if len(values) < 2:
            return 0
        spread = np.subtract(*np.percentile(values, [75, 25], axis=0))
        return int(np.argmax((spread > _ONSET * spread.max(axis=0)).any(axis=1)))

    def parts(self) -> list[Likelihood]:
        points, fewest = self._points.random(_BATCH // 2), _FEWEST_ROWS[0] + _FEWEST_ROWS[1] * self._box.size
        rows = np.array([len(recording.times) for recording in self._recordings])
        onsets = np.array([self._onset(i, points) for i in range(len(rows))])
        halvings = max(int(np.log2((rows - onsets).max() / fewest)), 0)
        counts = [np.minimum(onsets + np.maximum((rows - onsets) >> k, fewest), rows) for k in range(halvings, -1, -1)]
        return [Likelihood(self._predictor, self._box, self._recordings, part.tolist()) for part in counts]

    def _scan(self, part: Likelihood, density: int, found: list[Estimate]) -> list[Estimate]:
        """Adds the minima below its best points. Those that a few steps leave far behind are not followed."""
        points = self._points.random(density * self._box.size)
        deviances = np.concatenate([part.deviances(batch) for batch in points.reshape(-1, _BATCH, self._box.size)])
        starts = points[np.argsort(deviances)[:_STARTS]]
        trials = _distinct([*found, *(part.descend(start, _TRIAL_EVALUATIONS, weightings=1) for start in starts)])
        return _distinct([one if any(one is old for old in found) else part.descend(one.point) for one in trials])

    def minima(self, part: Likelihood, earlier: list[Estimate]) -> list[Estimate]:
        """The plausible ones, the best first, given those of the part before."""
        found = _distinct([part.descend(estimate.point) for estimate in earlier])
        if not self._model_may_fit:
            lost = not found or not earlier or _growth(part, found[0], earlier[0]) > _GROWTH_IF_MISFIT
            return self._scan(part, _SCANS[0], found) if lost else found
        routine = (max(part.counts) <= _SHORT) + (not earlier)
        for tried, density in enumerate(_SCANS):
            if tried >= routine and _explains(part, found, earlier):
                return found
            found = self._scan(part, density, found)
        self._model_may_fit = _explains(part, found, earlier)
        return found


def _growth(part: Likelihood, estimate: Estimate, before: Estimate) -> float:
    """Of the logarithm of the noise, since the part before."""
    return np.where(exact(part, estimate), 0, np.log(estimate.noise / before.noise))[part.groups].mean()


def _explains(part: Likelihood, found: list[Estimate], earlier: list[Estimate]) -> bool:
    """Whether the best of these leaves white noise, and no more of it than the part before did."""
    if not found or misfits(part, found[0]):
        return False
    if not earlier:
        return True
    return _growth(part, found[0], earlier[0]) < _SIGNIFICANT_GROWTH / np.sqrt(2 * len(earlier[0].residuals))


def _distinct(estimates: list[Estimate | None]) -> list[Estimate]:
    """Those that are plausible, and not within a standard error of a better one."""
    kept: list[Estimate] = []
    for estimate in sorted(filter(None, estimates), key=lambda estimate: estimate.deviance):
        apart = all(np.linalg.norm(other.jacobian @ (estimate.point - other.point)) > 1 for other in kept)
        if not kept or (apart and estimate.deviance < kept[0].deviance + _PLAUSIBLE):
            kept.append(estimate)
    return kept[:_STARTS]
