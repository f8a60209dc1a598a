"""The statement of a problem."""

import dataclasses
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._numerics.arrays import Scalar, by_precision, constant, epsilon, float_dtype
from .._numerics.driver import algorithm, is_traced, to_host
from .._numerics.unstable import outside_trace
from .callables import Form, Traced, real_matrix, record
from .clock import Clock
from .field import Field, Terminal
from .inputs import as_pytree, count, finite_array, finite_numbers, positive_scalar, real_array, real_scalar
from .model import Model
from .packing import Packing, as_state, forced_components, is_scalar
from .program import Function

Numbers = ArrayLike | Sequence[Any]
_MOST_INPUTS, _MOST_JUMPS = 2**20, 2**16
_TICKS = 1000  # The fewest distinct times that the working precision must have within the duration.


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
    """Minimise ½∫|F|² dt, plus any costs, where ẋ = f(t, x) + B F, x(t0) = x0 and K = 0 at the end, t0 + τ.

    Args:
        dynamics: f, as `dynamics(t, x, args)`, returning a rate for each component of x.
        x0: The initial state: a vector, or any pytree of real or complex arrays.
        terminal: K, as `terminal(t, x, args)`, returning any pytree of numbers. Or None, given a cost or inequality.
        duration: τ, as a number or a `FreeTime`.
        forced: The indices of the components that are forced, or the names of leaves of `x0`. Default: all.
        input_matrix: B, in place of `forced`: a (d, p) array, or a function `(t, x, args)` that returns one.
        inputs: The size of F, in place of either. It then enters in any way, through `dynamics(t, x, F, args)`.
        bounds: `(low, high)` on the forcing, each a scalar or of shape (p,). Use ±inf or None for an open side.
        running_cost: `(t, x, F, args)`, a real scalar whose integral is added to the effort.
        terminal_cost: `(t, x, args)`, a real scalar that is added at the end.
        path_inequality: `(t, x, F, args)`, every entry of which must be ≤ 0 at all times.
        terminal_inequality: `(t, x, args)`, every entry of which must be ≤ 0 at the end.
        t0: The time of the start. Default: 0.
        jump_ts: The sorted times at which any of the functions jumps.
        args: Any pytree, passed to each function.

    The functions are traced here, so a mistake in one shows at once, and what they close over is read now. Copies
    and pickles keep them as they were.
    """

    dynamics: Callable[..., Any]
    x0: PyTree
    terminal: Callable[..., Any] | None
    duration: Scalar | FreeTime
    forced: tuple[int, ...] | None = eqx.field(static=True)
    input_matrix: Float[Array, "d p"] | Callable[..., Any] | None
    bounds: tuple[Array, Array] | None
    args: PyTree
    inputs: int | None = eqx.field(static=True, default=None)
    running_cost: Callable[..., Any] | None = None
    terminal_cost: Callable[..., Any] | None = None
    path_inequality: Callable[..., Any] | None = None
    terminal_inequality: Callable[..., Any] | None = None
    t0: Scalar | None = None
    jump_ts: Float[Array, " j"] | None = None
    # The functions as they were traced. As fields, they go with every copy, and through `jit` and `vmap`.
    _traced: tuple[Traced, ...] = eqx.field(static=True, init=False, repr=False, default=())
    _tracers: dict[str, tuple[Array, ...]] | None = eqx.field(init=False, repr=False, default=None)

    def __init__(
        self,
        dynamics: Callable[..., Any],
        x0: PyTree,
        terminal: Callable[..., Any] | None,
        duration: ArrayLike | FreeTime,
        *,
        forced: Sequence[int | str] | int | str | None = None,
        input_matrix: Numbers | Callable[..., Any] | None = None,
        inputs: int | None = None,
        bounds: tuple[Numbers | None, Numbers | None] | None = None,
        running_cost: Callable[..., Any] | None = None,
        terminal_cost: Callable[..., Any] | None = None,
        path_inequality: Callable[..., Any] | None = None,
        terminal_inequality: Callable[..., Any] | None = None,
        t0: ArrayLike | None = None,
        jump_ts: Numbers | None = None,
        args: PyTree = None,
    ):
        ways = {"forced": forced, "input_matrix": input_matrix, "inputs": inputs}
        if len(given := [name for name, way in ways.items() if way is not None]) > 1:
            raise ValueError(f"Got both `{given[0]}` and `{given[1]}`, which each say how F enters. Pass one of them.")
        self.dynamics, self.terminal = _function(dynamics), _function(terminal)
        self.running_cost, self.terminal_cost = _function(running_cost), _function(terminal_cost)
        self.path_inequality, self.terminal_inequality = _function(path_inequality), _function(terminal_inequality)
        self.args = jax.tree.map(lambda leaf: constant(leaf) if type(leaf) is float else _copied(leaf), args)
        self.x0 = as_state(tuple(x0) if _is_read_as_vector(x0, (dynamics, terminal), self.args) else x0)
        self.duration = duration if isinstance(duration, FreeTime) else _length(duration)
        self.inputs = None if inputs is None else count("inputs", inputs, 1, _MOST_INPUTS)
        self.forced = None if given and forced is None else forced_components(forced, self.x0)
        if input_matrix is None or callable(input_matrix):
            self.input_matrix = _function(input_matrix)
        else:
            complex_ok = Packing.of(self.x0) is not None
            self.input_matrix = (finite_numbers if complex_ok else finite_array)("input_matrix", input_matrix)
        self.bounds = None if bounds is None else _pair(bounds)
        self.t0 = None if t0 is None else finite_array("t0", real_scalar("t0", t0))
        self.jump_ts = None if jump_ts is None else _jump_times(jump_ts)

    def __check_init__(self) -> None:
        model, records = _build(self)
        object.__setattr__(self, "_traced", tuple(traced for traced, _ in records))
        object.__setattr__(self, "_tracers", {traced.name: tracers for traced, tracers in records if tracers})
        _check_start(model)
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


