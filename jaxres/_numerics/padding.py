"""Loops over the segments of a padded mesh, which spend no time on the padding. Only under a trace."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .arrays import T, take

C = TypeVar("C")


def scan_first(
    count: Any, body: Callable[[C, Any], tuple[C, T]], carry: C, rows: Any, reverse: bool = False
) -> tuple[C, T]:
    """As `jax.lax.scan` over the first `count` rows, a traced number, or None for all. The other outputs are zero."""
    if count is None:
        return jax.lax.scan(body, carry, rows, reverse=reverse)
    room, count = len(jax.tree.leaves(rows)[0]), jnp.asarray(count, np.uint32)  # No test for a negative index.
    body, rows = jax.jit(body), jax.tree.map(jnp.asarray, rows)  # The body is traced once, for its shapes and its loop.

    def step(done: Array, state: tuple[C, T]) -> tuple[C, T]:
        i = count - 1 - done if reverse else done
        new, output = body(state[0], take(rows, i))
        return new, jax.tree.map(lambda all, one: jax.lax.dynamic_update_index_in_dim(all, one, i, 0), state[1], output)

    shapes = jax.eval_shape(lambda: body(carry, take(rows, np.uint32(0)))[1])
    outputs = jax.tree.map(lambda shape: jnp.zeros((room, *shape.shape), shape.dtype), shapes)
    return jax.lax.fori_loop(np.uint32(0), count, step, (carry, outputs))


def ending_with(last: T, count: Any, starts: T) -> T:
    """The values at all the edges, from those at the `starts` of the first `count` segments, and the `last`."""

    def joined(last: Array, starts: Array) -> Array:
        edges = jnp.concatenate([starts, last[None]])
        if count is None:
            return edges
        return jnp.where(jax.lax.broadcasted_iota(np.int32, edges.shape, 0) < count, edges, last[None])

    return jax.tree.map(joined, last, starts)
