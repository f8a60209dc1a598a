"""The bulk of a large sweep, which stays on the default device from its prediction to its readings.

Each lane holds one point. In every round, the lanes that are free take new points and predict their extremals from an
`Atlas`, and then all take one pass of Newton's method. So the lanes stay full, however many passes a point needs, and
each program has one shape. The host says only which point is in which lane, and keeps the results.

What fails here, needs other junctions, or straggles behind the rest is left to a `Continuation` on the host.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._methods.indirect.flow import in_each
from .._methods.indirect.lanes import Batch
from .._methods.indirect.newton import Passes
from .._numerics.arrays import T, float_dtype, take
from .._numerics.compile import Compiled
from .._numerics.driver import running
from .._numerics.placement import on_accelerator
from .._numerics.unstable import LANE_OPTIONS
from .._problem.results import succeeded
from .answers import Answers
from .continuation import LOWER
from .devices import Batches, lanes_in_memory, power_of_two, turn_on_device, within_memory
from .family import Family
from .grid import Points
from .interpolation import Interpolator
from .readings import Reading
from .shooting import Corrector, Summary
from .space import Places
from .table import Rows, Table
from .threads import stop_if_cancelled

# Each pair is for a CPU, and for an accelerator.
_MOST_LANES = 4096, 2**18  # Enough to hide the cost of a call; and that of starting each of its kernels.
_STRAGGLERS = 1 / 2, 1 / 64  # Of the lanes. The host is done with so few points sooner than one more round would be.
_SAMPLES = 2**20, 2**25  # In all the lanes.
_SCOUTED, _MOST_SCOUTS = 1 / 64, 2048  # The share of a chunk's points, and their number.
_LEAST_ROOM = 64  # Rows of an atlas. It has a power of two, so that few shapes are compiled.


def scouts(points: Points) -> Points:
    """A few of them, for the host to solve first. They add paths to the table where it predicts badly."""
    count = min(math.ceil(_SCOUTED * len(points)), _MOST_SCOUTS)
    return points[np.unique(np.random.RandomState(0).randint(len(points), size=count))]


class Atlas(NamedTuple):
    """A table as the device holds it. A place belongs to the cell that is nearest."""

    cells: Places
    centres: Int[Any, "cells turns"]  # The predictor's, one for each branch. After the last, −1.
    predictor: Interpolator

    @classmethod
    def of(cls, table: Table, corrector: Corrector, slots: int) -> "Atlas":
        """For extremals with so many `slots`. A cell has no centre if one of its paths has more, or was not shot."""
        cells, extremals = np.flatnonzero(table.is_least), corrector.extremals(table.paths.values)
        sources, reach, _ = table.branches(cells, suspects_branches=False, radius=np.inf)
        turn, cell = np.nonzero(sources >= 0)
        predictor, numbers = table.predictor(sources[turn, cell], reach[cell])
        centres = np.full(sources.T.shape, -1, np.int32)
        centres[cell, turn] = numbers
        is_usable = np.isfinite(table.meshes) & (extremals.junctions.counts <= slots)
        centres[cell[~is_usable[sources[turn, cell]]]] = -1
        with running(host=True):
            predictor = predictor._replace(values=extremals.first_slots(slots).vectors())
        room = max(power_of_two(2 * len(table.places) - 1), _LEAST_ROOM)
        atlas = cls(table.places[cells], centres, predictor)
        return jax.tree.map(lambda leaf: leaf[np.minimum(np.arange(room), len(leaf) - 1)], atlas)


def _in_groups(function: Callable[..., T], size: int, axis: int, *arrays: Any) -> T:
    """`function` of `size` lanes at a time, along the first `axis` or the last, to work within a CPU's cache."""
    lanes = jax.tree.leaves(arrays)[0].shape[axis]
    if size >= lanes:
        return function(*arrays)

    def split(leaf: Array) -> Array:
        leaf = jnp.moveaxis(leaf, axis, 0)
        return jnp.moveaxis(leaf.reshape(lanes // size, size, *leaf.shape[1:]), 1, axis or 1)

    def joined(leaf: Array) -> Array:
        leaf = jnp.moveaxis(leaf, axis or 1, 1)
        return jnp.moveaxis(leaf.reshape(lanes, *leaf.shape[2:]), 0, axis)

    return jax.tree.map(joined, jax.lax.map(lambda group: function(*group), jax.tree.map(split, arrays)))


@partial(Compiled, options=LANE_OPTIONS)
def _predict(atlas: Atlas, places: Places, turn: Array, *, group: int, dtype: np.dtype) -> tuple[Array, Array]:
    """The vectors of extremals on the branch of this `turn`, or NaN; and how many branches there are."""

    def predict(places: Places) -> tuple[Array, Array]:
        squares = sum((own[None] - cells[:, None]) ** 2 for own, cells in zip(places.T, atlas.cells.T, strict=True))
        centres = atlas.centres[jnp.argmin(squares, axis=0)]
        vectors = jnp.where(centres[:, turn, None] < 0, np.nan, atlas.predictor.at(centres[:, turn], places))
        return vectors.astype(dtype), jnp.sum(centres >= 0, axis=1, dtype=np.int8)

    return _in_groups(predict, group, 0, places)


def _of_family(corrector: Corrector, family: Family | None) -> Corrector:
    """With no family, and no unit for signatures, it can be a static argument."""
    batch = Batch(family, corrector.shooting.batch.lanes)  # type: ignore[arg-type]
    return corrector._replace(shooting=corrector.shooting._replace(batch=batch), unit=None)  # type: ignore[arg-type]


@partial(Compiled, options=LANE_OPTIONS)
@jax.numpy_rank_promotion("allow")  # Whatever the user's setting is, lanes broadcast as they do in NumPy.
def _correct(
    family: Family, points: Points, predicted: Array, is_new: Array, old: Passes, *, corrector: Corrector, group: int
) -> tuple[Passes, Summary, Float[Array, "lanes width"]]:
    """One pass. Also gives the vectors of the extremals that it has finished, and NaN for the others."""
    corrector = _of_family(corrector, family)

    def advance(points: Array, before: Passes) -> Passes:
        after = corrector.shooting.advance(points, corrector.shooting.start(points), before)
        return jax.tree.map(lambda new, own: new.astype(own.dtype), after, before)

    before = jax.tree.map(partial(in_each, is_new), Passes.begin(corrector.extremals(predicted)), old)
    after = _in_groups(advance, group, -1, points.T, before)
    is_solved = before.is_wanted & succeeded(after.shots.result)
    return after, corrector.summary(after.shots), jnp.where(is_solved[:, None], after.shots.extremals.vectors(), np.nan)


@partial(Compiled, options=LANE_OPTIONS)
@jax.numpy_rank_promotion("allow")
def _read(
    family: Family, subject: Any, points: Points, vectors: Array, *, corrector: Corrector, reading: Reading, group: int
) -> tuple[dict[str, Array], Array]:
    read = partial(reading.take_in_lanes, _of_family(corrector, family), subject=subject)
    return _in_groups(read, group, 0, points, vectors)


class BulkAnswers(NamedTuple):
    """Some points, each on one of its branches."""

    summary: Summary
    branches: Int[np.ndarray, " n"]
    readings: dict[str, np.ndarray]
    is_read: Bool[np.ndarray, " n"]
    vectors: Float[np.ndarray, "n width"] | None  # They come back only if the host has more to read from them.

    def answers(self) -> Answers:
        return self.summary.answers(np.zeros((len(self.branches), 0)) if self.vectors is None else self.vectors)


class Bulk(NamedTuple):
    corrector: Corrector
    reading: Reading
    subject: Any  # That of the reading's experiment.
    needs_paths: bool  # Whether the host has work to do on every path, whatever the lanes can read.
    size: int  # Of a chunk, at most.

    @property
    def _reads(self) -> bool:
        return bool(self.reading.samples) or self.reading.experiment is not None

    @property
    def _most_lanes(self) -> int:
        wide = on_accelerator()
        most = min(_MOST_LANES[wide], _SAMPLES[wide] / max(self.reading.samples, 1), 2 * self.size - 1)
        return lanes_in_memory(self.corrector.numbers, power_of_two(most)) if wide else power_of_two(most)

    def _group(self, lanes: int) -> int:
        return lanes if on_accelerator() else self.corrector.shooting.batch.lanes

    def _static(self, lanes: int) -> dict[str, Any]:
        return {"corrector": _of_family(self.corrector, None), "group": self._group(lanes)}

    def _idle(self, lanes: int) -> Passes:
        """Lanes that hold no point."""
        with running(host=True):
            one = Passes.begin(self.corrector.extremals(np.zeros((1, self.corrector.width))))

        def spread(leaf: np.ndarray) -> np.ndarray:
            return np.zeros((*leaf.shape[:-1], lanes), jax.dtypes.canonicalize_dtype(leaf.dtype))

        return jax.tree.map(spread, one)

    def _programs(self, atlas: Atlas, points: Points, lanes: int) -> list[tuple[Compiled, tuple, dict[str, Any]]]:
        """Those of a round, with the shapes of their arguments. The first is traced in float64."""

        family, static = self.corrector.family, self._static(lanes)
        own = jax.ShapeDtypeStruct((lanes, points.shape[1]), float_dtype())
        places = jax.ShapeDtypeStruct((lanes, atlas.cells.shape[1]), np.float64)
        vectors = jax.ShapeDtypeStruct((lanes, self.corrector.width), float_dtype())
        is_new = jax.ShapeDtypeStruct((lanes,), bool)
        return [
            (_predict, (atlas, places, np.int32(0)), {"group": self._group(lanes), "dtype": float_dtype()}),
            (_correct, (family, own, vectors, is_new, self._idle(lanes)), static),
            (_read, (family, self.subject, own, vectors), static | {"reading": self.reading}),
        ][: 2 + self._reads]

    def _memory(self, atlas: Atlas, points: Points, lanes: int) -> int:
        (predict, arguments, static), *others = self._programs(atlas, points, lanes)
        with jax.enable_x64(True):
            first = predict.memory(*arguments, **static)
        return max(first, *(program.memory(*arguments, **static) for program, arguments, static in others))

    def _round(
        self, atlas: Atlas, turn: int, points: Points, places: Places, is_new: np.ndarray, old: Passes
    ) -> tuple[Passes, BulkAnswers]:
        family, static, dtype = self.corrector.family, self._static(len(points)), float_dtype()
        with turn_on_device(), running(host=False):
            with jax.enable_x64(True):  # As on the host: interpolation would lose float32's few digits.
                predicted, branches = _predict(atlas, places, np.int32(turn), group=static["group"], dtype=dtype)
            progress, summary, vectors = _correct(family, points, predicted, is_new, old, **static)
            readings, is_read = {}, np.ones(len(points), bool)
            if self._reads:
                readings, is_read = _read(family, self.subject, points, vectors, reading=self.reading, **static)
            summary, branches, readings, is_read = jax.device_get((summary, branches, readings, is_read))
            is_unread = succeeded(summary.result) & (np.asarray(old.is_wanted) | is_new) & ~is_read
            vectors = np.asarray(vectors) if self.needs_paths or is_unread.any() else None
        return progress, BulkAnswers(summary, branches, readings, is_read, vectors)

    def _rounds(self, atlas: Atlas, turn: int, points: Points, places: Places, rows: Rows, lanes: int) -> Batches:
        fewest = _STRAGGLERS[on_accelerator()] * lanes
        if len(rows) < fewest:
            return
        progress, held, is_busy = self._idle(lanes), np.zeros(lanes, int), np.zeros(lanes, bool)
        while len(rows) or np.count_nonzero(is_busy) > fewest:
            stop_if_cancelled()
            free, is_new = np.flatnonzero(~is_busy)[: len(rows)], np.zeros(lanes, bool)
            held[free], is_new[free], rows = rows[: len(free)], True, rows[len(free) :]
            progress, found = self._round(atlas, turn, points[held], places[held], is_new, progress)
            solved = np.flatnonzero((is_busy | is_new) & succeeded(found.summary.result))
            is_busy = np.asarray(progress.is_wanted)
            yield held[solved], found if len(solved) == lanes else take(found, solved)

    def _on_branch(self, atlas: Atlas, turn: int, points: Points, places: Places) -> Iterator[tuple[Rows, BulkAnswers]]:
        """Those of the `points` that it can solve on the branch of this `turn`."""
        run = partial(self._rounds, atlas, turn, points, places)
        name = hash((jax.tree.structure(self.corrector.family), _of_family(self.corrector, None), self.reading))
        return within_memory(run, partial(self._memory, atlas, points), name, len(points), self._most_lanes)

    def solve(self, atlas: Atlas, points: Points, places: Places, enter: Callable[[Rows, BulkAnswers], None]) -> Rows:
        """Calls `enter` with each minimum that is the least so far. Gives the points at which a branch is left open."""
        with jax.enable_x64(True):
            atlas = jax.device_put(atlas)
        open_branches, least = np.ones(len(points), np.int8), np.full(len(points), np.inf)
        for rows, found in self._on_branch(atlas, 0, points, places):
            open_branches[rows], least[rows] = found.branches - 1, found.summary.cost
            enter(rows, found)

        disputed = np.flatnonzero((open_branches > 0) & np.isfinite(least))
        for turn in range(1, atlas.centres.shape[1]):
            before = open_branches[disputed]
            for own, found in self._on_branch(atlas, turn, points[disputed], places[disputed]):
                rows, cost = disputed[own], found.summary.cost
                wins = cost < least[rows] - LOWER * self.corrector.shooting.rtol * found.summary.size
                open_branches[rows], least[rows[wins]] = open_branches[rows] - 1, cost[wins]
                enter(rows[wins], take(found, wins))
            disputed = disputed[(open_branches[disputed] > 0) & (open_branches[disputed] < before)]
        return np.flatnonzero(open_branches)
