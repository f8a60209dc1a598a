"""A start for many swings: the path under the best forcing of the form F = κ(t) Bᵀ∂K/∂x, with κ slowly varying.

Over many periods of a nonlinear oscillator, Newton's method can slide the phase by only a fraction of a period at each
step. This forcing is a feedback, so it is in phase by construction, and its few parameters are easy to optimise. For a
target on the energy it is the paper's dynamical key, and all but the answer. Only on the host.
"""

import dataclasses
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import legendre

from .._methods.collocation.expansion import linearise
from .._methods.collocation.radau import STAGES
from .._methods.descent.method import DEFAULT_SOLVER
from .._methods.interface import Seed
from .._numerics.arrays import Scalar, constant, dot, epsilon, magnitudes
from .._numerics.driver import kernel, xp
from .._numerics.mesh import gauss, uniform, within
from .._numerics.stepping import step
from .._problem.model import Model, State

_DEGREE = 10  # Of κ: enough to wait for most of the duration, and then rise.
_TO_MONOMIALS = np.array(
    [np.pad(legendre.leg2poly(row), (0, _DEGREE - i)) for i, row in enumerate(np.eye(_DEGREE + 1))]
)
_LEVEL = np.eye(_DEGREE + 2)[0]  # The parameters of a constant κ.
_LANES = _DEGREE + 3  # Paths that run together: one, and a neighbour for the derivative by each parameter.
_BLOCK = 256  # Steps in each call.
_GAINS = np.geomspace(0.1, 400, _LANES)  # The constant κ that are tried first, as multiples of the natural one.
_NARROWINGS = 6  # Of the bracket about the κ that meets the target. Each is by a factor of 12.
_RANGE = 3  # How far the optimiser may move each scaled parameter.
_MET = 1e-2  # A residual, as a share of the unforced path's, that Newton's method mends easily.
_BRACKET = 0.1  # A range of the residual across which a secant step errs by about its square, which is `_MET`.
_RIDGE = 1e-2  # Added to the weights of the Gram matrix, so that κ stays bounded where the swing is small.
_EFFORT_TOLERANCE = 1e-5  # SLSQP's `ftol`, on the effort over that of its start.
# At rest the feedback is zero, so the start is moved to where the swing would be after this share of the duration.
# Newton's method mends that easily, as the system is still linear there.
_HEAD_START = 3e-3
_DISTANCES = 2.0 ** np.arange(-80, 80)  # Impulses, among which is one that reaches the target.
_Parameters = Float[Array, "... degree+2"]  # Legendre coefficients of κ, then log τ relative to its guess.


class _ClosedLoop(NamedTuple):
    """The plant under the feedback."""

    model: Model
    decay: Scalar  # For a start from rest, the e-folds by which a free swing decays over the duration; otherwise zero.

    def envelope(self, s: Any) -> Any:
        """A factor on κ, with which a linear oscillator rings up at least effort: its swing grows as sinh(decay·s)."""
        return xp.where(self.decay > 0, self.decay * (1 + 1 / xp.tanh(self.decay * (s + _HEAD_START))), 1)

    def duration(self, parameters: _Parameters | np.ndarray) -> Any:
        return self.model.duration * xp.exp(parameters[..., -1])


@kernel
def _advance(loop: _ClosedLoop, parameters: _Parameters, spans: Float[Array, "n 2"], y: Array) -> tuple[Array, Array]:
    """Steps y = (x, the effort) over `spans` of s = t/τ. Gives the first lane after each step, and all at the end."""
    model = loop.model

    def one(parameters: _Parameters, span: Array, y: Array) -> Array:
        duration, gain = loop.duration(parameters), (parameters[:-1] @ constant(_TO_MONOMIALS))[::-1]

        def rate(s: Scalar, y: Array) -> Array:
            t, x, kappa = duration * s, y[:-1], jnp.polyval(gain, 2 * s - 1) * loop.envelope(s)
            force = model.optimal_force(t, x, model.final_costate(t, x, -kappa[None]))
            return duration * jnp.append(model.field(t, x, force), dot(force, force) / 2)

        return step(DEFAULT_SOLVER, rate, span[0], span[1], y)

    def advance(y: Array, span: Array) -> tuple[Array, Array]:
        y = jax.vmap(one, (0, None, 0))(parameters, span, y)
        return y, y[0]

    last, first_lane = jax.lax.scan(advance, y, spans)
    return first_lane, last


