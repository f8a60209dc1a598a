"""Estimates the discretisation error of a path, and lays out a better mesh.

Each segment is integrated again from its own start, in two half steps, and G is pulled back over them. All segments
run at once, and no error is amplified along the path, so this holds for unstable paths too.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._numerics.arrays import Flag, Scalar, dot, epsilon, magnitudes, ratio
from ..._numerics.mesh import combine, gauss, lagrange, snap, spread, within
from ..._numerics.stepping import order
from ..._problem.model import Force, Model, State
from ..._problem.solution import Outcome
from ..interface import Seed
from .batching import over_segments
from .path import DirectPath, quadrature, resample
from .rollout import linearise
from .settings import Settings

_HALVES = np.array([0, 0.5, 1])


class Accuracy(NamedTuple):
    excess: Scalar  # The error over its tolerance, for the worst of the effort, the state and the forcing.
    usable: Flag  # Near enough to the truth to start a finer mesh from.
    shares: Float[Array, " n"]  # How many segments each one should become.
    state_errors: Float[Array, " n"]
    demand: Float[Array, "n k p"] | None  # BᵀG, which shows where a bound takes hold.


class _Clipped(eqx.Module):
    """The field under the clipped forcing that users get, with the derivative of the unclipped one."""

    model: Model

    def __call__(self, t: Scalar, x: State, force: Force) -> State:
        return self.model.field(t, x, force + jax.lax.stop_gradient(self.model.clip(force) - force))


class _Weighted(eqx.Module):
    costate: State

    def __call__(self, t: Scalar, x: State) -> tuple[Array, Array]:
        return dot(self.costate, x)[None], self.costate[None]


def _half_nodes(points: int) -> np.ndarray:
    nodes = gauss(points)[0]
    return np.append(nodes / 2, (1 + nodes) / 2)


def _unseen_switches(model: Model, path: DirectPath) -> Float[Array, " n"]:
    """The effort lost where a bound takes hold between a segment's edge and its first node, unseen by any node."""
    points, times = path.force.shape[1], path.duration * path.edges
    optimal = jax.vmap(model.optimal_force)(times, path.states, path.costates)
    ends = model.clip(combine(lagrange(gauss(points)[0], _HALVES[::2]), path.force))
    gaps = (ends[:, 0] - optimal[:-1]) ** 2 + (ends[:, 1] - optimal[1:]) ** 2
    return jnp.sum(gaps, axis=1) * jnp.diff(times) * float(_half_nodes(points)[0]) / 6


def assess(settings: Settings, model: Model, outcome: Outcome, stationary: Flag) -> Accuracy:
    """Unless the path is `stationary`, only the error in the state means anything."""
    path: DirectPath = outcome.path
    segments, points, inputs = path.force.shape
    force = combine(lagrange(gauss(points)[0], _half_nodes(points)), path.force)
    weights = jnp.tile(quadrature(path.edges, path.duration, points), (1, 2, 1)) / 2
    field = model.field if model.bounds is None else _Clipped(model)

    def halves(field: Any, times: Array, x: State, force: Array, costate: State) -> tuple[State, Array]:
        fine = linearise(settings.solver, field, _Weighted(costate), times, x, force.reshape(2, points, inputs))
        return fine.states[-1], fine.by_force.reshape(2 * points, inputs)

    times = path.duration * within(path.edges, _HALVES)
    ends, by_force = over_segments(halves, field, times, path.states[:-1], force, path.costates[1:])
    demand = by_force / weights
    change = ends - path.states[1:]
    rounding = 4 * epsilon() * jnp.maximum(jnp.abs(ends), jnp.abs(path.states[:-1]))
    change -= jnp.clip(change, -rounding, rounding)

    state_errors = jnp.max(ratio(jnp.abs(change), magnitudes(path.states)[None]), axis=1)
    unseen = 0 if model.bounds is None else _unseen_switches(model, path)
    effort_errors = ratio(jnp.abs(dot(path.costates[1:], change)) + unseen, outcome.effort)
    mismatch = weights * (model.clip(force) - model.clip(demand)) ** 2
    forcing_errors = ratio(jnp.sum(mismatch.reshape(segments, -1), axis=1), 2 * outcome.effort)
    errors = jnp.stack(
        [
            state_errors / min(10 * settings.rtol, 1e-3),
            jnp.where(stationary, effort_errors / (0.5 * settings.rtol), 0),
            jnp.where(stationary, forcing_errors / (0.01 * settings.rtol), 0),
        ]
    )
    totals = jnp.sum(errors, axis=1)
    excess = jnp.where(jnp.isnan(jnp.sum(totals)), jnp.inf, jnp.max(totals))
    usable = (jnp.sum(state_errors) < 0.1) & (~stationary | (jnp.sum(effort_errors + forcing_errors) < 0.1))
    shares = _shares(jnp.max(errors, axis=0), order(settings.solver) + 1)
    return Accuracy(excess, usable, shares, state_errors, None if model.bounds is None else demand)


def _shares(errors: Float[Array, " n"], power: int) -> Float[Array, " n"]:
    """Splits segments, whose errors go as their width to `power`, so that the errors are even and sum to a third."""
    errors = jnp.maximum(errors, 1e-6 / len(errors))
    # One segment's error can vanish by chance; its neighbours' keep it from growing on that account.
    padded = jnp.pad(errors, 1)
    errors = 3 * jnp.maximum(errors, 0.1 * jnp.maximum(padded[2:], padded[:-2]))
    shares = jnp.exp(jnp.log(errors.astype(jnp.float32)) / power).astype(errors.dtype)  # This root vectorises.
    return shares * jnp.sum(shares) ** (1 / (power - 1))


def remesh(model: Model, path: DirectPath, accuracy: Accuracy, segments: int, points: int) -> Seed:
    """The forcing of `path` on a mesh of `segments` segments that evens out its error."""
    edges = spread(path.edges, accuracy.shares, segments)
    if model.bounds is not None and accuracy.demand is not None:
        halves = accuracy.demand.reshape(-1, *path.force.shape[1:])
        demand = combine(lagrange(gauss(halves.shape[1])[0], np.linspace(0, 1, 9)), halves)
        times = within(path.edges, np.append(np.linspace(0, 0.5, 9), np.linspace(0.5, 1, 9))).ravel()
        edges = snap(edges, times, demand.reshape(len(times), -1), model.bounds)
    return resample(path.seed, edges, points)
