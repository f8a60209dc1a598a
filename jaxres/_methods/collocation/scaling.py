"""The units that make the unknowns, the constraints and the cost of size 1. They are found from the path itself.

A state's unit is the range that it moves over, never its distance from zero. A constraint's is how far a unit of the
states moves it, and so is the cost's. So nothing depends on the origins and the units in which a problem is stated.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from ..._numerics.arrays import Flag, Scalar, by_precision, constant, dot, epsilon, ratio
from ..._numerics.driver import fori_loop, optional, put, xp
from ..._problem.field import Terminal
from ..._problem.model import Force, Model, State
from . import chatter
from .expansion import EndExpansion, NodeExpansion, Passing, dimension
from .options import OPTIONS
from .radau import Forces, States, Weights

CHEAP = 0.01  # Where the effort is a smaller share of the cost, the forcing is all but bang-bang or singular.
NEGLIGIBLE_FORCE = 1e-3  # Of the tolerance, times the natural size of the forcing: what is less is rounding.
_DEPTH = 12  # Integrations through which the forcing's effect is followed.
SHARE_OF_MOVE = 0.1  # Of what the forcing could do to a component: its unit, if it happens to stay still.
_DRIFT = 4  # The factor by which a unit may be off before all are renewed.
_FALL = 10  # The forcing may pass near zero on its way, so a unit falls by no more than this at a time.
_NOISE = 1e-12, 1e-7  # Of the largest unit, in float64 and float32: the least that any state's may be.
ROUNDINGS = 100  # Of a state, which interpolation or a rate that cancels can leave.
_UNUSED = 1e-2  # Of its natural size: the unit of an input that has no price, and is not used.
_FLAT = 1e-6  # Of what its curvature could add to a cost: its unit where it has no slope, as at a perfect fit.
_SLIGHT = 1e-4  # Of what the forcing could do: a state that moves less says nothing of the path's pace.


class Units(NamedTuple):
    state: State
    force: Force
    cost: Scalar
    rows: Float[Array, " m"]  # Of the terminal rows,
    path: Float[Array, " r"] | None  # and of the path inequality.
    chatter: Force | None  # Its price, which is renewed with the units. Only a problem with costs has one.
    waypoints: Float[Array, " rows"] | None = None

    @property
    def equalities(self) -> Float[Array, " equalities"]:
        return self.rows if self.waypoints is None else xp.concatenate([self.rows, self.waypoints])

    @property
    def scaled_chatter(self) -> Force | None:
        return optional(lambda prices: prices * self.force**2 / self.cost, self.chatter)

    def _lengths(self) -> Array:
        prices = optional(lambda prices: xp.maximum(prices, SHARE_OF_MOVE), self.scaled_chatter)
        return xp.hstack([part for part in self._replace(cost=xp.sqrt(self.cost), chatter=prices) if part is not None])

    def growth_from(self, old: "Units") -> Scalar:
        """The logarithm of the factor by which the most changed has grown."""
        changes = xp.log(self._lengths() / old._lengths())
        return changes[xp.argmax(xp.abs(changes))]

    def differ(self, other: "Units") -> Flag:
        return xp.any(xp.abs(xp.log(self._lengths() / other._lengths())) > np.log(_DRIFT))

    def at_nodes(self, model: Model) -> Float[Array, " w"]:
        return _at_nodes(model, self.state, self.force)


def _at_nodes(model: Model, state: State, force: Force) -> Float[Array, " w"]:
    return xp.concatenate([state, xp.ones(int(model.free), state.dtype), force])


def _finite(values: Array) -> Array:
    return xp.where(xp.isfinite(values), values, 0)


class Survey(NamedTuple):
    """A path, and the model along it."""

    start: State
    states: States
    spans: Weights  # Of an integral over time.
    nodes: NodeExpansion
    end: EndExpansion
    passing: Passing | None = None

    @property
    def ranges(self) -> State:
        states, start = self.states, self.start
        highest, lowest = xp.maximum(xp.max(states, axis=(0, 1)), start), xp.minimum(xp.min(states, axis=(0, 1)), start)
        return self.beyond_rounding(highest - lowest)

    def beyond_rounding(self, distances: State) -> State:
        """Zero for those that the rounding of the start explains."""
        return xp.where(distances > ROUNDINGS * epsilon() * xp.abs(self.start), distances, 0)

    def paces(self, ranges: State) -> State:
        """Each state's typical speed while it moves, over its range."""
        ends = self.states[:, -1]
        moves = xp.abs(ends - xp.concatenate([self.start[None], ends[:-1]]))
        speeds = ratio(moves, xp.sum(self.spans, axis=1))
        return ratio(xp.sum(moves * speeds, axis=0), xp.sum(moves, axis=0) * ranges)

    def cost_slopes(self, model: Model) -> Float[Array, " w"]:
        """By a change in each unknown that is held for the whole duration."""
        slopes = _with_force(model, xp.abs(self.end.rows[-1]) * model.counts[2])
        if model.field.integrates:
            slopes = slopes + xp.sum(self.spans * xp.abs(self.nodes.jacobian[:, :, -2]), axis=(0, 1))
        return _finite(slopes)

    def bends(self, model: Model) -> Float[Array, " w"]:
        """The curvatures that go with those slopes, if the Hessians are of the costs alone."""
        running = xp.sum(self.spans * xp.abs(xp.diagonal(self.nodes.hessian, axis1=2, axis2=3)), axis=(0, 1))
        return _finite(running + _with_force(model, xp.abs(xp.diagonal(self.end.hessian))))


