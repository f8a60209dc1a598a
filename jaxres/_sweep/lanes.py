"""Runs a function of one problem over many, a fixed number of lanes at a time, on every local device."""

from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import PyTree

from .._arrays import take
from .._compile import batch_kernel
from .._model import Model

_CPU_LANES, _ACCELERATOR_LANES = 64, 16384
_CPU_NUMBERS, _ACCELERATOR_NUMBERS = 2**10, 2**19


def lane_count(model: Model, points: int) -> int:
    """As many as keep a CPU's working set in its cache, or an accelerator busy; fewer for a large system."""
    numbers = (model.x0.size + model.field.inputs) * (model.constraints + 1)
    if jax.default_backend() == "cpu":
        each = min(_CPU_LANES, max(_CPU_NUMBERS // numbers, 4))
    else:
        each = min(_ACCELERATOR_LANES, _ACCELERATOR_NUMBERS // numbers, max(1024, 2 * points - 1))
    return 2 ** (max(each, 1).bit_length() - 1) * jax.local_device_count()


@batch_kernel
def _mapped(shared: PyTree, lanes: PyTree, *, function: Callable, options: Hashable) -> PyTree:
    mapped: Any = jax.vmap(lambda shared, lane: function(options, shared, *lane), (None, 0))
    if jax.local_device_count() > 1:
        # Each device runs its own loops, and waits for no other. diffrax needs `check_vma` off.
        mesh, split = Mesh(np.array(jax.local_devices()), "lanes"), PartitionSpec("lanes")
        mapped = jax.shard_map(mapped, mesh=mesh, in_specs=(PartitionSpec(), split), out_specs=split, check_vma=False)
    return mapped(shared, lanes)


def in_lanes(function: Callable, options: Hashable, shared: PyTree, operands: tuple, lanes: int) -> Any:
    """`function(options, shared, *row)` for each row of the NumPy `operands`, as NumPy arrays."""
    count = len(jax.tree.leaves(operands)[0])
    rows = (np.minimum(np.arange(start, start + lanes), count - 1) for start in range(0, count, lanes))
    batches = [_mapped(shared, take(operands, index), function=function, options=options) for index in rows]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *batches)


def overwrite(tree: PyTree, index: Any, values: PyTree) -> None:
    jax.tree.map(lambda leaf, new: leaf.__setitem__(index, new), tree, values)
