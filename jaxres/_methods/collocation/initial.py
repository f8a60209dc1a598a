"""From a seed to the first iterate: the curve to start from, the units, and a point inside all the bounds."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from ..._numerics.arrays import Flag, Scalar, constant, ratio
from ..._numerics.driver import blank, optional, put, update_if, while_loop, xp
from ..._numerics.mesh import combine, lagrange, within
from ..._problem.model import Force, Model, State
from ..interface import MODES, Perturbation, Seed, Solver
from .barrier import between_bounds, central_slack
from .duration import across_jump
from .expansion import as_counted, dimension, with_integral
from .inequalities import Each, has_barrier
from .options import OPTIONS
from .path import GAUSS
from .radau import Forces, States, edge_costates, exact, tableau_for
from .scaling import Couplings, Scaling, Survey, Units, force_sizes, natural_force, state_units
from .start import least_multipliers, through_waypoints, towards_target
from .state import Setting, by_weight
from .transcription import Iterate, Transcription, start_of

_NUDGE = 0.1  # Of a perturbation, for a forcing by which the field may have no slope, as F² has none at zero.
_RETREATS = 6  # Each halves a start on which the model is not finite. The last rests on x0.


class Beginning(NamedTuple):
    setting: Setting
    iterate: Iterate
    units: Units
    barrier: Scalar


class _Curve(NamedTuple):
    states: States
    sizes: State  # How far each state is to move, and the forcing that this calls for, apart from any perturbation.
    force: Force


def begin(solver: Solver, model: Model, seed: Seed, perturbation: Perturbation) -> Beginning:
    seed, perturbed = across_jump(model, seed), perturbation.size > 0
    problem, iterate = Transcription.on(model, seed.edges, seed.duration), _at_nodes(model, seed)
    iterate = problem.conforming(iterate)
    given = _Curve(iterate.states, xp.zeros_like(iterate.states[0, 0]), xp.zeros_like(iterate.force[0, 0]))
    curve = update_if(perturbed, lambda _: _bent_to_target(problem, iterate, perturbation), given)
    survey = _finite_survey(problem, iterate._replace(states=curve.states))

    couplings, warm = Couplings.along(model, survey), xp.any(seed.multiplier != 0)
    sizes = xp.where(perturbed, curve.sizes, xp.maximum(survey.ranges, couplings.drift(survey)))
    natural = xp.maximum(curve.force, natural_force(model, survey, couplings, sizes))
    scaling = Scaling.about(model, survey, natural, solver.constraint)
    force = xp.where(xp.any(seed.force != 0), force_sizes(model, iterate.force, survey.spans), natural)
    units = scaling.first_units(model, survey, force, xp.where(warm, 0, sizes), warm)
    setting = Setting(solver, problem, scaling._replace(least=scaling.negligible * units.state))

    iterate = problem.conforming(_nudged(model, iterate._replace(states=survey.states), natural, perturbation))
    iterate = _with_waypoint_multipliers(problem, iterate, survey, units)
    barrier = _first_barrier(setting, seed, warm)
    return Beginning(setting, _with_slacks(problem, iterate, seed, survey, units, barrier), units, barrier)


def _first_barrier(setting: Setting, seed: Seed, warm: Flag) -> Scalar:
    model, last = setting.model, setting.last_barrier + 0 * seed.duration
    if not has_barrier(model):  # There is at most the window of τ, which a start near the answer is far inside.
        return xp.where(warm | setting.problem.window.is_closed, last, OPTIONS.first_barrier)
    rows = setting.problem.rows
    cold = OPTIONS.first_barrier / max(rows.terminal + rows.path, 1)
    return xp.where(warm, by_weight(model, OPTIONS.warm_barrier), cold) + 0 * last


def _at(fractions: np.ndarray, values: Array) -> Array:
    """From those of a seed."""
    return combine(_from_gauss(tuple(fractions)), values)


@cache
def _from_gauss(fractions: tuple[float, ...]) -> np.ndarray:
    return lagrange(GAUSS, np.array(fractions))


def _at_nodes(model: Model, seed: Seed) -> Iterate:
    """As yet with no slacks."""
    assert seed.states is not None and seed.costates is not None and seed.multiplier is not None
    none: Any = None
    tableau = tableau_for(model)
    force = model.clip(_at(tableau.nodes, seed.force))
    if not model.field.is_affine:
        force = xp.where(xp.any(seed.force != 0), force, model.idle[None, None])
    states = _at(tableau.nodes, seed.states)[..., : dimension(model)]
    costates = _at(tableau.costate_nodes, seed.costates)[..., : dimension(model)]
    multiplier = xp.where(np.arange(model.constraints) < model.counts[0], seed.multiplier, 0)
    states = _with_choices(model, states)
    return Iterate(states, force, seed.duration, seed.edges, costates, multiplier, none, none, none)


def _with_choices(model: Model, states: States, values: Array | None = None) -> States:
    """With the same free values at every node: these, or else the first node's, within their limits."""
    if model.choices is None:
        return states
    rows = model.choices.rows
    values = xp.clip(states[0, 0, rows], *model.choices.limits) if values is None else values
    return put(states, np.s_[..., rows], xp.broadcast_to(values, (*states.shape[:2], len(values))))


