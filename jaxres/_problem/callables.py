"""Traces the functions that a user passes in, and explains what went wrong when that fails."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._numerics.arrays import float_dtype
from .._numerics.driver import is_traced
from .graph import Constant
from .inputs import real_array
from .packing import Packing, real_entries
from .program import Function, Program, trace_program

_ADVICE = (
    (jax.errors.TracerBoolConversionError, "uses a Python `if`, `min` or `max` on a traced value. Use `jnp.where`"),
    (jax.errors.TracerArrayConversionError, "passes a traced value to NumPy. Use `jax.numpy` in place of `numpy`"),
    (
        jax.errors.ConcretizationTypeError,
        "needs a traced value as a Python number, as `math`, `float` and NumPy arrays do. Use `jax.numpy` instead",
    ),
)


def explain(name: str, error: BaseException, call: str) -> TypeError:
    """The error to raise when tracing the user's function `name`, called as `call`, raised `error`."""
    cause: BaseException | None = error
    while cause is not None:
        for kind, advice in _ADVICE:
            if isinstance(cause, kind):
                return TypeError(f"`{name}` {advice}.")
        cause = cause.__cause__
    return TypeError(f"`{name}` raised {type(error).__name__}: {error}\nIt was called as {call}.")


class Form(NamedTuple):
    """How a function takes its state and its forcing."""

    packing: Packing | None = None
    inputs: int = 0  # Zero if it takes no F.
    scalar_force: bool = False
    both_ends: bool = False  # It is `boundary`, which gets the start through the place of F.
    in_steps: bool = False  # It belongs to a map, and gets the integer k in the place of t.

    def call(self, name: str) -> str:
        if self.both_ends:
            return f"`{name}(t, start, end, args)`"
        return f"`{name}(t, x, {'F, ' if self.inputs else ''}args)`"


def _check_signature(name: str, function: Any, form: Form) -> None:
    if not callable(function):
        raise TypeError(f"`{name}` must be a function {form.call(name)}, but got {function!r}.")
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return  # Some compiled callables have none; tracing will tell.
    try:
        signature.bind(*range(4 if form.inputs else 3))
    except TypeError:
        hint = "Unlike SciPy's `f(t, x)`, it gets `args` even when that is None, and gets it whole, as one argument."
        if name == "dynamics" and len(signature.parameters) == (3 if form.inputs else 4):
            hint = "It takes the forcing F if, and only if, `inputs` gives the size of that."
        raise TypeError(
            f"`{name}` must take {'four' if form.inputs else 'three'} arguments, {form.call(name)}, but takes "
            f"{signature}. {hint}"
        ) from None


class _BadOutput(ValueError):
    pass


def _flattened(name: str, output: Any) -> Array:
    """Any pytree of numbers as one vector."""
    leaves = [jnp.asarray(leaf) for leaf in jax.tree.leaves(output)]
    if name.startswith("waypoints") or name in ("terminal", "boundary"):
        leaves = [real_entries(leaf) if leaf.dtype.kind == "c" else leaf for leaf in leaves]
    if not sum(leaf.size for leaf in leaves):
        raise _BadOutput(f"`{name}` must return a scalar or shape (m,) with m >= 1, but returned no numbers.")
    leaves = [leaf.ravel() if leaf.ndim > 1 else leaf for leaf in leaves]
    return leaves[0] if eqx.is_array_like(output) else jnp.hstack(leaves)


