"""All that the check needs of the model at τ."""

from typing import NamedTuple

import jax
from jaxtyping import Array, Float

from .._numerics.arrays import Scalar
from .._numerics.driver import kernel
from .._problem.model import Force, Model, State


class Ending(NamedTuple):
    """The derivatives are by (t, x), in the problem's own units. The last three are None when τ is fixed."""

    value: Float[Array, " m"]  # K, and the model's other terminal rows,
    jacobian: Float[Array, "m 1+d"]
    hessian: Float[Array, "1+d 1+d"]  # of λ·K.
    slope: Scalar | None  # Of effort(τ), without units.
    rate: State | None
    pull: Float[Array, " 1+d"] | None  # The gradient of G·rate.


@kernel
def ending(model: Model, point: Float[Array, " 1+d"], force: Force, multiplier: Array, size: Scalar) -> Ending:
    def first(point: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        value, pull_back = jax.vjp(lambda y: model.terminal(y[0], y[1:]), point)
        return ((value, pull_back(multiplier)[0]),) * 2

    (jacobian, hessian), (value, gradient) = jax.jacfwd(first, has_aux=True)(point)
    if not model.free:
        return Ending(value, jacobian, hessian, None, None, None)
    rate, pull_back = jax.vjp(lambda y: model.field(y[0], y[1:], force), point)
    slope = model.duration_slope(point[0], point[1:], multiplier, size, None if model.field.is_affine else force).value
    return Ending(value, jacobian, hessian, slope, rate, pull_back(-gradient[1:])[0])
