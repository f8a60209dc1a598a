"""The derivative of a solution by its problem, from the optimality conditions rather than through the iteration.

The variables v are whitened, and on a stabilised path act through its feedback, so that the Hessian of the
Lagrangian is near the identity and conjugate gradients need few Hessian-vector products.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._numerics.arrays import Scalar, by_precision, dot, expand, norm, ratio
from ..._numerics.driver import kernel
from ..._problem.model import Model, State
from ..._problem.results import RESULTS, among
from ..._problem.solution import Outcome
from .path import DirectPath, advance, quadrature
from .projection import Vector, orthonormalise

_MOST_PRODUCTS = 1000


def _perturbed(model: Model, outcome: Outcome, on_bound: Array | None, v: Vector, jolts: Array) -> tuple:
    """The effort, the constraint and the path when the forcing, and log τ in v[-1], move by `v` from the solution.

    `jolts` are added to the state at each edge: the derivative of the Lagrangian by them is −G.
    """
    path: DirectPath = outcome.path
    duration = model.duration
    if model.limits is not None:
        limit = jnp.where(path.duration >= model.limits[1] * (1 - 1e-6), model.limits[1], model.limits[0])
        duration = jnp.where(among(outcome.result, RESULTS.duration_at_limit), limit, path.duration * jnp.exp(v[-1]))
    points = path.force.shape[1]
    moves = v[:-1].reshape(len(path.force), -1)
    if path.feedback is None:
        weights = quadrature(path.edges, path.duration, points)
        shaping = jnp.where(weights > 0, jax.lax.rsqrt(jnp.where(weights > 0, weights, 1)), 0)
        force = path.force + shaping * moves.reshape(path.force.shape)
    else:
        force = path.force + jnp.einsum("nij,nj->ni", path.feedback.shaping, moves).reshape(path.force.shape)

    def segment(x: State, inputs: tuple) -> tuple[State, Any]:
        t, width, force, side, gain, reference, jolt = inputs
        x = x + jolt
        if gain is not None:
            force += (gain @ (x - reference)).reshape(force.shape)
        if model.bounds is not None:
            force = model.pin(force, side)
        return advance(path.solver, model.field, t, width, force, x), (x, force)

    times = duration * path.edges
    gains = None if path.feedback is None else path.feedback.gain
    inputs = times[:-1], jnp.diff(times), force, on_bound, gains, path.states[:-1], jolts[:-1]
    end, (states, force) = jax.lax.scan(segment, model.x0, inputs)
    end += jolts[-1]
    effort = jnp.sum(quadrature(path.edges, duration, points) * force**2) / 2
    return effort, model.terminal(duration, end), (duration, jnp.concatenate([states, end[None]]), force)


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
        return (carry[4] == 0) | (error(carry) > by_precision(1e-10, 1e-5)) & (carry[4] < _MOST_PRODUCTS)

    start = jnp.zeros_like(scale), scale * right[0], expand(dot(transform, right[1]), normals), 0 * scale[0], 0
    end = jax.lax.while_loop(unfinished, iterate, start)
    sound = jnp.where(error(end) <= by_precision(1e-5, 1e-2), 1, jnp.nan)
    return sound * scale * end[0], sound * dot(transform.T, dot(normals, end[1]))


@kernel
def tangent(model: Model, outcome: Outcome, change: Model) -> tuple:
    """The change in (effort, λ, τ, the states, the costates, the forcing) as `model` moves by `change`."""
    path: DirectPath = outcome.path
    on_bound = None
    if model.bounds is not None:
        low, high = model.bounds[:, None, None]
        margin = by_precision(1e-9, 1e-5) * jnp.abs(path.force)
        on_bound = jnp.where(path.force <= low + margin, -1, jnp.where(path.force >= high - margin, 1, 0))
    zero, calm = jnp.zeros(path.force.size + 1, path.force.dtype), jnp.zeros_like(path.states)

    def lagrangian(v: Vector, jolts: Array, multiplier: Array, model: Model) -> tuple[Scalar, tuple]:
        effort, c, found = _perturbed(model, outcome, on_bound, v, jolts)
        return effort + dot(multiplier, c), (c, found)

    def conditions(unknowns: tuple[Vector, Array], model: Model) -> tuple[tuple[Vector, Array], tuple]:
        (by_v, by_jolt), (c, found) = jax.grad(lagrangian, (0, 1), has_aux=True)(unknowns[0], calm, unknowns[1], model)
        duration, states, force = found
        return (by_v, c), (duration, states, -by_jolt, force)

    unknowns = zero, outcome.multiplier
    # The envelope theorem: the effort alone needs no linear solve, and `jit` drops the one below if that is all.
    effort = jax.jvp(lambda model: lagrangian(zero, calm, outcome.multiplier, model)[0], (model,), (change,))[1]
    forced, direct = jax.jvp(lambda model: conditions(unknowns, model), (model,), (change,))[1]
    response = jax.linearize(lambda unknowns: conditions(unknowns, model), unknowns)[1]
    rows = jax.lax.stop_gradient(jax.jacrev(lambda v: lagrangian(v, calm, outcome.multiplier, model)[1][0])(zero))
    size = jnp.sqrt(2 * jax.lax.stop_gradient(outcome.effort))
    by_time = jnp.where(size > 0, ratio(1, size), ratio(jnp.linalg.norm(rows[:, :-1]), norm(rows[:, -1])))
    scale = jnp.ones_like(zero).at[-1].set(by_time)
    step = jax.lax.custom_linear_solve(
        lambda unknowns: response(unknowns)[0],
        jax.tree.map(jnp.negative, forced),
        lambda product, right: _solve_kkt(product, rows, scale, right),
        symmetric=True,
    )
    return effort, step[1], *jax.tree.map(jnp.add, direct, response(step)[1])