class _Run(NamedTuple):
    states: Float[Array, "n+1 d"]  # Of the first lane, at the edges.
    efforts: Float[Array, " lanes"]
    residuals: Float[Array, " lanes"]  # K.


def _run(loop: _ClosedLoop, parameters: np.ndarray, edges: np.ndarray) -> _Run:
    """With one row of `parameters`, or one for each lane."""
    parameters = np.broadcast_to(parameters, (_LANES, _DEGREE + 2))
    padded = np.pad(edges, (0, -(len(edges) - 1) % _BLOCK), mode="edge")
    y = xp.tile(np.append(loop.model.x0, 0), (_LANES, 1))
    path = [y[:1]]
    for spans in np.column_stack([padded[:-1], padded[1:]]).reshape(-1, _BLOCK, 2):
        first_lane, y = _advance(loop, parameters, spans, y.astype(float))
        path.append(first_lane)
    residuals = loop.model.target(loop.duration(parameters), y[:, :-1]).value[:, 0]
    return _Run(xp.concatenate(path)[: len(edges), :-1], y[:, -1].astype(float), residuals.astype(float))


def _direction(model: Model, times: Array, states: Float[Array, "*n d"]) -> tuple[State, Array]:
    """G and F for κ = 1."""
    costates = model.target(times, states).by_state[..., 0, :]
    return costates, model.rates(times, states, np.zeros((*times.shape, model.field.inputs)), costates).demand


def _impulse_to_target(model: Model) -> np.ndarray | None:
    """If K has no gradient at x0: about how far the forcing must move the state to reach the target."""
    if model.target(model.duration, model.x0).by_state.any():
        return None
    push = linearise(model, xp.zeros((1, 1)), model.x0[None, None], model.idle[None, None]).jacobian[0, 0, :, -1]
    moves = _DISTANCES[:, None] * model.duration * push[None]
    residuals = model.target(xp.full(len(moves), model.duration), model.x0[None] + moves).value[:, 0]
    return moves[beyond[0]] if len(beyond := np.flatnonzero(residuals * residuals[0] < 0)) else None


def _closed_loop(model: Model, edges: np.ndarray) -> tuple[_ClosedLoop, _Run]:
    """Also gives an unforced run, which for a start from rest is a small free swing."""
    if (impulse := _impulse_to_target(model)) is None:
        return (loop := _ClosedLoop(model, constant(0))), _run(loop, 0 * _LEVEL, edges)

    def kicked(share: float) -> Model:
        return dataclasses.replace(model, x0=(model.x0 + share * impulse).astype(model.x0.dtype))

    free = _run(_ClosedLoop(kicked(_HEAD_START), constant(0)), 0 * _LEVEL, edges)
    swing = np.abs(_direction(model, model.duration * edges, free.states)[1]).max(axis=1)
    early, late = (half.max() for half in np.array_split(swing, 2))
    decay = np.clip(np.nan_to_num(2 * np.log(early / late)), _HEAD_START, -np.log(epsilon()))
    return _ClosedLoop(kicked(np.sinh(decay * _HEAD_START) / np.sinh(decay)), constant(decay)), free


def _level_that_arrives(loop: _ClosedLoop, free: _Run, edges: np.ndarray) -> np.ndarray | None:
    """The parameters of the least constant κ that meets the target."""
    model, unforced_residual, times = loop.model, free.residuals[0], loop.model.duration * edges
    force = _direction(model, times, free.states)[1]
    # The κ that changes the path by about its own size.
    natural = model.target_scale(times, free.states, magnitudes(free.states)).max() / (
        times[-1] * dot(force, force).max()
    )
    gains = -np.sign(unforced_residual) * natural * np.append(0, _GAINS[1:])
    for _ in range(_NARROWINGS):
        left = _run(loop, gains[:, None] * _LEVEL, edges).residuals / unforced_residual  # NaN where it has run away.
        if (beyond := np.argmin(left > 0)) == 0:
            return None
        bracket = np.s_[beyond - 1 : beyond + 1]
        if np.ptp(left[bracket]) < _BRACKET:
            return np.interp(0, -left[bracket], gains[bracket]) * _LEVEL
        gains = np.linspace(gains[beyond - 1], gains[beyond], _LANES)
    return None


