"""`verify`: refines the windows until the check can be trusted, and then gives its verdict."""

import dataclasses
import itertools
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int

from .._numerics.arrays import Flag, by_precision
from .._numerics.compile import refusing
from .._numerics.driver import algorithm, blank, is_traced, on_host, while_loop, xp
from .._problem.inputs import tolerance
from .._problem.model import Model
from .._problem.problem import Problem, as_model
from .._problem.solution import Solution
from .._problem.tables import is_instance
from .candidate import Candidate
from .conditions import evaluate_conditions
from .conditions import residual_names as residual_names
from .flow import Flow, linearise
from .lobatto import INSIDE, NODES
from .nodes import Windows, is_dense
from .refinement import pieces, split, unseen
from .report import Report
from .size import most_windows

_REQUIRED = "effort", "duration", "multiplier", "forcing", "state", "effective_forcing"
_SAMPLES = "times", "forcing", "optimal_forcing", "effective_forcing", "displacement", "conserved"
_TIGHTEST = 1e-8  # A limit on input: the least `rtol` that a solver offers.
# Of refinement: enough to close in on a jump to a part in 10⁷ of its window.
_ROUNDS = 24
# Limits on memory, outside a trace: windows × a window's data, and windows.
_MOST_NUMBERS, _MOST_WINDOWS = 2**22, 2**16
_without_derivative = refusing("`verify` has no derivative. Pass it `jax.lax.stop_gradient((problem, solution))`.")


class _Opaque:
    """Carries an object that is not a pytree of arrays into `jit`, by identity."""

    def __init__(self, solution: Any):
        self.solution = solution


jax.tree_util.register_static(_Opaque)


class _Look(NamedTuple):
    """The equations on one set of windows."""

    flow: Flow
    missed: Float[Array, " w"]  # Of the field's dependence on t.
    pieces: Int[Array, " w"]  # Into which each window should be split.

    @classmethod
    def at(cls, candidate: Candidate, windows: Windows, known: dict[bytes, Any]) -> "_Look":
        flow = linearise(candidate, windows, known)
        missed = unseen(flow)
        return cls(flow, missed, pieces(flow, missed))

    @property
    def is_resolved(self) -> Flag:
        return (self.pieces <= 1).all()

    def calls_for_more(self, most: int, rounds: Any) -> Flag:
        return ~self.is_resolved & (xp.count_nonzero(self.pieces) < most) & (rounds < _ROUNDS)

    def report(self) -> Report:
        return evaluate_conditions(self.flow, self.missed.sum())


def _broadcasting() -> AbstractContextManager:
    """As NumPy does, whatever the user's setting."""
    return nullcontext() if on_host() else jax.numpy_rank_promotion("allow")


def _most_windows_on_host(model: Model) -> int:
    d = model.x0.size
    return min(_MOST_NUMBERS // (d * d if is_dense(model) else d), _MOST_WINDOWS)


def _refine_on_host(candidate: Candidate) -> Report:
    """The windows grow in number as they need to, and only the last are judged."""
    most = max(most_windows(candidate.model, len(candidate.mesh) - 1), _most_windows_on_host(candidate.model))
    windows, known = candidate.segments, dict[bytes, Any]()
    for rounds in itertools.count():
        look = _Look.at(candidate, windows, known)
        if not look.calls_for_more(most, rounds):
            break
        windows = candidate.sample(split(windows.edges, look.pieces, most))
    return look.report()


def _with_samples(report: Report, segments: int, windows: Array) -> Report:
    """As many as the solution's own `segments` would give, from the `windows` that are in use."""
    size = segments * len(NODES[INSIDE])
    kept = (xp.arange(size) * ((windows * len(NODES[INSIDE]) - 1) / (size - 1))).round().astype(int)
    return dataclasses.replace(report, **{name: getattr(report, name)[kept] for name in _SAMPLES})


def _refine_in_room(candidate: Candidate) -> Report:
    """Under a trace. Every round fills the same room, so that the program holds one copy of the check."""
    segments = len(candidate.mesh) - 1
    most = most_windows(candidate.model, segments)

    @jax.jit  # So that it is traced once, though its shapes are asked for first.
    def attempt(edges: Array, rounds: Array) -> tuple[Flag, Array, Array, Report]:
        look = _Look.at(candidate, candidate.sample(edges), {})
        report = _with_samples(look.report(), segments, xp.count_nonzero(look.pieces))
        return look.calls_for_more(most, rounds), split(edges, look.pieces, most), rounds + 1, report

    first = split(candidate.mesh, (candidate.segments.widths > 0).astype(int), most), xp.zeros((), int)
    start = xp.array(True), *first, blank(attempt, *first)[-1]
    return while_loop(lambda carry: carry[0], lambda carry: attempt(*carry[1:3]), start)[-1]


@algorithm
def _verify(model: Model, solution: Any, *, rtol: float) -> Report:
    with _broadcasting():
        candidate = Candidate(model, solution.solution if isinstance(solution, _Opaque) else solution, rtol)
        if model.is_map:  # Its steps are exact.
            return _Look.at(candidate, candidate.segments, {}).report()
        return _refine_on_host(candidate) if on_host() else _refine_in_room(candidate)


@algorithm
def verify_unrefined(model: Model, solution: Solution, *, rtol: float) -> tuple[Report, Flag]:
    """The check on the solution's own segments; and whether those need no splitting, so that it is `verify`'s.

    Under a trace it needs a third of the room that `verify` does, and a third of the time.
    """
    with _broadcasting():
        candidate = Candidate(model, solution, rtol)
        look = _Look.at(candidate, candidate.segments, {})
        return look.report(), look.is_resolved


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
    if is_instance(solution, "xarray", "Dataset") or is_instance(solution, "pandas", "DataFrame"):
        raise TypeError(
            "`solution` is a table, whose samples are too coarse for the check. Replay it with "
            "`jaxres.simulate(problem, table)`, or check `jaxres.solve(problem, guess=table)`."
        )
    if missing := [name for name in _REQUIRED if not hasattr(solution, name)]:
        raise TypeError(f"`solution` must be a `Solution`, but got {type(solution).__name__}, with no `{missing[0]}`.")
    if np.ndim(solution.effort):
        raise ValueError("`solution` is a batch. Check it with `jax.vmap(jaxres.verify)(problems, solution)`.")
    return verify_model(model, solution, None if rtol is None else tolerance(rtol, _TIGHTEST))
