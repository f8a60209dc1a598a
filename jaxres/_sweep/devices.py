"""Runs a function of one problem on many: in turn on the host, or as a compiled batch on the default device."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import nullcontext
from functools import lru_cache, partial
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from .._numerics.arrays import T, take
from .._numerics.batching import WIDE
from .._numerics.driver import kernel, running, to_host
from .._numerics.placement import default_devices, on_accelerator
from .._numerics.unstable import BATCH_OPTIONS
from .._problem.model import Model
from .family import Family, calls_lapack
from .grid import Points
from .threads import LAPACK_TURN, stop_if_cancelled

_MOST_LANES = 16384  # On an accelerator: several for each of its cores.
_SHARE = 0.25  # Of an accelerator's memory, for each of the two batches that it may have at once.
_UNKNOWN_MEMORY = 2**32  # Bytes, for one that does not say.
_CACHE = 2**22  # Bytes that a batch on a CPU may work in.
_COPIES = 200  # Of a path, that a whole solver or `verify` holds at once: a generous estimate.


def lanes_for(numbers: int, fewest: int = 1, most: int = WIDE) -> int:
    """A power of two, for problems that each work in so many `numbers`. The limits are those on a CPU."""
    memory = float(_CACHE)
    if on_accelerator():
        fewest, most = 1, _MOST_LANES
        memory = _SHARE * (default_devices()[0].memory_stats() or {}).get("bytes_limit", _UNKNOWN_MEMORY)
    return int(np.clip(2 ** np.floor(np.log2(memory / (8 * numbers))), fewest, most))


def blocks(rows: T, size: int) -> Iterator[tuple[np.ndarray, T]]:
    """The numbers of each `size` rows, and those rows. The last row repeats to fill its block."""
    count = len(jax.tree.leaves(rows)[0])
    for start in range(0, count, size):
        stop_if_cancelled()
        numbers = np.arange(start, start + size)
        full = start + size <= count
        yield (
            numbers[: count - start],
            take(rows, slice(start, start + size) if full else np.minimum(numbers, count - 1)),
        )


@partial(kernel, options=BATCH_OPTIONS)
def _batch(family: Family, shared: PyTree, points: Points, rows: PyTree, *, function: Callable, options: Any) -> Any:
    return family.mapped(lambda point, row: function(options, shared, family(point), row))(points, rows)


@lru_cache(maxsize=64)
def _needs_a_turn(function: Callable, options: Hashable, structure: Any, shapes: tuple) -> bool:
    operands = jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(*shape) for shape in shapes])
    return calls_lapack(jax.make_jaxpr(partial(_batch, function=function, options=options))(*operands))


def _run_batch(function: Callable, options: Hashable, *operands: Any) -> Any:
    leaves, structure = jax.tree.flatten(operands)
    shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
    waits = not on_accelerator() and _needs_a_turn(function, options, structure, shapes)
    with running(host=False), LAPACK_TURN if waits else nullcontext():
        return jax.tree.map(np.asarray, _batch(*operands, function=function, options=options))


def for_each(
    function: Callable[[Any, Any, Model, Any], T],
    options: Hashable,
    shared: PyTree,
    family: Family,
    points: Points,
    rows: PyTree,
    batched: bool,
) -> Iterator[tuple[np.ndarray, T]]:
    """`function(options, shared, family(point), row)`. Yields the numbers of some points, and their results."""
    if batched:
        numbers = sum(leaf[0].size for leaf in jax.tree.leaves(rows))
        lanes = lanes_for(_COPIES * numbers if on_accelerator() else numbers, fewest=4)
        for done, block in blocks((points, rows), lanes):
            yield done, take(_run_batch(function, options, family, shared, *block), slice(len(done)))
        return
    for i, point in enumerate(points):
        stop_if_cancelled()
        with running(host=True):
            found = function(options, to_host(shared), to_host(family)(point), take(rows, i))
        yield np.array([i]), jax.tree.map(lambda leaf: np.asarray(leaf)[None], found)
