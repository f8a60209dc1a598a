"""Newton's step within the `Span` of a waveform.

The Riccati recursion carries the coordinates of the forcing as further states, so its time stays linear.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._numerics.arrays import Scalar
from ..._numerics.driver import optional, pointwise, put, xp
from ..._numerics.mesh import Edges
from ..._problem.model import Model
from ..._problem.waveforms import Shapes
from ..span import Span
from .radau import NODES, Forces, exact, node_weights, tableau_for
from .riccati import Regulator

_BLOCK = 160  # Nodes in one call, as on a usual mesh.


@pointwise(lambda shapes: _BLOCK)
def _by_duration(shapes: Shapes, t: Scalar, pace: Scalar) -> Float[Array, "2 b"]:
    """The first and second derivatives of the shapes by u, the change in log τ, which moves t at this `pace`."""

    def at(u: Scalar) -> Array:
        return shapes.at(t + pace * jnp.expm1(u))

    zero = jnp.zeros_like(t)
    return jnp.stack(jax.jvp(jax.jacfwd(at), (zero,), (zero + 1,)))


class Subspace(NamedTuple):
    span: Span
    # Of a basis: the first and second derivatives of the span's shapes by u, if τ is free.
    slopes: Float[Array, "n stages 2 b"] | None = None

    @classmethod
    def of(cls, model: Model, edges: Edges, duration: Scalar, pace: Float[Array, "n stages 2"]) -> "Subspace":
        span = Span.of(model, edges, duration, NODES, node_weights(edges, tableau_for(model)))
        if span.combinations is None or not model.free:
            return cls(span)
        slopes = _by_duration(model.shapes, model.times(edges, duration, NODES), pace[..., 0])
        return cls(span, slopes @ span.combinations[None, None])

    def projected(self, force: Forces) -> Forces:
        return self.span.combined(self.span.coordinates(force))

    def coefficients(self, force: Forces) -> Float[Array, "b p"] | None:
        return self.span.coefficients(self.span.coordinates(force))

    def force_slopes(self, force: Forces) -> Float[Array, "n stages 2 p"] | None:
        """The first and second derivatives of the forcing by u, with its coefficients held."""
        return optional(lambda slopes: slopes @ self.span.coordinates(force)[None], self.slopes)

    def restricted(self, regulator: Regulator, inputs: int, by_duration: Forces | None) -> Regulator:
        """The same programme, with its first `inputs` in this subspace. Any others stay free at each node.

        It has v = (δa, the coordinates that are carried, the new ones, the other inputs). `by_duration` is δF for a
        unit of u, the last of a.
        """
        (n, stages, b), (_, a, old) = self.span.shapes.shape, regulator.transitions.shape
        size, others = b * inputs, old - a - stages * inputs
        is_basis = self.span.combinations is not None
        carried = size if is_basis or len(self.span.lengths) < n else 0
        new = 1 if is_basis else size  # A basis has no use for it, but a pivot cannot be empty.
        v = a + carried + new + others

        # The coordinates that hold in each segment, and the inputs at its nodes, from v.
        renews = xp.concatenate([np.ones(1, bool), self.span.interval[1:] != self.span.interval[:-1]]) & (not is_basis)
        kept, renewed = (exact(np.eye(size, v, first))[None] for first in (a, a + carried))
        coordinates = xp.where(renews[:, None, None], renewed, kept)
        force = (self.span.shapes @ coordinates.reshape(n, b, -1)).reshape(n, stages, inputs, v)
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
        if self.span.combinations is None:
            return border
        is_used = xp.repeat(xp.any(self.span.combinations != 0, axis=0), carried // len(self.span.combinations))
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
