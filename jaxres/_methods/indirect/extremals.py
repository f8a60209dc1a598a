"""Extremals as a few numbers each: x and G at the start of each arc, λ, τ and any junctions. The lanes are last."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..._numerics.driver import on_host, xp
from ..._problem.model import Model
from ..._problem.solution import Outcome
from .ends import constraints
from .junctions import Junctions
from .lanes import Each, dimension, flags

Columns = Float[Any, "rows d+1 n"]  # The Jacobi fields and a particular solution, in the extremal's units.
_LEAST_REACH = 1e-3  # Of a component's own size: its unit where the forcing cannot move it.


class Units(NamedTuple):
    """What errors are measured in. Each component of G has the unit of the cost over that of its component of x."""

    states: Float[Any, "d n"]
    cost: Each

    @classmethod
    def guessed(cls, cost: Any, states: Float[Any, " d"], costates: Float[Any, " d"]) -> "Units":
        """Of one extremal, with no axis of lanes, from the size of its cost and of each component of x and G."""
        cost = xp.where(cost > 0, cost, 1)
        states = xp.where(states.max() > 0, xp.maximum(states, _LEAST_REACH * states.max()), 1)
        return cls(xp.fmin(states, cost / costates), cost)

    @property
    def pairs(self) -> Float[Any, "2d n"]:
        return xp.concatenate([self.states, self.cost / self.states])

    def rows(self, model: Model) -> Float[Any, "rows n"]:
        """Of x, G, the effort and any running cost's integral."""
        return xp.concatenate([self.pairs, *[self.cost[None]] * (1 + model.field.integrates)])

    def renewed(self, cost: Each, largest: Float[Any, "2d n"], fields: Float[Any, "2d n"]) -> "Units":
        """For extremals of this size of `cost`, along which x and G, and the rows of X and P, grow so large.

        A component's unit is how far a forcing of that cost can move it, or less if such a move is worth more.
        """
        (states, costates), (moves, prices) = xp.split(largest, 2), xp.split(fields, 2)
        reach = xp.maximum(xp.sqrt(cost * moves / prices), _LEAST_REACH * states)
        reach = xp.where(xp.isfinite(reach) & (reach > 0), reach, self.states * xp.sqrt(cost / self.cost))
        return Units(
            xp.where(cost > 0, xp.fmin(reach, cost / costates), self.states), xp.where(cost > 0, cost, self.cost)
        )


class Extremals(NamedTuple):
    nodes: Float[Any, "nodes 2d n"]  # Each phase has as many equal arcs. A march fills in any that are NaN.
    multiplier: Float[Any, "m n"]  # Of the `constraints`.
    duration: Each
    units: Units
    junctions: Junctions

    @property
    def arcs(self) -> int:
        """In each phase."""
        return len(self.nodes) // (len(self.junctions.flag) + 1)

    @classmethod
    def along(cls, model: Model, outcome: Outcome, arcs: int, junctions: Junctions) -> "Extremals":
        """One lane, from the answer of any method and its `junctions`."""
        path, d, s = outcome.path, dimension(model), junctions.edges(arcs)[:-1, 0]
        states, costates = (np.array(at(model, s)[:, :d], float) for at in (path.state, path.costate))
        multiplier: Any = outcome.multiplier[: model.counts[0] + model.counts[1]]
        if model.choices is not None:  # A limit of a free value holds back G(0) in the model, and G(τ) here.
            pull = costates[0] @ model.choices.placement[:d]
            costates[:, model.choices.rows] -= pull
            multiplier = np.concatenate([multiplier, np.maximum(-pull, 0), np.maximum(pull, 0)])
        if model.field.inequality is not None:  # On a limit the costate is not G, and at a junction G jumps.
            is_unknown = np.repeat(junctions.modes[..., 0].any(axis=1), arcs) | (np.arange(len(s)) % arcs == 0)
            states[1:][is_unknown[1:]] = np.nan
        sizes = (np.abs(part[:, :d]).max(axis=0) for part in (path.states, path.costates))
        parts = np.hstack([states, costates]), multiplier, path.duration, *Units.guessed(outcome.size, *sizes)
        nodes, multiplier, duration, *units = (np.array(part, float)[..., None] for part in parts)
        return cls(nodes, multiplier, duration, Units(*units), junctions)

    @property
    def is_finite(self) -> Bool[Any, " n"]:
        units, junctions, count = self.units, self.junctions, len(self.duration)
        parts = self.nodes, self.multiplier, junctions.times, junctions.jumps
        sizes = xp.concatenate([self.duration[None], units.cost[None], units.states])
        numbers = xp.concatenate([part.reshape(-1, count) for part in parts if part.size])
        return xp.isfinite(numbers).all(axis=0) & ((sizes > 0) & (sizes < np.inf)).all(axis=0)

    @staticmethod
    def width(model: Model, arcs: int, slots: int) -> int:
        """Of their `vectors`."""
        nodes = 2 * arcs * (slots + 1) * dimension(model)
        return nodes + constraints(model) + 2 + dimension(model) + Junctions.width(flags(model), slots)

    def vectors(self) -> Float[np.ndarray, "n numbers"]:
        """In a form that can be interpolated."""
        logarithms = xp.log(xp.stack([self.duration, self.units.cost, *self.units.states]))
        return xp.concatenate([*self.nodes, self.multiplier, logarithms, self.junctions.rows()]).T

    @classmethod
    def of_vectors(cls, model: Model, vectors: Float[np.ndarray, "n numbers"], slots: int) -> "Extremals":
        d, count = dimension(model), len(vectors)
        rows = np.array(vectors.T, float, order="C") if on_host() else vectors.T
        rows, last = xp.split(rows, [len(rows) - Junctions.width(flags(model), slots)])
        junctions = Junctions.of_rows(last, flags(model), slots)
        nodes, multiplier, logarithms = xp.split(rows, len(rows) - d - 2 - np.array([constraints(model), 0]))
        sizes = xp.exp(logarithms)
        nodes = nodes.reshape(len(nodes) // (2 * d), 2 * d, count)
        return cls(nodes, multiplier, sizes[0], Units(sizes[2:], sizes[1]), junctions)

    def first_slots(self, slots: int) -> "Extremals":
        """With room for only so many junctions."""
        return self._replace(nodes=self.nodes[: self.arcs * (slots + 1)], junctions=self.junctions.first_slots(slots))