def _preconditioner(loop: _ClosedLoop, start: np.ndarray, run: _Run, edges: np.ndarray) -> np.ndarray:
    """Its rows are moves of the parameters. They change F by about its own size, and at right angles to each other."""
    force = _direction(loop.model, loop.model.duration * edges, run.states)[1]
    weights, basis = dot(force, force) * loop.envelope(edges) ** 2, legendre.legvander(2 * edges - 1, _DEGREE)
    gram = basis.T @ (basis * (weights / weights.sum() + _RIDGE / len(edges))[:, None])
    moves = np.eye(_DEGREE + 2) * loop.model.free
    moves[:-1, :-1] = start[0] * np.linalg.inv(np.linalg.cholesky(gram))
    return moves


def _optimised(
    loop: _ClosedLoop, start: np.ndarray, unforced_residual: Scalar, edges: np.ndarray
) -> tuple[np.ndarray, _Run]:
    """The parameters of least effort that meet the target, by SLSQP; or `start`, if that fails."""
    from scipy.optimize import minimize

    model, first = loop.model, _run(loop, start, edges)
    moves, width = _preconditioner(loop, start, first, edges), epsilon() ** 0.5

    @lru_cache(maxsize=2)
    def at(*z: float) -> tuple[np.ndarray, np.ndarray, _Run]:
        """(the effort, K), scaled, and their derivatives."""
        run = _run(loop, start + (z + width * np.eye(_LANES, len(z), -1)) @ moves, edges)
        values = np.stack([run.efforts / first.efforts[0], run.residuals / unforced_residual])
        return values[:, 0], (values[:, 1:] - values[:, :1]) / width, run

    reach = np.zeros(2) if model.limits is None else np.log(np.clip(model.limits / model.duration, 0.5, 2))
    best = minimize(
        lambda z: at(*z)[0][0],
        0 * start,
        jac=lambda z: at(*z)[1][0],
        method="SLSQP",
        bounds=[*[(-_RANGE, _RANGE)] * (_DEGREE + 1), reach],
        constraints={"type": "eq", "fun": lambda z: at(*z)[0][1], "jac": lambda z: at(*z)[1][1]},
        options={"ftol": _EFFORT_TOLERANCE, "maxiter": 80},
    ).x
    (effort, residual), _, run = at(*best)
    return (start + best @ moves, run) if effort <= 1 + 2 * _MET and abs(residual) < _MET else (start, first)


def _as_seed(loop: _ClosedLoop, parameters: np.ndarray, run: _Run, edges: np.ndarray) -> Seed:
    from scipy.interpolate import make_interp_spline

    s, duration = within(xp.asarray(edges), gauss(STAGES)[0]), loop.duration(parameters)
    states = make_interp_spline(edges, run.states, k=7)(s)  # About the order of the steps.
    gains: Any = legendre.legval(2 * s - 1, parameters[:-1]) * loop.envelope(s)
    costates, force = (gains[..., None] * part for part in _direction(loop.model, duration * s, states))
    multiplier = -parameters[:-1].sum()[None] * loop.envelope(1)
    return Seed(uniform(len(s)), duration, force, 0 * duration, states, costates, multiplier)


def phase_locked(model: Model, segments: int) -> Seed | None:
    """None unless there is one equality and no cost, the forcing is affine, and such a forcing meets it."""
    if model.counts != (1, 0, 0) or not model.field.is_affine or model.breaks or model.is_map:
        return None
    model = dataclasses.replace(model, waveform=None)  # The nearest forcing of its form is in phase too.
    if model.needs_collocation:
        return None
    edges = np.linspace(0, 1, segments + 1)
    loop, free = _closed_loop(model, edges)
    if (start := _level_that_arrives(loop, free, edges)) is None:
        return None
    return _as_seed(loop, *_optimised(loop, start, free.residuals[0], edges), edges)
