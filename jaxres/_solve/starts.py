"""What a solve starts from, and descent from each start on the host, where the mesh can follow what is found."""

from functools import partial
from typing import NamedTuple

import diffrax
import numpy as np
from jaxtyping import Array

from .._methods.interface import SLIGHT, Perturbation, Seed, Solver
from .._numerics.arrays import take
from .._numerics.driver import xp
from .._problem.model import Model
from .._problem.results import RESULTS, among, succeeded
from .._problem.solution import Outcome
from . import mesh_size
from .forecast import warn_if_long
from .rounds import Attempt, first_seed, rounds
from .spectrum import Spectrum, spectrum
from .switching import has_misplaced_jump

_SCATTER = 0.5  # The most, in log τ, by which a start's guess of a free duration differs from the user's.


class GivenStarts(NamedTuple):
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
    if model.is_map:  # Its steps are exact, however fast it is.
        return Spectrum(0, 0)
    if outcome is None or not succeeded(outcome.result):
        return spectrum(model, float(model.duration), np.asarray(model.x0)[None])
    states = outcome.path.states
    return spectrum(model, float(outcome.path.duration), states[np.linspace(0, len(states) - 1, 9).astype(int)])


def _size_to_start_again(solver: Solver, model: Model, failed: Attempt, size: int, patient: bool) -> int:
    """More than `size`, if a finer mesh may mend the failure."""
    rates, finer = spectrum_along(model, None), size
    if failed.too_coarse and not failed.accuracy.usable:
        finer = mesh_size.without_estimate(solver, size, rates, patient)
    if patient and not failed.stationary:
        finer = max(finer, mesh_size.for_stability(solver, size, rates))
    return finer if finer <= mesh_size.MOST_SEGMENTS else size


def descend(solver: Solver, model: Model, start: GivenStarts, segments: int | None, patient: bool) -> list[Outcome]:
    """A descent from each start. Unless `patient`, it leaves a stiff or an unstable problem to another method."""

    def run(number: int, size: int) -> Attempt:
        perturbation = take(start.perturbations, number)
        seed = first_seed(solver, model, start.guess, model.segments_for(size))
        halts = None if patient else partial(has_misplaced_jump, solver, model)
        return rounds(solver, model, scattered(model, seed, perturbation), perturbation, halts=halts)

    size = mesh_size.first_for_descent(solver, model, start.guess, segments)
    implicit = isinstance(getattr(solver, "ode_solver", None), diffrax.AbstractImplicitSolver)
    warn_if_long(solver, model, size, implicit)
    latest, steps = run(0, size), xp.int32(0)
    while not succeeded(latest.outcome.result) and not among(latest.outcome.result, RESULTS.invalid_problem):
        if (finer := _size_to_start_again(solver, model, latest, size, patient)) == size:
            break
        size, steps = finer, steps + latest.outcome.stats["steps"]
        latest = run(0, size)
    outcomes = [latest.outcome.after(steps)]
    if patient or latest.stationary:
        size = mesh_size.for_later_descents(size, latest.segments - model.fixed_edges)
        outcomes += [run(number, size).outcome for number in range(1, start.count)]
    return outcomes