def _is_read_as_vector(x0: Any, functions: tuple, args: PyTree) -> bool:
    """A named tuple of real numbers is one vector, like any tuple of them, unless the functions need its names."""
    if not isinstance(x0, tuple) or not hasattr(x0, "_fields") or not all(map(is_scalar, x0)):
        return False
    try:
        for name, function in zip(("dynamics", "terminal"), functions, strict=True):
            record(name, _function(function), real_array("x0", x0), args, Form())
    except (TypeError, ValueError):
        return False
    return True


def _length(duration: Any) -> Scalar:
    if real_array("duration", duration).shape == (2,):
        raise ValueError(
            f"`duration` must be a single number, the length of time, but got the pair {duration!r}. "
            "For the span (t0, t1), pass `duration=t1 - t0` and `t0=t0`."
        )
    return positive_scalar("duration", duration)


def _jump_times(jump_ts: Any) -> Float[Array, " j"] | None:
    times = finite_array("jump_ts", jump_ts)
    if times.ndim > 1 or times.size > _MOST_JUMPS:
        raise ValueError(f"`jump_ts` must list up to {_MOST_JUMPS:,} times, but has shape {times.shape}.")
    if not is_traced(times) and (np.diff(times.ravel()) < 0).any():
        raise ValueError("`jump_ts` must be sorted, the earliest first. Pass `np.sort(jump_ts)`.")
    return times.reshape(-1) if times.size else None


def _check_start(model: Model) -> None:
    if is_traced(model):
        return
    if _TICKS * epsilon() * abs(model.t0) > model.duration:
        fix = by_precision("", "Call `jax.config.update('jax_enable_x64', True)` first, or ")
        raise ValueError(
            f"`t0` is {model.t0:g}, beside which {float_dtype()} cannot resolve a duration of {model.duration:g}. "
            + (f"{fix}count" if fix else "Count")
            + " time from a nearer origin."
        )
    if model.field.inequality is not None and outside_trace():
        broken = np.flatnonzero(to_host(algorithm(Model.broken_at_start)(model)))
        if len(broken):
            raise ValueError(
                f"`x0` breaks `path_inequality`, whose entries {broken.tolist()} are positive at the start. "
                "Every entry must be ≤ 0: check the sign, move `x0`, or let the constraint begin at a later t."
            )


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


