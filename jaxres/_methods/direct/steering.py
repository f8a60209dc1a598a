"""A start for long horizons: the best forcing of the form F = κ(t) Bᵀ∂K/∂x, with κ slowly varying.

Over many periods of a nonlinear oscillator, any change of an open-loop forcing throws it out of phase. This forcing is
a feedback, so it stays in phase by construction, and its few parameters are easy to optimise. For a target on the
energy it is all but the answer.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._numerics.arrays import Scalar, constant, dot, magnitudes
from ..._numerics.driver import kernel
from ..._numerics.mesh import gauss, uniform
from ..._numerics.stepping import step
from ..._problem.model import Force, Model, State
from .riccati import Iterate, whitening
from .settings import Settings

_DEGREE = 10
_Parameters = Float[Array, " degree+2"]  # Legendre coefficients of κ, then log τ relative to its guess.


def _direction(model: Model, t: Scalar, x: State) -> Force:
    return model.field.demand(t, x, model.final_costate(t, x, -jnp.ones(1, x.dtype)))


def _steer(model: Model, parameters: _Parameters, unit: Scalar, settings: Settings, segments: int) -> tuple:
    """The effort, K, the edges' times and states, and the functions that give G, and F at a fraction of a segment."""
    duration = model.duration * jnp.exp(parameters[-1] * model.free)
    to_monomials = np.array(
        [np.pad(np.polynomial.legendre.leg2poly(row), (0, _DEGREE - i)) for i, row in enumerate(np.eye(_DEGREE + 1))]
    )
    coefficients = (parameters[:-1] @ constant(to_monomials))[::-1] * unit

    def costate(t: Scalar, x: State) -> State:
        return model.final_costate(t, x, -jnp.polyval(coefficients, 2 * t / duration - 1)[None])

    def force(t: Scalar, x: State) -> Force:
        return model.optimal_force(t, x, costate(t, x))

    def rate(t: Scalar, y: Array) -> Array:
        push = force(t, y[:-1])
        return jnp.append(model.field(t, y[:-1], push), dot(push, push) / 2)

    def inside(t: Scalar, y: Array, fraction: Scalar) -> Force:
        later = t + fraction * duration / segments
        return force(later, step(settings.solver, rate, t, later, y)[:-1])

    times = duration * uniform(segments)
    end, starts = jax.lax.scan(
        lambda y, span: (step(settings.solver, rate, span[0], span[1], y), y),
        jnp.append(model.x0, 0),
        (times[:-1], times[1:]),
    )
    return end[-1], model.terminal(duration, end[:-1])[0], times, jnp.vstack([starts, end]), costate, inside


@kernel
def _linearised(model: Model, parameters: _Parameters, unit: Scalar, *, settings: Settings, segments: int) -> tuple:
    """(effort, K), their derivatives, and the κ that changes the path by about its own size."""

    def values(parameters: _Parameters) -> tuple[Array, tuple[Array, Scalar]]:
        effort, gap, times, ys, *_ = _steer(model, parameters, unit, settings, segments)
        directions = jax.vmap(lambda t, x: _direction(model, t, x))(times, ys[:, :-1])
        scales = jax.vmap(lambda t, x: model.target_scale(t, x, magnitudes(ys[:, :-1])))(times, ys[:, :-1])
        both = jnp.stack([effort, gap])
        return both, (both, jnp.max(scales) / (times[-1] * jnp.max(dot(directions, directions))))

    slopes, (both, natural) = jax.jacfwd(values, has_aux=True)(parameters)
    return both, slopes, natural


@kernel
def _as_iterate(model: Model, parameters: _Parameters, unit: Scalar, *, settings: Settings, segments: int) -> Iterate:
    _, _, times, ys, costate, inside = _steer(model, parameters, unit, settings, segments)
    nodes = constant(gauss(settings.points)[0])
    force = jax.vmap(jax.vmap(inside, (None, None, 0)), (0, 0, None))(times[:-1], ys[:-1], nodes).reshape(segments, -1)
    z, multiplier = (
        force * whitening(model, times, force.shape[1]),
        -unit * jnp.sum(parameters[:-1])[None],
    )  # λ = −κ(τ).
    return Iterate(times, ys[:, :-1], z, jax.vmap(costate)(times, ys[:, :-1]), multiplier)


def steered(settings: Settings, model: Model, segments: int) -> Iterate | None:
    """None if no such forcing meets the target."""
    from scipy.optimize import brentq, minimize

    if model.constraints != 1:
        return None
    last: dict[bytes, tuple] = {}

    def at(parameters: np.ndarray) -> tuple:
        if parameters.tobytes() not in last:
            found = _linearised(model, constant(parameters), unit, settings=settings, segments=segments)
            last[parameters.tobytes()] = tuple(np.asarray(part, float) for part in found)
        return last[parameters.tobytes()]

    level, unit = np.eye(_DEGREE + 2)[0], constant(0)
    (_, gap), _, natural = at(0 * level)
    if not np.isfinite(natural * gap):
        return None
    unit = constant(-np.sign(gap) * natural)
    gain = next((g for g in np.geomspace(0.1, 100, 19) if not at(g * level)[0][1] * gap > 0), None)
    if gain is None or not np.isfinite(at(gain * level)[0]).all():
        return None
    start = brentq(lambda g: at(g * level)[0][1], 0, gain, rtol=1e-4) * level
    (effort, _), slopes, _ = at(start)
    reach = np.zeros(2) if model.limits is None else np.log(np.clip(np.asarray(model.limits) / model.duration, 0.5, 2))
    best = minimize(
        lambda p: at(p)[0][0] / effort,
        start,
        jac=lambda p: at(p)[1][0] / effort,
        method="SLSQP",
        bounds=[*((value - 3 * gain, value + 3 * gain) for value in start[:-1]), reach],
        constraints={
            "type": "eq",
            "fun": lambda p: at(p)[0][1] / slopes[1, 0],
            "jac": lambda p: at(p)[1][1] / slopes[1, 0],
        },
        options={"ftol": 1e-9, "maxiter": 80},
    ).x
    sound = at(best)[0][0] <= effort and abs(at(best)[0][1] / slopes[1, 0]) < 1e-2
    return _as_iterate(model, constant(best if sound else start), unit, settings=settings, segments=segments)
