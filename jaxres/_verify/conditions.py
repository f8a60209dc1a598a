"""The optimality conditions, as residuals and a verdict."""

import numpy as np
from jaxtyping import Array, Float

from .._numerics.arrays import Flag, Scalar, by_precision, ratio, relative
from .._numerics.driver import linear_solve, xp
from .._problem.model import Model
from . import replay
from .candidate import Candidate
from .curvature import curvatures
from .ending import Ending, ending
from .flow import Dense, Flow
from .inequalities import inequality_residuals
from .lobatto import INSIDE, WEIGHTS, apply, product
from .report import MEANINGS, Report
from .stability import amplification, lyapunov_exponents

_RIDGE = 1e-3  # Where B falls to this part of its largest square, it has lost rank and determines nothing of G.
_DURATION_SLACK = 10  # effort″(τ) is a difference of large terms, so it gets this many times a curvature's tolerance.
_FIRST_ORDER = "constraint", "dynamics", "effort", "cost", "feasibility", "complementarity"  # In their effect on cost.
# In float64, and in float32:
_SAME_TIME = 1e-9, 1e-5  # Durations that differ by this part are the same.
_ROUNDING = 1e-12, 1e-6  # By this part, F may exceed a bound.


def residual_names(model: Model) -> list[str]:
    applies = {"bounds": model.bounds is not None, "hamiltonian": not model.field.reads_time, "cost": model.has_cost}
    applies |= dict.fromkeys(("feasibility", "sign", "complementarity"), model.counts[1] > 0)
    return [name for name in MEANINGS if applies.get(name, True)]


def _with_own_forcing(flow: Flow, costates: Array, demands: Array) -> Float[Array, "w q d"]:
    """G = F + Γ: the adjoint's G, with the part that BᵀG determines taken from the solution's F.

    P is constant for any solution of the adjoint equation, so only with this G does its drift test the forcing.
    """
    candidate, forces = flow.candidate, flow.windows.forces
    free = candidate.is_free(forces)
    gaps = xp.where(free, forces - demands, 0)
    own = np.arange(flow.d) < candidate.model.size
    if candidate.model.field.forced is not None and candidate.model.field.is_affine:
        return costates + flow.pushes(gaps) * candidate.scale**2
    if not isinstance(flow, Dense):  # BᵀB is taken as the multiple of the identity that fits best.
        pushes = flow.pushes(gaps) * own
        return costates + pushes * ratio((gaps**2).sum(), (pushes**2).sum())
    matrices = flow.matrices * (free[:, :, None] & own[:, None])
    largest = (matrices**2).sum(axis=2).max(axis=(0, 1))
    normal = product(matrices.mT, matrices) + xp.diag(xp.where(largest > 0, _RIDGE * largest, 1))
    return costates + apply(matrices, linear_solve(normal, gaps[..., None])[..., 0])


def _duration_residual(candidate: Candidate, end: Ending) -> tuple[Scalar, Flag]:
    """Also says whether τ is held on a limit, or in the kink at a jump."""
    model, tau, near = candidate.model, candidate.duration, by_precision(*_SAME_TIME)
    if model.limits is None or end.slope is None:
        return xp.abs(tau / model.duration - 1), xp.array(True)
    low, high = model.limits
    held = (end.slope > 0) & (tau <= low * (1 + near)) | (end.slope < 0) & (tau >= high * (1 - near))
    if (clock := model.field.jumping) is not None:
        held |= clock.nearest_jump(tau)[1] & (end.slope == 0)
    return xp.maximum(xp.where(held, 0, xp.abs(end.slope)), xp.abs(xp.clip(tau, low, high) / tau - 1)), held


def _samples(array: Array) -> Array:
    return array[:, INSIDE].reshape(-1, *array.shape[2:])


def _mean(flow: Flow, values: Float[Array, " n"]) -> Scalar:
    weights = _samples(flow.windows.widths[:, None] * WEIGHTS)
    return (weights * values).sum() / weights.sum()


def _extent(flow: Flow, drift: Float[Array, " n"]) -> Scalar:
    """The largest; or the root mean square with a path inequality, where G may jump anywhere within a short segment."""
    return drift.max() if flow.windows.densities is None else xp.sqrt(_mean(flow, drift**2))


