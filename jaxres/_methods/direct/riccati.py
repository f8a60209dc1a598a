"""The compiled pieces of the stabilised method: each segment to second order, the Riccati sweep, and the rollout."""

from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Float

from ..._numerics.arrays import Flag, Scalar, magnitudes
from ..._numerics.driver import kernel
from ..._problem.model import Model, State
from .path import Feedback, advance, quadrature

Nodes = Float[Array, "n+1 d"]


class Iterate(NamedTuple):
    times: Float[Array, " n+1"]
    states: Nodes
    z: Float[Array, "n r"]  # The whitened forcing of each segment.
    costates: Nodes
    multiplier: Float[Array, " m"]  # The estimate that goes with `costates`.


class Penalty(NamedTuple):
    """The terminal cost λ·c + ½Σρc²."""

    multiplier: Float[Array, " m"]
    weights: Float[Array, " m"]


class Local(NamedTuple):
    """Each segment's end, its derivative by (x, z), and the second derivative of −G·end."""

    ends: Float[Array, "n d"]
    jacobians: Float[Array, "n d d+r"]
    hessians: Float[Array, "n d+r d+r"]


class Plan(NamedTuple):
    """The Newton step δz = step + gain·δx, and what it predicts."""

    step: Float[Array, "n r"]
    feedback: Feedback
    decrease: Scalar
    costates: Nodes
    multiplier: Float[Array, " m"]
    convex: Flag


