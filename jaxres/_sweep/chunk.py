"""Solves one chunk of a sweep from the pilot's paths, and takes what is to be recorded."""

import dataclasses
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import jax
import numpy as np

from .._methods.indirect.method import Indirect
from .._methods.interface import Method, Seed
from .._numerics.arrays import constant, take
from .._numerics.driver import on_host, to_host
from .._numerics.placement import on_accelerator, on_the_cpu
from .._problem.model import Model
from .._problem.results import succeeded
from .._problem.solution import Outcome
from .._solve.choice import suited
from .._solve.shooting import polish
from .._solve.solve import as_method
from .anchors import Request, whole_solve
from .answers import Answers, joined
from .bulk import Atlas, Bulk, BulkAnswers, scouts
from .checks import Checks
from .devices import FEWEST_ROWS, WIDTHS, for_each
from .family import Family, cost_units
from .grid import Points
from .pilot import FEW_POINTS, Pilot, run_pilot
from .readings import Reading, Variable
from .road import may_shoot
from .space import Places, z_order

RESULT_DTYPE = np.dtype("<U24")
Record = dict[str, np.ndarray]  # That of a chunk has the codes of its results, and not yet their names.
MOST_ON_HOST = 8192  # Points that one `Continuation` solves, with all their paths in memory.
# Points that repay compiling the programs of the bulk: on a CPU, and on an accelerator.
_REPAYS_BULK = 2**21, 2**15

_REPAYS_POLISH = 2048  # Points that repay compiling it.
_REPLAYED, _SAMPLED = 512, 2**16  # The most extremals, and samples of them, that are in memory at once.


def _finished(options: tuple[Reading, Indirect | None], subject: Any, model: Model, outcome: Outcome) -> tuple:
    """The outcome, polished if that is asked for, and its readings."""
    reading, indirect = options
    if indirect is not None:
        outcome = polish(indirect, model, Seed.sampled(model, outcome.path, outcome.multiplier))
    lost = on_host() and not succeeded(outcome.result)
    return indirect and outcome, {} if lost else reading.take(model, outcome, subject)


