"""The equalities besides the dynamics, in one vector: the model's terminal rows, and then those of the waypoints.

A waypoint acts on the last node of the segment that ends at its time. Rows that are not equalities are zero.
"""

from typing import NamedTuple

from jaxtyping import Array, Float, Int

from ..._numerics.arrays import Scalar, dot
from ..._numerics.driver import add_at, put, xp
from ..._numerics.mesh import Edges
from ..._problem.model import Model
from .riccati import AtNodes


def waypoint_segments(model: Model, edges: Edges, duration: Scalar) -> Int[Array, " k"] | None:
    if model.waypoints is None:
        return None
    return model.waypoints.edges_in(duration * edges) - 1


def added_at_end(values: Array, addition: Array) -> Array:
    return put(values, (-1, -1), values[-1, -1] + addition)


def added_at_waypoints(values: Array, segments: Int[Array, " k"], additions: Array) -> Array:
    last = add_at(values[:, -1].reshape(len(values), -1), segments, additions.reshape(len(segments), -1))
    return put(values, (slice(None), -1), last.reshape(values[:, -1].shape))


class Equalities(NamedTuple):
    """Their derivative, as a linear map."""

    at_end: Float[Array, "m w"]
    at_waypoints: Float[Array, "k rows w"] | None
    segments: Int[Array, " k"] | None

    def times(self, step: AtNodes) -> Float[Array, " equalities"]:
        at_end = dot(self.at_end, step[-1, -1])
        if self.at_waypoints is None:
            return at_end
        return xp.concatenate([at_end, (self.at_waypoints @ step[self.segments, -1, :, None]).ravel()])

    def added_to_gradient(self, gradient: AtNodes, multipliers: Float[Array, " equalities"]) -> AtNodes:
        count = len(self.at_end)
        if self.at_waypoints is not None and self.segments is not None:
            pulls = multipliers[count:].reshape(len(self.segments), 1, -1) @ self.at_waypoints
            gradient = added_at_waypoints(gradient, self.segments, pulls)
        return added_at_end(gradient, multipliers[:count] @ self.at_end)

    def added_to_hessian(self, hessian: Array, stiffness: Scalar | float) -> Array:
        if self.at_waypoints is not None and self.segments is not None:
            hessian = added_at_waypoints(hessian, self.segments, stiffness * self.at_waypoints.mT @ self.at_waypoints)
        return added_at_end(hessian, stiffness * self.at_end.T @ self.at_end)
