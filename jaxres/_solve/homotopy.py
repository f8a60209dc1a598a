"""Solves a problem with kinks by rounding them off, and then ever less. Only on the host.

At a kink the derivative jumps between two nodes. The discrete problem then has steps of its own, and lacks the kink's
curvature, so that no iteration settles. A rounded kink has neither fault, if it has segments of its own.
"""

import dataclasses
import math

import equinox as eqx
import numpy as np
from jaxtyping import Array

from .._methods.interface import Seed, Solver
from .._numerics.arrays import Scalar, constant, float_dtype, ratio, take
from .._numerics.driver import NO, pointwise, xp
from .._numerics.mesh import spread, within
from .._problem.model import Force, Model, State
from .._problem.results import RESULTS, code, succeeded
from .._problem.smoothing import Smoothed, gaps
from .._problem.solution import Outcome, Path, distinct_efforts
from .iteration import Iterated, iterate
from .multistart import collocate
from .rounds import Attempt, judge
from .starts import Start, rank

_WIDEST = 0.05  # The half-width of each band at first, relative to the largest gap about x0.
_NARROWING = 3  # From one stage to the next: little enough for Newton's method to follow.
_NARROWEST = 1e-3  # Times √rtol. The error in G is of first order in the width.
_ROUGH = 1e-4  # The `rtol` of the search on the smoothest model.
# A stage has up to this many passes, each with edges on the bands' new places. It has only a few steps, or it would
# leave those places and exploit the error there; more if it must also search for τ.
_PASSES, _STEPS = 12, (8, 40)
_HEADROOM = 1.5  # On the segments that the estimate asks for between the bands, and the most that they grow at once.
_CROSSING_STEPS, _THIN = 6, 1e-5  # Of the secant method, to find a crossing to within this share of the widest band.
_JUMP = 1e-4  # A larger change of a rate across so thin a band, relative to its size, is no mere kink.
# Edges lie where a gap is this many half-widths. The outer ones keep a band that moves from meeting a wide segment.
_LEVELS = -8, -3, -1, 0, 1, 3, 8
_SAMPLES = np.arange(8) / 8  # In each segment, to find the bands.


@pointwise(lambda _: 256)
def _gaps(model: Model, t: Scalar, x: State, force: Force) -> list[Array]:
    return gaps(model.field.dynamics, *model.field.arguments(t, x), force)


def _widest(model: Model) -> list[np.ndarray]:
    """Before there is a path, points about x0 stand for one."""
    around = model.x0 + (np.abs(model.x0).max() or 1) * np.random.RandomState(0).uniform(-1, 1, (64, model.x0.size))
    forces = model.clip(constant(np.random.RandomState(1).uniform(-1, 1, (len(around), model.field.inputs))))
    found = _gaps(model, np.linspace(0, model.duration, len(around)), around, forces)
    return [_WIDEST * np.where(np.isfinite(gap), np.abs(gap), 0).max(axis=0).astype(float) for gap in found]


def _smoothed(model: Model, widths: list[np.ndarray]) -> Model:
    return eqx.tree_at(lambda m: m.field.dynamics, model, Smoothed(model.field.dynamics, widths))


def _passages(model: Model, path: Path, widths: list[np.ndarray], levels: tuple[int, ...], steps: int = 0) -> Array:
    """The normalised times at which a gap is each of `levels` times its width, refined by `steps` secant steps."""

    def depths(s: Array) -> np.ndarray:
        found = _gaps(model, path.duration * s, path.state(model, s), path.forcing(model, s))
        table = np.hstack([(gap / width).reshape(len(s), -1) for gap, width in zip(found, widths, strict=True)])
        return np.hstack([table - level for level in levels])

    s = xp.append(within(path.edges, _SAMPLES), 1)
    table = depths(s)
    i, j = np.nonzero(table[:-1] * table[1:] < 0)
    before, latest = (s[i], table[i, j]), (s[i + 1], table[i + 1, j])
    for remaining in range(steps * bool(len(i)), -1, -1):
        root = xp.clip(latest[0] - ratio(latest[1] * (latest[0] - before[0]), latest[1] - before[1]), s[i], s[i + 1])
        if remaining:
            before, latest = latest, (root, depths(root)[np.arange(len(j)), j])
    return root


def _jumps_along(model: Model, path: Path) -> bool:
    """Whether the dynamics are discontinuous in x somewhere on the path. A band gives the mean of its two sides."""
    if not (widths := _widest(model)) or not len(s := _passages(model, path, widths, (0,), _CROSSING_STEPS)):
        return False
    s = xp.append(s, path.edges)
    point = path.duration * s, path.state(model, s), path.forcing(model, s), path.costate(model, s)
    exact, mean = (m.rates(*point).rate for m in (model, _smoothed(model, [_THIN * width for width in widths])))
    return bool(np.any(np.abs(exact - mean) > _JUMP * np.abs(exact).max(axis=0)))


def through_smoothing(
    solver: Solver, model: Model, start: Start, segments: int | None, searches: bool
) -> Outcome | None:
    """The last stage's outcome, as judged on the true model. None if even the smoothest model has no answer."""
    if not (widths := _widest(model)):
        return None
    rough = dataclasses.replace(solver, rtol=max(solver.rtol, _ROUGH))
    best = min(collocate(rough, _smoothed(model, widths), start, segments, [], searches), key=rank)
    if not succeeded(best.result):
        return None
    base, still = best.path.edges, take(start.perturbations, 0).removed()
    budget = _STEPS[model.free]

    def stage(latest: Attempt) -> tuple[Iterated, Attempt]:
        nonlocal base
        for _ in range(_PASSES):
            outcome = latest.outcome
            if latest.stationary:
                wanted = np.clip(_HEADROOM * np.sum(latest.accuracy.shares), len(base) / 2, _HEADROOM * len(base))
                base = spread(outcome.path.edges, latest.accuracy.shares, max(int(wanted), model.breaks + 1))
            edges = xp.unique(np.append(base, _passages(model, outcome.path, widths, _LEVELS)).astype(float_dtype()))
            seed = solver.seed_of(model, outcome).resampled(edges, solver.points)._replace(curvature=latest.curvature)
            found = iterate(solver, _smoothed(model, widths), seed, still, budget)
            steps = found.outcome.stats["steps"]
            found = found._replace(outcome=found.outcome.after(outcome.stats["steps"]))
            latest = judge(solver, _smoothed(model, widths), found)
            if succeeded(latest.outcome.result) and steps <= budget / 2:
                break
        return found, latest

    found, latest = stage(
        judge(solver, _smoothed(model, widths), Iterated(best, NO, 0 * best.effort, best.path.duration, None))
    )
    for _ in range(math.ceil(math.log(_WIDEST / (_NARROWEST * solver.rtol**0.5), _NARROWING))):
        if succeeded((true := judge(solver, model, found).outcome).result) or not latest.stationary:
            return true
        widths = [width / _NARROWING for width in widths]
        found, latest = stage(latest)
    return judge(solver, model, found).outcome


def refutation(solver: Solver, model: Model, start: Start, best: Outcome) -> Outcome | None:
    """G jumps where the dynamics do, which no method allows for. Gives a path of less effort, if that has cost any."""
    if best.unbeatable or not _jumps_along(model, best.path):
        return None
    start = start._replace(guess=Seed.sampled(model, best.path, best.multiplier))
    found = through_smoothing(solver, model, start, None, False)
    if found is None or not found.undercuts(best, distinct_efforts() + solver.rtol):
        return None
    return dataclasses.replace(found, result=xp.asarray(code(RESULTS.discontinuous)))
