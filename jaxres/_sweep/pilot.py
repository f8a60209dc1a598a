"""A sweep first solves a few well-spread points from nothing. They set the mesh, and the rest start from them."""

import dataclasses
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Int

from .._methods.direct.method import Direct
from .._methods.interface import Method, Seed
from .._numerics.arrays import constant, take
from .._numerics.driver import algorithm, running, to_host
from .._numerics.mesh import Edges
from .._problem.results import succeeded
from .._solve.resolution import is_smooth_in_time
from .._solve.rounds import Attempt
from .._solve.starts import spectrum_along
from .batch import Layout, seeds_of, solve_batch, unsettled
from .branches import cross_check
from .family import Family, model_at
from .grid import Points
from .lanes import HOST, in_lanes, lane_count
from .lead import TRIED, take_lead
from .predictor import NEIGHBOURS, RING, Predictor, Solved, nearest

CANDIDATES = 4096
_MESHES = (16, 24, 32, 40, 48, 64, 96, 128, 192, 256, 384, 512, 768, 1024)
_FEWEST_POINTS, _MOST_POINTS = 12, 512
_LEFT_OVER = 3, 15  # The percentage of points that the mesh need not suit, in lanes and on the host. They go alone.
_MOST_GROWTH = 4  # Of the mesh at once.
_BLIND_SEGMENTS = 64  # The least mesh to try when most paths are too rough to estimate from.
_KNOWN = 0.5, 0.7  # The shares of usable paths that are enough to estimate a mesh from, and to start the next from.
_LOOKED_AT = 32  # Points at which the dependence on t is looked at densely, to see whether all need that.
_HARD = 0.1  # The share of failures above which the choice of method is looked into.
_FITTED, _FEWEST_FITTED = 4, 12  # The most parameters, and the fewest points, for interpolation to beat a neighbour.
_SUITED = 0.9  # The share of the points that must converge on one mesh for their answers to be interpolated.
_REPAID = 16, 1  # Further pilot points must serve this many times their number: in lanes, and on the host.
_CONTESTED_DENSITY = 8  # How much closer together they lie where minima compete.
_ANSWERS = 1.2  # Steps a point, below which the starts are answers already.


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
        np.interp(even, total / total[-1], edges) for total, edges in zip(totals, batch.outcome.path.edges, strict=True)
    ]
    return constant(np.mean(meshes, axis=0))


def _refined(
    family: Family, predictor: Predictor, points: Points, batch: Attempt, known: Bool[np.ndarray, " n"]
) -> Seed:
    """Each point's answer on a finer mesh, or if it has none that is `known`, its nearest neighbour's."""
    batch = take(batch, known)
    seeds = take(seeds_of(family, predictor.layout, batch), nearest(points[known], points, predictor.unit, 1)[:, 0])
    return _moved(
        predictor.layout, seeds._replace(curvature=0 * seeds.curvature), _common_mesh(batch, predictor.layout.segments)
    )


def _mesh_for(family: Family, needed: float, above: int = 0) -> int | None:
    """The least of the usual sizes that will do, each with an edge more for every jump."""
    sizes = (n + family.outline.breaks for n in _MESHES)
    return next((n for n in sizes if n >= needed and n > above), None)


