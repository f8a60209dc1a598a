"""A sweep first solves a few points that cover it evenly. They choose the solver and the mesh, and find the branches.

The pilot depends on the grid alone, and a chunk on the pilot alone. So a resumed sweep repeats an unbroken one.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._methods.indirect.newton import Shooting
from .._methods.indirect.replay import Replay
from .._numerics.arrays import take
from .._numerics.driver import running
from .._numerics.mesh import regrade
from .._numerics.unstable import chosen_device
from .._problem.solution import Outcome
from .._solve.warming import meanwhile
from .anchors import Anchors, Request, anchors_at
from .answers import Answers
from .continuation import Continuation
from .corrector.newton import compile_kernels
from .family import Family
from .grid import Points
from .meshes import fit_mesh
from .road import Road, choose_road, may_shoot, may_use_newton
from .search import search_further
from .shooting import compile_program
from .space import Space, farthest_first
from .table import Rows, Table

CANDIDATES = 4096  # Points from which the pilot's are chosen.
FEW_POINTS = 512  # A sweep of no more is small.
_ALL_ANCHORS = 8  # Points. For so few, compiling the corrector's kernels takes as long as solving them all.
_FIRST_LEVEL = 9  # Points, with the anchors.
_SPARSE = 32  # Points for each parameter. Among so many the pilot looks for branches, on a coarse mesh.
_MOST_POINTS = 128, 1024  # On a line, and otherwise.
_LOOKED_AT = 32  # Points of a large sweep at which the dependence on t is looked at densely.
_STRAY = 0.02  # The share of the points that shooting may leave to a method's own iteration.
_PROBED = 48  # Points from which it is judged how many will need a step.


class Pilot(NamedTuple):
    points: Points
    answers: Answers
    road: Road | None = None  # None if every point is an anchor.
    table: Table | None = None  # None if nothing was solved.
    suits_all: bool = True  # Whether its mesh does. Otherwise each chunk moves the edges to suit itself.

    def warm_ups(self) -> list[Callable[[], Any]]:
        if self.road is None or self.road.newton is None or self.table is None:
            return []
        return self.road.newton.warm_ups(self.table.points[:1], take(self.table.paths, slice(1)))


def _count(dimensions: int, size: int) -> int:
    return int(np.clip(dimensions * size**0.5, _SPARSE + 1, _MOST_POINTS[dimensions > 1]))


def _levels(done: int, sparse: int, count: int, dimensions: int) -> Iterator[Rows]:
    """Each about halves the distance between points. One of them ends at `sparse`."""
    while done < count:
        end = min(max(done * (dimensions + 1), _FIRST_LEVEL), sparse if done < sparse else count)
        yield np.arange(done, end)
        done = end


def _first_mesh(outcomes: list[Outcome], segments: int) -> np.ndarray | None:
    """Graded like the mean of the anchors' meshes."""
    with running(host=True):
        return np.mean([regrade(outcome.path.edges, segments) for outcome in outcomes], axis=0) if outcomes else None


def _defeats_shooting(walk: Continuation) -> bool:
    """Whether more than a stray minimum has been found that shooting cannot find again."""
    missed = np.count_nonzero(walk.answers.has_minimum & ~walk.answers.is_shot)
    return walk.road.shooting is not None and bool(missed > 1 + _STRAY * np.count_nonzero(walk.answers.has_minimum))


def _explore(walk: Continuation, anchors: int, rivals: list[tuple[int, Outcome]]) -> bool:
    """Solves the other points, level by level. Gives `suits_all`, as in `Pilot`.

    Shooting stops at a level that shows it not to suit them all.
    """
    dimensions, suits_all = walk.road.space.dimensions, True
    sparse = min(_SPARSE * dimensions + 1, len(walk.points))
    for level in _levels(anchors, sparse, len(walk.points), dimensions):
        walk.radius, walk.suspects_branches = np.inf, level[-1] < sparse
        walk.extend(level, finishes=True)
        if _defeats_shooting(walk):
            return False
        if rivals and level[0] == anchors:
            walk.challenge(np.arange(level[-1] + 1), rivals)
        if level[-1] < sparse:
            suits_all = fit_mesh(walk, coarse=level[-1] < sparse - 1)
        if level[-1] == sparse - 1 and search_further(walk, np.arange(anchors, sparse)):
            suits_all = fit_mesh(walk, coarse=False)
    return suits_all


