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
from .._numerics.arrays import Scalar, constant, float_dtype, take
from .._numerics.driver import NO, pointwise, xp
from .._numerics.mesh import spread, within
from .._problem.model import Force, Model, State
from .._problem.results import RESULTS, code, succeeded
from .._problem.smoothing import Smoothed, gaps
from .._problem.solution import Outcome, Path, distinct_efforts
from .._problem.structure import may_jump
from . import mesh_size
from .iteration import Iterated, iterate
from .jumps import crosses_jump
from .multistart import collocate
from .rounds import Attempt, check_accuracy
from .starts import GivenStarts, rank

_WIDEST = 0.05  # The half-width of each band at first, relative to the largest gap about x0.
_NARROWING = 3  # From one stage to the next: little enough for Newton's method to follow.
_NARROWEST = 1e-3  # Times √rtol. The error in G is of first order in the width.
_ROUGH = 1e-4  # The `rtol` of the search on the smoothest model, whose answer is only a start.
_PASSES = 12  # The most in a stage, each with edges on the bands' new places.
_STEPS = 8  # In a pass. With more, the bands would leave those edges, and the path would exploit the error there.
_FREE_STEPS = 40  # If it must also search for τ.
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


def _passages(model: Model, path: Path, widths: list[np.ndarray]) -> Array:
    """The normalised times at which a gap is each of the `_LEVELS` times its width."""
    s = xp.append(within(path.edges, _SAMPLES), 1)
    found = _gaps(model, path.duration * s, path.state(model, s), path.forcing(model, s))
    depths = np.hstack([(gap / width).reshape(len(s), -1) for gap, width in zip(found, widths, strict=True)])
    table = np.hstack([depths - level for level in _LEVELS])
    i, j = np.nonzero(table[:-1] * table[1:] < 0)
    return s[i] + (s[i + 1] - s[i]) * table[i, j] / (table[i, j] - table[i + 1, j])


def through_smoothing(
    solver: Solver, model: Model, start: GivenStarts, segments: int | None, searches: bool
) -> Outcome | None:
    """The last stage's outcome, as judged on the true model. None if even the smoothest model has no answer."""
    if not (widths := _widest(model)):
        return None
    rough = dataclasses.replace(solver, rtol=max(solver.rtol, _ROUGH))
    best = min(collocate(rough, _smoothed(model, widths), start, segments, [], searches), key=rank)
    if not succeeded(best.result):
        return None
    base, unperturbed = best.path.edges, take(start.perturbations, 0).removed()
    budget = _FREE_STEPS if model.free else _STEPS

    def stage(latest: Attempt) -> tuple[Iterated, Attempt]:
        nonlocal base
        for _ in range(_PASSES):
            outcome = latest.outcome
            if latest.stationary:
                shares = latest.accuracy.shares
                base = spread(outcome.path.edges, shares, mesh_size.between_kinks(model, shares, len(base)))
            edges = xp.unique(np.append(base, _passages(model, outcome.path, widths)).astype(float_dtype()))
            seed = solver.seed_of(model, outcome).resampled(edges, solver.points)._replace(curvature=latest.curvature)
            found = iterate(solver, _smoothed(model, widths), seed, unperturbed, budget)
            steps = found.outcome.stats["steps"]
            found = found._replace(outcome=found.outcome.after(outcome.stats["steps"]))
            latest = check_accuracy(solver, _smoothed(model, widths), found)
            if succeeded(latest.outcome.result) and steps <= budget / 2:
                break
        return found, latest

    found, latest = stage(
        check_accuracy(solver, _smoothed(model, widths), Iterated(best, NO, 0 * best.effort, best.path.duration, None))
    )
    for _ in range(math.ceil(math.log(_WIDEST / (_NARROWEST * solver.rtol**0.5), _NARROWING))):
        if succeeded((true := check_accuracy(solver, model, found).outcome).result) or not latest.stationary:
            return true
        widths = [width / _NARROWING for width in widths]
        found, latest = stage(latest)
    return check_accuracy(solver, model, found).outcome


def failure_at_jump(solver: Solver | None, model: Model, start: GivenStarts, best: Outcome) -> Outcome | None:
    """The failure to report in place of `best`, if that crosses a jump. With no `solver`, no smoothing is tried.

    It is cleared only if rounding the jump off leads to the same cost. A path of less cost is the better attempt.
    """
    if best.unbeatable or not may_jump(model) or not crosses_jump(model, best):
        return None
    if solver is not None and (widths := _widest(model)) and not crosses_jump(_smoothed(model, widths), best):
        start = start._replace(guess=Seed.sampled(model, best.path, best.multiplier))
        found, margin = through_smoothing(solver, model, start, None, False), distinct_efforts() + solver.rtol
        if found is not None and abs(found.cost - best.cost) <= margin * best.size:
            return None
        if found is not None and found.undercuts(best, margin):
            best = found
    return dataclasses.replace(best, result=xp.asarray(code(RESULTS.discontinuous)))
