"""What a solve starts from, and descent from each start on the host, where the mesh can follow what is found."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from .._methods.interface import SLIGHT, Perturbation, Seed, Solver
from .._numerics.arrays import take
from .._numerics.driver import xp
from .._numerics.mesh import occupied
from .._problem.model import Model
from .._problem.results import RESULTS, among, succeeded
from .._problem.solution import Outcome
from .rounds import MOST_SEGMENTS, Attempt, first_seed, rounds
from .spectrum import Spectrum, spectrum

_SCATTER = 0.5  # The most, in log τ, by which a start's guess of a free duration differs from the user's.
_STABLE = 4  # A decay rate times a width, at which the default steps are still stable.
EXPLICIT = 8000  # The fastest decay rate times τ. Past this, explicit steps would number thousands.
_BLIND_GROWTH = 4  # With no usable path to estimate from, a mesh grows by this factor,
_BLIND_SEGMENTS, _BLIND_PER_RADIAN = 256, 16  # up to the larger of these,
_LOW_ORDER, _LOW_ORDER_FACTOR = 3, 16  # or this many times further for steps of so low an order.


class Start(NamedTuple):
    guess: Seed | None
    perturbations: Perturbation  # One for each start that was asked for, along a leading axis.

    @property
    def count(self) -> int:  # type: ignore[override]
        return len(self.perturbations.size)


def rank(outcome: Outcome) -> Array:
    """Lower is better. Failures tie, so that the first of them is the one reported."""
    return xp.where(succeeded(outcome.result), outcome.cost, np.inf)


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
    wanted = solver.meshes[0] if start.guess is None else max(occupied(start.guess.edges) - model.breaks, 1)
    size = segments or solver.round_up(wanted)

    def run(perturbation: Perturbation) -> Attempt:
        return rounds(
            solver,
            model,
            scattered(model, first_seed(solver, model, start.guess, size + model.breaks), perturbation),
            perturbation,
        )

    latest, steps = run(take(start.perturbations, 0)), xp.int32(0)
    while not succeeded(latest.outcome.result) and not among(latest.outcome.result, RESULTS.invalid_problem):
        rates, finer = spectrum_along(model, None), 0
        if latest.too_coarse and not latest.accuracy.usable:
            finer = solver.round_up(max(_BLIND_GROWTH * size, rates.oscillation))
            limit = max(_BLIND_SEGMENTS, _BLIND_PER_RADIAN * rates.oscillation, _BLIND_GROWTH * rates.decay)
            limit *= 1 if solver.order > _LOW_ORDER else _LOW_ORDER_FACTOR
            if not patient:
                limit = 0 if rates.stiff else solver.round_up(max(solver.meshes[-1], rates.oscillation))
            finer *= finer <= limit
        # Steps too long to be stable spoil G even where a state at rest shows no error.
        if patient and not latest.stationary and size < rates.decay / _STABLE:
            finer = max(finer, solver.round_up(rates.decay / _STABLE)) if rates.decay <= EXPLICIT else finer
        if not size < finer <= MOST_SEGMENTS:
            break
        size, steps = finer, steps + latest.outcome.stats["steps"]
        latest = run(take(start.perturbations, 0))
    outcomes = [latest.outcome.after(steps)]
    if patient or latest.stationary:
        size = max(size, min(latest.segments - model.breaks, 2 * size))
        outcomes += [run(take(start.perturbations, i)).outcome for i in range(1, start.count)]
    return outcomes
