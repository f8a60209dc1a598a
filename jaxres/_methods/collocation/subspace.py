"""The forcings that a waveform allows at the nodes: combinations of shapes, whose weights are new in each interval.

Held samples, and the kicks of a map, have one constant shape and many intervals. A basis has many shapes and one
interval. Either way the Riccati recursion carries those weights as further states, so its time stays linear.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._numerics.arrays import Scalar, by_precision, ratio
from ..._numerics.driver import add_at, fori_loop, optional, pointwise, put, xp
from ..._numerics.mesh import Edges
from ..._problem.model import Model
from ..._problem.waveforms import Shapes
from .radau import NODES, Forces, Weights, exact, node_weights, tableau_for
from .riccati import Regulator

# Of a shape's size, in float64 and float32. With no more than this outside the span of the others, it repeats them.
_REPEATED = 1e-10, 1e-4
_BLOCK = 160  # Nodes in one call, as on a usual mesh.


@pointwise(lambda shapes: _BLOCK)
def _by_duration(shapes: Shapes, t: Scalar, pace: Scalar) -> Float[Array, "2 b"]:
    """The first and second derivatives of the shapes by u, the change in log τ, which moves t at this `pace`."""

    def at(u: Scalar) -> Array:
        return shapes.at(t + pace * jnp.expm1(u))

    zero = jnp.zeros_like(t)
    return jnp.stack(jax.jvp(jax.jacfwd(at), (zero,), (zero + 1,)))


def _orthonormalising(columns: Float[Array, "k b"]) -> Float[Array, "b b"]:
    """T, for which `columns @ T` are orthonormal or zero, by Gram and Schmidt's method with reorthogonalisation."""
    count = columns.shape[1]
    sizes = xp.sqrt(xp.sum(columns**2, axis=0))
    rows = xp.concatenate([columns.T, exact(np.eye(count))], axis=1)  # Each is followed by its own combination.

    def add(j: int, found: Array) -> Array:
        row = rows[j]
        for _ in range(2):
            row = row - (found[:, :-count] @ row[:-count]) @ found
        left = xp.sqrt(xp.sum(row[:-count] ** 2))
        return put(found, j, row * xp.where(left <= by_precision(*_REPEATED) * sizes[j], 0, ratio(1, left)))

    return fori_loop(0, count, add, xp.zeros_like(rows))[:, -count:].T


