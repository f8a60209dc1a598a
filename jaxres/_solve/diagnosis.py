"""Chooses the failure to report, and words it for the user."""

import math

import numpy as np

from .._problem.model import Model
from .._problem.results import NAMES, RESULTS, VAGUE, among, code, member, message
from .._problem.solution import Outcome, Solution

_NEAR = 1e-3  # Past this, no `rtol` loosens stationarity or the constraint.
_CLOSE = 1e-2  # An attempt with no larger error says more than one that names a cause.


def _error(stats: dict) -> float:
    return float(np.max([stats[name] for name in ("constraint_error", "stationarity_error", "discretisation_error")]))


def _is_borne_out(outcome: Outcome, failures: list[Outcome]) -> bool:
    """Whether τ is on the move, as `outcome` says: it is accurate itself, or an accurate attempt has gone farther."""
    accurate = [other.path.duration for other in failures if _error(other.stats) < _CLOSE]
    if among(outcome.result, RESULTS.no_finite_optimum):
        return any(duration >= outcome.path.duration for duration in accurate)
    vanishes = among(outcome.result, RESULTS.duration_vanishes)
    return bool(vanishes) and any(duration <= outcome.path.duration for duration in accurate)


def most_telling(failures: list[Outcome]) -> Outcome:
    """That which came nearest to an answer, or else the first with a cause that the others do not refute.

    An unstable or a stiff path can look unreachable to descent, but not if another attempt has met the target.
    """
    met = any(o.stats["constraint_error"] < _NEAR and o.stats["discretisation_error"] < _CLOSE for o in failures)

    def vagueness(outcome: Outcome) -> tuple[int, float]:
        if among(outcome.result, RESULTS.degenerate_target) or _is_borne_out(outcome, failures):
            return 0, 0
        if among(outcome.result, *VAGUE):
            return (1, _error(outcome.stats)) if _error(outcome.stats) < _CLOSE else (3, 0)
        return 4 if among(outcome.result, RESULTS.unreachable) and met else 2, 0

    return min(failures, key=vagueness)


def summary(model: Model, outcome: Outcome) -> str:
    """For the log."""
    cost = outcome.cost * (1 if model.unit is None else model.unit)
    return f"Result: {NAMES[outcome.result]}, at a cost of {cost:.8g}, after {outcome.stats['steps']} steps."


def explain(solution: Solution, rtol: float) -> str:
    """The result's message, and if the answer fell only just short, the `rtol` that accepts it."""
    result = int(code(solution.result))  # A plain value, even under `jax.grad`.
    text = message(member(result))
    if among(result, *VAGUE):
        reached = _error(solution.stats)
        if rtol < 10 * reached < 10 * _NEAR:
            accepted = 10.0 ** math.ceil(math.log10(reached) + 0.5)
            text += (
                f" It reached a relative accuracy of {reached:.0e}, which a method with `rtol={accepted:.0e}` accepts."
            )
    return text
