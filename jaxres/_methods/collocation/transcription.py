"""The nonlinear programme of one mesh, and what the interior-point method sees of it at a point.

    minimise  the cost / C − μ Σ share·log s   subject to   defects = 0,  K = 0,  g + s = 0

An `Iterate` is in the model's units, so that it outlasts a change of scaling. A `Point` and a `Step` are scaled.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from ..._numerics.arrays import Flag, Scalar, dot, epsilon, norm, ratio
from ..._numerics.driver import put, xp
from ..._numerics.mesh import Edges
from ..._problem.model import Model, State
from . import chatter
from .duration import Window
from .expansion import End, Nodes, dimension, expand_end, expand_nodes, with_integral
from .inequalities import Each, Normals, Rows, added_at_end, imposed, scaled_rows
from .radau import (
    DERIVATIVE,
    NODES,
    WEIGHTS,
    Forces,
    States,
    Weights,
    defects,
    edge_costates,
    edge_states,
    exact,
    node_weights,
)
from .riccati import AtNodes
from .scaling import Survey, Units

_MOST_ROUNDING = 1e-2  # Of a unit. A larger violation is never excused, however few digits a state has.


class Iterate(NamedTuple):
    states: States
    force: Forces
    duration: Scalar
    edges: Edges
    costates: States  # G. Times its node's Radau weight, it is the multiplier of the defect there.
    multiplier: Float[Array, " m"]  # λ, with zeros in the terminal rows that are not equalities.
    slack: Each
    dual: Each  # z, the multipliers of s > 0, over their shares.
    gap_multiplier: Each  # Those of g + s = 0, which weigh the curvature of g. They equal z at a solution.

    @property
    def spans(self) -> Weights:
        """Of an integral over time."""
        return self.duration * node_weights(self.edges)

    @property
    def widths(self) -> Float[Array, " n"]:
        return self.duration * (self.edges[1:] - self.edges[:-1])


class Step(NamedTuple):
    nodes: AtNodes
    costates: States
    multiplier: Float[Array, " m"]
    slack: Each
    dual: Each
    edges: Edges  # See `sliding`.


class Residuals(NamedTuple):
    defects: States
    terminal: Float[Array, " m"]  # K.
    gaps: Each  # g + s.


class Cost(NamedTuple):
    """In the model's units."""

    effort: Scalar
    total: Scalar  # The weighted effort with the costs.
    running: Float[Array, "n stages"]  # The running cost at the nodes.


class Point(NamedTuple):
    iterate: Iterate
    cost: Cost
    costates: States
    multiplier: Float[Array, " m"]
    slack: Each
    dual: Each
    objective: Scalar  # The cost, with any penalty on `chatter`,
    gradient: AtNodes  # and its gradient.
    residuals: Residuals
    reset: Each  # What the slacks gained, where g had more room than they did.
    soft: Bool[Array, " inequalities"]  # The rows that are neither hard nor switched off.
    rounding: Scalar  # What rounding alone leaves of the violation,
    cost_rounding: Scalar  # and of its price.
    jacobian: Float[Array, "n stages d w"]  # Of the field times its segment's width.
    rows: Float[Array, "m w"]  # Of K.
    normals: Normals
    hessian: Float[Array, "n stages w w"]  # Of the Lagrangian.

    @property
    def is_finite(self) -> Flag:
        parts = *self.residuals, self.gradient, self.jacobian, self.rows, self.hessian, self.normals.at_end
        return xp.isfinite(sum(part.sum() for part in parts) + self.objective)

    @property
    def before_slack_reset(self) -> "Point":
        return self._replace(residuals=self.residuals._replace(gaps=self.residuals.gaps - self.reset))

    @property
    def overshoot(self) -> Scalar:
        """By how much the worst inequality is broken."""
        return xp.max(self.residuals.gaps - self.slack)

    @property
    def largest_multiplier(self) -> Scalar:
        return xp.maximum(xp.max(xp.abs(self.costates)), xp.max(xp.abs(self.multiplier)))


class Stationarity(NamedTuple):
    """The gradient of the Lagrangian."""

    nodes: AtNodes
    start: Float[Array, " a"]


def _rounding(segments: int, offset: Scalar) -> Scalar:
    """Of a sum over a mesh, whose terms are of size 1 but this far from zero."""
    return xp.minimum(epsilon() * (segments + 1) * (10 + 3 * offset), _MOST_ROUNDING)


def start_of(model: Model, states: States) -> State:
    """x(0). Every node holds the free values."""
    chosen = None if model.choices is None else states[0, 0, model.choices.rows]
    return model.starting(chosen)[: dimension(model)]


def surveyed(model: Model, iterate: Iterate, nodes: Nodes, end: End) -> Survey:
    return Survey(start_of(model, iterate.states), iterate.states, iterate.spans, nodes, end)


