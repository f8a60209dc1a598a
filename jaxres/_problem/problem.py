"""The statement of a problem."""

import dataclasses
import warnings
import weakref
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._numerics.arrays import Scalar, by_precision, constant, epsilon, float_dtype
from .._numerics.driver import algorithm, is_traced, kernel, running, to_host
from .._numerics.unstable import outside_trace
from .arguments import Recipe, Unseen
from .callables import Form, Traced, real_matrix, record
from .clock import Clock
from .dependence import entries_reading
from .field import Field, Terminal
from .free import Choices, FreeLayout, guessed, guesses_and_limits, is_free, reading_choices, unknowns
from .inputs import as_pytree, count, finite_array, finite_numbers, positive_scalar, real_array, real_scalar
from .model import Model
from .packing import Packing, as_state, forced_components, is_scalar
from .program import Function
from .waveforms import AllShapes, Basis, Held, Holds, Shapes, Steps, WithinBounds
from .waypoints import Pairs, Waypoints, as_pairs, grouped

Numbers = ArrayLike | Sequence[Any]
_MOST_INPUTS, _MOST_JUMPS = 2**20, 2**16  # Limits on input.
# A limit on input: the fewest distinct times that the working precision must have within the duration, or a pulse.
_TICKS = 1000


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
        x0: The initial state: a vector, or any pytree of real or complex arrays. Any part may be `Free`.
        terminal: K, as `terminal(t, x, args)`, returning any pytree of numbers. Or None, given a cost or inequality.
        duration: τ, as a number or a `FreeTime`. Or `Steps`, for a map.
        forced: The indices of the components that are forced, or the names of leaves of `x0`. Default: all.
        input_matrix: B, in place of `forced`: a (d, p) array, or a function `(t, x, args)` that returns one.
        inputs: The size of F, in place of either. It then enters in any way, through `dynamics(t, x, F, args)`.
        bounds: `(low, high)` on the forcing, each a scalar or of shape (p,). Use ±inf or None for an open side.
        running_cost: `(t, x, F, args)`, a real scalar whose integral is added to the effort.
        terminal_cost: `(t, x, args)`, a real scalar that is added at the end.
        path_inequality: `(t, x, F, args)`, every entry of which must be ≤ 0 at all times.
        terminal_inequality: `(t, x, args)`, every entry of which must be ≤ 0 at the end.
        boundary: `(t, start, end, args)`, with t the final time, every entry of which must be zero. It ties the ends.
        effort_weight: What the effort is multiplied by in the cost. It may be 0, given another cost.
        max_effort: The most that the effort may be.
        t0: The time of the start. Default: 0.
        jump_ts: The sorted times at which any of the functions jumps.
        waveform: `Held` or `Basis`: the form that F must have. Default: any.
        waypoints: Pairs of a time and a function `(t, x, args)`, every entry of which must be zero then.
        args: Any pytree, passed to each function. Any leaf may be `Free`.

    The functions are traced here, so a mistake in one shows at once, and what they close over is read now. Copies
    and pickles keep them as they were.
    """

    dynamics: Callable[..., Any]
    x0: PyTree
    terminal: Callable[..., Any] | None
    duration: Scalar | FreeTime | Steps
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
    boundary: Callable[..., Any] | None = None
    effort_weight: Scalar | None = None  # None stands for 1.
    max_effort: Scalar | None = None
    waveform: Held | Basis | None = None
    waypoints: Pairs | None = None
    # The functions as they were traced. As fields, they go with every copy, and through `jit` and `vmap`.
    _traced: tuple[Traced, ...] = eqx.field(static=True, init=False, repr=False, default=())
    _tracers: dict[str, tuple[Array, ...]] | None = eqx.field(init=False, repr=False, default=None)

    def __init__(
        self,
        dynamics: Callable[..., Any],
        x0: PyTree,
        terminal: Callable[..., Any] | None,
        duration: ArrayLike | FreeTime | Steps,
        *,
        forced: Sequence[int | str] | int | str | None = None,
        input_matrix: Numbers | Callable[..., Any] | None = None,
        inputs: int | None = None,
        bounds: tuple[Numbers | None, Numbers | None] | None = None,
        running_cost: Callable[..., Any] | None = None,
        terminal_cost: Callable[..., Any] | None = None,
        path_inequality: Callable[..., Any] | None = None,
        terminal_inequality: Callable[..., Any] | None = None,
        boundary: Callable[..., Any] | None = None,
        effort_weight: ArrayLike = 1.0,
        max_effort: ArrayLike | None = None,
        t0: ArrayLike | None = None,
        jump_ts: Numbers | None = None,
        waveform: Held | Basis | None = None,
        waypoints: Iterable[tuple[ArrayLike, Callable[..., Any]]] | None = None,
        args: PyTree = None,
    ):
        ways = {"forced": forced, "input_matrix": input_matrix, "inputs": inputs}
        if len(given := [name for name, way in ways.items() if way is not None]) > 1:
            raise ValueError(f"Got both `{given[0]}` and `{given[1]}`, which each say how F enters. Pass one of them.")
        self.dynamics, self.terminal = _function(dynamics), _function(terminal)
        self.running_cost, self.terminal_cost = _function(running_cost), _function(terminal_cost)
        self.path_inequality, self.terminal_inequality = _function(path_inequality), _function(terminal_inequality)
        self.args = jax.tree.map(lambda leaf: constant(leaf) if type(leaf) is float else _copied(leaf), args)
        self.boundary = _function(boundary)
        self.x0 = _start(x0, (dynamics, terminal), self.args)
        state = as_state(guessed(self.x0))
        self.duration = duration if isinstance(duration, FreeTime | Steps) else _length(duration)
        self.inputs = None if inputs is None else count("inputs", inputs, 1, _MOST_INPUTS)
        self.forced = None if given and forced is None else forced_components(forced, state)
        if input_matrix is None or callable(input_matrix):
            self.input_matrix = _function(input_matrix)
        else:
            complex_ok = Packing.of(state) is not None
            self.input_matrix = (finite_numbers if complex_ok else finite_array)("input_matrix", input_matrix)
        self.bounds = None if bounds is None else _pair(bounds)
        self.t0 = None if t0 is None else finite_array("t0", real_scalar("t0", t0))
        self.jump_ts = None if jump_ts is None else _jump_times(jump_ts)
        is_default = effort_weight is None or (type(effort_weight) in (int, float) and effort_weight == 1)
        self.effort_weight = None if is_default else _weight(effort_weight)
        self.max_effort = None if max_effort is None else _budget(max_effort)
        self.waveform = waveform
        pairs = () if waypoints is None else as_pairs(waypoints)
        self.waypoints = tuple((time, _function(function)) for time, function in pairs) or None
        _check_kinds(self)
        if self.jump_ts is not None:
            _warn_of_close_jumps(jump_ts, self.t0)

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


def _start(x0: Any, functions: tuple, args: PyTree) -> PyTree:
    """`x0` as a problem keeps it: as arrays, around any `Free` that it holds."""
    entries = x0 if isinstance(x0, list | tuple) else [x0]
    if any(entry is None for entry in entries) and all(e is None or is_free(e) or is_scalar(e) for e in entries):
        raise TypeError(
            f"`x0` must hold numbers, but got {x0!r}. For a start that the solver chooses, write `jaxres.Free(guess)` "
            "in place of None."
        )
    x0 = tuple(x0) if _is_read_as_vector(guessed(x0), functions, guessed(args)) else x0
    if not unknowns(x0):
        return as_state(x0)
    return jax.tree.map(lambda node: node if is_free(node) else finite_numbers("x0", node), x0, is_leaf=is_free)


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
    if isinstance(duration, Held | Basis):
        raise TypeError(f"`duration` cannot be a `{type(duration).__name__}`. Pass that as the `waveform`.")
    if is_free(duration):
        raise TypeError("`duration` cannot be a `Free`. For one that the solver chooses, use `jaxres.FreeTime(guess)`.")
    if real_array("duration", duration).shape == (2,):
        raise ValueError(
            f"`duration` must be a single number, the length of time, but got the pair {duration!r}. "
            "For the span (t0, t1), pass `duration=t1 - t0` and `t0=t0`."
        )
    return positive_scalar("duration", duration)


def _check_kinds(problem: Problem) -> None:
    """Refuses a waveform, or a map, in a statement in which it means nothing."""
    waveform, has_jumps = problem.waveform, problem.jump_ts is not None
    if not isinstance(waveform, Held | Basis | None):
        hint = " For a map, pass it as the `duration`." if isinstance(waveform, Steps) else ""
        raise TypeError(
            f"`waveform` must be `jaxres.Held(count)` or `jaxres.Basis(functions)`, but got {waveform!r}.{hint}"
        )
    if isinstance(problem.duration, Steps):
        if waveform is not None:
            raise ValueError("A map has one value of F for each of its `Steps`, so leave `waveform` out.")
        if has_jumps:
            raise ValueError("A map's functions may change at any of its `Steps`, so leave `jump_ts` out.")
        if problem.t0 is not None and not is_traced(problem.t0) and problem.t0 % 1:
            raise ValueError(f"`t0` numbers the first of a map's `Steps`, so it must be whole, but got {problem.t0}.")
    if isinstance(waveform, Held) and isinstance(problem.duration, FreeTime) and (has_jumps or problem.waypoints):
        raise ValueError(
            f"With a free `duration`, the samples of a `Held` waveform would move across the times of "
            f"`{'jump_ts' if has_jumps else 'waypoints'}`, where the cost has a kink. Fix the duration and `sweep` "
            "over it, or use a `Basis`."
        )


def _weight(effort_weight: Any) -> Scalar:
    weight = real_scalar("effort_weight", effort_weight)
    if not is_traced(weight) and not 0 <= weight < np.inf:
        raise ValueError(f"`effort_weight` must be finite, and 0 or more, but got {weight}.")
    return weight


def _budget(max_effort: Any) -> Scalar:
    budget = real_scalar("max_effort", max_effort)
    if not is_traced(budget) and not budget > 0:
        raise ValueError(f"`max_effort` must be positive, but got {budget}. For no limit, pass None.")
    return budget


def _finer_clock() -> str:
    double = by_precision("Count", "Call `jax.config.update('jax_enable_x64', True)` first, or count")
    return f"{double} time from a nearer origin."


def _warn_of_close_jumps(jump_ts: Any, t0: Scalar | None) -> None:
    """It takes the times as they were given, since rounding may merge two of them."""
    if is_traced(jump_ts):
        return
    times = np.ravel(np.asarray(jump_ts, float))
    origin = 0 if t0 is None or is_traced(t0) else abs(float(t0))
    gaps = np.diff(times)
    close = np.flatnonzero((gaps > 0) & (gaps < _TICKS * epsilon() * np.maximum(np.abs(times[1:]), origin)))
    if len(close):
        first, second = times[close[0] : close[0] + 2].tolist()
        warnings.warn(
            f"`jump_ts` holds {first!r} and {second!r}, and {float_dtype()} cannot resolve the time between them, so "
            f"whatever happens there will be off. {_finer_clock()}",
            RuntimeWarning,
            stacklevel=5,
        )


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
        raise ValueError(
            f"`t0` is {model.t0:g}, beside which {float_dtype()} cannot resolve a duration of {model.duration:g}. "
            + _finer_clock()
        )
    if model.waypoints is not None:
        _check_waypoints(model, model.waypoints)
    if not outside_trace():
        return
    if model.packing is not None and not all(model.packing.complex) and callable(model.field.matrix):
        _check_matrix(model, model.packing.names)
    if model.field.inequality is not None:
        broken = np.flatnonzero(to_host(algorithm(Model.broken_at_start)(model)))
        if len(broken):
            raise ValueError(
                f"`x0` breaks `path_inequality`, whose entries {broken.tolist()} are positive at the start. "
                "Every entry must be ≤ 0: check the sign, move `x0`, or let the constraint begin at a later t."
            )


def _check_waypoints(model: Model, waypoints: Waypoints) -> None:
    with running(host=True):
        strays = np.flatnonzero(~to_host(model).has_waypoints_on_path())
    if len(strays):
        end = f"the {'guess of the ' if model.free else ''}end, {model.t0 + model.duration:g}"
        raise ValueError(
            f"`waypoints[{strays[0]}]` is at {waypoints.instants[strays[0]]:g}, but must be "
            f"{'on a whole step ' if model.is_map else ''}after the start, {model.t0:g}, and no later than {end}. "
            "Move it, or change the `duration`."
        )
    if model.limits is not None and model.limits[0] > model.limits[1]:
        raise ValueError("The last of the `waypoints` is later than the `max` of the `duration`. Raise that.")


@kernel
def _matrix_at_start(model: Model) -> Array:
    assert callable(model.field.matrix)
    return model.field.matrix(*model.field.arguments(0 * model.duration, model.x0))


def _check_matrix(model: Model, names: list[str]) -> None:
    """An imaginary part that a real leaf cannot take has been made NaN."""
    if len(rows := np.flatnonzero(np.isnan(to_host(_matrix_at_start(model))).any(axis=1))):
        raise ValueError(
            f"`input_matrix` is NaN at the start in the row of `{names[rows[0]]}`, or has an imaginary part there "
            "though that leaf of `x0` is real. Make the row real and finite, or the leaf complex."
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


class _Tracer:
    """Traces a problem's functions, at the guesses of whatever is free, and keeps a record of each."""

    def __init__(self, problem: Problem):
        self.problem, self.args, state = problem, guessed(problem.args), as_state(guessed(problem.x0))
        self.packing = Packing.of(state)
        self.x0 = state if self.packing is None else self.packing.pack(state)
        self.layout = FreeLayout.of(problem.x0, problem.args, self.x0.size)
        self.records: list[tuple[Traced, tuple[Array, ...]]] = []
        self.earlier = {traced.name: traced for traced in problem._traced}

    def __call__(self, name: str, inputs: int = 0, given: Any = None) -> Any:
        """The problem's function of this `name`, or one that is `given` in its place."""
        given = getattr(self.problem, name) if given is None else given
        if given is None and name != "dynamics":
            return None
        function = self.of_own_state(name, given, inputs)
        return function if self.layout is None else reading_choices(function, self.layout, self.positions)

    def of_own_state(self, name: str, given: Any, inputs: int = 0) -> Function:
        in_steps = isinstance(self.problem.duration, Steps)
        form = Form(self.packing, inputs, both_ends=name == "boundary", in_steps=in_steps)
        return self.recorded(name, given, self.x0, self.args, form)

    def recorded(self, name: str, given: Any, x0: Array, args: PyTree, form: Form, call: str | None = None) -> Function:
        """A function as it was first traced, unless an edit of the pytree, or a new precision, rules that out."""
        if unknowns(given):
            raise TypeError(f"`{name}` holds a `Free`, which may stand only in `x0` and `args`. Move it to `args`.")
        traced, tracers = self.earlier.get(name), (self.problem._tracers or {}).get(name, ())
        if traced is None or not traced.fits(given, x0, args, form):
            if traced is not None:
                traced.check_unchanged(given)
            traced, tracers = record(name, given, x0, args, form, call)
        self.records.append((traced, tracers))
        return traced.bind(given, args, tracers)

    @property
    def positions(self) -> dict[int, int]:
        """Of the leaves of `args`, among the arguments of the last function that was traced."""
        return self.records[-1][0].positions(self.args)

    @property
    def recipe(self) -> Recipe:
        return Recipe.of(self.args, self.records[0][0].positions(self.args))


