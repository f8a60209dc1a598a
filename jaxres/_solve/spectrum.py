"""How fast a system is, which says how fine a mesh must be before any error can be estimated. Only on the host."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from .._problem.model import Model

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


def _jacobians(model: Model, times: np.ndarray, states: np.ndarray) -> Float[Array, "k d d"]:
    """Row i is JᵀG for the i-th unit G. So this needs no kernel of its own."""
    count, d = states.shape
    point: tuple = times[:, None], states[:, None], model.idle, np.eye(d)
    shapes = (count, d), (count, d, d), (count, d, model.field.inputs), (count, d, d)
    return model.rates(*map(np.broadcast_to, point, shapes)).pulled


def spectrum(model: Model, duration: float, states: Float[np.ndarray, "k d"]) -> Spectrum:
    """At `states`, which are spread over the duration."""
    if model.x0.size > _LARGEST:
        return Spectrum(0, 0)
    matrices = _jacobians(model, np.linspace(0, duration, len(states)), states)
    rates = duration * np.append(np.linalg.eigvals(matrices[np.isfinite(matrices).all(axis=(1, 2))]), np.zeros(1))
    return Spectrum(-rates.real.min(), np.maximum(np.abs(rates.imag), rates.real)[-rates.real < _STIFF].max())
