"""A sweep first solves a few well-spread points from nothing. They set the mesh, and the rest start from them."""

from functools import partial
from typing import Any

import diffrax
import jax
import numpy as np
from jaxtyping import Bool, Int

from .._methods.direct.method import Direct
from .._methods.interface import Seed
from .._numerics.arrays import constant, take
from .._numerics.driver import algorithm
from .._numerics.mesh import Edges
from .._problem.results import succeeded
from .._solve.rounds import Attempt
from .._solve.starts import spectrum_along
from .atlas import NEIGHBOURS, RING, Atlas, Landmarks, nearest
from .batch import Layout, solve_batch
from .family import Family, model_at
from .grid import Points
from .lanes import in_lanes, lane_count
from .rivals import cross_check

CANDIDATES = 4096
_MESHES = (16, 24, 32, 40, 48, 64, 96, 128, 192, 256, 384, 512, 768, 1024)
_MOST_POINTS = 512


def _spread(points: Points, count: int, taken: Points, weights: Any = 1) -> Int[np.ndarray, " count"]:
    """Up to `count` of `points`, each in turn the farthest, by its weight, from those already `taken` or chosen."""
    columns, chosen = np.ascontiguousarray(points.T), list[int]()
    distance = np.full(len(points), np.inf)
    if len(taken):
        distance = weights**2 * np.sum((points - taken[nearest(taken, points, constant(1), 1)[:, 0]]) ** 2, axis=1)
    while len(chosen) < count and distance[i := int(np.argmax(distance))] > 0:
        chosen.append(i)
        distance = np.minimum(distance, weights**2 * sum((column - column[i]) ** 2 for column in columns))
    return np.sort(np.array(chosen, int))


def _move_lane(points: int, edges: Edges, seed: Seed) -> Seed:
    return seed.resampled(edges, points)


def _moved(layout: Layout, seeds: Seed, edges: np.ndarray) -> Seed:
    return in_lanes(_move_lane, layout.solver.points, edges, (seeds,), layout.lanes)


def _common_mesh(batch: Attempt, segments: int) -> np.ndarray:
    """The mean of the meshes that would even out each point's error."""
    totals = np.cumsum(np.pad(batch.accuracy.shares, ((0, 0), (1, 0))), axis=1)
    even = np.linspace(0, 1, segments + 1)
    meshes = [
        np.interp(even, total / total[-1], edges)
        for total, edges in zip(totals, batch.outcome.path.seed.edges, strict=True)
    ]
    return constant(np.mean(meshes, axis=0))


def _refined(atlas: Atlas, points: Points, batch: Attempt, known: Bool[np.ndarray, " n"]) -> Seed:
    """Each point's answer on a finer mesh, or if it has none that is `known`, its nearest neighbour's."""
    batch = take(batch, known)
    seeds = take(batch.outcome.path.seed, nearest(points[known], points, atlas.unit, 1)[:, 0])
    return _moved(
        atlas.layout, seeds._replace(curvature=0 * seeds.curvature), _common_mesh(batch, atlas.layout.segments)
    )


def _fit_mesh(
    family: Family, atlas: Atlas, points: Points, choose_solver: bool, choose_mesh: bool
) -> tuple[Atlas, Attempt]:
    """Solves the pilot points on the smallest mesh that suits nearly all of them. Each size compiles anew."""
    seeds = None
    while True:
        layout = atlas.layout
        # A point that is cut short can still be solved from its neighbours.
        batch, too_coarse = solve_batch(family, layout, points, seeds, impatient=True)
        if np.mean(too_coarse) <= 0.03 or not choose_mesh:
            return atlas, batch
        known = np.asarray(batch.stationary & batch.accuracy.usable)
        if np.mean(known[too_coarse]) >= 0.5:
            needed = min(np.percentile(np.sum(batch.accuracy.shares[known], axis=1), 97), 4 * layout.segments)
        else:
            i = np.flatnonzero(too_coarse & ~known)[0]
            rates = algorithm(spectrum_along)(model_at(family, points[i]), None)
            oscillation = float(rates.oscillation)
            if choose_solver and rates.stiff:
                implicit = Direct(solver=diffrax.Kvaerno5(), rtol=layout.solver.rtol)._solver
                atlas, choose_solver, seeds = atlas._replace(layout=Layout(implicit, 64, layout.lanes)), False, None
                continue
            needed = max(oscillation, 64)
            if needed <= layout.segments:  # Those points fail for some other reason.
                return atlas, batch
        finer = next((n for n in _MESHES if n >= needed and n > layout.segments), None)
        if finer is None:
            return atlas, batch
        atlas = atlas._replace(layout=layout._replace(segments=finer))
        seeds = _refined(atlas, points, batch, known) if np.mean(known) >= 0.7 else None


