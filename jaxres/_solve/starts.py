"""The starts of each method on the host, where their number and their meshes can follow what is found."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from .._methods.interface import SLIGHT, Perturbation, Seed, Solver
from .._numerics.arrays import constant, take
from .._numerics.driver import xp
from .._numerics.mesh import occupied
from .._problem.model import Model
from .._problem.results import RESULTS, among, succeeded
from .._problem.solution import Outcome, distinct_efforts
from .iteration import iterate
from .rounds import MOST_SEGMENTS, Attempt, first_seed, rounds
from .spectrum import Spectrum, spectrum

_SCATTER = 0.5  # The most, in log τ, by which a start's guess of a free duration differs from the user's.
_BLIND_SEGMENTS, _BLIND_PER_RADIAN = 256, 16  # With no usable path to estimate from, a mesh is refined no further.
_RADIANS = 2.5  # That a segment of collocation follows well enough to tell minima apart.
_FEWEST_SEGMENTS = 20
_FEW, _MORE = 3, 10  # Starts through state space; and if they disagree.
_SIZES = (
    0.15,
    0.5,
    0.3,
    0.8,
)  # Of their random curves, in turn, relative to the path.
_TRIAL_STEPS = 60  # For each, once there is an answer to beat.
_SAME = 1e-3  # Efforts this close on a first mesh belong to one minimum,
_PROMISING = 1.1  # and one up to this many times the best may prove the least on a finer mesh.


class Start(NamedTuple):
    guess: Seed | None
    perturbations: Perturbation  # One for each start that was asked for, along a leading axis.

    @property
    def count(self) -> int:  # type: ignore[override]
        return len(self.perturbations.size)


def rank(outcome: Outcome) -> Array:
    """Lower is better. Failures tie, so that the first of them is the one reported."""
    return xp.where(succeeded(outcome.result), outcome.effort, np.inf)


def scattered(model: Model, seed: Seed, perturbation: Perturbation) -> Seed:
    """Gives each start but the first its own guess of a free duration."""
    if not model.free:
        return seed
    size = xp.where(perturbation.size > SLIGHT, xp.minimum(perturbation.size, _SCATTER), 0)
    return seed._replace(duration=seed.duration * xp.exp(size * perturbation.force[0, 0]))


def spectrum_along(model: Model, outcome: Outcome | None) -> Spectrum:
    """At the start, and along the path of `outcome` unless that is not to be trusted."""
    if outcome is None or not succeeded(outcome.result):
        return spectrum(model, float(model.duration), np.asarray(model.x0)[None])
    states = outcome.path.states
    return spectrum(model, float(outcome.path.duration), states[np.linspace(0, len(states) - 1, 9).astype(int)])


def descend(solver: Solver, model: Model, start: Start, segments: int | None, patient: bool) -> list[Outcome]:
    """A descent from each start. Unless `patient`, it leaves a stiff or an unstable problem to another method."""
    size = segments or solver.round_up(solver.meshes[0] if start.guess is None else occupied(start.guess.edges))

    def run(perturbation: Perturbation) -> Attempt:
        return rounds(
            solver, model, scattered(model, first_seed(solver, model, start.guess, size), perturbation), perturbation
        )

    latest, steps = run(take(start.perturbations, 0)), xp.int32(0)
    while latest.too_coarse and not latest.accuracy.usable:
        rates = spectrum_along(model, None)
        finer = solver.round_up(max(4 * size, rates.oscillation))
        limit = max(_BLIND_SEGMENTS, _BLIND_PER_RADIAN * rates.oscillation) * (1 if solver.order > 3 else 16)
        if not patient:
            limit = 0 if rates.stiff else solver.round_up(max(solver.meshes[-1], rates.oscillation))
        if finer > min(max(limit, patient * 4 * rates.decay), MOST_SEGMENTS):
            break
        size, steps = finer, steps + latest.outcome.stats["steps"]
        latest = run(take(start.perturbations, 0))
    outcomes = [latest.outcome.after(steps)]
    if patient or latest.stationary:
        size = max(size, min(latest.segments, 2 * size))
        outcomes += [run(take(start.perturbations, i)).outcome for i in range(1, start.count)]
    return outcomes


def _curves(model: Model, start: Start) -> Iterator[Perturbation]:
    """The straight line, and then random curves about it."""
    count = start.count + _MORE
    drawn = Perturbation.draw(model, count, None, False)
    yield take(drawn, 0)
    for i in range(1, count):
        own = take(start.perturbations, i) if i < start.count else take(drawn, i)
        yield own._replace(size=constant(_SIZES[(i - 1) % len(_SIZES)]), lead=constant(1 if i % 3 else 0))


def collocate(
    solver: Solver, model: Model, start: Start, segments: int | None, earlier: list[Outcome], wide: bool
) -> list[Outcome]:
    """Newton's method from several curves, until one succeeds; or if the search is `wide`, until enough agree.

    Each is first solved on a coarse mesh, at the duration of the best answer so far, and is refined only if that could
    beat it, or is the first sign of another minimum.
    """
    found, efforts = list[Outcome](), [o.effort for o in earlier if succeeded(o.result)]
    best = min(earlier, key=rank, default=None)
    rates = spectrum_along(model, best)
    size = segments or int(np.clip(rates.oscillation / _RADIANS, _FEWEST_SEGMENTS, MOST_SEGMENTS))
    if start.guess is not None and segments is None:
        size = max(size, occupied(start.guess.edges))
    for i, perturbation in enumerate(_curves(model, start)):
        minima = [effort for effort in efforts if not np.isclose(effort, min(efforts), _SAME, 0)]
        if efforts and i >= (start.count - 1 + (_MORE if minima or len(efforts) < i else _FEW)) * wide:
            break
        seed = first_seed(solver, model, start.guess, size)
        if best is None or not succeeded(best.result):
            found.append(rounds(solver, model, seed, perturbation).outcome)
        else:
            seed = seed._replace(duration=best.path.duration)
            pinned = dataclasses.replace(model, limits=xp.full(2, seed.duration)) if model.free else model
            trial = iterate(solver, pinned, seed, perturbation, min(_TRIAL_STEPS, solver.max_steps)).outcome
            if not solver.is_stationary(trial):
                continue
            known = np.isclose(efforts, trial.effort, _SAME, 0).any()
            efforts.append(trial.effort)
            first_other = not any(_differ(o, best) for o in (*earlier, *found))
            if known or not (trial.effort < _PROMISING * best.effort or start.count > 1 or first_other):
                continue
            found.append(rounds(solver, model, solver.seed_of(model, trial), perturbation.removed()).outcome)
            efforts.pop()
        efforts += [found[-1].effort] * bool(succeeded(found[-1].result))
        best = min((*earlier, *found), key=rank)
        if not efforts and sum(_names_a_cause(outcome) for outcome in (*earlier, *found)) >= _FEW:
            break
    return found


def _differ(outcome: Outcome, best: Outcome) -> bool:
    return bool(succeeded(outcome.result) and outcome.effort > best.effort * (1 + distinct_efforts()))


def _names_a_cause(outcome: Outcome) -> bool:
    return not among(outcome.result, RESULTS.max_steps_reached, RESULTS.stalled, RESULTS.mesh_too_coarse)
