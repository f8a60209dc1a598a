"""How fast a system is, which says how fine a mesh must be before any error can be estimated. Only on the host."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from .._numerics.arrays import Scalar
from .._numerics.driver import pointwise
from .._problem.model import Model, State

_LARGEST = 1500  # States. The eigenvalues of a larger Jacobian take longer than a solve.
_STIFF = 600.0  # The fastest decay rate times τ, beyond which stability alone would need over 128 explicit steps.
EXPLICIT = 8000  # The same product, beyond which they would number thousands.


class Spectrum(NamedTuple):
    """The fastest rates, times τ."""

    decay: float
    oscillation: float  # Or growth, of the modes that are not stiff.

    @property
    def stiff(self) -> bool:
        return self.decay >= _STIFF


@pointwise(lambda _: 1)
def _jacobian(model: Model, t: Scalar, x: State) -> Float[Array, "d d"]:
    return jax.jacrev(model.field, 1)(t, x, model.idle)


def spectrum(model: Model, duration: float, states: Float[np.ndarray, "k d"]) -> Spectrum:
    """At `states`, which are spread over the duration."""
    if model.x0.size > _LARGEST:
        return Spectrum(0, 0)
    matrices = _jacobian(model, np.linspace(0, duration, len(states)), states)
    rates = duration * np.append(np.linalg.eigvals(matrices[np.isfinite(matrices).all(axis=(1, 2))]), np.zeros(1))
    return Spectrum(-rates.real.min(), np.maximum(np.abs(rates.imag), rates.real)[-rates.real < _STIFF].max())
