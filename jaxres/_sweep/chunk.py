"""Solves one chunk of a sweep: from the pilot's solutions, then from nothing, then one by one as `solve` does."""

import dataclasses
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Array

from .._methods.indirect.method import Indirect
from .._methods.interface import Method, Perturbation, Seed
from .._numerics.arrays import constant, take
from .._numerics.driver import running, to_host
from .._problem.model import Model
from .._problem.results import NAMES, succeeded
from .._problem.solution import Outcome
from .._problem.structure import may_jump
from .._solve.choice import polish, suited
from .._solve.rounds import Attempt, rounds
from .._solve.solve import as_method, outcomes_of
from .batch import Layout, costs, near_a_minimum, seeds_of, solve_batch, unsettled
from .family import Family, cost_units
from .grid import Points
from .lanes import FEW_POINTS, Lanes, in_lanes, overwrite, whole_lanes
from .pilot import run_pilot
from .predictor import Predictor
from .readings import Reading, Variable
from .threads import LAPACK_TURN, anywhere

RESULT_DTYPE = np.dtype("<U24")
Record = dict[str, np.ndarray]


def _read_lane(reading: Reading, shared: tuple[Family, Any], point: Array, outcome: Outcome) -> dict[str, Array]:
    return reading.take(shared[0](point), outcome, shared[1])


def _polish_lane(method: Indirect, family: Family, point: Array, outcome: Outcome) -> Outcome:
    return polish(method, family(point), Seed.sampled(family(point), outcome.path, outcome.multiplier))


