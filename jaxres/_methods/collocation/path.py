"""A path of piecewise polynomials, which needs no model to evaluate; and the estimate of its error."""

import numpy as np
from jaxtyping import Array, Float

from ..._numerics.arrays import Scalar
from ..._numerics.driver import on_host, xp
from ..._numerics.mesh import Edges, combine, gauss, halved, lagrange, locate, piecewise, within
from ..._problem.model import Model
from ..interface import Bisection, PolynomialPath, Seed
from .radau import (
    FROM_START,
    NODES,
    STAGES,
    SUPPORT,
    WEIGHTS,
    States,
    defects,
    edge_costates,
    edge_states,
    exact,
    expand_field,
    inverses,
)  # fmt: skip
from .riccati import Unknowns

GAUSS = gauss(STAGES)[0]
TO_GAUSS, TO_RADAU = lagrange(NODES, GAUSS), lagrange(GAUSS, NODES)
_HALVES = halved(NODES)


class CollocationPath(PolynomialPath):
    node_states: States
    node_costates: States

    @classmethod
    def through(cls, model: Model, edges: Edges, duration: Scalar, unknowns: Unknowns) -> "CollocationPath":
        """The forcing of `unknowns` is BᵀG, before it is clipped."""
        states, demand, costates, multiplier = unknowns
        final = -multiplier @ model.target(duration, states[-1, -1]).by_state
        at_edges = edge_states(model.x0, states), xp.concatenate([edge_costates(costates), final[None]])
        return cls(edges, duration, *at_edges, combine(TO_GAUSS, demand), states, costates)

    @property
    def _state_values(self) -> Float[Array, "n stages+1 d"]:
        return xp.concatenate([self.states[..., :-1, None, :], self.node_states], axis=-2)

    def state(self, model: Model, s: Float[Array, " k"]) -> Float[Array, "k d"]:
        return piecewise(SUPPORT, self._state_values, *locate(self.edges, s))

    def costate(self, model: Model, s: Float[Array, " k"]) -> Float[Array, "k d"]:
        return piecewise(NODES, self.node_costates, *locate(self.edges, s))

    def seed_with(self, multiplier: Float[Array, " m"]) -> Seed:
        """On the host, also of a batch of paths."""
        pairs = (lagrange(SUPPORT, GAUSS), self._state_values), (TO_GAUSS, self.node_costates)
        states, costates = (matrix @ values if on_host() else combine(matrix, values) for matrix, values in pairs)
        return self.seed._replace(states=states, costates=costates, multiplier=multiplier)

    def bisect(self, model: Model) -> Bisection:
        """By one Newton step of the collocation equations on each half, from the path's own polynomials."""
        n, d = self.states[1:].shape

        def on_halves(nodes: np.ndarray, values: Array) -> Array:
            return combine(lagrange(nodes, _HALVES), values).reshape(2 * n, STAGES, -1)

        states, costates = on_halves(SUPPORT, self._state_values), on_halves(NODES, self.node_costates)
        force, times = model.clip(on_halves(GAUSS, self.force)), self.duration * within(self.edges, _HALVES)
        local = expand_field(model, times.reshape(2 * n, STAGES), states, force, costates)
        widths = xp.repeat(self.duration * xp.diff(self.edges) / 2, 2)
        gaps = defects(edge_states(self.states[0], states)[:-1], states, widths, local.rate).reshape(n, 2, STAGES, d)
        # In the units of each component, so that pivoting compares like with like.
        unit = xp.max(xp.abs(self.states), axis=0)
        unit = xp.where(unit > 0, unit, 1)[None, None]
        matrices = inverses(widths, local.jacobian[..., :d] * (unit[:, :, None] / unit[..., None]))
        first, second = matrices[::2], matrices[1::2]

        def forward(inverse: Array, source: States) -> States:
            return (inverse @ (source / unit).reshape(n, -1, 1)).reshape(n, STAGES, d) * unit

        def backward(inverse: Array, final: Float[Array, "n d"]) -> States:
            return (
                ((final[:, None] * unit) @ inverse[:, -d:]).reshape(n, STAGES, d) / unit / exact(WEIGHTS)[None, :, None]
            )

        early = forward(first, -gaps[:, 0])
        late = forward(second, exact(FROM_START)[None, :, None] * early[:, -1:] - gaps[:, 1])
        later = backward(second, self.costates[1:])
        earlier = backward(first, edge_costates(later))
        fine = xp.concatenate([earlier, later], axis=1).reshape(costates.shape)
        demand = combine(TO_GAUSS, (fine[:, :, None] @ local.jacobian[..., d:])[:, :, 0]).reshape(n, 2 * STAGES, -1)
        errors = xp.concatenate([early, late], axis=1), (fine - costates).reshape(n, -1, d)
        inside = xp.max(xp.abs(errors[0]), axis=1), xp.max(xp.abs(errors[1]), axis=1)
        return Bisection(self.states[1:] + late[:, -1], edge_costates(earlier), demand, inside)