def _input_matrix(problem: Problem, size: int, packing: Packing | None, trace: Callable[[str], Any]) -> Any:
    if problem.input_matrix is None:
        return None
    if callable(problem.input_matrix):
        matrix: Any = trace("input_matrix")
    else:
        matrix = (real_array if packing is None else finite_numbers)("input_matrix", problem.input_matrix)
        matrix = matrix.reshape(-1, 1) if matrix.ndim < 2 else matrix
        matrix = matrix if packing is None else real_matrix(matrix, packing)
    if len(matrix.shape) != 2 or matrix.shape[0] != size or matrix.shape[1] == 0:
        raise ValueError(
            f"`input_matrix` must have shape ({size}, p), a row for each component of x0 and a column for each "
            f"input, but has shape {matrix.shape}."
        )
    return matrix


def _record(problem: Problem, name: str, x0: Array, form: Form) -> tuple[Traced, tuple[Array, ...]]:
    """A function as it was first traced, unless an edit of the pytree, or a new precision, rules that out."""
    function = getattr(problem, name)
    for traced in problem._traced:
        if traced.name == name:
            if traced.fits(function, x0, problem.args, form):
                return traced, (problem._tracers or {}).get(name, ())
            traced.check_unchanged(function)
    return record(name, function, x0, problem.args, form)


def _build(problem: Problem) -> tuple[Model, list[tuple[Traced, tuple[Array, ...]]]]:
    state, records = as_state(problem.x0), []
    x0 = state if (packing := Packing.of(state)) is None else packing.pack(state)

    def trace(name: str, inputs: int = 0) -> Any:
        if getattr(problem, name) is None and name != "dynamics":
            return None
        traced, tracers = _record(problem, name, x0, Form(packing, inputs))
        records.append((traced, tracers))
        return traced.bind(getattr(problem, name), problem.args, tracers)

    dynamics: Function = trace("dynamics", problem.inputs or 0)
    if dynamics.shape != x0.shape:
        raise ValueError(
            f"`dynamics` must return shape {x0.shape}, a rate for each component of x0, but returned {dynamics.shape}."
        )
    terminal = trace("terminal")
    field = Field(dynamics, _input_matrix(problem, x0.size, packing, trace), problem.forced)
    cost, inequality = (trace(name, field.inputs) for name in ("running_cost", "path_inequality"))
    ends = trace("terminal_inequality"), inequality, trace("terminal_cost")
    if all(part is None for part in (terminal, cost, *ends)):
        raise ValueError(
            "`terminal` is None, and there is no cost or inequality either, so there is no goal. Give one."
        )
    clock = None
    if problem.t0 is not None or problem.jump_ts is not None:
        jump_ts = None if problem.jump_ts is None else _jump_times(problem.jump_ts)
        clock = Clock(real_scalar("t0", 0 if problem.t0 is None else problem.t0), jump_ts)
    if any(part is not None for part in (cost, clock, *ends)):
        field = dataclasses.replace(field, cost=cost, inequality=inequality, clock=clock)
        terminal = Terminal(terminal, *ends, None if clock is None else clock.t0, field.integrates)
    if field.integrates:
        x0 = (jnp if is_traced(x0) else np).append(x0, constant(0))
    duration, limits = problem.duration, None
    if isinstance(duration, FreeTime):
        limits = real_array("duration", list(duration._limits))
        duration = duration.guess
    bounds = None if problem.bounds is None else _box(problem.bounds, field.inputs)
    return Model(field, terminal, x0, positive_scalar("duration", duration), limits, bounds, packing), records