def _pieces(rows: np.ndarray, size: int) -> list[np.ndarray]:
    return np.array_split(rows, -(-len(rows) // max(size, 1))) if len(rows) else []


def _kind(outcome: Outcome) -> Any:
    """What outcomes must have in common to be stacked."""
    return jax.tree.structure(outcome), len(outcome.path.edges)


def _enter(record: Record, rows: np.ndarray, part: Record) -> None:
    for name, values in part.items():
        record[name][rows] = values


@dataclasses.dataclass
class Task:
    """All that a worker needs to know. The models are traced already, so it runs none of the user's Python."""

    family: Family
    method: Method
    reading: Reading
    size: int  # Of the whole sweep.
    subject: tuple[Model, Any] | None = None  # The plant and the horizon of the reading's experiment.
    guess: Any = None
    starts: int = 1
    chunk_size: int = 1  # The most points in one. All chunks then share the shapes of their programs.

    @cached_property
    def request(self) -> Request:
        """`Indirect` only refines the minima that a plain solve finds."""
        method = suited(as_method(None) if isinstance(self.method, Indirect) else self.method, self.family.outline)
        return Request(method, self.guess, self.starts, (method if self._polishes_all else self.method)._solver.rtol)

    @property
    def _polishes_all(self) -> bool:
        """Whether `Indirect` has been given a solver or segments, which a sweep's own shooting chooses for itself."""
        return isinstance(self.method, Indirect) and (self.method.solver, self.method.segments) != (None, None)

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

    @property
    def _reads(self) -> bool:
        return bool(self.reading.samples) or self.reading.experiment is not None or isinstance(self.method, Indirect)

    @property
    def _verifies(self) -> bool:
        return self.reading.verify_rtol is not None

    @property
    def _batches_readings(self) -> bool:
        return self.size > (_REPAYS_POLISH if isinstance(self.method, Indirect) else FEW_POINTS)

    @property
    def may_run_in_bulk(self) -> bool:
        """Whether it will, once the pilot has taken shooting."""
        is_large = self.size >= _REPAYS_BULK[on_accelerator()]
        return is_large and not self._polishes_all and may_shoot(self.family, self.request.method)

    def empty(self, shape: tuple[int, ...]) -> Record:
        """The whole sweep's. Zeros take no time until they are written."""
        record = {name: np.zeros((*shape, *v.axes.values()), v.missing.dtype) for name, v in self.variables.items()}
        for name, variable in self.variables.items():
            if variable.missing:
                record[name].fill(variable.missing)
        return record

    def _blank(self, count: int) -> Record:
        variables = self.variables | {"result": Variable({}, np.int8(0))}
        return {name: np.full((count, *v.axes.values()), v.missing) for name, v in variables.items()}

    def pilot(self, candidates: Points) -> Pilot:
        with on_the_cpu():
            pilot = run_pilot(self.family, self.request, candidates, self.size, self._reads or self._verifies)
            return pilot.with_room_for_paths() if self._verifies else pilot

    def run(self, pilot: Pilot, points: Points) -> Record:
        """For a chunk."""
        record, left = self._blank(len(points)), np.arange(len(points))
        if pilot.road is not None and (self.may_run_in_bulk or len(points) > MOST_ON_HOST):
            places = pilot.road.space.places(points)
            if self.may_run_in_bulk and pilot.road.shooting is not None:
                left = self._run_in_bulk(pilot, points, places, record)
            left = left[z_order(places[left])]
        for rows in _pieces(left, MOST_ON_HOST):
            own, answers = self._blank(len(rows)), self._solve(pilot, points[rows])
            self._finish(pilot, points[rows], answers, np.zeros(len(rows), bool), own)
            _enter(record, rows, own)
        return record

    def _run_in_bulk(self, pilot: Pilot, points: Points, places: Places, record: Record) -> np.ndarray:
        """Gives the points that it leaves."""
        lean = pilot.with_slots_in_use()

        def enter(rows: np.ndarray, found: BulkAnswers) -> None:
            own = self._blank(len(rows)) | jax.tree.map(np.array, found.readings)
            self._finish(lean, points[rows], found.answers(), found.is_read, own)
            _enter(record, rows, own)

        table = pilot.walk(scouts(points)).table
        assert table is not None
        atlas = Atlas.of(table, pilot.shooting, lean.shooting.slots)
        bulk = Bulk(lean.shooting, self.reading, to_host(self.subject), self._verifies, self.chunk_size)
        return bulk.solve(atlas, points, places, enter)

    def _finish(self, pilot: Pilot, points: Points, answers: Answers, is_read: np.ndarray, record: Record) -> None:
        """Fills in the `record` of these answers. Where they are `is_read`, it has their readings already."""
        if self._reads and not is_read.all():
            is_read = is_read | self._read_extremals(pilot, points, answers, answers.is_shot & ~is_read, record)
            for rows, outcomes in self._outcomes(pilot, points, answers, succeeded(answers.result) & ~is_read):
                self._read(points, answers, record, rows, outcomes, self._batches_readings and len(rows) >= FEWEST_ROWS)
        if self._verifies:
            self._verify(pilot, points, answers, record)
        solved = succeeded(answers.result)
        for name, values in zip(self.scalars, (answers.effort, answers.duration, answers.cost), strict=False):
            np.copyto(record[name], values, where=solved)
        if "free" in record:
            record["free"][solved] = answers.free[solved]
        if self.family.outline.unit is not None:
            record[self.scalars[2]] *= cost_units(self.family, points)
        record["success"][:], record["steps"][:], record["result"][:] = solved, answers.steps, answers.result

    def _solve(self, pilot: Pilot, points: Points) -> Answers:
        if pilot.road is None:
            return joined([whole_solve(self.family, self.request, point).answers for point in points])
        return pilot.walk(points).answers

    def _outcomes(self, pilot: Pilot, points: Points, answers: Answers, wanted: np.ndarray) -> Iterator[tuple]:
        """The `wanted` answers in groups of one shape: the numbers of their points, and their stacked outcomes."""
        if len(shot := np.flatnonzero(wanted & answers.is_shot)):
            for piece in _pieces(shot, WIDTHS[-1] if on_accelerator() else _REPLAYED):
                for rows, outcomes in pilot.shooting.outcomes(points[piece], take(answers, piece)):
                    yield piece[rows], outcomes
        groups: dict[Any, list[int]] = {}
        for i in np.flatnonzero(wanted & ~answers.is_shot).tolist():
            groups.setdefault(_kind(answers.path[i]), []).append(i)
        for rows in map(np.array, groups.values()):
            yield rows, jax.tree.map(lambda *leaves: np.stack(leaves), *answers.path[rows])

    def _read_extremals(
        self, pilot: Pilot, points: Points, answers: Answers, wanted: np.ndarray, record: Record
    ) -> np.ndarray:
        """Takes the readings of the `wanted` points in lanes. Gives those at which that is all done."""
        is_read = np.zeros(len(points), bool)
        if pilot.road is None or pilot.road.shooting is None or self._polishes_all:
            return is_read
        for rows in _pieces(np.flatnonzero(wanted), min(_REPLAYED, _SAMPLED // max(self.reading.samples, 1))):
            found, is_read[rows] = self.reading.take_in_lanes(
                pilot.road.shooting, points[rows], answers.extremal[rows], self.subject
            )
            for name, values in found.items():
                record[name][rows] = values
        return is_read

    def _verify(self, pilot: Pilot, points: Points, answers: Answers, record: Record) -> None:
        assert self.reading.verify_rtol is not None
        checks = Checks(self.family, self.reading.verify_rtol, self.size)
        for rows, outcomes in self._outcomes(pilot, points, answers, succeeded(answers.result)):
            for name, values in checks(points[rows], outcomes).items():
                record[name][rows] = values

    def _read(
        self, points: Points, answers: Answers, record: Record, rows: np.ndarray, outcomes: Outcome, batched: bool
    ) -> None:
        """A batch has a fixed room for its meshes. So what fails in one is done again on the host."""
        polishes = isinstance(self.method, Indirect) and (self._polishes_all or not answers.is_shot[rows[0]])
        options = self.reading, self.method if polishes else None
        failed = np.zeros(len(rows), bool)
        for own, (polished, found) in for_each(
            _finished, options, self.subject, self.family, points[rows], outcomes, batched
        ):
            if polished is not None:
                answers.replace(rows[own], Answers.of(self.family.outline, polished, self._verifies))
            solved = succeeded(answers.result[rows[own]])
            failed[own] = ~solved
            for name, values in found.items():
                record[name][rows[own][solved]] = values[solved]
        if batched and failed.any():
            self._read(points, answers, record, rows[failed], take(outcomes, failed), False)