def _output(name: str, output: Any, packing: Packing | None) -> Array:
    """What the user's function returned, as a real array of at least one axis."""
    if output is None:
        raise _BadOutput(f"`{name}` returned None. Is its `return` missing?")
    if name == "dynamics" and packing is not None:
        try:
            return packing.rates(output)
        except ValueError as error:
            raise _BadOutput(str(error)) from None
    if name == "input_matrix":
        output = jnp.asarray(output)
        output = output.reshape(-1, 1) if output.ndim < 2 else output
        output = output if packing is None else real_matrix(output, packing)
    elif name.startswith("waypoints") or name.endswith(("terminal", "boundary", "inequality", "cost")):
        output = _flattened(name, output)
    elif isinstance(output, list | tuple) and output:
        output = jnp.hstack([jnp.asarray(item) for item in output])
    elif name == "dynamics" and not jax.tree_util.all_leaves([output]) and output:
        raise _BadOutput(f"`dynamics` must return a vector, as `x0` is one, but returned {jax.tree.structure(output)}.")
    output = jnp.asarray(output)
    if output.dtype.kind in "cb":
        kind = "complex numbers. " + ("Make `x0` complex too" if name == "dynamics" else "Take the real part")
        if output.dtype.kind == "b":
            kind = "booleans. Return a difference, such as `x[0] - 1`"
        raise _BadOutput(f"`{name}` must return real numbers, but returned {kind}.")
    if name.endswith("cost") and output.size != 1:
        raise _BadOutput(f"`{name}` must return a real scalar, but returned {output.size} numbers. Sum them.")
    if name != "input_matrix" and output.size == 1:
        output = output.reshape(1)
    return output.astype(float_dtype())


def real_matrix(matrix: Any, packing: Packing) -> Any:
    if matrix.ndim != 2 or len(matrix) != len(packing.entries):
        raise _BadOutput(
            f"`input_matrix` must have shape ({len(packing.entries)}, p), a row for each entry of the leaves of `x0` "
            f"in turn, but has shape {matrix.shape}. For a structured state, `inputs` is often simpler."
        )
    return packing.real_rows(matrix)


def _same(a: Any, b: Any) -> bool:
    if a is b:
        return True
    if eqx.is_array(a) and eqx.is_array(b):
        return not is_traced((a, b)) and a.shape == b.shape and Constant.of(a, a.dtype) == Constant.of(b, b.dtype)
    return type(a) is type(b) and (a == b) is True


def _is_number(leaf: Any) -> bool:
    return eqx.is_array(leaf) or isinstance(leaf, float) or type(leaf) is int


def _is_real(leaf: Any) -> bool:
    return not eqx.is_array(leaf) or jnp.issubdtype(leaf.dtype, jnp.floating)


@dataclass(frozen=True, eq=False)
class Fixed:
    """A value that is part of the program."""

    value: Any

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Fixed) and _same(self.value, other.value)

    def takes(self, leaf: Any) -> bool:
        return _same(self.value, leaf)


@dataclass(frozen=True)
class _Input:
    """A leaf that is an input of the program."""

    shape: tuple[int, ...]
    dtype: Any  # None for the working precision.
    held: bool = False  # No derivative is taken by it.

    def takes(self, leaf: Any) -> bool:
        if not _is_number(leaf) or np.shape(leaf) != self.shape:
            return False
        if self.dtype is not None:
            return eqx.is_array(leaf) and leaf.dtype == self.dtype
        is_whole = not eqx.is_array(leaf) or jnp.issubdtype(leaf.dtype, jnp.integer)
        return is_whole or (not self.held and _is_real(leaf))

    def convert(self, leaf: Any) -> Any:
        return real_array("args", leaf) if self.dtype is None else leaf


