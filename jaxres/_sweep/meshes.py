"""The mesh that the paths of a sweep share, so that they can be interpolated.

The pilot chooses its number of segments. If no such mesh suits the whole sweep, as where the path meets a limit at
times that move, each chunk moves the edges to suit its own points. A point that is still not suited gets its own mesh.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._numerics.arrays import take
from .answers import objects
from .continuation import Continuation
from .corrector.refinement import remeshed, shares_for
from .paths import Paths

_LEFT_OVER = 0.03  # The share of the points that it need not suit.
_ROUNDS = 3
_COMPARED = 8  # Paths, at which it is seen whether the problem is stiff.
# Segments. On fewer, a limit that takes hold between the points of the pilot would pass unseen. With 1,
# test_the_corrector_follows_what_changes_along_a_sweep[junctions that move] takes twice the work.
_FEWEST = 12
_CHANGE = 1.2  # A number of segments is kept unless it is off by this factor.
_MOST = 1.6  # Times the segments that the hardest point needs on a mesh of its own.
_SPARE = 1.4  # About the factor by which a single solve has more segments than it needs.
_COARSE = 1e3  # Times the tolerance, while branches are sought. That saves an eighth of a small map's work.
_REPAID = 2  # Points still to be solved for each row of the table that has to be moved.


class Needs(NamedTuple):
    unsuited: float  # The share of the rows.
    shares: Float[np.ndarray, " n"]  # How many segments each one should become, to suit them all.
    hardest: float  # The most segments that one row needs,
    local: float  # and that a row and its neighbours need, which are about what one chunk spans.


def _needs(walk: Continuation, looser: float) -> Needs | None:
    if (newton := walk.road.newton) is None or walk.table is None or not np.any(walk.table.meshes == 0):
        return None
    table = take(walk.table, walk.table.meshes == 0)
    if walk.is_pilot:
        few = take(table, slice(None, None, math.ceil(len(table.points) / _COMPARED)))
        walk.road = walk.road._replace(newton=(newton := newton.suited_to(few.points, few.paths)))
    excess, shares = shares_for(newton, table.points, table.paths, looser)
    local = shares[table.rings()].max(axis=1).sum(axis=1).max() if walk.is_pilot else np.inf
    return Needs(float(np.mean(excess > 1)), shares.max(axis=0), shares.sum(axis=1).max(), local)


def fit_mesh(walk: Continuation, coarse: bool) -> bool:
    """Moves the pilot's table onto the smallest mesh that suits nearly all its paths. False if that is too large.

    A `coarse` mesh need only be fine enough to tell minima apart.
    """
    coarse &= not walk.road.family.outline.free  # The mesh's error dents the shelves of the cost.
    for attempt in range(1 if coarse else _ROUNDS):
        if (needs := _needs(walk, _COARSE if coarse else 1)) is None:
            return True
        segments, total = len(needs.shares), needs.shares.sum()
        most = _MOST * max(needs.hardest, walk.road.segments / _SPARE)
        if total > most:  # Then each chunk will move the edges, and needs only enough for its own points.
            most = min(most, max(_MOST * needs.hardest, _SPARE * needs.local))
        wanted = math.ceil(min(max(total, _FEWEST), max(most, _FEWEST), 4 * segments)) + walk.road.family.outline.breaks
        if needs.unsuited <= _LEFT_OVER and (attempt or _CHANGE * wanted > segments):
            return True
        if total > most and segments / _CHANGE < wanted < segments * _CHANGE:
            return False
        _move(walk, needs.shares, wanted)
    return False


def move_edges(walk: Continuation, left: int) -> None:
    """Fits a chunk's mesh to its table, if that promises to suit the points that are `left`."""
    solved = walk.answers.has_minimum & (walk.row_of >= 0)
    if solved.any() and np.mean(~walk.answers.is_settled[solved]) <= _LEFT_OVER:
        return
    if walk.table is None or _REPAID * len(walk.table.points) > left or (needs := _needs(walk, 1)) is None:
        return
    if needs.unsuited > _LEFT_OVER and needs.shares.sum() < _MOST * len(needs.shares):
        _move(walk, needs.shares, len(needs.shares))


def _move(walk: Continuation, shares: np.ndarray, segments: int) -> None:
    newton, table = walk.road.newton, walk.table
    assert newton is not None and table is not None
    count = len(table.points)
    starts = remeshed(newton, table.points, table.paths, np.tile(shares, (count, 1)), segments, snaps=False)
    found = newton.correct(table.points, starts, np.zeros(count, bool))
    solved = found.answers.has_minimum
    starts.values[solved] = found.paths.values[solved]
    walk.table = walk.road.table(table.points, starts, coarse=False)._replace(
        meshes=np.where(solved, 0, np.nan), gaps=table.gaps, is_least=table.is_least, is_coarse=table.is_coarse
    )
    points = np.flatnonzero((walk.row_of >= 0) & ~walk.answers.is_settled)
    rows = walk.row_of[points]
    walk.answers.replace(points[solved[rows]], take(found.answers, rows[solved[rows]]))
    walk.answers.path[points] = objects(map(Paths, *take(walk.table.paths, rows)))
