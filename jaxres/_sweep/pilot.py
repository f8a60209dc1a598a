"""A sweep first solves a few well-spread points on the host. They choose the solver, and the rest start from them."""

import dataclasses
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Int

from .._methods.direct.method import Direct
from .._methods.interface import Method
from .._numerics.arrays import by_precision, constant, take
from .._numerics.batching import on_one_cpu
from .._numerics.driver import running, to_host
from .._problem.results import succeeded
from .._solve.resolution import is_smooth_in_time
from .._solve.rounds import Attempt
from .batch import Layout, costs, keep_better, margins, seeds_of, solve_batch, unsettled
from .branches import cross_check
from .family import Family
from .grid import Points
from .lanes import FEW_POINTS, light_lanes, overwrite, whole_lanes
from .lead import Lead, take_lead
from .meshes import MESHES, fit_mesh, is_hopeless, mesh_for
from .predictor import NEIGHBOURS, RING, Predictor, Solved, is_smooth, moved, nearest

CANDIDATES = 4096
_FIRST_POINTS, _MOST_POINTS = (12, 16), 1024  # The first: in all for a small sweep, and for each parameter of a large.
_LEADS = 3, 9  # Whole solves: the fewest, and the most.
_LOOKED_AT = 32  # Points at which the dependence on t is looked at densely, to see whether all need that.
_HARD = 0.1  # The share of failures above which descent gives way.
_HELD = 30  # Steps in which descent must return to a minimum from close by. Ten cost about as much as one of Newton's.
_FITTED, _FEWEST_FITTED = 4, 12  # The most parameters, and the fewest points, for interpolation to beat a neighbour.
_SUITED = 0.9  # The share of the points that must converge on one mesh for it to serve all.
_TIGHTER = 10, 1  # In float64 and float32. The pilot's errors must be well within tolerance, or its fits will not be.
_GROWTH = 2  # New pilot points for each that there is,
_SERVED = 2  # while those are to serve at least this many times their number.
_CONTESTED_DENSITY = 8  # How much closer together they lie where minima compete.
_ANSWERS = 1.2  # Times the fewest steps possible. Below this, the starts are answers already.
_REUSED = 16  # Points for each in the pilot, beyond which it costs less to solve those again than to look them up.
# Gradients on one segment, below which the host finishes before a whole solver could be compiled and catch up.
REPAID = 6e6
_WIDENED = 2e5  # The same, at the first points' steps, from which even a small sweep repays wide kernels.
_CHECKING = 0.3  # Of that, where starts need only be confirmed: a smaller program.
_SAMPLED = 64  # Points from which the work that is left is estimated.
_CHECK = 2  # Gradients that the estimate of the error costs.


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