def _with_force(model: Model, values: Float[Array, " a"]) -> Float[Array, " w"]:
    return xp.concatenate([values, xp.zeros(model.field.inputs, values.dtype)])


class Couplings(NamedTuple):
    """The largest sizes of the field's derivatives along a path."""

    states: Float[Array, "d d"]
    inputs: Float[Array, "d p"]
    rates: State  # One over the time for which each state follows a push.

    @classmethod
    def along(cls, model: Model, survey: Survey) -> "Couplings":
        d = dimension(model)
        sizes = xp.max(_finite(xp.abs(survey.nodes.jacobian[:, :, :d])), axis=(0, 1))
        rates = xp.sqrt(xp.max(sizes[:, :d] * sizes[:, :d].T, axis=1))
        return cls(sizes[:, :d], sizes[:, -model.field.inputs :], xp.maximum(rates, 1 / xp.sum(survey.spans)))

    def spread(self, pushes: Float[Array, "d k"], depth: int = _DEPTH) -> Float[Array, "d k"]:
        """About how far the states move under each column of `pushes`, by the strongest chain of couplings."""
        gains = (self.states / self.rates[:, None])[..., None]

        def follow(_: int, moves: Array) -> Array:
            return xp.maximum(moves, xp.max(gains * moves[None], axis=1))

        return fori_loop(0, min(len(pushes) - 1, depth), follow, pushes / self.rates[:, None])

    def moves(self, force: Force) -> State:
        return self.spread(xp.max(self.inputs * force[None], axis=1)[:, None])[:, 0]

    def drift(self, survey: Survey) -> State:
        """About how far each state moves by itself."""
        speeds = xp.max(_finite(xp.abs(survey.nodes.integrands[..., : len(self.rates)])), axis=(0, 1))
        return self.spread(speeds[:, None], depth=1)[:, 0]


def _budget(model: Model) -> Scalar:
    assert isinstance(model.terminal, Terminal) and model.terminal.budget is not None
    return model.terminal.budget