def _for_the_chunks(walk: Continuation, sample: Points, size: int, suits_all: bool, keeps_paths: bool) -> Road:
    """With the programs that the other points repay compiling, to judge by how a `sample` of them fares."""
    road, table = walk.road._replace(iterating=walk.road.iterating._replace(keeps_paths=keeps_paths)), walk.table
    if road.newton is None or table is None:
        return road
    newton = road.newton._replace(keeps_paths=keeps_paths)
    if size > FEW_POINTS:
        sources = table.nearest_rows(road.space.places(sample))
        predicted = road.predicted(table, sample, sources, np.full(len(sample), np.inf))
        stepping = float(np.mean(~(newton.examine(sample, predicted).error <= 1))) if suits_all else 1
        newton = newton.compiling(predicted.edges.shape[1] - 1, size, stepping)
    return road._replace(newton=newton)


def _walk(road: Road, points: Points, anchors: Anchors) -> tuple[Continuation, bool]:
    """From the anchors to all the other `points`. Also gives `suits_all`."""
    count, solved = len(anchors.points), np.flatnonzero(anchors.answers.has_minimum)
    walk = Continuation(road, points, None, is_pilot=True)
    walk.answers.replace(np.arange(count), anchors.answers)
    walk.adopt(solved, _first_mesh(list(anchors.answers.path[solved]), road.segments))
    fit_mesh(walk, coarse=len(points) > count)
    if road.shooting is None:  # Shooting reaches the other anchors by way of the first level.
        walk.offer(np.arange(len(solved)))
    return walk, _explore(walk, count, anchors.rivals)


def run_pilot(family: Family, request: Request, candidates: Points, size: int, keeps_paths: bool) -> Pilot:
    """For a sweep of `size` points, of which `candidates` are a sample."""
    candidates, small = candidates[np.isfinite(candidates).all(axis=1)], size <= FEW_POINTS
    if size <= _ALL_ANCHORS or not len(candidates):
        return Pilot(candidates[:0], Answers.none(family.outline, 0))
    space, shoots = Space.around(candidates), may_shoot(family, request.method)
    points = candidates[farthest_first(space.places(candidates), _count(space.dimensions, size))]
    looked_at = candidates if small else points[:_LOOKED_AT]

    def compiling(program: Callable) -> AbstractContextManager:
        return meanwhile(partial(compile_program, program, family, size, chosen_device(), points[:1]))

    ahead: AbstractContextManager = nullcontext()
    if shoots or may_use_newton(family, request.method):
        ahead = compiling(Shooting.correct) if shoots else meanwhile(partial(compile_kernels, family, points[:1]))
    with ahead:
        anchors = anchors_at(family, request, points, small)
    road = choose_road(family, request, space, looked_at, size, anchors, shoots)
    will_search = space.dimensions > 1 or anchors.rivals  # A search starts from a replayed path.
    with compiling(Replay.of) if road.shooting and will_search else nullcontext():
        walk, suits_all = _walk(road, points, anchors)
    if _defeats_shooting(walk):
        walk, suits_all = _walk(choose_road(family, request, space, looked_at, size, anchors, False), points, anchors)

    sample = candidates[np.random.RandomState(0).randint(len(candidates), size=_PROBED)]
    road = _for_the_chunks(walk, sample, size, suits_all, keeps_paths)
    known = np.setdiff1d(np.flatnonzero(walk.answers.steps > 0), walk.waiting)
    return Pilot(points[known], take(walk.answers, known), road, walk.table, suits_all)