def _fit_mesh(
    family: Family, predictor: Predictor, points: Points, seeds: Seed | None, fixed: bool
) -> tuple[Predictor, Attempt]:
    """Solves the pilot points on the smallest mesh that suits nearly all of them, unless that is `fixed`."""
    while True:
        layout, left_over = predictor.layout, _LEFT_OVER[predictor.layout.lanes == HOST]
        # A point that is cut short can still be solved from its neighbours.
        batch, too_coarse = solve_batch(family, layout, points, seeds, impatient=True)
        if 100 * np.mean(too_coarse) <= left_over or fixed:
            return predictor, batch
        known = np.asarray(batch.stationary & batch.accuracy.usable)
        if np.mean(known[too_coarse]) >= _KNOWN[0]:
            needed = np.percentile(np.sum(batch.accuracy.shares[known], axis=1), 100 - left_over)
            needed = min(needed, _MOST_GROWTH * layout.segments)
        else:
            rates = algorithm(spectrum_along)(model_at(family, points[np.argmax(too_coarse & ~known)]), None)
            needed = max(float(rates.oscillation), _BLIND_SEGMENTS) + family.outline.breaks
            if needed <= layout.segments or rates.stiff:  # Those points fail for some other reason.
                return predictor, batch
        if (finer := _mesh_for(family, needed, layout.segments)) is None:
            return predictor, batch
        predictor = predictor._replace(layout=layout._replace(segments=finer))
        warm = np.mean(known) >= _KNOWN[1] or not layout.solver.starts_unforced
        if warm and not known.any():
            return predictor._replace(layout=layout), batch
        seeds = _refined(family, predictor, points, batch, known) if warm else None


