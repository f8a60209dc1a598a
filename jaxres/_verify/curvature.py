"""Minimum or saddle: the second variation of the effort along the constraint, by Hessian-vector products.

δF is linear on each window, so the least curvature found is an upper estimate: a negative one proves a saddle.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Float

from .._numerics.arrays import Scalar, by_precision, constant, dot, norm, ratio
from .._numerics.mesh import interpolate
from .._problem.model import State
from .replay import INSIDE, NODES, SAMPLES, WEIGHTS, Candidate, Forward

_PRODUCTS = 16
# (a window's data, δx at its start, its variables) -> (δx at its end, its share of the second variation)
Window = Callable[[Any, State, Array], tuple[State, Scalar]]


def _bend(candidate: Candidate, t: Scalar, costate: State) -> Callable[[Array], Scalar]:
    """−G·(f + BF) as a function of (x in its own units, F), in units of twice the effort."""
    d, scale = costate.size, candidate.scale
    return lambda y: -dot(costate, candidate.model.field(t, y[:d] * scale, y[d:])) / candidate.unit**2


def _dense_windows(candidate: Candidate, replayed: Forward, costates: Array, rows: Array) -> tuple[Window, Any]:
    """Windows as matrices, in variables with the feedback that keeps an unstable path's variations small.

    With the gains of the regulator for the constraint, those variables have the same norm as δF along it.
    """
    assert replayed.responses is not None
    d, inputs = candidate.model.x0.size, candidate.model.field.inputs

    def form(t: Scalar, width: Scalar, s: Scalar, x: State, force: Array, costate: State, response: Array) -> Array:
        shapes = candidate.variations(width, s, force)[:, None] * constant(np.eye(inputs))[None]
        moves = jnp.concatenate([response, jnp.pad(shapes.reshape(-1, inputs).T, ((0, 0), (d, 0)))])
        hessian = jax.hessian(_bend(candidate, t + s * width, costate))(jnp.concatenate([x / candidate.scale, force]))
        return width * moves.T @ hessian @ moves

    def regulate(value: Array, window: tuple) -> tuple[Array, tuple[Array, Array]]:
        t, width, end, *samples = window
        forms = jax.vmap(form, (None, None, 0, 0, 0, 0, 0))(t, width, constant(NODES), *samples)
        own = jnp.tensordot(constant(WEIGHTS), forms, 1) + constant(np.diag(np.arange(d + 2 * inputs) >= d))
        transition, push = end[:, :d], end[:, d:]
        factor = jnp.linalg.cholesky(jnp.eye(2 * inputs) + push.T @ value @ push)
        gain = -cho_solve((factor, True), push.T @ value @ transition)
        shaping = solve_triangular(factor, jnp.eye(2 * inputs), lower=True).T
        change = jnp.block([[jnp.eye(d), jnp.zeros((d, 2 * inputs))], [gain, shaping]])
        closed = transition + push @ gain
        return gain.T @ gain + closed.T @ value @ closed, (end @ change, change.T @ own @ change)

    def window(data: tuple[Array, Array], dx: State, v: Array) -> tuple[State, Scalar]:
        both = jnp.concatenate([dx, v])
        return dot(data[0], both), dot(dot(data[1], both), both) / 2

    samples = (array[:, INSIDE] for array in (replayed.states, replayed.forces, costates, replayed.responses))
    spans = candidate.edges[:-1], jnp.diff(candidate.edges), replayed.responses[:, -1], *samples
    return window, jax.lax.scan(regulate, rows.T @ rows, spans, reverse=True)[1]


def _matrix_free_windows(candidate: Candidate, replayed: Forward, costates: Array) -> tuple[Window, Any]:
    """Windows for a large system: δx by classical Runge-Kutta steps from one sample to the next."""
    scale, d = candidate.scale, candidate.model.x0.size

    def window(data: tuple, dx: State, v: Array) -> tuple[State, Scalar]:
        t, width, states, forces, costates = data

        def at(s: Scalar, dx: State) -> tuple[Array, Array]:
            force = interpolate(SAMPLES, forces, s)
            push = jnp.sum(candidate.variations(width, s, force) * v.reshape(2, -1), axis=0)
            return jnp.concatenate([interpolate(SAMPLES, states, s) / scale, force]), jnp.concatenate([dx, push])

        def rate(s: Scalar, dx: State) -> State:
            point, move = at(s, dx)
            field = candidate.model.field
            return width * jax.jvp(lambda y: field(t + s * width, y[:d] * scale, y[d:]), (point,), (move,))[1] / scale

        def interval(dx: State, sample: tuple) -> tuple[State, Scalar]:
            s, h, weight, costate = sample

            def stage(slope: State, fraction: Scalar) -> tuple[State, State]:
                return (rate(s + fraction * h, dx + fraction * h * slope),) * 2

            slopes = jax.lax.scan(stage, 0 * dx, constant([0, 0.5, 0.5, 1]))[1]
            dx = dx + h * constant(np.array([1, 2, 2, 1]) / 6) @ slopes
            point, move = at(s + h, dx)
            bend = _bend(candidate, t + (s + h) * width, costate)
            return dx, weight * width * jax.jvp(lambda y: jax.jvp(bend, (y,), (move,))[1], (point,), (move,))[1]

        samples = constant(SAMPLES[:-1]), constant(np.diff(SAMPLES)), constant(np.append(WEIGHTS, 0)), costates[1:]
        dx, bends = jax.lax.scan(interval, dx, samples)
        return dx, (dot(v, v) + jnp.sum(bends)) / 2

    spans = candidate.edges[:-1], jnp.diff(candidate.edges), replayed.states, replayed.forces, costates
    return jax.checkpoint(window), spans


def _lanczos(product: Callable[[Array], Array], tangent: Callable[[Array], Array], start: Array) -> Float[Array, "k k"]:
    """The Hessian along the constraint, restricted to the Krylov space of `start`."""

    def extend(carry: tuple[Array, Array], i: Array) -> tuple[tuple[Array, Array], Array]:
        basis, vector = carry
        size = norm(vector)
        for _ in range(2):
            vector = tangent(vector - (basis @ vector) @ basis)
        fresh = norm(vector) > by_precision(1e-8, 1e-3) * size
        vector = jnp.where(fresh, ratio(vector, norm(vector)), 0)
        basis, image = basis.at[i].set(vector), product(vector)
        return (basis, image), jnp.where(fresh, basis @ image, jnp.arange(_PRODUCTS) == i)

    lower = jax.lax.scan(extend, (jnp.zeros((_PRODUCTS, start.size)), start), jnp.arange(_PRODUCTS))[1]
    return lower + jnp.tril(lower, -1).T


def curvatures(candidate: Candidate, replayed: Forward, costates: Array) -> tuple[Scalar, Scalar | None]:
    """The least δ²effort/|δF|² at fixed τ, which is 1 for a linear problem; and τ²·effort″(τ)/effort if τ is free."""
    model, scale, tau = candidate.model, candidate.scale, candidate.edges[-1]
    end, force = replayed.states[-1, -1], replayed.forces[-1, -1]
    unit = model.target_scale(tau, end, scale)
    unit = jnp.where(unit > 0, unit, 1)
    rows = jax.jacrev(model.terminal, 1)(tau, end) * scale[None] / unit[:, None]
    if candidate.full:
        window, data = _dense_windows(candidate, replayed, costates, rows)
    else:
        window, data = _matrix_free_windows(candidate, replayed, costates)

    rate, pull_back = jax.vjp(lambda t, x: model.field(t, x, force), tau, end)
    by_time, by_state = pull_back(costates[-1, -1])

    def finish(dx: State, dt: Scalar) -> tuple[Scalar, Array]:
        """The second variation of λ·K, and the first of K, as the end moves by δx and then runs on for δτ."""
        move = dt, dx * scale + dt * rate
        first, second = jax.jvp(lambda *point: jax.jvp(model.terminal, point, move)[1], (tau, end), move)
        swerve = dt * (dt * by_time + dot(by_state, 2 * dx * scale + dt * rate))  # G · the second-order move of x.
        return (dot(candidate.multiplier, second) - swerve) / (2 * candidate.unit**2), first / unit

    def variation(v: Array, du: Scalar) -> tuple[Scalar, Array]:
        inputs = data, v.reshape(len(costates), -1)
        dx, shares = jax.lax.scan(lambda dx, item: window(item[0], dx, item[1]), 0 * end, inputs)
        bend, c = finish(dx, du * tau)
        return jnp.sum(shares) + bend, c

    zero, still = jnp.zeros(len(costates) * 2 * model.field.inputs), 0 * tau
    jacobian = jax.jacrev(lambda v: variation(v, still)[1])(zero)
    lengths = norm(jacobian)
    lengths = jnp.where(lengths > 0, lengths, 1)
    jacobian /= lengths[:, None]
    inverse = jnp.linalg.pinv(jacobian, by_precision(1e-8, 1e-4))

    def tangent(v: Array) -> Array:
        return v - inverse @ (jacobian @ v)

    starts = constant(np.random.RandomState(1).standard_normal((1, zero.size)))
    product = jax.grad(lambda v: variation(v, still)[0])
    if model.free:
        particular = -inverse @ (finish(0 * end, tau)[1] / lengths)
        value, slope = jax.value_and_grad(lambda v: variation(v, still + 1)[0])(particular)
        starts = jnp.stack([starts[0], tangent(slope)])
    hessians = jax.vmap(lambda start: _lanczos(product, tangent, start))(starts)
    values, vectors = jnp.linalg.eigh(hessians)
    # The explicit steps for a large system are sound only where the adaptive solve found the windows easy.
    known = jnp.where(candidate.full | (jnp.max(replayed.steps) <= 8), 1, jnp.nan)
    if not model.free:
        return known * jnp.min(values), None
    relief = dot(starts[1], starts[1]) * jnp.sum(vectors[1, 0] ** 2 / jnp.maximum(values[1], by_precision(1e-6, 1e-3)))
    return known * jnp.min(values), known * 2 * (2 * value - relief)
