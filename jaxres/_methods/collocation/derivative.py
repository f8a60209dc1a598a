"""The optimality conditions of `Collocation`, from which its solution is differentiated."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._numerics.arrays import Scalar, by_precision, constant, dot, ratio
from ..._numerics.driver import NO, YES, optional, solve_stack
from ..._numerics.mesh import Edges
from ..._problem.model import Model
from ..._problem.results import RESULTS, among
from ..._problem.solution import Outcome
from ..interface import Optimality, duration_at
from . import direction, events, riccati
from .direction import NewtonSystem
from .equalities import added_at_end
from .events import Along, Events
from .expansion import as_counted, dimension, where_read, with_integral
from .inequalities import Each
from .options import OPTIONS
from .path import CollocationPath
from .radau import NODES, Forces, States, defects, edge_states, running_integral, unweighted, weighted
from .scaling import Couplings, Scaling, Units, force_sizes, natural_force
from .transcription import Iterate, Point, Residuals, Stationarity, Transcription

_REFINEMENTS = 4  # Passes of iterative refinement. Each cuts the error by about the constraints' regularisation.
_ENOUGH = 1e-5, 1e-2  # The largest last change, in float64 and float32.
# The scaled compliance of an inequality with no multiplier at all. A bound that holds has one over it.
_SLACKEST = 1e12
# Of its unit, in float64 and float32: what the barrier leaves between a free value and its limit.
_ON_LIMIT = 1e-6, 1e-3


class PrimalDual(NamedTuple):
    """Also the Lagrangian's gradient by them, and a step in them. All are in the model's units."""

    states: States
    force: Forces
    costates: States
    multiplier: Float[Array, " m"]
    dual: Each
    chosen: Float[Array, " k"]  # The free values.
    stretch: Scalar  # A change in log τ.
    switches: Float[Array, " j"]  # Moves of the edges on which the forcing jumps from bound to bound.


class _Fixed(NamedTuple):
    """The solution, as the conditions are linearised about it. Nothing here has a derivative."""

    problem: Transcription
    point: Point
    units: Units
    events: Events
    compliance: Each  # Scaled: slack over multiplier, which is small where an inequality is active.
    excess: Each
    limited: Array | None  # For each free value: −1 on its lower limit, 1 on its upper, and 0 between.

    @property
    def each(self) -> Each:
        return self.problem.rows.units(self.problem.model, len(self.problem.weights), self.units)


def _unknowns(problem: Transcription, model: Model, outcome: Outcome) -> PrimalDual:
    path: CollocationPath = outcome.path
    rows, d, spans = problem.rows, dimension(model), outcome.path.spans
    at_end = jnp.pad(outcome.multiplier[model.inequalities], (0, rows.choices + rows.duration))
    masses = rows.joined(len(spans), 0 * spans, optional(lambda density: density * spans, path.node_densities), at_end)
    force = model.clip(path.node_force)
    if model.shapes is not None and path.coefficients is not None:
        # The unknown stands for the coefficients, so it does not move with the shapes.
        shapes = jax.lax.stop_gradient(model.shapes.at(model.times(path.edges, path.duration, NODES)))
        force = shapes @ path.coefficients[None]
    multiplier = jnp.where(np.arange(model.constraints) < model.counts[0], outcome.multiplier, 0)
    if path.waypoint_multiplier is not None:
        multiplier = jnp.append(multiplier, path.waypoint_multiplier)
    return PrimalDual(
        states=path.node_states[..., :d],
        force=force,
        costates=path.node_costates[..., :d],
        multiplier=multiplier,
        dual=ratio(masses, problem.shares),
        chosen=path.states[0, model.size : model.size + model.field.chosen],
        stretch=jnp.zeros((), path.duration.dtype),
        switches=jnp.zeros(events.most_switches(model), path.duration.dtype),
    )


def _fixed(problem: Transcription, path: CollocationPath, at: PrimalDual) -> _Fixed:
    model = problem.model
    multipliers = at.costates, at.multiplier, 1 + at.dual, at.dual, at.dual
    iterate = problem.conforming(Iterate(at.states, at.force, path.duration, path.edges, *multipliers))
    survey = problem.expand(iterate)
    natural = natural_force(model, survey, Couplings.along(model, survey), survey.ranges)
    force = force_sizes(model, at.force, survey.spans)
    scaling = Scaling(natural, constant(0), jnp.zeros_like(survey.nodes.hessian[0, 0, 0]))
    units = scaling.units(model, survey, jnp.where(jnp.any(force > 0), force, natural), 0 * survey.start)
    point, excess = (
        problem.point(iterate, survey, units._replace(chatter=None), YES, 0),
        problem.excess(iterate, survey, YES),
    )

    found = events.find(problem, path, point, survey, units)
    room = jnp.maximum(-excess, 0) / problem.rows.units(model, len(at.force), units)
    compliance = jnp.where(point.soft & (room < _SLACKEST * point.dual), ratio(room, point.dual), _SLACKEST)
    limited = None
    if model.choices is not None:
        near = (
            jnp.abs(model.choices.limits - at.chosen[None])
            < by_precision(*_ON_LIMIT) * units.state[None, model.choices.rows]
        )
        limited = jnp.where(near[0], -1, jnp.where(near[1], 1, 0))
    compliance = found.compliance(problem.rows, compliance, _SLACKEST)
    return _Fixed(problem, point, units, found, compliance, jnp.where(point.soft, excess, 0), limited)


def _following_jumps(model: Model, edges: Edges, duration: Scalar) -> Edges:
    """With each edge that is on a jump kept there, and the others stretched evenly between those."""
    if (clock := model.field.jumping) is None:
        return edges
    if model.holds is not None:
        edges = edges + events.refusal_at_samples(model.holds.count * clock.jumps / duration, model.holds.count)
    marks, fixed = model.marks(duration), jax.lax.stop_gradient(edges)
    places = jnp.clip(jax.lax.stop_gradient(marks), 0, 1)
    nearest = jnp.searchsorted((fixed[1:] + fixed[:-1]) / 2, places)
    moves = jnp.where((fixed[nearest] > 0) & (fixed[nearest] < 1), marks - edges[nearest], 0)
    knots = jnp.concatenate([constant([0]), fixed[nearest], constant([1])])
    return edges + jnp.interp(fixed, knots, jnp.pad(moves, 1))


def _lagrangian(
    fixed: _Fixed, outcome: Outcome, unknowns: PrimalDual, model: Model, edges: Edges
) -> tuple[Scalar, Any]:
    """Also gives the path and its terminal multipliers. What is on a bound stays on it."""
    problem, d, (states, force, costates, _, dual, chosen, stretch, switches) = (
        fixed.problem,
        dimension(model),
        unknowns,
    )
    duration = duration_at(model, outcome, stretch)
    edges = _following_jumps(model, fixed.events.moved(edges, switches), duration)
    if model.choices is not None and fixed.limited is not None:
        low, high = model.choices.limits
        chosen = jnp.where(fixed.limited < 0, low, jnp.where(fixed.limited > 0, high, chosen))
    solved, coefficients = fixed.point.iterate, None
    times = model.times(edges, duration, solved.tableau.nodes)
    force = solved.projected(force)
    if model.shapes is not None and solved.subspace is not None:
        coefficients = solved.subspace.coefficients(force)
        assert coefficients is not None
        force = model.shapes.at(times) @ coefficients[None]
    force = force if fixed.events.sides is None else model.pin(force, fixed.events.sides)
    dual = jnp.where(fixed.point.soft, dual, 0)
    iterate = Iterate(states, force, duration, edges, costates, unknowns.multiplier, dual, dual, dual)
    own = jnp.where(np.arange(model.constraints) < model.counts[0], unknowns.multiplier[: model.constraints], 0)
    multiplier, passing = (
        problem.terminal_multipliers(iterate._replace(multiplier=own)),
        problem.waypoint_multiplier(iterate),
    )

    whole, spans = with_integral(model, states, 0), iterate.spans
    read = where_read(model, times), where_read(model, whole), force
    rates = model.rates(*read, with_integral(model, costates, -1))
    rates = rates._replace(rate=as_counted(model, rates.rate))
    start = model.starting(chosen)
    gaps = defects(edge_states(start[:d], states)[:-1], states, iterate.widths, rates.rate[..., :d])
    running, rows = rates.rate[..., -1] * model.field.integrates, model.terminal(duration, whole[-1, -1])
    value = model.effort_weight * jnp.sum(spans * force**2) / 2 + jnp.sum(spans[..., 0] * running)
    value += jnp.sum(weighted(costates) * gaps)
    value += dot(multiplier, jnp.where(rows == -np.inf, 0, rows))
    if model.waypoints is not None and passing is not None:
        value += jnp.sum(passing * model.waypoints.padded(states[problem.waypoint_segments, -1]))
    if problem.rows.path:
        excess = jnp.where(problem.rows.path_of(fixed.point.soft), model.excess(*read).value, 0)
        value += jnp.sum(problem.rows.path_of(problem.shares * dual) * excess)
        added = problem.rows.path_of(problem.shares * (dual - fixed.point.iterate.dual))
        value += fixed.events.touching(model, Along(times, whole, force, coefficients), added)
    moved, compliance = dual - fixed.point.iterate.dual, fixed.compliance * fixed.each**2 / fixed.units.cost
    value -= jnp.sum(jnp.where(fixed.point.soft, problem.shares * moved * (fixed.excess + compliance * moved / 2), 0))

    if model.bounds is not None and model.waveform is None:
        force = jnp.where((fixed.events.sides == 0) | (model.effort_weight == 0), force, rates.demand)
    whole = with_integral(model, states, running_integral(iterate.widths, running))
    at_nodes, densities = (whole, force, with_integral(model, costates, -1)), problem.densities(iterate)
    path = CollocationPath.through(model, edges, duration, *at_nodes, multiplier, densities, coefficients, passing)
    if not problem.rows.path:
        return value, (path, multiplier)
    refusal = fixed.events.refusal(jnp.sum(states))
    refused, multiplier = jax.tree.map(lambda leaf: leaf + refusal, (path, multiplier))
    return value, (refused if model.free else dataclasses.replace(refused, duration=duration), multiplier)


def _system(fixed: _Fixed, outcome: Outcome) -> NewtonSystem:
    """The conditions' Jacobian, but for the constraints' regularisation and the switches."""
    problem, point, model = fixed.problem, fixed.point, fixed.problem.model
    held = among(outcome.result, RESULTS.duration_at_limit)
    if (clock := model.field.jumping) is not None:
        held |= clock.nearest_jump(point.iterate.duration)[1]
    border = problem.border(fixed.units, held if model.free else NO)
    if border is not None and fixed.limited is not None:
        border = jnp.where(jnp.pad(fixed.limited, (0, int(model.free)))[None] == 0, border, 0)
    delta_c = constant(by_precision(*OPTIONS.constraint_regularisation))
    compliance = fixed.compliance + jnp.where(point.soft, direction.least_compliance(problem), 0)
    point = point._replace(hessian=point.hessian + fixed.events.hessian)
    regulator = direction.condense(problem, point, border, delta_c, compliance)
    regulator = fixed.events.with_coupling(regulator)
    return NewtonSystem(regulator, riccati.factorise(regulator, constant(0)), delta_c, compliance)


def _cancelling(fixed: _Fixed, system: NewtonSystem, left: PrimalDual) -> PrimalDual:
    """The step that cancels these residuals of the conditions, with the switches held."""
    problem, units, model, each = fixed.problem, fixed.units, fixed.problem.model, fixed.each
    scale, d, rows = units.at_nodes(model), len(units.state), slice(model.size, model.size + model.field.chosen)
    by_duration = jnp.zeros((*left.states.shape[:2], int(model.free)), scale.dtype)
    # The linear system's forcing moves with u as well as with a basis's coefficients, which are the unknowns here.
    carried = 0 if fixed.point.force_slopes is None else fixed.point.force_slopes[:, :, 0] * units.force[None, None]
    by_duration = added_at_end(by_duration, left.stretch - jnp.sum(left.force * carried))
    nodes = jnp.concatenate([left.states, by_duration, left.force], axis=2)
    start = jnp.zeros(d + model.free, scale.dtype).at[rows].set(left.chosen * units.state[rows])
    residuals = Residuals(
        unweighted(left.costates) / units.state[None, None],
        left.multiplier / units.equalities,
        ratio(left.dual, problem.shares) / each,
    )
    gradient = Stationarity(nodes * scale[None, None] / units.cost, start / units.cost)
    step, start = direction.solve(problem, system, fixed.point, gradient, residuals)
    moves = step.nodes * scale[None, None]
    return PrimalDual(
        states=moves[..., :d],
        force=moves[..., -model.field.inputs :] - carried * moves[-1, -1, d],
        costates=step.costates * (units.cost / units.state)[None, None],
        multiplier=step.multiplier * units.cost / units.equalities,
        dual=jnp.where(fixed.point.soft, step.dual * units.cost / each, 0),
        chosen=start[rows] * units.state[rows],
        stretch=moves[-1, -1, d] * model.free,
        switches=jnp.zeros_like(left.switches),
    )


def _with_switches(cancelling: Callable, product: Callable, zero: PrimalDual, used: Array) -> Callable:
    """`cancelling`, with the switches as unknowns too. They border the system, and are eliminated by a solve each."""
    identity = jnp.eye(len(used), dtype=zero.switches.dtype)
    columns = jax.vmap(lambda unit: product(zero._replace(switches=unit)))(identity)
    responses = jax.vmap(cancelling)(columns)._replace(switches=identity)
    complement = jnp.where(used[None] & used[:, None], jax.vmap(product)(responses).switches.T, identity)

    def bordered(left: PrimalDual) -> PrimalDual:
        step = cancelling(left)
        remaining = jnp.where(used, left.switches + product(step).switches, 0)
        moves = -solve_stack(complement, remaining[:, None])[:, 0]
        return jax.tree.map(lambda own, others: own + jnp.tensordot(moves, others, 1), step, responses)

    return bordered


def _size(units: Units, step: PrimalDual) -> Scalar:
    """Of all but the multipliers, which are not unique where constraints repeat."""
    pairs = (step.states, units.state), (step.force, units.force)
    return sum(jnp.max(jnp.abs(part) / unit[None, None]) for part, unit in pairs) + jnp.abs(step.stretch)


def optimality(model: Model, outcome: Outcome) -> Optimality:
    fixed_model, fixed_outcome = jax.lax.stop_gradient((model, outcome))
    problem = Transcription.on(fixed_model, fixed_outcome.path.edges, fixed_outcome.path.duration)
    unknowns = _unknowns(problem, model, outcome)
    fixed = _fixed(problem, fixed_outcome.path, jax.lax.stop_gradient(unknowns))

    def solve(product: Callable, right: PrimalDual) -> PrimalDual:
        system, zero = _system(fixed, fixed_outcome), jax.tree.map(jnp.zeros_like, right)

        def cancelling(left: PrimalDual) -> PrimalDual:
            return _cancelling(fixed, system, left)

        if len(zero.switches):
            cancelling = _with_switches(cancelling, product, zero, fixed.events.used)

        def refine(_: int, carry: tuple[PrimalDual, Scalar]) -> tuple[PrimalDual, Scalar]:
            step = cancelling(jax.tree.map(jnp.subtract, product(carry[0]), right))
            new = jax.tree.map(jnp.add, carry[0], step)
            # G alone may respond, as to the effort when that is held to a budget.
            by_costates = jnp.max(jnp.abs(new.costates) * fixed.units.state[None, None]) / fixed.units.cost
            return new, ratio(_size(fixed.units, step), _size(fixed.units, new) + by_costates)

        found, change = jax.lax.fori_loop(0, _REFINEMENTS, refine, (zero, zero.stretch))
        sound = (change <= by_precision(*_ENOUGH)) & fixed.events.are_followed
        return jax.tree.map(lambda leaf: leaf * jnp.where(sound, 1, jnp.nan), found)

    def evaluate(unknowns: PrimalDual, model: Model, edges: Edges) -> tuple[Scalar, Any]:
        return _lagrangian(fixed, outcome, unknowns, model, edges)

    def following(unknowns: PrimalDual, model: Model, edges: Edges) -> Edges:
        assert touches is not None
        path = evaluate(unknowns, model, edges)[1][0]
        times = model.times(path.edges, path.duration, NODES)
        delays = touches.delays(model, Along(times, path.node_states, model.clip(path.node_force), None))
        return touches.shifts(fixed_outcome.path.edges, delays / fixed_outcome.path.duration)

    touches = fixed.events.touches
    conditions = jax.grad(evaluate, has_aux=True)
    follows = None if touches is None or model.waveform is not None else following  # A waveform has no kink there.
    return Optimality(unknowns, lambda *given: evaluate(*given)[0], conditions, solve, following=follows)
