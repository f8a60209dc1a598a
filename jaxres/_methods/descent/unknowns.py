"""The unknowns z of descent, and the linear map from them to the forcing at the Gauss nodes of a mesh.

With the weights w of the quadrature, z = √w F. With a waveform, z has the coordinates of F in an orthonormal basis of
the forcings that it allows. Either way the effort is ½|z|², whatever the units and the mesh.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from ..._numerics.arrays import Scalar, constant, ratio
from ..._numerics.driver import xp
from ..._numerics.mesh import Edges, combine, gauss, lagrange, occupied, quadrature
from ..._problem.model import Force, Model
from ..interface import Perturbation, Seed, Values
from ..span import Span
from .orthogonal import Rows, Vector

Box = Float[Array, "2 z"]


class Unknowns(NamedTuple):
    """What z stands for, on one mesh at one duration."""

    model: Model
    edges: Edges
    duration: Scalar
    roots: Values  # √w, which is zero in the mesh's padding.
    span: Span | None  # Of a waveform.

    @classmethod
    def on(cls, model: Model, edges: Edges, duration: Scalar, points: int) -> "Unknowns":
        weights = quadrature(edges, duration, points)
        roots = xp.broadcast_to(xp.sqrt(weights), (len(weights), points, model.field.inputs))
        span = None if model.waveform is None else Span.of(model, edges, duration, gauss(points)[0], weights)
        return cls(model, edges, duration, roots, span)

    def at(self, duration: Scalar) -> "Unknowns":
        """The same mesh at another value of a free duration, with its edges still on any jumps."""
        if not self.model.free:
            return self
        return self.on(self.model, self.model.aligned(self.edges, duration), duration, self.points)

    @property
    def points(self) -> int:
        return self.roots.shape[1]

    @property
    def times(self) -> Float[Array, " n+1"]:
        return self.duration * self.edges

    @property
    def box(self) -> Box | None:
        """The bounds on z. Those of a basis are a path inequality, and never come here."""
        if (bounds := self.model.bounds) is None:
            return None
        if self.span is not None:
            return (bounds[:, None] * xp.sqrt(self.span.lengths)[None, :, None]).reshape(2, -1)
        roots = self.roots[None]
        return xp.where(roots > 0, bounds[:, None, None] * roots, 0).reshape(2, -1)

    def change(self, move: Vector) -> Values:
        """Of the forcing, when z moves. This is the linear map."""
        if self.span is None:
            return ratio(move.reshape(self.roots.shape), self.roots)
        return self.span.combined(self._coordinates(move))

    def _coordinates(self, z: Vector) -> Float[Array, "count b p"]:
        assert self.span is not None
        return z.reshape(len(self.span.lengths), -1, self.model.field.inputs)

    def coefficients(self, z: Vector) -> Float[Array, "b p"] | None:
        """Of a basis."""
        return None if self.span is None else self.span.coefficients(self._coordinates(z))

    def pulled_back(self, by_force: Float[Array, "n q m p"]) -> Rows:
        """Derivatives by z, from those by the forcing. This is the map's transpose."""
        n, q, m, p = by_force.shape
        if self.span is None:
            return ratio(by_force.transpose(2, 0, 1, 3), self.roots[None]).reshape(m, -1)
        by_coordinates = self.span.gathered(by_force.reshape(n, q, m * p))
        return by_coordinates.reshape(-1, m, p).swapaxes(0, 1).reshape(m, -1)

    def force(self, z: Vector) -> Values:
        """In the padding, where z is zero, it has a value that the field can take."""
        return xp.where(self.roots > 0, self.change(z), self.model.idle[None, None])

    def nearest(self, force: Values) -> Vector:
        """The z whose forcing is nearest to `force`."""
        return (force * self.roots if self.span is None else self.span.coordinates(force)).ravel()

    def final_force(self, z: Vector) -> Force | None:
        """F(τ), unless it is clip(BᵀG). Not for held samples."""
        if self.model.shapes is not None and (coefficients := self.coefficients(z)) is not None:
            return self.model.shapes.at(self.duration) @ coefficients
        if self.model.field.is_affine:
            return None
        last = self.force(z)[occupied(self.edges) - 1]
        return self.model.clip(combine(lagrange(gauss(self.points)[0], np.ones(1)), last[None])[0, 0])

    def carried(self, z: Vector, new: "Unknowns") -> Vector:
        """To a `new` duration. It keeps F(t), not F(t/τ): stretching an oscillation would put it out of phase."""
        old = Seed(self.edges, self.duration, self.force(z), 0 * self.duration)
        return new.nearest(old.resampled(new.edges * (new.duration / self.duration), self.points).force)

    def direction_of(self, perturbation: Perturbation) -> Vector:
        """A unit vector, whose forcing is a cosine series in the number of the segment, or is nearest to that."""
        nodes, weights = gauss(self.points)
        s = constant(np.arange(len(self.roots))[:, None, None] + nodes[None, :, None]) / occupied(self.edges)
        cosine, later, last = xp.cos(np.pi * s), 0, 0
        for mode in reversed(range(1, len(perturbation.force))):  # Clenshaw's recurrence, which needs only one cosine.
            later, last = perturbation.force[mode][None, None] + 2 * cosine * later - last, later
        series = perturbation.force[0][None, None] + cosine * later - last
        if self.span is None:
            direction = xp.where(s < 1, series * constant(np.sqrt(weights))[None, :, None], 0).ravel()
        else:
            direction = self.nearest(series)
        return ratio(direction, xp.linalg.norm(direction))
