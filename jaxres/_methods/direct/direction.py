"""Which way descent goes from a point: a normal step towards the constraint, plus a tangential step along it.

The normal step is Newton's on the linearised constraint. The tangential step is the optimiser's, on the projected
gradient. See Nocedal and Wright, Numerical Optimization (2006), sections 18.3 and 18.5.
"""

from typing import Any, NamedTuple

from jax.tree_util import Partial

from ..._numerics.arrays import Flag, Scalar, dot, norm, ratio
from ..._numerics.driver import xp
from ..descent.orthogonal import Vector
from ..descent.unknowns import Box, Unknowns
from .merit import Merit, TrialPoint, merit_along
from .optimiser import LBFGS, FromOptax, Observation

_TANGENTIAL = 0.2  # The share of a step's square that must lie along the constraint for it to measure curvature there.
_KEPT_SLOPE = 0.01  # Clipped to the bounds, a step must keep this much of the projected gradient's descent.


class Secant(NamedTuple):
    """What the last step showed of the curvature along the constraint."""

    moved: Vector  # Its tangential part,
    change: Vector  # and how the gradient changed over that,
    informative: Flag  # if this says anything.

    @classmethod
    def between(cls, old: Merit, trial: TrialPoint, is_first: Flag) -> "Secant":
        """At the first trial, `old` has no gradient yet."""
        new, tangent = trial.merit, trial.projection.tangent
        whole = new.point.z - old.point.z
        moved = tangent(whole)
        comparable = (new.point.duration == old.point.duration) & ~is_first
        informative = comparable & (dot(moved, moved) > _TANGENTIAL * dot(whole, whole))
        return cls(moved, tangent(new.gradient - old.gradient), informative)

    def hessian_scale(self, otherwise: Scalar) -> Scalar:
        """Shanno and Phua's y·y / s·y, if the curvature is positive, and never less than the effort's own of 1."""
        curvature = dot(self.moved, self.change)
        measured = ratio(dot(self.change, self.change), curvature)
        return xp.maximum(xp.where(self.informative & (curvature > 0), measured, otherwise), 1)


class DirectionState(NamedTuple):
    """What has been learnt of the curvature."""

    memory: Any  # The optimiser's.
    hessian_scale: Scalar | None  # The σ of `merit` for the next trial, if there are costs.

    @classmethod
    def at(cls, solver: Any, start: Merit) -> "DirectionState":
        return cls(_optimiser(solver, start).init(start.point.z), start.hessian_scale)

    def step(
        self, solver: Any, unknowns: Unknowns, trial: TrialPoint, secant: Secant, radius: Scalar
    ) -> tuple[Vector, "DirectionState"]:
        """From a `trial` that was accepted. Neither part of the step is longer than `radius`."""
        z, merit, projection = trial.point.z, trial.merit, trial.projection
        scale = None if self.hessian_scale is None else secant.hessian_scale(self.hessian_scale)
        seen = Observation(z, merit.gradient, *secant, Partial(merit_along, solver, unknowns, trial), scale)
        tangential, memory = _optimiser(solver, merit).step(self.memory, seen)
        tangential = projection.tangent(tangential)
        tangential = xp.where(dot(tangential, merit.gradient) < 0, tangential, 0)
        normal = projection.step + merit.scaled(merit.gradient)

        step = _within_radius(normal, radius) + _within_radius(tangential, radius)
        if (box := unknowns.box) is not None:
            step = _within_bounds(step, trial, box)
        return _without_overshoot(step, z), DirectionState(memory, scale)


def _optimiser(solver: Any, merit: Merit) -> LBFGS | FromOptax:
    return LBFGS(merit.point.costs is not None) if solver.optimiser is None else FromOptax(solver.optimiser)


def _within_radius(step: Vector, radius: Scalar) -> Vector:
    return step * xp.minimum(1, radius / norm(step))


def _within_bounds(step: Vector, trial: TrialPoint, box: Box) -> Vector:
    """`step` clipped to the bounds; or if that no longer descends, the projected gradient's step."""
    z, fallback = trial.point.z, trial.projection.step
    step = xp.clip(z + step, *box) - z
    return xp.where(trial.slope(step) < _KEPT_SLOPE * trial.slope(fallback), step, fallback)


def _without_overshoot(step: Vector, z: Vector) -> Vector:
    """A step far longer than z comes from a constraint that is quadratic near here, and overshoots by a square."""
    size, length = norm(z), norm(step)
    return step * xp.where((size > 0) & (length > size), xp.sqrt(size) / xp.sqrt(length), 1)
