"""Rules for `vmap` that lay a batch out as XLA's CPU code runs it best."""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .arrays import T
from .compile import full_precision
from .placement import default_devices, on_accelerator
from .unstable import by_platform

WIDE = 64  # Lanes. LLVM unrolls a shorter loop rather than vectorise it.


def is_wide(lanes: int) -> bool:
    return lanes >= WIDE and not on_accelerator()


def lane_by_lane(function: Callable[..., T]) -> Callable[..., T]:
    """On one CPU, `vmap` of the result is a loop. Then no lane waits for the slowest, or takes another's branches.

    A program that is traced on a CPU and compiled for another platform has the plain `vmap`.
    """
    if on_accelerator() or len(default_devices()) > 1:
        return function
    traced = full_precision(jax.jit(function))
    return _looping_on_cpu(traced, traced, traced)


def _looping_on_cpu(function: Callable[..., T], on_cpu: Callable[..., T], elsewhere: Callable[..., T]) -> Callable:
    """`function` is the same as one of the other two, by the platform."""
    mapped = jax.custom_batching.custom_vmap(function)

    @mapped.def_vmap
    def _(size: int, batched: list, *args: Any) -> tuple[T, T]:
        axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(batched))
        in_turn, together = jax.vmap(jax.custom_batching.sequential_vmap(on_cpu), axes), jax.vmap(elsewhere, axes)
        both = full_precision(in_turn), full_precision(together)
        result = _looping_on_cpu(partial(by_platform, *both), *both)(*args)
        return result, jax.tree.map(lambda _: True, result)

    return mapped


class OverLanes(eqx.Module):
    """`function` mapped over the last axis of its arguments, and over the first of its `batched` leaves."""

    function: Any
    batched: tuple[bool, ...] = eqx.field(static=True)

    def __call__(self, *args: Any) -> Any:
        leaves, tree = jax.tree.flatten(self.function)
        axes = ([0 if batched else None for batched in self.batched], *(-1,) * len(args))
        return jax.vmap(lambda leaves, *args: jax.tree.unflatten(tree, leaves)(*args), axes, -1)(leaves, *args)


def lanes_last(function: Callable[..., T], callables: tuple, *arrays: Array) -> T:
    """`function(*callables, *arrays)`, with each enclosing `vmap` as a trailing axis, and the callables as `OverLanes`.

    `vmap` puts the batch axis first in a loop's carry, which leaves the short state axis innermost, where it does not
    vectorise.
    """
    mapped = jax.custom_batching.custom_vmap(lambda callables, *arrays: function(*callables, *arrays))

    @mapped.def_vmap
    @full_precision  # JAX traces a rule when it needs it, after the caller's own setting has ended.
    def _(size: int, batched: list, callables: tuple, *arrays: Array) -> tuple[T, T]:
        wrapped = (f and OverLanes(f, tuple(jax.tree.leaves(b))) for f, b in zip(callables, batched[0], strict=True))
        lanes = (
            jnp.moveaxis(array, 0, -1) if flag else jnp.broadcast_to(array[..., None], (*array.shape, size))
            for array, flag in zip(arrays, batched[1:], strict=True)
        )
        result = lanes_last(function, tuple(wrapped), *lanes)
        return jax.tree.map(lambda array: jnp.moveaxis(array, -1, 0), result), jax.tree.map(lambda _: True, result)

    return mapped(callables, *arrays)


def over_segments(function: Callable[..., T], shared: Any, *arrays: Array) -> T:
    """`function(shared, *rows)` for each row of `arrays`: all at once, or in a wide batch in turn, to fit the cache."""
    together = jax.vmap(function, (None, *(0,) * len(arrays)))
    mapped = jax.custom_batching.custom_vmap(together)

    @mapped.def_vmap
    @full_precision  # JAX traces a rule when it needs it, after the caller's own setting has ended.
    def _(size: int, batched: list, shared: Any, *arrays: Array) -> tuple[T, T]:
        axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(batched))
        if is_wide(size):
            rows = [array.swapaxes(0, 1) if flag else array for array, flag in zip(arrays, batched[1:], strict=True)]
            result = jax.lax.map(lambda row: jax.vmap(function, axes)(shared, *row), rows)
            result = jax.tree.map(lambda array: array.swapaxes(0, 1), result)
        else:
            result = jax.vmap(together, axes)(shared, *arrays)
        return result, jax.tree.map(lambda _: True, result)

    return mapped(shared, *arrays)
