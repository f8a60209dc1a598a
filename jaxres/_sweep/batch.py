"""The direct method's `attempt` for many points, with its outer loops in Python, where they wait for no lane."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool

from .._methods.direct.attempt import ROUNDS, Attempt, next_seed, review
from .._methods.direct.descent import Descended
from .._methods.direct.scouting import SCOUT_STEPS, SCOUTS, improves, may_scout, wants_scouts
from .._methods.direct.settings import Settings
from .._methods.interface import Seed, cold_seed
from .._numerics.arrays import Flag, constant, take
from .._problem.results import succeeded
from .._problem.solution import Outcome
from .family import Family
from .grid import Points
from .lanes import batch_count, in_lanes, overwrite
from .pool import Entry, descend_all


class Layout(NamedTuple):
    """All that decides which programs a batch compiles."""

    settings: Settings
    segments: int
    lanes: int

    def width(self, family: Family) -> tuple[int, int]:
        """The lanes, and the number of batches of them that a call takes."""
        return self.lanes, batch_count(family.outline, self.segments, self.settings.points, self.lanes)


def _review_lane(settings: Settings, family: Family, point: Array, descended: Descended) -> tuple[Attempt, Flag, Flag]:
    latest, again = review(settings, family(point), descended)
    return latest, latest.too_coarse, again


def _remesh_lane(layout: Layout, family: Family, point: Array, latest: Attempt) -> Seed:
    return next_seed(family(point), latest, segments=layout.segments, points=layout.settings.points)


def _scout(family: Family, layout: Layout, entries: Entry, found: Descended) -> None:
    """Improves `found` where its problem has proved strongly nonlinear."""
    if not len(rows := np.flatnonzero(wants_scouts(found))):
        return
    rows, numbers = np.tile(rows, SCOUTS), np.repeat(np.arange(1, SCOUTS + 1, dtype=np.int32), len(rows))
    budget = np.minimum(entries.budget[rows], SCOUT_STEPS)
    entries = take(entries, rows)._replace(budget=budget, scout=numbers, gain=found.gain[rows])
    scouts = descend_all(layout.settings, family, entries, *layout.width(family)).outcome
    _adopt(found.outcome, rows, scouts, improves(layout.settings, scouts, take(found.outcome, rows)))


def _adopt(tree: Outcome | Attempt, rows: np.ndarray, rivals: Outcome | Attempt, better: Any) -> None:
    """Overwrites each of `rows`, which may repeat, by the least of its `rivals` that are `better`. All steps count."""
    own, other = (part if isinstance(part, Outcome) else part.outcome for part in (tree, rivals))
    steps = own.stats["steps"] + np.bincount(rows, other.stats["steps"], len(own.effort))
    if len(ranked := np.flatnonzero(better)[np.argsort(other.effort[better], kind="stable")]):
        best = ranked[np.unique(rows[ranked], return_index=True)[1]]
        overwrite(tree, rows[best], take(rivals, best))
    overwrite(own.stats["steps"], ..., steps)


def solve_batch(
    family: Family,
    layout: Layout,
    points: Points,
    seeds: Seed | None = None,
    kicked: Any = True,
    impatient: bool = False,
) -> tuple[Attempt, Bool[np.ndarray, " n"]]:
    """Solves `points` from `seeds`, or from nothing. Also says where the mesh was too coarse."""
    settings, width, count, warm = layout.settings, layout.width(family), len(points), seeds is not None
    if seeds is None:
        cold = cold_seed(family.outline, layout.segments, settings.points)._replace(duration=constant(1))
        seeds = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (count, *leaf.shape)), cold)
    budget = np.int32(settings.max_steps - settings.max_steps // 2)  # A point that fails here has other chances.
    options = warm, kicked, budget, np.int32(0), constant(1)
    entries = Entry(points, seeds, *(np.full(count, option) for option in options))

    def reviewed(entries: Entry, found: Descended) -> tuple[Attempt, np.ndarray, np.ndarray]:
        return in_lanes(_review_lane, settings, family, (entries.point, found), *width)

    found = descend_all(settings, family, entries, *width, impatient)
    steps = found.outcome.stats["steps"].copy()
    if not warm and may_scout(settings, family.outline):
        _scout(family, layout, entries, found)
    batch, too_coarse, again = reviewed(entries, found)
    for _ in range(ROUNDS - 1):
        if not len(rows := np.flatnonzero(again)):
            break
        seeds = in_lanes(_remesh_lane, layout, family, take((points, batch), rows), layout.lanes)
        true = np.ones(len(rows), bool)
        later = take(entries, rows)._replace(seed=seeds, warm=true, kicked=~true, budget=budget - steps[rows])
        latest, too_coarse[rows], again[rows] = reviewed(later, descend_all(settings, family, later, *width))
        steps[rows] += latest.outcome.stats["steps"]
        _adopt(batch, rows, latest, true)
    return batch, too_coarse


def efforts(batch: Attempt) -> np.ndarray:
    return np.where(succeeded(batch.outcome.result), batch.outcome.effort, np.inf)


def keep_better(batch: Attempt, rows: np.ndarray, rival: Attempt, rtol: float) -> None:
    """Overwrites those `rows` of `batch` that `rival` beats."""
    _adopt(batch, rows, rival, efforts(rival) < efforts(batch)[rows] * (1 - 10 * rtol))
