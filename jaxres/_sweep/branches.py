"""Finds where minima compete among the pilot points.

Starting from a neighbour could lock in a worse minimum, or follow a minimum that has turned into a saddle. So each
pilot point is also solved from its own neighbours. It keeps the least cost, and where the answers disagree it is
contested.
"""

import numpy as np
from jaxtyping import Bool, Int

from .._numerics.arrays import take
from .._solve.rounds import Attempt
from .batch import costs, keep_better, margins, near_a_minimum, seeds_of, solve_batch
from .family import Family
from .grid import Points
from .predictor import Predictor, Solved, nearest

_REACH = 16  # The most points that a better minimum is offered to at once, on lanes that would be idle.
_NEWTON_STEPS = 30  # From a neighbour. One that takes more is wandering, and says nothing of another branch.


def _order(predictor: Predictor, points: Points) -> Int[np.ndarray, " n"] | None:
    """The points in turn, if they lie on a line."""
    return np.argsort(points[:, np.isfinite(predictor.unit)].ravel()) if predictor.dimensions == 1 else None


def _neighbours(predictor: Predictor, points: Points, count: int) -> Int[np.ndarray, "k n"]:
    if (order := _order(predictor, points)) is None:
        return nearest(points, points, predictor.unit, count + 1).T[1:]
    rank = np.argsort(order)  # On a line, the nearest may all lie to one side.
    return order[np.clip([rank - 1, rank + 1], 0, len(order) - 1)]


def _offer(
    family: Family, predictor: Predictor, points: Points, batch: Attempt, sources: np.ndarray, rows: np.ndarray
) -> None:
    """Tries the minimum at each of `sources` at the matching one of `rows`, and at other points nearby."""
    distinct = np.unique(sources)
    if (reach := min((predictor.layout.lanes.abreast - len(rows)) // len(distinct), _REACH)) > 0:
        around = nearest(points, points[distinct], predictor.unit, reach + 1)[:, 1:]
        sources, rows = np.append(sources, np.repeat(distinct, around.shape[1])), np.append(rows, around)
    found = solve_batch(
        family, predictor.layout, points[rows], seeds_of(family, predictor.layout, take(batch, sources))
    )[0]
    keep_better(batch, rows, found, predictor.layout.solver.rtol)


def cross_check(
    family: Family, predictor: Predictor, points: Points, batch: Attempt, suspect: Bool[np.ndarray, " n"], count: int
) -> Solved:
    """Improves `batch` from `count` neighbours of each `suspect` point, and of any that a better minimum reaches."""
    neighbours, rtol = _neighbours(predictor, points, count), predictor.layout.solver.rtol
    # Descent must be left on a saddle for that to show. Newton's method never ends on one, so needs no warning of it.
    proves = not predictor.layout.solver.starts_unforced
    layout = predictor.layout.hurried(_NEWTON_STEPS * (1 + family.outline.free)) if proves else predictor.layout
    others = np.tile(costs(batch), (len(neighbours), 1))
    pairs = suspect[None] | suspect[neighbours]
    while pairs.any():
        before, seeds = costs(batch), seeds_of(family, predictor.layout, take(batch, neighbours[pairs]))
        rows = np.nonzero(pairs)[1]
        found = solve_batch(family, layout, points[rows], seeds, proves)[0]
        others[pairs] = np.where(np.isinf(costs(found)) & (proves | near_a_minimum(found)), before[rows], costs(found))
        if (beaten := pairs & (others < (before - margins(batch, rtol))[None])).any():
            _offer(family, predictor, points, batch, neighbours[beaten], np.nonzero(beaten)[1])
        improved = costs(batch) < before
        pairs = improved[neighbours]

    differs = ~np.isclose(others, costs(batch)[None], rtol=0, atol=margins(batch, rtol)[None])
    contested, branch = differs.any(axis=0), np.zeros(len(points), int)
    contested[neighbours[differs]] = True
    if (order := _order(predictor, points)) is not None:
        branch[order[1:]] = np.cumsum(differs[1, order[:-1]] | differs[0, order[1:]])
    return Solved(points, seeds_of(family, predictor.layout, batch), branch, contested)