@dataclass(frozen=True, eq=False)
class Traced:
    """A user's function as it was when traced, ready for new values in the leaves of (function, args)."""

    name: str
    program: Program
    tree: Any
    slots: tuple[Fixed | _Input, ...]  # One for each leaf.
    state: tuple[int, np.dtype, bool]  # The size and dtype of x, and whether the function gets it as a scalar.
    closed_over: tuple[Fixed | None, ...]  # None for a tracer, which has to be kept as a leaf of some pytree.
    form: Form = Form()  # noqa: RUF009  It is immutable.

    def __hash__(self) -> int:
        return hash(self.program)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Traced) and vars(self) == vars(other)

    def __reduce__(self) -> tuple[Any, ...]:
        # The tree structure of an Equinox module does not survive pickling, but a module does.
        return _restore, (vars(self) | {"tree": jax.tree.unflatten(self.tree, self.slots)},)

    def fits(self, function: Any, x0: Array, args: PyTree, form: Form) -> bool:
        leaves, tree = jax.tree.flatten((function, args))
        return (tree, x0.size, x0.dtype, form[:2]) == (self.tree, *self.state[:2], self.form[:2]) and all(
            slot.takes(leaf) for slot, leaf in zip(self.slots, leaves, strict=True)
        )

    def bind(self, function: Any, args: PyTree, tracers: Sequence[Array]) -> Function:
        rest, pairs = iter(tracers), zip(self.slots, jax.tree.leaves((function, args)), strict=True)
        return Function(
            self.program,
            tuple(next(rest) if fixed is None else fixed.value for fixed in self.closed_over),
            tuple(slot.convert(leaf) for slot, leaf in pairs if isinstance(slot, _Input)),
            self.form.inputs,
        )

    def positions(self, args: PyTree) -> dict[int, int]:
        """For each leaf of `args` that is an input: its place among the function's `arguments`, from the last."""
        slots = self.slots[len(self.slots) - len(jax.tree.leaves(args)) :]
        inputs = [i for i, slot in enumerate(slots) if isinstance(slot, _Input)]
        return {leaf: place - len(inputs) for place, leaf in enumerate(inputs)}

    def check_unchanged(self, function: Any) -> None:
        """Raises if `function` is the one that was traced, but no longer does what it did."""
        (leaves, tree), (size, dtype, scalar) = jax.tree.flatten(function), self.state
        pairs = zip(self.slots, leaves, strict=False)
        same = tree == self.tree.children()[0] and all(isinstance(s, _Input) or s.takes(leaf) for s, leaf in pairs)
        if not same or None in self.closed_over:
            return
        with jax.enable_x64(dtype == np.float64):
            if _attempt(self.name, self.tree, self.slots, size, scalar, self.form)[0] != self:
                raise ValueError(
                    f"`{self.name}` must be traced again, as the precision or the structure of `args` or `x0` is new, "
                    "but something that it reads has changed since the `Problem` was built. Build a new `Problem`."
                )


def _restore(fields: dict[str, Any]) -> Traced:
    return Traced(**fields | {"tree": jax.tree.structure(fields["tree"])})


def _attempt(
    name: str, tree: Any, slots: tuple, size: int, scalar: bool, form: Form
) -> tuple[Traced, tuple[Array, ...]]:
    def state(x: Array) -> PyTree:
        return x[0] if scalar else x if form.packing is None else form.packing.unpack(x)

    def source(t: Array, x: Array, *inputs: Array) -> Array:
        rest = iter(inputs)
        point = [state(x)]
        if form.both_ends:
            point.insert(0, state(next(rest)))
        elif form.inputs:
            point.append(next(rest)[0] if form.scalar_force else next(rest))
        leaves = [
            slot.value if isinstance(slot, Fixed) else jax.lax.stop_gradient(next(rest)) if slot.held else next(rest)
            for slot in slots
        ]
        function, args = jax.tree.unflatten(tree, leaves)
        now = jnp.round(t).astype(int) if form.in_steps else t
        return _output(name, function(now, *point, args), form.packing)

    point = (), (size,), *[(form.inputs,)] * bool(form.inputs)
    inputs = [*(_Input(shape, None) for shape in point), *(slot for slot in slots if isinstance(slot, _Input))]
    shapes = [jax.ShapeDtypeStruct(i.shape, float_dtype() if i.dtype is None else i.dtype) for i in inputs]
    program, arrays = trace_program(source, shapes)
    known = tuple(None if is_traced(array) else Fixed(array) for array in arrays)
    return Traced(name, program, tree, slots, (size, float_dtype(), scalar), known, form), tuple(
        filter(is_traced, arrays)
    )


