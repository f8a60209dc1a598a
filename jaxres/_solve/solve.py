"""`solve`: checks its arguments, runs a method, and gives the result an implicit derivative."""

from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .._methods.interface import Method, Perturbation
from .._numerics.arrays import Flag, by_precision, zero_tangent
from .._numerics.driver import YES, algorithm, eagerly_if_known, is_traced, on_host, staged, to_host
from .._numerics.log import logging
from .._numerics.unstable import outside_trace
from .._problem.inputs import count
from .._problem.model import Model
from .._problem.problem import Problem, as_model
from .._problem.results import succeeded
from .._problem.solution import Outcome, Solution, SolveError
from . import choice
from .derivative import is_moved, probe_along, tangent
from .diagnosis import explain
from .guess import as_seed, is_sketch
from .progress import showing
from .resolution import unseen_in_derivative
from .starts import GivenStarts

if TYPE_CHECKING:
    import xarray

MOST_STARTS = 4096
_CHECKED = "effort", "duration", "multiplier", "_path", "_total", "_multipliers"
_DEFAULT = choice.Automatic()
_UNRESOLVED = 1e-3, 1e-2  # In float64 and float32. A derivative of the field that the mesh misses by more gives NaN.


@algorithm
def _run(model: Model, start: GivenStarts, probe: tuple | None, *, method: Method) -> tuple[Outcome, tuple, Flag]:
    """The best outcome, those of all the starts, and whether its mesh follows the derivative along `probe`."""
    outcome, others = choice.run(method, model, start)
    if probe is None:
        return outcome, others, YES
    finer = choice.refined(method, model, outcome, probe) if on_host() and succeeded(outcome.result) else None
    if finer is not None and succeeded(finer.result):
        return finer.after(outcome.stats["steps"]), others, YES
    unresolved = unseen_in_derivative(model, outcome.path, probe).sum()
    return outcome, others, unresolved <= by_precision(*_UNRESOLVED)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _differentiable(
    method: Method, model: Model, start: GivenStarts, probe: tuple | None
) -> tuple[Outcome, tuple, Flag]:
    with eagerly_if_known((model, start, probe)):
        return _run(model, start, probe, method=method)


@partial(_differentiable.defjvp, symbolic_zeros=True)
def _differentiable_jvp(method: Method, primals: tuple[Model, GivenStarts, Any], tangents: tuple) -> tuple[Any, Any]:
    model, start, probe = primals
    outcome, others, resolved = _differentiable(method, model, start, probe_along(tangents[0], probe))
    # A failed solve has no derivative. The factor goes on the way in, so that it spoils reverse mode as well.
    sound = jnp.where(succeeded(outcome.result) & resolved, 1, jnp.nan)

    change = tuple(move * sound if is_moved(move) else None for move in jax.tree.leaves(tangents[0]))
    moved = tangent(choice.solver_of(method, outcome), model, outcome, change)
    return (outcome, others, resolved), (moved, *zero_tangent((others, resolved)))


def as_method(method: Any) -> Method:
    if method is None:
        return _DEFAULT
    if not isinstance(method, Method):
        raise TypeError(
            "`method` must be `jaxres.Direct()`, `jaxres.Penalty()`, `jaxres.Collocation()` or `jaxres.Indirect()`, "
            f"but got {method!r}."
        )
    return method


def _check_start(model: Model) -> None:
    given = {"running_cost": model.field.cost, "dynamics": model.field.dynamics}
    names = " or ".join(f"`{name}`" for name, function in reversed(given.items()) if function is not None)
    by_force = "`input_matrix` is" if model.field.is_affine else f"The derivative by F of {names} is"
    parts = by_force, f"{names} is", f"The derivative of {names} is"
    for part, finite in zip(parts, to_host(algorithm(Model.finite_at_start)(model)), strict=True):
        if not finite:
            raise ValueError(
                f"{part} not finite at t = {model.t0:g}, x0 = {np.asarray(model.x0)[: model.size]}. Check `args` for "
                "NaN, and move `x0` off any singular point: a division by zero, or `sqrt`, `norm` or a fractional "
                "power at zero."
            )


