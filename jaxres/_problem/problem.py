"""The statement of a problem."""

import operator
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._numerics.arrays import Scalar, constant, float_dtype
from .._numerics.driver import is_traced
from .callables import Traced, record
from .inputs import as_pytree, finite_array, positive_scalar, real_array, real_scalar
from .model import Field, Model
from .program import Function

Numbers = ArrayLike | Sequence[Any]


class FreeTime(eqx.Module):
    """A duration τ that the solver chooses, starting from `guess` and staying between `min` and `max`.

    A solution that ends on a limit is a success whose `result` is `RESULTS.duration_at_limit`.
    """

    guess: Scalar
    min: Scalar | None
    max: Scalar | None

    def __init__(self, guess: ArrayLike, *, min: ArrayLike | None = None, max: ArrayLike | None = None):
        self.guess = positive_scalar("guess", guess)
        self.min = None if min is None else real_scalar("min", min)
        self.max = None if max is None else real_scalar("max", max)
        low, high = self._limits
        if not is_traced((low, high)) and not (0 <= low <= high and high > 0 and low < np.inf):
            raise ValueError(f"`FreeTime` needs 0 <= `min` <= `max` and 0 < `max`, but got min={low}, max={high}.")

    @property
    def _limits(self) -> tuple[Any, Any]:
        return 0 if self.min is None else self.min, np.inf if self.max is None else self.max


class Problem(eqx.Module):
    """Minimise ½∫|F|² dt over [0, τ], where ẋ = f(t, x) + B F, x(0) = x0 and K(τ, x(τ)) = 0.

    Args:
        dynamics: f, as `dynamics(t, x, args)`, returning shape (d,).
        x0: The initial state, of shape (d,).
        terminal: K, as `terminal(t, x, args)`, returning a scalar or shape (m,).
        duration: τ, as a number or a `FreeTime`.
        forced: The p indices of the components that are forced. Default: all.
        input_matrix: B, in place of `forced`: a (d, p) array, or a function `(t, x, args)` that returns one.
        bounds: `(low, high)` on the forcing, each a scalar or of shape (p,). Use ±inf or None for an open side.
        args: Any pytree, passed to each function.

    The functions are traced here, so a mistake in one shows at once, and what they close over is read now. Copies
    and pickles keep them as they were.
    """

    dynamics: Callable[..., Any]
    x0: Float[Array, " d"]
    terminal: Callable[..., Any]
    duration: Scalar | FreeTime
    forced: tuple[int, ...] | None = eqx.field(static=True)
    input_matrix: Float[Array, "d p"] | Callable[..., Any] | None
    bounds: tuple[Array, Array] | None
    args: PyTree
    # The functions as they were traced. As fields, they go with every copy, and through `jit` and `vmap`.
    _traced: tuple[Traced, ...] = eqx.field(static=True, init=False, repr=False, default=())
    _tracers: dict[str, tuple[Array, ...]] | None = eqx.field(init=False, repr=False, default=None)

    def __init__(
        self,
        dynamics: Callable[..., Any],
        x0: Numbers,
        terminal: Callable[..., Any],
        duration: ArrayLike | FreeTime,
        *,
        forced: Sequence[int] | int | None = None,
        input_matrix: Numbers | Callable[..., Any] | None = None,
        bounds: tuple[Numbers | None, Numbers | None] | None = None,
        args: PyTree = None,
    ):
        if forced is not None and input_matrix is not None:
            raise ValueError("Got both `forced` and `input_matrix`, which each define B. Pass one of them.")
        self.x0 = _state(x0)
        self.dynamics = _function(dynamics)
        self.terminal = _function(terminal)
        self.duration = duration if isinstance(duration, FreeTime) else positive_scalar("duration", duration)
        self.forced = None if input_matrix is not None else _indices(forced, self.x0.size)
        if input_matrix is None or callable(input_matrix):
            self.input_matrix = _function(input_matrix)
        else:
            self.input_matrix = finite_array("input_matrix", input_matrix)
        self.bounds = None if bounds is None else _pair(bounds)
        self.args = jax.tree.map(lambda leaf: constant(leaf) if type(leaf) is float else _copied(leaf), args)

    def __check_init__(self) -> None:
        model, records = _build(self)
        object.__setattr__(self, "_traced", tuple(traced for traced, _ in records))
        object.__setattr__(self, "_tracers", {traced.name: tracers for traced, tracers in records if tracers})
        _models[id(self)] = model
        weakref.finalize(self, _models.pop, id(self), None)


_models: dict[int, Model] = {}  # By identity, to spare `solve` the checks that building the problem has just made.


def _copied(leaf: Any) -> Any:
    return leaf.copy() if isinstance(leaf, np.ndarray) else leaf


def _function(function: Any) -> Any:
    if not callable(function):
        return function
    shares = any(isinstance(leaf, np.ndarray) for leaf in jax.tree.leaves(function))
    return jax.tree.map(_copied, function) if shares else as_pytree(function)


