"""What Newton's method sees at a point: the residuals of the optimality conditions, and their derivatives."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from ..._numerics.arrays import Flag, Scalar, dot, norm
from ..._numerics.driver import put, xp
from ..._numerics.mesh import Edges, within
from ..._problem.model import Model
from .barrier import Barrier
from .radau import (
    DERIVATIVE,
    NODES,
    WEIGHTS,
    Local,
    States,
    defects,
    edge_costates,
    edge_states,
    exact,
    expand_field,
    expand_target,
    inverses,
)  # fmt: skip
from .riccati import System, Unknowns
from .scaling import Units


def node_weights(edges: Edges) -> Float[Array, "n stages 1"]:
    """Of a mean over the duration."""
    return (edges[1:] - edges[:-1])[:, None, None] * exact(WEIGHTS)[None, :, None]


class Point(NamedTuple):
    unknowns: Unknowns
    barrier: Barrier | None
    duration: Scalar
    edges: Edges
    weights: Float[Array, "n stages 1"]
    local: Local
    defects: States
    miss: Float[Array, " m"]  # K,
    rows: Float[Array, "m d"]  # and its derivative.
    end_hessian: Float[Array, "d d"]

    @classmethod
    def at(cls, model: Model, edges: Edges, duration: Scalar, unknowns: Unknowns, barrier: Barrier | None) -> "Point":
        (states, force, costates, multiplier), widths = unknowns, edges[1:] - edges[:-1]
        local = expand_field(model, duration * within(edges, NODES), states, force, costates)
        gaps = defects(edge_states(model.x0, states)[:-1], states, duration * widths, local.rate)
        return cls(
            unknowns,
            barrier,
            duration,
            edges,
            node_weights(edges),
            local,
            gaps,
            *expand_target(model, duration, states[-1, -1], multiplier),
        )

    @property
    def effort(self) -> Scalar:
        return self.duration * xp.sum(self.weights * self.unknowns.force**2) / 2

    @property
    def cost(self) -> Scalar:
        """The effort, with the barrier."""
        return self.effort + (0 if self.barrier is None else self.duration * xp.sum(self.weights * self.barrier.cost))

    @property
    def force_size(self) -> Scalar:
        return xp.sqrt(2 * self.effort / self.duration)

    @property
    def owed(self) -> Scalar:
        """About what it would cost to mend the defects and the miss."""
        mending = xp.sum(exact(WEIGHTS)[None, :, None] * self.unknowns.costates * self.defects)
        return mending + dot(self.unknowns.multiplier, self.miss)

    @property
    def is_finite(self) -> Flag:
        parts = self.defects, self.local.jacobian, self.local.hessian, self.miss, self.rows, self.end_hessian
        return xp.isfinite(sum(part.sum() for part in parts) + self.cost)

    def total_defect(self, units: Units) -> Scalar:
        return dot(norm(self.defects / units.state[None, None]), exact(WEIGHTS)).sum()

    def violation(self, units: Units) -> Scalar:
        return self.total_defect(units) + norm(self.miss / units.target)

    def stationarity(self, gradient: Unknowns, units: Units, noise: float) -> Scalar:
        """The root mean square of F − BᵀG, plus the defects of the adjoint equation, each relative to its own size."""
        by_force = gradient.force / self.weights + (0 if self.barrier is None else self.barrier.push / units.force)
        size = (xp.abs(self.unknowns.costates) * units.state[None, None]).max() / (units.force**2 * self.duration)
        by_states = norm(gradient.states).sum() / xp.maximum(size, 1)
        return xp.sqrt((self.weights * by_force**2).sum()) + xp.maximum(by_states - noise, 0)

    def scales(self, units: Units) -> Unknowns:
        """The unit of each unknown."""
        effort = units.force**2 * self.duration
        return Unknowns(units.state[None, None], units.force, effort / units.state[None, None], effort / units.target)

    def gradient(self, units: Units) -> Unknowns:
        """Of the Lagrangian, without units, and without the bounds."""
        (_, force, costates, multiplier), d = self.unknowns, len(units.state)
        shares, spans = exact(WEIGHTS)[None, :, None], self.duration * self.weights
        pulled = (costates[:, :, None] @ self.local.jacobian)[:, :, 0]
        by_states = exact(DERIVATIVE).T[None] @ (shares * costates) - spans * pulled[..., :d]
        later = xp.concatenate([edge_costates(costates)[1:], -(multiplier @ self.rows)[None]])
        by_states = put(by_states, np.s_[:, -1], by_states[:, -1] - later)
        parts = by_states, spans * (force - pulled[..., d:]), shares * self.defects, self.miss
        effort = units.force**2 * self.duration
        return Unknowns._make(part * (scale / effort) for part, scale in zip(parts, self.scales(units), strict=True))

    def system(self, units: Units, trust: Scalar | int = 1) -> System:
        """The derivative of `gradient`, with the bounds. With a `trust` of 0, the model's curvature is left out."""
        d, p = len(units.state), self.unknowns.force.shape[2]
        both = xp.concatenate([units.state, xp.full(p, units.force)])
        jacobian = self.local.jacobian * (self.duration * both[None] / units.state[:, None])[None, None]
        hessian = self.local.hessian * (trust * both[None] * both[:, None] / units.force**2)[None, None]
        own = xp.ones((1, 1, p), both.dtype) if self.barrier is None else 1 + self.barrier.curvature
        own = xp.concatenate([xp.zeros((*own.shape[:2], d), both.dtype), own], axis=2)
        hessian = hessian + own[..., None] * exact(np.eye(d + p))[None, None]
        outer = trust * units.state[None] * units.state[:, None] / (units.force**2 * self.duration)
        widths, rows = xp.sum(self.weights, axis=(1, 2)), self.rows * units.state[None] / units.target[:, None]
        return System(
            widths, inverses(widths, jacobian[..., :d]), jacobian[..., d:], hessian, rows, outer * self.end_hessian
        )
