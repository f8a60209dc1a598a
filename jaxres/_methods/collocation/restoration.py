"""When feasibility restoration begins and ends: step A-9 of the paper that `options` cites.

It is the only evidence that a problem is infeasible. That takes a path which obeys the dynamics, still breaks the other
constraints, and has no neighbour that breaks them less.
"""

from jaxtyping import Array

from ..._numerics.arrays import Flag
from ..._numerics.driver import NO, YES, cond, xp
from ..._numerics.log import note
from ..._problem.results import RESULTS, first
from . import least_violation
from .options import OPTIONS
from .settling import pressed_ends
from .state import FAR, NewtonState, Regularisation, Restart, Setting, Suspended
from .transcription import Iterate, Point

# The penalty is least once a step foresees a smaller share of it than the first, and the barrier makes up less than the
# second.
_STATIONARY, _UNBARRED = 1e-5, 1e-2
# The dynamics are obeyed if their defects are this share of the violation. Until then they stiffen by a factor, so far.
_OBEYED, _STIFFENING, _STIFFEST = 0.01, 100, 1e6


def _without_multipliers(point: Point, slack: Array, dual: Array) -> Iterate:
    """With these scaled slacks, and these multipliers for them."""
    iterate = point.iterate
    dual = iterate.dual * (dual / point.dual)
    return iterate._replace(
        costates=xp.zeros_like(iterate.costates),
        multiplier=xp.zeros_like(iterate.multiplier),
        slack=iterate.slack * (slack / point.slack),
        dual=dual,
        gap_multiplier=dual,
    )


def _unregularised(state: NewtonState) -> NewtonState:
    return state._replace(regularisation=Regularisation._make(map(xp.zeros_like, state.regularisation)))


def can_help(setting: Setting, state: NewtonState) -> Flag:
    return state.measures.violation > setting.solver.constraint


def is_called_for(setting: Setting, state: NewtonState, has_found_point: Flag) -> Flag:
    """After a line search. Besides, multipliers grow without limit where the linearised constraints cannot be met."""
    diverges = state.goes_on & (state.point.largest_multiplier > OPTIONS.diverging_multiplier)
    return ~has_found_point & can_help(setting, state) | diverges & (state.measures.violation > FAR)


def enter(setting: Setting, state: NewtonState) -> NewtonState:
    note(lambda: "         Feasibility restoration begins.")
    problem, point, phase = setting.problem, state.point, state.phase
    barrier = xp.maximum(phase.barrier, _UNBARRED * least_violation.penalty(problem, point, phase.stiffness))
    state = _unregularised(state)._replace(
        phase=phase._replace(restoring=YES, barrier=barrier),
        suspended=Suspended(phase._replace(filter=phase.filter.augmented(state.measures)), problem.violation(point)),
    )
    return state.restarted(_without_multipliers(point, *least_violation.first_slacks(point, barrier)))


def leave(state: NewtonState) -> NewtonState:
    note(lambda: "         Feasibility restoration ends.")
    point, phase = state.point, state.suspended.phase
    start = _without_multipliers(point, point.slack, phase.barrier / point.slack)
    return _unregularised(state)._replace(restart=Restart(YES, start), phase=phase)


def review(setting: Setting, state: NewtonState) -> NewtonState:
    """After a step of restoration: ends it if it has done enough, or if it can do no more."""
    phase, first_violation = state.suspended
    measures = phase.measures(setting.problem, state.point)
    restored = measures.violation <= OPTIONS.restoration_progress * first_violation
    restored &= phase.filter.admits(measures) | (measures.violation <= setting.solver.constraint)
    is_stuck = ~restored & _is_least(setting, state)
    state = cond(is_stuck, lambda: _at_least_violation(setting, state), lambda: state)
    return cond(restored, lambda: leave(state), lambda: state)


def _is_least(setting: Setting, state: NewtonState) -> Flag:
    penalty = least_violation.penalty(setting.problem, state.point, state.phase.stiffness)
    barrier = state.phase.barrier * xp.sum(setting.problem.shares)
    return (-state.last.slope <= _STATIONARY * penalty) & (barrier <= _UNBARRED * penalty)


def _at_least_violation(setting: Setting, state: NewtonState) -> NewtonState:
    model, problem, phase = setting.model, setting.problem, state.phase
    violation = problem.violation(state.point)
    obeyed = problem.defect(state.point) <= _OBEYED * violation

    def stiffen() -> NewtonState:
        stiffer = phase._replace(stiffness=_STIFFENING * phase.stiffness)
        return state._replace(phase=stiffer).restarted(state.point.iterate)

    def give_up() -> NewtonState:
        note(lambda: f"         No path nearby has a violation below {violation:.1e}.")
        by_bounds = RESULTS.unreachable if model.bounds is None else RESULTS.out_of_reach
        cause = RESULTS.infeasible if model.counts[1] else by_bounds
        # Another window for τ may yet hold a feasible path.
        cramped = NO if model.limits is None else xp.any(pressed_ends(state) & (problem.window.limits != model.limits))
        result = first((obeyed & (violation > FAR), cause), default=RESULTS.stalled)
        return state._replace(result=result, interrupted=cramped)

    return cond(~obeyed & (phase.stiffness < _STIFFEST), stiffen, give_up)
