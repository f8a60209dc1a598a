"""Runs a sweep's compiled batches: where, on how many lanes, and what follows if the memory runs out."""

import math
import threading
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from .._numerics.arrays import T, take
from .._numerics.batching import WIDE
from .._numerics.compile import Compiled
from .._numerics.driver import running, to_host
from .._numerics.placement import default_devices, on_accelerator, on_the_cpu
from .._numerics.unstable import BATCH_OPTIONS
from .._problem.graph import sketch
from .._problem.model import Model
from .family import Family, calls_lapack
from .grid import Points
from .table import Rows
from .threads import LAPACK_TURN, stop_if_cancelled, work

Batches = Iterator[tuple[Rows, T]]  # The numbers of some rows, and their results.
FEWEST_ROWS = 32  # Of one shape, for a compiled batch. Paths with meshes of their own are read on the host.
# The widths of an accelerator's batches. They are few, as each compiles. Rows that would not fill a quarter of the
# narrowest stay on the CPU.
WIDTHS, _LEAST_FILLED = (2048, 8192), 1 / 4
_AT_ONCE = 2  # Batches on one accelerator. One runs while the other's results come back.
_SHARE = 0.25  # Of an accelerator's memory, for each of them.
_UNKNOWN_MEMORY = 2**32  # Bytes, for one that does not say.
_CACHE = 2**22  # Bytes that a batch on a CPU may work in.
_COPIES = 200  # Of a path, that a whole solver holds at once: a first guess, before it is compiled.


class _Queue(NamedTuple):
    """The threads that share a device."""

    sizing: threading.Lock  # One compiles, and the others wait for it.
    running: threading.Semaphore


_queues: dict[Any, _Queue] = {}


def _queue() -> _Queue:
    return _queues.setdefault(default_devices()[0], _Queue(threading.Lock(), threading.Semaphore(_AT_ONCE)))


def turn_on_device() -> AbstractContextManager:
    """To be held from the call of a batch until its results are back."""
    return _queue().running if on_accelerator() else nullcontext()


def _room() -> float:
    """Bytes, for one batch on the accelerator."""
    return _SHARE * (default_devices()[0].memory_stats() or {}).get("bytes_limit", _UNKNOWN_MEMORY)


def power_of_two(limit: float) -> int:
    """The largest within the `limit`, or 1."""
    return 2 ** math.floor(math.log2(max(limit, 1)))


def lanes_in_cache(numbers: int, fewest: int, most: int = WIDE) -> int:
    """On a CPU, for problems that each work in so many `numbers`."""
    return int(np.clip(power_of_two(_CACHE / (8 * numbers)), fewest, most))


def lanes_in_memory(numbers: int, most: int) -> int:
    """Likewise on an accelerator. It is only a first guess, which may spare compiling a program that does not fit."""
    return min(power_of_two(_room() / (8 * numbers)), most)


def _lanes_that_fit(memory: Callable[[int], int], lanes: int) -> int:
    while on_accelerator() and lanes > 1 and (needed := memory(lanes)) > _room():
        lanes = power_of_two(lanes * _room() / needed)
    return lanes


def _is_out_of_memory(error: Exception) -> bool:
    return "RESOURCE_EXHAUSTED" in str(error) or "out of memory" in str(error).lower()


def within_memory(
    run: Callable[[Rows, int], Batches], memory: Callable[[int], int], name: Hashable, count: int, lanes: int
) -> Batches:
    """What `run(rows, lanes)` yields for `count` rows, on as many of these `lanes` as the default device has room for.

    `memory(lanes)` is the compiled program's own figure. If the device runs out all the same, the rows that are left
    go on with half the lanes, as does the rest of the sweep wherever it has the same `name`.
    """
    key, is_left = (name, lanes, default_devices()[0]), np.ones(count, bool)
    while True:
        try:
            with _queue().sizing:
                lanes = min(work.lanes[key], lanes) if key in work.lanes else _lanes_that_fit(memory, lanes)
                work.lanes[key] = lanes
            for rows, found in run(np.flatnonzero(is_left), lanes):
                is_left[rows] = False
                yield rows, found
            return
        except (jax.errors.JaxRuntimeError, ValueError) as error:  # JAX raises either, by where the call has got to.
            if lanes == 1 or not _is_out_of_memory(error):
                raise
            lanes //= 2


