"""The indirect method as a sweep's corrector. A point's path is its extremal, and its mesh is its junctions."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from .._methods.indirect.arc import may_arrive
from .._methods.indirect.contacts import junctions_of, orders_of
from .._methods.indirect.extremals import Extremals
from .._methods.indirect.lanes import Batch, dimension, has_junctions
from .._methods.indirect.newton import MOST_GROWTH, MOST_STEPS, Shooting, Shots
from .._methods.indirect.replay import Replay
from .._numerics.arrays import constant
from .._numerics.batching import WIDE
from .._numerics.driver import running, to_host, xp
from .._numerics.placement import on_the_cpu
from .._numerics.unstable import outside_trace
from .._problem.model import Model
from .._problem.results import RESULTS, among, succeeded
from .._problem.solution import Outcome, distinct_efforts
from .answers import Answers
from .devices import lanes_in_cache
from .family import Family
from .grid import Points
from .paths import Found, Paths
from .threads import stop_if_cancelled

_COPIES = 64  # Of the rows of an arc, that its program works in.
_FEWEST_LANES = 16
_ARCS = 1, 2, 4, 8, 16, 32, 64  # That are tried in turn.
# The most that a Jacobi field may grow on an arc, so that Newton's method reaches far from a prediction. The
# second is for arcs of so few steps that more of them would cost more in calls than they save.
_MOST_GROWTH, _FEW_STEPS = (30, MOST_GROWTH), 8
_TAME = 3  # Where the fields grow less, a failure is not for want of arcs.
_SPARE_STEPS = 3, 16  # The other points may take so many times the steps of any anchor, and so many more;
_SPARE_SLOTS = 2, 6  # and likewise have more junctions.
_STAGE, _STAGE_PASSES = 1 / 8, 3  # Of a parameter's range; and Newton's steps at a point that is only on the way.
_SEGMENTS = 16  # Of a short path.


def with_orders(family: Family, points: Points) -> Family:
    """With the least order that each limit has at these points."""
    if family.outline.field.inequality is None:
        return family
    with running(host=True):
        orders = np.min([orders_of(to_host(family)(point)) for point in points], axis=0)
    return dataclasses.replace(family, orders=tuple(orders.tolist()))


def _numbers(family: Family) -> int:
    """That the program of an arc works in, for each lane."""
    d = dimension(family.outline)
    return _COPIES * (2 * d + 2) * (d + 2)


def _batch(family: Family, size: int) -> Batch:
    # Wide calls serve the many points sooner, and narrow ones the few that take many steps. A model that calls LAPACK
    # runs lane by lane, so the lanes that only pad its calls cost as much as the others.
    with on_the_cpu():
        most = _FEWEST_LANES if family.runs_in_turn else max(2 ** (size.bit_length() // 2 - 1), WIDE)
    return Batch(to_host(family), lanes_in_cache(_numbers(family), _FEWEST_LANES, most))


def compile_program(
    run: Callable[[Shooting, Any, Extremals], Any], family: Family, size: int, device: Any, points: Points
) -> None:
    """That of `Shooting.correct` or `Replay.of`. Each is the same for any arcs and tolerance. No step is taken."""
    model, slots = family.outline, int(has_junctions(family))
    with running(host=True), jax.default_device(device):
        blank = Extremals.of_vectors(model, np.zeros((len(points), Extremals.width(model, 1, slots))), slots)
        run(Shooting(_batch(family, size), 1, 0), points.T, blank)


class Summary(NamedTuple):
    """The numbers that a sweep keeps of some `Shots`."""

    result: Int[Any, " n"]
    cost: Float[Any, " n"]
    size: Float[Any, " n"]
    effort: Float[Any, " n"]
    duration: Float[Any, " n"]
    free: Float[Any, "n k"]
    steps: Int[Any, " n"]

    def answers(self, vectors: np.ndarray) -> Answers:
        return Answers(*self, path=np.empty(len(vectors), object), extremal=vectors)


class Corrector(NamedTuple):
    shooting: Shooting
    arcs: int  # In each phase.
    slots: int  # For junctions.
    unit: Float[np.ndarray, " 2d"]  # Of x and G in a signature, all over the sweep.
    room: int = _SEGMENTS  # The segments of a replayed path are padded to this times a power of two.

    @classmethod
    def fitted(
        cls, family: Family, size: int, rtol: float, points: Points, outcomes: list[Outcome]
    ) -> "Corrector | None":
        """With the fewest arcs on which shooting finds each of these minima again. None if there are none such."""
        model, batch = family.outline, _batch(family, size)
        costs, sizes = np.array([(outcome.cost, outcome.size) for outcome in outcomes]).T
        with running(host=True):
            pairs = zip(map(batch.family, points), outcomes, strict=True)
            most = max(junctions_of(*pair, family.orders).used for pair in pairs)
        slots = (_SPARE_SLOTS[0] * most + _SPARE_SLOTS[1]) * has_junctions(family)
        for arcs, arrives in [*[(1, True)] * may_arrive(model), *((arcs, False) for arcs in _ARCS)]:
            trial = cls(Shooting(batch, rtol, MOST_STEPS, arrives), arcs, slots, np.ones(0))
            shots = trial._shots(points, trial.sampled(points, outcomes).values)
            is_same = succeeded(shots.result) & (
                np.abs(shots.cost - costs) <= max(distinct_efforts(), 10 * rtol) * sizes
            )
            if is_same.all() and shots.growth.max() <= _MOST_GROWTH[bool(shots.steps.max() <= _FEW_STEPS)]:
                steps = int(shots.steps.max())
                shooting = trial.shooting._replace(steps=_SPARE_STEPS[0] * steps + _SPARE_STEPS[1], length=arcs * steps)
                with running(host=True):
                    return cls(shooting, arcs, slots, shots.extremals.units.pairs.max(axis=1))
            is_tame = (shots.growth <= _TAME) & ~among(shots.result, RESULTS.non_finite)
            if np.any(is_tame & ~is_same) and not arrives:
                break
        return None

    @property
    def family(self) -> Family:
        return self.shooting.batch.family  # type: ignore[return-value]

    @property
    def width(self) -> int:
        return Extremals.width(self.family.outline, self.arcs, self.slots)

    @property
    def numbers(self) -> int:
        return _numbers(self.family)

    def extremals(self, vectors: Float[Any, "n width"]) -> Extremals:
        with running(host=outside_trace()):
            return Extremals.of_vectors(self.family.outline, vectors, self.slots)

    def _paths(self, vectors: np.ndarray) -> Paths:
        with running(host=True):
            return Paths(vectors, self.extremals(vectors).junctions.structure().T)

    def sampled(self, points: Points, outcomes: Any) -> Paths:
        def vector(model: Model, outcome: Outcome) -> np.ndarray:
            junctions = junctions_of(model, outcome, self.family.orders, self.slots)
            return Extremals.along(model, outcome, self.arcs, junctions).vectors()

        with running(host=True):
            return self._paths(np.vstack(list(map(vector, map(self.family, points), outcomes))))

    def signatures(self, paths: Paths) -> Float[np.ndarray, "n m"]:
        """G at the last nodes before even times, and any free values. With x(0), those of the first fix the path."""
        extremals, d, choices = self.extremals(paths.values), len(self.unit) // 2, self.family.outline.choices
        times, nodes = np.arange(self.arcs) / self.arcs, np.nan_to_num(extremals.nodes) / self.unit[:, None]
        with running(host=True):
            latest = np.sum(extremals.junctions.edges(self.arcs)[1:] <= times[:, None, None], axis=1)
        costates = np.take_along_axis(nodes[:, d:], latest[:, None], axis=0)
        return np.concatenate([*costates, nodes[0, slice(0) if choices is None else choices.rows]]).T

    def _shots(self, points: Points, vectors: np.ndarray) -> Shots:
        stop_if_cancelled()
        with running(host=True):
            return self.shooting.correct(points.T, self.extremals(vectors))

    def summary(self, shots: Shots) -> Summary:
        model = self.family.outline
        return Summary(
            result=shots.result,
            cost=xp.where(succeeded(shots.result), shots.cost, np.inf),
            size=xp.maximum(shots.effort * (not model.weightless), xp.abs(shots.cost)),
            effort=shots.effort,
            duration=shots.extremals.duration,
            free=shots.extremals.nodes[0, slice(0) if model.choices is None else model.choices.rows].T,
            steps=shots.passes,
        )

    def correct(self, points: Points, starts: Paths, doubtful: Any) -> Found:
        """Every answer is proved a minimum, so a `doubtful` start is merely worth remembering."""
        shots = self._shots(points, starts.values)
        with running(host=True):
            vectors = shots.extremals.vectors()
            answers = self.summary(shots).answers(vectors)
        return Found(answers, self._paths(vectors), doubtful | (shots.passes > 1))

    def approach(self, points: Points, origins: Points, starts: Paths, distances: np.ndarray) -> Found:
        """Corrects answers at `origins`, which are so far from `points`, by way of even stages on the line between."""
        stages, latest = np.ceil(distances / _STAGE), np.array(starts.values)
        earlier = latest.copy()

        def along_secant(rows: Any) -> np.ndarray:
            is_alike = np.all(self._paths(latest[rows]).edges == self._paths(earlier[rows]).edges, axis=1)
            return np.where(is_alike[:, None], 2 * latest[rows] - earlier[rows], latest[rows])

        for stage in range(1, int(stages.max())):
            rows = np.flatnonzero(stage < stages)
            between = origins[rows] + (stage / stages[rows, None]) * (points - origins)[rows]
            with running(host=True):
                found = self.shooting.correct(
                    between.T, self.extremals(along_secant(rows)), _STAGE_PASSES
                ).extremals.vectors()
            earlier[rows], latest[rows] = latest[rows], found
        return self.correct(points, self._paths(along_secant(slice(None))), True)

    def replay(self, points: Points, vectors: np.ndarray) -> Replay:
        stop_if_cancelled()
        with running(host=outside_trace()):
            return Replay.of(self.shooting, points.T, self.extremals(vectors))

    def with_room_for(self, points: Points, vectors: np.ndarray) -> "Corrector":
        """For the longest of these paths, and a step more."""
        return self._replace(room=int(self.replay(points, vectors).segments.max()) + 1)

    def outcomes(self, points: Points, answers: Answers) -> Iterator[tuple[np.ndarray, Outcome]]:
        """In groups of one shape: the numbers of some points, and their stacked outcomes."""
        model, replay = self.family.outline, self.replay(points, answers.extremal)
        segments = self.room * 2 ** np.ceil(np.log2(np.maximum(replay.segments / self.room, 1))).astype(int)
        for count in np.unique(segments):
            rows = np.flatnonzero(segments == count)
            own = jax.tree.map(lambda column, rows=rows: column[rows], answers)
            with running(host=True):
                path, prices = replay.paths(rows, count)
            yield rows, Outcome(
                path=path,
                effort=constant(own.effort),
                multiplier=prices,
                result=own.result,
                stats={"steps": own.steps},
                total=constant(own.cost) if model.counts[2] else None,
                weight=None if model.weight is None else constant(np.full(len(rows), not model.weightless)),
            )  # fmt: skip
