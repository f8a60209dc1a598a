"""Meshes over the normalised time s = t/τ, and polynomials held as their values at nodes of each segment.

A mesh is its array of edges, from 0 to 1. Segments of zero width may pad its end.
"""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from .arrays import Scalar, constant, ratio

Edges = Float[Array, " n+1"]


@cache
def gauss(points: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre nodes and weights on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(points)
    return (nodes + 1) / 2, weights / 2


def _monomials(nodes: np.ndarray) -> np.ndarray:
    return np.linalg.inv(np.vander(2 * nodes - 1))


def lagrange(nodes: np.ndarray, fractions: np.ndarray) -> Float[np.ndarray, "k q"]:
    """The constant matrix that takes values at `nodes` to values at `fractions`."""
    return constant(np.vander(2 * fractions - 1, len(nodes)) @ _monomials(nodes))


def combine(matrix: np.ndarray, values: Float[Array, "n q ..."]) -> Float[Array, "n k ..."]:
    """Applies a small constant (k, q) matrix along the second axis, as a sum that XLA fuses into one loop."""
    columns = constant(matrix).T.reshape(-1, 1, len(matrix), *(1,) * (values.ndim - 2))
    columns = jax.lax.optimization_barrier(columns)  # Or each column is a constant, which costs time in every call.
    return sum((columns[j] * values[:, j, None] for j in range(1, len(columns))), columns[0] * values[:, 0, None])


def interpolate(nodes: np.ndarray, values: Float[Array, "q k"], fraction: Scalar) -> Float[Array, " k"]:
    """The polynomial through `values` at `nodes`, at `fraction` of the segment."""
    coefficients = combine(_monomials(nodes), values[None])[0]
    value = coefficients[0]
    for j in range(1, len(nodes)):
        value = value * (2 * fraction - 1) + coefficients[j]
    return value


def uniform(segments: int) -> Edges:
    return constant(np.linspace(0, 1, segments + 1))


def occupied(edges: Edges) -> int:
    """The number of segments that are not padding, for a mesh that is not traced."""
    return int(np.count_nonzero(np.diff(edges)))


def within(edges: Edges, fractions: np.ndarray) -> Float[Array, "n k"]:
    """The times at `fractions` of each segment."""
    return edges[:-1, None] + (edges[1:] - edges[:-1])[:, None] * constant(fractions)[None]


def _search(edges: Array, s: ArrayLike) -> Int[Array, "..."]:
    """The segment that holds `s`: at an edge, the one that ends there."""
    method = "compare_all" if len(edges) <= 33 else "scan"
    return jnp.searchsorted(edges[1:-1], s, method=method)


def locate(edges: Edges, s: Scalar) -> tuple[Int[Array, ""], Scalar]:
    """The segment that holds `s`, and how far into it `s` lies."""
    edges = jnp.asarray(edges)
    k = _search(edges, s)
    return k, ratio(s - edges[k], edges[k + 1] - edges[k])


def spread(edges: Edges, shares: Float[Array, " n"], segments: int) -> Edges:
    """A mesh of `segments` segments, of which each old segment gets a number in proportion to its share."""
    total = jnp.concatenate([jnp.zeros(1, edges.dtype), jnp.cumsum(jnp.where(jnp.diff(edges) > 0, shares, 0))])
    k, fraction = jax.vmap(locate, (None, 0))(total, total[-1] * uniform(segments)[1:-1])
    return jnp.concatenate([constant([0]), edges[k] + fraction * (edges[k + 1] - edges[k]), constant([1])])


def regrade(edges: Edges, segments: int) -> Edges:
    """A mesh of `segments` segments that is graded like `edges`."""
    return spread(edges, jnp.ones_like(edges[1:]), segments)


def snap(edges: Edges, times: Float[Array, " k"], demand: Float[Array, "k p"], bounds: Float[Array, "2 p"]) -> Edges:
    """Moves the nearest edge onto each time at which `demand`, sampled at `times`, crosses a bound.

    The forcing has a kink there, which costs a high-order method its order unless a step ends on it.
    """
    excess = demand[:, None] - bounds[None]
    before, after = excess[:-1], excess[1:]
    crosses = (before > 0) != (after > 0)
    switches = times[:-1, None, None] + jnp.diff(times)[:, None, None] * jnp.where(
        crosses, before / (before - after), 0
    )
    crosses &= (switches > 1e-6) & (switches < 1 - 1e-6)
    nearest = jnp.clip(_search(jnp.pad((edges[:-1] + edges[1:]) / 2, 1), switches), 1, len(edges) - 2)
    moved = jnp.full_like(edges, -1).at[nearest].max(jnp.where(crosses, switches, -1))
    return jnp.where(moved > 0, moved, edges).at[jnp.array([0, -1])].set(constant([0, 1]))
