"""What Newton's method sees at a point: the residuals of the optimality conditions, and their derivatives."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from ..._numerics.arrays import Flag, Scalar, dot, norm, ratio
from ..._numerics.driver import optional, put, xp
from ..._numerics.mesh import Edges
from ..._problem.model import Model
from .barrier import Barrier
from .radau import (
    DERIVATIVE,
    INTEGRAL,
    NODES,
    STAGES,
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
from .scaling import Units, extent, own_rows, row_units, state_units
from .slacks import Each, Slacks

Weights = Float[Array, "n stages 1"]
_NARROW = 5e-3  # Of the duration: about the mean share of a node on a usual mesh.


def node_weights(edges: Edges) -> Weights:
    """Of a mean over the duration."""
    return (edges[1:] - edges[:-1])[:, None, None] * exact(WEIGHTS)[None, :, None]


def concentration(weights: Weights) -> Weights:
    """μ over the multiplier that the barrier works with, which counts no node as less than narrow.

    Where a constraint jumps, one node holds a point mass. Its μ grows as the mesh closes in, and a slack in inverse
    proportion to that would be lost to rounding.
    """
    return xp.maximum(ratio(_NARROW, weights), 1)


class Ending(NamedTuple):
    """The rows of the model's `terminal` that are not equalities."""

    excess: Float[Array, " k"]
    normals: Float[Array, "k d"]
    costs: Scalar | None
    pull: Float[Array, " d"]  # Their gradients, times their multipliers.


