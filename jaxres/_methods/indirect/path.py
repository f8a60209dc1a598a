"""An extremal as a polynomial on each of the integrator's steps."""

from jaxtyping import Array, Float

from ..._numerics.adaptive import NODES
from ..._numerics.mesh import gauss, locate, piecewise
from ..._problem.model import Model
from ..interface import PolynomialPath, Values

GAUSS = gauss(len(NODES))[0]  # The fractions of a step at which a path holds its values.


class IndirectPath(PolynomialPath):
    method = "Indirect"
    inner_states: Values
    inner_costates: Values
    inner_densities: Values

    def state(self, model: Model, s: Float[Array, " k"]) -> Float[Array, "k d"]:
        return piecewise(GAUSS, self.inner_states, *locate(self.edges, s))

    def costate(self, model: Model, s: Float[Array, " k"]) -> Float[Array, "k d"]:
        return piecewise(GAUSS, self.inner_costates, *locate(self.edges, s))

    def density(self, model: Model, s: Float[Array, " k"]) -> Float[Array, "k r"]:
        if model.field.inequality is None:
            return super().density(model, s)
        return piecewise(GAUSS, self.inner_densities, *locate(self.edges, s))

    def at_gauss_nodes(self, model: Model, points: int) -> tuple[Values, Values, Values, Values | None]:
        """At its own, however many `points` would do."""
        densities = None if model.field.inequality is None else self.inner_densities
        return model.clip(self.force), self.inner_states, self.inner_costates, densities
