"""What descent sees at a point z: the path, the projection onto the constraint, and the merit.

The merit is the augmented Lagrangian ½|z|² + λ·c + ½ρ|T c|², with λ and T frozen at the last accepted point.

With costs Φ, the objective is (½|z|² + Φ)/σ, where σ estimates how much more than the effort alone it curves.
"""

from functools import partial
from typing import Any, NamedTuple

from jaxtyping import Array, Float

from ..._numerics.arrays import Flag, Scalar, dot, epsilon, magnitudes, norm, ratio
from ..._numerics.driver import optional, put, xp
from ..._numerics.mesh import Edges, quadrature
from ..._problem.model import Force, Model
from ..interface import Seed, Values
from .path import final_force, linearise, unwhitened
from .projection import Box, Projection, Vector, project
from .rollout import advance, integrate

# ρ. The effort's own curvature is 1, so this dominates it without making a narrow valley. A penalty of 1 fails
# test_the_summary_says_when_starts_disagreed.
_PENALTY = 10.0
# ρ for a step that only restores the constraint, from no farther off than this share of |z|. Without it,
# test_saddle_is_reported_and_left[direct] takes over twice the work.
_RESTORATION_PENALTY, _SHORT = 1000.0, 0.05
_ALREADY_MET = 1e-3  # Of the tolerance. A target met this closely with no forcing needs none.
_TIGHTER = 10  # The distance to the constraint costs effort at first order, so it is held this much tighter.


class Costs(NamedTuple):
    value: Scalar  # Φ.
    hessian_scale: Scalar  # σ.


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
    constraint_error: Scalar  # The worst constraint, relative to the size of the state.
    stationarity: Scalar
    deficient: Flag
    costs: Costs | None

    def merit_of(self, z: Vector, c: Float[Array, " m"]) -> Scalar:
        residual, objective = dot(self.transform, c), dot(z, z) / 2
        if self.costs is not None:
            objective = (objective + c[-1]) / self.costs.hessian_scale
        return objective + dot(_PENALTY / 2 * residual - self.weights, residual)

    @property
    def cost(self) -> Scalar | None:
        return optional(lambda costs: dot(self.z, self.z) / 2 + costs.value, self.costs)

    def scaled(self, vector: Vector) -> Vector:
        """Over σ."""
        return vector if self.costs is None else vector / self.costs.hessian_scale

    def restored_by(self, c: Float[Array, " m"], merit: Scalar) -> Flag:
        """Whether a short step has halved the distance to the constraint, at a `merit` that a larger penalty accepts.

        Across the constraint, the Lagrangian can curve more than the usual penalty, which then cuts back every step.
        """
        before, after = norm(self.residual), norm(dot(self.transform, c))
        lower = merit - self.merit < _RESTORATION_PENALTY / 2 * (before**2 - after**2)
        return lower & (after < before / 2) & (before < _SHORT * norm(self.z))


class Trial(NamedTuple):
    point: Point
    c: Float[Array, " m"]
    projection: Projection
    finite: Flag
    rounding: Scalar  # In the merit.
    error: Scalar  # The distance from the optimum at this duration, in which `stationarity` is the tolerance.
    feasible: Flag
    kinked: Flag  # The path is finite, but K or its derivative is not at the end.
    ascent: Vector  # The gradient of the objective.

    def slope(self, step: Vector) -> Scalar:
        """The derivative of this point's own merit along `step`."""
        pull = self.projection.weights - _PENALTY * self.projection.residual
        return dot(self.ascent, step) - dot(pull, dot(self.projection.rows, step))


