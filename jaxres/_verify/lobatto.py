"""The Lobatto IIIC method on seven nodes, which no solver uses, and the small matrix products that apply it.

It has order 12 and is L-stable, so stiffness costs it nothing. It is its own adjoint, so one matrix serves ε and G. Its
nodes include both ends, so no kink can hide next to an edge.

Pass JAX a view of these constants, or `constant` of them. It remembers an array's first conversion, and so fails on the
same array after `jax_enable_x64` has changed.
"""

import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import legendre

from .._numerics.driver import on_host, xp

_COUNT = 7  # The nodes, which define the method. Its order is twice this, less two.
_FUSED = 8  # XLA runs a product with this few terms faster as a sum than as a batch of tiny matrix products.
NODES = (np.concatenate([[-1], legendre.Legendre.basis(_COUNT - 1).deriv().roots().real, [1]]) + 1) / 2
INSIDE = slice(1, -1)
LEGENDRE = np.linalg.inv(legendre.legvander(2 * NODES - 1, _COUNT - 1))  # Values at the nodes to coefficients.
WEIGHTS = LEGENDRE[0]


def _tableau() -> Float[np.ndarray, "q q"]:
    """The first column is the first weight, and the rest integrate polynomials of degree q − 2 exactly."""
    powers = np.arange(_COUNT - 1)
    integrals = NODES[:, None] ** (powers + 1) / (powers + 1) - WEIGHTS[0] * (powers == 0)
    rest = np.linalg.solve(NODES[1:] ** powers[:, None], integrals.T).T
    return np.column_stack([np.full(_COUNT, WEIGHTS[0]), rest])


FORWARD = _tableau()
BACKWARD = FORWARD.T * WEIGHTS / WEIGHTS[:, None]  # Integrates from each node to the window's end.


def product(a: Array | np.ndarray, b: Array | np.ndarray) -> Array:
    """`a @ b`, for stacks of matrices."""
    if on_host() or a.shape[-1] > _FUSED:
        return xp.matmul(a, b)
    terms = [a[..., i : i + 1] * b[..., i : i + 1, :] for i in range(a.shape[-1])]
    return sum(terms[1:], terms[0])


def apply(matrices: Array, vectors: Array) -> Array:
    return product(matrices, vectors[..., None])[..., 0]


def to_the_ends(values: Float[Array, "w q k"], insets: Float[Array, " w"]) -> Float[Array, "w q k"]:
    """A polynomial at the nodes, from `values` whose first and last were read these parts of a window inside it."""
    others = ~np.eye(_COUNT, dtype=bool)
    places = NODES[None] + insets[:, None] * (np.eye(_COUNT)[0] - np.eye(_COUNT)[-1])
    factors = xp.where(others, -places[:, None] / (places[:, :, None] - places[:, None] + ~others), 1)
    weights = factors.prod(axis=2)[:, None]  # Lagrange's, for the start. Those for the end mirror them.
    return xp.concatenate([product(weights, values), values[:, INSIDE], product(weights, values[:, ::-1])], axis=1)


def tail(values: Float[Array, "w q k"], terms: int) -> Float[Array, " w"]:
    """The largest of the last Legendre coefficients on each window: a generous estimate of what the nodes miss."""
    return xp.abs(product(LEGENDRE[-terms:], values)).max(axis=(1, 2))
