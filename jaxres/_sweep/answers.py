"""What has been found at each of many points."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from .._numerics.arrays import take
from .._problem.model import Model
from .._problem.results import RESULTS, among, code, succeeded
from .._problem.solution import Outcome


class Answers(NamedTuple):
    result: Int[np.ndarray, " n"]
    cost: Float[np.ndarray, " n"]  # Infinite unless a minimum was found.
    size: Float[np.ndarray, " n"]  # As in `Outcome`.
    effort: Float[np.ndarray, " n"]
    duration: Float[np.ndarray, " n"]
    free: Float[np.ndarray, "n k"]
    steps: Int[np.ndarray, " n"]
    path: np.ndarray  # Of objects: a solver's `Outcome`, or None if it is not needed.
    extremal: Float[np.ndarray, "n w"]  # In place of that, what shooting has found. Otherwise NaN, or of no width.

    @classmethod
    def none(cls, model: Model, count: int, width: int = 0) -> "Answers":
        result, steps = np.full(count, code(RESULTS.stalled)), np.zeros(count, np.int32)
        cost, size, effort, duration = np.zeros((4, count))
        free = np.zeros((count, model.field.chosen))
        return cls(
            result,
            cost + np.inf,
            size,
            effort,
            duration,
            free,
            steps,
            np.empty(count, object),
            np.full((count, width), np.nan),
        )

    @classmethod
    def of(cls, model: Model, outcomes: Outcome, keeps_paths: bool) -> "Answers":
        """From `outcomes` with a leading axis."""
        count, rows = len(outcomes.effort), slice(0) if model.choices is None else model.choices.rows
        cost = np.where(succeeded(outcomes.result), outcomes.cost, np.inf)
        paths = objects([take(outcomes, i) if keeps_paths else None for i in range(count)])
        numbers = outcomes.size, outcomes.effort, outcomes.path.duration, outcomes.path.states[:, 0, rows]
        arrays = map(np.array, (outcomes.result, cost, *numbers, outcomes.stats["steps"]))
        return cls._make([*arrays, paths, np.zeros((count, 0))])

    @classmethod
    def of_one(cls, model: Model, outcome: Outcome) -> "Answers":
        return cls.of(model, jax.tree.map(lambda leaf: np.asarray(leaf)[None], outcome), True)

    @property
    def has_minimum(self) -> Bool[np.ndarray, " n"]:
        return np.isfinite(self.cost)

    @property
    def is_settled(self) -> Bool[np.ndarray, " n"]:
        """Whether it has succeeded, or failed in a way that more work would not change."""
        return succeeded(self.result) | among(self.result, RESULTS.invalid_problem, RESULTS.out_of_reach)

    @property
    def is_shot(self) -> Bool[np.ndarray, " n"]:
        return self.has_minimum & np.isfinite(self.extremal[:, :1]).any(axis=1)

    def replace(self, rows: Any, others: "Answers") -> None:
        """In place, but for the steps, which add up."""
        steps = self.steps[rows] + others.steps
        extremal = others.extremal if others.extremal.size else np.nan
        for own, new in zip(self, others._replace(steps=steps, extremal=extremal), strict=True):  # type: ignore[arg-type]
            own[rows] = new


def objects(items: Any) -> np.ndarray:
    return np.fromiter(items, object)


def joined(parts: list[Any]) -> Any:
    """NamedTuples of arrays, as one."""
    return jax.tree.map(lambda *columns: np.concatenate(columns), *parts)
