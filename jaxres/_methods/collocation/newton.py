"""Newton's method on the optimality conditions, after Wächter and Biegler (Math. Program. 106, 2006).

As there, it has a filter line search with a second-order correction, a shift of the Hessian until the step leads to a
minimum, a restoration phase that seeks only feasibility, and a barrier for bounds. Each trial is one pass of a flat
loop. Constants that have no comment of their own play the part that they do in that paper.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from ..._numerics.arrays import Flag, Scalar, by_precision, constant, epsilon, norm, ratio
from ..._numerics.driver import NO, YES, blank, branch, select, when, while_loop, xp
from ..._numerics.mesh import Edges, combine, within
from ..._problem.model import Model
from ..._problem.results import RESULTS, RUNNING, first
from ..._problem.solution import Outcome
from ..interface import Perturbation, Progress, Seed, Solver
from .barrier import Barrier
from .path import TO_RADAU, CollocationPath
from .point import Point, node_weights
from .radau import NODES, STAGES, expand_field
from .riccati import Unknowns, newton_step
from .scaling import Units, extent, natural_force, reach, units_of
from .start import towards_target

_FILTER = 8  # Entries. The oldest is forgotten.
_MARGIN, _ARMIJO = 1e-5, 1e-4
_NEARLY_FEASIBLE = 1e-4  # Below this violation, a step that promises enough must lower the cost.
_WORST = 10  # The violation may not pass this many times the larger of 1 and its first value.
_LONGEST = 2  # A step moves no state by more than this many of its units.
_SHORTEST = 1e-2  # Of the first trial's length. Then restoration takes over;
_SHORTEST_RESTORING = 1e-5  # and then it too gives up.
_RESTORED = 0.3  # The share of the violation at which restoration ends.
_FIRST_SHIFT, _SHIFT_GROWTH, _SHIFT_DECAY, _LARGEST_SHIFT = 1e-4, 8, 3, 1e20
_LEAST_SHIFT = 1e-9
_CONVEX = 1e-4, 1e-3  # The largest shift at a minimum, in float64 and float32. A flat direction needs a little.
_DAMPING = 0.01  # Times the error: the least shift, which keeps a step along a flat direction short.
_SOFTNESS = 1e-9, 1e-4  # Of the target, in float64 and float32: as small as rounding allows.
_COLD_BARRIER, _WARM_BARRIER, _LAST_BARRIER = 0.1, 1e-5, 1e-4  # μ in units of F², the last times `rtol`.
_CENTRED, _BARRIER_FACTOR, _BARRIER_POWER = 10, 0.2, 1.5
_ACCEPTABLE_STEPS = 4  # Steps in a row that leave the effort unchanged, after which a looser stationarity will do.
_BLOCKED_STEPS = 12  # Steps in a row that could not halve the miss even were the model linear.
_FAR = 1e-3  # A miss that no error of the mesh explains.
_NO_FORCING = 1e-3  # Of the tolerance, times the natural size of the forcing: what is less is rounding.


class Line(NamedTuple):
    """The next trial is the point, plus `length` times `step`, plus its square times `correction`."""

    step: Unknowns
    correction: Unknowns
    length: Scalar
    first_length: Scalar
    slope: Scalar  # Of the cost.
    may_correct: Flag
    fresh: Flag  # The point is a start that is still to be evaluated.


class State(NamedTuple):
    point: Point
    line: Line
    units: Units
    filter: Float[Array, "entries 2"]  # Violations and costs, the first entry being the worst violation allowed.
    shift: Scalar
    damping: Scalar
    restoring: Scalar  # The violation at which restoration ends; zero outside it.
    error: Scalar  # In stationarity,
    violation: Scalar  # and in the defects and the miss together.
    acceptable: Int[Array, ""]
    blocked: Int[Array, ""]
    steps: Int[Array, ""]
    result: Int[Array, ""]


def _scaled(factor: Any, unknowns: Unknowns) -> Unknowns:
    return Unknowns._make(factor * part for part in unknowns)


class Newton(NamedTuple):
    solver: Solver
    model: Model
    edges: Edges
    reach: Array
    natural: Scalar  # The size of forcing to expect, before there is any.

    def step(self, state: State) -> tuple[State, Progress]:
        point, line = state.point, state.line
        length = line.length
        move = Unknowns._make(length * (a + length * b) for a, b in zip(line.step, line.correction, strict=True))
        unknowns, barrier = Unknowns._make(map(xp.add, point.unknowns, move)), point.barrier
        if barrier is not None:
            barrier = select(line.fresh, barrier, barrier.moved(line.step.force, move.force))
        trial = Point.at(self.model, self.edges, point.duration, unknowns, barrier)
        accepted, remembered = self._acceptable(state, trial)
        state = state._replace(steps=state.steps + 1)
        state, plans, corrects = branch(
            accepted, lambda: self._accept(state, trial, remembered), lambda: self._reject(state, trial)
        )
        state = when(plans & (state.result == RUNNING), lambda state: self._plan(state, trial, corrects), state)
        error = xp.maximum(state.error, state.violation)
        ready = accepted & ~line.fresh & (state.restoring == 0) & (state.shift <= by_precision(*_CONVEX))
        ready |= state.result == 0
        return state, Progress(
            ready, error, NO, point.duration, trial.effort, unknowns.states[-1, -1], unknowns.multiplier
        )

    def _acceptable(self, state: State, trial: Point) -> tuple[Flag, Flag]:
        """Whether the filter accepts `trial`, and whether it must then remember the point that it leaves."""
        violation, cost = sum(trial.violations(state.units)), trial.cost
        finite = xp.isfinite(violation + cost + xp.sum(trial.local.hessian) + xp.sum(trial.local.jacobian))
        finite &= xp.isfinite(xp.sum(trial.rows) + xp.sum(trial.end_hessian))

        def judged() -> tuple[Flag, Flag]:
            point, line, unit = state.point, state.line, state.units.force**2 * trial.duration
            before, old_cost = state.violation, point.cost
            noise, rounding = self._noise, 10 * epsilon() * (unit + xp.abs(old_cost))
            entries = xp.concatenate([state.filter, xp.stack([before, old_cost])[None]])
            better = (violation <= (1 - _MARGIN) * entries[:, 0] + noise) | (
                cost <= entries[:, 1] - _MARGIN * unit * entries[:, 0]
            )
            promised = -line.length * line.slope
            switching = (before <= _NEARLY_FEASIBLE) & (promised > 2 * point.owed + unit * before**1.1)
            armijo = cost <= old_cost - _ARMIJO * promised + rounding
            passes = xp.all(better[:-1]) & xp.where(switching, armijo, better[-1])
            restores = violation <= (1 - _ARMIJO * line.length) * before
            return finite & xp.where(state.restoring > 0, restores, passes), ~switching & (state.restoring == 0)

        return branch(state.line.fresh, lambda: (finite, NO), judged)

    @property
    def _noise(self) -> float:
        """What rounding alone leaves of the violation."""
        return 10 * epsilon() * len(self.edges)

    def _empty_filter(self, violation: Scalar) -> Array:
        worst = xp.stack([_WORST * xp.maximum(violation, 1), xp.full_like(violation, -np.inf)])
        return xp.concatenate([worst[None], xp.full((_FILTER, 2), np.inf, worst.dtype)])

    def _accept(self, state: State, point: Point, remembered: Flag) -> tuple[State, Any, Any]:
        solver, line, size = self.solver, state.line, point.force_size
        least = _NO_FORCING * solver.constraint * self.natural
        # The forcing may pass near zero on its way, so its unit falls no faster than this.
        force = xp.maximum(xp.where(line.fresh, size, xp.maximum(size, state.units.force / 10)), least)
        force = xp.where(line.fresh, xp.maximum(size, state.units.force), force)
        units = units_of(extent(self.model, point.unknowns.states), self.reach, force, point.rows, point.miss)
        renewed = line.fresh | units.differ(state.units) & (state.restoring == 0)
        units = select(renewed, units, state.units)
        gaps, miss = point.violations(units)
        violation, gradient, barrier = gaps + miss, point.gradient(units), point.barrier

        by_force = gradient.force / point.weights + (0 if barrier is None else barrier.push / units.force)
        costate = xp.maximum(xp.max(xp.abs(point.unknowns.costates / point.scales(units).costates)), 1)
        by_states = xp.maximum(xp.sum(norm(gradient.states)) / costate - STAGES * self._noise, 0)
        error = xp.sqrt(xp.sum(point.weights * by_force**2)) + by_states
        lowered: Any = NO
        centred: Any = YES
        if barrier is not None:
            weight, last = barrier.weight / units.force**2, _LAST_BARRIER * solver.rtol
            off = xp.maximum(xp.maximum(error, violation), barrier.off_centre / units.force**2)
            lowered, centred = (off <= _CENTRED * weight) & (weight > 2 * last), weight <= 2 * last
            centred &= barrier.off_centre <= _CENTRED * last * units.force**2
            weight = xp.maximum(xp.minimum(_BARRIER_FACTOR * weight, weight**_BARRIER_POWER), last)
            lowered |= (xp.maximum(error, violation) <= solver.stationarity) & ~centred
            point = point._replace(
                barrier=barrier._replace(weight=xp.where(lowered, weight * units.force**2, barrier.weight))
            )

        unit, restoring = units.force**2 * point.duration, state.restoring
        feasible = (violation <= 0.1 * solver.constraint + self._noise) & (
            point.owed <= (0.1 * solver.rtol + self._noise) * unit
        )
        settled = feasible & centred & ~line.fresh & (restoring == 0) & (state.shift <= by_precision(*_CONVEX))
        unchanged = branch(
            line.fresh,
            lambda: NO,
            lambda: xp.abs(point.effort - state.point.effort) <= 0.01 * solver.rtol * unit,
        )
        acceptable = xp.where(settled & unchanged & (error <= 0.05 * solver.rtol**0.5), state.acceptable + 1, 0)
        converged = settled & (error <= solver.stationarity) | (acceptable >= _ACCEPTABLE_STEPS)

        restored = (restoring > 0) & (violation <= restoring)
        entry = branch(
            line.fresh,
            lambda: state.filter[0],
            lambda: xp.stack([sum(state.point.violations(units)), state.point.cost]),
        )
        entries = select(remembered, xp.concatenate([state.filter[:1], entry[None], state.filter[1:-1]]), state.filter)
        entries = select(renewed | lowered | restored, self._empty_filter(violation), entries)
        cut = line.length < line.first_length / 2
        damping = xp.where(
            cut,
            xp.maximum(4 * xp.maximum(state.damping, state.shift), 1e-6),
            state.damping / 4,
        )
        damping = xp.where(restoring > 0, state.damping, damping)
        new = state._replace(
            point=point,
            units=units,
            filter=entries,
            damping=damping,
            restoring=xp.where(restored, 0, restoring),
            error=error,
            violation=violation,
            acceptable=acceptable,
            result=first((converged, RESULTS.successful), default=RUNNING),
        )
        return new, YES, NO

    def _reject(self, state: State, trial: Point) -> tuple[State, Any, Any]:
        line, restoring = state.line, state.restoring > 0
        point = select(line.fresh, trial, state.point)
        before = state.violation
        corrects = line.may_correct & xp.isfinite(sum(trial.violations(state.units)))
        length = xp.where(corrects, line.length, line.length / 2)
        short = length < line.first_length * xp.where(restoring, _SHORTEST_RESTORING, _SHORTEST)
        # Where there is nothing to restore, the step itself is at fault, and a shorter one is sought.
        restores = short & ~restoring & (before > _NEARLY_FEASIBLE)
        damping = xp.where(
            short & ~restores, xp.maximum(100 * xp.maximum(state.damping, state.shift), _FIRST_SHIFT), state.damping
        )
        result = first(
            (line.fresh, RESULTS.non_finite), (short & restoring | (damping > 1e8), RESULTS.stalled), default=RUNNING
        )
        states, force, costates, multiplier = point.unknowns
        kept = xp.where(restores, 0, 1)
        new = state._replace(
            point=point._replace(unknowns=Unknowns(states, force, kept * costates, kept * multiplier)),
            line=line._replace(length=length, may_correct=NO),
            filter=select(short, self._empty_filter(before), state.filter),
            damping=damping,
            restoring=xp.where(restores, _RESTORED * before, state.restoring),
            result=result,
        )
        return new, corrects | short, corrects

    def _plan(self, state: State, trial: Point, corrects: Flag) -> State:
        """A new step from the point; or if it `corrects`, the second-order correction for the rejected `trial`."""
        point, units, line, restoring = state.point, state.units, state.line, state.restoring > 0
        scales, gradient = point.scales(units), point.gradient(units)
        pull = point.unknowns.force + (0 if point.barrier is None else point.barrier.slope)
        if point.barrier is not None:
            gradient = gradient._replace(force=gradient.force + point.weights * point.barrier.slope / units.force)

        def curved() -> Unknowns:
            later = trial.gradient(units)
            return Unknowns._make(
                (b - (1 - line.length) * a) / line.length**2 for a, b in zip(gradient, later, strict=True)
            )

        wanted, optimises = branch(corrects, curved, lambda: gradient), xp.where(restoring | corrects, 0, 1)
        wanted = wanted._replace(states=optimises * wanted.states, force=optimises * wanted.force)
        system = point.system(units, xp.where(restoring, 0, 1))
        softness = by_precision(*_SOFTNESS)
        softness = xp.maximum(softness, xp.minimum(0 * sum(point.violations(units)), 1e-4))
        floor = xp.maximum(state.damping, _DAMPING * xp.minimum(state.error, 1e-3))
        shift = xp.maximum(floor, xp.where(state.error < 1e-3, state.shift / 30, state.shift / _SHIFT_DECAY))
        shift = xp.where(corrects, state.shift, xp.where(restoring, 1, xp.maximum(shift, _LEAST_SHIFT)))

        def attempt(carry: tuple) -> tuple:
            shift = carry[2]
            return (
                *newton_step(system, wanted, shift, softness),
                xp.maximum(_SHIFT_GROWTH * shift, _FIRST_SHIFT / 10),
                shift,
            )

        start = gradient, NO, shift, shift
        step, convex, _, shift = while_loop(lambda c: ~c[1] & (c[2] < _LARGEST_SHIFT), attempt, start)
        reach = xp.max(xp.abs(step.states))
        left = norm(gradient.multiplier + system.rows @ step.states[-1, -1])
        blocked = (left > norm(gradient.multiplier) / 2) & (left > 0.1 * self.solver.constraint)
        kept = xp.where(restoring, 0, 1)
        step = Unknowns._make(map(xp.multiply, step, scales))
        step = step._replace(costates=kept * step.costates, multiplier=kept * step.multiplier)

        def new_line() -> State:
            length = xp.minimum(1, _LONGEST / reach)
            if point.barrier is not None:
                length = xp.minimum(length, point.barrier.longest(step.force))
            slope = point.duration * xp.sum(point.weights * pull * step.force)
            count = xp.where(blocked, state.blocked + 1, 0)
            return state._replace(
                line=Line(step, _scaled(0, step), length, length, slope, YES, NO),
                shift=xp.where(restoring, 0, shift),
                blocked=count,
                result=first((~convex | (count >= _BLOCKED_STEPS), RESULTS.stalled), default=RUNNING),
            )

        def corrected() -> State:
            """A correction that is longer than its step is no longer of second order."""
            small = line.length * reach <= xp.max(xp.abs(line.step.states / scales.states))
            return state._replace(
                line=select(small, line._replace(correction=step), line._replace(length=line.length / 2))
            )

        return branch(corrects, corrected, new_line)

    def retime(self, state: State, duration: Scalar, wanted: Flag) -> State:
        def moved(state: State) -> State:
            seed = self._path(state).seed_with(state.point.unknowns.multiplier)
            seed = seed.resampled(self.edges * (duration / seed.duration), STAGES)._replace(duration=duration)
            assert seed.states is not None
            fresh = self.start(seed, combine(TO_RADAU, seed.states), state.units)
            return fresh._replace(steps=state.steps, result=state.result)

        return when(wanted, moved, state)

    def start(self, seed: Seed, states: Array, units: Units) -> State:
        """The state that evaluates `seed`, with its `states` at the nodes, on its first pass."""
        assert seed.costates is not None and seed.multiplier is not None
        model, force, barrier = self.model, combine(TO_RADAU, seed.force), None
        if model.bounds is not None:
            weight = xp.where(xp.any(seed.multiplier != 0), _WARM_BARRIER, _COLD_BARRIER) * units.force**2
            barrier, force = Barrier.around(model.bounds, force, weight)
        unknowns = Unknowns(states, force, combine(TO_RADAU, seed.costates), seed.multiplier)
        point = blank(lambda: Point.at(model, self.edges, seed.duration, unknowns, barrier))
        point = Point._make(
            (unknowns, barrier, seed.duration, node_weights(self.edges), *(point or [None] * len(Point._fields))[4:])
        )
        still, zero = jax.tree.map(xp.zeros_like, unknowns), xp.zeros_like(seed.duration)
        line, count = Line(still, still, zero + 1, zero + 1, zero, NO, YES), np.int32(0)
        return State._make(
            (
                point,
                line,
                units,
                self._empty_filter(zero),
                zero,
                zero,
                zero,
                *[zero + np.inf] * 2,
                *[count] * 3,
                RUNNING,
            )
        )

    def _path(self, state: State) -> CollocationPath:
        point = state.point
        demand = point.unknowns.force + (0 if point.barrier is None else point.barrier.push)
        return CollocationPath.through(self.model, self.edges, point.duration, point.unknowns._replace(force=demand))

    def conclude(self, state: State) -> tuple[Outcome, None]:
        point, bounded = state.point, self.model.bounds is not None
        beyond = (state.blocked >= _BLOCKED_STEPS) & (state.violation > _FAR)
        result = first(
            (beyond, RESULTS.out_of_reach if bounded else RESULTS.unreachable),
            (state.result == RUNNING, RESULTS.max_steps_reached),
            default=state.result,
        )
        # An unforced solution is exactly so, rather than with a forcing the size of rounding errors.
        forced = xp.where(point.force_size > _NO_FORCING * self.solver.constraint * self.natural, 1, 0)
        unknowns = _scaled(forced, point.unknowns)._replace(states=point.unknowns.states)
        point = point._replace(unknowns=unknowns)
        stats = {"steps": state.steps, "constraint_error": state.violation, "stationarity_error": state.error}
        return Outcome(self._path(state._replace(point=point)), point.effort, unknowns.multiplier, result, stats), None


def begin(solver: Solver, model: Model, seed: Seed, perturbation: Perturbation) -> tuple[Newton, State]:
    assert seed.states is not None
    s, force, states = (
        within(seed.edges, NODES),
        model.clip(combine(TO_RADAU, seed.force)),
        combine(TO_RADAU, seed.states),
    )

    def reach_along(states: Array) -> Array:
        return reach(expand_field(model, seed.duration * s, states, force, 0 * states).jacobian, seed.duration)

    def perturbed(states: Array) -> Array:
        return towards_target(model, seed.duration, s, states, reach_along(states), perturbation)

    states = when(perturbation.size > 0, perturbed, states)
    moves, sizes = reach_along(states), extent(model, states)
    natural = natural_force(sizes, moves)
    size = xp.sqrt(xp.sum(xp.diff(seed.edges)[:, None, None] * force**2) / STAGES)
    if model.bounds is not None:
        natural = xp.minimum(natural, xp.max(xp.abs(model.bounds)) + ratio(natural, xp.all(model.bounds == 0)))
    units = Units(sizes + (sizes == 0), xp.where(size > 0, size, natural), constant(np.ones(model.constraints)))
    newton = Newton(solver, model, seed.edges, moves, natural)
    return newton, newton.start(seed, states, units)
