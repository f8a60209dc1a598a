"""The maximum principle: where F enters nonlinearly, a stationary path may be beaten by a distant F with a higher H.

Newton's method cannot get there, as the way leads over a valley of H. So F is replaced outright at the times where that
gains most, and the solve goes on from there. This is Mayne and Polak's method of strong variations (Journal of
Optimization Theory and Applications 16, 1975). Only on the host.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from .._methods.interface import Perturbation, Seed, Solver
from .._numerics.arrays import relative
from .._numerics.driver import optional, xp
from .._numerics.log import note
from .._numerics.mesh import gauss, within
from .._problem.maximum import best_force
from .._problem.model import Model
from .._problem.results import RESULTS, code, succeeded
from .._problem.solution import Outcome
from .rounds import rounds
from .switching import with_jumps_moved

_SAMPLES = np.linspace(1e-6, 1 - 1e-6, 9)  # In each segment, on its own side of any jump.
_DISTANT = 0.05  # Of the forcing's size. A nearer peak of H is the one that the path is on, but for its error.
_ALLOWED = 100  # Tolerances: the integral of the gain in H that `verify` allows. Up to this, nothing is tried.
_NEGLIGIBLE = 10  # Once it has begun, it goes on down to this.
_LEVELS = 0.5, 0.9  # In turn: F is replaced where the gain is at least this share of its greatest.
_MOST_VARIATIONS = 12  # Each about halves the distance from a jump of F to where it should be.


class _Gains(NamedTuple):
    s: Float[Array, "n k"]
    values: Float[Array, "n k"]

    @property
    def total(self) -> float:
        """Over the normalised time."""
        return float(np.trapezoid(self.values, self.s, axis=1).sum())


def _best(model: Model, outcome: Outcome, s: Array) -> tuple[Array, Array]:
    """The forcing with the highest H at the normalised times `s`, and what it gains if it is a distant one."""
    path, flat = outcome.path, s.ravel()
    force, density = path.forcing(model, flat), optional(lambda _: path.density(model, flat), model.field.inequality)
    best = best_force(model, path.duration * flat, path.state(model, flat), force, path.costate(model, flat), density)
    distant = np.abs(best.force - force).max(axis=1) > _DISTANT * np.abs(force).max()
    return best.force.reshape(*s.shape, -1), xp.where(distant, best.gain, 0).reshape(s.shape)


def _gains(model: Model, outcome: Outcome) -> _Gains:
    s = within(outcome.path.edges, _SAMPLES)
    return _Gains(s, _best(model, outcome, s)[1])


def _varied(solver: Solver, model: Model, outcome: Outcome, gains: _Gains, level: Array) -> Seed:
    """With the best forcing where the gain is above `level`, and an edge wherever that begins or ends."""
    (before, after), (start, end) = ((part[:, :-1], part[:, 1:]) for part in (gains.values - level, gains.s))
    crosses = (before > 0) != (after > 0)
    edges = xp.unique(np.append(outcome.path.edges, (start + (end - start) * before / (before - after))[crosses]))
    seed = Seed.sampled(model, outcome.path, outcome.multiplier).resampled(edges, solver.points)
    force, gain = _best(model, outcome, within(edges, gauss(solver.points)[0]))
    replaced = np.median(gain, axis=1) > level
    return seed._replace(force=xp.where(replaced[:, None, None], force, seed.force))


def _improved(solver: Solver, model: Model, outcome: Outcome, gains: _Gains) -> Outcome | None:
    unperturbed = Perturbation.slight(model).removed()
    for share in _LEVELS:
        found = rounds(
            solver, model, _varied(solver, model, outcome, gains, share * gains.values.max()), unperturbed
        ).outcome
        if succeeded(found.result) and found.cost < outcome.cost:
            return found.after(outcome.stats["steps"])
    return None


def _switching_in_time(solver: Solver, model: Model, outcome: Outcome) -> Outcome:
    """A jump that is far from its best time may show a gain for only an instant."""
    if (moved := with_jumps_moved(solver, model, outcome)) is outcome:
        return outcome
    found = rounds(solver, model, solver.seed_of(model, moved), Perturbation.slight(model).removed()).outcome
    is_kept = succeeded(found.result) and not outcome.undercuts(found, solver.rtol)
    return found.after(moved.stats["steps"]) if is_kept else outcome


def maximising(solver: Solver, model: Model, outcome: Outcome, improves: bool) -> Outcome:
    """`outcome` if it meets the maximum principle. Otherwise a better one, if `solver` `improves` it; or a failure."""
    if improves:
        outcome = _switching_in_time(solver, model, outcome)
    for done in range(_MOST_VARIATIONS * improves + 1):
        gains = _gains(model, outcome)
        excess = relative(outcome.path.duration * gains.total, solver.rtol * outcome.size)
        if excess <= (_NEGLIGIBLE if done else _ALLOWED) or done == _MOST_VARIATIONS * improves:
            break
        note(lambda: f"A distant forcing has a higher H, by {excess:.2g} tolerances, and is tried where it gains most.")  # noqa: B023
        if (better := _improved(solver, model, outcome, gains)) is None:
            break
        outcome = better
    if excess <= _ALLOWED:
        return outcome
    return dataclasses.replace(outcome, result=xp.asarray(code(RESULTS.better_forcing_exists)))