class Merit(NamedTuple):
    """On the mesh of `seed`."""

    solver: Any  # A `DirectSolver`.
    model: Model
    seed: Seed
    roots: Float[Array, "n q p"]  # Of the quadrature's weights, for a unit duration.

    @classmethod
    def on(cls, solver: Any, model: Model, seed: Seed) -> "Merit":
        roots = xp.sqrt(quadrature(seed.edges, 1, solver.points))
        return cls(solver, model, seed, xp.broadcast_to(roots, seed.force.shape))

    def whitening(self, duration: Scalar) -> Float[Array, "n q p"]:
        roots = self.roots
        if self.model.breaks:
            roots = xp.broadcast_to(xp.sqrt(quadrature(self.edges(duration), 1, self.solver.points)), roots.shape)
        return roots * xp.sqrt(duration)

    def edges(self, duration: Scalar) -> Edges:
        return self.model.aligned(self.seed.edges, duration) if self.model.free else self.seed.edges

    def force(self, z: Vector, duration: Scalar) -> Values:
        return unwhitened(self.model, z, self.whitening(duration))

    def final_force(self, point: Point) -> Force | None:
        return final_force(self.model, self.seed.edges, self.force(point.z, point.duration))

    def box(self, duration: Scalar) -> Box | None:
        if (bounds := self.model.bounds) is None:
            return None
        root = self.whitening(duration)[None]
        return xp.where(root > 0, bounds[:, None, None] * root, 0).reshape(2, -1)

    def unevaluated(self, z: Vector) -> Point:
        """A point of the right shapes at the seed's duration, for a loop whose first pass fills it in."""
        m, zero = self.model.constraints, xp.zeros_like(self.seed.duration)
        path, weights = xp.zeros((len(self.seed.edges), self.model.x0.size), z.dtype), xp.zeros(m, z.dtype)
        return Point(
            z, self.seed.duration, path, path, xp.zeros((m, m), z.dtype), weights, weights, weights,
            xp.zeros_like(z), zero, zero, zero, xp.array(False), Costs(zero, zero + 1) if self.model.has_cost else None,
        )  # fmt: skip

    def evaluate(self, z: Vector, duration: Scalar, hessian_scale: Scalar | None) -> Trial:
        solver, model = self.solver, self.model
        root, box = self.whitening(duration), self.box(duration)
        z = z if box is None else xp.clip(z, *box)
        times, force = duration * self.edges(duration), unwhitened(model, z, root)
        states, c, by_state, by_force = linearise(solver.ode_solver, model, times, force)
        jacobian = ratio(by_force.transpose(2, 0, 1, 3), root[None]).reshape(len(c), -1)
        scale = dot(xp.abs(by_state[-1]), magnitudes(states))
        size, costs, ascent, rows = norm(z), None, z, c
        if hessian_scale is not None:
            # About z, the objective is taken to be half the square of the distance from some point.
            costs, ascent = Costs(c[-1], hessian_scale), (z + jacobian[-1]) / hessian_scale
            equal = xp.asarray(model.equalities)
            c, jacobian = xp.where(equal, c, 0), xp.where(equal[:, None], jacobian, 0)
            box = None if box is None else box + (ascent - z)[None]
        constraint_error = xp.max(xp.where(c == 0, 0, xp.abs(c) / scale))
        c = xp.where((size == 0) & (constraint_error <= _ALREADY_MET * solver.constraint), 0, c)
        projection = project(ascent, c, jacobian, box, solver.constraint * scale)
        multiplier, gradient = projection.multiplier, projection.tangent(ascent)
        reach = norm(dot(xp.abs(projection.transform), scale))  # A forcing of this size moves the state by its own.
        distance = xp.maximum(norm(projection.residual) - 4 * epsilon() * reach, 0)
        stationarity = norm(gradient if box is None else projection.step)
        if hessian_scale is not None:
            c, multiplier = put(c, -1, rows[-1]), model.with_costs(hessian_scale * multiplier)
            gradient, stationarity = hessian_scale * gradient, hessian_scale * stationarity
        error = xp.maximum(stationarity, distance * (_TIGHTER * solver.stationarity / solver.constraint))
        costates = -xp.sum(by_state * multiplier[None, :, None], axis=1)
        point = Point(
            z, duration, states, costates, projection.transform, projection.residual, projection.weights, multiplier,
            gradient, size, constraint_error, ratio(stationarity, size), projection.deficient, costs,
        )  # fmt: skip
        point = point._replace(merit=point.merit_of(z, c))
        finite = xp.isfinite(point.merit + error + xp.sum(states) + xp.sum(c) + xp.sum(by_state[0]))
        rounding = (
            10 * epsilon() * (size**2 + dot(xp.abs(multiplier), scale) + (0 if costs is None else xp.abs(costs.value)))
        )
        error = xp.where(error == 0, 0, error / size)
        kinked = xp.isfinite(xp.sum(states)) & ~xp.isfinite(xp.sum(c) + xp.sum(by_state[-1]))
        feasible = constraint_error <= solver.constraint
        return Trial(point, c, projection, finite, point.scaled(rounding), error, feasible, kinked, ascent)

    def along(self, trial: Trial, move: Vector) -> Scalar:
        """Differentiable, for optimisers with a line search of their own."""
        point, model = trial.point, self.model
        z = point.z + trial.projection.tangent(move)
        times = point.duration * self.edges(point.duration)
        across = partial(advance, self.solver.ode_solver, model.field)
        end = integrate(across, times, model.x0, self.force(z, point.duration))[-1]
        return point.merit_of(z, model.terminal(point.duration, end))
