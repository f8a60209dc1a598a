"""A start for many swings: the path under the best forcing of the form F = κ(t) Bᵀ∂K/∂x, with κ slowly varying.

Over many periods of a nonlinear oscillator, Newton's method can slide the phase by only a fraction of a period at each
step. This forcing is a feedback, so it is in phase by construction, and its few parameters are easy to optimise. For a
target on the energy it is the paper's dynamical key, and all but the answer. Only on the host.
"""

import dataclasses
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._methods.collocation.expansion import linearise
from .._methods.direct.method import DEFAULT_SOLVER
from .._methods.interface import Seed
from .._numerics.arrays import Scalar, constant, dot, magnitudes
from .._numerics.driver import kernel, xp
from .._numerics.mesh import gauss, uniform, within
from .._numerics.stepping import step
from .._problem.model import Model, State

_DEGREE = 10  # Of κ: enough to wait for most of the duration, and then rise.
_TO_MONOMIALS = np.array(
    [np.pad(np.polynomial.legendre.leg2poly(row), (0, _DEGREE - i)) for i, row in enumerate(np.eye(_DEGREE + 1))]
)
_POINTS, _BLOCK = 5, 64  # Nodes in each segment, and steps in each call.
_GAINS = np.geomspace(0.1, 100, 19)  # The constant κ that are tried, as multiples of the natural one,
_RANGE = 3  # and how many times the first that arrives each coefficient may then move.
_MET = 1e-2  # The miss, in terms of the gain, that Newton's method mends easily.
# At rest the feedback is zero, so the start is moved this share of the way to the target. Newton's method mends that
# easily, as the system is still linear there.
_KICK = 3e-3
_DISTANCES = 2.0 ** np.arange(-80, 80)  # Impulses, among which is one that reaches the target.
_RISE = 0.3  # The share of the duration for which a ring-up's gain is mostly that of its start from rest.
_Parameters = Float[Array, " degree+2"]  # Legendre coefficients of κ, then log τ relative to its guess.


def _envelope(s: Any, lead: Any) -> Any:
    """A factor on κ. From rest the swing grows in proportion to the time, as if begun `lead` before the start."""
    return 1 + xp.where(lead > 0, _RISE / (s + lead), 0)


@kernel
def _advance(
    model: Model, lead: Scalar, parameters: _Parameters, spans: Float[Array, "n 2"], y: Array, slopes: Array
) -> tuple:
    """Steps y = (x, the effort) over `spans` of s = t/τ. Gives it after each, and at the last its derivative."""

    def run(parameters: _Parameters, y: Array) -> Array:
        duration, gain = model.duration * jnp.exp(parameters[-1]), (parameters[:-1] @ constant(_TO_MONOMIALS))[::-1]

        def rate(s: Scalar, y: Array) -> Array:
            t, x = duration * s, y[:-1]
            force = model.optimal_force(
                t, x, model.final_costate(t, x, -(jnp.polyval(gain, 2 * s - 1) * _envelope(s, lead))[None])
            )
            return duration * jnp.append(model.field(t, x, force), dot(force, force) / 2)

        return jax.lax.scan(lambda y, span: (step(DEFAULT_SOLVER, rate, span[0], span[1], y),) * 2, y, spans)[1]

    ys, moves = jax.vmap(lambda *move: jax.jvp(run, (parameters, y), move), out_axes=(None, 0))(
        jnp.eye(len(parameters)), slopes
    )
    return ys, moves[:, -1]


def _closed_loop(model: Model, lead: Any, parameters: np.ndarray, s: np.ndarray) -> tuple[Any, np.ndarray]:
    """(x, the effort) at each of `s` after the first, and at the last its derivative by the `parameters`."""
    padded = np.pad(s, (0, -(len(s) - 1) % _BLOCK), mode="edge")
    found, slopes = [np.append(model.x0, 0)[None]], np.zeros((len(parameters), model.x0.size + 1))
    for spans in np.column_stack([padded[:-1], padded[1:]]).reshape(-1, _BLOCK, 2):
        ys, slopes = _advance(model, lead, parameters, spans, found[-1][-1].astype(float), slopes.astype(float))
        found.append(ys)
    return np.concatenate(found)[1 : len(s)], slopes


def _direction(model: Model, times: Array, states: Float[Array, "*n d"]) -> tuple[State, Array]:
    """G and F for κ = 1."""
    costates = model.target(times, states).by_state[..., 0, :]
    return costates, model.rates(times, states, np.zeros((*times.shape, model.field.inputs)), costates).demand