def _origin(problem: Problem) -> Scalar:
    return real_scalar("t0", 0 if problem.t0 is None else problem.t0)


def _waypoint_times(waypoints: Pairs) -> Float[Array, " k"]:
    return real_array("waypoints", [time for time, _ in waypoints])


def _clock(problem: Problem) -> Clock | None:
    """G jumps at a waypoint, so a mesh needs an edge there as it does where the field jumps."""
    jump_ts = None if problem.jump_ts is None else _jump_times(problem.jump_ts)
    if problem.waypoints is not None and not isinstance(problem.duration, Steps):
        parts = [_waypoint_times(problem.waypoints), *([] if jump_ts is None else [jump_ts])]
        library: Any = jnp if is_traced(parts) else np
        jump_ts = library.sort(library.concatenate(parts))
    return None if problem.t0 is None and jump_ts is None else Clock(_origin(problem), jump_ts)


def _waveform(problem: Problem, trace: _Tracer, inputs: int) -> Holds | Shapes | None:
    given = problem.duration if isinstance(problem.duration, Steps) else problem.waveform
    if not isinstance(given, Basis):
        return None if given is None else Holds(given.count)
    call = "`functions(t)`, with t a scalar"
    shapes = trace.recorded("waveform", AllShapes(given), constant([0]), None, Form(), call)
    if not shapes.shape[0]:
        raise ValueError("`waveform` is a `Basis` whose `functions(t)` returns no shapes. Give it at least one.")
    return Shapes(shapes, _origin(problem), None if problem.bounds is None else _box(problem.bounds, inputs))


