"""Solves a problem with kinks by rounding them off, and then ever less. Only on the host.

At a kink the derivative jumps between two nodes. The discrete problem then has steps of its own, and lacks the kink's
curvature, so that no iteration settles. A rounded kink has neither fault, if it has segments of its own.
"""

import dataclasses
import math

import equinox as eqx
import numpy as np
from jaxtyping import Array

from .._methods.interface import Solver
from .._numerics.arrays import Scalar, float_dtype, take
from .._numerics.driver import pointwise, xp
from .._numerics.mesh import within
from .._problem.model import Model, State
from .._problem.results import succeeded
from .._problem.smoothing import Smoothed, gaps
from .._problem.solution import Outcome, Path
from .iteration import Iterated, iterate
from .multistart import collocate
from .rounds import judge
from .starts import Start, rank

_WIDEST = 0.1  # The half-width of each band at first, relative to the largest gap about x0.
_NARROWING = 4  # From one stage to the next: little enough for Newton's method to follow.
_NARROWEST = 0.01  # Times √rtol. The error in G is of first order in the width, and that in the effort of second.
_ROUGH = 1e-4  # The `rtol` of the search on the smoothest model.
_PASSES, _SETTLED = 6, 4  # A stage is repeated, with edges on its bands' new places, until it takes this few steps.
_REFINEMENTS = 5  # Of the mesh between the bands, each by half.
# Edges lie where a gap is this many half-widths. The outer ones keep a band that moves from meeting a wide segment.
_LEVELS = -8, -3, -1, 0, 1, 3, 8
_SAMPLES = np.arange(8) / 8  # In each segment, to find the bands.


@pointwise(lambda _: 256)
def _gaps(model: Model, t: Scalar, x: State) -> list[Array]:
    return gaps(model.field.dynamics, t, x)


def _band_edges(model: Model, path: Path, widths: list[np.ndarray]) -> np.ndarray:
    """The normalised times at which the path passes each of the `_LEVELS` of a band."""
    s = xp.append(within(path.edges, _SAMPLES), 1)
    found = _gaps(model, path.duration * s, path.state(model, s))
    depths = np.hstack([(gap / width).reshape(len(s), -1) for gap, width in zip(found, widths, strict=True)])
    depths = np.hstack([depths - level for level in _LEVELS])
    i, j = np.nonzero(depths[:-1] * depths[1:] < 0)
    return s[i] + (s[i + 1] - s[i]) * depths[i, j] / (depths[i, j] - depths[i + 1, j])


def through_smoothing(
    solver: Solver, model: Model, start: Start, segments: int | None, searches: bool
) -> Outcome | None:
    """The last stage's outcome, as judged on the true model. None if even the smoothest model has no answer."""
    # Before there is a path, points about x0 stand for one.
    around = model.x0 + (np.abs(model.x0).max() or 1) * np.random.RandomState(0).uniform(-1, 1, (64, model.x0.size))
    found = _gaps(model, np.linspace(0, model.duration, len(around)), around)
    if not (
        widths := [_WIDEST * np.where(np.isfinite(gap), np.abs(gap), 0).max(axis=0).astype(float) for gap in found]
    ):
        return None

    def smoothed() -> Model:
        return eqx.tree_at(lambda m: m.field.dynamics, model, Smoothed(model.field.dynamics, widths))

    rough = dataclasses.replace(solver, rtol=max(solver.rtol, _ROUGH))
    best = min(collocate(rough, smoothed(), start, segments, [], searches), key=rank)
    if not succeeded(best.result):
        return None
    base, still = best.path.edges, take(start.perturbations, 0).removed()

    def stage(outcome: Outcome) -> Iterated:
        for _ in range(_PASSES):
            edges = xp.unique(np.append(base, _band_edges(model, outcome.path, widths)).astype(float_dtype()))
            seed = solver.seed_of(model, outcome).resampled(edges, solver.points)
            latest = iterate(solver, smoothed(), seed, still, solver.round_steps(model))
            steps, outcome = latest.outcome.stats["steps"], latest.outcome.after(outcome.stats["steps"])
            if steps <= _SETTLED:
                break
        return latest._replace(outcome=outcome)

    latest = stage(best)
    for _ in range(math.ceil(math.log(_WIDEST / (_NARROWEST * solver.rtol**0.5), _NARROWING))):
        widths = [width / _NARROWING for width in widths]
        latest = stage(latest.outcome)
    for _ in range(_REFINEMENTS):
        if not (judged := judge(solver, model, latest)).too_coarse or not judged.stationary:
            break
        coarse = judged.outcome.path.edges[:-1][judged.accuracy.shares > 1]
        k = np.unique(np.searchsorted(base, coarse, side="right") - 1)
        base = np.sort(np.append(base, (base[k] + base[k + 1]) / 2))
        latest = stage(latest.outcome)
    return judge(solver, model, latest).outcome
