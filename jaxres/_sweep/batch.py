"""Restarts and rounds for many points on one size of mesh, scheduled in Python, where they wait for no lane."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool

from .._methods.interface import Seed, Solver
from .._numerics.arrays import Flag, constant, take
from .._numerics.driver import running
from .._problem.results import RESULTS, among, succeeded
from .._problem.solution import Outcome
from .._solve.iteration import Iterated, improves
from .._solve.rounds import ROUNDS, Attempt, judge, next_seed
from .family import Family
from .grid import Points
from .lanes import Lanes, in_lanes, overwrite
from .pool import Entry, first_step, iterate_all

_DISTINCT = 10  # Tolerances.


class Layout(NamedTuple):
    """All that decides which programs a batch compiles."""

    solver: Solver
    segments: int
    lanes: Lanes  # For the bulk of the points,
    spare: Lanes  # and for the few that need more.
    checks: bool = False  # Whether nearly all starts are answers, so that `lanes` only confirm them.

    def width(self, family: Family, spare: bool = False) -> Lanes:
        lanes, solver = self.spare if spare else self.lanes, self.solver
        return lanes.filled(family.outline, self.segments, solver.points, not solver.starts_unforced)

    def hurried(self, steps: int) -> "Layout":
        """For a start that is worth no more than these `steps`."""
        return self._replace(solver=dataclasses.replace(self.solver, max_steps=min(2 * steps, self.solver.max_steps)))


def _review_lane(solver: Solver, family: Family, point: Array, descended: Iterated) -> tuple[Attempt, Flag, Flag]:
    latest = judge(solver, family(point), descended)
    return latest, latest.too_coarse, latest.unfinished & latest.fits


def _check_lane(solver: Solver, family: Family, entry: Entry) -> Attempt:
    return judge(solver, family(entry.point), first_step(solver, family, entry))


def _remesh_lane(layout: Layout, family: Family, point: Array, latest: Attempt) -> Seed:
    return next_seed(layout.solver, family(point), latest, layout.segments)


def _restart(family: Family, layout: Layout, entries: Entry, found: Iterated) -> None:
    """Improves `found` where its problem has proved strongly nonlinear."""
    restarts = layout.solver.restarts(family.outline)
    if restarts is None or not len(rows := np.flatnonzero(restarts.wanted(found.outcome, found.hint))):
        return
    rows, numbers = np.tile(rows, restarts.most), np.repeat(np.arange(1, restarts.most + 1, dtype=np.int32), len(rows))
    budget = np.minimum(entries.budget[rows], restarts.steps)
    entries = take(entries, rows)._replace(budget=budget, restart=numbers, hint=take(found.hint, rows))
    restarted = iterate_all(layout.solver, family, entries, layout.width(family)).outcome
    _adopt(found.outcome, rows, restarted, improves(layout.solver, restarted, take(found.outcome, rows)))


def _adopt(tree: Outcome | Attempt, rows: np.ndarray, others: Outcome | Attempt, better: Any) -> None:
    """Overwrites each of `rows`, which may repeat, by the least of its `others` that are `better`. All steps count."""
    own, other = (part if isinstance(part, Outcome) else part.outcome for part in (tree, others))
    steps = own.stats["steps"] + np.bincount(rows, other.stats["steps"], len(own.effort))
    if len(ranked := np.flatnonzero(better)[np.argsort(other.cost[better], kind="stable")]):
        best = ranked[np.unique(rows[ranked], return_index=True)[1]]
        overwrite(tree, rows[best], take(others, best))
    overwrite(own.stats["steps"], ..., steps)


def _budget(solver: Solver) -> np.int32:
    return np.int32(solver.max_steps - solver.max_steps // 2)  # A point that fails here has other chances.


def _entries(solver: Solver, family: Family, points: Points, seeds: Seed, warm: bool, perturbed: Any) -> Entry:
    restarts, round_steps = solver.restarts(family.outline), np.int32(solver.round_steps(family.outline))
    if seeds.close is None:  # So that all entries have one structure, and share one compiled program.
        false: Any = np.zeros(len(points), bool)
        seeds = seeds._replace(close=false)
    options = warm, perturbed, min(_budget(solver), round_steps), np.int32(0), restarts and restarts.no_hint
    return Entry(points, seeds, *jax.tree.map(lambda option: np.full(len(points), option), options))


def check_batch(family: Family, layout: Layout, points: Points, seeds: Seed, perturbed: np.ndarray) -> Attempt:
    """Confirms those `seeds` that are answers already, with one gradient, and solves the few others."""
    entries = _entries(layout.solver, family, points, seeds, True, perturbed)
    batch = in_lanes(_check_lane, layout.solver, family, (entries,), layout.width(family))
    if len(rows := np.flatnonzero(~succeeded(batch.outcome.result))):
        rest = solve_batch(family, layout._replace(lanes=layout.spare), *take((points, seeds, perturbed), rows))[0]
        _adopt(batch, rows, rest, np.ones(len(rows), bool))
    return batch


def solve_batch(
    family: Family,
    layout: Layout,
    points: Points,
    seeds: Seed | None = None,
    perturbed: Any = True,
) -> tuple[Attempt, Bool[np.ndarray, " n"]]:
    """Solves `points` from `seeds`, or from nothing. Also says where the mesh was too coarse."""
    solver, width, count, warm = layout.solver, layout.width(family), len(points), seeds is not None
    if seeds is None:
        cold = Seed.unforced(family.outline, layout.segments, solver.points)._replace(duration=constant(1))
        seeds = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (count, *leaf.shape)), cold)
    entries, budget = _entries(solver, family, points, seeds, warm, perturbed), _budget(solver)

    def reviewed(entries: Entry, found: Iterated) -> tuple[Attempt, np.ndarray, np.ndarray]:
        return in_lanes(_review_lane, solver, family, (entries.point, found), width)

    found = iterate_all(solver, family, entries, width)
    steps = found.outcome.stats["steps"].copy()
    if not warm:
        _restart(family, layout, entries, found)
    batch, too_coarse, again = reviewed(entries, found)
    width = layout.width(family, spare=True)
    for _ in range(ROUNDS[0] - 1):
        if not len(rows := np.flatnonzero(again & (steps < budget))):
            break
        seeds = in_lanes(_remesh_lane, layout, family, take((points, batch), rows), width)
        true = np.ones(len(rows), bool)
        left = np.minimum(budget - steps[rows], entries.budget[rows])
        later = take(entries, rows)._replace(seed=seeds._replace(close=~true), warm=true, perturbed=~true, budget=left)
        latest, too_coarse[rows], again[rows] = reviewed(later, iterate_all(solver, family, later, width))
        steps[rows] += latest.outcome.stats["steps"]
        _adopt(batch, rows, latest, true)
    return batch, too_coarse


def seeds_of(family: Family, layout: Layout, batch: Attempt) -> Seed:
    """Its answers, as starts."""
    with running(host=True):
        return layout.solver.seed_of(family.outline, batch.outcome)._replace(curvature=batch.curvature)


def unsettled(result: Any) -> Bool[np.ndarray, " n"]:
    """Which points failed in a way that more work could change."""
    return ~succeeded(result) & ~among(result, RESULTS.invalid_problem, RESULTS.out_of_reach)


def costs(batch: Attempt) -> np.ndarray:
    return np.where(succeeded(batch.outcome.result), batch.outcome.cost, np.inf)


def near_a_minimum(batch: Attempt) -> Bool[np.ndarray, " n"]:
    """Which points lack only a finer mesh."""
    return batch.stationary & batch.accuracy.usable & among(batch.outcome.result, RESULTS.mesh_too_coarse)


def margins(batch: Attempt, rtol: float) -> np.ndarray:
    """By how much another cost must differ to belong to another minimum."""
    return np.where(succeeded(batch.outcome.result), _DISTINCT * rtol * batch.outcome.size, 0)


def keep_better(batch: Attempt, rows: np.ndarray, other: Attempt, rtol: float, ties: bool = False) -> None:
    """Overwrites those `rows` of `batch` that `other` beats, or with `ties` equals."""
    _adopt(batch, rows, other, costs(other) < (costs(batch) + (1 if ties else -1) * margins(batch, rtol))[rows])
