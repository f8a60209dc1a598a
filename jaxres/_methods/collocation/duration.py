"""A free duration as one of the unknowns: the window that it may move in, and the probes that `settling` makes."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from ..._numerics.arrays import Flag, Scalar, by_precision, constant, ratio
from ..._numerics.driver import update_if, xp
from ..._numerics.mesh import Edges, within
from ..._problem.maximum import best_force
from ..._problem.model import Force, Model
from ..._problem.slope import duration_slope, follows_from_costate
from ..interface import LEVELLED, REACH, SLOPE_NOISE, Seed
from .radau import NODES, STAGES

_PAST_JUMP = 0.01  # Of the way to the next jump, or of τ: where τ starts once it has crossed one.
# In log τ: the first probe, the factor by which they grow, and the longest step from one to the next, over which the
# path is still a good start.
_FIRST_PROBE, _PROBE_GROWTH, _LONGEST_PROBE = 0.005, 4, 0.04
_DENT = 100  # The mesh's own error can dent a shelf, to a curvature of up to this times the root of that error.


class Window(NamedTuple):
    """τ stays between two jumps, and the mesh stretches only after the first of them."""

    limits: Float[Array, " 2"]  # They are equal if τ is fixed.
    anchor: Scalar  # The time of that jump, or zero.
    times: Edges | None  # With jumps, each edge's time up to the anchor,
    stretch: Edges | None  # and its share of what comes after.

    @classmethod
    def around(cls, model: Model, edges: Edges, duration: Scalar) -> "Window":
        if model.limits is None:
            return cls(xp.stack([duration, duration]), 0 * duration, None, None)
        limits = xp.clip(duration * constant([1 / REACH, REACH]), *model.limits)
        if (clock := model.field.jumping) is None:
            return cls(limits, 0 * duration, None, None)
        passed = clock.jumps < duration - clock.margin(duration)
        anchor = xp.max(xp.where(passed, xp.maximum(clock.jumps, 0), 0))
        limits = xp.clip(limits, anchor, xp.maximum(xp.min(xp.where(passed, np.inf, clock.jumps)), duration))
        after = duration * edges > anchor + clock.margin(duration)
        stretch = xp.where(after, (duration * edges - anchor) / (duration - anchor), 0)
        return cls(limits, anchor, xp.where(after, anchor, duration * edges), stretch)

    @property
    def is_closed(self) -> Flag:
        return self.limits[0] >= self.limits[1]

    def room(self, duration: Scalar) -> Float[Array, " 2"]:
        """How far log τ may fall, and rise."""
        return constant([-1, 1]) * xp.log(self.limits / duration)

    def edges_at(self, edges: Edges, duration: Scalar) -> Edges:
        if self.times is None or self.stretch is None:
            return edges
        times = self.times + self.stretch * xp.maximum(duration - self.anchor, 0)
        return xp.where(self.stretch == 1, 1, xp.minimum(times / duration, 1))

    def pace(self, edges: Edges, duration: Scalar, nodes: np.ndarray = NODES) -> Float[Array, "n stages 2"]:
        """The derivatives by log τ of each node's time, and of the logarithm of its segment's width."""
        stretch = edges if self.stretch is None else self.stretch
        times = duration * within(stretch, nodes)
        widths = ratio(stretch[1:] - stretch[:-1], edges[1:] - edges[:-1])
        return xp.stack([times, xp.broadcast_to(widths[:, None], times.shape)], axis=2)


def _best_force_at(model: Model, t: Scalar, end: Seed) -> Force:
    assert end.states is not None and end.costates is not None
    point = t, end.states[0, 0], model.clip(end.force[0, 0]), end.costates[0, 0]
    if model.field.is_affine and model.weight is None:
        return model.response(model.rates(*point).demand)
    return best_force(model, *point).force


def across_jump(model: Model, seed: Seed) -> Seed:
    """A free τ that lies on a jump starts after it, if the cost falls on that side with the best forcing there."""
    if model.limits is None or (clock := model.field.jumping) is None:
        return seed
    duration, end = seed.duration, seed.resampled(constant([1, 1]), 1)
    assert end.states is not None and seed.multiplier is not None
    force = None if follows_from_costate(model) else model.clip(end.force[0, 0])
    slope = duration_slope(model, duration, end.states[0, 0], model.with_costs(seed.multiplier), 0 * duration, force)
    farthest = xp.minimum(clock.next_jump(duration + clock.margin(duration)), xp.minimum(2 * duration, model.limits[1]))

    def crossed(seed: Seed) -> Seed:
        later = duration + _PAST_JUMP * (farthest - duration)
        edges = model.aligned(seed.edges, later)
        seed = seed.resampled(edges * (later / duration), STAGES)._replace(edges=edges, duration=later)
        beyond = later * within(edges, NODES[:1]) > duration
        best = _best_force_at(model, duration + 2 * clock.margin(duration), end)
        return seed._replace(force=xp.where(beyond[..., None], best[None, None], seed.force))

    return update_if(clock.nearest_jump(duration)[1] & (slope.value < 0), crossed, seed)


def is_clear_minimum(curvature: Scalar, power: Scalar, tolerance: float) -> Flag:
    """At a stationary point, from the cost's curvature by log τ and the `power` F·BᵀG at the end, both scaled.

    A shelf is where that power, and with it each term of the slope, passes through zero. Without it, only a curvature
    that no dent explains will do. On a shelf that would halve at each step, so it must last until the steps end.
    """
    return (curvature > _DENT * tolerance**0.5) | (xp.minimum(curvature, power) > tolerance**0.5)


class Probe(NamedTuple):
    offset: Scalar  # In log τ, from the stationary point that is in doubt. Zero unless τ is pinned.
    rise: Scalar  # The cost's slope, in the direction of the offset, at the probe before.
    bracketed: Flag  # The cost rose there.
    levelled: Flag  # It has had no slope for longer than any shelf.

    @property
    def is_pinned(self) -> Flag:
        return self.offset != 0

    def next(self, balance: Scalar, slope: Scalar, tolerance: float) -> "Probe":
        """From a doubtful stationary point, or from this probe, at which the cost has this `slope`.

        They go on while the cost is flat, and while it falls ever faster, as Newton's method would crawl there.
        """
        rise, noise = slope * xp.sign(self.offset), by_precision(*SLOPE_NOISE) * tolerance
        flat, steepens = xp.abs(rise) <= noise, rise < xp.minimum(self.rise, -noise)
        farther = self.offset + xp.clip((_PROBE_GROWTH - 1) * self.offset, -_LONGEST_PROBE, _LONGEST_PROBE)
        first = xp.where(balance > 0, -_FIRST_PROBE, _FIRST_PROBE)
        offset = xp.where(self.is_pinned, xp.where(flat | steepens, farther, 0), first)
        levelled = flat & (xp.abs(self.rise) <= noise) & (xp.abs(self.offset) > LEVELLED)
        return Probe(offset, rise, rise > noise, levelled)
