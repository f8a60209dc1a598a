"""A family of problems in lanes: along the last axis of every array, where a CPU's vector units and a GPU want them."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._numerics.arrays import T, constant
from ..._numerics.driver import kernel, on_host, running
from ..._numerics.placement import on_the_cpu
from ..._numerics.unstable import LANE_OPTIONS
from ..._problem.components import Components
from ..._problem.field import Terminal
from ..._problem.model import Model

Each = Float[Any, " lanes"]  # In NumPy on the host, and in JAX in a kernel.
OnLists = Callable[[Each, list[Each], list[Each]], list[Each]]
lane_kernel = partial(kernel, options=LANE_OPTIONS)


class ModelFamily(Protocol):
    """A pytree that maps a point of parameters to a model."""

    @property
    def orders(self) -> tuple[int, ...]:
        """Of each entry of the path inequality."""

    def __call__(self, point: Float[Array, " k"]) -> Model: ...

    def mapped(self, function: Callable, axis: int = 0) -> Callable:
        """As `jax.vmap`."""

    @property
    def outline(self) -> Model:
        """The model, with shapes in place of arrays."""


def dimension(model: Model) -> int:
    """Of the state that is shot for. The integral of a running cost is only carried along."""
    return model.x0.size - model.field.integrates


def flags(model: Model) -> int:
    """The size of its `Mode`."""
    if model.field.inequality is not None:
        return model.field.inequality.shape[0]
    return model.field.inputs * model.weightless


def flag_orders(family: ModelFamily) -> tuple[int, ...]:
    """For each flag, the order of its limit, or 0 for an input."""
    return family.orders or (0,) * flags(family.outline)


def limits_at_end(model: Model) -> slice:
    """The rows of the constraints at the end that are those of the path inequality."""
    return model.terminal.limits_at_end if isinstance(model.terminal, Terminal) else slice(0)


def has_junctions(family: ModelFamily) -> bool:
    return any(family.orders) or family.outline.weightless


def on_lists(family: ModelFamily, points: Float[Array, "k lanes"], part: Callable[[Model], Any]) -> OnLists:
    """`part(model)`, a pytree that is a function of (t, x, F), as one that takes and gives a list of components."""
    model = family.outline
    parts = family.mapped(lambda point: part(family(point)))(points.T)
    batched = (True,) * len(jax.tree.leaves(parts))

    def stacked(t: Each, x: list[Each], force: list[Each]) -> list[Each]:
        each = family.mapped(lambda point, *own: part(family(point))(*own), axis=-1)
        return list(each(points, t, jnp.stack(x), jnp.stack(force)))

    components: Any = Components.of(parts, batched, model.x0.size, model.field.inputs, points.shape[1])
    return components or stacked


class Batch(NamedTuple):
    """Calls kernels from the host, on a fixed number of lanes at a time so that each compiles once.

    Under a trace they are a part of the program, and take all the lanes at once.
    """

    family: ModelFamily
    lanes: int

    def call(self, function: Callable[..., T], shared: Any, *arrays: Any) -> T:
        """`function(family, shared, *arrays)`. Each of `arrays` may be a pytree. The last lane fills its block."""
        if not on_host():
            return function(self.family, shared, *arrays)
        leaves, structure = jax.tree.flatten(arrays)
        count = leaves[0].shape[-1]

        def block(leaf: np.ndarray, start: int) -> np.ndarray:
            part = leaf[..., start : start + self.lanes]
            if part.shape[-1] < self.lanes:
                part = part[..., np.minimum(np.arange(self.lanes), part.shape[-1] - 1)]
            return constant(part) if part.dtype.kind == "f" else part

        def joined(*parts: Array) -> np.ndarray:
            whole = (np.concatenate(parts, axis=-1) if len(parts) > 1 else np.asarray(parts[0]))[..., :count]
            return whole.astype(float, copy=False) if whole.dtype.kind == "f" else whole

        with on_the_cpu(), running(host=False):  # Every call is sent before any result is read.
            found = [
                function(self.family, shared, *jax.tree.unflatten(structure, [block(leaf, start) for leaf in leaves]))
                for start in range(0, count, self.lanes)
            ]
        return jax.tree.map(joined, *found)


def in_lanes(tree: T, index: Any) -> T:
    return jax.tree.map(lambda leaf: leaf[..., index], tree)