class Subspace(NamedTuple):
    shapes: Float[Array, "n stages b"]  # Orthonormal in each interval,
    weights: Weights  # by these.
    interval: Int[Array, " n"]  # That of each segment.
    lengths: Float[Array, " count"]  # Of the intervals, as shares of the duration.
    combinations: Float[Array, "b b"] | None = None  # Of a basis: the user's shapes in each of these.
    slopes: Float[Array, "n stages 2 b"] | None = None  # Their first and second derivatives by u, if τ is free.

    @classmethod
    def of(cls, model: Model, edges: Edges, duration: Scalar, pace: Float[Array, "n stages 2"]) -> "Subspace":
        weights = node_weights(edges, tableau_for(model))
        if model.holds is not None:
            count, widths = model.holds.count, xp.sum(weights, axis=1)
            interval = xp.minimum(xp.floor(count * (edges[1:] + edges[:-1]) / 2), count - 1).astype(np.int32)
            lengths = add_at(xp.zeros((count, 1), weights.dtype), interval, widths)[:, 0]
            return cls(xp.ones_like(weights) / xp.sqrt(lengths)[interval, None, None], weights, interval, lengths)
        assert model.shapes is not None
        times = model.times(edges, duration, NODES)
        values = model.shapes.at(times)
        combinations = _orthonormalising((xp.sqrt(weights) * values).reshape(-1, model.shapes.count))
        slopes = _by_duration(model.shapes, times, pace[..., 0]) @ combinations[None, None] if model.free else None
        one = xp.zeros(len(weights), np.int32), xp.ones(1, weights.dtype)
        return cls(values @ combinations[None], weights, *one, combinations, slopes)

    def coordinates(self, force: Forces) -> Float[Array, "count b p"]:
        """Of the nearest forcing that is allowed."""
        parts, count = (self.weights * self.shapes).mT @ force, len(self.lengths)
        totals = add_at(xp.zeros((count, parts[0].size), parts.dtype), self.interval, parts.reshape(len(parts), -1))
        return totals.reshape(count, *parts.shape[1:])

    def projected(self, force: Forces) -> Forces:
        return self.shapes @ self.coordinates(force)[self.interval]

    def coefficients(self, force: Forces) -> Float[Array, "b p"] | None:
        """Of a basis, for the user's own shapes."""
        return optional(lambda combinations: combinations @ self.coordinates(force)[0], self.combinations)

    def force_slopes(self, force: Forces) -> Float[Array, "n stages 2 p"] | None:
        """The first and second derivatives of the forcing by u, with its coefficients held."""
        return optional(lambda slopes: slopes @ self.coordinates(force)[None], self.slopes)

    def restricted(self, regulator: Regulator, inputs: int, by_duration: Forces | None) -> Regulator:
        """The same programme, with its first `inputs` in this subspace. Any others stay free at each node.

        It has v = (δa, the coordinates that are carried, the new ones, the other inputs). `by_duration` is δF for a
        unit of u, the last of a.
        """
        (n, stages, b), (_, a, old) = self.shapes.shape, regulator.transitions.shape
        size, others = b * inputs, old - a - stages * inputs
        is_basis = self.combinations is not None
        carried = size if is_basis or len(self.lengths) < n else 0
        new = 1 if is_basis else size  # A basis has no use for it, but a pivot cannot be empty.
        v = a + carried + new + others

        # The coordinates that hold in each segment, and the inputs at its nodes, from v.
        renews = xp.concatenate([np.ones(1, bool), self.interval[1:] != self.interval[:-1]]) & (not is_basis)
        kept, renewed = (exact(np.eye(size, v, first))[None] for first in (a, a + carried))
        coordinates = xp.where(renews[:, None, None], renewed, kept)
        force = (self.shapes @ coordinates.reshape(n, b, -1)).reshape(n, stages, inputs, v)
        if by_duration is not None:
            force = put(force, np.s_[..., a - 1], by_duration)
        free = xp.broadcast_to(exact(np.eye(others, v, v - others)), (n, others, v)).reshape(n, stages, -1, v)
        at_nodes = xp.concatenate([force, free], axis=2).reshape(n, -1, v)

        moves = regulator.moves[..., a:] @ at_nodes
        moves = put(moves, np.s_[..., :a], moves[..., :a] + regulator.moves[..., :a])
        ends = moves.reshape(n, stages, -1, v)[:, -1, :a]
        idle = xp.where(renews, 0, 1).astype(moves.dtype)[:, None, None]
        return regulator._replace(
            moves=moves,
            transitions=xp.concatenate([ends, coordinates[:, :carried]], axis=1),
            border=self._border(regulator.border, a, carried),
            coupling=idle * exact(np.diag(1.0 * (np.arange(new + others) < new)))[None],
        )

    def _border(self, border: Float[Array, "a q"] | None, a: int, carried: int) -> Array | None:
        """The coordinates of a basis are unknowns of the whole path. They go before the others, as u must be last."""
        border = optional(lambda border: xp.pad(border, ((0, carried), (0, 0))), border)
        if self.combinations is None:
            return border
        is_used = xp.repeat(xp.any(self.combinations != 0, axis=0), carried // len(self.combinations))
        own = xp.where(is_used[None], exact(np.eye(a + carried, carried, -a)), 0)
        return own if border is None else xp.concatenate([own, border], axis=1)

    def curved(self, regulator: Regulator, gradient: Forces, bend: Forces) -> Regulator:
        """With what the Lagrangian's `gradient` by F adds to the Hessian, as F is not linear in u and the coordinates.

        `bend` is its second derivative by u.
        """
        assert self.slopes is not None and regulator.coupling is not None
        crossed = (self.slopes[:, :, 0].mT @ gradient).reshape(len(gradient), -1)
        row = xp.concatenate([xp.sum(gradient * bend, axis=(1, 2))[:, None] / 2, crossed], axis=1)
        half = xp.pad(row[:, None], ((0, 0), (0, row.shape[1]), (0, 1)))
        coupling = xp.pad(regulator.coupling, ((0, 0), (row.shape[1], 0), (row.shape[1], 0)))
        return regulator._replace(coupling=coupling + half + half.mT)
