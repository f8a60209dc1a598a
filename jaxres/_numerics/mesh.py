"""Meshes over the normalised time s = t/τ, and polynomials held as their values at nodes of each segment.

A mesh is its array of edges, from 0 to 1. Segments of zero width may pad its end. That is how a compiled program, whose
arrays have a fixed `room` for segments, works on meshes of several sizes.
"""

from functools import cache, lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .arrays import constant, ratio
from .driver import is_traced, on_host, put, stop_gradient, xp
from .unstable import most_in_any_lane

Edges = Float[Array, " n+1"]
_COMPARED = 81  # Up to this many edges, XLA finds a segment faster by comparing with all than by bisection.
_END_MARGIN = 1e-6  # A switch this near an end of the mesh does too little harm to spend an edge on.


@cache
def gauss(points: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre nodes and weights on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(points)
    return (nodes + 1) / 2, weights / 2


def halved(nodes: np.ndarray) -> np.ndarray:
    """The `nodes` of each half of a segment."""
    return np.append(nodes / 2, (1 + nodes) / 2)


@lru_cache(maxsize=64)
def _monomials(nodes: tuple[float, ...]) -> np.ndarray:
    return np.linalg.inv(np.vander(2 * np.array(nodes) - 1))


def lagrange(nodes: np.ndarray, fractions: np.ndarray) -> Float[np.ndarray, "k q"]:
    """The constant matrix that takes values at `nodes` to values at `fractions`."""
    return np.vander(2 * fractions - 1, len(nodes)) @ _monomials(tuple(nodes))


def combine(matrix: np.ndarray, values: Float[Array, "n q ..."]) -> Float[Array, "n k ..."]:
    """Applies a small constant (k, q) matrix along the second axis.

    For one segment, as inside a loop over them, it is a sum that XLA fuses with its neighbours.
    """
    if on_host():
        return (matrix @ values.reshape(*values.shape[:2], -1)).reshape(len(values), len(matrix), *values.shape[2:])
    if len(values) > 1:
        return jnp.einsum("kq,nq...->nk...", constant(matrix), values)
    columns = constant(matrix).T.reshape(-1, 1, len(matrix), *(1,) * (values.ndim - 2))
    columns = jax.lax.optimization_barrier(columns)  # Or each column is a constant, which costs time in every call.
    return sum((columns[j] * values[:, j, None] for j in range(1, len(columns))), columns[0] * values[:, 0, None])


def _horner(coefficients: Float[Array, "*t q k"], fraction: Float[ArrayLike, "*t"]) -> Float[Array, "*t k"]:
    centred, value = (2 * xp.asarray(fraction) - 1)[..., None], coefficients[..., 0, :]
    for j in range(1, coefficients.shape[-2]):
        value = value * centred + coefficients[..., j, :]
    return value


def interpolate(nodes: np.ndarray, values: Float[Array, "q k"], fraction: ArrayLike) -> Float[Array, " k"]:
    """The polynomial through `values` at `nodes`, at `fraction` of the segment."""
    return _horner(combine(_monomials(tuple(nodes)), values[None])[0], fraction)


def piecewise(
    nodes: np.ndarray, values: Float[Array, "n q k"], segment: Int[Array, "*t"], fraction: Float[Array, "*t"]
) -> Float[Array, "*t k"]:
    """As `interpolate`, with a polynomial for each segment, at the places that `locate` gives."""
    return _horner(xp.asarray(combine(_monomials(tuple(nodes)), values))[segment], fraction)


def uniform(segments: Any, room: int | None = None) -> Edges:
    """Given a `room` to pad it to, the number of `segments` may be traced."""
    if room is None:
        return constant(np.linspace(0, 1, segments + 1))
    numbers = constant(np.arange(room + 1))
    return xp.where(numbers < segments, numbers / xp.asarray(segments, numbers.dtype), 1)


def occupied(edges: Edges) -> Any:
    """The number of segments that are not padding: a Python integer, unless the mesh is traced."""
    if is_traced(edges):
        return (edges[:-1] < edges[-1]).sum(dtype=edges.dtype).astype(np.int32)  # XLA has a library for this sum.
    known = np.asarray(edges)
    return int(np.count_nonzero(known[:-1] < known[-1]))


def within(edges: Edges, fractions: np.ndarray) -> Float[Array, "n k"]:
    """The times at `fractions` of each segment."""
    fractions = fractions if on_host() else constant(fractions)
    return edges[:-1, None] + (edges[1:] - edges[:-1])[:, None] * fractions[None]


def quadrature(edges: Edges, duration: ArrayLike, points: int) -> Float[Array, "n q 1"]:
    """Weights w at the Gauss nodes, for which the effort of a polynomial forcing is exactly ½Σ w F²."""
    return (duration * (edges[1:] - edges[:-1]))[:, None, None] * constant(gauss(points)[1])[None, :, None]


def _search(edges: Array, s: ArrayLike) -> Int[Array, "..."]:
    """The segment that holds `s`: at an edge, the one that ends there."""
    if on_host() or len(edges) > _COMPARED:
        return xp.searchsorted(edges[1:-1], s)
    edges, s = stop_gradient((jnp.asarray(edges), jnp.asarray(s)))
    count = most_in_any_lane(occupied(edges))
    return jax.lax.fori_loop(np.int32(1), count, lambda j, k: k + (edges[j] < s), jnp.zeros(s.shape, np.int32))


def locate(edges: Edges, s: Float[ArrayLike, "*t"]) -> tuple[Int[Array, "*t"], Float[Array, "*t"]]:
    """The segment that holds each `s`, and how far into it that lies."""
    edges = xp.asarray(edges)
    k = _search(edges, xp.minimum(s, edges[-1]))  # Past the end is the last segment, and not its padding.
    return k, ratio(s - edges[k], edges[k + 1] - edges[k])


def spread(edges: Edges, shares: Float[Array, " n"], segments: Any, room: int | None = None) -> Edges:
    """As `uniform`, but each segment of `edges` gets a number of the new ones in proportion to its share."""
    edges = xp.asarray(edges)
    total = xp.concatenate([xp.zeros(1, edges.dtype), xp.cumsum(xp.where(xp.diff(edges) > 0, shares, 0))])
    even = uniform(segments, room)[1:-1]
    k, fraction = locate(total, total[-1] * even)
    inner = xp.where(even < 1, edges[k] + fraction * (edges[k + 1] - edges[k]), 1)
    return xp.concatenate([constant([0]), inner, constant([1])])


def regrade(edges: Edges, segments: int) -> Edges:
    """A mesh of `segments` segments that is graded like `edges`."""
    return spread(edges, xp.ones_like(edges[1:]), segments)


def align(edges: Edges, marks: Float[Array, " j"], wanted: Bool[Array, " j"]) -> Edges:
    """Moves an edge of its own onto each of the sorted `marks` that is `wanted`. Segments must outnumber marks.

    The other edges keep their grading between them, and a mesh that has such edges already is left as it is.
    """
    count, numbers = occupied(edges), xp.arange(len(edges), dtype=edges.dtype)
    wanted &= xp.concatenate([np.ones(1, bool), marks[1:] > marks[:-1]])
    segment, fraction = locate(stop_gradient(edges), stop_gradient(xp.where(wanted, marks, 0)))
    place, rank = xp.maximum.accumulate(segment + fraction), xp.cumsum(wanted)
    slot = xp.clip(xp.maximum.accumulate(xp.where(wanted, xp.round(place) - rank, 0)), 0, count - 1 - rank[-1]) + rank
    knots = (xp.concatenate([numbers[:1], part, xp.full(1, count, edges.dtype)]) for part in (slot, place))
    moved = edges + stop_gradient(xp.interp(xp.interp(numbers, *knots), numbers, edges) - edges)
    return put(moved, xp.where(wanted, slot, 0).astype(np.int32), xp.where(wanted, marks, 0)).astype(edges.dtype)


def crossings(
    times: Float[Array, " k"], demand: Float[Array, "k p"], bounds: Float[Array, "2 p"]
) -> tuple[Float[Array, "k-1 2 p"], Bool[Array, "k-1 2 p"]]:
    """Between each two `times`: when `demand`, which is sampled at them, crosses each bound, and whether it does."""
    excess = demand[:, None] - bounds[None]
    before, after = excess[:-1], excess[1:]
    crosses = (before > 0) != (after > 0)
    return times[:-1, None, None] + xp.diff(times)[:, None, None] * xp.where(
        crosses, before / (before - after), 0
    ), crosses


def snap(edges: Edges, switches: Float[Array, "*k"], wanted: Bool[Array, "*k"]) -> Edges:
    """Moves the nearest edge onto each of `switches` that is `wanted`.

    The forcing has a kink or a jump there, which costs a high-order method its order unless a step ends on it.
    """
    wanted &= (switches > _END_MARGIN) & (switches < 1 - _END_MARGIN)
    middles = xp.concatenate([edges[:1], (edges[:-1] + edges[1:]) / 2, edges[-1:]])
    nearest = xp.clip(_search(middles, switches), 1, occupied(edges) - 1)
    moved = put(edges, xp.where(wanted, nearest, 0), switches)  # The first edge takes what is no switch.
    return xp.concatenate([constant([0]), moved[1:-1], constant([1])])
