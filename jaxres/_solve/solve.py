"""`solve`: checks its arguments, runs a method, and gives the result an implicit derivative."""

from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .._methods.direct.method import Direct
from .._methods.interface import Method, Start, draw_kicks, zero_tangent
from .._numerics.compile import outside_trace
from .._numerics.driver import is_traced
from .._problem.inputs import count
from .._problem.model import Model, finite_at_start
from .._problem.problem import Problem, as_model
from .._problem.results import code, member, message, succeeded
from .._problem.solution import Outcome, Solution, SolveError
from .guess import as_seed

_MOST_STARTS = 4096
_DEFAULT = Direct()


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _run(method: Method, model: Model, start: Start) -> tuple[Outcome, tuple[Outcome, ...]]:
    # `jax.jacfwd` maps over tangents alone, so the values are known and the solve can be thorough.
    known = not is_traced((model, start, jax.lax.neg(np.float32(0))))
    with jax.core.eval_context() if known else nullcontext():
        return method._run(model, start)


@_run.defjvp
def _run_jvp(method: Method, primals: tuple[Model, Start], tangents: tuple[Model, Start]) -> tuple[Any, Any]:
    outcome, rivals = _run(method, *primals)
    # A failed solve has no derivative. The factor goes on the way in, so that it spoils reverse mode as well.
    sound = jnp.where(succeeded(outcome.result), 1, jnp.nan)
    change = jax.tree.map(lambda leaf: leaf * sound if eqx.is_inexact_array(leaf) else leaf, tangents[0])
    return (outcome, rivals), (method._tangent(primals[0], outcome, change), zero_tangent(rivals))


def as_method(method: Any) -> Method:
    if method is None:
        return _DEFAULT
    if not isinstance(method, Method):
        raise TypeError(f"`method` must be `jaxres.Direct(...)` or `jaxres.Indirect(...)`, but got {method!r}.")
    return method


def _check_start(model: Model) -> None:
    parts = "`dynamics` is", "The derivative of `dynamics` is", "`input_matrix` is"
    for part, finite in zip(parts, np.asarray(finite_at_start(model)), strict=True):
        if not finite:
            raise ValueError(
                f"{part} not finite at t = 0, x0 = {np.asarray(model.x0)}. Check `args` for NaN, and move `x0` off any "
                "singular point: a division by zero, or `sqrt`, `norm` or a fractional power at zero."
            )


def _as_key(key: Any) -> Array | None:
    if isinstance(key, int | np.integer):
        return jax.random.key(key)
    if key is not None and not eqx.is_array(key):
        raise TypeError(f"`key` must come from `jax.random.key(seed)`, but got {key!r}.")
    return key


def solve_model(model: Model, method: Method, guess: Any = None, starts: int = 1, key: Array | None = None) -> Solution:
    guide = guess if isinstance(guess, Solution) and guess._model.x0.shape == model.x0.shape else None
    start = Start(as_seed(model, guess), guide, draw_kicks(starts, model.field.inputs, key, guess is None))
    run = _run if is_traced((model, start)) else lambda method, *operands: method._run(*operands)
    return Solution(model, *run(method, model, start))


def solve(
    problem: Problem,
    method: Method | None = None,
    *,
    guess: Solution | Callable[[Any], Any] | None = None,
    starts: int = 1,
    key: PRNGKeyArray | None = None,
    throw: bool = True,
) -> Solution:
    """Finds the forcing of least effort ½∫|F|² dt that brings `problem` to its target. The minimum is a local one.

    Outside a trace this refines the mesh, and moves to an implicit solver or a stabilised iteration, as needed. Under
    `jit` or `vmap` it does what fits in one program and reports the rest through `result`. Derivatives come from the
    optimality conditions, and are NaN where the solve failed.

    Args:
        problem: What to solve.
        method: `Direct(...)`, the default, or `Indirect(...)`.
        guess: A `Solution` or a function F(t) to start from.
        starts: How many starts to try. The best success is returned, and the others are in its `minima`.
        key: Seeds the starts. The default is fixed.
        throw: Whether a failure raises `SolveError`. Under a trace this takes a host callback, so pass False for
            batches, `jax.export` and the persistent cache.
    """
    model, method = as_model(problem), as_method(method)
    starts = count("starts", starts, 1, _MOST_STARTS)
    if outside_trace() and not is_traced(model):
        _check_start(model)
    solution = solve_model(model, method, guess, starts, _as_key(key))
    if not throw:
        return solution
    if is_traced(solution.success):
        # Only arrays that are used carry the check, so it goes on each that another is computed from.
        checked = solution.effort, solution.duration, solution.multiplier, solution._path
        checked = solution.result.error_if(checked, ~solution.success)
        return eqx.tree_at(lambda s: (s.effort, s.duration, s.multiplier, s._path), solution, checked)
    if not solution.success:
        result = member(int(code(solution.result)))  # A plain value, even under `jax.grad`.
        raise SolveError(f"{message(result)} (Pass `throw=False` to get the last attempt.)", solution)
    return solution