class Transcription(NamedTuple):
    model: Model
    window: Window
    weights: Weights  # Of the first mesh, which a step may stretch. They weigh the norms and the regularisation.
    shares: Each
    imposed: Bool[Array, "n stages r"] | None

    @classmethod
    def on(cls, model: Model, edges: Edges, duration: Scalar) -> "Transcription":
        weights, window = node_weights(edges), Window.around(model, edges, duration)
        return cls(model, window, weights, Rows.of(model).shares(model, weights), imposed(model, edges, duration))

    @property
    def rows(self) -> Rows:
        return Rows.of(self.model)

    def densities(self, iterate: Iterate) -> Float[Array, "n stages r"] | None:
        """μ, the multiplier of the path inequality per unit time."""
        return ratio(self.rows.path_of(self.shares * iterate.dual), iterate.spans) if self.rows.path else None

    def terminal_multipliers(self, iterate: Iterate) -> Float[Array, " m"]:
        """Of all the model's terminal rows."""
        inequalities = self.rows.end_of(iterate.dual)[: self.rows.terminal]
        return self.model.with_costs(put(iterate.multiplier, self.model.inequalities, inequalities))

    def expand(self, iterate: Iterate) -> Survey:
        """The model along `iterate`, with the Hessians of the Lagrangian."""
        model, (states, force, duration, edges) = self.model, iterate[:4]
        weighing = iterate._replace(dual=iterate.gap_multiplier)
        by_effort = xp.zeros_like(states[..., :1]) + model.effort_weight
        multipliers = xp.concatenate([with_integral(model, -iterate.costates, 1), by_effort], axis=2)
        times, pace = model.times(edges, duration, NODES), self.window.pace(edges, duration)
        nodes = expand_nodes(model, times, states, force, multipliers, pace, self.densities(weighing))
        end = expand_end(model, duration, states[-1, -1], self.terminal_multipliers(weighing))
        return surveyed(model, iterate, nodes, end)

    def excess(self, iterate: Iterate, survey: Survey, pinned: Flag) -> Each:
        """g, not scaled. A `pinned` τ has no window."""
        room = xp.where(pinned, np.inf, self.window.room(iterate.duration))
        return self.rows.values(self.model, iterate.force, room, survey, self.imposed)

    def point(self, iterate: Iterate, survey: Survey, units: Units, pinned: Flag, relaxation: Scalar | int) -> Point:
        model, rows, (n, _, d), (nodes, end) = self.model, self.rows, iterate.states.shape, survey[-2:]
        scale, each = units.at_nodes(model), rows.units(model, n, units)
        terminal, equal = scaled_rows(model, end, units), np.arange(model.constraints) < model.counts[0]
        cost, objective, gradient = self._cost(iterate, survey, units, terminal[-1] * units.rows[-1])

        excess = self.excess(iterate, survey, pinned) / each - xp.where(rows.relaxed(model, n), relaxation, 0)
        live = excess != -np.inf
        soft, slack = live & ~rows.hard(n), iterate.slack / each
        # The slack reset (Nocedal and Wright, Numerical Optimization, Section 19.3).
        reset = xp.where(soft, xp.maximum(-excess - slack, 0), 0)
        slack = xp.where(reset > 0, -excess, slack)
        starts, widths = edge_states(survey.start, iterate.states)[:-1], iterate.widths
        residuals = Residuals(
            defects(starts, iterate.states, widths, nodes.integrands[..., :d]) / units.state[None, None],
            xp.where(equal, end.value / units.rows, 0),
            xp.where(soft, excess + slack, 0),
        )
        # A state that is far from its origin has fewer digits for its range.
        offsets = xp.abs(iterate.states[-1, -1]) / units.state
        costates = iterate.costates * (units.state / units.cost)[None, None]

        hessian, last = survey.spans[..., None] * nodes.hessian, np.s_[-1, -1, : len(end.hessian), : len(end.hessian)]
        jacobian = widths[:, None, None, None] * nodes.jacobian[:, :, :d]
        return Point(
            iterate=iterate._replace(slack=slack * each),
            cost=cost,
            costates=costates,
            multiplier=iterate.multiplier * units.rows / units.cost,
            slack=slack,
            dual=iterate.dual * each / units.cost,
            objective=objective / units.cost,
            gradient=gradient / units.cost,
            residuals=residuals,
            reset=reset,
            soft=soft,
            rounding=_rounding(n, xp.max(offsets)),
            cost_rounding=_rounding(n, xp.max(xp.abs(costates) * offsets[None, None])),
            jacobian=jacobian * (scale[None] / units.state[:, None])[None, None],
            rows=xp.where(equal[:, None], terminal, 0),
            normals=rows.normals(model, survey, units, live),
            hessian=put(hessian, last, hessian[last] + end.hessian)
            * (scale[None] * scale[:, None] / units.cost)[None, None],
        )

    def _cost(self, iterate: Iterate, survey: Survey, units: Units, by_end: Array) -> tuple[Cost, Scalar, AtNodes]:
        """Also the objective, and its gradient by the scaled unknowns. `by_end` is that of the terminal cost."""
        model, spans, nodes = self.model, survey.spans, survey.nodes
        effort, running = xp.sum(spans * iterate.force**2) / 2, nodes.integrands[..., -2] * model.field.integrates
        total, slopes = model.effort_weight * effort, model.effort_weight * nodes.jacobian[:, :, -1]
        if model.field.integrates:
            total, slopes = total + xp.sum(spans[..., 0] * running), slopes + nodes.jacobian[:, :, -2]
        gradient = spans * slopes * units.at_nodes(model)[None, None]
        if model.counts[2]:
            total, gradient = total + survey.end.value[-1], added_at_end(gradient, by_end)
        if units.chatter is None:
            return Cost(effort, total, running), total, gradient
        penalty, slopes = chatter.penalty(units.chatter, self.weights, iterate.force)
        by_force = np.s_[..., -model.field.inputs :]
        gradient = put(gradient, by_force, gradient[by_force] + slopes * units.force[None, None])
        return Cost(effort, total, running), total + penalty, gradient

    def moved(
        self, point: Point, units: Units, step: Step, length: Scalar, dual: Each, regularisation: Scalar
    ) -> Iterate:
        """After `length` times `step`, and with the scaled multipliers `dual`."""
        model, old, d = self.model, point.iterate, len(units.state)
        move = length * step.nodes * units.at_nodes(model)[None, None]
        duration, edges = old.duration, old.edges + length * step.edges
        if model.free:
            duration = duration * xp.exp(move[-1, -1, d])
            edges = self.window.edges_at(edges, duration)
        each = self.rows.units(model, len(old.force), units)
        before = point.costates, point.multiplier, old.gap_multiplier * each / units.cost
        changes = step.costates, step.multiplier, point.dual + step.dual - before[2]
        after = [value + length * change for value, change in zip(before, changes, strict=True)]
        # A regularisation above 1 inflates the step of the multipliers by as much, so that growth is taken back.
        was, would_be = self._largest(point, *before), self._largest(point, *after)
        kept = xp.where(would_be > was, xp.maximum(was / would_be, 1 / xp.maximum(regularisation, 1)), 1)
        costates, multiplier, gap_multiplier = (kept * value for value in after)
        return Iterate(
            old.states + move[..., :d],
            model.clip(old.force + move[..., -model.field.inputs :]),
            duration,
            edges,
            costates * (units.cost / units.state)[None, None],
            multiplier * (units.cost / units.rows),
            (point.slack + length * step.slack) * each,
            dual * (units.cost / each),
            gap_multiplier * (units.cost / each),
        )

    def _largest(self, point: Point, costates: States, multiplier: Array, gap_multiplier: Each) -> Scalar:
        """Of the scaled multipliers that weigh a curvature."""
        masses = xp.where(point.soft, self.shares * gap_multiplier, 0)
        return xp.max(xp.stack([xp.max(xp.abs(part)) for part in (costates, multiplier, masses)]))

    def border(self, units: Units, held: Flag) -> Float[Array, "a q"] | None:
        """How the free values move the start, and u too unless τ is `held`."""
        model, d, columns = self.model, len(units.state), []
        if model.choices is not None:
            placement = model.choices.placement[:d] * units.state[None, model.choices.rows] / units.state[:, None]
            columns.append(exact(np.eye(d + model.free, d)) @ placement)
        if model.free:
            columns.append(xp.where(held, 0, exact(np.eye(d + 1)[:, d:])))
        return xp.concatenate(columns, axis=1) if columns else None

    def stationarity(self, point: Point) -> Stationarity:
        d, weighted = point.costates.shape[2], exact(WEIGHTS)[None, :, None] * point.costates
        handed = edge_costates(point.costates)
        by_states = exact(DERIVATIVE).T[None] @ weighted
        by_states = put(by_states, np.s_[:-1, -1], by_states[:-1, -1] - handed[1:])
        nodes = point.gradient - (weighted[:, :, None] @ point.jacobian)[:, :, 0]
        nodes = added_at_end(put(nodes, np.s_[..., :d], nodes[..., :d] + by_states), point.multiplier @ point.rows)
        start = xp.concatenate([-handed[0], xp.zeros(int(self.model.free), handed.dtype)])
        return Stationarity(point.normals.added_to_gradient(nodes, self.shares * point.dual), start)

    def defect(self, point: Point) -> Scalar:
        return dot(norm(point.residuals.defects), exact(WEIGHTS)).sum()

    def violation(self, point: Point) -> Scalar:
        """θ. The defects add up along the path, and the inequalities at the nodes count as their mean."""
        _, terminal, gaps = point.residuals
        return self.defect(point) + norm(terminal) + xp.sum(self.shares * xp.abs(gaps))

    def price_of_violation(self, point: Point) -> Scalar:
        """About what it would cost to mend: the Lagrangian less the objective."""
        defects, terminal, gaps = point.residuals
        by_defects = xp.sum(exact(WEIGHTS)[None, :, None] * point.costates * defects)
        return by_defects + dot(point.multiplier, terminal) + xp.sum(self.shares * point.dual * gaps)
