"""Runs a function of one problem over many: in NumPy around the compiled model, or compiled whole on every device."""

import math
from collections.abc import Callable, Hashable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, ArrayLike, PyTree

from .._numerics.arrays import T, take
from .._numerics.batching import WIDE, on_one_cpu
from .._numerics.driver import kernel, stacked, to_host
from .._problem.model import Model
from .threads import LAPACK_TURN, anywhere, calls_lapack, shared_out, work

AXIS = "lanes"  # Of one device's lanes, for `jax.lax.psum`.
FEW_POINTS = 512  # Up to here, calling a single problem's kernels for each point costs less than compiling wider ones.
_ACCELERATOR_LANES = 16384
_TINY, _CPU_NUMBERS, _ACCELERATOR_NUMBERS = 8, 2**12, 2**19
_HEAVY = 32  # Times the square of the states and inputs: what such a step holds, in the same measure.
_CALL_NUMBERS = 2**18  # In the paths that one call returns.
# A stack of heavy steps counts this many squares of the states and inputs for a segment. With fewer than some hundreds
# of rows, its operations are so short that threads only take turns at Python's lock.
_HEAVY_CALL = 2
_HALVED = 3 * WIDE // 2  # Rows, from which a stack of the pilot's is split even if it would fit, to use a second core.


class Lanes(NamedTuple):
    abreast: int  # The problems that a compiled program works on at once.
    whole: (
        bool  # Whether that program is the whole algorithm. Otherwise it is the model alone, and NumPy does the rest.
    )
    rows: int = 0  # The problems in one call, if more than are `abreast`.

    def filled(self, model: Model, segments: int, points: int, heavy: bool) -> "Lanes":
        """With `rows` for a mesh that has `points` nodes in each segment. On a CPU, each call has a fixed cost."""
        if self.whole and not on_one_cpu():
            return self
        numbers = segments * (2 * model.x0.size + points * model.field.inputs + 1)
        if heavy:
            numbers = segments * _HEAVY_CALL * (model.x0.size + model.field.inputs) ** 2
        most = max(_CALL_NUMBERS // (self.abreast * numbers), 1)
        return self._replace(rows=self.abreast * (min(most, 64) if self.whole else most))


def _numbers(model: Model, heavy: bool) -> int:
    size = model.x0.size + model.field.inputs
    return _HEAVY * size**2 if heavy else size * (model.constraints + 1)


def light_lanes(model: Model, points: int) -> Lanes:
    """For the host. A large system fills a call by itself."""
    return Lanes(WIDE if points > FEW_POINTS and WIDE * _numbers(model, False) <= _CPU_NUMBERS else 1, False)


def whole_lanes(model: Model, points: int, heavy: bool = False) -> Lanes:
    """As many as keep a CPU's working set in its cache, or an accelerator busy; fewer for a large system.

    A `heavy` step factorises matrices, so it needs more memory.
    """
    numbers = _numbers(model, heavy)
    if jax.default_backend() == "cpu":
        each = WIDE if WIDE * numbers <= _CPU_NUMBERS else max(_CPU_NUMBERS // 4 // numbers, 4)
        if numbers <= _TINY and not model.free:
            each *= 2  # The loops of such a system are so short that the cost of starting them shows.
    else:
        each = min(_ACCELERATOR_LANES, _ACCELERATOR_NUMBERS // numbers, max(1024, 2 * points - 1))
    return Lanes(2 ** (max(each, 2).bit_length() - 1) * jax.local_device_count(), True)


@partial(kernel, batch=True)
def _on_devices(shared: PyTree, rows: PyTree, *, function: Callable, options: Hashable) -> PyTree:
    run: Any = partial(function, options)
    if jax.local_device_count() > 1:
        # Each device runs its own loops, and waits for no other. diffrax needs `check_vma` off.
        mesh, split = Mesh(np.array(jax.local_devices()), "devices"), PartitionSpec("devices")
        run = jax.shard_map(run, mesh=mesh, in_specs=(PartitionSpec(), split), out_specs=split, check_vma=False)
    return run(shared, rows)


@lru_cache(maxsize=256)
def _takes_turns(function: Callable, options: Hashable, structure: Any, shapes: tuple) -> bool:
    operands = jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(*shape) for shape in shapes])
    return calls_lapack(jax.make_jaxpr(partial(_on_devices, function=function, options=options))(*operands))


def on_devices(function: Callable, options: Hashable, shared: PyTree, rows: PyTree) -> PyTree:
    """`function(options, shared, rows)`, with each device given its part of the `rows`."""
    run = partial(_on_devices, shared, rows, function=function, options=options)
    if jax.default_backend() == "cpu":
        leaves, structure = jax.tree.flatten((shared, rows))
        if _takes_turns(function, options, structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves)):
            with LAPACK_TURN:
                return jax.block_until_ready(run())
    return run()