def natural_force(model: Model, survey: Survey, couplings: Couplings, sizes: State) -> Force:
    """The size of forcing to expect: enough to move each state by its size, and what the costs call for.

    The effort gives all inputs one unit. With no weight on it, each has its own.
    """
    (d, p), priced, duration = couplings.inputs.shape, model.effort_weight > 0, xp.sum(survey.spans)
    if model.field.spends:
        return xp.full(p, xp.sqrt(2 * _budget(model) / duration))
    reach = xp.broadcast_to(couplings.moves(xp.ones(p, sizes.dtype))[:, None], (d, p))
    if model.weight is not None:
        reach = xp.where(priced, reach, couplings.spread(couplings.inputs))
    needed = xp.max(ratio(sizes[:, None], reach), axis=0)
    if model.has_cost:  # By Newton's step in each unknown alone.
        slopes, bends, price = survey.cost_slopes(model), survey.bends(model), model.effort_weight * duration
        by_states = xp.max(ratio(slopes[:d, None] * reach, price + bends[:d, None] * reach**2), axis=0)
        direct = ratio(slopes[-p:], price + bends[-p:])
        needed = xp.maximum(needed, xp.maximum(by_states, xp.where(priced, xp.max(direct), direct)))
    if model.bounds is None:
        return xp.where(needed > 0, needed, 1)
    most = xp.max(xp.abs(model.bounds), axis=0)
    most = xp.where(priced, xp.max(most), most)
    most = xp.where(most > 0, most, np.inf)
    return xp.where(
        (needed > 0) & (priced | xp.isinf(most)), xp.minimum(needed, most), xp.where(xp.isfinite(most), most, 1)
    )


def state_units(model: Model, sizes: State, moves: State, present: State) -> State:
    """From the ranges of the states, how far the forcing `moves` them, and their `present` values."""
    units = xp.maximum(sizes, SHARE_OF_MOVE * moves)
    if model.field.spends:
        units = put(units, -1, xp.maximum(sizes[-1], SHARE_OF_MOVE * _budget(model)))
    largest = xp.where(xp.max(units) > 0, xp.max(units), 1)
    size = xp.maximum(xp.abs(present), xp.abs(model.x0[: len(units)]))
    # With a smaller unit than this, one state's rounding would hide the violation of all the constraints.
    least = epsilon() ** 0.5 * size
    at_rest = (moves <= ROUNDINGS * epsilon() * size) & (sizes <= least)
    units = xp.maximum(units, xp.maximum(least, by_precision(*_NOISE) * largest))
    units = xp.where(at_rest, xp.where(size > 0, size, largest), units)
    return units if model.choices is None else put(units, model.choices.rows, _free_units(model, units, present))


def _free_units(model: Model, units: State, present: State) -> Float[Array, " k"]:
    """A free start has the unit of its state. A free parameter has no range, so its size stands in."""
    assert model.choices is not None
    rows, (low, high) = model.choices.rows, model.choices.limits
    own = xp.max(model.choices.placement[: model.size] * units[: model.size, None], axis=0)
    size = xp.maximum(xp.abs(present[rows]), xp.abs(model.x0[rows]))
    size = xp.where(size > 0, size, xp.where(xp.isfinite(high - low), high - low, 1))
    return xp.where(own > 0, own, xp.where(high > low, xp.minimum(size, high - low), size))


def _constraint_units(moves: Array, values: Array) -> Array:
    units = xp.maximum(_finite(moves), SHARE_OF_MOVE * _finite(xp.abs(values)))
    return xp.where(units > 0, units, 1)


def force_sizes(model: Model, force: Forces, spans: Weights) -> Force:
    squares = xp.sum(spans * force**2, axis=(0, 1)) / xp.sum(spans)
    return xp.sqrt(xp.where(model.effort_weight > 0, xp.sum(squares), squares))


