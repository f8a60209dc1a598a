"""What a user gives for each component of a state, such as a weight or the strength of noise, as a matrix."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._numerics.driver import is_traced
from .._problem.inputs import real_array
from .._problem.model import Model
from .._problem.packing import Packing


def _from_leaves(name: str, value: Any, packing: Packing) -> Float[Array, " d"] | None:
    """None unless `value` has the structure of a state that is more than one array."""
    try:
        leaves = packing.tree.flatten_up_to(value)
    except (TypeError, ValueError):
        return None
    arrays = [real_array(name, leaf) for leaf in leaves]
    if any(array.shape not in ((), shape) for array, shape in zip(arrays, packing.shapes, strict=True)):
        return None
    library: Any = jnp if is_traced(arrays) else np
    parts = zip(arrays, packing.shapes, packing.complex, strict=True)
    return library.concatenate([library.repeat(library.broadcast_to(a, s).ravel(), 1 + split) for a, s, split in parts])


def as_matrix(name: str, value: Any, model: Model) -> Float[Array, "d m"]:
    """From a scalar, a diagonal, the like of x0, or a matrix with a row for each real component of the state.

    In the like of x0, the number for a complex entry holds for its real and its imaginary part alike.
    """
    array = None if model.packing is None else _from_leaves(name, value, model.packing)
    if array is None:
        if model.packing is not None and not isinstance(value, list | tuple) and not jax.tree_util.all_leaves([value]):
            raise ValueError(f"`{name}` must have the structure and the shapes of `x0`, but is {value!r}.")
        array = real_array(name, value)
    library: Any = jnp if is_traced(array) else np
    if array.shape in ((), (model.size,)):
        return library.diag(library.broadcast_to(array, (model.size,)))
    if array.ndim != 2 or len(array) != model.size or not array.size:
        parts = "" if model.packing is None else f", which are {model.packing.names}"
        raise ValueError(
            f"`{name}` must be a scalar, a diagonal of shape ({model.size},), or a matrix with {model.size} rows, one "
            f"for each real component of the state{parts}, but has shape {array.shape}."
        )
    return array
