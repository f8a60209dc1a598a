"""Runs a function of one problem over many, a fixed number of lanes at a time, on every local device."""

from collections.abc import Callable, Hashable
from functools import lru_cache, partial
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import PyTree

from .._arrays import take
from .._compile import batch_kernel
from .._direct.batching import WIDE
from .._model import Model
from .threads import LAPACK_TURN, calls_lapack, local_threads

AXIS = "lanes"  # Of one device's lanes, for `jax.lax.psum`.
_ACCELERATOR_LANES = 16384
_TINY, _CPU_NUMBERS, _ACCELERATOR_NUMBERS = 8, 2**12, 2**19


def lane_count(model: Model, points: int) -> int:
    """As many as keep a CPU's working set in its cache, or an accelerator busy; fewer for a large system."""
    numbers = (model.x0.size + model.field.inputs) * (model.constraints + 1)
    if jax.default_backend() == "cpu":
        each = WIDE if WIDE * numbers <= _CPU_NUMBERS else max(_CPU_NUMBERS // 4 // numbers, 4)
        if numbers <= _TINY and not model.free:
            # Such a batch is over so soon that the cost of a call shows, the more so if threads contend for Python.
            each *= 4 if local_threads() > 1 else 2
    else:
        each = min(_ACCELERATOR_LANES, _ACCELERATOR_NUMBERS // numbers, max(1024, 2 * points - 1))
    return 2 ** (max(each, 1).bit_length() - 1) * jax.local_device_count()


@batch_kernel
def _mapped(shared: PyTree, lanes: PyTree, *, function: Callable, options: Hashable) -> PyTree:
    batch: Any = jax.vmap(lambda shared, lane: function(options, shared, *lane), (None, 0), axis_name=AXIS)
    if jax.local_device_count() > 1:
        # Each device runs its own loops, and waits for no other. diffrax needs `check_vma` off.
        mesh, split = Mesh(np.array(jax.local_devices()), "devices"), PartitionSpec("devices")
        batch = jax.shard_map(batch, mesh=mesh, in_specs=(PartitionSpec(), split), out_specs=split, check_vma=False)
    return batch(shared, lanes)


@lru_cache(maxsize=256)
def _takes_turns(function: Callable, options: Hashable, structure: Any, shapes: tuple) -> bool:
    operands = jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(*shape) for shape in shapes])
    return calls_lapack(jax.make_jaxpr(partial(_mapped, function=function, options=options))(*operands))


def mapped(shared: PyTree, lanes: PyTree, *, function: Callable, options: Hashable) -> PyTree:
    """`function(options, shared, *lane)` for each of the `lanes`."""
    run = partial(_mapped, shared, lanes, function=function, options=options)
    if jax.default_backend() == "cpu":
        leaves, structure = jax.tree.flatten((shared, lanes))
        if _takes_turns(function, options, structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves)):
            with LAPACK_TURN:
                return jax.block_until_ready(run())
    return run()


def in_lanes(function: Callable, options: Hashable, shared: PyTree, operands: tuple, lanes: int) -> Any:
    """`function(options, shared, *row)` for each row of the NumPy `operands`, as NumPy arrays."""
    count = len(jax.tree.leaves(operands)[0])
    rows = (
        slice(start, start + lanes) if start + lanes <= count else np.minimum(np.arange(lanes) + start, count - 1)
        for start in range(0, count, lanes)
    )
    batches = [mapped(shared, take(operands, index), function=function, options=options) for index in rows]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *batches)


def overwrite(tree: PyTree, index: Any, values: PyTree) -> None:
    jax.tree.map(lambda leaf, new: leaf.__setitem__(index, new), tree, values)