def _waypoints(problem: Problem, trace: _Tracer) -> Waypoints | None:
    if problem.waypoints is None:
        return None
    functions, positions = [], []
    for i, (_, given) in enumerate(problem.waypoints):
        functions.append(trace.of_own_state(f"waypoints[{i}]", given))
        positions.append(trace.positions)
    groups, reads = grouped(functions, positions, trace.layout), trace.x0.size
    return Waypoints(
        _waypoint_times(problem.waypoints),
        _origin(problem),
        groups,
        reads if trace.layout is None else trace.layout.rows.stop,
    )


def _field(problem: Problem, trace: _Tracer, unit: Scalar | None) -> Field:
    dynamics: Function = trace("dynamics", problem.inputs or 0)
    if dynamics.shape != trace.x0.shape:
        raise ValueError(
            f"`dynamics` must return shape {trace.x0.shape}, a rate for each component of x0, but returned "
            f"{dynamics.shape}."
        )
    field = Field(dynamics, _input_matrix(problem, trace.x0.size, trace.packing, trace), problem.forced)
    cost, limits = trace("running_cost", field.inputs), None
    if isinstance(problem.waveform, Basis) and problem.bounds is not None:
        limits = WithinBounds(problem.path_inequality, _box(problem.bounds, field.inputs))
    inequality = trace("path_inequality", field.inputs, limits)
    return dataclasses.replace(
        field,
        cost=cost,
        inequality=inequality,
        clock=_clock(problem),
        is_map=isinstance(problem.duration, Steps),
        unit=None if cost is None else unit,
        chosen=0 if trace.layout is None else len(trace.layout.names),
        spends=problem.max_effort is not None,
        unforced=() if inequality is None else tuple((~entries_reading(inequality, force=True)).tolist()),
    )


