"""Predicts what an experiment would measure, were the plant a given member of the family."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from .._methods.interface import Method
from .._numerics.arrays import Scalar, constant
from .._numerics.driver import in_blocks, kernel, running, to_host
from .._problem.model import Model
from .._problem.solution import Solution
from .._solve.solve import solve_model
from .._sweep.family import Family, model_at
from .box import SearchBox, Unit
from .plant import bare_plant
from .playback import Playback
from .sources import Design

_LANES = 16  # A size of buffer: the plants that are driven together.


@kernel
def _plants(family: Family, points: Float[Array, "n k"]) -> Model:
    return jax.vmap(family)(points)


class Simulator:
    def __init__(self, family: Family, box: SearchBox, method: Method, horizon: Scalar | None, bar: Any):
        self._family, self.box, self._method, self._horizon = family, box, method, horizon
        self.bar = bar  # Of progress.
        self._designs: dict[bytes, Solution | None] = {}
        self._tabulated: dict[bytes, Design] = {}

    def design(self, trial: Unit) -> Solution | None:
        """The optimal forcing for the model with these parameters, or None if it has none."""
        key = trial.tobytes()
        if key not in self._designs:
            solution = solve_model(model_at(self._family, constant(self.box.parameters(trial))), self._method)
            self._designs[key] = solution if solution.success else None
            self.bar.update()
        return self._designs[key]

    def _efforts(self, design: Design, points: Float[Array, "n k"]) -> np.ndarray:
        return np.asarray(
            Playback(bare_plant(_plants(self._family, points)), design, self._horizon).until_crossing().effort
        )

    def predict(self, trials: Unit, plants: Unit) -> Float[np.ndarray, "trials plants"]:
        """The logarithm of the effort for each trial's forcing on each plant. NaN where it never arrives."""
        rows = np.full((len(trials), len(plants)), np.nan)
        points, known = constant(self.box.parameters(plants)), dict[bytes, np.ndarray]()
        for row, trial in zip(rows, trials, strict=True):
            solution, key = self.design(trial), trial.tobytes()
            if solution is not None and key not in known:
                with running(host=True):
                    if key not in self._tabulated:
                        self._tabulated[key] = Design.of(to_host(solution))
                    known[key] = in_blocks(self._efforts, _LANES, self._tabulated[key], points)
                self.bar.update(len(points))
            with np.errstate(divide="ignore"):
                row[:] = np.log(known.get(key, np.nan))
        return np.where(np.isfinite(rows), rows, np.nan)
