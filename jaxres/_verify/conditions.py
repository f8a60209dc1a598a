"""The optimality conditions, as residuals and a verdict."""

import numpy as np
from jaxtyping import Array, Float

from .._numerics.arrays import Scalar, by_precision, ratio, relative
from .._numerics.driver import xp
from .._problem.maximum import needs_search
from .._problem.model import Model
from . import open_loop, replay
from .algebra import inverse_root
from .curvature import curvatures
from .ends import choice_residuals, duration_residual
from .flow import Dense, Flow
from .forcing import Ascent, ascent, distant_gain, stationarity
from .inequalities import inequality_residuals
from .lobatto import INSIDE, apply, product
from .report import MEANINGS, Report
from .stability import amplification, spectrum
from .terminus import Terminus
from .waveforms import departure, kind_of

# Where B falls to this part of its largest square, it has lost rank and determines nothing of G.
_RIDGE = 1e-3
_DURATION_SLACK = 10  # cost″(τ) is a difference of large terms, so it gets this many times a curvature's tolerance.
_MOST_WIDENING = 100  # The tolerance on an effort that hardly counts in the cost is widened, by up to this factor.
# The residuals that change the cost in proportion, and those that any feasible path must meet.
_FIRST_ORDER = "constraint", "waypoints", "dynamics", "effort", "cost", "feasibility", "complementarity", "maximum"
_FEASIBILITY = "constraint", "waypoints", "dynamics", "effort", "cost", "feasibility", "bounds", "waveform"
# Allowances for rounding, in float64 and in float32:
_SAME_TIME = 1e-9, 1e-5  # Durations that differ by this part are the same.
_ROUNDING = 1e-12, 1e-6  # By this part, F may exceed a bound, and the cost is unknown.


def residual_names(model: Model) -> list[str]:
    layout = None if model.choices is None else model.choices.layout
    applies = {
        "bounds": model.bounds is not None,
        "waypoints": model.waypoints is not None,
        "waveform": model.waveform is not None and not model.is_map,
        "hamiltonian": not model.field.reads_time and model.waveform is None and model.waypoints is None,
        "cost": model.has_cost,
        "maximum": needs_search(model) and model.waveform is None,  # Neither a waveform nor a map allows a brief pulse.
        "start": layout is not None and bool(layout.components),
        "parameters": layout is not None and bool(layout.slots),
    }
    applies |= dict.fromkeys(("feasibility", "sign", "complementarity"), model.counts[1] > 0)
    return [name for name in MEANINGS if applies.get(name, True)]


def _with_own_forcing(flow: Flow, costates: Array, gaps: Float[Array, "w q p"]) -> Float[Array, "w q d"]:
    """G = F + Γ: the adjoint's G, with the part that BᵀG determines taken from the solution's F, `gaps` away.

    P is constant for any solution of the adjoint equation, so only with this G does its drift test the forcing.
    """
    candidate = flow.candidate
    if candidate.model.field.forced is not None and candidate.model.field.is_affine:
        return costates + flow.input_terms(gaps) * candidate.scale**2
    if not isinstance(flow, Dense):  # BᵀB is taken as the multiple of the identity that fits best.
        input_terms = flow.input_terms(gaps) * flow.own
        return costates + input_terms * ratio((gaps**2).sum(), (input_terms**2).sum())
    matrices = flow.matrices * (candidate.is_free(flow.windows.forces)[:, :, None] & flow.own[:, None])
    largest = (matrices**2).sum(axis=2).max(axis=(0, 1))
    root = inverse_root(product(matrices.mT, matrices) + xp.diag(xp.where(largest > 0, _RIDGE * largest, 1)))
    return costates + apply(matrices, apply(root, apply(root.mT, gaps)))


def _samples(array: Array) -> Array:
    return array[:, INSIDE].reshape(-1, *array.shape[2:])


def _mean(flow: Flow, values: Float[Array, " n"]) -> Scalar:
    weights = _samples(flow.windows.weights)
    return (weights * values).sum() / weights.sum()


def _may_jump(flow: Flow) -> bool:
    """Whether G may jump, or F switch, anywhere within a short segment. A drift is then judged by its mean square."""
    return flow.windows.densities is not None or flow.candidate.model.has_cost


def _drift_norm(flow: Flow, drift: Float[Array, " n"]) -> Scalar:
    return xp.sqrt(_mean(flow, drift**2)) if _may_jump(flow) else drift.max()


def _input_curvatures(flow: Flow, costates: Array, hessians: Array | None) -> Float[Array, "w q p"]:
    """How much −H curves upward in each input, beside the effort's own weight."""
    windows, model = flow.windows, flow.candidate.model
    if model.field.is_affine:
        return 0 * windows.forces
    if hessians is None:
        return model.force_curvature(windows.times, windows.states, windows.forces, costates / flow.candidate.scale) - 1
    return xp.maximum(-xp.diagonal(hessians, axis1=2, axis2=3)[..., flow.d :], 0)