def _limits_at_start(field: Field, layout: FreeLayout | None) -> tuple[bool, ...]:
    """The limits on the state that a free value can break at the start. Empty where they need no rows."""
    if layout is None or field.inequality is None:
        return ()
    moved = field.state_limits & entries_reading(field.inequality, state=layout.sources >= 0)
    return tuple(moved.tolist()) if layout.components or moved.any() else ()


def _terminal(problem: Problem, trace: _Tracer, field: Field, unit: Scalar | None) -> Function | Terminal:
    target, inequality, cost = map(trace, ("terminal", "terminal_inequality", "terminal_cost"))
    boundary = trace("boundary", trace.x0.size)
    goals = boundary, inequality, cost, field.cost, field.inequality
    if all(part is None for part in (target, *goals, problem.waypoints)):
        raise ValueError(
            "`terminal` is None, and there is no cost, inequality, waypoint or `boundary` either, so there is no goal. "
            "Give one."
        )
    if target is not None and all(
        part is None for part in (*goals, field.clock, unit, trace.layout, problem.max_effort)
    ):
        return target
    at_start = _limits_at_start(field, trace.layout)
    return Terminal(
        target,
        inequality,
        field.inequality,
        cost,
        None if field.clock is None else field.clock.t0,
        field.integrates,
        boundary=boundary,
        budget=None if problem.max_effort is None else _budget(problem.max_effort),
        unit=unit,
        origin=trace.x0 if at_start or boundary is not None else None,
        layout=trace.layout,
        at_end=field.unforced,
        at_start=at_start,
    )


