"""Runs one piece of code in two ways: in NumPy on the host outside a trace, and as part of an XLA program inside.

XLA takes tens of milliseconds to compile each array operation, so outside a trace only the `kernel`s, which touch the
user's model, are compiled. An `algorithm` takes its arrays from `xp`, and its loops and branches from here.

On the host, arithmetic may run in float64 whatever the working precision, as kernels round what they are given.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial, reduce, wraps
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from . import elimination
from .compile import Compiled
from .placement import on_accelerator, on_the_cpu
from .unstable import SINGLE_OPTIONS, Tracer, eval_context, in_any_lane, outside_trace

T = TypeVar("T")
C = TypeVar("C")
YES: Any = np.True_  # Python's own booleans would not do, as `~True` is −2.
NO: Any = np.False_


class _Place(threading.local):
    host = False


class _Namespace:
    """`numpy` on the host, and otherwise `jax.numpy`."""

    def __getattribute__(self, name: str) -> Any:
        return getattr(np if _place.host else jnp, name)


_place = _Place()
xp: Any = _Namespace()


def on_host() -> bool:
    return _place.host


@contextmanager
def running(host: bool) -> Iterator[None]:
    """Chooses what `xp` means. A trial step may overflow, and is then rejected, so NumPy is as quiet as JAX."""
    before, _place.host = _place.host, host
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        _place.host = before


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def staged(tree: T) -> T:
    """For a custom rule. Under `jit`, JAX cannot hand it a NumPy array that `vmap` has mapped, until that is copied."""
    return jax.tree.map(lambda leaf: leaf.copy() if isinstance(leaf, Tracer) else leaf, tree)


def eagerly_if_known(tree: PyTree) -> AbstractContextManager:
    """For a derivative's rule. `jax.grad` and `jax.jacfwd` trace the tangents alone, so the values can go to the host.

    Under `jit`, even a constant's negative is traced.
    """
    return nullcontext() if is_traced((tree, jax.lax.neg(np.float32(0)))) else eval_context()


def _is_known(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and not isinstance(leaf, Tracer) and isinstance(leaf.dtype, np.dtype)


def to_host(tree: T) -> T:
    """With NumPy arrays for JAX's, since arithmetic with even one of those would compile."""
    return jax.tree.map(lambda leaf: np.asarray(leaf) if _is_known(leaf) else leaf, tree)


def to_device(tree: T) -> T:
    """With JAX arrays in the working precision for NumPy's. This compiles nothing."""
    leaves, structure = jax.tree.flatten(tree)
    moved = iter(jax.device_put([leaf for leaf in leaves if isinstance(leaf, np.ndarray | np.generic)]))
    leaves = [next(moved) if isinstance(leaf, np.ndarray | np.generic) else leaf for leaf in leaves]
    return jax.tree.unflatten(structure, leaves)


def kernel(function: Callable[..., T], *, options: tuple = SINGLE_OPTIONS) -> Callable[..., T]:
    """Always compiled. Keyword-only arguments are static, and the `options` are XLA's, for a CPU.

    The host waits for every call, so there it runs on a CPU, and gives NumPy arrays. A new shape compiles anew, so on
    the host pass it blocks of a fixed size: see `in_blocks`.
    """
    run = Compiled(function, options)

    @wraps(function)
    def call(*args: Any, **static: Any) -> T:
        if not _place.host:
            return run(*args, **static)
        _place.host = False
        try:
            args = to_host(args) if on_accelerator() else args  # Or an array that is there would take the call there.
            with on_the_cpu():
                return jax.tree.map(np.asarray, run(*args, **static))
        finally:
            _place.host = True

    return call


def algorithm(function: Callable[..., T]) -> Callable[..., T]:
    """Runs on the host outside a trace, and as one `kernel` inside. Keyword-only arguments are static.

    It gives JAX arrays, unless its caller is on the host too.
    """
    traced = kernel(function)

    @wraps(function)
    def call(*args: Any, **options: Any) -> T:
        if not outside_trace() or is_traced(args):
            with running(host=False):
                return traced(*args, **options)
        if _place.host:
            return function(*args, **options)
        with running(host=True):
            return to_device(function(*to_host(args), **options))

    return call


