"""A path of piecewise polynomials, which needs no model to evaluate; and the estimate of its error."""

from functools import partial

import numpy as np
from jaxtyping import Array, Float

from ..._numerics.arrays import Scalar, ratio
from ..._numerics.driver import add_at, optional, put, xp
from ..._numerics.mesh import Edges, combine, gauss, halved, lagrange, locate, piecewise
from ..._numerics.stepping import between_steps
from ..._problem.model import Model
from ..interface import Bisection, PolynomialPath, Seed
from .equalities import waypoint_segments
from .expansion import dimension, expand_waypoints, linearise, with_integral
from .radau import (
    FROM_START,
    INTEGRAL,
    NODES,
    STAGES,
    STEP,
    SUPPORT,
    WEIGHTS,
    Forces,
    States,
    Weights,
    defects,
    edge_costates,
    edge_states,
    exact,
    inverses,
    node_weights,
    tableau_with,
)  # fmt: skip

GAUSS = gauss(STAGES)[0]
TO_GAUSS, TO_RADAU = lagrange(NODES, GAUSS), lagrange(GAUSS, NODES)
_HALVES = halved(NODES)
_HIGHEST_TERM = np.linalg.inv(np.polynomial.chebyshev.chebvander(2 * SUPPORT - 1, STAGES))[-1:]
# Of how far the terms in its rate would move it if they did not cancel: the least scale of a state. One that a symmetry
# holds at zero has only the iteration's noise for a size.
_CANCELLED = 1e-4
LIFT = np.append(0, INTEGRAL[:, -1] / WEIGHTS[-1])  # Radau's polynomial, which rises from 0 to 1, at `SUPPORT`.


def _joined(costates: States, ends: Float[Array, "n d"]) -> Float[Array, "n stages+1 d"]:
    """G at `SUPPORT`, raised by one degree so that it meets the next segment's.

    Where μ has a point mass, the polynomial through the nodes falls far short of that. This one solves the adjoint
    equation with μ as the polynomial through its own nodes.
    """
    values = xp.concatenate([edge_costates(costates)[:, None], costates], axis=1)
    return values + exact(LIFT)[None, :, None] * (ends - costates[:, -1])[:, None]