def _weight_and_unit(problem: Problem) -> tuple[Scalar | None, Scalar | None]:
    """The model's own weight on the effort, and what its costs are divided by. None stands for 1."""
    if problem.effort_weight is None:
        return None, None
    weight = _weight(problem.effort_weight)
    if is_traced(weight):
        unit = jnp.where(weight > 0, weight, 1)
        return jnp.where(weight > 0, 1, weight), unit
    if weight > 0:
        return None, weight
    if problem.running_cost is None and problem.terminal_cost is None:
        raise ValueError(
            "`effort_weight` is 0, and there is no other cost, so there is nothing to minimise. Give a `running_cost` "
            "or a `terminal_cost`, such as `lambda t, x, args: t` for the least time."
        )
    return weight, constant(1)


def _build(problem: Problem) -> tuple[Model, list[tuple[Traced, tuple[Array, ...]]]]:
    trace, (weight, unit) = _Tracer(problem), _weight_and_unit(problem)
    field = _field(problem, trace, unit)
    terminal = _terminal(problem, trace, field, unit)
    waveform, waypoints = _waveform(problem, trace, field.inputs), _waypoints(problem, trace)
    parts, choices = [trace.x0], None
    sums = field.spends + field.integrates
    if trace.layout is not None:
        guesses, sides = guesses_and_limits(problem.x0, problem.args)
        parts.append(guesses)
        choices = Choices(sides, trace.layout, trace.layout.rows.stop + sums)
    x0 = trace.x0 if len(parts) == 1 else (jnp if is_traced(parts) else np).concatenate(parts)
    for _ in range(sums):
        x0 = (jnp if is_traced(x0) else np).append(x0, constant(0))
    duration, limits = problem.duration, None
    if isinstance(duration, FreeTime):
        limits = real_array("duration", list(duration._limits))
        duration = duration.guess
        if waypoints is not None:
            library: Any = jnp if is_traced((limits, waypoints)) else np
            limits = library.stack([library.maximum(limits[0], waypoints.times.max()), limits[1]])
    if isinstance(duration, Steps):
        duration = constant(duration.count)
    has_box = problem.bounds is not None and not isinstance(waveform, Shapes)
    model = Model(
        field,
        terminal,
        x0,
        positive_scalar("duration", duration),
        limits,
        _box(problem.bounds, field.inputs) if has_box else None,
        trace.packing,
        choices=choices,
        weight=weight,
        weightless=weight is not None and not is_traced(weight),
        arguments=Unseen(trace.recipe),
        waveform=waveform,
        waypoints=waypoints,
    )
    return model, trace.records
