"""What a sweep records at each point."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool

from .._numerics.arrays import constant
from .._numerics.driver import is_traced, running
from .._numerics.unstable import outside_trace
from .._problem.model import Model
from .._problem.solution import Outcome, Solution
from .checks import blank_verdict
from .grid import Points
from .shooting import Corrector


class Variable(NamedTuple):
    """One variable of the result: its axes beyond the grid's, and what it holds where the solve failed."""

    axes: dict[str, int]
    missing: Any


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
            found |= {name: Variable({}, blank) for name, blank in blank_verdict(model).items()}
        return found | ({} if self.experiment is None else self.experiment.variables())

    def take(self, model: Model, outcome: Outcome, subject: Any) -> dict[str, Array]:
        """All but `verify`'s, which `Checks` takes."""
        solution, found = Solution(model, outcome), dict[str, Array]()
        if self.samples:
            times = solution.duration * constant(np.linspace(0, 1, self.samples))
            found |= {name: solution._elapsed(times, name) for name in ("forcing", "state")}
        return found | ({} if self.experiment is None else self.experiment.measure(subject, solution))

    def take_in_lanes(
        self, corrector: Corrector, points: Points, extremals: np.ndarray, subject: Any
    ) -> tuple[dict[str, Any], Bool[Any, " n"]]:
        """The same, from the vectors of extremals; and the points at which they could be taken."""
        found, is_taken = dict[str, np.ndarray](), np.ones(len(points), bool)
        if self.experiment is not None:
            found, is_taken = self.experiment.measure_in_lanes(subject, corrector, points, extremals)
        if self.samples and (is_traced(is_taken) or is_taken.any()):
            with running(host=outside_trace()):
                replay = corrector.replay(points, extremals)
                found["forcing"], found["state"] = replay.at(np.linspace(0, 1, self.samples))
            is_taken = is_taken & replay.is_whole
        return found, is_taken