def _charted(family: Family, atlas: Atlas, marks: Landmarks, batch: Attempt) -> Atlas:
    """The atlas of those `marks` that `batch` solved. It interpolates, if one mesh suits nearly all of them."""
    marks = take(marks, succeeded(batch.outcome.result))
    atlas = Atlas(atlas.layout, atlas.unit, marks if len(marks.points) else None)
    if not 0 < atlas.dimensions <= 4 or len(marks.points) < 12 or family.outline.bounds is not None:
        return atlas
    seeds, edges = marks.seeds, np.median(marks.seeds.edges, axis=0)
    suited = np.all(seeds.edges == edges, axis=1)
    if suited.mean() < 0.9:
        edges = np.mean(seeds.edges, axis=0)
        batch = solve_batch(family, atlas.layout, marks.points, _moved(atlas.layout, seeds, edges), False)[0]
        seeds = batch.outcome.path.seed
        suited = np.all(seeds.edges == edges, axis=1) & succeeded(batch.outcome.result)
    return atlas.fitted(edges, seeds, suited) if suited.mean() >= 0.9 else atlas


def _grown(family: Family, atlas: Atlas, marks: Landmarks, batch: Attempt, candidates: Points, size: int) -> Atlas:
    """Adds landmarks where starts are poor or minima compete, while that saves the `size` points more than it costs."""
    lanes, share = atlas.layout.lanes, size / len(candidates)
    count = min(lanes, _MOST_POINTS // 2) if size >= 16 * min(lanes, _MOST_POINTS // 2) else 0
    while count and atlas.fits:
        contested = atlas.contested(candidates)
        new = _spread(candidates / atlas.unit, count, marks.points / atlas.unit, np.where(contested, 8, 1))
        if not len(new):
            break
        found, points = atlas.solve(family, candidates[new]), np.concatenate([marks.points, candidates[new]])
        steps = found.outcome.stats["steps"]
        if steps.mean() < 1.2:  # The starts were answers already.
            break
        batch = jax.tree.map(lambda *parts: np.concatenate(parts), batch, found)
        marks = cross_check(family, atlas, points, batch, np.append(marks.contested, contested[new]), RING)
        if not (denser := _charted(family, atlas, marks, batch)).fits:
            break
        atlas = denser
        expected = steps[nearest(candidates[new], candidates, atlas.unit, 1)[:, 0]]
        poor = (expected > 2) & (~contested | atlas.contested(candidates))
        candidates = candidates[poor]
        # A round takes as long as its slowest point, and saves only a part of the steps.
        worthwhile = share * expected[poor].sum() > 16 * lanes * steps.max()
        count = min(max(len(candidates) // 8, lanes), _MOST_POINTS - len(points)) if worthwhile else 0
    return atlas


def fly(family: Family, candidates: Points, size: int, method: Direct) -> Atlas:
    """For a sweep of `size` points, of which `candidates` are a sample."""
    finite, lanes = candidates[np.isfinite(candidates).all(axis=1)], lane_count(family.outline, size)
    unit = np.ptp(finite, axis=0) if len(finite) else np.zeros(candidates.shape[1])
    atlas = Atlas(Layout(method._solver, method.segments or _MESHES[0], lanes), np.where(unit > 0, unit, np.inf))
    if not len(finite):
        return atlas
    count = lanes // 2 if atlas.dimensions == 1 else lanes  # On a line, both neighbours then fit in one batch.
    points = finite[_spread(finite / atlas.unit, min(max(count, 16), _MOST_POINTS // 2), finite[:0])]
    atlas, batch = _fit_mesh(family, atlas, points, method.solver is None, method.segments is None)
    check = partial(cross_check, family, atlas, points, batch, np.ones(len(points), bool))
    marks = check(NEIGHBOURS)
    if atlas.dimensions > 1 and marks.contested.any():
        marks = check(RING)
    return _grown(family, _charted(family, atlas, marks, batch), marks, batch, finite, size)
