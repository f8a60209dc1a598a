"""What descent sees at a point z: the path, the projection onto the constraint, and the merit.

The merit is the augmented Lagrangian ½|z|² + λ·c + ½ρ|T c|², with λ and T frozen at the last accepted point.

With costs Φ, the objective is (½|z|² + Φ)/σ, where σ estimates how much more than the effort alone it curves.
"""

from functools import partial
from typing import Any, NamedTuple

from jaxtyping import Array, Float

from ..._numerics.arrays import Flag, Scalar, dot, epsilon, magnitudes, norm
from ..._numerics.driver import put, xp
from ..descent import constraints
from ..descent.orthogonal import Vector
from ..descent.path import linearise
from ..descent.point import DescentPoint, constraint_error, violation
from ..descent.rollout import advance, integrate
from ..descent.unknowns import Unknowns
from .projection import Projection, project

_PENALTY = 10.0  # ρ. The effort's own curvature is 1, so this dominates it without making a narrow valley.
# ρ for a step that only restores the constraint, from no farther off than this share of |z|.
_RESTORATION_PENALTY, _SHORT = 1000.0, 0.05
_ALREADY_MET = 1e-3  # Of the tolerance. A target met this closely with no forcing needs none.


class Merit(NamedTuple):
    """The merit function that is frozen at a point."""

    point: DescentPoint
    residual: Float[Array, " m"]  # T c.
    weights: Float[Array, " m"]  # ν, where λ = −Tᵀν.
    gradient: Vector  # Of the cost, along the constraint.
    value: Scalar  # At the point itself.
    deficient: Flag  # As in `Projection`.
    hessian_scale: Scalar | None  # σ, if there are costs.

    @classmethod
    def unmeasured(cls, unknowns: Unknowns, z: Vector) -> "Merit":
        point = DescentPoint.unmeasured(unknowns, z)
        zero = xp.zeros_like(point.duration)
        scale = None if point.costs is None else zero + 1
        return cls(point, point.multiplier, point.multiplier, xp.zeros_like(z), zero, xp.array(False), scale)

    def of(self, z: Vector, c: Float[Array, " m"]) -> Scalar:
        """`c` ends with Φ, if there are costs."""
        residual, objective = dot(self.point.transform, c), dot(z, z) / 2
        if self.hessian_scale is not None:
            objective = (objective + c[-1]) / self.hessian_scale
        return objective + dot(_PENALTY / 2 * residual - self.weights, residual)

    def scaled(self, vector: Vector) -> Vector:
        """Over σ."""
        return vector if self.hessian_scale is None else vector / self.hessian_scale

    def is_restored_by(self, c: Float[Array, " m"], rise: Scalar) -> Flag:
        """Whether a short step has halved the distance to the constraint, for a `rise` that a larger penalty accepts.

        Across the constraint, the Lagrangian can curve more than the usual penalty, which then cuts back every step.
        """
        before, after = norm(self.residual), norm(dot(self.point.transform, c))
        lower = rise < _RESTORATION_PENALTY / 2 * (before**2 - after**2)
        return lower & (after < before / 2) & (before < _SHORT * norm(self.point.z))


class TrialPoint(NamedTuple):
    """A point that descent may move to."""

    merit: Merit  # Its own.
    c: Float[Array, " m"]
    projection: Projection
    finite: Flag
    rounding: Scalar  # In the merit.
    kinked: Flag  # The path is finite, but K or its derivative is not at the end.
    ascent: Vector  # The gradient of the objective.

    @property
    def point(self) -> DescentPoint:
        return self.merit.point

    def slope(self, step: Vector) -> Scalar:
        """The derivative of this point's own merit along `step`."""
        pull = self.projection.weights - _PENALTY * self.projection.residual
        return dot(self.ascent, step) - dot(pull, dot(self.projection.rows, step))


def evaluate(solver: Any, unknowns: Unknowns, z: Vector, hessian_scale: Scalar | None) -> TrialPoint:
    """Takes the path and its gradient at the nearest point to z that is within the bounds."""
    model, box = unknowns.model, unknowns.box
    z = z if box is None else xp.clip(z, *box)
    size = norm(z)
    found = linearise(solver.ode_solver, model, unknowns.times, unknowns.force(z))
    states, rows, by_own_state, by_state, by_force = found
    jacobian = unknowns.pulled_back(by_force)
    scale = dot(xp.abs(by_own_state), magnitudes(states))
    worst = constraint_error(model, rows, scale)

    c, costs, ascent = rows, None, z
    if hessian_scale is not None:
        # About z, the objective is taken to be half the square of the distance from some point.
        costs, ascent = rows[-1], (z + jacobian[-1]) / hessian_scale
        equal = xp.asarray(constraints.equalities(model))
        c, jacobian = xp.where(equal, rows, 0), xp.where(equal[:, None], jacobian, 0)
        box = None if box is None else box + (ascent - z)[None]
    c = xp.where((size == 0) & (worst <= _ALREADY_MET * solver.constraint), 0, c)

    projection = project(ascent, c, jacobian, box, solver.constraint * scale)
    multiplier, gradient = projection.multiplier, projection.tangent(ascent)
    stationarity = norm(gradient if box is None else projection.step)
    if hessian_scale is not None:
        c, multiplier = put(c, -1, costs), model.with_costs(hessian_scale * multiplier)
        gradient, stationarity = hessian_scale * gradient, hessian_scale * stationarity

    point = DescentPoint(
        z=z,
        duration=unknowns.duration,
        states=states,
        costates=-xp.sum(by_state * multiplier[None, :, None], axis=1),
        costs=costs,
        multiplier=multiplier,
        transform=projection.transform,
        stationarity=stationarity,
        violation=violation(projection.transform, projection.residual, scale),
        constraint_error=worst,
    )
    merit = Merit(point, projection.residual, projection.weights, gradient, size, projection.deficient, hessian_scale)
    merit = merit._replace(value=merit.of(z, c))
    everything = merit.value + stationarity + point.violation + xp.sum(states) + xp.sum(c) + xp.sum(by_state[0])
    terms = size**2 + dot(xp.abs(multiplier), scale) + (0 if costs is None else xp.abs(costs))
    kinked = xp.isfinite(xp.sum(states)) & ~xp.isfinite(xp.sum(c) + xp.sum(by_own_state))
    return TrialPoint(
        merit, c, projection, xp.isfinite(everything), merit.scaled(10 * epsilon() * terms), kinked, ascent
    )


def merit_along(solver: Any, unknowns: Unknowns, trial: TrialPoint, move: Vector) -> Scalar:
    """After a `move` along the constraint. It is differentiable, for optimisers with a line search of their own."""
    model, z = unknowns.model, trial.point.z + trial.projection.tangent(move)
    across = partial(advance, solver.ode_solver, model.field)
    states = integrate(across, unknowns.times, model.x0, unknowns.force(z))
    return trial.merit.of(z, constraints.values(model, unknowns.times, states))
