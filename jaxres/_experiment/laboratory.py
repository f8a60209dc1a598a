"""The experiments that `identify` makes, and their record."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._problem.solution import Solution
from .._problem.tables import is_table, named_columns
from .box import Unit
from .simulator import Simulator


class Measurement(NamedTuple):
    """One experiment: the trial parameters that its forcing was designed for, and the effort measured."""

    parameters: dict[str, float]
    effort: float


def log_effort(effort: float) -> float:
    return np.log(effort) if 0 < effort < np.inf else np.nan


def as_measurements(measurements: Any, names: tuple[str, ...]) -> list[Measurement]:
    if is_table(measurements):
        rows = named_columns("measurements", measurements, [*names, "effort"])
        if not (known := np.isfinite(rows[:, :-1]).all(axis=1)).all():
            raise ValueError(f"`measurements` has a gap: row {np.argmin(known)} lacks a parameter. Drop that row.")
        return [Measurement(dict(zip(names, values, strict=True)), effort) for *values, effort in rows.tolist()]
    try:
        made = [Measurement(*item) for item in measurements]
        return [Measurement({name: float(values[name]) for name in names}, float(effort)) for values, effort in made]
    except (TypeError, KeyError, IndexError):
        raise TypeError(
            f"`measurements` must be a table with the columns {[*names, 'effort']}, or the `measurements` of an "
            "earlier call with the same `bounds`."
        ) from None


class Laboratory:
    """Runs experiments and keeps their results. Those in `earlier` are replayed rather than repeated."""

    def __init__(self, simulator: Simulator, experiment: Callable, budget: int, earlier: list[Measurement]):
        self.simulator, self._experiment, self._budget = simulator, experiment, budget
        self.earlier, self.made = earlier, list[Measurement]()
        self.trials, self.logs = np.zeros((0, simulator.box.size)), np.zeros(0)

    @property
    def left(self) -> int:
        return self._budget - len(self.made)

    def measure(self, trials: Unit) -> np.ndarray:
        """The indices of the new measurements. A trial with no optimal forcing is skipped."""
        before = len(self.made)
        for trial in trials:
            if self.left and (solution := self.simulator.design(trial)) is not None:
                values = self.simulator.box.keywords(trial)
                effort = self._recall(values)
                effort = self._play(solution) if effort is None else effort
                self.made.append(Measurement(values, effort))
                self.trials = np.vstack([self.trials, trial])
                self.logs = np.append(self.logs, log_effort(effort))
                self.simulator.bar.set_postfix_str(f"{len(self.made)} experiments", refresh=False)
        return np.arange(before, len(self.made))

    def _recall(self, values: dict[str, float]) -> float | None:
        for i, (parameters, _) in enumerate(self.earlier):
            if np.allclose([parameters[name] for name in values], list(values.values()), rtol=1e-12, atol=0):
                return self.earlier.pop(i).effort
        return None

    def _play(self, solution: Solution) -> float:
        value = self._experiment(solution)
        try:
            return float(np.asarray(value).item())
        except (TypeError, ValueError):
            raise TypeError(
                f"`experiment` must return the effort as one number, or NaN, but returned {value!r}."
            ) from None
