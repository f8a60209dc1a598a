"""A piecewise polynomial forcing and the path that it drives."""

from collections.abc import Callable

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..._numerics.arrays import Scalar, constant
from ..._numerics.mesh import Edges, gauss, interpolate, locate, within
from ..._numerics.stepping import step
from ..._problem.model import Force, Model, State
from ..._problem.solution import Path
from ..interface import Kick, Seed

Values = Float[Array, "n q p"]


def advance(
    solver: diffrax.AbstractSolver,
    field: Callable[[Scalar, State, Force], State],
    t: Scalar,
    width: Scalar,
    force: Float[Array, "q p"],
    x: State,
    span: tuple[ArrayLike, ArrayLike] = (0.0, 1.0),
) -> State:
    """Steps over the fractions `span` of the segment that starts at `t`."""
    nodes = gauss(len(force))[0]
    return step(solver, lambda s, y: width * field(t + s * width, y, interpolate(nodes, force, s)), *span, x)


def quadrature(edges: Edges, duration: Scalar | float, points: int) -> Float[Array, "n q 1"]:
    """Weights w for which the effort is exactly ½Σ w F², so that it is ½|z|² in the variables z = √w F."""
    return (duration * (edges[1:] - edges[:-1]))[:, None, None] * constant(gauss(points)[1])[None, :, None]


def resample(seed: Seed, edges: Edges, points: int) -> Seed:
    """The forcing on `edges`. Past its own end it is extrapolated a little, then held."""

    def value(s: Scalar) -> Force:
        k, fraction = locate(seed.edges, s)
        return interpolate(gauss(seed.force.shape[1])[0], seed.force[k], jnp.minimum(fraction, 1.3))

    return seed._replace(edges=edges, force=jax.vmap(jax.vmap(value))(within(edges, gauss(points)[0])))


def kick_direction(kick: Kick, segments: int, points: int) -> Float[Array, " z"]:
    """The kick as a unit vector in z."""
    nodes, weights = gauss(points)
    s = (np.arange(segments)[:, None] + nodes).ravel() / segments
    cosines = np.cos(np.pi * np.outer(s, np.arange(len(kick.modes)))) * np.tile(np.sqrt(weights), segments)[:, None]
    direction = jnp.matmul(constant(cosines), kick.modes).ravel()
    return direction / jnp.linalg.norm(direction)


class Feedback(eqx.Module):
    """δF = shaping·v + gain·δx on each segment: variables v in which an unstable path is well conditioned."""

    shaping: Float[Array, "n r r"]
    gain: Float[Array, "n r d"]


class DirectPath(Path):
    """Between edges, x and G come from a part of one step, so they are as accurate there as at the edges."""

    force: Values
    feedback: Feedback | None
    solver: diffrax.AbstractSolver = eqx.field(static=True)

    @property
    def seed(self) -> Seed:
        return Seed(self.edges, self.duration, self.force, 0 * self.duration)

    def forcing(self, model: Model, s: Scalar) -> Force:
        k, fraction = locate(self.edges, s)
        return model.clip(interpolate(gauss(self.force.shape[1])[0], self.force[k], fraction))

    def state(self, model: Model, s: Scalar) -> State:
        k, fraction = locate(self.edges, s)
        return self._advance(model, k, self.states[k], (0.0, fraction))

    def costate(self, model: Model, s: Scalar) -> State:
        k, fraction = locate(self.edges, s)
        pull_back = jax.vjp(lambda x: self._advance(model, k, x, (fraction, 1.0)), self.state(model, s))[1]
        return pull_back(self.costates[k + 1])[0]

    def _advance(self, model: Model, k: Array, x: State, span: tuple[ArrayLike, ArrayLike]) -> State:
        t, width = self.duration * self.edges[k], self.duration * (self.edges[k + 1] - self.edges[k])
        return advance(self.solver, model.field, t, width, self.force[k], x, span)

    def padded(self, segments: int) -> "DirectPath":
        """The same path, with segments of zero width added at its end."""

        def pad(array: Array) -> Array:
            return jnp.pad(array, [(0, segments - len(self.force))] + [(0, 0)] * (array.ndim - 1), mode="edge")

        arrays = pad(self.states), pad(self.costates), pad(self.force)
        return DirectPath(pad(self.edges), self.duration, *arrays, None, self.solver)