def _costate_size(flow: Flow, costates: Array) -> Scalar:
    """Where the free values alone settle the cost, G is only its rounding."""
    return xp.maximum(xp.abs(costates).max(), by_precision(*_ROUNDING) * flow.candidate.size)


def _displacement(flow: Flow, tangents: Float[Array, "w q d r"]) -> Float[Array, "n d r"]:
    """ε at the samples. The G of a map's step is that just after it, and so is this."""
    return tangents[:, -1] if flow.candidate.model.is_map else _samples(tangents)


def _conservation(flow: Flow, tangents: Array, costates: Array, found: Ascent) -> tuple[Array, Scalar]:
    """P, with what it has lost at the waypoints put back; and its drift."""
    displacement = _displacement(flow, tangents)
    conserved = apply(displacement.mT, _samples(_with_own_forcing(flow, costates, -found.projected)))
    if (jumps := flow.windows.jumps) is not None:
        losses = apply(tangents[:-1, -1].mT, jumps[:-1] * flow.candidate.scale)
        lost = xp.cumsum(xp.pad(losses, ((1, 0), (0, 0))), axis=0)
        conserved = conserved + xp.repeat(lost, len(conserved) // len(lost), axis=0)
    reach = xp.maximum.accumulate(xp.abs(displacement).sum(axis=1), axis=0) * _costate_size(flow, costates)
    # ε may overflow on an unstable path, and from there on P says nothing.
    finite = xp.isfinite(reach) & xp.isfinite(conserved) | (np.arange(len(reach)) == 0)[:, None]
    counted = (_samples(flow.windows.weights) > 0)[:, None] & finite
    drift = xp.where(counted, relative(xp.abs(conserved - conserved[:1]), reach), 0).max(axis=1)
    return conserved, _drift_norm(flow, drift)


def _hamiltonian_drift(flow: Flow, costates: Array, gaps: Array) -> Scalar:
    candidate = flow.candidate
    efforts = candidate.model.effort_weight * flow.windows.forces**2 / 2
    terms = _samples(xp.concatenate([costates * flow.rates_at(gaps), -efforts], axis=-1))
    values = terms.sum(axis=1)
    drift = values - (_mean(flow, values) if _may_jump(flow) else values.min())
    least = candidate.size / candidate.duration * candidate.model.has_cost  # With costs, every term may rightly vanish.
    return relative(_drift_norm(flow, drift), xp.maximum(xp.abs(terms).sum(axis=1).max(), least))


def _cost_residuals(flow: Flow, end: Terminus, effort: Scalar) -> dict[str, Scalar]:
    """The effort and the cost that are claimed, against those of the replay."""
    candidate, model = flow.candidate, flow.candidate.model
    scale = effort
    if model.has_cost:
        scale = effort * xp.clip(
            xp.where(candidate.weight > 0, ratio(candidate.size, candidate.weight * effort), np.inf), 1, _MOST_WIDENING
        )
    residuals = {"effort": relative(xp.abs(effort - candidate.effort), scale)}
    if candidate.cost is not None:
        running = flow.windows.integral(flow.rates[..., -1]) * candidate.scale[-1] if model.field.integrates else 0
        cost = model.effort_weight * effort + running + end.value[-1]
        rounding = by_precision(*_ROUNDING) * xp.abs(cost) / candidate.cost_tolerance  # Of a large constant in it.
        residuals["cost"] = relative(xp.abs(cost - candidate.cost), xp.maximum(candidate.size, rounding))
    return residuals


def _waypoint_miss(flow: Flow, gaps: Float[Array, "w q d"]) -> Scalar:
    """By the replay, which is `gaps` from the solution's path."""
    candidate, waypoints = flow.candidate, flow.candidate.waypoints
    assert waypoints is not None and flow.windows.arrivals is not None
    moves = (gaps[:, -1] * candidate.scale * flow.own)[flow.windows.arrivals][waypoints.owners]
    values = waypoints.value + (waypoints.jacobian * moves).sum(axis=1)
    return relative(xp.abs(values), candidate.units(waypoints.jacobian)).max()


def _with_stretch(flow: Flow, end: Terminus, costates: Array, gaps: Array, found: Ascent) -> Terminus:
    """With what stands for H(τ) under a waveform. Only a longer τ gets past a jump or a waypoint at the very end."""
    if flow.stretch is None:
        return end
    assert end.terms is not None and end.rate is not None
    terms = flow.stretch.hamiltonian_terms(costates, gaps, found.gradients)
    step = end.terms[-1].sum() - end.terms[0].sum()
    if (jumps := flow.windows.jumps) is not None:
        step = step - (jumps[-1] * end.rate).sum()
    return end._replace(terms=xp.stack([terms, terms + step * np.array([1, 0])]))


def _is_unforced(flow: Flow) -> Array:
    """Whether the free values do it all. With no cost but the effort, nothing can beat that, and F and G are noise."""
    candidate, windows = flow.candidate, flow.windows
    if candidate.model.has_cost or candidate.model.choices is None:
        return xp.array(False)
    return windows.integral(xp.abs(flow.input_terms(windows.forces)) * flow.own).max() <= candidate.rtol


def evaluate_conditions(flow: Flow, missed: Scalar) -> Report:
    """The residual of each optimality condition, and the verdict on it.

    `missed` is what the windows still do not show of the field's dependence on t.
    """
    candidate, windows = flow.candidate, flow.windows
    model, scale, forces, names = candidate.model, candidate.scale, windows.forces, residual_names(candidate.model)

    tangents = replay.tangents(flow)
    gaps, dynamics = replay.states(flow, tangents.growth)
    effort = windows.integral(forces**2).sum() / 2
    end = candidate.terminus(candidate.multiplier, windows.states[-1, -1] + gaps[-1, -1] * scale * flow.own, effort)
    costates, adjoint = replay.costates(
        flow, tangents.growth, -apply(end.jacobian[:, 1:].T, candidate.multiplier) * scale
    )
    hessians = flow.hessians(costates) if isinstance(flow, Dense) else None
    found = ascent(flow, costates, _input_curvatures(flow, costates, hessians))
    end = _with_stretch(flow, end, costates, gaps, found)

    residuals = _cost_residuals(flow, end, effort) | choice_residuals(candidate, costates)
    miss = open_loop.miss(flow)
    arrival = end.value + apply(end.jacobian[:, 1:], miss.beyond_forcing * scale)
    units = candidate.end_units(end)
    misses = relative(xp.maximum(xp.abs(end.value), xp.abs(arrival)), units)
    residuals["constraint"] = misses[: model.counts[0]].max(initial=0)
    residuals["dynamics"] = xp.maximum(dynamics, miss.beyond_motion) + missed
    residuals["stationarity"] = stationarity(flow, found)
    residuals["adjoint"] = relative(adjoint, _costate_size(flow, costates))
    conserved, residuals["conservation"] = _conservation(flow, tangents.values, costates, found)
    residuals["duration"], held = duration_residual(candidate, end)
    if "feasibility" in names:
        residuals |= inequality_residuals(candidate, end, arrival)
    if "bounds" in names:
        residuals["bounds"] = relative(xp.abs(forces - candidate.clip(forces)).max(), xp.abs(forces).max())
    if "waypoints" in names:
        residuals["waypoints"] = _waypoint_miss(flow, gaps)
    if flow.waveform is not None:
        residuals["waveform"] = departure(flow.waveform, windows)
    if "hamiltonian" in names:
        residuals["hamiltonian"] = _hamiltonian_drift(flow, costates, gaps)
    if "maximum" in names:
        residuals["maximum"] = distant_gain(flow, costates, found)

    shape = candidate.shape_tolerance
    limits = dict.fromkeys(_FIRST_ORDER, candidate.cost_tolerance)
    limits |= {"bounds": by_precision(*_ROUNDING), "waveform": candidate.rtol}
    limits["duration"] = shape / 2 if model.free else by_precision(*_SAME_TIME)
    tolerances = {name: xp.asarray(limits.get(name, shape), float) for name in residuals}
    passed = {name: residuals[name] <= tolerances[name] for name in residuals}
    curvature, duration_curvature = curvatures(flow, costates, hessians, found, end)
    passed["curvature"] = curvature >= -shape
    if duration_curvature is not None:
        passed["duration_curvature"] = held | (duration_curvature >= -_DURATION_SLACK * shape)
    unbeatable = _is_unforced(flow) | candidate.fits_perfectly
    required = _FEASIBILITY + ("duration",) * (not model.free)
    passed = {name: verdict if name in required else verdict | unbeatable for name, verdict in passed.items()}

    own, scale, unit = slice(model.size), scale[: model.size], 1 if model.unit is None else model.unit
    columns, (logs, phases) = scale if tangents.full else 1, spectrum(tangents)
    return Report(
        ok=xp.stack(list(passed.values())).all(),
        residuals=residuals,
        tolerances=tolerances,
        passed=passed,
        curvature=curvature,
        duration_curvature=duration_curvature,
        lyapunov_exponents=logs / candidate.duration,
        amplification=amplification(tangents),
        times=model.t0 + _samples(windows.times),
        forcing=_samples(forces),
        optimal_forcing=_samples(candidate.clip(forces + found.steps)),
        effective_forcing=unit * _samples(costates)[:, own] / scale,
        displacement=_displacement(flow, tangents.values)[:, own] * scale[:, None] / columns,
        conserved=unit * conserved / columns,
        floquet_multipliers=xp.exp(logs) * phases if phases is not None and model.ties_ends else None,
        _kind=kind_of(model),
    )