class Scaling(NamedTuple):
    """Finds the units at any point of one iteration."""

    natural: Force
    negligible: Scalar  # As a share of that: a smaller forcing is rounding.
    bends: Float[Array, " w"]  # Of the costs, at the start.
    least: State | int = 0  # A state that moves less is at rest, but for what a perturbation has left.

    @classmethod
    def about(cls, model: Model, survey: Survey, natural: Force, tolerance: float) -> "Scaling":
        return cls(natural, constant(NEGLIGIBLE_FORCE * tolerance), survey.bends(model))

    def first_units(self, model: Model, survey: Survey, force: Force, least: State, warm: Flag) -> Units:
        """A start that is not `warm` may lie where the costs have no slope, so their curvature counts too."""
        reach = Couplings.along(model, survey).moves(force)
        least = xp.maximum(least, xp.where(warm, 0, OPTIONS.share_of_reach * reach))
        units = self._replace(negligible=0 * self.negligible).units(model, survey, force, least)
        curved = SHARE_OF_MOVE * dot(self.bends, units.at_nodes(model) ** 2)
        return units._replace(cost=xp.maximum(units.cost, xp.where(warm, 0, curved)))

    def renewed(self, model: Model, survey: Survey, force: Forces, old: Units, shrinks: Flag) -> Units:
        kept = xp.where(shrinks, 1 / _FALL, 1)
        size = xp.maximum(force_sizes(model, force, survey.spans), kept * old.force)
        new = self.units(model, survey, size, xp.where(shrinks, self.least, old.state))
        return new._replace(cost=xp.maximum(new.cost, kept**2 * old.cost))

    def units(self, model: Model, survey: Survey, force: Force, least: State) -> Units:
        """For a `force` of about this size, and states that move by at `least` this much."""
        force = xp.maximum(force, xp.where(model.effort_weight > 0, self.negligible, _UNUSED) * self.natural)
        state = _moved_by(model, survey, force, least)
        at_nodes, nodes, end = _at_nodes(model, state, force), survey.nodes, survey.end
        rows, path = _constraint_units(dot(xp.abs(end.rows), at_nodes[: -len(force)]), end.value), None
        if nodes.normals is not None:
            moves = xp.mean(dot(_finite(xp.abs(nodes.normals)), at_nodes), axis=(0, 1))
            path = _constraint_units(moves, xp.max(nodes.excess, axis=(0, 1)))
        rows, duration = put(rows, -1, 1) if model.counts[2] else rows, xp.sum(survey.spans)
        effort, waypoints = model.effort_weight * force[0] ** 2 * duration, None
        if (passing := survey.passing) is not None:
            waypoints = _constraint_units(dot(xp.abs(passing.rows), state), passing.value).ravel()
        if not model.has_cost:
            return Units(state, force, xp.where(effort > 0, effort, 1), rows, path, None, waypoints)
        costs = xp.maximum(dot(survey.cost_slopes(model), at_nodes), _FLAT * dot(self.bends, at_nodes**2))
        prices = None
        if model.waveform is None:
            price = chatter.price(nodes, len(state), len(force), duration)
            prices = _finite(xp.where(effort < CHEAP * costs, price, 0))
        cost = xp.maximum(effort, costs)
        return Units(state, force, xp.where(cost > 0, cost, 1), rows, path, prices, waypoints)


def _moved_by(model: Model, survey: Survey, force: Force, least: State) -> State:
    """The states' units. A forcing that moves the path quickly does not also push one way for the whole duration."""
    couplings, ranges = Couplings.along(model, survey), survey.ranges
    pace = xp.max(xp.where(ranges > _SLIGHT * couplings.moves(force), survey.paces(ranges), 0))
    moves = couplings._replace(rates=xp.maximum(couplings.rates, pace)).moves(force)
    units = state_units(model, xp.maximum(ranges, least), moves, survey.states[-1, -1])
    # The rounding of the states that a rate reads moves its state too, and must stay small beside the unit.
    return xp.maximum(units, epsilon() ** 0.5 * dot(couplings.states, xp.abs(survey.start)) / couplings.rates)
