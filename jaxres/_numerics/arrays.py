"""Small array and pytree helpers that every layer uses."""

from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from .driver import on_host, xp
from .unstable import tangent_dtype, x64_enabled

T = TypeVar("T")
Scalar = Float[Array, ""]
Flag = Bool[Array, ""]
_FEW = 4  # Terms of a sum that is written out, so that XLA fuses it. A longer one goes to its library.


class Module(eqx.Module):
    """Its methods are plain ones. Equinox makes a pytree of each as it is read, which would double a host step."""

    __getattribute__ = object.__getattribute__


def float_dtype() -> np.dtype:
    """The working precision, which follows JAX's `jax_enable_x64`."""
    return np.dtype(by_precision(np.float64, np.float32))


def by_precision(double: T, single: T) -> T:
    return double if x64_enabled() else single


def epsilon() -> float:
    return float(np.finfo(float_dtype()).eps)


def constant(value: ArrayLike | list) -> Any:
    """A NumPy array in the working precision: unlike `jnp.asarray`, making one compiles nothing."""
    return np.asarray(value, float_dtype())


def take(tree: T, index: Any) -> T:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def ratio(numerator: ArrayLike, denominator: ArrayLike) -> Array:
    """A quotient that is zero, with a finite derivative, where the denominator is."""
    if on_host() and np.ndim(denominator) == 0 and denominator != 0:
        return xp.divide(numerator, denominator)
    zero = xp.equal(denominator, 0)
    return xp.where(zero, 0, xp.divide(numerator, xp.where(zero, 1, denominator)))


def relative(error: Array, size: Array) -> Array:
    """No error is none even beside no size. Any other is then infinite."""
    return xp.where(error == 0, 0, error / size)


def computed_once(flag: Flag) -> Flag:
    """`flag`, as the result of a reduction, which XLA never copies into the loops that read it.

    Otherwise all the working of a condition is compiled again for each array that is selected by it.
    """
    return flag if on_host() else jnp.any(flag & (jnp.arange(2) == 0))


@jax.jit
def _fused_dot(a: Array, b: Array) -> Array:
    if a.ndim == 2 and b.ndim == 1 and len(a) == 1:  # A broadcast over one row takes a slow path in XLA's CPU library.
        return _fused_dot(a[0], b)[None]
    product = a * jnp.expand_dims(b, range(a.ndim - b.ndim))
    if product.shape[-1] > _FEW:
        return product.sum(-1)
    return sum((product[..., i] for i in range(1, product.shape[-1])), product[..., 0])


def dot(a: Array, b: Array) -> Any:
    """Contracts the last axes. XLA fuses this with its neighbours, which it does not do for a tiny `matmul`."""
    return np.vecdot(a, b) if on_host() else _fused_dot(a, b)


def expand(weights: Float[Array, " m"], rows: Float[Array, "m n"]) -> Float[Array, " n"]:
    """`weights @ rows`, as a sum that XLA fuses when the rows are few."""
    if on_host() or len(rows) > _FEW:
        return weights @ rows
    return sum((weights[i] * rows[i] for i in range(1, len(rows))), weights[0] * rows[0])


def norm(vector: Array) -> Array:
    return xp.sqrt(dot(vector, vector))


def magnitudes(states: Float[Array, "n d"]) -> Float[Array, " d"]:
    """The size of each component along a path, which is the unit its errors are measured in.

    The floor keeps a component that holds only rounding noise from being held to that noise.
    """
    size = xp.abs(states).max(axis=0)
    return xp.maximum(size, by_precision(1e-9, 1e-5) * size.max())


def zero_tangent(tree: T) -> T:
    return jax.tree.map(lambda a: np.zeros(np.shape(a), tangent_dtype(jnp.result_type(a))), tree)