def _smooth_in_time(family: Family, points: Points, method: Method) -> bool:
    """If so the other points are spared the dense look at t, which costs many times a small problem's solve."""
    with running(host=True):
        models = map(to_host(family), points[:: -(-len(points) // _LOOKED_AT)])
        return all(is_smooth_in_time(model, method._solver.rtol) for model in models)


def _mesh_for_descent(family: Family, layout: Layout, lead: Lead) -> int | None:
    """None unless descent soon returns to each minimum that it did not find by itself, and so can follow them."""
    layout = layout._replace(segments=mesh_for(family, lead.segments) or layout.segments)
    layout = layout.hurried(_HELD * (1 + family.outline.free))
    batch = solve_batch(family, layout, lead.points, lead.seeds(layout.solver, layout.segments))[0]
    wanted = np.array([outcome.cost for _, outcome in lead.found])
    holds = np.all(costs(batch) <= wanted + margins(batch, layout.solver.rtol))
    return int(batch.accuracy.shares.sum(axis=1).max()) if holds else None


def _from_lead(
    family: Family, predictor: Predictor, points: Points, lead: Lead, fixed: bool
) -> tuple[Predictor, Attempt]:
    layout = predictor.layout
    if not fixed:
        segments = mesh_for(family, min(lead.segments, MESHES[-1] + family.outline.breaks))
        layout = layout._replace(segments=segments or layout.segments)
    seeds = take(lead.seeds(layout.solver, layout.segments), nearest(lead.points, points, predictor.unit, 1)[:, 0])
    predictor, batch = fit_mesh(family, predictor._replace(layout=layout), points, seeds, fixed)
    if not layout.solver.starts_unforced and not family.outline.free and is_smooth(family):
        # A symmetric problem has minima that are mirror images, between which no fit can pass. One start picks one.
        layout, least = predictor.layout, np.argmin([outcome.cost for _, outcome in lead.found])
        seeds = take(lead.seeds(layout.solver, layout.segments), np.full(len(points), least))
        found = solve_batch(family, layout.hurried(_HELD), points, seeds)[0]
        keep_better(batch, np.arange(len(points)), found, layout.solver.rtol, ties=True)
    return predictor, batch


def _first_answers(
    family: Family, predictor: Predictor, points: Points, size: int, method: Method
) -> tuple[Predictor, Attempt | None]:
    """By descent where that does as well as whole solves at a few of the points; otherwise as those did."""
    descends, fixed, layout = isinstance(method, Direct), method.segments is not None, predictor.layout
    if descends and fixed:
        return fit_mesh(family, predictor, points, None, fixed)
    count = _LEADS[0] if size <= FEW_POINTS else min(2**predictor.dimensions + 1, _LEADS[1])
    first = _spread(points / predictor.unit, count, points[:0])
    lead = take_lead(family, method, np.concatenate([points[first], np.delete(points, first, axis=0)]), count)
    if lead is None and not descends:
        return predictor, None
    if lead is None:
        return fit_mesh(family, predictor, points, None, fixed)
    if lead.is_too_long and not lead.solver.starts_unforced and not fixed:  # Each point then gets a whole solve.
        return predictor._replace(layout=layout._replace(solver=lead.solver)), None
    if descends and not lead.solver.starts_unforced and (segments := _mesh_for_descent(family, layout, lead)):
        descent, batch = _from_lead(family, predictor, points, lead._replace(segments=segments), fixed)
        if np.mean(unsettled(batch.outcome.result)) <= _HARD:
            return descent, batch
    solver = dataclasses.replace(lead.solver, dense=layout.solver.dense)
    return _from_lead(family, predictor._replace(layout=layout._replace(solver=solver)), points, lead, fixed)


def _predictor_of(family: Family, predictor: Predictor, pilot: Solved, batch: Attempt) -> Predictor:
    """From those points of the `pilot` that `batch` solved. It may move those onto one mesh."""
    layout, edges, solved = predictor.layout, predictor.edges, succeeded(batch.outcome.result)
    if not solved.any():
        return Predictor(layout, predictor.unit)
    fits = is_smooth(family) and 0 < predictor.dimensions <= _FITTED and solved.sum() >= _FEWEST_FITTED

    def suited() -> np.ndarray:
        return np.all(batch.outcome.path.edges[solved] == edges, axis=1)

    if fits and edges is None:
        edges = np.median(pilot.seeds.edges[solved], axis=0)
        if suited().mean() < _SUITED:
            edges = np.mean(pilot.seeds.edges[solved], axis=0)
            seeds = moved(family, layout, take(pilot.seeds, solved), edges)
            again = solve_batch(family, layout, pilot.points[solved], seeds, False)[0]
            kept = costs(again) <= (costs(batch) + margins(batch, layout.solver.rtol))[solved]
            overwrite(batch, np.flatnonzero(solved)[kept], take(again, kept))
    pilot = take(pilot._replace(seeds=seeds_of(family, layout, batch)), solved)
    predictor = Predictor(layout, predictor.unit, pilot, take(batch, solved))
    if not fits:
        return predictor
    if suited().mean() >= _SUITED:
        return predictor.fitted(edges, pilot.seeds, suited())._replace(shared=True)
    return predictor.fitted(edges, moved(family, layout, pilot.seeds, edges), np.ones(solved.sum(), bool))


def _grown(
    family: Family, predictor: Predictor, pilot: Solved, batch: Attempt, candidates: Points, size: int
) -> Predictor:
    """Adds pilot points where starts are poor or minima compete."""
    share = size / len(candidates)
    fewest = 1 if predictor.layout.solver.starts_unforced else 2  # Newton's method takes a step to prove a minimum.
    while predictor.solved is not None:
        count = min(_GROWTH * len(pilot.points), _MOST_POINTS - len(pilot.points), share * len(candidates) // _SERVED)
        contested = predictor.contested(candidates)
        weights = np.where(contested, _CONTESTED_DENSITY, 1)
        new = _spread(candidates / predictor.unit, int(count), pilot.points / predictor.unit, weights)
        if len(new) < _FEWEST_FITTED:
            break
        found, points = predictor.solve(family, candidates[new]), np.concatenate([pilot.points, candidates[new]])
        taken, batch = found.outcome.stats["steps"], jax.tree.map(lambda *parts: np.concatenate(parts), batch, found)
        suspect = np.append(pilot.contested, contested[new] | unsettled(found.outcome.result))
        pilot = cross_check(family, predictor, points, batch, suspect, RING)
        predictor = _predictor_of(family, predictor, pilot, batch)
        near = nearest(candidates[new], candidates, predictor.unit, 1)[:, 0]
        poor = (taken[near] > 2 * fewest) & (~contested | predictor.contested(candidates))
        if share * np.sum(taken[near] - fewest) < (_ANSWERS - 1) * fewest * size:
            break
        candidates = candidates if poor.mean() > 0.5 else candidates[poor]
    return predictor


def _for_the_rest(family: Family, predictor: Predictor, candidates: Points, size: int) -> Predictor:
    """Compiles the whole solver where the work that is left repays it. On a CPU, Newton's method gains nothing."""
    layout = predictor.layout._replace(solver=dataclasses.replace(predictor.layout.solver, tighter=1))
    heavy = not layout.solver.starts_unforced
    if size > FEW_POINTS and not on_one_cpu():
        lanes = whole_lanes(family.outline, size, heavy)
        layout = layout._replace(lanes=lanes, spare=lanes)
    elif size > _SERVED * _MOST_POINTS and not heavy and predictor.solved is not None:
        sample = candidates[np.random.RandomState(0).randint(len(candidates), size=_SAMPLED)]
        steps = predictor._replace(layout=layout, answers=None).solve(family, sample).outcome.stats["steps"]
        checks = bool(np.mean(steps > 1) < _ANSWERS - 1)
        if size * (steps.mean() + _CHECK) * layout.segments > REPAID * (_CHECKING if checks else 1):
            layout = layout._replace(lanes=whole_lanes(family.outline, size), checks=checks)
    reused = predictor.solved is not None and size <= _REUSED * len(predictor.solved.points) and not layout.lanes.whole
    return predictor._replace(layout=layout, answers=predictor.answers if reused else None)


def run_pilot(family: Family, candidates: Points, size: int, method: Method) -> Predictor:
    """For a sweep of `size` points, of which `candidates` are a sample."""
    finite, lanes = candidates[np.isfinite(candidates).all(axis=1)], light_lanes(family.outline, size)
    unit, solver = np.ptp(finite, axis=0) if len(finite) else np.zeros(candidates.shape[1]), method._solver
    layout = Layout(solver, (method.segments or MESHES[0]) + family.outline.breaks, lanes, lanes)
    predictor = Predictor(layout, np.where(unit > 0, unit, np.inf))
    if not len(finite):
        return predictor
    count = _FIRST_POINTS[0] if size <= FEW_POINTS else _FIRST_POINTS[1] * max(predictor.dimensions, 1)
    points = finite[_spread(finite / predictor.unit, count, finite[:0])]
    if size > FEW_POINTS and family.outline.field.reads_time:
        solver = dataclasses.replace(solver, dense=not _smooth_in_time(family, finite, method))
    if size > FEW_POINTS and solver.starts_unforced and is_smooth(family):
        solver = dataclasses.replace(solver, tighter=by_precision(*_TIGHTER))
    predictor = predictor._replace(layout=layout._replace(solver=solver))
    predictor, batch = _first_answers(family, predictor, points, size, method)
    if batch is None or is_hopeless(predictor.layout, batch):
        return predictor
    if size * batch.outcome.stats["steps"].mean() * predictor.layout.segments > _WIDENED:
        lanes = light_lanes(family.outline, max(size, FEW_POINTS + 1))
        predictor = predictor._replace(layout=predictor.layout._replace(lanes=lanes, spare=lanes))
    check = partial(cross_check, family, predictor, points, batch, np.ones(len(points), bool))
    pilot = check(NEIGHBOURS)
    if predictor.dimensions > 1 and pilot.contested.any():
        pilot = check(RING)
    predictor = _grown(family, _predictor_of(family, predictor, pilot, batch), pilot, batch, finite, size)
    return _for_the_rest(family, predictor, finite, size)