def as_model(problem: Problem, name: str = "problem") -> Model:
    if not isinstance(problem, Problem):
        hint = " Call the family with its parameters to get one." if callable(problem) else ""
        raise TypeError(f"`{name}` must be a `jaxres.Problem`, but got {type(problem).__name__}.{hint}")
    model = _models.get(id(problem))
    return model if model is not None and model.x0.dtype == float_dtype() else _build(problem)[0]


def _state(x0: Any) -> Array:
    x0 = finite_array("x0", x0)
    if x0.ndim > 1 or x0.size == 0:
        raise ValueError(
            f"`x0` must have shape (d,) with d >= 1, but has shape {x0.shape}. Flatten a structured state; "
            "for many starts, use `sweep` or `jax.vmap`."
        )
    return x0.reshape(-1)


def _indices(forced: Any, size: int) -> tuple[int, ...]:
    if forced is None:
        return tuple(range(size))
    try:
        items = np.atleast_1d(np.asarray(forced)).tolist()
        given = [operator.index(item) for item in items]
    except TypeError:
        raise TypeError(f"`forced` must list integer indices that are not traced, but got {forced!r}.") from None
    if any(isinstance(item, bool) for item in items):
        raise TypeError(f"`forced` must list indices, but got the mask {items}. Use {np.flatnonzero(items).tolist()}.")
    if not given:
        raise ValueError("`forced` is empty. List at least one component, or leave it out to force them all.")
    if not all(-size <= index < size for index in given):
        raise ValueError(f"`forced` is {given}, out of range for {size} components. Use indices 0 to {size - 1}.")
    indices = tuple(index % size for index in given)
    if len(set(indices)) < len(indices):
        raise ValueError(f"`forced` is {given}, which repeats a component. List each once.")
    return indices


def _pair(bounds: Any) -> tuple[Array, Array]:
    try:
        low, high = bounds
    except (TypeError, ValueError):
        raise ValueError(f"`bounds` must be a pair (low, high), such as (-1, 1), but got {bounds!r}.") from None
    return real_array("bounds", -np.inf if low is None else low), real_array("bounds", np.inf if high is None else high)


def _box(bounds: Any, inputs: int) -> Float[Array, "2 p"]:
    pair = _pair(bounds)
    if any(side.shape not in ((), (1,), (inputs,)) for side in pair):
        raise ValueError(
            f"Each side of `bounds` must be a scalar or have shape ({inputs},), one entry for each input, "
            f"but the shapes are {pair[0].shape} and {pair[1].shape}."
        )
    xp: Any = jnp if is_traced(pair) else np
    box = xp.stack([xp.broadcast_to(side, (inputs,)) for side in pair])
    if not is_traced(box) and not np.all((box[0] <= box[1]) & (box[0] < np.inf) & (box[1] > -np.inf)):
        raise ValueError(f"`bounds` must be (low, high) with low <= high, but got {pair[0]} and {pair[1]}. Swap them?")
    return box


def _input_matrix(problem: Problem, x0: Array, trace: Callable[[str], Function]) -> Function | Array | None:
    if problem.input_matrix is None:
        return None
    if callable(problem.input_matrix):
        matrix: Any = trace("input_matrix")
    else:
        matrix = real_array("input_matrix", problem.input_matrix)
        matrix = matrix.reshape(-1, 1) if matrix.ndim < 2 else matrix
    if len(matrix.shape) != 2 or matrix.shape[0] != x0.size or matrix.shape[1] == 0:
        raise ValueError(
            f"`input_matrix` must have shape ({x0.size}, p), a row for each component of x0 and a column for each "
            f"input, but has shape {matrix.shape}."
        )
    return matrix


def _record(problem: Problem, name: str, x0: Array) -> tuple[Traced, tuple[Array, ...]]:
    """A function as it was first traced, unless an edit of the pytree, or a new precision, rules that out."""
    function = getattr(problem, name)
    for traced in problem._traced:
        if traced.name == name:
            if traced.fits(function, x0, problem.args):
                return traced, (problem._tracers or {}).get(name, ())
            traced.check_unchanged(function)
    return record(name, function, x0, problem.args)


def _build(problem: Problem) -> tuple[Model, list[tuple[Traced, tuple[Array, ...]]]]:
    x0, records = _state(problem.x0), []

    def trace(name: str) -> Function:
        traced, tracers = _record(problem, name, x0)
        records.append((traced, tracers))
        return traced.bind(getattr(problem, name), problem.args, tracers)

    dynamics = trace("dynamics")
    if dynamics.shape != x0.shape:
        raise ValueError(
            f"`dynamics` must return shape {x0.shape}, a rate for each component of x0, but returned {dynamics.shape}."
        )
    terminal = trace("terminal")
    if len(terminal.shape) != 1 or terminal.shape == (0,):
        raise ValueError(
            f"`terminal` must return a scalar or shape (m,) with m >= 1, but returned {terminal.shape}. Flatten it."
        )
    field = Field(dynamics, _input_matrix(problem, x0, trace), problem.forced)
    duration, limits = problem.duration, None
    if isinstance(duration, FreeTime):
        limits = real_array("duration", list(duration._limits))
        duration = duration.guess
    bounds = None if problem.bounds is None else _box(problem.bounds, field.inputs)
    return Model(field, terminal, x0, positive_scalar("duration", duration), limits, bounds), records
