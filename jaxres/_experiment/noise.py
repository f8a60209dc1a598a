"""The strength σ of a noise, and what it adds to the drift when Itô's equation is read as Stratonovich's."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._numerics.arrays import Scalar, constant
from .._numerics.driver import is_traced
from .._problem.callables import trace
from .._problem.model import Model, State
from .._problem.program import Function
from .plant import as_given
from .weights import as_matrix

Strength = Float[Array, "d m"] | Function


def as_strength(noise: Any, model: Model, args: PyTree) -> Strength:
    """σ, with a row for each real component of the state."""
    if not callable(noise):
        matrix = as_matrix("noise", noise, model)
        if not is_traced(matrix) and not np.isfinite(matrix).all():
            raise ValueError("`noise` must be finite, but holds NaN or infinity.")
        return matrix

    def flat(t: Scalar, x: State, _: None) -> Array:
        state = x if model.packing is None else model.packing.unpack(x)
        return jnp.ravel(as_matrix("noise", noise(as_given(model, t), state, args), model))

    return trace("noise", flat, constant(np.zeros(model.size)), None, call="`noise(t, x, args)`")


def is_timed(strength: Strength | None) -> bool:
    return isinstance(strength, Function) and strength.reads_time


def is_multiplicative(strength: Strength | None) -> bool:
    """Whether σ reads the state."""
    return isinstance(strength, Function) and strength.program.reads[strength.moving[0]]


def ito_drift(strength: Callable[[State], Float[Array, "d m"]], x: State) -> State:
    """−½ Σⱼ (∂σⱼ/∂x) σⱼ, over the columns of σ."""
    matrix, slope = jax.linearize(strength, x)
    return -jnp.einsum("jij->i", jax.vmap(slope, 1)(matrix)) / 2
