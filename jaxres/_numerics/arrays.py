"""Small array and pytree helpers that every layer uses."""

from collections.abc import Callable
from functools import reduce
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

T = TypeVar("T")
Scalar = Float[Array, ""]
Flag = Bool[Array, ""]


def float_dtype() -> np.dtype:
    """The working precision, which follows JAX's `jax_enable_x64`."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def by_precision(double: T, single: T) -> T:
    return double if float_dtype() == np.float64 else single


def epsilon() -> float:
    return float(np.finfo(float_dtype()).eps)


def constant(value: ArrayLike | list) -> Any:
    """A NumPy array in the working precision: unlike `jnp.asarray`, making one compiles nothing."""
    return np.asarray(value, float_dtype())


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def select(condition: ArrayLike, chosen: T, otherwise: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def take(tree: T, index: Any) -> T:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def blank(function: Callable[..., T], *args: Any) -> T:
    """Zeros shaped like `function(*args)`, to start a loop whose body makes the only compiled call."""
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(function, *args))


def when(condition: Flag, function: Callable[[T], T], value: T) -> T:
    """`function(value)` where `condition` holds, and `value` elsewhere.

    Under `vmap`, `lax.cond` runs both branches always. This loop is skipped when no lane needs it.
    """
    return jax.lax.while_loop(lambda c: c[0], lambda c: (jnp.array(False), function(c[1])), (condition, value))[1]


def over_times(function: Callable[[T, Scalar], Array], operands: T, batch_axes: int, times: Array) -> Array:
    """`function(operands, t)` for an array of times, behind the leading `batch_axes` of `operands`. NaN stays NaN."""
    mapped: Any = lambda operands, t: jnp.where(jnp.isnan(t), jnp.nan, function(operands, t))  # noqa: E731
    for axes in [(None, 0)] * times.ndim + [(0, None)] * batch_axes:
        mapped = jax.vmap(mapped, axes)
    return mapped(operands, times)


def ratio(numerator: ArrayLike, denominator: ArrayLike) -> Array:
    """A quotient that is zero, with a finite derivative, where the denominator is."""
    zero = jnp.equal(denominator, 0)
    return jnp.where(zero, 0, jnp.divide(numerator, jnp.where(zero, 1, denominator)))


def total(array: Array) -> Array:
    """Sums the last axis, folded first: XLA on a CPU makes three loops of a sum that has over 32 terms."""
    length = array.shape[-1]
    folds = next((n for n in range(-(-length // 32), 17) if length % n == 0), 1)
    return jnp.sum(reduce(jnp.add, jnp.split(array, folds, -1)), axis=-1)


@jax.jit
def dot(a: Array, b: Array) -> Array:
    """Contracts the last axes. XLA fuses this with its neighbours, which it does not do for a tiny `matmul`."""
    if a.ndim == 2 and b.ndim == 1 and len(a) == 1:  # A broadcast over one row takes a slow path in XLA's CPU library.
        return dot(a[0], b)[None]
    product = a * jnp.expand_dims(b, range(a.ndim - b.ndim))
    if product.shape[-1] > 4:
        return total(product)
    return sum((product[..., i] for i in range(1, product.shape[-1])), product[..., 0])


def expand(weights: Float[Array, " m"], rows: Float[Array, "m n"]) -> Float[Array, " n"]:
    """`weights @ rows`, as a sum that XLA fuses when the rows are few."""
    if len(rows) > 8:
        return weights @ rows
    return sum((weights[i] * rows[i] for i in range(1, len(rows))), weights[0] * rows[0])


def norm(vector: Array) -> Array:
    return jnp.sqrt(dot(vector, vector))


def magnitudes(states: Float[Array, "n d"]) -> Float[Array, " d"]:
    """The size of each component along a path, which is the unit its errors are measured in.

    The floor keeps a component that holds only rounding noise from being held to that noise.
    """
    size = jnp.max(jnp.abs(states), axis=0)
    return jnp.maximum(size, by_precision(1e-9, 1e-5) * jnp.max(size))