def judge(flow: Flow, missed: Scalar) -> Report:
    """`missed` is what the windows still do not show of the field's dependence on t."""
    candidate, windows = flow.candidate, flow.windows
    model, scale, tau, forces = candidate.model, candidate.scale, candidate.duration, windows.forces
    tangents = replay.tangents(flow)
    gaps, dynamics = replay.states(flow, tangents.growth)
    point = xp.concatenate([tau[None], windows.states[-1, -1] + gaps[-1, -1] * scale])
    end = ending(model, point, forces[-1, -1], candidate.multiplier, candidate.size)
    final = -apply(end.jacobian[:, 1:].T, candidate.multiplier) * scale
    costates, adjoint = replay.costates(flow, tangents.growth, final)
    demands, largest = flow.demands(costates), xp.abs(costates).max()
    if not model.field.is_affine:  # Newton's step on F − BᵀG in each input, as B itself changes with F.
        demands = forces + (demands - forces) / model.firmness(windows.times, windows.states, forces, costates / scale)
    optimal = candidate.clip(demands)

    weights = (windows.widths[:, None] * WEIGHTS)[..., None]
    energy = (weights * forces**2).sum()
    displacement = _samples(tangents.values)
    conserved = apply(displacement.mT, _samples(_with_own_forcing(flow, costates, demands)))
    reach = xp.maximum.accumulate(xp.abs(displacement).sum(axis=1), axis=0) * largest
    # ε may overflow on an unstable path, and from there on P says nothing.
    judged = (_samples(weights) > 0) & (
        xp.isfinite(reach) & xp.isfinite(conserved) | (np.arange(len(reach)) == 0)[:, None]
    )
    misses = relative(xp.abs(end.value), apply(xp.abs(end.jacobian[:, 1:]), scale))
    least = 0 if candidate.cost is None else candidate.close**2 * candidate.size  # With costs, F may rightly vanish.
    drift = xp.where(judged, relative(xp.abs(conserved - conserved[:1]), reach), 0)
    residuals = {
        "constraint": misses[: model.counts[0]].max(initial=0),
        "dynamics": dynamics + missed,
        "effort": relative(xp.abs(energy / 2 - candidate.effort), energy / 2),
        "stationarity": xp.sqrt(relative((weights * (forces - optimal) ** 2).sum(), energy + least)),
        "adjoint": relative(adjoint, largest),
        "conservation": _extent(flow, drift.max(axis=1)),
    }
    if candidate.cost is not None:
        running = (weights[..., 0] * flow.rates[..., -1]).sum() * scale[-1] if model.field.integrates else 0
        residuals["cost"] = relative(xp.abs(energy / 2 + running + end.value[-1] - candidate.cost), candidate.size)
    if model.counts[1]:
        residuals |= inequality_residuals(candidate, end)
    residuals["duration"], held = _duration_residual(candidate, end)
    if "bounds" in residual_names(model):
        residuals["bounds"] = relative(xp.abs(forces - candidate.clip(forces)).max(), xp.abs(forces).max())
    if "hamiltonian" in residual_names(model):
        terms = _samples(xp.concatenate([costates * flow.rates_at(gaps), -(forces**2) / 2], axis=-1))
        values = terms.sum(axis=1)
        drift = values - (values.min() if windows.densities is None else _mean(flow, values))
        residuals["hamiltonian"] = relative(_extent(flow, drift), xp.abs(terms).sum(axis=1).max() + least / tau)

    shape = candidate.shape
    limits = dict.fromkeys(_FIRST_ORDER, candidate.close) | {"bounds": by_precision(*_ROUNDING)}
    limits["duration"] = shape / 2 if model.free else by_precision(*_SAME_TIME)
    tolerances = {name: xp.asarray(limits.get(name, shape), float) for name in residuals}
    passed = {name: residuals[name] <= tolerances[name] for name in residuals}
    curvature, duration_curvature = curvatures(flow, costates, end)
    passed["curvature"] = curvature >= -shape
    if duration_curvature is not None:
        passed["duration_curvature"] = held | (duration_curvature >= -_DURATION_SLACK * shape)

    own, scale = slice(model.size), scale[: model.size]
    columns = scale if tangents.full else 1
    return Report(
        xp.stack(list(passed.values())).all(), residuals, tolerances, passed, curvature, duration_curvature,
        lyapunov_exponents(tangents, tau), amplification(tangents), model.t0 + _samples(windows.times),
        _samples(forces), _samples(optimal), _samples(costates)[:, own] / scale,
        displacement[:, own] * scale[:, None] / columns, conserved / columns,
    )  # fmt: skip
