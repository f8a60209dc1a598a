"""`verify`: refines the windows until the check can be trusted, and then gives its verdict."""

import dataclasses
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._numerics.arrays import Flag, by_precision
from .._numerics.compile import refusing
from .._numerics.driver import algorithm, is_traced, on_host, while_loop, xp
from .._problem.inputs import tolerance
from .._problem.model import Model
from .._problem.problem import Problem, as_model
from .._problem.solution import Solution
from .candidate import Candidate
from .conditions import evaluate_conditions
from .conditions import residual_names as residual_names
from .flow import linearise
from .nodes import Windows, is_dense
from .refinement import pieces, split, unseen
from .report import Report
from .size import most_windows

_REQUIRED = "effort", "duration", "multiplier", "forcing", "state", "effective_forcing"
_SAMPLES = "times", "forcing", "optimal_forcing", "effective_forcing", "displacement", "conserved"
_TIGHTEST = 1e-8  # A limit on input: the least `rtol` that a solver offers.
# Of refinement: enough to close in on a jump to a part in 10⁷ of its window. Needed by test_a_narrow_pulse_is_seen.
_ROUNDS = 24
# Limits on memory, outside a trace: windows × a window's data, and windows.
_MOST_NUMBERS, _MOST_WINDOWS = 2**22, 2**16
_without_derivative = refusing("`verify` has no derivative. Pass it `jax.lax.stop_gradient((problem, solution))`.")


class _Opaque:
    """Carries an object that is not a pytree of arrays into `jit`, by identity."""

    def __init__(self, solution: Any):
        self.solution = solution


jax.tree_util.register_static(_Opaque)


def _broadcasting() -> AbstractContextManager:
    """As NumPy does, whatever the user's setting."""
    return nullcontext() if on_host() else jax.numpy_rank_promotion("allow")


def _refine_and_evaluate(candidate: Candidate) -> Report:
    count, d = len(candidate.mesh) - 1, candidate.scale.size
    most = most_windows(candidate.model, count)
    if on_host():
        most = max(most, min(_MOST_NUMBERS // (d * d if is_dense(candidate.model) else d), _MOST_WINDOWS))

    known: dict[bytes, Any] = {}

    def attempt(windows: Windows, rounds: Any) -> tuple:
        flow = linearise(candidate, windows, known)
        missed = unseen(flow)
        counts = pieces(flow, missed)
        again = (counts > 1).any() & (xp.count_nonzero(counts) < most) & (rounds < _ROUNDS)
        report = None if on_host() and again else evaluate_conditions(flow, missed.sum())
        return again, rounds + 1, split(windows.edges, counts, most), report, xp.count_nonzero(counts)

    def refine(carry: tuple) -> tuple:
        *progress, report, used = attempt(candidate.sample(carry[2]), carry[1])
        if not on_host():  # Shapes are fixed, so the report keeps as many samples as the first had.
            size = len(carry[3].times)
            kept = (xp.arange(size) * ((used * (size // count) - 1) / (size - 1))).round().astype(int)
            report = dataclasses.replace(report, **{name: getattr(report, name)[kept] for name in _SAMPLES})
        return *progress, report, used

    return while_loop(lambda carry: carry[0], refine, attempt(candidate.segments, xp.zeros((), int)))[3]


@algorithm
def _verify(model: Model, solution: Any, *, rtol: float) -> Report:
    with _broadcasting():
        return _refine_and_evaluate(
            Candidate(model, solution.solution if isinstance(solution, _Opaque) else solution, rtol)
        )


@algorithm
def verify_unrefined(model: Model, solution: Solution, *, rtol: float) -> tuple[Report, Flag]:
    """The check on the solution's own segments; and whether those need no splitting, so that it is `verify`'s.

    Under a trace it is half the program that `verify` is, and needs a quarter of the memory.
    """
    with _broadcasting():
        candidate = Candidate(model, solution, rtol)
        flow = linearise(candidate, candidate.segments, {})
        missed = unseen(flow)
        return evaluate_conditions(flow, missed.sum()), (pieces(flow, missed) <= 1).all()


def verify_model(model: Model, solution: Any, rtol: float | None = None) -> Report:
    if not all(eqx.is_array(leaf) for leaf in jax.tree.leaves(solution)):
        solution = _Opaque(solution)
    operands = _without_derivative((model, solution)) if is_traced((model, solution)) else (model, solution)
    return _verify(*operands, rtol=by_precision(1e-6, 1e-3) if rtol is None else rtol)


def verify(problem: Problem, solution: Solution, *, rtol: float | None = None) -> Report:
    """Checks that `solution` is a local minimum of `problem`, by a route that shares nothing with the solvers.

    It replays the forcing on an adaptive mesh, integrates Ġ = −JᵀG back from the terminal condition and ε̇ = Jε
    forward, and tests each optimality condition. Works under `jit` and `vmap`, but has no derivative.

    Args:
        problem: The problem.
        solution: A `Solution`, or any object with its `effort`, `duration`, `multiplier`, `forcing`, `state` and
            `effective_forcing`, the last three written in JAX. Where the problem calls for them, its `cost`,
            `args`, `inequality_multiplier` and `path_multiplier` are read too.
        rtol: The relative error in the cost to allow for. Default: 1e-6 in float64 and 1e-3 in float32.
    """
    model = as_model(problem)
    if missing := [name for name in _REQUIRED if not hasattr(solution, name)]:
        raise TypeError(f"`solution` must be a `Solution`, but got {type(solution).__name__}, with no `{missing[0]}`.")
    if np.ndim(solution.effort):
        raise ValueError("`solution` is a batch. Check it with `jax.vmap(jaxres.verify)(problems, solution)`.")
    return verify_model(model, solution, None if rtol is None else tolerance(rtol, _TIGHTEST))
