"""`verify`: turns the replay into residuals and a verdict."""

from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._numerics.arrays import Flag, Scalar, by_precision, constant, dot
from .._numerics.compile import refusing
from .._numerics.driver import is_traced, kernel
from .._numerics.mesh import uniform, within
from .._problem.inputs import tolerance
from .._problem.model import Force, Model, State
from .._problem.problem import Problem, as_model
from .._problem.solution import Solution
from .curvature import curvatures
from .replay import INSIDE, NODES, WEIGHTS, Candidate, Forward, backward, forward
from .report import MEANINGS, Report
from .solver import Dopri8
from .stability import amplification, lyapunov_exponents

_FACE = "effort", "duration", "multiplier", "forcing", "state", "effective_forcing"
_WINDOWS = 128  # For a solution that has no `mesh`.
_without_derivative = refusing("`verify` has no derivative. Pass it `jax.lax.stop_gradient((problem, solution))`.")


def residual_names(model: Model) -> list[str]:
    applies = {"bounds": model.bounds is not None, "hamiltonian": not model.field.reads_time}
    return [name for name in MEANINGS if applies.get(name, True)]


def _relative(error: Array, size: Array) -> Array:
    return jnp.where(error == 0, 0, error / size)


def _with_own_forcing(candidate: Candidate, times: Array, states: Array, forces: Array, costates: Array) -> Array:
    """G = F + Γ: the adjoint's G, with the part that BᵀG determines taken from the solution's F.

    P is constant for any solution of the adjoint equation, so only with this G does its drift test the forcing.
    """
    field, scale = candidate.model.field, candidate.scale
    free = jax.vmap(candidate.is_free)(forces)
    gaps = jnp.where(free, forces - jax.vmap(field.demand)(times, states, costates), 0)
    if field.matrix is None:
        return costates + jax.vmap(field.push)(times, states, gaps)
    matrices = jax.vmap(jax.jacfwd(field.push, 2))(times, states, forces) / scale[None, :, None] * free[:, None]
    largest = jnp.max(jnp.sum(matrices**2, axis=1), axis=0)
    ridge = jnp.diag(jnp.where(largest > 0, 1e-3 * largest, 1))  # Where B loses rank it determines nothing.
    return costates + jax.vmap(lambda b, gap: b @ jnp.linalg.solve(b.T @ b + ridge, gap) / scale)(matrices, gaps)


def _duration_residual(candidate: Candidate, end: State) -> tuple[Scalar, Flag]:
    """Also says whether τ is held on a limit."""
    model, tau = candidate.model, candidate.edges[-1]
    if model.limits is None:
        return jnp.abs(tau / model.duration - 1), jnp.array(True)
    slope = model.duration_slope(tau, end, candidate.multiplier, candidate.effort).value
    low, high = model.limits
    near = by_precision(1e-9, 1e-5)
    held = (slope > 0) & (tau <= low * (1 + near)) | (slope < 0) & (tau >= high * (1 - near))
    return jnp.maximum(jnp.where(held, 0, jnp.abs(slope)), jnp.abs(jnp.clip(tau, low, high) / tau - 1)), held


def _hamiltonian_drift(model: Model, times: Array, states: Array, forces: Array, costates: Array) -> Scalar:
    def terms(t: Scalar, x: State, force: Force, costate: State) -> Array:
        return jnp.append(costate * model.field(t, x, force), -dot(force, force) / 2)

    parts = jax.vmap(terms)(times, states, forces, costates)
    return _relative(jnp.ptp(jnp.sum(parts, axis=1)), jnp.max(jnp.sum(jnp.abs(parts), axis=1)))


def _path_residuals(candidate: Candidate, replayed: Forward, costates: Array, restarts: Array) -> dict[str, Scalar]:
    model, scale, tau, end = candidate.model, candidate.scale, candidate.edges[-1], replayed.states[-1, -1]
    replay = jnp.concatenate([model.x0[None], replayed.states[:, -1]])
    adjoint = jnp.concatenate([costates[:, 0], costates[-1:, -1]])
    gaps = jnp.max(jnp.abs(adjoint - candidate.costates) * scale[None], axis=1)
    gap = jnp.maximum(jnp.max(gaps), jnp.sum(jnp.where(restarts, gaps[:-1], 0)))
    return {
        "constraint": jnp.max(_relative(jnp.abs(model.terminal(tau, end)), model.target_scale(tau, end, scale))),
        "dynamics": jnp.sum(jnp.max(jnp.abs(replay - candidate.states) / scale[None], axis=1)),
        "adjoint": _relative(gap, jnp.max(jnp.abs(adjoint) * scale[None])),
    }


