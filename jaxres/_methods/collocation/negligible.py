"""What is too small to count: a forcing, the motion of a state, or what is left of a cost.

A forcing is judged by what it does, and not by its size alone. An unstable path can magnify one of the size of rounding
into the whole motion.
"""

from typing import NamedTuple

import numpy as np

from ..._numerics.arrays import Flag, Scalar, by_precision, dot, epsilon, norm, ratio
from ..._numerics.driver import NO, YES, cond, select, update_if, xp
from ..._problem.model import State
from .convergence import SHARE
from .radau import exact, inverses, on_each_component
from .riccati import AtNodes, affine_recursion
from .scaling import NEGLIGIBLE_FORCE, ROUNDINGS, Survey, Units, force_sizes
from .state import NewtonState, Setting
from .transcription import Cost, Iterate, Point, start_of

# Of a state's range, in float64 and float32. A path this near the bottom of a cost's bowl is a perfect fit.
_PERFECT = 1e-6, 1e-4


def _unnoticed(setting: Setting) -> State:
    """A move of each state that is well within the tolerance, in the units that the iteration began with."""
    return xp.asarray(SHARE * setting.scaling.least / NEGLIGIBLE_FORCE)


def _farthest_move(point: Point, units: Units) -> State:
    """How far the forcing moves each state, by the dynamics linearised about the path. Infinite if that overflows."""
    (n, stages, d), inputs = point.iterate.states.shape, len(units.force)
    force = point.iterate.force / units.force[None, None]
    pushes = point.jacobian[..., -inputs:] @ force[..., None]
    to_end = inverses(point.jacobian[..., :d])[:, -d:]
    transitions = to_end @ exact(on_each_component(stages, d)[1])[None]
    offsets = to_end @ pushes.reshape(n, -1, 1)
    last, earlier = affine_recursion(xp.zeros_like(offsets[0]), transitions, offsets, reverse=False)
    moves = xp.maximum(xp.max(xp.abs(earlier), axis=0), xp.abs(last))[:, 0]
    return units.state * xp.where(xp.isnan(moves), np.inf, moves)


def negligible_force(setting: Setting, point: Point, survey: Survey, units: Units, before: Scalar) -> Scalar:
    """As a share of the natural forcing: what it was `before`, or less if a forcing that small moves the path."""
    share = xp.max(force_sizes(setting.model, point.iterate.force, survey.spans) / setting.scaling.natural)

    def by_its_effect(before: Scalar) -> Scalar:
        ranges = survey.ranges
        moves = xp.minimum(_farthest_move(point, units), ranges)  # A path that rests owes nothing to its forcing.
        allowed = xp.maximum(_unnoticed(setting), SHARE * setting.solver.constraint * ranges)
        excess = xp.max(ratio(moves, allowed))
        return xp.where(excess > 1, share / excess, before)

    return update_if((share > 0) & (share <= before), by_its_effect, before)


class Answer(NamedTuple):
    iterate: Iterate
    cost: Cost
    gradient: AtNodes  # As in `Point`.
    is_forced: Flag


def without_traces(setting: Setting, state: NewtonState) -> Answer:
    """The last point; or the path that rests on its start with no forcing, if that is as good.

    What a perturbation or the barrier has left of a motion would otherwise be measured against its own size.
    """
    model, problem, point, units = setting.model, setting.problem, state.point, state.units
    last = Answer(point.iterate, point.cost, point.gradient, setting.is_forced(state))
    start = xp.broadcast_to(start_of(model, point.iterate.states), point.iterate.states.shape)
    moves = xp.max(xp.abs(point.iterate.states - start), axis=(0, 1))

    def at_rest() -> Answer:
        iterate = point.iterate._replace(states=start, force=xp.zeros_like(point.iterate.force))
        rest = problem.point(iterate, problem.expand(iterate), units, YES, state.phase.relaxation)
        sizes = xp.abs(start) / units.state[None, None]
        terms = (xp.abs(rest.jacobian[..., : len(moves)]) @ sizes[..., None])[..., 0]
        is_equilibrium = xp.all(xp.abs(rest.residuals.defects) <= ROUNDINGS * epsilon() * terms)
        violation = xp.maximum(norm(rest.residuals.terminal), rest.overshoot)
        feasible = xp.all(model.clip(iterate.force) == 0) & (violation <= setting.solver.constraint + rest.rounding)
        no_dearer = rest.cost.total <= point.cost.total + SHARE * setting.solver.rtol * units.cost
        return select(is_equilibrium & feasible & no_dearer, Answer(iterate, rest.cost, rest.gradient, NO), last)

    return cond(~last.is_forced | xp.all(moves <= _unnoticed(setting)), at_rest, lambda: last)


def depth_of_perfect_fit(setting: Setting, answer: Answer, units: Units) -> Scalar:
    """If the costs are at the very bottom of their bowl, what they would be a whole unit away from it. Otherwise zero.

    Their slopes are then only noise, and so are G and any forcing that G calls for.
    """
    scale = units.at_nodes(setting.model)
    bends = setting.scaling.bends * scale**2
    slopes = units.cost * xp.sum(xp.abs(answer.gradient), axis=(0, 1))
    gain = xp.sum(xp.where(bends > slopes, ratio(slopes**2, bends), slopes))
    depth, nearness = dot(setting.scaling.bends, scale**2), min(setting.solver.rtol, by_precision(*_PERFECT))
    return xp.where(gain <= nearness**2 * depth, depth, 0)
