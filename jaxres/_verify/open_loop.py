"""The replay that never restarts, whose gaps must be small against what the forcing does.

An unstable path magnifies a gap, and it magnifies a change of the forcing as much. So a wide miss at the end is no
fault if a slight change of F would mend it. But if that takes a change as large as F itself, then the gaps drive the
path and F does not. However small they are beside the range of the state, such an answer is false.
"""

from typing import NamedTuple

from jaxtyping import Array, Float

from .._numerics.arrays import Scalar, epsilon, ratio
from .._numerics.driver import scan, xp
from .._problem.model import State
from .ends import is_movable
from .flow import Flow

_ROUNDINGS = 100  # Of the state, in each window: what no replay can do better than.


class Miss(NamedTuple):
    """At the end of that replay."""

    beyond_forcing: State  # Over the state's range, plus how far a change of F by its own size would move it.
    beyond_motion: Scalar  # Over its own motion too, since a chaotic path with no forcing can only shadow a true one.


def _direction_of_miss(flow: Flow) -> State:
    """The gap is scaled down as it grows, so that it cannot overflow."""

    def window(carry: tuple[State, Scalar], row: tuple) -> tuple[tuple[State, Scalar], tuple]:
        (gap, factor), (own, *step) = carry, row
        gap = (flow.across(step, gap[:, None])[:, 0] + factor * own) * flow.own
        excess = xp.maximum(xp.abs(gap).max(), 1)
        return (gap / excess, factor / excess), ()

    (gap, _), _ = scan(window, (xp.zeros(flow.d), xp.ones(())), (flow.gaps[:, -1], *flow.steps))
    return ratio(gap, xp.abs(gap).max())


def _sensitivities(flow: Flow, direction: State) -> tuple[Float[Array, "w d"], Scalar]:
    """The slope of the last state along `direction` by the state at the end of each window: the adjoint equation.

    All are times a factor, given second, which brings the largest to 1.
    """

    def window(carry: tuple[State, Scalar], step: tuple) -> tuple[tuple[State, Scalar], tuple]:
        start = flow.back(step, carry[0])
        size = xp.abs(start).max()
        size = xp.where(size > 0, size, 1)
        return (start / size, carry[1] + xp.log(size)), carry

    _, (ends, growth) = scan(window, (direction, xp.zeros(())), flow.steps, reverse=True)
    return ends * xp.exp(growth - growth.max())[:, None], xp.exp(-growth.max())


def _reach_of_forcing(flow: Flow, sensitivities: Float[Array, "w q d"]) -> Scalar:
    """The most that a change in F of its own norm can do, by the Cauchy–Schwarz inequality."""
    windows = flow.windows
    gain = xp.sqrt(windows.integral(flow.input_gradients(sensitivities) ** 2).sum())
    return gain * xp.sqrt(windows.integral(windows.forces**2).sum())


def _reach_of_choices(flow: Flow, first: State) -> Scalar | int:
    """What the free values that are on no limit can do, if each moves by its size. `first` is the sensitivity at 0."""
    candidate = flow.candidate
    if (choices := candidate.model.choices) is None:
        return 0
    slopes = (first / candidate.scale) @ choices.placement
    return (xp.abs(slopes) * candidate.moves[choices.rows] * is_movable(candidate)).sum()


def _rounding_at_rest(flow: Flow) -> State:
    """Of each component that stands still, as on an unstable equilibrium that no float can hold exactly."""
    states = flow.points[..., : flow.d]
    rounding = _ROUNDINGS * epsilon() * xp.abs(states[0, 0]) * flow.own
    return xp.where(xp.abs(states - states[0, 0]).max(axis=(0, 1)) <= rounding, rounding, 0)


def miss(flow: Flow) -> Miss:
    windows, direction = flow.windows, _direction_of_miss(flow)
    at_ends, factor = _sensitivities(flow, direction)
    sensitivities = flow.costates(at_ends)
    distance = xp.abs((at_ends * flow.gaps[:, -1] * flow.own).sum())
    rounding = ((windows.widths > 0)[:, None] * xp.abs(at_ends) * _rounding_at_rest(flow)).sum()
    unexplained = ratio(xp.maximum(distance - rounding, 0), (direction**2).sum())

    reach = factor + _reach_of_forcing(flow, sensitivities) + _reach_of_choices(flow, sensitivities[0, 0])
    motion = windows.integral(xp.abs(sensitivities * flow.rates) * flow.own).sum()
    reach = xp.maximum(reach, epsilon() * unexplained)  # So that the miss stays finite.
    return Miss(direction * ratio(unexplained, reach), ratio(unexplained, reach + motion))