@dataclasses.dataclass
class Task:
    """All that a worker needs to know. The models are traced already, so it runs none of the user's Python."""

    family: Family
    method: Method
    reading: Reading
    size: int  # Of the whole sweep.
    subject: tuple[Model, Any] | None = None  # The plant and the horizon of the reading's experiment.

    @cached_property
    def rough(self) -> Method:
        """What finds the minima, which `Indirect` only polishes."""
        return suited(as_method(None) if isinstance(self.method, Indirect) else self.method, self.family.outline)

    @property
    def scalars(self) -> tuple[str, ...]:
        """The names under which the solution's effort and duration are kept, and its cost if that may differ."""
        names = self.reading.scalars
        return names if self.family.outline.is_plain else (*names, names[0].replace("effort", "cost"))

    @cached_property
    def variables(self) -> dict[str, Variable]:
        scalars = dict.fromkeys(self.scalars, Variable({}, constant(np.nan)))
        if (choices := self.family.outline.choices) is not None:
            scalars["free"] = Variable({"unknown": choices.count}, constant(np.nan))
        status = {"success": Variable({}, np.False_), "steps": Variable({}, np.int32(0))}
        return (
            scalars
            | self.reading.variables(self.family.outline)
            | status
            | {"result": Variable({}, np.array("", RESULT_DTYPE))}
        )

    def empty(self, shape: tuple[int, ...]) -> Record:
        return {name: np.full((*shape, *v.axes.values()), v.missing) for name, v in self.variables.items()}

    def pilot(self, candidates: Points) -> Predictor:
        return run_pilot(self.family, candidates, self.size, self.rough)

    def run(self, predictor: Predictor, points: Points) -> Record:
        record, batch = self.empty((len(points),)), self._in_batches(predictor, points)
        left = np.ones(len(points), bool)
        if batch is not None:
            self._note(record, slice(None), batch.outcome)
            left = unsettled(batch.outcome.result)
            if (lanes := self._finishing_lanes(predictor.layout)) is not None:
                left |= self._finish_in_lanes(record, points, batch.outcome, lanes)
            elif self._reads or isinstance(self.method, Indirect):
                left |= record["success"]
        for i in np.flatnonzero(left).tolist():
            latest = batch and take(batch, i)
            overwrite(record, i, anywhere(self._finish_alone, points[i], predictor.layout, latest, turn=LAPACK_TURN))
        if self.family.outline.unit is not None:
            record[self.scalars[2]] *= cost_units(self.family, points)
        return record

    def _finishing_lanes(self, layout: Layout) -> Lanes | None:
        """Polishing and reading are compiled whole, or go point by point, as the paths of hard problems need."""
        if layout.lanes.whole:
            return layout.lanes
        return (
            whole_lanes(self.family.outline, self.size)
            if self.size > FEW_POINTS and layout.solver.starts_unforced
            else None
        )

    def _finish_in_lanes(self, record: Record, points: Points, outcomes: Outcome, lanes: Lanes) -> np.ndarray:
        """Polishes and reads those of `outcomes` that are solved. Says which of them that has lost."""
        solved, lost = np.flatnonzero(record["success"]), np.zeros(len(points), bool)
        outcomes = take(outcomes, solved) if len(solved) < len(points) else outcomes
        if len(solved) and isinstance(self.method, Indirect):
            outcomes = in_lanes(_polish_lane, self.method, self.family, (points[solved], outcomes), lanes)
            self._note(record, solved, outcomes)
            lost[solved] = ~succeeded(outcomes.result)
            solved, outcomes = take((solved, outcomes), succeeded(outcomes.result))
        if len(solved) and self._reads:
            found = in_lanes(_read_lane, self.reading, (self.family, self.subject), (points[solved], outcomes), lanes)
            overwrite({name: record[name] for name in found}, solved, found)
        return lost

    def _finish_alone(self, point: Array, layout: Layout, latest: Attempt | None) -> Record:
        """On the host, from the `latest` attempt if that has found a minimum."""
        record, outcome = self.empty(()), latest and latest.outcome
        with running(host=True):
            model = to_host(self.family)(point)
            if latest is not None and near_a_minimum(latest) and not may_jump(model):
                seed, still = seeds_of(self.family, layout, latest), Perturbation.slight(model).removed()
                outcome = rounds(layout.solver, model, seed, still).outcome.after(latest.outcome.stats["steps"])
            if outcome is None or not succeeded(outcome.result):
                outcome = outcomes_of(model, self.rough)[0]
            if isinstance(self.method, Indirect) and succeeded(outcome.result):
                outcome = polish(self.method, model, Seed.sampled(model, outcome.path, outcome.multiplier))
            self._note(record, ..., outcome)
            if record["success"] and self._reads:
                found = self.reading.take(model, outcome, to_host(self.subject))
                overwrite({name: record[name] for name in found}, ..., found)
        return record

    @property
    def _reads(self) -> bool:
        return self.reading != Reading(0, None, None)

    def _note(self, record: Record, rows: Any, outcome: Outcome) -> None:
        solved = succeeded(outcome.result)
        for name, values in zip(self.scalars, (outcome.effort, outcome.path.duration, outcome.cost), strict=False):
            record[name][rows] = np.where(solved, values, np.nan)
        if (choices := self.family.outline.choices) is not None:
            record["free"][rows] = np.where(
                np.asarray(solved)[..., None], outcome.path.states[..., 0, choices.rows], np.nan
            )
        record["success"][rows], record["result"][rows] = solved, np.array(NAMES)[outcome.result]
        record["steps"][rows] = outcome.stats["steps"]

    def _in_batches(self, predictor: Predictor, points: Points) -> Attempt | None:
        family, layout = self.family, predictor.layout
        if predictor.solved is None:
            return solve_batch(family, layout, points)[0] if layout.solver.starts_unforced else None
        batch = predictor.solve(family, points)
        if not layout.solver.starts_unforced:
            return batch
        # A point that only needs a finer mesh keeps the minimum that it has found.
        if len(rows := np.flatnonzero(np.isinf(costs(batch)) & ~near_a_minimum(batch))):
            overwrite(batch, rows, solve_batch(family, layout._replace(lanes=layout.spare), points[rows])[0])
        return batch
