"""The step along the constraint: L-BFGS by default, or any optax optimiser."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._numerics.arrays import Flag, Scalar, dot, norm, ratio
from ..._numerics.driver import kernel, select, xp
from ..descent.orthogonal import Vector

_PAIRS = 6, 30  # The constraint curves strongly in only a few directions; a cost along the path, in many.
_FLATTEST = 1e-5  # The least curvature that a pair may claim, which limits the step along it.


class Observation(NamedTuple):
    """What an optimiser is told at each accepted point."""

    z: Vector
    gradient: Vector  # Of the effort, along the constraint.
    moved: Vector  # The part of the last step along the constraint,
    change: Vector  # and how the gradient changed over it,
    informative: Flag  # if that says anything about curvature.
    merit: Callable[[Vector], Scalar]  # After a further move along the constraint. A pytree.
    hessian_scale: Scalar | None  # With costs: about how many times the identity the Hessian is.


class _History(NamedTuple):
    """Steps S and changes of gradient Y, in a ring, scaled so that each s·y is 1."""

    moves: Float[Array, "pairs z"]
    changes: Float[Array, "pairs z"]
    triangle: Float[Array, "pairs pairs"]  # The inverse of the upper triangle, by age, of S Yᵀ.
    added: Array


def _products(pairs: Float[Array, "pairs z"], vector: Vector) -> Float[Array, " pairs"]:
    return (pairs @ vector.astype(pairs.dtype)).astype(vector.dtype)


def _combination(weights: Float[Array, " pairs"], pairs: Float[Array, "pairs z"]) -> Vector:
    return (weights.astype(pairs.dtype) @ pairs).astype(weights.dtype)


class LBFGS:
    """Starts from the identity, which is the Hessian in z but for the curvature of the constraint.

    `optax.lbfgs` does not serve as the default: it rescales that identity, keeps pairs of negative curvature, and its
    line search is a nested loop, in which every lane of a batch waits for the slowest.
    """

    def __init__(self, has_cost: bool):
        self.pairs = _PAIRS[has_cost]

    def init(self, z: Vector) -> _History:
        vectors = xp.zeros((self.pairs, z.size), np.float32)  # Ample for curvature, at half the memory traffic.
        return _History(vectors, vectors, xp.zeros((self.pairs, self.pairs), z.dtype), xp.int32(0))

    def step(self, history: _History, seen: Observation) -> tuple[Vector, _History]:
        """The two-loop recursion, with each loop as one product with the triangle: far fewer kernels to compile."""
        s, y = seen.moved, seen.change
        ss, sy = dot(s, s), dot(s, y)
        curvature = xp.maximum(xp.abs(sy), _FLATTEST * ss)  # Reflected, so that descent leaves a saddle quickly.
        unit = ratio(1, xp.sqrt(curvature))
        s, y = unit * s, unit * (y + ratio(curvature - sy, ss) * s)
        slot = (xp.arange(self.pairs) == history.added % self.pairs) & seen.informative
        others = xp.where(slot[:, None] | slot[None], 0, history.triangle)
        column = xp.where(slot, 1, -dot(others, _products(history.moves, y)))
        history = _History(
            xp.where(slot[:, None], s[None].astype(np.float32), history.moves),
            xp.where(slot[:, None], y[None].astype(np.float32), history.changes),
            xp.where(slot[None], column[:, None], others),
            history.added + seen.informative,
        )
        unit = norm(seen.gradient)  # In which float32 can hold it.
        gradient = ratio(seen.gradient, unit)
        weights = dot(history.triangle, _products(history.moves, gradient))
        direction = gradient - _combination(weights, history.changes)
        direction = direction if seen.hessian_scale is None else direction / seen.hessian_scale
        weights = dot(history.triangle.T, weights - _products(history.changes, direction))
        return -unit * (direction + _combination(weights, history.moves)), history


@kernel
def _optax_init(z: Vector, *, optimiser: Any) -> Any:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), optimiser.init(z))


@kernel
def _optax_step(state: Any, seen: Observation, *, optimiser: Any) -> tuple[Vector, Any]:
    import optax

    size = norm(seen.z)
    unit = jnp.where(size > 0, size, 1)
    point, gradient = seen.z / unit, seen.gradient / (unit if seen.hessian_scale is None else unit * seen.hessian_scale)

    def value(trial: Vector) -> Scalar:
        return seen.merit(unit * (trial - point)) / unit**2

    update, new = optax.with_extra_args_support(optimiser).update(
        gradient, state, point, value=value(point), grad=gradient, value_fn=value
    )
    return jnp.where(size > 0, unit * update, 0), select(size > 0, new, state)


class FromOptax(NamedTuple):
    """Runs an optax optimiser on z/|z|, so that a learning rate means the same in any units.

    It is written in JAX, so even on the host its update is compiled, once for each size of mesh.
    """

    optimiser: Any

    def init(self, z: Vector) -> Any:
        return _optax_init(z, optimiser=self.optimiser)

    def step(self, state: Any, seen: Observation) -> tuple[Vector, Any]:
        return _optax_step(state, seen, optimiser=self.optimiser)