def _shapes(tree: PyTree) -> tuple[Any, tuple]:
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves)


def _with_lanes(tree: T, lanes: int) -> T:
    """The shapes of `tree`, with so many rows."""
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((lanes, *leaf.shape[1:]), leaf.dtype), tree)


@lru_cache(maxsize=64)
def _calls_lapack(program: Compiled, static: tuple, structure: Any, shapes: tuple) -> bool:
    operands = jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(*shape) for shape in shapes])
    return calls_lapack(sketch(partial(program, **dict(static)), *operands))


class Batched(NamedTuple):
    """`program(*shared, *rows, **static)`, which treats its rows alike, for any number of them."""

    program: Compiled
    shared: tuple
    static: Mapping[str, Hashable]
    numbers: int  # That each row works in, at a guess.
    lanes_on_cpu: int
    may_call_lapack: bool = False

    def _turn(self, operands: tuple) -> AbstractContextManager:
        if on_accelerator() or not self.may_call_lapack:
            return turn_on_device()
        needs_turn = _calls_lapack(self.program, tuple(self.static.items()), *_shapes(operands))
        return LAPACK_TURN if needs_turn else nullcontext()

    def _call(self, block: tuple, stays_on_cpu: bool) -> Any:
        operands = *to_host(self.shared), *block
        with on_the_cpu() if stays_on_cpu else nullcontext(), running(host=False), self._turn(operands):
            return to_host(self.program(*operands, **self.static))

    def __call__(self, *arrays: PyTree) -> Batches:
        count = len(jax.tree.leaves(arrays)[0])
        widths = [width for width in WIDTHS if on_accelerator() and count >= _LEAST_FILLED * width]

        def run(rows: Rows, lanes: int) -> Batches:
            for start in range(0, len(rows), lanes):
                stop_if_cancelled()
                own = rows[start : start + lanes]
                block = take(arrays, np.pad(own, (0, lanes - len(own)), mode="edge"))
                yield own, take(self._call(block, stays_on_cpu=not widths), slice(len(own)))

        def memory(lanes: int) -> int:
            return self.program.memory(*to_host(self.shared), *_with_lanes(arrays, lanes), **self.static)

        if not widths:
            return run(np.arange(count), self.lanes_on_cpu)
        name = self.program, tuple(self.static.items()), hash(_shapes((self.shared, _with_lanes(arrays, 1))))
        return within_memory(run, memory, name, count, lanes_in_memory(self.numbers, widths[-1]))


@partial(Compiled, options=BATCH_OPTIONS)
def _batch(family: Family, shared: PyTree, points: Points, rows: PyTree, *, function: Callable, options: Any) -> Any:
    return family.mapped(lambda point, row: function(options, shared, family(point), row))(points, rows)


def for_each(
    function: Callable[[Any, Any, Model, Any], T],
    options: Hashable,
    shared: PyTree,
    family: Family,
    points: Points,
    rows: PyTree,
    batched: bool,
) -> Batches:
    """`function(options, shared, family(point), row)`: in compiled batches, or in turn on the host."""
    if batched:
        numbers = sum(leaf[0].size for leaf in jax.tree.leaves(rows))
        static = {"function": function, "options": options}
        lanes = lanes_in_cache(numbers, fewest=4)
        yield from Batched(_batch, (family, shared), static, _COPIES * numbers, lanes, True)(points, rows)
        return
    for i, point in enumerate(points):
        stop_if_cancelled()
        with running(host=True):
            found = function(options, to_host(shared), to_host(family)(point), take(rows, i))
        yield np.array([i]), jax.tree.map(lambda leaf: np.asarray(leaf)[None], found)
