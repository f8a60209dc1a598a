"""The optimality conditions of `Direct` and `Penalty`, from which their solutions are differentiated.

The variables v are whitened, so that the Hessian of the Lagrangian is near the identity and conjugate gradients need
few Hessian-vector products.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._numerics.arrays import Scalar, by_precision, dot, expand, norm, ratio
from ..._numerics.mesh import Edges, gauss, quadrature
from ..._problem.model import Model
from ..._problem.solution import Outcome
from ..interface import Optimality, active_bounds, duration_at
from . import constraints
from .orthogonal import Vector, orthonormalise
from .path import DescentPath
from .rollout import integrate
from .unknowns import Unknowns

_MOST_PRODUCTS = 1000
_AIM, _ENOUGH = (1e-10, 1e-5), (1e-5, 1e-2)  # The residual that is sought, and accepted, in float64 and float32.


def _perturbed(model: Model, edges: Edges, outcome: Outcome, sides: Array | None, v: Vector, jolts: Array) -> tuple:
    """The effort, the constraint and the path when the forcing, and log τ in v[-1], move by `v` from the solution.

    `jolts` are added to the state at each edge: the derivative of the Lagrangian by them is −G.
    """
    path: DescentPath = outcome.path
    duration, points = duration_at(model, outcome, v[-1]), path.force.shape[1]
    edges = model.aligned(edges, duration)
    fixed = Unknowns.on(*jax.lax.stop_gradient((model, path.edges, path.duration)), points)
    if model.shapes is not None:
        change = fixed.coefficients(v[:-1])
        assert path.coefficients is not None and change is not None
        coefficients = path.coefficients + change
        force = model.shapes.at(model.times(edges, duration, gauss(points)[0])) @ coefficients[None]
    else:
        coefficients, force = None, path.force + fixed.change(v[:-1])
    force = force if sides is None else model.pin(force, sides)
    states = integrate(partial(path.advance, model.field), duration * edges, model.x0, force, jolts)
    effort = jnp.sum(quadrature(edges, duration, points) * force**2) / 2
    moved = dataclasses.replace(
        path, edges=edges, duration=duration, states=states, force=force, coefficients=coefficients
    )
    return effort, constraints.values(model, duration * edges, states, jolts), moved


def _solve_kkt(product: Callable, rows: Float[Array, "m z"], scale: Vector, right: tuple[Vector, Array]) -> tuple:
    """Solves [H Aᵀ; A 0] (v, λ) = `right` by conjugate gradients along the constraint, in the variables v/`scale`."""
    normals, transform, kept = orthonormalise(rows * scale[None])
    transform = jnp.where(kept[:, None], transform, 0)

    def tangent(vector: Vector) -> Vector:
        return vector - expand(dot(normals, vector), normals)

    def iterate(carry: tuple) -> tuple:
        v, left, direction, size, done = carry
        image = scale * product((scale * direction, jnp.zeros_like(right[1])))[0]
        # The first pass takes the step that meets the constraint, so that the product is compiled only once.
        length = jnp.where(done == 0, 1, ratio(size, dot(direction, image)))
        v, left = v + length * direction, left - length * image
        along = tangent(tangent(left))
        new_size = dot(along, along)
        return v, left, along + jnp.where(done == 0, 0, ratio(new_size, size)) * direction, new_size, done + 1

    def error(carry: tuple) -> Scalar:
        return ratio(jnp.sqrt(carry[3]), norm(carry[0]) + norm(scale * right[0]))

    def unfinished(carry: tuple) -> Array:
        return (carry[4] == 0) | (error(carry) > by_precision(*_AIM)) & (carry[4] < _MOST_PRODUCTS)

    start = jnp.zeros_like(scale), scale * right[0], expand(dot(transform, right[1]), normals), 0 * scale[0], 0
    end = jax.lax.while_loop(unfinished, iterate, start)
    sound = jnp.where(error(end) <= by_precision(*_ENOUGH), 1, jnp.nan)
    return sound * scale * end[0], sound * dot(transform.T, dot(normals, end[1]))


def optimality(model: Model, outcome: Outcome) -> Optimality:
    path: DescentPath = outcome.path
    sides = active_bounds(model, path.force)
    z = Unknowns.on(model, path.edges, path.duration, path.force.shape[1]).nearest(path.force)
    zero, calm = jnp.zeros(z.size + 1, z.dtype), jnp.zeros_like(path.states)
    is_equality = constraints.equalities(model)

    def equalities(rows: Array) -> Array:
        return rows if is_equality is None else jnp.where(is_equality, rows, 0)

    def lagrangian(v: Vector, jolts: Array, multiplier: Array, model: Model, edges: Edges) -> tuple[Scalar, Any]:
        effort, c, moved = _perturbed(model, edges, outcome, sides, v, jolts)
        return effort + dot(multiplier, c), (c, moved)

    def conditions(unknowns: tuple[Vector, Array], model: Model, edges: Edges) -> tuple[Any, Any]:
        v, multiplier = unknowns[0], model.with_costs(unknowns[1])
        (by_v, by_jolt), (c, moved) = jax.grad(lagrangian, (0, 1), has_aux=True)(v, calm, multiplier, model, edges)
        at_end, at_waypoints = constraints.parted(model, multiplier)
        jumps = constraints.costate_jumps(model, moved.duration * moved.edges, moved.states, at_waypoints)
        moved = dataclasses.replace(moved, costates=-by_jolt, costate_jumps=jumps, waypoint_multiplier=at_waypoints)
        return (by_v, equalities(c)), (moved, at_end)

    rows = jax.lax.stop_gradient(
        jax.jacrev(lambda v: equalities(_perturbed(model, path.edges, outcome, sides, v, calm)[1]))(zero)
    )
    size = jnp.sqrt(2 * jax.lax.stop_gradient(outcome.size))
    by_time = jnp.where(size > 0, ratio(1, size), ratio(jnp.linalg.norm(rows[:, :-1]), norm(rows[:, -1])))
    scale = jnp.ones_like(zero).at[-1].set(by_time)
    return Optimality(
        (zero, constraints.joined(model, outcome.multiplier, path.waypoint_multiplier)),
        lambda unknowns, model, edges: lagrangian(unknowns[0], calm, unknowns[1], model, edges)[0],
        conditions,
        lambda product, right: _solve_kkt(product, rows, scale, right),
    )
