"""Finds where minima compete among the pilot points.

Starting from a neighbour could lock in a worse minimum, or follow a minimum that has turned into a saddle. So each
pilot point is also solved from its own neighbours. It keeps the least effort, and where the answers disagree it is
contested.
"""

import numpy as np
from jaxtyping import Bool, Int

from .._numerics.arrays import take
from .._solve.rounds import Attempt
from .atlas import Atlas, Landmarks, nearest
from .batch import efforts, keep_better, solve_batch
from .family import Family
from .grid import Points

_REACH = 16  # The most points that a better minimum is offered to at once, on lanes that would be idle.


def _order(atlas: Atlas, points: Points) -> Int[np.ndarray, " n"] | None:
    """The points in turn, if they lie on a line."""
    return np.argsort(points[:, np.isfinite(atlas.unit)].ravel()) if atlas.dimensions == 1 else None


def _neighbours(atlas: Atlas, points: Points, count: int) -> Int[np.ndarray, "k n"]:
    if (order := _order(atlas, points)) is None:
        return nearest(points, points, atlas.unit, count + 1).T[1:]
    rank = np.argsort(order)  # On a line, the nearest may all lie to one side.
    return order[np.clip([rank - 1, rank + 1], 0, len(order) - 1)]


def _offer(family: Family, atlas: Atlas, points: Points, batch: Attempt, sources: np.ndarray, rows: np.ndarray) -> None:
    """Tries the minimum at each of `sources` at the matching one of `rows`, and at other points nearby."""
    distinct = np.unique(sources)
    if (reach := min((atlas.layout.lanes - len(rows)) // len(distinct), _REACH)) > 0:
        around = nearest(points, points[distinct], atlas.unit, reach + 1)[:, 1:]
        sources, rows = np.append(sources, np.repeat(distinct, around.shape[1])), np.append(rows, around)
    found = solve_batch(family, atlas.layout, points[rows], take(batch.outcome.path.seed, sources))[0]
    keep_better(batch, rows, found, atlas.layout.solver.rtol)


def cross_check(
    family: Family, atlas: Atlas, points: Points, batch: Attempt, suspect: Bool[np.ndarray, " n"], count: int
) -> Landmarks:
    """Improves `batch` from `count` neighbours of each `suspect` point, and of any that a better minimum reaches."""
    neighbours, margin = _neighbours(atlas, points, count), 10 * atlas.layout.solver.rtol
    rivals = np.tile(efforts(batch), (len(neighbours), 1))
    pairs = suspect[None] | suspect[neighbours]
    while pairs.any():
        before, seeds = efforts(batch), take(batch.outcome.path.seed, neighbours[pairs])
        rivals[pairs] = efforts(solve_batch(family, atlas.layout, points[np.nonzero(pairs)[1]], seeds, False)[0])
        if (beaten := pairs & (rivals < before[None] * (1 - margin))).any():
            _offer(family, atlas, points, batch, neighbours[beaten], np.nonzero(beaten)[1])
        improved = efforts(batch) < before
        pairs = improved[None] | improved[neighbours]

    differs = ~np.isclose(rivals, efforts(batch)[None], rtol=margin, atol=0)
    contested, branch = differs.any(axis=0), np.zeros(len(points), int)
    contested[neighbours[differs]] = True
    if (order := _order(atlas, points)) is not None:
        branch[order[1:]] = np.cumsum(differs[1, order[:-1]] | differs[0, order[1:]])
    return Landmarks(points, batch.outcome.path.seed, branch, contested)