class CollocationPath(PolynomialPath):
    method = "Collocation"
    node_states: States
    node_costates: States
    node_densities: Float[Array, "n stages r"] | None = None

    @staticmethod
    def through(
        model: Model,
        edges: Edges,
        duration: Scalar,
        states: States,
        demand: Forces,
        costates: States,
        multiplier: Float[Array, " m"],
        densities: Array | None,
        coefficients: Float[Array, "b p"] | None,
        waypoint_multiplier: Float[Array, "k m"] | None,
    ) -> "CollocationPath":
        """From values at the nodes. The `demand` is the forcing before it is clipped."""
        start = model.starting(None if model.choices is None else states[0, 0, model.choices.rows])
        final = -multiplier @ model.target(duration, states[-1, -1]).by_state
        at_edges = edge_states(start, states), xp.concatenate([edge_costates(costates), final[None]])
        jumps = None
        if waypoint_multiplier is not None:
            segments = waypoint_segments(model, edges, duration)
            rows = expand_waypoints(model, states[segments, -1, : dimension(model)]).rows
            pulls = with_integral(model, (waypoint_multiplier[:, None] @ rows)[:, 0], 0)
            jumps = add_at(xp.zeros_like(states[:, 0]), segments, -pulls)
        kind, force = (StepsPath, demand[:, :1]) if model.is_map else (CollocationPath, combine(TO_GAUSS, demand))
        return kind(
            edges,
            duration,
            *at_edges,
            force,
            states,
            costates,
            densities,
            costate_jumps=jumps,
            coefficients=coefficients,
            waypoint_multiplier=waypoint_multiplier,
        )

    @property
    def spans(self) -> Weights:
        """Of an integral over time."""
        return self.duration * node_weights(self.edges, tableau_with(self.node_states.shape[1]))

    @property
    def node_force(self) -> Forces:
        """Before it is clipped."""
        return combine(TO_RADAU, self.force)

    def effort(self, model: Model) -> Scalar:
        return xp.sum(self.spans * model.clip(self.node_force) ** 2) / 2

    @property
    def _state_values(self) -> Float[Array, "n stages+1 d"]:
        return xp.concatenate([self.states[..., :-1, None, :], self.node_states], axis=-2)

    @property
    def roughness(self) -> Scalar:
        """The largest term of the highest degree in any segment's Chebyshev series of x, over that state's range."""
        terms = xp.max(xp.abs(combine(_HIGHEST_TERM, self._state_values)), axis=(0, 1))
        return xp.max(ratio(terms, xp.ptp(self.node_states, axis=(0, 1))))

    def state(self, model: Model, s: Float[Array, " k"]) -> Float[Array, "k d"]:
        return piecewise(SUPPORT, self._state_values, *locate(self.edges, s))

    def costate(self, model: Model, s: Float[Array, " k"]) -> Float[Array, "k d"]:
        if self.node_densities is None:
            return piecewise(NODES, self.node_costates, *locate(self.edges, s))
        return piecewise(SUPPORT, _joined(self.node_costates, self.end_costates), *locate(self.edges, s))

    def density(self, model: Model, s: Float[Array, " k"]) -> Float[Array, "k r"]:
        if self.node_densities is None:
            return super().density(model, s)
        return piecewise(NODES, self.node_densities, *locate(self.edges, s))

    def at_fractions(self, model: Model, fractions: np.ndarray) -> tuple[Float[Array, "n k d"], Float[Array, "n k p"]]:
        """x and F, at these fractions of each segment."""
        states = combine(lagrange(SUPPORT, fractions), self._state_values)
        return states, self.force_at_fractions(model, fractions)

    def seed_with(self, multiplier: Float[Array, " m"]) -> Seed:
        pairs = (
            (lagrange(SUPPORT, GAUSS), self._state_values),
            (TO_GAUSS, self.node_costates),
            (TO_GAUSS, self.node_densities),
        )
        states, costates, densities = (optional(partial(combine, matrix), values) for matrix, values in pairs)
        return self.seed._replace(states=states, costates=costates, multiplier=multiplier, densities=densities)

    def _least_scale(self, jacobian: Float[Array, "k stages d d+p"], force: Array, widths: Array) -> Float[Array, " d"]:
        """From the field's derivative on segments of these `widths`. A state follows a push for its response time."""
        sizes = xp.mean(xp.where(xp.isfinite(jacobian), xp.abs(jacobian), 0), axis=1)
        sizes = xp.sum(widths[:, None, None] * sizes, axis=0)
        couplings = sizes[:, : len(sizes)]
        responses = 1 + xp.sum(xp.sqrt(couplings * couplings.T), axis=1)
        amplitudes = xp.concatenate([xp.ptp(self.states, axis=0), xp.mean(xp.abs(force), axis=(0, 1))])
        return _CANCELLED * (sizes @ amplitudes) / responses

    def bisect(self, model: Model) -> Bisection:
        """By one Newton step of the collocation equations on each half, from the path's own polynomials."""
        n, d = self.states[1:].shape

        def on_halves(nodes: np.ndarray, values: Array) -> Array:
            return combine(lagrange(nodes, _HALVES), values).reshape(2 * n, STAGES, -1)

        states, costates = on_halves(SUPPORT, self._state_values), on_halves(NODES, self.node_costates)
        force = self.force_at_fractions(model, _HALVES).reshape(2 * n, STAGES, -1)
        times = model.times(self.edges, self.duration, _HALVES)
        densities = optional(partial(on_halves, NODES), self.node_densities)
        local = linearise(model, times.reshape(2 * n, STAGES), states, force, densities)
        widths = xp.repeat(self.duration * xp.diff(self.edges) / 2, 2)
        gaps = defects(edge_states(self.states[0], states)[:-1], states, widths, local.rate).reshape(n, 2, STAGES, d)
        # In the units of each component, so that pivoting compares like with like.
        unit = xp.max(xp.abs(self.states), axis=0)
        if model.field.integrates:
            unit = put(unit, -1, xp.max(xp.abs(self.costates) * unit[None]))
        unit = xp.where(unit > 0, unit, 1)[None, None]
        matrices = inverses(
            widths[:, None, None, None] * local.jacobian[..., :d] * (unit[:, :, None] / unit[..., None])
        )
        first, second = matrices[::2], matrices[1::2]

        def forward(inverse: Array, source: States) -> States:
            return (inverse @ (source / unit).reshape(n, -1, 1)).reshape(n, STAGES, d) * unit

        def backward(inverse: Array, final: Float[Array, "n d"]) -> States:
            return (
                ((final[:, None] * unit) @ inverse[:, -d:]).reshape(n, STAGES, d) / unit / exact(WEIGHTS)[None, :, None]
            )

        early = forward(first, -gaps[:, 0])
        late = forward(second, exact(FROM_START)[None, :, None] * early[:, -1:] - gaps[:, 1])
        later = backward(second, self.end_costates)
        earlier = backward(first, edge_costates(later))
        halves = earlier, later
        if densities is not None:
            halves = _joined(earlier, edge_costates(later))[:, 1:], _joined(later, self.end_costates)[:, 1:]
            costates = on_halves(SUPPORT, _joined(self.node_costates, self.end_costates))
        fine = xp.concatenate(halves, axis=1).reshape(costates.shape)
        demand = combine(TO_GAUSS, (fine[:, :, None] @ local.jacobian[..., d:])[:, :, 0]).reshape(n, 2 * STAGES, -1)
        errors = xp.concatenate([early, late], axis=1), (fine - costates).reshape(n, -1, d)
        inside = xp.max(xp.abs(errors[0]), axis=1), xp.max(xp.abs(errors[1]), axis=1)
        least_scale = self._least_scale(local.jacobian, force, widths)
        return Bisection(self.states[1:] + late[:, -1], edge_costates(earlier), demand, inside, least_scale)


class StepsPath(CollocationPath):
    """That of a map, whose nodes are the ends of each step. Between those it is straight."""

    @property
    def node_force(self) -> Forces:
        return xp.repeat(self.force, 2, axis=1)

    @property
    def roughness(self) -> Scalar:
        return 0 * self.duration

    def state(self, model: Model, s: Float[Array, " k"]) -> Float[Array, "k d"]:
        return between_steps(self.states[:-1], self.states[1:], s)

    def costate(self, model: Model, s: Float[Array, " k"]) -> Float[Array, "k d"]:
        return between_steps(self.costates[:-1], self.end_costates, s)

    def density(self, model: Model, s: Float[Array, " k"]) -> Float[Array, "k r"]:
        if self.node_densities is None or model.holds is None:
            return super().density(model, s)
        return xp.mean(self.node_densities, axis=1)[model.holds.interval(s)]

    def seed_with(self, multiplier: Float[Array, " m"]) -> Seed:
        def constant_on_each(values: Array) -> Array:
            return xp.repeat(xp.mean(values, axis=1)[:, None], STAGES, axis=1)

        return self.seed._replace(
            force=constant_on_each(self.force),
            states=combine(lagrange(STEP.nodes, GAUSS), self.node_states),
            costates=combine(lagrange(STEP.costate_nodes, GAUSS), self.node_costates),
            multiplier=multiplier,
            densities=optional(constant_on_each, self.node_densities),
        )
