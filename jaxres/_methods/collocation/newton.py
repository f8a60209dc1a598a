"""Newton's method on the optimality conditions, with IPOPT's safeguards.

Those are a filter line search with a second-order correction, a shift of the Hessian until the step leads to a minimum,
a restoration phase that seeks only feasibility, and barriers for bounds and inequalities. Each trial is one pass of a
flat loop. The shift is on the states, and on a forcing that is not affine, and doubles as a trust region.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from ..._numerics.arrays import Flag, Scalar, by_precision, constant, dot, epsilon, magnitudes, norm, ratio
from ..._numerics.driver import NO, YES, blank, branch, optional, select, when, while_loop, xp
from ..._numerics.mesh import Edges, combine, gauss, within
from ..._problem.model import Model
from ..._problem.results import RESULTS, RUNNING, among, first, succeeded
from ..._problem.solution import Outcome
from ..interface import MODES, Perturbation, Progress, Seed, Solver
from . import sliding
from .barrier import Barrier
from .condensing import Springs
from .filter import MARGIN, Measures, empty_filter, measure
from .path import TO_RADAU, CollocationPath
from .point import Point, concentration, node_weights, split
from .radau import NODES, STAGES, expand_field, expand_target
from .riccati import Unknowns, newton_step
from .scaling import Units, extent, natural_force, own_rows, reach, row_units, state_units, worthwhile_force
from .slacks import Move, Slacks
from .start import towards_target

# The violation has a ceiling, which starts at this many times the larger of 1 and its first value. At each step that
# falls by a factor, to no less than a floor, so that the iteration cannot wander for ever.
_WORST, _FUNNEL, _FUNNEL_FLOOR = 10, 0.8, 0.03
_LONGEST = 1  # A step moves no state by more than this many of its units.
_CUT = 0.4  # A step shorter than this share of Newton's raises the shift, and a longer one lowers it,
_RAISE, _LOWER = 8, (3, 10)  # by these factors; the second if the Hessian needed none of that shift.
_SHIFTS = 1e-9, 1e-5, 1e20  # The least, the least after it is raised, and the largest.
_CONVEX = 1e-4, 1e-3  # The largest shift at a minimum, in float64 and float32. A flat direction needs a little.
_DAMPING = 1e-2  # Times a small error: the least shift, which keeps a step along a flat direction short.
_SHORTEST = 0.05, 1e-4  # Of the first trial's length. Then restoration takes over; and then it too gives up.
_RESTORED, _RESTORING_SHIFT = 0.3, 1e2  # The share of the violation at which restoration ends, and its shift.
_SOFTNESS = 1e-9, 1e-4  # Of the target, in float64 and float32: as small as rounding allows.
# Times the defects, more softness (stabilised SQP). On a manifold they make constraints look independent that are not,
# and λ would grow without limit.
_STABILISED, _SOFTEST = 0.1, 1e-3
_COLD_BARRIER, _WARM_BARRIER, _LAST_BARRIER = 0.1, 1e-5, 1e-4  # μ in units of F², the last times `rtol`.
_CENTRED, _BARRIER_FACTOR, _BARRIER_POWER = 10, 0.2, 1.5  # When μ is lowered, and how far: as in IPOPT.
_SHARE = 0.1  # Of each tolerance, which leaves the rest to the mesh.
# After this many steps in a row that leave the effort all but unchanged, stationarity need only meet the promise for F.
_ACCEPTABLE_STEPS, _UNCHANGED, _ACCEPTABLE = 3, 0.03, 0.05  # The last two times `rtol`, and its square root.
_SETTLING_SHIFT = 1e-2  # For as many steps more, this stops a drift along a flat valley from breaking the constraints.
# What a perturbation leaves of a component that should be zero would pass for an error of the mesh, as that is measured
# against its own size. So it goes on while one that is below this share of its unit moves by this many times its size.
_FADING = 1e-4, 1
_CRAWLING = 15, 0.1  # After this many steps, and below this violation, the mesh may slide: Newton's method is slow.
_BLOCKED_STEPS = 12  # Steps in a row that could not halve the miss even were the model linear.
_FAR = 1e-3  # A miss that no error of the mesh explains.
# Where K has no gradient on the target, λ grows without limit as the miss falls. The signs of that: λ·K's unit is over
# this many efforts, and a violation below this is still worth more than the tolerance.
_DEGENERATE = 1e3, 1e-5
_NO_FORCING = 1e-3  # Of the tolerance, times the natural size of the forcing: what is less is rounding.
_STRETCHED = 1e-7  # A barrier's weight by which an inequality that is still far from met never will be.
_GIVEN = 6  # The fields of a `Point` that do not come from the model.
_FORCE_FALL = 10  # The forcing may pass near zero on its way, so its unit falls by no more than this in a step.


class Line(NamedTuple):
    """The next trial is the point, plus `length` times `step`, plus its square times `correction`."""

    step: Unknowns
    correction: Unknowns
    slide: Edges  # Of the mesh, at full length.
    length: Scalar
    first_length: Scalar
    may_correct: Flag
    fresh: Flag  # The point is a start that is still to be evaluated.
    inward: tuple[Move, Move] | None  # The step and the correction of the inequalities.


class State(NamedTuple):
    point: Point
    gradient: Unknowns
    measures: Measures
    error: Scalar  # In stationarity.
    line: Line
    units: Units
    filter: Float[Array, "entries 3"]  # Of `Measures`.
    ceiling: Scalar
    shift: Scalar
    shift_needed: Flag  # For the Hessian to be positive definite.
    restoring: Scalar  # The violation at which restoration ends; zero outside it.
    acceptable: Int[Array, ""]
    blocked: Int[Array, ""]
    plans: Int[Array, ""]  # At this duration.
    steps: Int[Array, ""]
    result: Int[Array, ""]


def _scaled(factor: Any, unknowns: Unknowns) -> Unknowns:
    return Unknowns._make(factor * part for part in unknowns)


class Newton(NamedTuple):
    solver: Solver
    model: Model
    segments: int
    reach: Array
    natural: Scalar  # The size of forcing to expect, before there is any.

    @property
    def _noise(self) -> float:
        """What rounding alone leaves of the violation."""
        return 10 * epsilon() * (self.segments + 1)

    def step(self, state: State) -> tuple[State, Progress]:
        point, line, length = state.point, state.line, state.line.length
        move = Unknowns._make(length * (a + length * b) for a, b in zip(line.step, line.correction, strict=True))
        unknowns, barrier = Unknowns._make(map(xp.add, point.unknowns, move)), point.barrier
        if barrier is not None:
            barrier = select(line.fresh, barrier, barrier.moved(line.step.force, move.force))
        if (slacks := point.slacks) is not None and line.inward is not None:
            slacks = slacks.moved(*line.inward, length)
        model = self.model
        trial = Point.at(model, point.edges + length * line.slide, point.duration, unknowns, barrier, slacks)
        measures = measure(model, trial, state.units)
        # With the effort alone and linear constraints, a step that keeps them met is exact.
        rise = None if model.equalities is None else self._noise * (1 + xp.abs(measures.cost))
        passes = measures.beat(xp.concatenate([state.filter, xp.asarray(state.measures)[None]]), self._noise, rise)
        passes &= measures.violation <= state.ceiling
        restores = measures.violation <= (1 - MARGIN * length) * state.measures.violation
        accepted = trial.is_finite & (line.fresh | xp.where(state.restoring > 0, restores, passes))
        # On the host a start holds nothing from the model, so it must give way even to a trial that is not finite.
        state = state._replace(steps=state.steps + 1, point=trial if point.local is None else point)
        state, plans, corrects = branch(
            accepted, lambda: (self._accept(state, trial, measures), YES, NO), lambda: self._reject(state, trial)
        )
        state = when(plans & (state.result == RUNNING), lambda state: self._plan(state, trial, corrects), state)
        ready = accepted & ~line.fresh & (state.restoring == 0) & (~state.shift_needed | succeeded(state.result))
        error, short, size = xp.maximum(state.error, state.measures.violation), self._is_held_back(state), trial.effort
        if trial.slacks is not None:
            error = xp.maximum(error, xp.sqrt(trial.slacks.weight) / state.units.force)
            error, size = xp.where(succeeded(state.result), 0, error), xp.where(self._is_forced(trial), size, 0)
        size = size if (total := trial.total) is None else xp.maximum(size, xp.abs(total))
        states, force, _, multiplier = trial.unknowns
        final = None if model.field.is_affine else force[-1, -1]
        return state, Progress(ready | short, error, short, point.duration, size, states[-1, -1], multiplier, final)

    def _overshoot(self, point: Point, units: Units) -> Scalar:
        """By how much the worst inequality is broken."""
        return xp.max(point.excess / point.excess_units(self.model, units))

    def _is_infeasible(self, state: State) -> Flag:
        """Whether an inequality stays broken, however stiff its penalty."""
        if (slacks := state.point.slacks) is None:
            return NO
        stiff = (slacks.weight < _STRETCHED * state.units.force**2) & (state.measures.violation < _FAR)
        stretched = xp.max(slacks.stretch / state.point.excess_units(self.model, state.units)) > _FAR
        return stiff & stretched & (self._overshoot(state.point, state.units) > _FAR)

    def _is_forced(self, point: Point) -> Flag:
        return point.force_size > self._no_forcing

    def _is_held_back(self, state: State) -> Flag:
        """Whether it has come as near to the target as it can, with the forcing against its bounds."""
        if (barrier := state.point.barrier) is None:
            return self._is_infeasible(state)
        pressed = xp.min(xp.where(barrier.closed > 0, barrier.slack, np.inf)) < _FAR * state.units.force
        cannot_restore = among(state.result, RESULTS.stalled) & (state.restoring > 0)
        short = ((state.blocked >= _BLOCKED_STEPS) | cannot_restore & pressed) & (state.measures.violation > _FAR)
        return short | self._is_infeasible(state)

    def _accept(self, state: State, point: Point, measures: Measures) -> State:
        solver, line, old, restoring = self.solver, state.line, state.units, state.restoring > 0
        least = xp.maximum(old.force / xp.where(line.fresh, 1, _FORCE_FALL), self._no_forcing)
        units = point.units(self.model, self.reach, xp.maximum(point.force_size, least))
        renewed = line.fresh | units.differ(old) & ~restoring
        units, measures = branch(renewed, lambda: (units, measure(self.model, point, units)), lambda: (old, measures))
        gradient, violation = point.gradient(units), measures.violation
        error = point.stationarity(gradient, units, STAGES * self._noise)
        point, lowered, centred = self._lower_barrier(point, units, xp.maximum(error, violation))

        unit = units.force**2 * point.duration
        feasible = violation <= _SHARE * solver.constraint + self._noise
        feasible &= xp.abs(point.owed) <= (_SHARE * solver.rtol + self._noise) * unit
        if point.slacks is not None:
            feasible &= self._overshoot(point, units) <= _SHARE * solver.constraint + self._noise
        settling = state.acceptable >= _ACCEPTABLE_STEPS
        convex = centred & ~line.fresh & ~restoring & (settling | (state.shift <= by_precision(*_CONVEX)))
        unchanged = xp.abs(measures.lagrangian - state.measures.lagrangian) <= _UNCHANGED * solver.rtol
        acceptable = xp.where(convex & unchanged, state.acceptable + 1, 0)
        own, moved = (
            magnitudes(own_rows(self.model, point.unknowns.states[:, -1])),
            xp.max(xp.abs(line.step.states), axis=(0, 1)),
        )
        fading = xp.any((own < _FADING[0] * units.state) & (moved > _FADING[1] * own))
        stationary = convex & (error <= solver.stationarity) & ~fading
        stationary |= (acceptable >= _ACCEPTABLE_STEPS) & (error <= _ACCEPTABLE * solver.rtol**0.5)

        cut = line.length < _CUT * xp.where(point.barrier is None and point.slacks is None, 1, line.first_length)
        lower = state.shift / xp.where(state.shift_needed, *_LOWER)
        shift = xp.where(cut, xp.maximum(_RAISE * state.shift, _SHIFTS[1]), lower)
        shift = xp.where(error <= solver.stationarity, xp.minimum(shift, by_precision(*_CONVEX) / 2), shift)
        shift = xp.where(line.fresh | restoring, state.shift, shift * (old.force / units.force) ** 2)
        ceiling = xp.maximum(_FUNNEL * state.ceiling, _FUNNEL_FLOOR)
        restored = restoring & (violation <= state.restoring)
        entries = xp.concatenate([xp.asarray(state.measures)[None], state.filter[:-1]])
        entries = select(measures.lagrangian < state.measures.lagrangian, state.filter, entries)
        state = state._replace(
            point=point,
            gradient=gradient,
            measures=branch(lowered, lambda: measure(self.model, point, units), lambda: measures),
            error=error,
            units=units,
            filter=branch(renewed | lowered | restoring, empty_filter, lambda: entries),
            ceiling=xp.where(line.fresh, _WORST * xp.maximum(violation, 1), xp.maximum(ceiling, violation)),
            shift=shift,
            restoring=xp.where(restored, 0, state.restoring),
            acceptable=xp.where(stationary, _ACCEPTABLE_STEPS, acceptable % (2 * _ACCEPTABLE_STEPS)),
            result=first((stationary & feasible, RESULTS.successful), default=RUNNING),
        )
        if point.slacks is None:
            return state
        return state._replace(result=first((self._is_infeasible(state), RESULTS.stalled), default=state.result))

    def _lower_barrier(self, point: Point, units: Units, error: Scalar) -> tuple[Point, Flag, Flag]:
        """Lowers μ once its own problem is about solved. Says whether it did, and whether the last one is solved."""
        barrier, slacks = point.barrier, point.slacks
        if not (both := [part for part in (barrier, slacks) if part is not None]):
            return point, NO, YES
        unit, last = units.force**2, _LAST_BARRIER * self.solver.rtol
        weight, off_centre = both[0].weight / unit, xp.maximum(both[0].off_centre, both[-1].off_centre) / unit
        solved = (off_centre <= _CENTRED * weight) & (error <= xp.maximum(_CENTRED * weight, self.solver.stationarity))
        lowered = solved & (weight > 2 * last)
        lower = xp.maximum(xp.minimum(_BARRIER_FACTOR * weight, weight**_BARRIER_POWER), last)
        new = xp.where(lowered, lower * unit, both[0].weight)
        if barrier is not None:
            point = point._replace(barrier=barrier._replace(weight=new))
        if slacks is not None:
            stiffer = slacks._replace(weight=new).stiffened(point.excess_units(self.model, units), units.force)
            lowered |= solved & xp.any(stiffer.give < _BARRIER_FACTOR * slacks.give)  # As the forcing has grown.
            point = point._replace(slacks=select(lowered, stiffer, slacks))
        return point, lowered, (weight <= 2 * last) & (off_centre <= _CENTRED * last)

    @property
    def _no_forcing(self) -> Scalar:
        return _NO_FORCING * self.solver.constraint * self.natural

    def _reject(self, state: State, trial: Point) -> tuple[State, Flag, Flag]:
        """Also says whether to plan anew, and whether that is to correct this step."""
        line, restoring, violation = state.line, state.restoring > 0, state.measures.violation
        corrects = line.may_correct & trial.is_finite
        length = xp.where(corrects, line.length, line.length / 2)
        short = length < line.first_length * xp.where(restoring, *_SHORTEST[::-1])
        # Where there is little to restore, the step itself is at fault, and a larger shift shortens it.
        restores = short & ~restoring & (violation > _FAR)
        shift = xp.where(short & ~restores, xp.maximum(_RAISE**2 * state.shift, _SHIFTS[1]), state.shift)
        stalled = short & restoring | (shift > _SHIFTS[2])
        (states, force, costates, multiplier), kept = state.point.unknowns, xp.where(restores, 0, 1)
        new = state._replace(
            point=state.point._replace(unknowns=Unknowns(states, force, kept * costates, kept * multiplier)),
            line=line._replace(length=length, may_correct=NO),
            filter=branch(short, empty_filter, lambda: state.filter),
            shift=shift,
            restoring=xp.where(restores, _RESTORED * violation, state.restoring),
            result=first((line.fresh, RESULTS.non_finite), (stalled, RESULTS.stalled), default=RUNNING),
        )
        return new, corrects | short, corrects

    def _plan(self, state: State, trial: Point, corrects: Flag) -> State:
        """A new step from the point; or if it `corrects`, the second-order correction for the rejected `trial`."""
        point, gradient, units, line = state.point, state.gradient, state.units, state.line
        restoring, scales = state.restoring > 0, point.scales(units)
        if point.barrier is not None:
            gradient = gradient._replace(force=gradient.force + point.weights * point.barrier.slope / units.force)

        def second_order() -> Unknowns:
            pairs = zip(gradient, trial.gradient(units), strict=True)
            return Unknowns._make((after - (1 - line.length) * before) / line.length**2 for before, after in pairs)

        optimises = xp.where(restoring | corrects, 0, 1)
        wanted = branch(corrects, second_order, lambda: gradient)
        wanted = wanted._replace(states=optimises * wanted.states, force=optimises * wanted.force)
        model, slacks = self.model, point.slacks
        system = point.system(model, units, xp.where(restoring, 0, 1))
        if slacks is not None:
            assert trial.slacks is not None
            springs, gaps = Springs.at(model, point, units, slacks.compliance), slacks.gaps(point.excess)
            bend = (trial.slacks.gaps(trial.excess) - (1 - line.length) * gaps) / line.length**2
            gaps = xp.where(corrects, bend, xp.where(restoring, gaps, slacks.centred_gaps(point.excess)))
            system, wanted = springs.stiffen(system), springs.load(wanted, gaps)
        first_shift = xp.maximum(state.shift, _SHIFTS[0] + _DAMPING * xp.minimum(state.error, _FAR))
        first_shift = xp.maximum(first_shift, xp.where(state.acceptable >= _ACCEPTABLE_STEPS, _SETTLING_SHIFT, 0))
        first_shift = xp.where(restoring, _RESTORING_SHIFT * (self.natural / units.force) ** 2, first_shift)

        soft = by_precision(*_SOFTNESS) + xp.minimum(_STABILISED * point.total_defect(units), _SOFTEST)

        def attempt(carry: tuple) -> tuple:
            shift = carry[2]
            softness = soft / xp.maximum(shift, 1)
            return (
                *newton_step(system, wanted, shift, softness, model.field.is_affine),
                xp.maximum(_RAISE * shift, _SHIFTS[1]),
                shift,
            )

        start = gradient, NO, first_shift, first_shift
        step, convex, _, shift = while_loop(lambda carry: ~carry[1] & (carry[2] < _SHIFTS[2]), attempt, start)
        size, left = xp.max(xp.abs(step.states)), norm(gradient.multiplier + system.rows @ step.states[-1, -1])
        inward = optional(lambda slacks: slacks.step(springs.dual_step(step, gaps), optimises), slacks)
        if not model.field.is_affine:  # Nor does it move the forcing by much more than its own size.
            largest = xp.max(xp.abs(point.unknowns.force)) / units.force
            size = xp.maximum(size, xp.max(xp.abs(step.force)) / (1 + largest))
        kept = xp.where(restoring, 0, 1)
        step = Unknowns._make(a * b * c for a, b, c in zip(step, scales, (1, 1, kept, kept), strict=True))

        def new_line() -> State:
            slide, rest, length = 0 * point.edges, step, xp.minimum(1, _LONGEST / size)
            if point.barrier is None and slacks is None and not model.field.reads_time and not model.breaks:
                crawls = (state.plans >= _CRAWLING[0]) & (state.measures.violation < _CRAWLING[1]) & ~restoring
                slide, rest = when(crawls, lambda _: sliding.split(model, point, step, units), (slide, rest))
                length = xp.where(xp.any(slide != 0), _LONGEST / xp.max(xp.abs(rest.states / scales.states)), length)
                length = xp.minimum(length, sliding.longest(point.edges, slide))
            if point.barrier is not None:
                length = xp.minimum(length, point.barrier.longest(step.force))
            if slacks is not None and inward is not None:
                length = xp.minimum(length, slacks.longest(inward))
            negligible = _SHARE * self.solver.constraint + point.total_defect(units)
            blocked = left > xp.maximum(norm(gradient.multiplier) / 2, negligible)
            count = xp.where(blocked, state.blocked + 1, 0)
            return state._replace(
                line=Line(
                    rest,
                    _scaled(0, step),
                    slide,
                    length,
                    length,
                    YES,
                    NO,
                    inward and (inward, Move._make(0 * part for part in inward)),
                ),
                shift=xp.where(restoring, state.shift, shift),
                shift_needed=shift > first_shift,
                blocked=count,
                plans=state.plans + 1,
                result=first((~convex | (count >= _BLOCKED_STEPS), RESULTS.stalled), default=RUNNING),
            )

        def corrected() -> State:
            """A correction that is longer than its step is no longer of second order."""
            small = line.length * size <= xp.max(xp.abs(line.step.states / scales.states))
            bent = line._replace(correction=step, inward=line.inward and inward and (line.inward[0], inward))
            return state._replace(line=select(small, bent, line._replace(length=line.length / 2)))

        return branch(corrects, corrected, new_line)

    def retime(self, state: State, duration: Scalar, wanted: Flag) -> State:
        def moved(state: State) -> State:
            seed = self._path(state).seed_with(state.point.unknowns.multiplier)
            edges = self.model.aligned(seed.edges, duration)
            seed = seed.resampled(edges * (duration / seed.duration), STAGES)._replace(edges=edges, duration=duration)
            assert seed.states is not None and seed.costates is not None and seed.multiplier is not None
            kept = xp.where(self._is_held_back(state), 0, 1)  # Out of reach, the multipliers have grown without limit.
            warm = seed._replace(costates=kept * seed.costates, multiplier=kept * seed.multiplier)
            warm = warm._replace(densities=optional(lambda densities: kept * densities, seed.densities))
            fresh = self.start(warm, combine(TO_RADAU, seed.states), state.units)
            point = Point._make(
                (*fresh.point[:_GIVEN], *state.point[_GIVEN:])
            )  # In case no step is left to evaluate it.
            return fresh._replace(point=point, steps=state.steps, result=state.result)

        return when(wanted, moved, state)

    def start(self, seed: Seed, states: Array, units: Units) -> State:
        """The state that evaluates `seed`, with its `states` at the nodes, on its first pass."""
        assert seed.costates is not None and seed.multiplier is not None
        model, force, barrier, warm = self.model, combine(TO_RADAU, seed.force), None, xp.any(seed.multiplier != 0)
        weight = xp.where(warm, _WARM_BARRIER, _COLD_BARRIER)
        if seed.close is not None:
            weight = xp.where(seed.close, _LAST_BARRIER * self.solver.rtol, weight)
        weight = weight * units.force**2
        if model.bounds is not None:
            barrier, force = Barrier.around(model.bounds, force, weight)
        unknowns = Unknowns(states, force, combine(TO_RADAU, seed.costates), seed.multiplier)
        slacks = self._first_slacks(seed, unknowns, units, weight) if model.counts[1] else None
        given = unknowns, barrier, slacks, seed.duration, seed.edges, node_weights(seed.edges)
        found = blank(lambda: Point.at(model, seed.edges, seed.duration, unknowns, barrier, slacks)[_GIVEN:])
        point = Point._make((*given, *(found or [None] * (len(Point._fields) - _GIVEN))))
        still, zero, none = jax.tree.map(xp.zeros_like, unknowns), xp.zeros_like(seed.duration), xp.int32(0)
        inward = optional(lambda slacks: (Move._make([0 * slacks.slack] * 3),) * 2, slacks)
        unknown, line = zero + np.inf, Line(still, still, 0 * seed.edges, zero + 1, zero + 1, NO, YES, inward)
        return State(
            point, still, Measures(unknown, unknown, unknown), unknown, line, units, empty_filter(), unknown,
            zero, NO, zero, none, none, none, none, xp.asarray(RUNNING),
        )  # fmt: skip

    def _first_slacks(self, seed: Seed, unknowns: Unknowns, units: Units, weight: Scalar) -> Slacks:
        model, (states, force, _, multiplier) = self.model, unknowns
        end = model.target(seed.duration, states[-1, -1])
        values, moves = end.value[model.inequalities], dot(xp.abs(end.by_state[model.inequalities]), units.state)
        parts = [(values, multiplier[model.inequalities] / seed.duration, row_units(moves, values))]
        if seed.densities is not None:
            path = model.excess(model.times(seed.edges, seed.duration, NODES), states, force)
            moves = dot(xp.abs(path.by_state), units.state) + units.force * xp.sum(xp.abs(path.by_force), axis=-1)
            unit = row_units(xp.mean(moves, axis=(0, 1)), xp.max(path.value, axis=(0, 1)))
            dual = combine(TO_RADAU, seed.densities) / concentration(node_weights(seed.edges))
            parts.insert(0, (path.value, dual, xp.broadcast_to(unit, path.value.shape)))
        values, dual, each = (xp.concatenate([a.ravel() for a in part]) for part in zip(*parts, strict=True))
        return Slacks.around(values, dual, each, units.force, weight)

    def _path(self, state: State) -> CollocationPath:
        point, model = state.point, self.model
        push = 0 if point.barrier is None else point.barrier.push
        if point.barrier is not None and not model.field.is_affine:  # So that the demand is smooth across a switch.
            push /= 1 + xp.maximum(xp.diagonal(point.local.hessian, axis1=2, axis2=3)[..., model.x0.size :], 0)
        densities = None if point.slacks is None else split(model, point.slacks.dual, point.weights)[0]
        unknowns = point.unknowns._replace(force=point.unknowns.force + push)
        return CollocationPath.through(model, point.edges, point.duration, unknowns, densities)

    def conclude(self, state: State) -> tuple[Outcome, None]:
        point, bounded = state.point, self.model.bounds is not None
        beyond = (state.blocked >= _BLOCKED_STEPS) & (state.measures.violation > _FAR)
        pull = xp.max(xp.abs(point.unknowns.multiplier) * state.units.target)
        degenerate = (pull > _DEGENERATE[0] * point.effort) & (state.measures.violation < _DEGENERATE[1])
        degenerate &= xp.abs(dot(point.unknowns.multiplier, point.miss)) > _SHARE * self.solver.rtol * point.effort
        result = first(
            (
                self._is_infeasible(state) | (beyond | self._is_held_back(state)) & (point.slacks is not None),
                RESULTS.infeasible,
            ),
            (beyond | self._is_held_back(state), RESULTS.out_of_reach if bounded else RESULTS.unreachable),
            (degenerate & among(state.result, RUNNING, RESULTS.stalled) & (not bounded), RESULTS.degenerate_target),
            (state.result == RUNNING, RESULTS.max_steps_reached),
            default=state.result,
        )
        # An unforced solution is exactly so, rather than with a forcing the size of rounding errors.
        forced = xp.where(self._is_forced(point), 1, 0)
        unknowns = point.unknowns._replace(force=forced * point.unknowns.force)
        if not self.model.has_cost:
            unknowns = _scaled(forced, unknowns)._replace(states=unknowns.states)
            point = point._replace(slacks=optional(lambda s: s._replace(dual=forced * s.dual), point.slacks))
        point = point._replace(unknowns=unknowns)
        violation = state.measures.violation
        if point.slacks is not None:
            violation = xp.maximum(violation, self._overshoot(point, state.units))
        stats = {"steps": state.steps, "constraint_error": violation, "stationarity_error": state.error}
        path = self._path(state._replace(point=point))
        return Outcome(path, point.effort, unknowns.multiplier, result, stats, point.total), None


def begin(solver: Solver, model: Model, seed: Seed, perturbation: Perturbation) -> tuple[Newton, State]:
    assert seed.states is not None
    s, times, states = (
        within(seed.edges, NODES),
        model.times(seed.edges, seed.duration, NODES),
        combine(TO_RADAU, seed.states),
    )
    force = model.clip(combine(TO_RADAU, seed.force))
    if not model.field.is_affine:
        force = xp.where(xp.any(seed.force != 0), force, model.idle[None, None])

    def scales_along(states: Array) -> tuple[Array, Any]:
        """How far a unit forcing moves each component, and the forcing that the costs call for."""
        densities = optional(xp.zeros_like, seed.densities)
        local = expand_field(model, times, states, force, model.extended(0 * states[..., : model.size], -1), densities)
        moves = reach(model, local.jacobian, seed.duration)
        if not model.has_cost:
            return moves, 0
        _, rows, hessian = expand_target(model, seed.duration, states[-1, -1], constant(np.eye(model.constraints)[-1]))
        local = local._replace(jacobian=local.jacobian * model.field.integrates)
        return moves, worthwhile_force(local, (rows[-1], hessian), moves, seed.duration)

    def perturbed(states: Array) -> Array:
        return towards_target(model, seed.duration, s, states, *scales_along(states), perturbation)

    states = when(perturbation.size > 0, perturbed, states)
    (moves, least), sizes = scales_along(states), extent(model, states)
    natural = natural_force(sizes, moves, least)
    size = xp.sqrt(xp.sum(xp.diff(seed.edges)[:, None, None] * model.clip(combine(TO_RADAU, seed.force)) ** 2) / STAGES)
    if model.bounds is not None:
        natural = xp.minimum(natural, xp.max(xp.abs(model.bounds)) + ratio(natural, xp.all(model.bounds == 0)))
    size = xp.where(size > 0, size, natural)
    if not model.field.is_affine:  # The field may have no slope at F = 0.
        waves = xp.cos(within(seed.edges, gauss(STAGES)[0])[..., None] * constant(np.pi * np.arange(MODES))[None, None])
        seed = seed._replace(force=seed.force + perturbation.size * _SHARE * size * (waves @ perturbation.force[None]))
    state = sizes + (sizes == 0) if model.equalities is None else state_units(sizes, moves, size)
    path = optional(lambda densities: xp.ones_like(densities[0, 0]), seed.densities)
    newton = Newton(solver, model, len(seed.force), moves, natural)
    return newton, newton.start(seed, states, Units(state, size, constant(np.ones(model.constraints)), path))
