"""The forcing of least effort that meets the linearised constraint c + A δz = 0.

The constraints are recombined, as T c, so that their gradients Q = T A are orthonormal. That removes their units:
|T c| is the distance in z to the constraint.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from ..._numerics.arrays import Flag, Scalar, by_precision, constant, dot, expand, norm, ratio
from ..._numerics.driver import linear_solve, while_loop, xp
from ..descent.orthogonal import Rows, Vector, orthonormalise
from ..descent.unknowns import Box

# Each pair is for float64 and float32.
_RIDGE = 1e-10, 1e-5  # Keeps ν finite where the goal is out of reach, and is too small to matter elsewhere.
_DUAL_TOLERANCE = 1e-13, 2e-6  # A few hundred roundings, or a few tens.
_DUAL_LENGTHS = 18, 10  # Trial lengths, each a quarter of the last, which reach down to the ridge.
_DUAL_STEPS = 30  # The dual is piecewise quadratic, so Newton's method ends once it has found the active set.


class Projection(NamedTuple):
    transform: Float[Array, "m m"]  # T, with zero rows for dependent constraints.
    residual: Float[Array, " m"]  # T c.
    weights: Float[Array, " m"]  # ν, where λ = −Tᵀν.
    step: Vector  # To the least effort on the linearised constraint.
    rows: Rows  # Q.
    normals: Rows  # An orthonormal basis of the rows of A, over the free variables.
    free: Bool[Array, " z"] | None  # Not on a bound.
    deficient: Flag  # A dependent constraint is not met when the others are.

    @property
    def multiplier(self) -> Float[Array, " m"]:
        return -dot(self.transform.T, self.weights)

    def tangent(self, vector: Vector) -> Vector:
        """The part of `vector` that changes neither the constraint nor a variable on its bound."""
        vector = vector if self.free is None else xp.where(self.free, vector, 0)
        return vector - expand(dot(self.normals, vector), self.normals)


def project(z: Vector, c: Float[Array, " m"], jacobian: Rows, box: Box | None, slack: Float[Array, " m"]) -> Projection:
    """`slack` is the size at which each constraint counts as met. With costs, z and `box` count from their minimum."""
    rows, transform, kept = orthonormalise(jacobian)
    residual = dot(transform, c)
    deficient = xp.any(~kept & (xp.abs(residual) > dot(xp.abs(transform), slack)))
    transform, residual = xp.where(kept[:, None], transform, 0), xp.where(kept, residual, 0)
    weights = dot(rows, z) - residual
    if box is None:
        return Projection(transform, residual, weights, expand(weights, rows) - z, rows, rows, None, deficient)
    weights = _bounded_weights(rows, weights, box)
    demand = expand(weights, rows)
    free = (box[0] < demand) & (demand < box[1])
    normals = orthonormalise(xp.where(free[None], rows, 0))[0]
    return Projection(transform, residual, weights, xp.clip(demand, *box) - z, rows, normals, free, deficient)


def _bounded_weights(rows: Rows, goal: Float[Array, " m"], box: Box) -> Float[Array, " m"]:
    """Solves Q clip(Qᵀν) = goal by Newton's method on the convex dual.

    A small ridge keeps ν finite where the goal is out of reach, and clip(Qᵀν) is then the closest approach.
    """
    ridge = by_precision(*_RIDGE)
    lengths = xp.asarray(constant(np.append(0.25 ** np.arange(by_precision(*_DUAL_LENGTHS)), 0)))

    def gradient(weights: Array) -> Array:
        return dot(rows, xp.clip(expand(weights, rows), *box)) + ridge * weights - goal

    def iterate(carry: tuple[Array, Scalar, int]) -> tuple[Array, Scalar, int]:
        weights, _, done = carry
        demand = expand(weights, rows)
        free = xp.where(((box[0] < demand) & (demand < box[1]))[None], rows, 0)
        step = -linear_solve(free @ rows.T + ridge * constant(np.eye(len(rows))), gradient(weights)[:, None])[:, 0]
        # The slope along the step rises with its length. Go to where it crosses zero, or all the way.
        along = expand(step, rows)
        reached = xp.clip(demand[None] + lengths[:, None] * along[None], box[:1], box[1:])
        slopes = dot(reached, along) + dot(ridge * weights - goal, step) + lengths * (ridge * dot(step, step))
        i = xp.argmax(slopes <= 0)
        j = xp.maximum(i - 1, 0)
        length = lengths[i] + (lengths[j] - lengths[i]) * ratio(slopes[i], slopes[i] - slopes[j])
        weights = weights + length * step
        return weights, norm(gradient(weights)), done + 1

    small = by_precision(*_DUAL_TOLERANCE) * norm(goal)
    start = goal, xp.full((), xp.inf, goal.dtype), 0
    return while_loop(lambda carry: (carry[1] > small) & (carry[2] < _DUAL_STEPS), iterate, start)[0]
