"""A sweep first solves a few points that cover it evenly. They choose the corrector, and find the branches.

The pilot depends on the grid alone, and a chunk on the pilot alone. So a resumed sweep repeats an unbroken one.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import NamedTuple

import numpy as np

from .._methods.indirect.newton import Shooting
from .._methods.indirect.replay import Replay
from .._numerics.arrays import take
from .._numerics.unstable import chosen_device
from .._problem.solution import Outcome
from .._solve.warming import meanwhile
from .anchors import Anchors, Request, anchors_at
from .answers import Answers
from .continuation import Continuation
from .family import Family
from .grid import Points
from .road import Road, choose_road, may_shoot
from .search import search_further
from .shooting import Corrector, compile_program, with_orders
from .space import Space, farthest_first, levels
from .table import Rows, Table

CANDIDATES = 4096  # Points from which the pilot's are chosen.
FEW_POINTS = 512  # A sweep of no more is small.
_ALL_ANCHORS = 8  # Points. For so few, compiling the corrector's kernels takes as long as solving them all.
_FIRST_LEVEL = 9  # Points, with the anchors.
_SPARSE = 32  # Points for each parameter. Among so many the pilot looks for branches.
_MOST_POINTS = 128, 1024  # On a line, and otherwise.
_LOOKED_AT = 32  # Points of a large sweep at which the dependence on t is looked at densely.
_STRAY = 0.02  # The share of the points that shooting may leave to a method's own iteration.


class Pilot(NamedTuple):
    points: Points
    answers: Answers
    road: Road | None = None  # None if every point is an anchor.
    table: Table | None = None  # None if nothing was solved.

    @property
    def shooting(self) -> Corrector:
        """Of a pilot that has taken it."""
        assert self.road is not None and self.road.shooting is not None
        return self.road.shooting

    def walk(self, points: Points) -> Continuation:
        """Solves these points on the host, from coarse to fine."""
        assert self.road is not None
        table = self.table and self.table.around(self.road.space.places(points))
        walk = Continuation(self.road, points, table, is_pilot=False)
        if left := len(others := walk.inherit(self.points, self.answers)):
            for level in levels(walk.places[others]):
                left -= len(level)
                walk.extend(others[level], finishes=not left)
        return walk

    def with_room_for_paths(self) -> "Pilot":
        """So that nearly all the paths that are replayed have one shape, and one program reads them."""
        if self.road is None or self.road.shooting is None or not (is_shot := self.answers.is_shot).any():
            return self
        shooting = self.road.shooting.with_room_for(self.points[is_shot], self.answers.extremal[is_shot])
        return self._replace(road=self.road._replace(shooting=shooting))

    def with_slots_in_use(self) -> "Pilot":
        """Its corrector has no spare slots for junctions, each of which a compiled program would go through."""
        assert self.road is not None and self.table is not None
        used = self.shooting.extremals(self.table.paths.values).junctions.used
        return self._replace(road=self.road._replace(shooting=self.shooting._replace(slots=used)))


def _count(dimensions: int, size: int) -> int:
    return int(np.clip(dimensions * size**0.5, _SPARSE + 1, _MOST_POINTS[dimensions > 1]))


def _pilot_levels(done: int, sparse: int, count: int, dimensions: int) -> Iterator[Rows]:
    """Each about halves the distance between points. One of them ends at `sparse`."""
    while done < count:
        end = min(max(done * (dimensions + 1), _FIRST_LEVEL), sparse if done < sparse else count)
        yield np.arange(done, end)
        done = end


def _defeats_shooting(walk: Continuation) -> bool:
    """Whether more than a stray minimum has been found that shooting cannot find again."""
    missed = np.count_nonzero(walk.answers.has_minimum & ~walk.answers.is_shot)
    return walk.road.shooting is not None and bool(missed > 1 + _STRAY * np.count_nonzero(walk.answers.has_minimum))


def _explore(walk: Continuation, anchors: int, rivals: list[tuple[int, Outcome]]) -> None:
    """Solves the other points, level by level. Shooting stops at a level that shows it not to suit them all."""
    dimensions = walk.road.space.dimensions
    sparse = min(_SPARSE * dimensions + 1, len(walk.points))
    for level in _pilot_levels(anchors, sparse, len(walk.points), dimensions):
        walk.radius, walk.suspects_branches = np.inf, level[-1] < sparse
        walk.extend(level, finishes=True)
        if _defeats_shooting(walk):
            return
        if rivals and level[0] == anchors:
            walk.challenge(np.arange(level[-1] + 1), rivals)
        if level[-1] == sparse - 1:
            search_further(walk, np.arange(anchors, sparse))


def _walk(road: Road, points: Points, anchors: Anchors) -> Continuation:
    """From the anchors to all the other `points`."""
    count, solved = len(anchors.points), np.flatnonzero(anchors.answers.has_minimum)
    walk = Continuation(road, points, None, is_pilot=True)
    walk.answers.replace(np.arange(count), anchors.answers)
    walk.adopt(solved)
    if road.shooting is None:  # Shooting reaches the other anchors by way of the first level.
        walk.offer(np.arange(len(solved)))
    _explore(walk, count, anchors.rivals)
    return walk


def run_pilot(family: Family, request: Request, candidates: Points, size: int, keeps_paths: bool) -> Pilot:
    """For a sweep of `size` points, of which `candidates` are a sample."""
    candidates, small = candidates[np.isfinite(candidates).all(axis=1)], size <= FEW_POINTS
    if size <= _ALL_ANCHORS or not len(candidates):
        return Pilot(candidates[:0], Answers.none(family.outline, 0))
    space, shoots = Space.around(candidates), may_shoot(family, request.method)
    points = candidates[farthest_first(space.places(candidates), _count(space.dimensions, size))]
    looked_at = candidates if small else points[:_LOOKED_AT]

    if shoots:
        family = with_orders(family, points[:2])

    def compiling(program: Callable) -> AbstractContextManager:
        return meanwhile(partial(compile_program, program, family, size, chosen_device(), points[:1]))

    with compiling(Shooting.correct) if shoots else nullcontext():
        anchors = anchors_at(family, request, points, small)
    road = choose_road(family, request, space, looked_at, size, anchors, shoots)
    will_search = space.dimensions > 1 or anchors.rivals  # A search starts from a replayed path.
    with compiling(Replay.of) if road.shooting and will_search else nullcontext():
        walk = _walk(road, points, anchors)
    if _defeats_shooting(walk):
        walk = _walk(choose_road(family, request, space, looked_at, size, anchors, False), points, anchors)

    road = walk.road._replace(iterating=walk.road.iterating._replace(keeps_paths=keeps_paths))
    known = np.setdiff1d(np.flatnonzero(walk.answers.steps > 0), walk.waiting)
    return Pilot(points[known], take(walk.answers, known), road, walk.table)