def _smooth_in_time(family: Family, points: Points, method: Method) -> bool:
    """If so the other points are spared the dense look at t, which costs many times a small problem's solve."""
    with running(host=True):
        models = map(to_host(family), points[:: -(-len(points) // _LOOKED_AT)])
        return all(is_smooth_in_time(model, method._solver.rtol) for model in models)


def _first_answers(
    family: Family, predictor: Predictor, points: Points, size: int, method: Method
) -> tuple[Predictor, Attempt | None]:
    """By descent from nothing, unless whole solves at a few of the points show that another solver is needed."""
    batch, descends, fixed = None, isinstance(method, Direct), method.segments is not None
    if descends and (predictor.layout.lanes != HOST or fixed):
        predictor, batch = _fit_mesh(family, predictor, points, None, fixed)
        if fixed or np.mean(unsettled(batch.outcome.result)) <= _HARD:
            return predictor, batch
    doubted = points if batch is None else points[unsettled(batch.outcome.result)]
    first = _spread(doubted / predictor.unit, TRIED, doubted[:0])
    lead = take_lead(family, method, np.concatenate([doubted[first], np.delete(doubted, first, axis=0)]))
    if lead is None:
        return _fit_mesh(family, predictor, points, None, fixed) if descends and batch is None else (predictor, batch)
    segments = predictor.layout.segments
    if not fixed:
        segments = _mesh_for(family, min(lead.segments, _MESHES[-1] + family.outline.breaks)) or segments
    seeds = take(lead.seeds(segments), nearest(lead.points, points, predictor.unit, 1)[:, 0])
    predictor = predictor._replace(
        layout=Layout(lead.solver, segments, lane_count(family.outline, size, not lead.solver.starts_unforced))
    )
    return _fit_mesh(family, predictor, points, seeds, fixed)


def _predictor_of(family: Family, predictor: Predictor, pilot: Solved, batch: Attempt) -> Predictor:
    """From those points of the `pilot` that `batch` solved. It interpolates, if one mesh suits nearly all of them."""
    if not (solved := succeeded(batch.outcome.result)).any():
        return Predictor(predictor.layout, predictor.unit)
    pilot = take(pilot, solved)
    predictor = Predictor(
        predictor.layout, predictor.unit, pilot, take(batch, solved) if predictor.layout.lanes == HOST else None
    )
    # Switches at a bound need edges of their own, and Newton's method needs few steps from the nearest answer.
    smooth = family.outline.bounds is None and not family.outline.breaks and predictor.layout.solver.starts_unforced
    if not smooth or not 0 < predictor.dimensions <= _FITTED or len(pilot.points) < _FEWEST_FITTED:
        return predictor
    seeds, edges = pilot.seeds, np.median(pilot.seeds.edges, axis=0)
    suited = np.all(seeds.edges == edges, axis=1)
    if suited.mean() < _SUITED:
        edges = np.mean(seeds.edges, axis=0)
        batch = solve_batch(family, predictor.layout, pilot.points, _moved(predictor.layout, seeds, edges), False)[0]
        seeds = seeds_of(family, predictor.layout, batch)
        suited = np.all(seeds.edges == edges, axis=1) & succeeded(batch.outcome.result)
    return predictor.fitted(edges, seeds, suited) if suited.mean() >= _SUITED else predictor


def _grown(
    family: Family, predictor: Predictor, pilot: Solved, batch: Attempt, candidates: Points, size: int
) -> Predictor:
    """Adds pilot points where starts are poor or minima compete, while that repays itself over `size` points."""
    lanes, share = predictor.layout.lanes, size / len(candidates)
    lanes, repaid = (_FEWEST_POINTS, _REPAID[1]) if lanes == HOST else (lanes, _REPAID[0])
    count = min(lanes, _MOST_POINTS // 2) if size >= repaid * min(lanes, _MOST_POINTS // 2) else 0
    while count and predictor.fits:
        contested = predictor.contested(candidates)
        new = _spread(
            candidates / predictor.unit,
            count,
            pilot.points / predictor.unit,
            np.where(contested, _CONTESTED_DENSITY, 1),
        )
        if not len(new):
            break
        found, points = predictor.solve(family, candidates[new]), np.concatenate([pilot.points, candidates[new]])
        steps = found.outcome.stats["steps"]
        if steps.mean() < _ANSWERS:  # The starts were answers already.
            break
        batch = jax.tree.map(lambda *parts: np.concatenate(parts), batch, found)
        pilot = cross_check(family, predictor, points, batch, np.append(pilot.contested, contested[new]), RING)
        if not (denser := _predictor_of(family, predictor, pilot, batch)).fits:
            break
        predictor = denser
        expected = steps[nearest(candidates[new], candidates, predictor.unit, 1)[:, 0]]
        poor = (expected > 2) & (~contested | predictor.contested(candidates))
        candidates = candidates[poor]
        # A batch takes as long as its slowest point, and saves only a part of the steps.
        cost = steps.mean() if predictor.layout.lanes == HOST else steps.max()
        worthwhile = share * expected[poor].sum() > repaid * lanes * cost
        count = min(max(len(candidates) // _CONTESTED_DENSITY, lanes), _MOST_POINTS - len(points)) if worthwhile else 0
    return predictor


def run_pilot(family: Family, candidates: Points, size: int, method: Method) -> Predictor:
    """For a sweep of `size` points, of which `candidates` are a sample."""
    finite, lanes = candidates[np.isfinite(candidates).all(axis=1)], lane_count(family.outline, size)
    unit = np.ptp(finite, axis=0) if len(finite) else np.zeros(candidates.shape[1])
    predictor = Predictor(
        Layout(method._solver, (method.segments or _MESHES[0]) + family.outline.breaks, lanes),
        np.where(unit > 0, unit, np.inf),
    )
    if not len(finite):
        return predictor
    count = lanes // 2 if predictor.dimensions == 1 else lanes  # On a line, both neighbours then fit in one batch.
    points = finite[_spread(finite / predictor.unit, min(max(count, _FEWEST_POINTS), _MOST_POINTS // 2), finite[:0])]
    if lanes != HOST and family.outline.field.reads_time and _smooth_in_time(family, points, method):
        layout = predictor.layout._replace(solver=dataclasses.replace(method._solver, dense=False))
        predictor = predictor._replace(layout=layout)
    predictor, batch = _first_answers(family, predictor, points, size, method)
    if batch is None:
        return predictor
    check = partial(cross_check, family, predictor, points, batch, np.ones(len(points), bool))
    pilot = check(NEIGHBOURS)
    if predictor.dimensions > 1 and pilot.contested.any():
        pilot = check(RING)
    return _grown(family, _predictor_of(family, predictor, pilot, batch), pilot, batch, finite, size)