class Point(NamedTuple):
    unknowns: Unknowns
    barrier: Barrier | None
    slacks: Slacks | None
    duration: Scalar
    edges: Edges
    weights: Weights
    # What the model gives there:
    local: Local
    defects: States
    miss: Float[Array, " m"]  # K, with zeros in the other rows,
    rows: Float[Array, "m d"]  # and its derivative.
    end_hessian: Float[Array, "d d"]
    ending: Ending | None

    @classmethod
    def at(
        cls, model: Model, edges: Edges, duration: Scalar, unknowns: Unknowns, barrier: Barrier | None,
        slacks: Slacks | None,
    ) -> "Point":  # fmt: skip
        """Fills in what follows from the rest: the running cost's integral, its G, and the end's multipliers."""
        (states, force, costates, multiplier), widths = unknowns, duration * (edges[1:] - edges[:-1])
        densities, multiplier = None, model.with_costs(multiplier)
        if slacks is not None:
            densities, at_end = split(model, slacks.dual, node_weights(edges))
            multiplier = put(multiplier, model.inequalities, duration * at_end)
        if model.field.integrates:
            costates = put(costates, np.s_[..., -1], -1)
        local = expand_field(model, model.times(edges, duration, NODES), states, force, costates, densities)
        if model.field.integrates:
            gains = widths[:, None] * (local.rate[..., -1] @ exact(INTEGRAL).T)
            states = put(states, np.s_[..., -1], gains + (xp.cumsum(gains[:, -1]) - gains[:, -1])[:, None])
        gaps = own_rows(model, defects(edge_states(model.x0, states)[:-1], states, widths, local.rate))
        (miss, rows, hessian), ending = expand_target(model, duration, states[-1, -1], multiplier), None
        if (equal := model.equalities) is not None:
            others, costs = model.inequalities, miss[-1] if model.has_cost else None
            ending = Ending(miss[others], rows[others], costs, xp.where(equal, 0, multiplier) @ rows)
            miss, rows = xp.where(equal, miss, 0), xp.where(equal[:, None], rows, 0)
        unknowns = Unknowns(states, force, costates, multiplier)
        point = cls(
            unknowns, barrier, slacks, duration, edges, node_weights(edges), local, gaps, miss, rows, hessian, ending
        )
        return point if slacks is None else point._replace(slacks=slacks.widened(point.excess))

    @property
    def effort(self) -> Scalar:
        return self.duration * xp.sum(self.weights * self.unknowns.force**2) / 2

    @property
    def total(self) -> Scalar | None:
        """The effort with the costs, if there are any."""
        return None if self.ending is None or self.ending.costs is None else self.effort + self.ending.costs

    @property
    def cost(self) -> Scalar:
        """That, with the barriers."""
        cost = self.effort if (total := self.total) is None else total
        if self.barrier is not None:
            cost = cost + self.duration * xp.sum(self.weights * self.barrier.cost)
        return cost if self.slacks is None else cost + self.duration * xp.sum(self.shares * self.slacks.cost)

    @property
    def force_size(self) -> Scalar:
        return xp.sqrt(2 * self.effort / self.duration)

    def joined(self, path: Array | None, end: Array | int) -> Each:
        """A value for each inequality, from those at the nodes and at the end, which are broadcast."""
        assert self.ending is not None
        at_end = xp.zeros_like(self.ending.excess) + end
        if path is None or self.local.excess is None:
            return at_end
        return xp.concatenate([xp.broadcast_to(path, self.local.excess.shape).ravel(), at_end])

    @property
    def excess(self) -> Each:
        assert self.ending is not None
        return self.joined(self.local.excess, self.ending.excess)

    @property
    def shares(self) -> Each:
        return self.joined(self.weights * concentration(self.weights), 1)

    def excess_units(self, model: Model, units: Units) -> Each:
        return self.joined(optional(lambda unit: unit[None, None], units.path), units.target[model.inequalities])

    @property
    def owed(self) -> Scalar:
        """About what it would cost to mend the defects and the miss."""
        mending = xp.sum(exact(WEIGHTS)[None, :, None] * self.unknowns.costates * self.defects)
        if self.slacks is not None:
            mending += self.duration * xp.sum(self.shares * self.slacks.dual * self.slacks.gaps(self.excess))
        return mending + dot(self.unknowns.multiplier, self.miss)

    @property
    def is_finite(self) -> Flag:
        parts = self.defects, self.local.jacobian, self.local.hessian, self.miss, self.rows, self.end_hessian
        others = () if self.ending is None else (self.excess, self.ending.pull)
        return xp.isfinite(sum(part.sum() for part in (*parts, *others)) + self.cost)

    def units(self, model: Model, reach: Array, force: Scalar) -> Units:
        """For a forcing of about this size."""
        state, miss, rows = state_units(extent(model, self.unknowns.states), reach, force), self.miss, self.rows
        if self.ending is not None:
            miss, rows = (
                put(miss, model.inequalities, self.ending.excess),
                put(rows, model.inequalities, self.ending.normals),
            )
        if model.field.integrates:
            state = put(state, -1, force**2 * self.duration)
        path = None
        if self.local.normals is not None:
            both = xp.concatenate([state, xp.full(model.field.inputs, force)])
            path = row_units(
                xp.mean(dot(xp.abs(self.local.normals), both), axis=(0, 1)), xp.max(self.local.excess, axis=(0, 1))
            )
        return Units(state, force, row_units(dot(xp.abs(rows), state), miss), path)

    def total_defect(self, units: Units) -> Scalar:
        return dot(norm(self.defects / units.state[None, None]), exact(WEIGHTS)).sum()

    def violation(self, model: Model, units: Units) -> Scalar:
        violation = self.total_defect(units) + norm(self.miss / units.target)
        if self.slacks is None:
            return violation
        return violation + xp.sum(self.shares * xp.abs(self.slacks.gaps(self.excess)) / self.excess_units(model, units))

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
        final = multiplier @ self.rows + (0 if self.ending is None else self.ending.pull)
        later = xp.concatenate([edge_costates(costates)[1:], -final[None]])
        by_states = put(by_states, np.s_[:, -1], by_states[:, -1] - later)
        parts = by_states, spans * (force - pulled[..., d:]), shares * self.defects, self.miss
        effort = units.force**2 * self.duration
        return Unknowns._make(part * (scale / effort) for part, scale in zip(parts, self.scales(units), strict=True))

    def system(self, model: Model, units: Units, trust: Scalar | int = 1) -> System:
        """The derivative of `gradient`, with the bounds. With a `trust` of 0, the model's curvature is left out."""
        d, p = len(units.state), self.unknowns.force.shape[2]
        both = xp.concatenate([units.state, xp.full(p, units.force)])
        jacobian = (
            own_rows(model, self.local.jacobian, 2) * (self.duration * both[None] / units.state[:, None])[None, None]
        )
        hessian = self.local.hessian * (trust * both[None] * both[:, None] / units.force**2)[None, None]
        own = xp.ones((1, 1, p), both.dtype) if self.barrier is None else 1 + self.barrier.curvature
        own = xp.concatenate([xp.zeros((*own.shape[:2], d), both.dtype), own], axis=2)
        hessian = hessian + own[..., None] * exact(np.eye(d + p))[None, None]
        outer = trust * units.state[None] * units.state[:, None] / (units.force**2 * self.duration)
        widths, rows = xp.sum(self.weights, axis=(1, 2)), self.rows * units.state[None] / units.target[:, None]
        return System(
            widths, inverses(widths, jacobian[..., :d]), jacobian[..., d:], hessian, rows, outer * self.end_hessian
        )


def split(model: Model, each: Each, weights: Weights) -> tuple[Float[Array, "n stages r"] | None, Float[Array, " k"]]:
    """Takes multipliers, or what moves them, to μ at the nodes and to those at the end."""
    first = len(each) - model.counts[1]
    return each[:first].reshape(len(weights), STAGES, -1) * concentration(weights) if first else None, each[first:]