def _with_waypoint_multipliers(problem: Transcription, iterate: Iterate, survey: Survey, units: Units) -> Iterate:
    """Those that best explain how G jumps."""
    if survey.passing is None or (segments := problem.waypoint_segments) is None:
        return iterate
    before = iterate.costates[:, np.argmax(iterate.tableau.costate_nodes)]
    after = xp.concatenate([edge_costates(iterate.costates)[1:], before[-1:]])
    rows, jumps = survey.passing.rows * units.state[None, None], (after - before)[segments] * units.state[None]
    found = least_multipliers(rows, (rows @ jumps[..., None])[..., 0]).ravel()
    return iterate._replace(multiplier=xp.concatenate([iterate.multiplier, xp.where(xp.isfinite(found), found, 0)]))


def _bent_to_target(problem: Transcription, iterate: Iterate, perturbation: Perturbation) -> _Curve:
    model, survey = problem.model, problem.expand_costs(iterate)
    couplings = Couplings.along(model, survey)
    least = xp.maximum(survey.ranges, couplings.drift(survey))

    def reaching(goal: State) -> tuple[State, Force]:
        sizes = xp.maximum(least, survey.beyond_rounding(xp.abs(goal - survey.start)))
        return sizes, natural_force(model, survey, couplings, sizes)

    def units_to(goal: State) -> State:
        sizes, force = reaching(goal)
        return state_units(model, sizes, couplings.moves(force), goal)

    s = within(iterate.edges, iterate.tableau.nodes)
    states, goal = towards_target(model, iterate.duration, s, iterate.states, units_to, perturbation)
    if (segments := problem.waypoint_segments) is not None:
        states = through_waypoints(model, s, segments, states, units_to(goal))
        distances = xp.abs(xp.concatenate([states[segments, -1], goal[None]]) - survey.start[None])
        goal = survey.start + xp.max(distances, axis=0)
    return _Curve(_with_choices(model, states), *reaching(goal))


def _finite_survey(problem: Transcription, iterate: Iterate) -> Survey:
    """A curve may pass where the model has no value. It then retreats towards its start."""
    start, equalities = start_of(problem.model, iterate.states)[None, None], problem.model.counts[0]

    def retreat(carry: tuple[Flag, Array, Survey]) -> tuple[Flag, Array, Survey]:
        count = carry[1]
        share = xp.where(count < _RETREATS, 0.5**count, 0).astype(iterate.states.dtype)
        states = xp.where(count == 0, iterate.states, start + share * (iterate.states - start))
        survey = problem.expand_costs(iterate._replace(states=states))
        return xp.isfinite(xp.sum(survey.nodes.integrands) + xp.sum(survey.end.value[:equalities])), count + 1, survey

    first = xp.asarray(False), xp.int32(0), blank(Transcription.expand_costs, problem, iterate)
    return while_loop(lambda carry: ~carry[0] & (carry[1] <= _RETREATS), retreat, first)[2]


