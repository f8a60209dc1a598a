"""The bounds of the parameters that `identify` and `fit` look for, as the unit cube."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from .._problem.inputs import finite_array

Unit = Float[np.ndarray, "*n k"]  # Parameters, scaled so that their bounds are 0 and 1.


def _as_pairs(bounds: Any) -> Float[np.ndarray, "2 k"]:
    if not isinstance(bounds, Mapping) or not bounds:
        raise TypeError(f"`bounds` must map keywords to (low, high), as in {{'omega': (1, 3)}}, but got {bounds!r}.")
    pairs = {name: finite_array(f"bounds['{name}']", pair) for name, pair in bounds.items()}
    for name, pair in pairs.items():
        if pair.shape != (2,) or not pair[0] < pair[1]:
            raise ValueError(f"`bounds['{name}']` must be (low, high) with low < high, but got {bounds[name]!r}.")
    return np.array(list(bounds.values()), float).T


class SearchBox:
    """Positive bounds whose ratio is at least `logarithmic_from` are scaled by their logarithm."""

    def __init__(self, bounds: Mapping[str, tuple[float, float]], logarithmic_from: float = np.inf):
        pairs = _as_pairs(bounds)
        self.names, self.size = tuple(bounds), len(bounds)
        self._logarithmic = (pairs[0] > 0) & (pairs[1] / logarithmic_from >= pairs[0])
        self._low, high = self._scaled(pairs)
        self._width = high - self._low

    def _scaled(self, parameters: np.ndarray) -> np.ndarray:
        return np.log(parameters, out=parameters.astype(float), where=self._logarithmic)

    def unit(self, parameters: np.ndarray) -> Unit:
        return (self._scaled(parameters) - self._low) / self._width

    def parameters(self, unit: Unit) -> np.ndarray:
        values = self._low + unit * self._width
        return np.exp(values, out=values, where=self._logarithmic)

    def keywords(self, unit: Unit) -> dict[str, float]:
        return dict(zip(self.names, self.parameters(unit).tolist(), strict=True))

    def widths(self, unit: Unit) -> np.ndarray:
        """The derivative of each parameter by its coordinate."""
        return self._width * np.where(self._logarithmic, self.parameters(unit), 1)
