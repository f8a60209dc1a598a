"""What descent sees at a point z: the path, the projection onto the constraint, and the merit.

The merit is the augmented Lagrangian ½|z|² + λ·c + ½ρ|T c|², with λ and T frozen at the last accepted point.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._numerics.arrays import Flag, Scalar, dot, epsilon, magnitudes, norm, ratio
from ..._problem.model import Model, State
from ..interface import Seed
from .path import advance, quadrature
from .projection import Box, Projection, Vector, project
from .rollout import Constraint, linearise
from .settings import Settings

_PENALTY, _FIRM_PENALTY = 10.0, 1000.0


class Point(NamedTuple):
    z: Vector
    duration: Scalar
    states: Float[Array, "n+1 d"]
    costates: Float[Array, "n+1 d"]
    transform: Float[Array, "m m"]
    residual: Float[Array, " m"]
    weights: Float[Array, " m"]
    multiplier: Float[Array, " m"]
    gradient: Vector
    merit: Scalar
    miss: Scalar  # The worst constraint, relative to the size of the state.
    stationarity: Scalar
    deficient: Flag

    def merit_of(self, z: Vector, c: Float[Array, " m"]) -> Scalar:
        residual = dot(self.transform, c)
        return dot(z, z) / 2 + dot(_PENALTY / 2 * residual - self.weights, residual)

    def restored_by(self, c: Float[Array, " m"], merit: Scalar) -> Flag:
        """Whether a short step has halved the distance to the constraint, at a `merit` that a firmer penalty accepts.

        Across the constraint, the Lagrangian can curve more than the usual penalty, which then cuts back every step.
        """
        before, after = norm(self.residual), norm(dot(self.transform, c))
        lower = merit - self.merit < _FIRM_PENALTY / 2 * (before**2 - after**2)
        return lower & (after < before / 2) & (before < 0.05 * norm(self.z))


class Trial(NamedTuple):
    point: Point
    c: Float[Array, " m"]
    projection: Projection
    finite: Flag
    rounding: Scalar  # In the merit.
    error: Scalar  # The distance from the optimum at this duration, in which `stationarity` is the tolerance.
    feasible: Flag
    kinked: Flag  # The path is finite, but K or its derivative is not at the end.

    def slope(self, step: Vector) -> Scalar:
        """The derivative of this point's own merit along `step`."""
        pull = self.projection.weights - _PENALTY * self.projection.residual
        return dot(self.point.z, step) - dot(pull, dot(self.projection.rows, step))


class Merit(NamedTuple):
    """On the mesh of `seed`."""

    settings: Settings
    model: Model
    seed: Seed

    def whitening(self, duration: Scalar) -> Float[Array, "n q p"]:
        root = jnp.sqrt(quadrature(self.seed.edges, 1, self.settings.points)) * jnp.sqrt(duration)
        return jnp.broadcast_to(root, self.seed.force.shape)

    def box(self, duration: Scalar) -> Box | None:
        bounds = self.model.bounds
        return None if bounds is None else (bounds[:, None, None] * self.whitening(duration)[None]).reshape(2, -1)

    def unevaluated(self, z: Vector) -> Point:
        """A point of the right shapes at the seed's duration, for a loop whose first pass fills it in."""
        m, zero = self.model.constraints, jnp.zeros_like(self.seed.duration)
        path, weights = jnp.zeros((len(self.seed.edges), self.model.x0.size), z.dtype), jnp.zeros(m, z.dtype)
        return Point(
            z, self.seed.duration, path, path, jnp.zeros((m, m), z.dtype), weights, weights, weights,
            jnp.zeros_like(z), zero, zero, zero, jnp.array(False),
        )  # fmt: skip

    def evaluate(self, z: Vector, duration: Scalar) -> Trial:
        settings, model = self.settings, self.model
        root, box = self.whitening(duration), self.box(duration)
        z = z if box is None else jnp.clip(z, *box)
        times, force = duration * self.seed.edges, z.reshape(root.shape) / root
        states, c, by_state, by_force = linearise(
            settings.solver, model.field, Constraint(model.terminal), times, model.x0, force
        )
        jacobian = (jnp.moveaxis(by_force, 2, 0) / root[None]).reshape(len(c), -1)
        scale = dot(jnp.abs(by_state[-1]), magnitudes(states))
        size, miss = norm(z), jnp.max(jnp.where(c == 0, 0, jnp.abs(c) / scale))
        unforced = (size == 0) & (miss <= 1e-3 * settings.constraint)
        c = jnp.where(unforced, 0, c)
        projection = project(z, c, jacobian, box, settings.constraint * scale)
        multiplier, gradient = projection.multiplier, projection.tangent(z)
        reach = norm(dot(jnp.abs(projection.transform), scale))  # A forcing of this size moves the state by its own.
        distance = jnp.maximum(norm(projection.residual) - 4 * epsilon() * reach, 0)
        stationarity = norm(gradient if box is None else projection.step)
        error = jnp.maximum(stationarity, distance * (10 * settings.stationarity / settings.constraint))
        costates = -jnp.sum(by_state * multiplier[None, :, None], axis=1)
        point = Point(
            z, duration, states, costates, projection.transform, projection.residual, projection.weights, multiplier,
            gradient, size, miss, ratio(stationarity, size), projection.deficient,
        )  # fmt: skip
        point = point._replace(merit=point.merit_of(z, c))
        finite = jnp.isfinite(point.merit + error + jnp.sum(states) + jnp.sum(c) + jnp.sum(by_state[0]))
        rounding = 10 * epsilon() * (size**2 + dot(jnp.abs(multiplier), scale))
        error = jnp.where(error == 0, 0, error / size)
        kinked = jnp.isfinite(jnp.sum(states)) & ~jnp.isfinite(jnp.sum(c) + jnp.sum(by_state[-1]))
        return Trial(point, c, projection, finite, rounding, error, miss <= settings.constraint, kinked)

    def along(self, trial: Trial, move: Vector) -> Scalar:
        """Differentiable, for optimisers with a line search of their own."""
        point, model = trial.point, self.model
        z, root = point.z + trial.projection.tangent(move), self.whitening(point.duration)
        times = point.duration * self.seed.edges

        def segment(x: State, inputs: tuple[Scalar, Scalar, Array]) -> tuple[State, None]:
            return advance(self.settings.solver, model.field, *inputs, x), None

        end = jax.lax.scan(segment, model.x0, (times[:-1], jnp.diff(times), z.reshape(root.shape) / root))[0]
        return point.merit_of(z, model.terminal(point.duration, end))
