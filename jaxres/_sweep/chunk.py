"""Solves one chunk of a sweep: from the pilot's solutions, then from nothing, then one by one the thorough way."""

import dataclasses
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from .._methods.direct.method import Direct
from .._methods.indirect.method import Indirect
from .._methods.interface import Method, Seed
from .._numerics.arrays import constant, take
from .._numerics.driver import kernel
from .._problem.model import Model
from .._problem.results import NAMES, RESULTS, among, code, succeeded
from .._problem.solution import Outcome
from .._solve.choice import polish
from .._solve.rounds import Attempt
from .._solve.solve import solve_model
from .atlas import Atlas
from .batch import efforts, solve_batch
from .family import Family, model_at
from .grid import Points
from .lanes import in_lanes, overwrite
from .pilot import fly
from .readings import Reading, Variable
from .threads import LAPACK_TURN

RESULT_DTYPE = np.dtype("<U24")
_VERDICTS = RESULTS.invalid_problem, RESULTS.out_of_reach  # Failures that more work would not change.
Record = dict[str, np.ndarray]


def _read_lane(reading: Reading, shared: tuple[Family, Any], point: Array, outcome: Outcome) -> dict[str, Array]:
    return reading.take(shared[0](point), outcome, shared[1])


@kernel
def _read_one(model: Model, outcome: Outcome, subject: Any, *, reading: Reading) -> dict[str, Array]:
    return reading.take(model, outcome, subject)


def _polish_lane(method: Indirect, family: Family, point: Array, outcome: Outcome) -> Outcome:
    return polish(method, family(point), Seed.sampled(family(point), outcome.path, outcome.multiplier))


@dataclasses.dataclass
class Task:
    """All that a worker needs to know. The models are traced already, so it runs none of the user's Python."""

    family: Family
    method: Method
    reading: Reading
    subject: tuple[Model, Any] | None = None  # The plant and the horizon of the reading's experiment.

    @property
    def direct(self) -> Direct:
        return self.method if isinstance(self.method, Direct) else Direct()

    @cached_property
    def variables(self) -> dict[str, Variable]:
        scalars = dict.fromkeys(self.reading.scalars, Variable({}, constant(np.nan)))
        status = {"success": Variable({}, np.False_), "steps": Variable({}, np.int32(0))}
        return (
            scalars
            | self.reading.variables(self.family.outline)
            | status
            | {"result": Variable({}, np.array("", RESULT_DTYPE))}
        )

    def empty(self, shape: tuple[int, ...]) -> Record:
        return {name: np.full((*shape, *v.axes.values()), v.missing) for name, v in self.variables.items()}

    def pilot(self, candidates: Points, size: int) -> Atlas:
        return fly(self.family, candidates, size, self.direct)

    def run(self, atlas: Atlas, points: Points) -> Record:
        batch = self._in_batches(atlas, points)
        outcomes, solved = batch.outcome, np.flatnonzero(succeeded(batch.outcome.result))
        record = self.empty((len(points),))
        self._note(record, slice(None), outcomes)
        if len(solved):
            outcomes = take(outcomes, solved) if len(solved) < len(points) else outcomes
            if isinstance(self.method, Indirect):
                outcomes = in_lanes(
                    _polish_lane, self.method, self.family, (points[solved], outcomes), atlas.layout.lanes
                )
                self._note(record, solved, outcomes)
                solved, outcomes = take((solved, outcomes), succeeded(outcomes.result))
        if len(solved) and self._reads:
            found = in_lanes(
                _read_lane, self.reading, (self.family, self.subject), (points[solved], outcomes), atlas.layout.lanes
            )
            overwrite({name: record[name] for name in found}, solved, found)

        for i in np.flatnonzero(~record["success"] & ~among(batch.outcome.result, *_VERDICTS)):
            with LAPACK_TURN:
                model = model_at(self.family, points[i])
                solution = solve_model(model, self.method)
                outcome = Outcome(
                    solution._path, solution.effort, solution.multiplier, code(solution.result), solution.stats
                )
                self._note(record, i, jax.device_get(outcome))
                if record["success"][i] and self._reads:
                    found = _read_one(model, outcome, self.subject, reading=self.reading)
                    overwrite({name: record[name] for name in found}, i, found)
        return record

    @property
    def _reads(self) -> bool:
        return self.reading != Reading(0, None, None)

    def _note(self, record: Record, rows: Any, outcome: Outcome) -> None:
        solved = succeeded(outcome.result)
        for name, values in zip(self.reading.scalars, (outcome.effort, outcome.path.duration), strict=True):
            record[name][rows] = np.where(solved, values, np.nan)
        record["success"][rows], record["result"][rows] = solved, np.array(NAMES)[outcome.result]
        record["steps"][rows] = outcome.stats["steps"]

    def _in_batches(self, atlas: Atlas, points: Points) -> Attempt:
        family, layout = self.family, atlas.layout
        if atlas.landmarks is None:
            return solve_batch(family, layout, points)[0]
        batch = atlas.solve(family, points)
        # A point that only needs a finer mesh keeps the minimum that it has found.
        if len(rows := np.flatnonzero(np.isinf(efforts(batch)) & ~_near_a_minimum(batch))):
            overwrite(batch, rows, solve_batch(family, layout, points[rows])[0])
        return batch


def _near_a_minimum(batch: Attempt) -> np.ndarray:
    return batch.stationary & batch.accuracy.usable & among(batch.outcome.result, RESULTS.mesh_too_coarse)
