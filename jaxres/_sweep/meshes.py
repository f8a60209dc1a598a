"""The one size of mesh on which the points of a sweep are solved together."""

import numpy as np
from jaxtyping import Bool

from .._methods.interface import Seed
from .._numerics.arrays import constant, take
from .._numerics.driver import algorithm
from .._solve.rounds import Attempt
from .._solve.starts import spectrum_along
from .batch import Layout, costs, near_a_minimum, seeds_of, solve_batch
from .family import Family, model_at
from .grid import Points
from .predictor import Predictor, is_smooth, moved, nearest

MESHES = (16, 20, 24, 32, 40, 48, 64, 80, 96, 128, 192, 256, 384, 512, 768, 1024)
_LEFT_OVER = 3  # The percentage of points that the mesh need not suit. They go alone, at many times the cost.
_MOST_GROWTH = 4  # Of the mesh at once.
_BLIND_SEGMENTS = 64  # The least mesh to try when most paths are too rough to estimate from.
_FOLLOWED = 0.1  # The least share of the points that a warm start must serve.
_KNOWN = 0.5, 0.7  # The shares of usable paths that are enough to estimate a mesh from, and to start the next from.


def _common_mesh(batch: Attempt, segments: int) -> np.ndarray:
    """The mean of the meshes that would even out each point's error."""
    totals = np.cumsum(np.pad(batch.accuracy.shares, ((0, 0), (1, 0))), axis=1)
    even = np.linspace(0, 1, segments + 1)
    meshes = [
        np.interp(even, total / total[-1], edges) for total, edges in zip(totals, batch.outcome.path.edges, strict=True)
    ]
    return constant(np.mean(meshes, axis=0))


def _resized(
    family: Family, predictor: Predictor, points: Points, batch: Attempt, known: Bool[np.ndarray, " n"]
) -> Seed:
    """Each point's answer on a new size of mesh, or if it has none that is `known`, its nearest neighbour's."""
    batch, layout = take(batch, known), predictor.layout
    seeds = take(seeds_of(family, layout, batch), nearest(points[known], points, predictor.unit, 1)[:, 0])
    return moved(family, layout, seeds._replace(curvature=0 * seeds.curvature), _common_mesh(batch, layout.segments))


def mesh_for(family: Family, needed: float, above: int = 0) -> int | None:
    """The least of the usual sizes that will do, each with an edge more for every jump."""
    sizes = (n + family.outline.breaks for n in MESHES)
    return next((n for n in sizes if n >= needed and n > above), None)


def _needed(batch: Attempt, known: Bool[np.ndarray, " n"]) -> float:
    return float(np.percentile(np.sum(batch.accuracy.shares[known], axis=1), 100 - _LEFT_OVER))


def is_hopeless(layout: Layout, batch: Attempt) -> bool:
    """Whether Newton's method seldom gets from one answer to the next, as where the field has a kink."""
    return not layout.solver.starts_unforced and np.mean(np.isfinite(costs(batch)) | near_a_minimum(batch)) < _FOLLOWED


def fit_mesh(
    family: Family, predictor: Predictor, points: Points, seeds: Seed | None, fixed: bool
) -> tuple[Predictor, Attempt]:
    """Solves the pilot points on the smallest mesh that suits nearly all of them, unless that is `fixed`."""
    # A single solve's mesh has room to spare. But at a switch, the estimate of what is needed is rough.
    may_shrink = seeds is not None and is_smooth(family)
    while True:
        layout = predictor.layout
        batch, too_coarse = solve_batch(family, layout, points, seeds)
        known, size = np.asarray(batch.stationary & batch.accuracy.usable), None
        if fixed or is_hopeless(layout, batch):
            return predictor, batch
        if 100 * np.mean(too_coarse) <= _LEFT_OVER:
            if may_shrink and np.mean(known) >= _KNOWN[1]:
                size = mesh_for(family, _needed(batch, known))
            size = size if size and size < layout.segments else None
        elif np.mean(known[too_coarse]) >= _KNOWN[0]:
            size = mesh_for(family, min(_needed(batch, known), _MOST_GROWTH * layout.segments), layout.segments)
        else:
            rates = algorithm(spectrum_along)(model_at(family, points[np.argmax(too_coarse & ~known)]), None)
            needed = max(float(rates.oscillation), _BLIND_SEGMENTS) + family.outline.breaks
            if needed > layout.segments and not rates.stiff:  # Otherwise those points fail for some other reason.
                size = mesh_for(family, needed)
        warm = np.mean(known) >= _KNOWN[1] or not layout.solver.starts_unforced
        if size is None or (warm and not known.any()):
            return predictor, batch
        predictor, may_shrink = predictor._replace(layout=layout._replace(segments=size)), False
        seeds = _resized(family, predictor, points, batch, known) if warm else None
