"""The optimality error, the barrier's update and the test of convergence. Steps are numbered as in `options`."""

from jaxtyping import Array, Int

from ..._numerics.arrays import Flag, by_precision, magnitudes, norm, ratio
from ..._numerics.driver import NO, cond, lazy_select, xp
from ..._problem.results import RUNNING
from .barrier import lowered
from .options import OPTIONS
from .radau import STAGES
from .state import Errors, NewtonState, Setting
from .transcription import Point, Stationarity

SHARE = 0.1  # Of each tolerance, which leaves the rest to the mesh.
_TRACE = 1e-4  # Of its unit: a state that is smaller may be only what is left of a perturbation.


def _complementarity(point: Point, barrier: Array) -> Array:
    doubt = xp.where(point.soft, point.rounding * point.dual, 0)
    return xp.maximum(xp.max(xp.abs(point.slack * point.dual - barrier) - doubt), 0)


def errors_at(setting: Setting, state: NewtonState, point: Point, gradient: Stationarity) -> Errors:
    """In norms that mean the same on every mesh. The adjoint equation is measured against G, as in (6)."""
    problem, model, d = setting.problem, setting.model, len(state.units.state)
    size = xp.maximum(xp.max(xp.abs(point.costates)), 1)
    pulls = gradient.nodes[..., -model.field.inputs :]
    # A free τ stretches the mesh unevenly about a jump, and a subspace projects by the weights that it then has.
    weights = problem.weights if point.iterate.subspace is None else point.iterate.subspace.span.weights
    by_force = xp.sqrt(xp.sum(weights * point.iterate.projected(ratio(pulls, weights)) ** 2))
    by_states = xp.maximum(norm(gradient.nodes[..., :d]).sum() / size - STAGES * point.rounding, 0)
    by_duration = xp.sum(gradient.nodes[..., d]) if model.free else 0 * size
    if point.force_slopes is not None:
        by_duration += xp.sum(pulls * point.force_slopes[:, :, 0])
    stationarity = by_force + by_states + xp.where(setting.is_held(state), 0, xp.abs(by_duration))
    if model.choices is not None and (border := problem.border(state.units, NO)) is not None:
        stationarity += norm((gradient.start @ border)[: model.field.chosen]) / size
    feasibility = xp.maximum(xp.maximum(problem.violation(point), point.overshoot) - point.rounding, 0)
    return Errors(stationarity, feasibility, _complementarity(point, state.phase.barrier), by_duration)


def _is_centred(setting: Setting, state: NewtonState) -> Flag:
    """On the central path, at the last μ."""
    barrier = state.phase.barrier
    return (barrier <= 2 * setting.last_barrier) & (state.errors.complementarity <= OPTIONS.barrier_tolerance * barrier)


def _is_convex(state: NewtonState) -> Flag:
    return state.regularisation.used <= by_precision(*OPTIONS.convex_regularisation)


def is_acceptable(state: NewtonState) -> Flag:
    return state.counts.acceptable >= OPTIONS.acceptable_iterations


def count_acceptable(setting: Setting, state: NewtonState, before: NewtonState) -> Int[Array, ""]:
    """If the point cannot be made feasible in as many iterations again, the count starts afresh."""
    change = xp.abs(state.measures.objective - before.measures.objective)
    counts = (change <= OPTIONS.acceptable_change * setting.solver.rtol) & _is_centred(setting, state)
    counts &= ~state.phase.restoring & (is_acceptable(before) | _is_convex(state))
    return xp.where(counts, before.counts.acceptable + 1, 0) % (2 * OPTIONS.acceptable_iterations)


def update_barrier(setting: Setting, state: NewtonState) -> NewtonState:
    """Step A-3."""
    may_fall = ~state.restart.is_wanted & (state.result == RUNNING) & (state.phase.barrier > 2 * setting.last_barrier)
    falls = lazy_select(may_fall, lambda: _solves_barrier_problem(setting, state), lambda: NO)
    return cond(falls, lambda: _with_lower_barrier(setting, state), lambda: state)


def _solves_barrier_problem(setting: Setting, state: NewtonState) -> Flag:
    """Restoration has no multipliers, so its error is the decrease that its last step foresaw."""
    errors, barrier = state.errors, state.phase.barrier
    tolerance = OPTIONS.barrier_tolerance * barrier
    solved = xp.maximum(errors.stationarity, errors.feasibility) <= xp.maximum(tolerance, setting.solver.stationarity)
    solved &= errors.complementarity <= tolerance
    return xp.where(state.phase.restoring, state.last.was_made & (-state.last.slope <= barrier), solved)


def _with_lower_barrier(setting: Setting, state: NewtonState) -> NewtonState:
    """The inequalities tighten with it, and the filter is emptied."""
    old, point = state.phase, state.point
    new = old._replace(barrier=lowered(old.barrier, setting.last_barrier), filter=old.filter.emptied())
    relaxed = point.soft & setting.problem.rows.relaxed(setting.model, len(point.costates))
    tightening = xp.where(relaxed, old.relaxation - new.relaxation, 0)
    point = point._replace(residuals=point.residuals._replace(gaps=point.residuals.gaps + tightening))
    errors = state.errors._replace(
        feasibility=state.errors.feasibility + xp.max(tightening),
        complementarity=_complementarity(point, new.barrier),
    )
    at = state.at._replace(point=point, measures=new.measures(setting.problem, point), errors=errors)
    return state._replace(at=at, phase=new)


def _has_decaying_state(state: NewtonState) -> Flag:
    """What a perturbation leaves of a state that should be zero would pass for an error of the mesh, as that is
    measured against the state's own size. So it goes on while a step moves such a trace by more than is left of it."""
    sizes = magnitudes(state.point.iterate.states[:, -1]) / state.units.state
    return xp.any((sizes < _TRACE) & (state.last.sizes[: len(sizes)] > sizes))


def has_converged(setting: Setting, state: NewtonState) -> Flag:
    """Step A-2. What it would cost to mend the violation must be negligible too, and the Hessian that of a minimum."""
    solver, errors, point = setting.solver, state.errors, state.point
    feasible = errors.feasibility <= SHARE * solver.constraint
    feasible &= xp.abs(setting.problem.price_of_violation(point)) <= SHARE * solver.rtol + point.cost_rounding
    stationary = _is_convex(state) & (errors.stationarity <= solver.stationarity)
    stationary &= ~lazy_select(stationary, lambda: _has_decaying_state(state), lambda: NO)
    stationary |= is_acceptable(state) & (errors.stationarity <= OPTIONS.acceptable_stationarity * solver.rtol**0.5)
    return feasible & stationary & _is_centred(setting, state)
