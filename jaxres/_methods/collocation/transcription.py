"""The nonlinear programme of one mesh, and what the interior-point method sees of it at a point.

    minimise  the cost / C − μ Σ share·log s   subject to   defects = 0,  K = 0,  g + s = 0

An `Iterate` is in the model's units, so that it outlasts a change of scaling. A `Point` and a `Step` are scaled.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._numerics.arrays import Flag, Scalar, dot, epsilon, norm, ratio
from ..._numerics.driver import optional, put, xp
from ..._numerics.mesh import Edges
from ..._problem.model import Model, State
from . import chatter
from .duration import Window
from .equalities import Equalities, added_at_end, added_at_waypoints, waypoint_segments
from .expansion import Passing, dimension, expand_along, expand_end, expand_waypoints, with_integral
from .inequalities import Each, Normals, Rows, imposed, scaled_rows
from .radau import (
    STEP,
    Forces,
    RadauTableau,
    States,
    Weights,
    defects,
    edge_costates,
    edge_states,
    exact,
    node_weights,
    tableau_for,
    tableau_with,
    weighted,
)
from .riccati import AtNodes
from .scaling import Survey, Units
from .subspace import Subspace

_MOST_ROUNDING = 1e-2  # Of a unit. A larger violation is never excused, however few digits a state has.


class Iterate(NamedTuple):
    states: States
    force: Forces
    duration: Scalar
    edges: Edges
    costates: States  # G. Times its node's Radau weight, it is the multiplier of the defect there.
    multiplier: Float[Array, " equalities"]  # λ, and then ν of the waypoints.
    slack: Each
    dual: Each  # z, the multipliers of s > 0, over their shares.
    gap_multiplier: Each  # Those of g + s = 0, which weigh the curvature of g. They equal z at a solution.
    subspace: Subspace | None = None  # That of a waveform, in which the forcing lies.

    @property
    def tableau(self) -> RadauTableau:
        return tableau_with(self.states.shape[1])

    @property
    def spans(self) -> Weights:
        """Of an integral over time."""
        return self.widths[:, None, None] * exact(self.tableau.weights)[None, :, None]

    @property
    def widths(self) -> Float[Array, " n"]:
        widths = self.duration * (self.edges[1:] - self.edges[:-1])
        return xp.ones_like(widths) if self.tableau is STEP else widths

    def projected(self, force: Forces) -> Forces:
        return force if self.subspace is None else self.subspace.projected(force)


class Step(NamedTuple):
    nodes: AtNodes
    costates: States
    multiplier: Float[Array, " m"]
    slack: Each
    dual: Each


class Residuals(NamedTuple):
    defects: States
    terminal: Float[Array, " equalities"]  # K, and then W of the waypoints.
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
    rows: Equalities
    normals: Normals
    hessian: Float[Array, "n stages w w"]  # Of the Lagrangian.
    force_slopes: Float[Array, "n stages 2 p"] | None  # As in `Subspace`.

    @property
    def is_finite(self) -> Flag:
        parts = *self.residuals, self.gradient, self.jacobian, *self.rows[:2], self.hessian, self.normals.at_end
        return xp.isfinite(sum(part.sum() for part in parts if part is not None) + self.objective)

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


class Transcription(NamedTuple):
    model: Model
    window: Window
    weights: Weights  # Of the first mesh, which a free τ may stretch. They weigh the norms and the regularisation.
    shares: Each
    imposed: Bool[Array, "n stages r"] | None
    waypoint_segments: Int[Array, " k"] | None

    @classmethod
    def on(cls, model: Model, edges: Edges, duration: Scalar) -> "Transcription":
        weights, window = node_weights(edges, tableau_for(model)), Window.around(model, edges, duration)
        shares, segments = Rows.of(model).shares(model, weights), waypoint_segments(model, edges, duration)
        return cls(model, window, weights, shares, imposed(model, edges, duration), segments)

    def conforming(self, iterate: Iterate) -> Iterate:
        """With the nearest forcing that any waveform allows. The shapes of a basis move with a free τ."""
        model, subspace = self.model, iterate.subspace
        if model.waveform is None:
            return iterate
        if subspace is None or subspace.slopes is not None:
            subspace = Subspace.of(model, iterate.edges, iterate.duration, self._pace(iterate))
        return iterate._replace(force=model.clip(subspace.projected(iterate.force)), subspace=subspace)

    def _pace(self, iterate: Iterate) -> Float[Array, "n stages 2"]:
        return self.window.pace(iterate.edges, iterate.duration, iterate.tableau.nodes)

    @property
    def rows(self) -> Rows:
        return Rows.of(self.model)

    def densities(self, iterate: Iterate) -> Float[Array, "n stages r"] | None:
        """μ, the multiplier of the path inequality per unit time."""
        return ratio(self.rows.path_of(self.shares * iterate.dual), iterate.spans) if self.rows.path else None

    def terminal_multipliers(self, iterate: Iterate) -> Float[Array, " m"]:
        """Of all the model's terminal rows."""
        inequalities = self.rows.end_of(iterate.dual)[: self.rows.terminal]
        own = iterate.multiplier[: self.model.constraints]
        return self.model.with_costs(put(own, self.model.inequalities, inequalities))

    def waypoint_multiplier(self, iterate: Iterate) -> Float[Array, "k m"] | None:
        own = iterate.multiplier[self.model.constraints :]
        return optional(lambda segments: own.reshape(len(segments), -1), self.waypoint_segments)

    def expand(self, iterate: Iterate) -> Survey:
        """The model along `iterate`, with the Hessians of the Lagrangian."""
        weighing = iterate._replace(dual=iterate.gap_multiplier)
        multipliers = self.terminal_multipliers(weighing), self.waypoint_multiplier(iterate)
        return self._survey(iterate, self.model.effort_weight, self.densities(weighing), *multipliers)

    def expand_costs(self, iterate: Iterate) -> Survey:
        """The same, with the Hessians of the costs alone."""
        model, zero = self.model, xp.zeros_like(iterate.states[..., :1])
        density = optional(lambda g: zero * exact(np.zeros((1, 1, *g.shape))), model.field.inequality)
        at_end = model.with_costs(xp.zeros_like(iterate.multiplier[: model.constraints]))
        return self._survey(iterate._replace(costates=xp.zeros_like(iterate.states)), 0, density, at_end, None)

    def _survey(
        self, iterate: Iterate, weight: Scalar | int, density: Array | None, at_end: Array, at_waypoints: Array | None
    ) -> Survey:
        """The Hessians are weighed by G, the effort's `weight`, and those multipliers."""
        model, (states, force, duration, edges) = self.model, iterate[:4]
        by_effort = xp.zeros_like(states[..., :1]) + weight
        multipliers = xp.concatenate([with_integral(model, -iterate.costates, 1), by_effort], axis=2)
        times = model.times(edges, duration, iterate.tableau.nodes)
        nodes = expand_along(model, times, states, force, multipliers, self._pace(iterate), density)
        end = expand_end(model, duration, states[-1, -1], at_end)
        passing = optional(lambda k: expand_waypoints(model, states[k, -1], at_waypoints), self.waypoint_segments)
        return Survey(start_of(model, states), states, iterate.spans, nodes, end, passing)

    def excess(self, iterate: Iterate, survey: Survey, pinned: Flag) -> Each:
        """g, not scaled. A `pinned` τ has no window."""
        room = xp.where(pinned, np.inf, self.window.room(iterate.duration))
        return self.rows.values(self.model, iterate.force, room, survey, self.imposed)

    def point(self, iterate: Iterate, survey: Survey, units: Units, pinned: Flag, relaxation: Scalar | int) -> Point:
        model, rows, (n, _, d), (nodes, end) = self.model, self.rows, iterate.states.shape, (survey.nodes, survey.end)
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
        values, equalities = (
            xp.where(equal, end.value, 0),
            Equalities(xp.where(equal[:, None], terminal, 0), None, None),
        )
        hessian = survey.spans[..., None] * nodes.hessian
        if (passing := survey.passing) is not None:
            values = xp.concatenate([values, passing.value.ravel()])
            equalities, hessian = self._with_waypoints(passing, units, equalities, hessian)
        residuals = Residuals(
            defects(starts, iterate.states, widths, nodes.integrands[..., :d]) / units.state[None, None],
            values / units.equalities,
            xp.where(soft, excess + slack, 0),
        )
        # A state that is far from its origin has fewer digits for its range.
        offsets = xp.abs(iterate.states[-1, -1]) / units.state
        costates = iterate.costates * (units.state / units.cost)[None, None]

        slopes = (
            None if iterate.subspace is None else iterate.subspace.force_slopes(iterate.force / units.force[None, None])
        )
        last = np.s_[-1, -1, : len(end.hessian), : len(end.hessian)]
        jacobian = widths[:, None, None, None] * nodes.jacobian[:, :, :d]
        return Point(
            iterate=iterate._replace(slack=slack * each),
            cost=cost,
            costates=costates,
            multiplier=iterate.multiplier * units.equalities / units.cost,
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
            rows=equalities,
            normals=rows.normals(model, survey, units, live),
            hessian=put(hessian, last, hessian[last] + end.hessian)
            * (scale[None] * scale[:, None] / units.cost)[None, None],
            force_slopes=slopes,
        )

    def _with_waypoints(
        self, passing: Passing, units: Units, equalities: Equalities, hessian: Array
    ) -> tuple[Equalities, Array]:
        """Their scaled rows, and the Hessian in the model's units."""
        assert units.waypoints is not None and self.waypoint_segments is not None
        others = 0, hessian.shape[-1] - len(units.state)
        rows = passing.rows * units.state[None, None] / units.waypoints.reshape(*passing.value.shape, 1)
        rows, bends = xp.pad(rows, ((0, 0), (0, 0), others)), xp.pad(passing.hessian, ((0, 0), others, others))
        equalities = equalities._replace(at_waypoints=rows, segments=self.waypoint_segments)
        return equalities, added_at_waypoints(hessian, self.waypoint_segments, bends)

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
        duration, edges = old.duration, old.edges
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
            multiplier * (units.cost / units.equalities),
            (point.slack + length * step.slack) * each,
            dual * (units.cost / each),
            gap_multiplier * (units.cost / each),
            old.subspace,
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
        d, multipliers = point.costates.shape[2], weighted(point.costates)
        handed = edge_costates(point.costates)
        by_states = exact(point.iterate.tableau.derivative).T[None] @ multipliers
        by_states = put(by_states, np.s_[:-1, -1], by_states[:-1, -1] - handed[1:])
        nodes = point.gradient - (multipliers[:, :, None] @ point.jacobian)[:, :, 0]
        nodes = point.rows.added_to_gradient(put(nodes, np.s_[..., :d], nodes[..., :d] + by_states), point.multiplier)
        start = xp.concatenate([-handed[0], xp.zeros(int(self.model.free), handed.dtype)])
        return Stationarity(point.normals.added_to_gradient(nodes, self.shares * point.dual), start)

    def defect(self, point: Point) -> Scalar:
        return dot(norm(point.residuals.defects), exact(point.iterate.tableau.weights)).sum()

    def violation(self, point: Point) -> Scalar:
        """θ. The defects add up along the path, and the inequalities at the nodes count as their mean."""
        _, terminal, gaps = point.residuals
        return self.defect(point) + norm(terminal) + xp.sum(self.shares * xp.abs(gaps))

    def price_of_violation(self, point: Point) -> Scalar:
        """About what it would cost to mend: the Lagrangian less the objective."""
        defects, terminal, gaps = point.residuals
        by_defects = xp.sum(weighted(point.costates) * defects)
        return by_defects + dot(point.multiplier, terminal) + xp.sum(self.shares * point.dual * gaps)