def in_blocks(function: Callable[..., T], size: int, shared: PyTree, *rows: Any, **options: Any) -> T:
    """The kernel `function(shared, *rows)`, which treats its rows alike, on any number of them.

    The host calls it on `size` rows at a time, so that it compiles only once.
    """
    if not _place.host:
        return function(shared, *rows, **options)
    count = len(rows[0])
    if count == size:
        return function(shared, *rows, **options)
    blocks = np.minimum(np.arange(-(-count // size) * size), count - 1).reshape(-1, size)
    parts = [function(shared, *(array[block] for array in rows), **options) for block in blocks]
    return jax.tree.map(lambda *leaves: (np.concatenate(leaves) if len(leaves) > 1 else leaves[0])[:count], *parts)


def pointwise(size: Callable[[Any], int]) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """Makes `function(shared, t, *arrays)` take arrays of times, with the same leading axes on the other arrays.

    The last of those may be None, for its default.

    The host calls it as a kernel, on blocks of `size(shared)` points.
    """

    def decorate(function: Callable[..., T]) -> Callable[..., T]:
        block = kernel(lambda shared, *rows: jax.vmap(partial(function, shared))(*rows))
        single = kernel(lambda shared, *point: function(shared, *point))

        @wraps(function)
        def call(shared: Any, t: Any, *arrays: Any) -> T:
            shape, arrays = np.shape(t), arrays[:-1] if arrays and arrays[-1] is None else arrays
            if not _place.host:
                return reduce(lambda mapped, _: jax.vmap(mapped), shape, partial(function, shared))(t, *arrays)
            if not shape and size(shared) == 1:
                return single(shared, *(xp.asarray(a, float) for a in (t, *arrays)))
            rows = [xp.asarray(a, float).reshape(-1, *np.shape(a)[len(shape) :]) for a in (t, *arrays)]
            found = in_blocks(block, size(shared), shared, *rows)
            return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), found)

        return call

    return decorate


def while_loop(condition: Callable[[T], Any], body: Callable[[T], T], value: T) -> T:
    if not _place.host:
        return jax.lax.while_loop(condition, body, value)
    while condition(value):
        value = body(value)
    return value


def fori_loop(start: int, stop: int, body: Callable[[Any, T], T], value: T) -> T:
    if not _place.host:
        return jax.lax.fori_loop(start, stop, body, value)
    for i in range(start, stop):
        value = body(i, value)
    return value


def scan(body: Callable[[C, Any], tuple[C, T]], carry: C, rows: Any, reverse: bool = False) -> tuple[C, T]:
    if not _place.host:
        return jax.lax.scan(body, carry, rows, reverse=reverse)
    columns, structure = jax.tree.flatten(rows)
    order, found = slice(None, None, -1 if reverse else 1), []
    for row in zip(*(column[order] for column in columns), strict=True):
        carry, output = body(carry, jax.tree.unflatten(structure, row))
        found.append(output)
    return carry, jax.tree.map(_stacked, *found[order]) if found else ()  # type: ignore[return-value]


def _stacked(*parts: Any) -> np.ndarray:
    return np.array(parts) if len(parts) > 1 else np.asarray(parts[0])[None]


def select(condition: Any, chosen: T, otherwise: T) -> T:
    """One of two pytrees, by a scalar `condition`."""
    if _place.host:
        return chosen if condition else otherwise
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), chosen, otherwise)


def lazy_select(condition: Any, chosen: Callable[[], T], otherwise: Callable[[], T]) -> T:
    """As `select`, but the host works out only the one that it needs."""
    if _place.host:
        return chosen() if condition else otherwise()
    if condition is NO:
        return otherwise()
    return select(condition, chosen(), otherwise())


def cond(condition: Any, chosen: Callable[[], T], otherwise: Callable[[], T]) -> T:
    """As `lazy_select`, for large results that have the same types on both sides.

    XLA copies the working of a condition into each array that is selected by it, and compiles every copy.
    """
    if _place.host or condition is NO:
        return lazy_select(condition, chosen, otherwise)
    return jax.lax.cond(condition, chosen, otherwise)


def update_if(condition: Any, function: Callable[[T], T], value: T) -> T:
    """`function(value)` where `condition` holds, and `value` elsewhere: for work that is costly and seldom needed.

    Under `vmap`, a plain `lax.cond` runs both branches always. This is skipped when no lane needs it.
    """
    if _place.host:
        return lazy_select(condition, lambda: function(value), lambda: value)
    return jax.lax.cond(in_any_lane(condition), lambda: select(condition, function(value), value), lambda: value)


def traced_once(function: Callable[..., T]) -> Callable[..., T]:
    """For a function that both `blank` and a loop will call."""
    return function if _place.host else jax.jit(function)


def blank(function: Callable[..., T], *args: Any) -> T:
    """Zeros shaped like `function(*args)`, to start a loop whose body makes the only call. None on the host."""
    if _place.host:
        return None  # type: ignore[return-value]
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(function, *args))


def put(array: Any, index: Any, values: Any) -> Any:
    """A copy of `array` with `values` at `index`."""
    if not _place.host:
        return jnp.asarray(array).at[index].set(values)
    array = xp.array(array)
    array[index] = values
    return array


def optional(function: Callable[[Any], T], value: Any) -> T | None:
    return None if value is None else function(value)


def add_at(array: Any, rows: Any, values: Any) -> Any:
    """A copy of the matrix `array`, with each of `values` added to its row. Rows may repeat."""
    if not _place.host:
        return array.at[rows].add(values)
    slots = rows[:, None] * array.shape[1] + np.arange(array.shape[1])
    return array + np.bincount(slots.ravel(), values.ravel(), array.size).reshape(array.shape)


def stop_gradient(tree: T) -> T:
    return tree if _place.host else jax.lax.stop_gradient(tree)


def _each_or_nan(function: Callable[..., np.ndarray], *stacks: np.ndarray) -> np.ndarray:
    """NumPy raises for a whole stack of matrices where JAX gives NaN, which the algorithms look for."""
    try:
        return function(*stacks)
    except np.linalg.LinAlgError:
        return np.full(stacks[-1].shape, np.nan)


def linear_solve(matrices: Any, right: Any) -> Any:
    """For stacks of matrices on both sides. Not finite if one is singular."""
    return _each_or_nan(np.linalg.solve, matrices, right) if _place.host else jnp.linalg.solve(matrices, right)


def solve_stack(matrices: Any, right: Any, definite: bool = False) -> Any:
    """As `linear_solve`, and safe in a compiled batch of any size. It is not meant to be differentiated."""
    return linear_solve(matrices, right) if _place.host else elimination.solve(matrices, right, definite)


def is_definite(matrices: Any) -> Any:
    """Whether all of a stack of symmetric matrices are positive definite."""
    return np.isfinite(np.sum(cholesky(matrices))) if _place.host else elimination.is_definite(matrices)


def cholesky(matrices: Any) -> Any:
    """The lower factors of a stack of matrices. Not finite unless all are positive definite."""
    return _each_or_nan(np.linalg.cholesky, matrices) if _place.host else jnp.linalg.cholesky(matrices)
