"""The forcing of least effort that meets the linearised constraint c + A δz = 0.

The constraints are recombined, as T c, so that their gradients Q = T A are orthonormal. That removes their units:
|T c| is the distance in z to the constraint.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._numerics.arrays import Flag, Scalar, by_precision, constant, dot, expand, norm, ratio, total

Vector = Float[Array, " z"]
Rows = Float[Array, "m z"]
Box = Float[Array, "2 z"]


def orthonormalise(rows: Rows) -> tuple[Rows, Float[Array, "m m"], Bool[Array, " m"]]:
    """Gram-Schmidt. Gives Q, T and which rows are independent of those before; the others are zero in Q."""
    m, n = rows.shape
    size = total(jnp.abs(rows))[:, None]  # Scaled before squaring, which could underflow.
    shrink = 1 / jnp.where(size > 0, size, 1)
    if m == 1:
        length = norm(rows[0] * shrink[0])
        shrink /= jnp.where(length > 0, length, 1)
        return rows * shrink, shrink, (length > 0)[None]
    both = jnp.concatenate([rows, constant(np.eye(m))], axis=1) * shrink
    index = jnp.arange(m)

    def eliminate(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        both, kept = carry
        length = norm(both[i, :n])
        independent = length > by_precision(1e-9, 1e-4) / n**0.5
        pivot = both[i] / jnp.where(independent, length, 1)
        overlap = jnp.where(independent & (index > i), dot(both[:, :n], pivot[:n]), 0)
        both = jnp.where((index == i)[:, None], pivot[None], both - overlap[:, None] * pivot[None])
        return both, jnp.where(index == i, independent, kept)

    both, kept = jax.lax.fori_loop(0, m, eliminate, (both, jnp.zeros(m, bool)))
    return jnp.where(kept[:, None], both[:, :n], 0), both[:, n:], kept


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
        vector = vector if self.free is None else jnp.where(self.free, vector, 0)
        return vector - expand(dot(self.normals, vector), self.normals)


def project(z: Vector, c: Float[Array, " m"], jacobian: Rows, box: Box | None, slack: Float[Array, " m"]) -> Projection:
    """`slack` is the size at which each constraint counts as met."""
    rows, transform, kept = orthonormalise(jacobian)
    residual = dot(transform, c)
    deficient = jnp.any(~kept & (jnp.abs(residual) > dot(jnp.abs(transform), slack)))
    transform, residual = jnp.where(kept[:, None], transform, 0), jnp.where(kept, residual, 0)
    weights = dot(rows, z) - residual
    if box is None:
        return Projection(transform, residual, weights, expand(weights, rows) - z, rows, rows, None, deficient)
    weights = _bounded_weights(rows, weights, box)
    demand = expand(weights, rows)
    free = (box[0] < demand) & (demand < box[1])
    normals = orthonormalise(jnp.where(free[None], rows, 0))[0]
    return Projection(transform, residual, weights, jnp.clip(demand, *box) - z, rows, normals, free, deficient)


def _bounded_weights(rows: Rows, goal: Float[Array, " m"], box: Box) -> Float[Array, " m"]:
    """Solves Q clip(Qᵀν) = goal by Newton's method on the convex dual.

    A small ridge keeps ν finite where the goal is out of reach, and clip(Qᵀν) is then the closest approach.
    """
    ridge = by_precision(1e-10, 1e-5)
    lengths = constant(np.append(0.25 ** np.arange(by_precision(18, 10)), 0))

    def gradient(weights: Array) -> Array:
        return dot(rows, jnp.clip(expand(weights, rows), *box)) + ridge * weights - goal

    def iterate(carry: tuple[Array, Scalar, int]) -> tuple[Array, Scalar, int]:
        weights, _, done = carry
        demand = expand(weights, rows)
        free = jnp.where(((box[0] < demand) & (demand < box[1]))[None], rows, 0)
        step = -jnp.linalg.solve(free @ rows.T + ridge * constant(np.eye(len(rows))), gradient(weights))
        # The slope along the step rises with its length. Go to where it crosses zero, or all the way.
        slopes = jax.vmap(lambda length: dot(gradient(weights + length * step), step))(lengths)
        i = jnp.argmax(slopes <= 0)
        j = jnp.maximum(i - 1, 0)
        length = jnp.asarray(lengths)[i] + (jnp.asarray(lengths)[j] - jnp.asarray(lengths)[i]) * ratio(
            slopes[i], slopes[i] - slopes[j]
        )
        weights = weights + length * step
        return weights, norm(gradient(weights)), done + 1

    small = by_precision(1e-13, 2e-6) * norm(goal)
    start = goal, jnp.full((), jnp.inf, goal.dtype), 0
    return jax.lax.while_loop(lambda carry: (carry[1] > small) & (carry[2] < 30), iterate, start)[0]
