"""What a sweep records at each point."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool

from .._numerics.arrays import constant
from .._numerics.driver import running
from .._problem.model import Model
from .._problem.solution import Outcome, Solution
from .._verify.check import residual_names, verify_model
from .grid import Points
from .shooting import Corrector


class Variable(NamedTuple):
    """One variable of the result: its axes beyond the grid's, and what it holds where the solve failed."""

    axes: dict[str, int]
    missing: Any


def _recorded(model: Model) -> list[str]:
    """`maximum` counts only towards `verified`. A finished store of format 1 has no array for it, and must stay so."""
    return [name for name in residual_names(model) if name != "maximum"]


class Reading(NamedTuple):
    """The part of the record that takes more than the solve. Hashable, and so a static argument."""

    samples: int
    verify_rtol: float | None
    experiment: Any  # None, or an object with `variables`, `scalars`, `measure` and `measure_in_lanes`.

    @property
    def scalars(self) -> tuple[str, str]:
        """The names under which the solution's effort and duration are kept."""
        return ("effort", "duration") if self.experiment is None else self.experiment.scalars

    def variables(self, model: Model) -> dict[str, Variable]:
        nan, found = constant(np.nan), {}
        if self.samples:
            found["forcing"] = Variable({"sample": self.samples, "input": model.field.inputs}, nan)
            found["state"] = Variable({"sample": self.samples, "component": model.size}, nan)
        if self.verify_rtol is not None:
            found["verified"] = Variable({}, np.False_)
            names = *(f"{name}_residual" for name in _recorded(model)), "curvature", "lyapunov_exponent"
            found |= dict.fromkeys(names, Variable({}, nan))
        return found | ({} if self.experiment is None else self.experiment.variables())

    def take(self, model: Model, outcome: Outcome, subject: Any) -> dict[str, Array]:
        solution, found = Solution(model, outcome), dict[str, Array]()
        if self.samples:
            times = solution.duration * constant(np.linspace(0, 1, self.samples))
            found |= {name: solution._elapsed(times, name) for name in ("forcing", "state")}
        if self.verify_rtol is not None:
            report = verify_model(model, solution, self.verify_rtol)
            found |= {f"{name}_residual": report.residuals[name] for name in _recorded(model)}
            found |= {
                "verified": report.ok,
                "curvature": report.curvature,
                "lyapunov_exponent": report.lyapunov_exponents[0],
            }
        return found | ({} if self.experiment is None else self.experiment.measure(subject, solution))

    def take_in_lanes(
        self, corrector: Corrector, points: Points, extremals: np.ndarray, subject: Any
    ) -> tuple[dict[str, np.ndarray], Bool[np.ndarray, " n"]]:
        """All but `verify`'s, from the vectors of extremals; and the points at which they could be taken."""
        found, is_taken = dict[str, np.ndarray](), np.ones(len(points), bool)
        if self.experiment is not None:
            found, is_taken = self.experiment.measure_in_lanes(subject, corrector, points, extremals)
        if self.samples and is_taken.any():
            replay = corrector.replay(points, extremals)
            with running(host=True):
                found["forcing"], found["state"] = replay.at(np.linspace(0, 1, self.samples))
            is_taken &= replay.is_whole
        return found, is_taken