def _in_turn(plan: tuple[Callable, Hashable, int], given: tuple[PyTree, Array], rows: tuple) -> PyTree:
    """Maps over the `wanted` first of the batches in `rows`, and gives zeros for the rest."""
    (function, options, batches), (shared, wanted) = plan, given
    batch: Any = jax.vmap(lambda row: function(options, shared, *row))
    if batches == 1:
        return batch(rows)
    batch = jax.jit(batch)  # So that it is traced only once.
    size = len(jax.tree.leaves(rows)[0])
    lanes = size // batches

    def part(start: ArrayLike) -> PyTree:
        return batch(jax.tree.map(lambda leaf: jax.lax.dynamic_slice_in_dim(leaf, start, lanes), rows))

    def fill(i: Array, table: PyTree) -> PyTree:
        start = (i * lanes).astype(np.uint32)
        return jax.tree.map(
            lambda old, new: jax.lax.dynamic_update_slice_in_dim(old, new, start, 0), table, part(start)
        )

    empty = jax.tree.map(lambda leaf: jnp.zeros((size, *leaf.shape[1:]), leaf.dtype), jax.eval_shape(lambda: part(0)))
    return jax.lax.fori_loop(0, wanted, fill, empty)


def in_lanes(function: Callable, options: Hashable, shared: PyTree, operands: tuple, lanes: Lanes) -> Any:
    """`function(options, shared, *row)` for each row of the NumPy `operands`, as NumPy arrays."""
    count, size, parts = len(jax.tree.leaves(operands)[0]), max(lanes.rows, lanes.abreast), []
    if not lanes.whole:
        shares = max(math.ceil(count / size), 2 if work.pool is not None and count >= _HALVED else 1)
        size = lanes.abreast * math.ceil(count / (shares * lanes.abreast))
        run = partial(anywhere, partial(stacked, partial(function, options, to_host(shared)), width=lanes.abreast))
        parts = shared_out(run, [take(operands, slice(start, start + size)) for start in range(0, count, size)])
        return parts[0] if len(parts) == 1 else jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
    for start in range(0, count, size):
        stop = min(start + size, count)
        wanted = math.ceil((stop - start) / lanes.abreast)
        rows = padded(take(operands, slice(start, stop)), size, wanted * lanes.abreast)
        parts.append(on_devices(_in_turn, (function, options, size // lanes.abreast), (shared, np.int32(wanted)), rows))
    *whole, last = jax.tree.map(np.asarray, parts)
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *whole, take(last, slice(stop - start)))


def padded(rows: T, size: int, read: int = 0) -> T:
    """The NumPy `rows`, lengthened to `size`. The last one repeats as far as `read`, and the rest are left unset."""

    def pad(leaf: np.ndarray) -> np.ndarray:
        if len(leaf) == size:
            return leaf
        longer = np.empty((size, *leaf.shape[1:]), leaf.dtype)
        longer[: len(leaf)], longer[len(leaf) : read] = leaf, leaf[-1]
        return longer

    return jax.tree.map(pad, rows)


def overwrite(tree: PyTree, index: Any, values: PyTree) -> None:
    jax.tree.map(lambda leaf, new: leaf.__setitem__(index, new), tree, values)