def _choices(own: list[Any], given: list[Any]) -> list[tuple[Fixed | _Input, ...]]:
    """Which leaves of the function and of `args` to make inputs, from the most to the fewest.

    A Python integer is an input if it can be, as then a new one compiles nothing. An index or a loop count cannot.
    """

    def slots(leaves: list[Any], fixed: Callable[[Any], bool]) -> list[Fixed | _Input]:
        return [
            _Input(np.shape(leaf), None if _is_real(leaf) else leaf.dtype)
            if _is_number(leaf) and not fixed(leaf)
            else Fixed(leaf)
            for leaf in leaves
        ]

    tests = (lambda leaf: False), (lambda leaf: type(leaf) is int), (lambda leaf: not is_traced(leaf))
    choices = [(*slots(own, first), *slots(given, second)) for first in tests for second in tests[:2]]
    return list({tuple(map(type, choice)): choice for choice in choices}.values())


def _hold_exponents(traced: Traced, leaves: list[Any]) -> tuple[Fixed | _Input, ...]:
    """Holds the Python numbers that end up in an exponent. At x < 0, xⁿ has no derivative by n, not even times zero."""
    places = [i for i, slot in enumerate(traced.slots) if isinstance(slot, _Input)]
    first = len(traced.program.graph.inputs) - len(places)
    found = {places[i - first] for i in traced.program.exponents if i >= first}
    return tuple(
        _Input((), None, held=True) if i in found and type(leaves[i]) in (int, float) else slot
        for i, slot in enumerate(traced.slots)
    )


def record(
    name: str, function: Any, x0: Array, args: PyTree, form: Form, call: str | None = None
) -> tuple[Traced, tuple]:
    """Traces `function(t, x, args)`, and also returns the tracers that it closes over.

    A state or a forcing of one component is tried with shape (1,), then as a scalar.
    """
    _check_signature(name, function, form)
    leaves, tree = jax.tree.flatten((function, args))
    own = len(jax.tree.leaves(function))
    choices, errors = _choices(leaves[:own], leaves[own:]), []
    states, forces = ([False, True][: 1 + one] for one in (x0.size == 1 and form.packing is None, form.inputs == 1))
    for scalar, scalar_force, slots in product(states, forces, choices):
        form = form._replace(scalar_force=scalar_force)
        try:
            traced, tracers = _attempt(name, tree, slots, x0.size, scalar, form)
        except _BadOutput as error:
            raise ValueError(str(error)) from None
        except Exception as error:
            errors.append(error)
            continue
        if (held := _hold_exponents(traced, leaves)) != slots:
            traced, tracers = _attempt(name, tree, held, x0.size, scalar, form)
        if (index := traced.program.index_past_end(len(traced.closed_over) + 1)) is not None:
            raise ValueError(f"`{name}` reads x[{index}], but `x0` has only {x0.size} components. Lengthen `x0`.")
        if form.inputs and (index := traced.program.index_past_end(len(traced.closed_over) + 2)) is not None:
            if form.both_ends:
                raise ValueError(f"`{name}` reads start[{index}], but `x0` has only {x0.size} components.")
            raise ValueError(f"`{name}` reads F[{index}], but there are only {form.inputs} inputs. Raise `inputs`.")
        return traced, tracers
    state = f"of shape {x0.shape}" if form.packing is None else "in the structure of `x0`"
    force = f", F of shape ({form.inputs},)" if form.inputs else ""
    point = f"start and end {state}" if form.both_ends else f"x {state}{force}"
    call = call or f"{form.call(name)}, with t a scalar, {point} and args={args!r}"
    raise explain(name, errors[len(choices) - 1], call) from errors[len(choices) - 1]


def trace(name: str, function: Any, x0: Array, args: PyTree, call: str | None = None) -> Function:
    traced, tracers = record(name, function, x0, args, Form(), call)
    return traced.bind(function, args, tracers)