def whitening(model: Model, times: Array, size: int) -> Float[Array, "n r"]:
    inputs = model.field.inputs
    return jnp.repeat(jnp.sqrt(quadrature(times, 1, size // inputs)), inputs, axis=2).reshape(-1, size)


def _box(model: Model, root: Float[Array, " r"]) -> Float[Array, "2 r"]:
    assert model.bounds is not None
    return jnp.tile(model.bounds, (1, len(root) // model.field.inputs)) * root[None]


def _segment(model: Model, solver: diffrax.AbstractSolver, t: Scalar, end: Scalar, x: State, force: Array) -> State:
    return advance(solver, model.field, t, end - t, force.reshape(-1, model.field.inputs), x)


@kernel
def expand_segments(model: Model, part: Iterate, *, solver: diffrax.AbstractSolver) -> Local:
    d = model.x0.size

    def one(t: Scalar, end: Scalar, root: Array, costate: State, both: Array) -> Local:
        def gradient(both: Array) -> tuple[tuple[State, Array], State]:
            new, pull_back = jax.vjp(lambda y: _segment(model, solver, t, end, y[:d], y[d:] / root), both)
            return (new, pull_back(-costate)[0]), new

        (jacobian, hessian), new = jax.jacfwd(gradient, has_aux=True)(both)
        return Local(new, jacobian, hessian)

    root = whitening(model, part.times, part.z.shape[1])
    both = jnp.concatenate([part.states[:-1], part.z], axis=1)
    return jax.vmap(one)(part.times[:-1], part.times[1:], root, part.costates[1:], both)


@kernel
def constraint_at(model: Model, now: Iterate) -> tuple[Float[Array, " m"], Float[Array, "m d"], Float[Array, " m"]]:
    """K at the end, its derivative, and its unit."""
    t, x = now.times[-1], now.states[-1]
    return model.terminal(t, x), jax.jacrev(model.terminal, 1)(t, x), model.target_scale(t, x, magnitudes(now.states))


def _newton_step(hessian: Array, gradient: Array, room: Array | None) -> tuple[Array, Array, Array]:
    """Minimises a quadratic within `room`, by active sets. Gives the step, the free variables and their factor."""

    def solve(free: Array, fixed: Array) -> tuple[Array, Array, Array]:
        factor = jnp.linalg.cholesky(jnp.where(free[:, None] & free[None], hessian, jnp.eye(len(free))))
        return fixed - cho_solve((factor, True), jnp.where(free, gradient + hessian @ fixed, 0)), free, factor

    if room is None:
        return solve(jnp.ones(len(gradient), bool), jnp.zeros_like(gradient))

    def update(_: int, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        step = jnp.clip(carry[0], *room)
        slope = gradient + hessian @ step
        free = ~((step <= room[0]) & (slope > 0) | (step >= room[1]) & (slope < 0))
        return solve(free, jnp.where(free, 0, step))

    step, free, factor = jax.lax.fori_loop(0, 6, update, (jnp.zeros_like(gradient), gradient == 0, hessian))
    return jnp.clip(step, *room), free, factor


@kernel
def plan(model: Model, now: Iterate, local: Local, penalty: Penalty, trust: Scalar, hold: State) -> Plan:
    """The Riccati sweep. `trust` scales the second derivatives: 1 is Newton's method and 0 is Gauss-Newton's.

    `hold` weighs the distance from the present states, to find a first path that stays finite.
    """
    d, r = model.x0.size, now.z.shape[1]
    t, x = now.times[-1], now.states[-1]
    c, rows, _ = constraint_at(model, now)
    bend = jax.hessian(lambda x: now.multiplier @ model.terminal(t, x))(x)
    final = (penalty.multiplier + penalty.weights * c) @ rows, (rows.T * penalty.weights[None]) @ rows + trust * bend
    gaps = local.ends - now.states[1:]
    cost = jnp.diag(jnp.concatenate([hold, jnp.ones(r)]))

    def back(value: tuple[Array, Array], segment: tuple) -> tuple[tuple[Array, Array], tuple]:
        jacobian, hessian, gap, z, root = segment
        q = (value[0] + value[1] @ gap) @ jacobian + jnp.pad(z, (d, 0))
        own = cost + trust * hessian
        qq = own + jacobian.T @ value[1] @ jacobian
        room = None if model.bounds is None else _box(model, root) - z[None]
        step, free, factor = _newton_step(qq[d:, d:], q[d:], room)
        shaping = solve_triangular(factor, jnp.diag(free.astype(z.dtype)), lower=True).T
        gain = -shaping @ (shaping.T @ qq[d:, :d])
        closed = jnp.concatenate([jnp.eye(d), gain])
        loop = jacobian @ closed
        curvature = closed.T @ own @ closed + loop.T @ value[1] @ loop  # This form loses least to rounding.
        new = (q + qq[:, d:] @ step) @ closed, (curvature + curvature.T) / 2
        return new, (step, Feedback(shaping, gain), -step @ (q[d:] + qq[d:, d:] @ step / 2), new)

    segments = local.jacobians, local.hessians, gaps, now.z, whitening(model, now.times, r)
    step, feedback, decrease, values = jax.lax.scan(back, final, segments, reverse=True)[1]

    def ahead(dx: State, segment: tuple) -> tuple[State, State]:
        jacobian, gap, step, gain, (slope, curvature) = segment
        return jacobian @ jnp.concatenate([dx, step + gain @ dx]) + gap, -slope - curvature @ dx

    dx, costates = jax.lax.scan(ahead, jnp.zeros_like(x), (local.jacobians, gaps, step, feedback.gain, values))
    costates = jnp.concatenate([costates, -(final[0] + final[1] @ dx)[None]])
    multiplier = penalty.multiplier + penalty.weights * (c + rows @ dx)
    return Plan(step, feedback, jnp.sum(decrease), costates, multiplier, jnp.all(jnp.isfinite(costates)))


@kernel
def roll_out(model: Model, now: Iterate, step: Array, gain: Array, *, solver: diffrax.AbstractSolver) -> Iterate:
    """The path under z + step, with feedback towards the present states."""

    def ahead(x: State, segment: tuple) -> tuple[State, tuple[State, Array]]:
        t, end, root, reference, z, gain = segment
        z = z + gain @ (x - reference)
        z = z if model.bounds is None else jnp.clip(z, *_box(model, root))
        x = _segment(model, solver, t, end, x, z / root)
        return x, (x, z)

    root = whitening(model, now.times, now.z.shape[1])
    segments = now.times[:-1], now.times[1:], root, now.states[:-1], now.z + step, gain
    states, z = jax.lax.scan(ahead, model.x0, segments)[1]
    return now._replace(states=jnp.concatenate([model.x0[None], states]), z=z)