def _report(candidate: Candidate, rtol: float) -> tuple[Report, Flag]:
    model, scale = candidate.model, candidate.scale
    replayed = forward(candidate)
    adjoint, restarts, finished = backward(candidate, replayed)

    def samples(array: Array) -> Array:
        return array[:, INSIDE].reshape(-1, *array.shape[2:])

    times = within(candidate.edges, NODES).ravel()
    weights = (jnp.diff(candidate.edges)[:, None] * constant(WEIGHTS)[None]).ravel()
    states, forces, costates, tangents = map(samples, (replayed.states, replayed.forces, adjoint, replayed.tangents))
    optimal = jax.vmap(model.optimal_force)(times, states, costates)
    energy = dot(weights, dot(forces, forces))
    conserved = jnp.einsum(
        "nd,ndr->nr", _with_own_forcing(candidate, times, states, forces, costates) * scale[None], tangents
    )
    reach = jax.lax.cummax(jnp.sum(jnp.abs(tangents), axis=1)) * jnp.max(jnp.abs(costates) * scale[None])
    drift = jnp.where(
        (weights[:, None] > 0) & ~jnp.isinf(reach), _relative(jnp.abs(conserved - conserved[:1]), reach), 0
    )

    residuals = _path_residuals(candidate, replayed, adjoint, restarts)
    residuals["effort"] = _relative(jnp.abs(energy / 2 - candidate.effort), energy / 2)
    residuals["stationarity"] = jnp.sqrt(_relative(dot(weights, jnp.sum((forces - optimal) ** 2, axis=1)), energy))
    residuals["conservation"] = jnp.max(drift)
    residuals["duration"], held = _duration_residual(candidate, replayed.states[-1, -1])
    if "bounds" in residual_names(model):
        excess = jnp.abs(replayed.forces - model.clip(replayed.forces))
        residuals["bounds"] = _relative(jnp.max(excess), jnp.max(jnp.abs(forces)))
    if "hamiltonian" in residual_names(model):
        residuals["hamiltonian"] = _hamiltonian_drift(model, times, states, forces, costates)

    # An error of ε in the shape of F or G costs ε² in effort, so those are held to the square root.
    close, shape = min(100 * rtol, 0.15 * rtol**0.5), 2 * rtol**0.5
    limits = dict.fromkeys(("constraint", "dynamics", "effort"), close) | {"bounds": by_precision(1e-12, 1e-6)}
    limits["duration"] = shape / 2 if model.free else by_precision(1e-9, 1e-5)
    tolerances = {name: jnp.asarray(limits.get(name, shape), weights.dtype) for name in residuals}
    passed = {name: residuals[name] <= tolerances[name] for name in residuals}
    curvature, duration_curvature = curvatures(candidate, replayed, adjoint)
    passed["curvature"] = (curvature >= -shape) | (jnp.isnan(curvature) & (not candidate.full))
    if duration_curvature is not None:
        passed["duration_curvature"] = held | ~(duration_curvature < -10 * shape)

    columns = scale if candidate.full else jnp.ones(tangents.shape[2])
    report = Report(
        jnp.all(jnp.stack(list(passed.values()))), residuals, tolerances, passed, curvature, duration_curvature,
        lyapunov_exponents(candidate, replayed), amplification(replayed), times, forces, optimal, costates,
        tangents * scale[None, :, None] / columns[None, None], conserved / columns[None],
    )  # fmt: skip
    return report, replayed.finished & finished


class _Opaque:
    """Carries an object that is not a pytree of arrays into `jit`, by identity."""

    def __init__(self, solution: Any):
        self.solution = solution


jax.tree_util.register_static(_Opaque)


@kernel
def _verify(model: Model, solution: Any, *, rtol: float, stiff: bool) -> tuple[Report, Flag]:
    solution = solution.solution if isinstance(solution, _Opaque) else solution
    effort, duration, multiplier = (jnp.asarray(getattr(solution, name), model.x0.dtype) for name in _FACE[:3])
    mesh = jnp.asarray(getattr(solution, "mesh", uniform(_WINDOWS)))
    edges: Float[Array, " w+1"] = duration * (mesh / mesh[-1])
    states, costates = jnp.asarray(solution.state(edges)), jnp.asarray(solution.effective_forcing(edges))
    shapes = states.shape[1:], jnp.shape(solution.forcing(duration)), multiplier.shape
    expected = model.x0.shape, (model.field.inputs,), (model.constraints,)
    if shapes != expected:
        raise ValueError(
            f"`solution` is not one of `problem`: its state, forcing and multiplier have shapes {shapes}, "
            f"but the problem's have {expected}. Pass the problem that was solved."
        )
    solver = diffrax.Kvaerno5(scan_kind="bounded") if stiff else Dopri8()
    return _report(Candidate(model, solver, solution.forcing, edges, states, costates, multiplier, effort), rtol)


def verify_model(model: Model, solution: Any, rtol: float | None = None) -> Report:
    rtol = by_precision(1e-6, 1e-3) if rtol is None else rtol
    if not all(eqx.is_array(leaf) for leaf in jax.tree.leaves(solution)):
        solution = _Opaque(solution)
    operands = _without_derivative((model, solution)) if is_traced((model, solution)) else (model, solution)
    report, finished = _verify(*operands, rtol=rtol, stiff=False)
    if not is_traced(finished) and not finished and getattr(solution, "success", True) and model.x0.size <= 64:
        report = _verify(*operands, rtol=rtol, stiff=True)[0]
    return report


def verify(problem: Problem, solution: Solution, *, rtol: float | None = None) -> Report:
    """Checks that `solution` is a local minimum of `problem`, by a route that shares nothing with the solvers.

    It replays the forcing with an adaptive solver, integrates Ġ = −JᵀG back from the terminal condition and ε̇ = Jε
    forward, and tests each optimality condition. Works under `jit` and `vmap`, but has no derivative.

    Args:
        problem: The problem.
        solution: A `Solution`, or any object with its `effort`, `duration`, `multiplier`, `forcing`, `state` and
            `effective_forcing`, the last three written in JAX.
        rtol: The relative error in the effort to allow for. Default: 1e-6 in float64 and 1e-3 in float32.
    """
    model = as_model(problem)
    if missing := [name for name in _FACE if not hasattr(solution, name)]:
        raise TypeError(f"`solution` must be a `Solution`, but got {type(solution).__name__}, with no `{missing[0]}`.")
    if np.ndim(solution.effort):
        raise ValueError("`solution` is a batch. Check it with `jax.vmap(jaxres.verify)(problems, solution)`.")
    return verify_model(model, solution, None if rtol is None else tolerance(rtol, 1e-8))
