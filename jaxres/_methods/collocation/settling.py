"""What becomes of a stationary point when τ is free: it may be a minimum, a shelf, or the end of τ's window.

The cost, as a function of τ, has shelves on which its slope touches zero and keeps its sign. Newton's method is as
content there as at a minimum. So where both terms of the slope vanish, τ is pinned a little farther on. If the
cost rises there, a minimum is bracketed. If it falls, the iteration goes on from there.
"""

import numpy as np
from jaxtyping import Array, Bool

from ..._numerics.arrays import Flag, Scalar, dot, ratio
from ..._numerics.driver import NO, lazy_select, xp
from ..._numerics.log import note
from ..._problem.results import RESULTS, RUNNING, first
from ..._problem.slope import Slope, duration_slope, follows_from_costate
from .convergence import is_acceptable
from .duration import Probe, is_clear_minimum
from .expansion import with_integral
from .inequalities import has_barrier
from .options import OPTIONS
from .state import FAR, NewtonState, Setting, by_weight

# δ_w adds itself to the curvature by log τ, times the square of the path's sensitivity, which this allows to be 100.
SENSITIVITY = 1e4


def pressed_ends(state: NewtonState) -> Bool[Array, " 2"]:
    """Whether τ is against the lower end of its window, and the upper."""
    slack, dual = state.point.slack[-2:], state.point.dual[-2:]
    return (dual > slack) & (slack < FAR) & state.point.soft[-2:]


def _slope(setting: Setting, state: NewtonState, duration: Scalar) -> Slope:
    model, iterate = setting.model, state.point.iterate
    force = None if follows_from_costate(model) else iterate.force[-1, -1]
    end, multiplier = with_integral(model, iterate.states[-1, -1], 0), setting.problem.terminal_multipliers(iterate)
    return duration_slope(model, duration, end, multiplier, state.units.cost, force)


def _final_power(setting: Setting, state: NewtonState) -> Scalar:
    point, inputs = state.point, setting.model.field.inputs
    demand = point.costates[-1, -1] @ point.jacobian[-1, -1, :, -inputs:]
    power = dot(demand, point.iterate.force[-1, -1] / state.units.force)
    return xp.abs(ratio(power, point.iterate.edges[-1] - point.iterate.edges[-2]))


def settle(setting: Setting, state: NewtonState) -> NewtonState:
    """Ends the iteration at its stationary point, or sends it on."""
    model, window, probe, iterate = setting.model, setting.problem.window, state.probe, state.point.iterate
    if model.limits is None:
        return state._replace(result=first(default=RESULTS.successful))
    tolerance, balance = setting.solver.stationarity, _slope(setting, state, iterate.duration).balance
    following = probe.next(balance, state.errors.by_duration, tolerance)
    onwards = xp.stack([probe.offset < 0, probe.offset > 0]) & following.is_pinned
    ends = pressed_ends(state) | onwards & (window.room(iterate.duration) <= tolerance)

    curvature = state.last.curvature
    own = curvature - SENSITIVITY * state.regularisation.used
    clear = is_clear_minimum(own, _final_power(setting, state), tolerance)
    minimum = ~probe.is_pinned & (probe.bracketed | clear)
    # The error in log τ is the slope over the curvature. Rounding keeps the slope from falling much further.
    precise = is_acceptable(state) | (xp.abs(state.errors.by_duration) <= tolerance * xp.clip(curvature, 0.01, 1))
    # Inequalities can be met with no forcing over a range of τ. So can anything else, if the forcing is free of charge.
    unforced = ~setting.is_forced(state) & bool(model.counts[1] and not model.has_cost)
    levelled = following.levelled & xp.where(probe.offset > 0, xp.isinf(model.limits[1]), model.limits[0] == 0)
    result = first(
        (window.is_closed, RESULTS.duration_at_limit),
        (unforced | minimum & precise | levelled & (model.effort_weight == 0), RESULTS.successful),
        (levelled & (probe.offset > 0), RESULTS.no_finite_optimum),
        (levelled, RESULTS.duration_vanishes),
        default=RUNNING,
    )

    def inside() -> NewtonState:
        stays = minimum | (result != RUNNING)
        return lazy_select(stays, lambda: state._replace(result=result), lambda: _probed(setting, state, following))

    return lazy_select(xp.any(ends) & ~unforced, lambda: _at_end_of_window(setting, state, ends[1]), inside)


def _at_end_of_window(setting: Setting, state: NewtonState, upper: Flag) -> NewtonState:
    """That is a limit, or a jump at which the cost has a kink; or else the next round goes on from it."""
    model, window, iterate = setting.model, setting.problem.window, state.point.iterate
    assert model.limits is not None
    end = xp.where(upper, window.limits[1], window.limits[0])
    at_limit, kink = end == xp.where(upper, model.limits[1], model.limits[0]), NO
    if (clock := model.field.jumping) is not None:
        kink = clock.nearest_jump(end)[1] & (xp.where(upper, 1, -1) * _slope(setting, state, end).value >= 0)
    result = first(
        (at_limit, RESULTS.duration_at_limit),
        (kink, RESULTS.successful),
        (upper, RESULTS.no_finite_optimum),
        default=RESULTS.duration_vanishes,
    )
    point = state.point._replace(iterate=iterate._replace(duration=end, edges=window.edges_at(iterate.edges, end)))
    return state._replace(at=state.at._replace(point=point), result=result, interrupted=~at_limit & ~kink)


def _probed(setting: Setting, state: NewtonState, probe: Probe) -> NewtonState:
    """Starts again with τ pinned as `probe` says, or released."""
    window, iterate = setting.problem.window, state.point.iterate
    move = xp.where(probe.is_pinned, probe.offset - state.probe.offset, 0)
    duration = xp.clip(iterate.duration * xp.exp(move), *window.limits)
    note(
        lambda: f"         τ is {f'pinned at {duration:.6g}, to tell a shelf from a minimum' if move else 'released'}."
    )
    slack, others = xp.maximum(window.room(duration), state.phase.relaxation), np.s_[:-2]
    dual = xp.concatenate([iterate.dual[others], state.phase.barrier * state.units.cost / slack])
    start = iterate._replace(
        duration=duration,
        edges=window.edges_at(iterate.edges, duration),
        slack=xp.concatenate([iterate.slack[others], slack]),
        dual=dual,
        gap_multiplier=dual,
    )
    phase = state.phase
    if has_barrier(setting.model):  # At the last μ, the bounds that hold would block each step.
        phase = phase._replace(barrier=xp.maximum(phase.barrier, by_weight(setting.model, OPTIONS.warm_barrier)))
    return state._replace(probe=probe, phase=phase).restarted(start)