def _as_key(key: Any) -> Array | None:
    if isinstance(key, int | np.integer):
        return jax.random.key(key)
    if key is not None and not eqx.is_array(key):
        raise TypeError(f"`key` must come from `jax.random.key(seed)`, but got {key!r}.")
    return key


def prepared(
    model: Model, method: Method, guess: Any, starts: int, key: Array | None = None
) -> tuple[Method, GivenStarts]:
    """The method to begin with, and where it starts."""
    start = GivenStarts(as_seed(model, guess), Perturbation.draw(model, starts, key, guess is None))
    return choice.suited(method, model, is_sketch(guess)), start


def solve_model(model: Model, method: Method, guess: Any = None, starts: int = 1, key: Array | None = None) -> Solution:
    method, start = prepared(model, method, guess, starts, key)
    if is_traced((model, start)):
        return Solution(model, *_differentiable(method, *staged((model, start)), None)[:2])
    return Solution(model, *_run(model, start, None, method=method)[:2])


def solve(
    problem: Problem,
    method: Method | None = None,
    *,
    guess: "Solution | Callable[[Any], Any] | xarray.Dataset | None" = None,
    starts: int = 1,
    key: PRNGKeyArray | None = None,
    throw: bool = True,
    verbose: bool = False,
) -> Solution:
    """Finds the forcing of least effort ½∫|F|² dt, with any costs, that brings `problem` to its target.

    The minimum is a local one. With no method named it descends, unless inequalities or costs call for collocation.
    Outside a trace it also tries collocation from a few curves, if the problem is nonlinear or descent fails, refines
    the mesh as needed, and keeps the least cost. Under `jit` or `vmap` it does what fits in one program and reports
    the rest through `result`. Derivatives come from the optimality conditions. They
    are NaN where the solve failed, or where a mesh that cannot be refined does not follow them.

    Args:
        problem: What to solve.
        method: `Direct(...)`, `Penalty(...)`, `Collocation(...)` or `Indirect(...)`, in place of that choice.
        guess: Where to start: a `Solution`, a function F(t), or a table with `forcing`, `state` or both over `time`.
        starts: Above 1, widens the search by that many starts. Other minima that they find are in `minima`.
        key: Seeds the starts. The default is fixed.
        throw: Whether a failure raises `SolveError`. Under a trace this takes a host callback, so pass False for
            batches, `jax.export` and the persistent cache.
        verbose: Prints each start, mesh and iteration, and why a step was rejected. A compiled solve, as under `jit`
            or `vmap`, prints nothing.
    """
    model, method = as_model(problem), as_method(method)
    first = choice.suited(method, model)  # A method that cannot is refused before anything is compiled.
    starts = count("starts", starts, 1, MOST_STARTS)
    is_known = outside_trace() and not is_traced(model)
    ahead = (
        choice.compiling_ahead(first, to_host(model), False, starts) if is_known and guess is None else nullcontext()
    )
    with ahead, nullcontext() if verbose else showing(), logging(verbose):
        if is_known:
            _check_start(model)
        solution = solve_model(model, method, guess, starts, _as_key(key))
    if not throw:
        return solution
    if is_traced(solution.success):
        # Only arrays that are used carry the check, so it goes on each that another is computed from.
        names = [n for n in _CHECKED if getattr(solution, n) is not None]
        checked = solution.result.error_if([getattr(solution, name) for name in names], ~solution.success)
        return eqx.tree_at(lambda s: [getattr(s, name) for name in names], solution, checked)
    if not solution.success:
        raise SolveError(
            f"{explain(solution, method._solver.rtol)} (Pass `throw=False` to get the last attempt.)", solution
        )
    return solution