def _off_rest(model: Model) -> tuple[Model, Any]:
    """If K has no gradient at x0: the model with a start just off that, and the lead for `_envelope`."""
    if model.target(model.duration, model.x0).by_state.any():
        return model, constant(0)
    push = linearise(model, xp.zeros((1, 1)), model.x0[None, None], model.idle[None, None]).jacobian[0, 0, :, -1]
    moves = _DISTANCES[:, None] * model.duration * push[None]
    gaps = model.target(xp.full(len(moves), model.duration), model.x0[None] + moves).value[:, 0]
    if not len(beyond := np.flatnonzero(gaps * gaps[0] < 0)):
        return model, constant(0)
    start = (model.x0 + _KICK * moves[beyond[0]]).astype(model.x0.dtype)
    return dataclasses.replace(model, x0=start), constant(_KICK)


def phase_locked(model: Model, segments: int) -> Seed | None:
    """None unless there is one equality and no cost, the forcing is affine, and such a forcing meets it."""
    if model.counts != (1, 0, 0) or model.needs_collocation or not model.field.is_affine or model.breaks:
        return None
    from scipy.optimize import brentq, minimize

    edges, level = xp.linspace(0, 1, segments + 1), np.eye(_DEGREE + 2)[0]
    model, lead = _off_rest(model)
    times, unforced = model.duration * edges[1:], _closed_loop(model, lead, 0 * level, edges)[0][:, :-1]
    gap, force = model.target(times[-1], unforced[-1]).value[0], _direction(model, times, unforced)[1]
    # The κ that changes the path by about its own size.
    natural = model.target_scale(times, unforced, magnitudes(unforced)).max() / (times[-1] * dot(force, force).max())
    if not np.isfinite(natural * gap):
        return None
    units = np.append(np.full(_DEGREE + 1, -np.sign(gap) * natural), model.free)

    @lru_cache(maxsize=2)
    def at(*parameters: float) -> tuple[np.ndarray, np.ndarray]:
        """(the effort, K), and their derivatives."""
        ys, slopes = _closed_loop(model, lead, units * parameters, edges)
        duration = model.duration * np.exp(units[-1] * parameters[-1])
        target = model.target(duration, ys[-1, :-1])
        by_parameters = slopes[:, :-1] @ target.by_state[0] + level[::-1] * duration * target.by_time[0]
        return np.array([ys[-1, -1], target.value[0]], float), np.stack([slopes[:, -1], by_parameters]) * units[None]

    gain = next((g for g in _GAINS if not at(*g * level)[0][1] * gap > 0), None)
    if gain is None or not np.isfinite(at(*gain * level)[0]).all():
        return None
    start = brentq(lambda g: at(*g * level)[0][1], 0, gain, rtol=_MET**2) * level
    scales = np.array([at(*start)[0][0], at(*start)[1][1, 0]])
    reach = np.zeros(2) if model.limits is None else np.log(np.clip(model.limits / model.duration, 0.5, 2))
    best = minimize(
        lambda p: at(*p)[0][0] / scales[0],
        start,
        jac=lambda p: at(*p)[1][0] / scales[0],
        method="SLSQP",
        bounds=[*((value - _RANGE * gain, value + _RANGE * gain) for value in start[:-1]), reach],
        constraints={
            "type": "eq",
            "fun": lambda p: at(*p)[0][1] / scales[1],
            "jac": lambda p: at(*p)[1][1] / scales[1],
        },
        options={"ftol": 1e-9, "maxiter": 80},
    ).x
    effort, miss = at(*best)[0] / scales
    parameters = units * (best if effort <= 1 and abs(miss) < _MET else start)

    s, duration = within(edges, gauss(_POINTS)[0]), model.duration * np.exp(parameters[-1])
    states = _closed_loop(model, lead, parameters, np.append(0, s))[0][:, :-1].reshape(*s.shape, -1)
    gains: Any = np.polynomial.legendre.legval(2 * s - 1, parameters[:-1])[..., None] * _envelope(s, lead)[..., None]
    costates, force = (gains * part for part in _direction(model, duration * s, states))
    return Seed(
        uniform(segments),
        duration,
        force,
        0 * duration,
        states,
        costates,
        -parameters[:-1].sum()[None] * _envelope(1, lead),
    )