def _nudged(model: Model, iterate: Iterate, size: Force, perturbation: Perturbation) -> Iterate:
    if model.field.is_affine:
        return iterate
    waves = xp.cos(
        within(iterate.edges, iterate.tableau.nodes)[..., None] * constant(np.pi * np.arange(MODES))[None, None]
    )
    force = iterate.force + _NUDGE * perturbation.size * size[None, None] * (waves @ perturbation.force[None])
    return iterate._replace(force=xp.where(model.clip(force) == force, force, iterate.force))


def _with_slacks(
    problem: Transcription, iterate: Iterate, seed: Seed, survey: Survey, units: Units, barrier: Scalar
) -> Iterate:
    """On the central path, as near as can be to the seed's constraints and multipliers."""
    model, rows, n = problem.model, problem.rows, len(iterate.force)
    each = rows.units(model, n, units)
    density = optional(lambda d: as_counted(model, xp.maximum(_at(iterate.tableau.nodes, d), 0)), seed.densities)
    excess = problem.excess(iterate, survey, problem.window.is_closed) / each
    duals = _seeded_duals(problem, iterate, seed, density) * each / units.cost
    slack = central_slack(xp.where(excess == -np.inf, 1, -excess - duals), barrier)
    bounds, at_end = None, rows.end_of(slack)
    if model.bounds is not None:
        unit = units.force[None, None]
        slope = iterate.projected(_slope_of_hamiltonian(model, iterate, survey, density))
        push = slope * unit * iterate.duration / units.cost
        limits = xp.broadcast_to((model.bounds / units.force[None])[:, None, None], (2, *push.shape))
        force, sides = between_bounds(limits, iterate.force / unit, xp.any(seed.multiplier != 0) * push, barrier)
        iterate, bounds = iterate._replace(force=model.clip(force * unit)), xp.concatenate(list(sides), axis=2)
    if model.choices is not None:
        unit, old = units.state[model.choices.rows], iterate.states[0, 0, model.choices.rows]
        push = edge_costates(iterate.costates)[0] @ exact(model.choices.placement[: dimension(model)]) * unit
        move, sides = between_bounds(
            (model.choices.limits - old[None]) / unit[None], 0 * old, push / units.cost, barrier
        )
        iterate = iterate._replace(states=_with_choices(model, iterate.states, old + move * unit))
        at_end = put(at_end, slice(rows.terminal, -rows.duration), sides.ravel())
    slack = rows.joined(n, bounds, rows.path_of(slack) if rows.path else None, at_end)
    dual = barrier / slack * units.cost / each
    return iterate._replace(slack=slack * each, dual=dual, gap_multiplier=dual)


def _seeded_duals(problem: Transcription, iterate: Iterate, seed: Seed, density: Array | None) -> Each:
    """The multipliers that a seed holds, which are those of the model's own inequalities."""
    assert seed.multiplier is not None
    rows, spans = problem.rows, iterate.spans
    at_end = xp.maximum(seed.multiplier[problem.model.inequalities], 0)
    at_end = xp.concatenate([at_end, xp.zeros(rows.choices + rows.duration, at_end.dtype)])
    return ratio(rows.joined(len(spans), 0 * spans, optional(lambda d: d * spans, density), at_end), problem.shares)


def _slope_of_hamiltonian(
    model: Model, iterate: Iterate, survey: Survey, density: Float[Array, "n s r"] | None
) -> Forces:
    nodes, p = survey.nodes, model.field.inputs
    slope = with_integral(model, iterate.costates, -1)[:, :, None] @ nodes.jacobian[:, :, :-1, -p:]
    if density is not None and nodes.normals is not None:
        slope -= density[:, :, None] @ nodes.normals[..., -p:]
    return slope[:, :, 0] - model.effort_weight * iterate.force
