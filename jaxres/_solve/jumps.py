"""Finds where a path crosses a jump of the field in x or F. It goes by the field's values, however that is written.

G jumps at such a crossing, by the saltation term, which no method allows for. So an answer that crosses one is not
stationary, unless the jump does not matter to the cost, or the forcing cannot move the time of the crossing.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from .._numerics.arrays import Flag, Scalar, by_precision, constant, dot, epsilon, ratio
from .._numerics.driver import NO, YES, pointwise, update_if, while_loop, xp
from .._numerics.mesh import within
from .._problem.model import Model, block_size
from .._problem.results import RESULTS, VAGUE, among, code
from .._problem.solution import Outcome
from .._problem.structure import has_hessians, may_jump

Points = Float[Array, "k 1+d+p"]  # Each is (t, x, F).

_SAMPLES = np.arange(8) / 8  # In each segment.
# Each pair is for float64 and float32.
_LEAST = 1e-4, 1e-2  # A smaller relative jump costs less than the default `rtol`, as the cost goes with its square.
_HALVINGS = 40, 20  # Of a chord, which bring it near the rounding of x.
_SHIFT = 1e-7, 1e-4  # Of the range of x and F: far more than such a chord, and too little for a kink to show.


@pointwise(block_size)
def _slope(model: Model, t: Scalar, point: Array, move: Array) -> tuple[Array, Array]:
    """The field, and its derivative along `move`. The time is the first entry of `point`."""
    size = model.x0.size

    def field(point: Array) -> Array:
        return model.field(point[0], point[1 : 1 + size], point[1 + size :])

    if has_hessians(model):
        return jax.jvp(field, (point,), (move,))
    return field(point), jax.jacrev(field)(point) @ move  # A `custom_vjp` has no forward mode.


class _Chords(NamedTuple):
    """Straight pieces of a path, with the change of the field along each that its derivatives do not explain."""

    start: Points
    end: Points
    defect: Float[Array, "k d"]

    @classmethod
    def between(cls, model: Model, start: Points, end: Points) -> "_Chords":
        (before, first), (after, last) = (_slope(model, point[:, 0], point, end - start) for point in (start, end))
        expected = (first + last) / 2
        defect = after - before - xp.where(xp.isfinite(expected), expected, 0)
        rounding = 10 * epsilon() * (xp.abs(before) + xp.abs(after))
        return cls(start, end, xp.where(xp.abs(defect) > rounding, defect, 0))


class _JumpNorm(NamedTuple):
    """Measures a jump of the field, so that one above 1 counts."""

    rates: Float[Array, " d"]  # The largest of each along the path.
    costates: Float[Array, "k d"]  # G, over the mean cost per unit time.

    def of_cost(self, chords: _Chords) -> Float[Array, " k"]:
        return xp.abs(dot(self.costates, chords.defect)) / by_precision(*_LEAST)

    def of_rates(self, chords: _Chords) -> Float[Array, "k d"]:
        return ratio(xp.abs(chords.defect), self.rates[None]) / by_precision(*_LEAST)

    def size(self, chords: _Chords) -> Float[Array, " k"]:
        return xp.maximum(self.of_cost(chords), xp.max(self.of_rates(chords), axis=1))


def _bisected(model: Model, norm: _JumpNorm, chords: _Chords) -> _Chords:
    """Bisection. The defect of a smooth field or of a kink dies away with the chord, and that of a jump does not."""

    def halve(carry: tuple[_Chords, Any]) -> tuple[_Chords, Any]:
        (start, end, _), done = carry
        middle = (start + end) / 2
        first, second = _Chords.between(model, start, middle), _Chords.between(model, middle, end)
        earlier = (norm.size(first) >= norm.size(second))[:, None]
        return _Chords(*(xp.where(earlier, *halves) for halves in zip(first, second, strict=True))), done + 1

    def unsettled(carry: tuple[_Chords, Any]) -> Any:
        return xp.any(norm.size(carry[0]) > 1) & (carry[1] < by_precision(*_HALVINGS))

    return while_loop(unsettled, halve, (chords, np.int32(0)))[0]


def _movable(model: Model, norm: _JumpNorm, jumps: _Chords) -> Bool[Array, " k"]:
    """Which `jumps` depend on F, or on a state that F can reach, through derivatives or through other such jumps."""
    points, size = jumps.start, model.x0.size
    reach = by_precision(*_SHIFT) * (xp.max(points, axis=0) - xp.min(points, axis=0))
    reach += 100 * epsilon() * xp.max(xp.abs(points), axis=0)
    generic = constant(np.random.RandomState(0).uniform(1, 2, points.shape[1])) * xp.where(reach > 0, reach, epsilon())

    def spread(carry: tuple) -> tuple:
        reached = carry[0]
        moving = xp.concatenate([np.zeros(1, bool), reached, np.ones(model.field.inputs, bool)])
        shift = xp.broadcast_to(xp.where(moving, generic, 0)[None], points.shape)
        across = _Chords.between(model, points - shift, points + shift)
        moved = (norm.size(jumps) > 1) & (norm.size(across) > 1)
        follows = (_slope(model, points[:, 0], points, shift)[1] != 0) | moved[:, None] & (across.defect != 0)
        wider = reached | xp.any(follows, axis=0)
        return wider, moved, xp.any(wider != reached)

    chosen = np.full(size, model.field.chosen > 0)  # A free value may move any state from the start.
    return while_loop(lambda carry: carry[2], spread, (xp.asarray(chosen), xp.zeros(len(points), bool), YES))[1]


def crosses_jump(model: Model, outcome: Outcome) -> Flag:
    """Whether the path crosses a jump that changes H, at a time that the forcing can move.

    The very ends are left out. No forcing comes before the first, and at the last λ takes up the jump of G.
    """
    path, margin = outcome.path, by_precision(*_LEAST)
    s = xp.clip(xp.append(within(path.edges, _SAMPLES), 1), margin, 1 - margin)
    points = xp.concatenate([path.duration * s[:, None], path.state(model, s), path.forcing(model, s)], axis=1)
    rates = xp.max(xp.abs(_slope(model, points[:, 0], points, 0 * points)[0]), axis=0)
    norm = _JumpNorm(rates, path.costate(model, s)[1:] * ratio(path.duration, outcome.size))
    jumps = _bisected(model, norm, _Chords.between(model, points[:-1], points[1:]))
    costly = norm.of_cost(jumps) > 1
    return update_if(xp.any(costly), lambda _: xp.any(costly & _movable(model, norm, jumps)), xp.asarray(NO))


def blaming_any_jump(model: Model, failure: Outcome) -> Outcome:
    """An iteration that fails for no named cause, on a path across a jump, has that for its cause. Only on the host."""
    if among(failure.result, *VAGUE) and may_jump(model) and crosses_jump(model, failure):
        return dataclasses.replace(failure, result=xp.asarray(code(RESULTS.discontinuous)))
    return failure
