"""Integrates x and ε forward, and G backward, with adaptive diffrax solves, one window at a time.

Each window restarts x from the solution's own state, so that an unstable path can be judged too. Integration is in
units of the path's own size.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._numerics.arrays import Flag, Scalar, by_precision, constant, magnitudes
from .._numerics.mesh import gauss, interpolate
from .._problem.model import Force, Model, State

NODES, WEIGHTS = gauss(5)
SAMPLES = np.concatenate([[0], NODES, [1]])  # The fractions of each window at which everything is recorded.
INSIDE = slice(1, -1)
FULL_BASIS = 64  # Above this many states, or inputs, ε is sampled.
_SAMPLED = 4
_GROWTH_LIMIT = np.log(30)


class Candidate(NamedTuple):
    """What is being checked."""

    model: Model
    solver: diffrax.AbstractSolver
    forcing: Callable[[Scalar], Force]
    edges: Float[Array, " w+1"]
    states: Float[Array, "w+1 d"]
    costates: Float[Array, "w+1 d"]
    multiplier: Float[Array, " m"]
    effort: Scalar

    @property
    def scale(self) -> State:
        scale = magnitudes(jnp.concatenate([self.states, self.model.x0[None]]))
        return jnp.where(scale > 0, scale, 1)

    @property
    def unit(self) -> Scalar:
        """The size of the forcing: the unit of its variations."""
        return jnp.sqrt(2 * jnp.where(self.effort > 0, self.effort, 0.5))

    @property
    def full(self) -> bool:
        return max(self.model.x0.size, self.model.field.inputs) <= FULL_BASIS

    def force_in(self, t: Scalar, width: Scalar, s: Any) -> Force:
        """F at the fraction `s` of a window, on the inner side of any jump at its ends."""
        margin = by_precision(1e-9, 1e-4)
        return self.forcing(t + width * jnp.clip(s, margin, 1 - margin))

    def variations(self, width: Scalar, s: Any, force: Force) -> Float[Array, "2 p"]:
        """Two orthonormal shapes of δF on a window, for each input that is not on a bound."""
        shapes = jnp.stack([jnp.ones_like(s), 3**0.5 * (2 * s - 1)]) * self.unit
        shapes *= jnp.where(width > 0, jax.lax.rsqrt(jnp.where(width > 0, width, 1)), 0)
        return shapes[:, None] * self.is_free(force)[None]

    def is_free(self, force: Force) -> Array:
        bounds = self.model.bounds
        if bounds is None:
            return jnp.ones(force.shape, bool)
        margin = by_precision(1e-8, 1e-5) * jnp.abs(force)
        return (bounds[0] + margin < force) & (force < bounds[1] - margin)


class Forward(NamedTuple):
    states: Float[Array, "w k d"]
    forces: Float[Array, "w k p"]
    tangents: Float[Array, "w k d r"]  # ε, in units of the state's size.
    responses: Float[Array, "w k d d+2p"] | None  # Of x to its own start in the window, and to `variations`.
    triangles: Float[Array, "w r r"]  # R in the QR factorisation of ε across each window,
    turn: Float[Array, "r r"]  # and the last Q in terms of the first.
    steps: Int[Array, " w"]
    finished: Flag


def _integrate(solver: diffrax.AbstractSolver, rate: Callable, start: Any) -> tuple[Any, Array, Flag]:
    tolerance = by_precision(1e-8, 3e-6)
    solved = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda s, y, _: rate(s, y)),
        solver,
        0,
        1,
        1,
        start,
        saveat=diffrax.SaveAt(ts=constant(SAMPLES)),
        stepsize_controller=diffrax.PIDController(tolerance, tolerance),
        adjoint=diffrax.ForwardMode(),
        max_steps=1000,
        throw=False,
    )
    return solved.ys, solved.stats["num_steps"], solved.result == diffrax.RESULTS.successful


def forward(candidate: Candidate) -> Forward:
    model, scale, full = candidate.model, candidate.scale, candidate.full
    d, inputs = model.x0.size, model.field.inputs
    # A generic basis, so that its first vector finds the fastest growth even where the states are uncoupled.
    first = constant(np.linalg.qr(np.random.RandomState(0).standard_normal((d, d if full else min(d, _SAMPLED))))[0])

    def window(carry: tuple[Array, Array], span: tuple) -> tuple[tuple[Array, Array], tuple]:
        (basis, stretch), (t, width, x) = carry, span

        def rate(s: Scalar, y: Array) -> Array:
            force = candidate.force_in(t, width, s)
            value, linear = jax.linearize(
                lambda x, u: width * model.field(t + s * width, x * scale, u) / scale, y[0], force
            )
            pushes = jnp.zeros((len(y) - 1, inputs), y.dtype)
            if full:
                shapes = candidate.variations(width, s, force)[:, None] * constant(np.eye(inputs))[None]
                pushes = jnp.concatenate([pushes[:d], shapes.reshape(-1, inputs)])
            return jnp.concatenate([value[None], jax.vmap(linear)(y[1:], pushes)])

        columns = constant(np.eye(d + 2 * inputs, d)) if full else basis.T
        ys, steps, finished = _integrate(candidate.solver, rate, jnp.concatenate([(x / scale)[None], columns]))
        responses = ys[:, 1:].swapaxes(1, 2)
        carried = responses[..., :d] @ basis if full else responses
        new_basis, triangle = jnp.linalg.qr(carried[-1])
        forces = jax.vmap(lambda s: candidate.force_in(t, width, s))(constant(SAMPLES))
        record = ys[:, 0] * scale[None], forces, carried @ stretch, responses if full else None, triangle
        return (new_basis, triangle @ stretch), (record, steps, finished)

    spans = candidate.edges[:-1], jnp.diff(candidate.edges), candidate.states[:-1].at[0].set(model.x0)
    stretch = first.T if full else constant(np.eye(first.shape[1]))
    (last, _), (record, steps, finished) = jax.lax.scan(window, (first, stretch), spans)
    return Forward._make((*record, first.T @ last, steps, jnp.all(finished)))


def growth(replayed: Forward) -> Float[Array, " w"]:
    """The logarithm of how much the fastest-growing ε grows across each window."""
    return jnp.log(jnp.abs(replayed.triangles[:, 0, 0]))


def backward(candidate: Candidate, replayed: Forward) -> tuple[Float[Array, "w k d"], Array, Flag]:
    """G from its terminal condition, and the windows after which it took up the solution's own G.

    It does that only when errors in it have been amplified too far for it to serve as the truth.
    """
    model, scale = candidate.model, candidate.scale
    final = model.final_costate(candidate.edges[-1], replayed.states[-1, -1], candidate.multiplier)

    def window(carry: tuple[State, Scalar], span: tuple) -> tuple[tuple[State, Scalar], tuple]:
        (costate, grown), (t, width, states, claimed, growth) = carry, span
        size = jnp.max(jnp.abs(costate * scale))
        unit = jnp.where(size > 0, size, 1) / scale

        def rate(back: Scalar, y: State) -> State:
            s = 1 - back
            x, force = interpolate(SAMPLES, states, s), candidate.force_in(t, width, s)
            return -width * model.field.with_adjoint(t + s * width, x, y * unit, force)[1] / unit

        ys, _, finished = _integrate(candidate.solver, rate, costate / unit)
        costates, grown = ys[::-1] * unit[None], jnp.maximum(grown + growth, 0)
        restart = grown > _GROWTH_LIMIT
        return (jnp.where(restart, claimed, costates[0]), jnp.where(restart, 0, grown)), (costates, restart, finished)

    spans = candidate.edges[:-1], jnp.diff(candidate.edges), replayed.states, candidate.costates[:-1], growth(replayed)
    costates, restarts, finished = jax.lax.scan(window, (final, 0 * candidate.effort), spans, reverse=True)[1]
    return costates, restarts, jnp.all(finished)
