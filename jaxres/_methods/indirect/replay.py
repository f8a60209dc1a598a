"""Integrates converged extremals again, without their Jacobi fields, to read their paths between the nodes."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._numerics.adaptive import NODES, StepBlock, Trial, node_weights
from ..._numerics.arrays import T, by_precision, constant, dot, float_dtype, take
from ..._numerics.driver import on_host, scan, xp
from ..._numerics.events import roughness
from ..._numerics.mesh import lagrange
from ..._problem.model import Model
from .arrival import along_target
from .extremals import Extremals
from .flow import Course, Flow, Limits, Rows, stacked
from .hamiltonian import ActiveSet
from .junctions import mode_in
from .lanes import Batch, Each, ModelFamily, in_lanes, lane_kernel, limits_at_end
from .march import FIRST_STEP, longest_step
from .newton import Shooting
from .path import GAUSS, IndirectPath

BLOCK = 24  # Steps in one call.
_TIGHTER = 0.01  # Than `rtol`: the error of a step, whose polynomial is of a lower order than its end.
_MORE_STEPS = 4  # Times those that shooting may take, which is more than that tolerance costs.
_SLIVER = 1e-8, 1e-5  # Of τ, in float64 and float32: the segment over which a point mass of μ is spread.
_SLOPES = (
    2
    * (np.vander(2 * NODES - 1)[:, 1:] * np.arange(len(NODES) - 1, 0, -1))
    @ np.linalg.inv(np.vander(2 * NODES - 1))[:-1]
)


def replay_limits(shooting: Shooting) -> Limits:
    return shooting.limits(min(_TIGHTER * shooting.rtol, shooting.tolerance), _MORE_STEPS * shooting.steps)


def along_arcs(
    model: Model, extremals: Extremals, carried: Rows, follow: Callable[[Course], tuple[Course, T]]
) -> tuple[Course, T]:
    """`follow` takes a course to the end of each arc in turn. The rows after the flow's start at `carried`.

    What else it gives is stacked.
    """
    junctions, arcs, duration = extremals.junctions, extremals.arcs, extremals.duration
    edges, modes, count = duration * junctions.edges(arcs), junctions.modes, arcs * (junctions.used + 1)
    y = xp.concatenate([extremals.nodes[0], xp.zeros((1 + model.field.integrates, len(duration))), carried])
    course = Course.begin(0 * duration, 0 * duration, y, FIRST_STEP * duration, longest_step(model, duration))
    course = course._replace(mode=mode_in(modes, 0))

    def along(course: Course, row: tuple) -> tuple[Course, T]:
        i, node, start, end = row
        return follow(course.resumed(node, start, end, mode_in(modes, i // arcs)))

    return scan(along, course, (np.arange(count), extremals.nodes[:count], edges[:count], edges[1 : count + 1]))


@lane_kernel
def _record(
    family: ModelFamily, limits: Limits, points: Array, course: Course, unit: Rows
) -> tuple[Course, StepBlock, Array]:
    """Also the number of steps that were tried. The values are F, x, G, the integrals, and each limit's `masses`."""
    flow = Flow(family, points)
    d = flow.states

    def rate(t: Each, y: Rows, held: ActiveSet) -> Rows:
        return stacked(flow.rates(t, list(y), flow.response(t, list(y), held)))

    def recorded(held: ActiveSet, t: Each, y: list[Each]) -> list[Each]:
        response = flow.response(t, y, held)
        masses, costate = flow.masses(t, y, held, response), y[d : 2 * d]
        if any(flow.orders):
            of_excess = [-mass * (order > 0) for mass, order in zip(masses, flow.orders, strict=True)]
            of_rate = [-price * (order > 1) for price, order in zip(response.prices, flow.orders, strict=True)]
            costate = flow.jumped(t, y, [of_excess, of_rate])
        return [*response.force, *y[:d], *costate, *y[2 * d :], *masses]

    def advance(carry: tuple[Course, StepBlock, Array]) -> tuple[Course, StepBlock, Array]:
        before, steps, count = carry

        def judge(trial: Trial, held: ActiveSet) -> tuple[Each, StepBlock]:
            values = flow.at_nodes(partial(recorded, held), before.run.t, trial, flow.size)
            excess = (trial.error / unit).max(axis=0)
            if flow.orders:  # F need not be as smooth as the costate.
                force = values[:, : flow.inputs]
                size = jnp.maximum(jnp.sqrt(unit[2 * d] / trial.end), jnp.abs(force).max(axis=(0, 1)))
                excess = jnp.maximum(excess, _TIGHTER * roughness(force).max(axis=0) / size)
            return excess / limits.tolerance, StepBlock(before.run.t, trial.width, values)

        course, step, accepted = flow.step(before, limits, rate, judge)
        step = step._replace(widths=jnp.where(accepted, step.widths, 0))
        return course, jax.tree.map(lambda all, one: all.at[count].set(one), steps, step), count + 1

    times, rows = jnp.zeros((BLOCK, points.shape[1]), unit.dtype), flow.inputs + flow.size + len(flow.orders)
    values = jnp.zeros((BLOCK, len(NODES), rows, points.shape[1]), unit.dtype)
    start: Any = course, StepBlock(times, times, values), np.uint32(0)
    course, steps, count = jax.lax.while_loop(
        lambda carry: carry[0].goes_on(limits).any() & (carry[2] < BLOCK), advance, start
    )
    return course, steps, jnp.full(points.shape[1], count)


class _Segments(NamedTuple):
    """Those of zero width pad them."""

    edges: Float[np.ndarray, "n segments+1"]
    values: Float[np.ndarray, "n segments q rows"]

    def with_point_mass(self, time: Each, added: Float[np.ndarray, "n r"]) -> "_Segments":
        """With a sliver after `time`, across which G jumps, and the mass to come falls, with what is `added`."""
        edges, values, lane = self.edges, self.values, np.arange(len(time))
        place = np.abs(edges[:, :-1] - time[:, None]).argmin(axis=1)
        before, after = values[lane, np.maximum(place - 1, 0), -1], values[lane, place, 0]
        before[:, -added.shape[1] :] += added
        width = np.minimum(by_precision(*_SLIVER), np.diff(edges)[lane, place] / 2)
        source = np.arange(edges.shape[1]) - (np.arange(edges.shape[1]) > place[:, None])
        edges, values = edges[lane[:, None], source], values[lane[:, None], source[:, :-1]]
        edges[lane, place + 1] += width
        values[lane, place] = before[:, None] + NODES[:, None] * (after - before)[:, None]
        return _Segments(constant(edges), values)


class Replay(NamedTuple):
    """The steps of some extremals. Those that were accepted come first in each lane."""

    model: Model
    orders: tuple[int, ...]
    extremals: Extremals
    counts: Int[np.ndarray, " n"]  # Of the accepted steps,
    is_whole: Bool[Any, " n"]  # and whether they reach τ.
    starts: Float[np.ndarray, "n steps"]  # As fractions of τ. They are 1 after the last.
    widths: Float[np.ndarray, "n steps"]
    order: Int[np.ndarray, "n steps"]  # Where each one is in the `values`.
    values: Float[Any, "steps q rows n"]

    @classmethod
    def of(cls, shooting: Shooting, points: Float[Any, "k n"], extremals: Extremals, longest: Any = np.inf) -> "Replay":
        """In steps no longer than `longest`. Under a trace, an arc has room for as many as shooting may take."""
        family, limits, blocks = shooting.batch.family, replay_limits(shooting), []
        unit = extremals.units.rows(family.outline)

        def follow(course: Course) -> tuple[Course, StepBlock | None]:
            course = course._replace(longest=xp.minimum(course.longest, longest))

            def record(course: Course, _: Any) -> tuple[Course, StepBlock]:
                return shooting.batch.call(_record, limits, points, course, unit)[:2]

            if not on_host():
                return scan(record, course, np.arange(math.ceil(shooting.steps / BLOCK)))
            while True:
                course, steps, count = shooting.batch.call(_record, limits, points, course, unit)
                blocks.append(take(steps, slice(max(count.max(), 1))))
                if not course.goes_on(limits).any():
                    return course, None

        end, recorded = along_arcs(family.outline, extremals, xp.zeros((0, points.shape[1])), follow)
        if recorded is not None:
            blocks.append(jax.tree.map(lambda part: part.reshape(-1, *part.shape[3:]), recorded))
        starts, widths, values = jax.tree.map(lambda *parts: xp.concatenate(parts), *blocks)
        order = xp.argsort(widths.T <= 0, axis=1, stable=True)
        starts, widths = (xp.take_along_axis((part / extremals.duration).T, order, axis=1) for part in (starts, widths))
        counts, starts = xp.maximum(xp.count_nonzero(widths > 0, axis=1), 1), xp.where(widths > 0, starts, 1)
        replay = cls(family.outline, family.orders, extremals, counts, end.is_done, starts, widths, order, values)
        may_land = 2 in family.orders and on_host()
        return replay._with_landings(shooting.batch, points, end.run.y) if may_land else replay

    def _with_landings(self, batch: Batch, points: np.ndarray, end: Rows) -> "Replay":
        """Where a path lands, λ takes up the difference between G and the costate that was integrated to `end`."""
        extremals, d, lane = self.extremals, len(self.extremals.units.states), np.arange(len(self.counts))
        if not (has_landed := extremals.junctions.resting(self.orders).any(axis=0)).any():
            return self
        last = self.values[self.order[lane, self.counts - 1], -1, self.model.field.inputs :, lane].T
        weights = along_target(batch, points, extremals, end[:d], (end[d : 2 * d] - last[d : 2 * d])[:, None])[0]
        multiplier = extremals.multiplier.copy()
        multiplier[: len(weights)] += np.where(has_landed, weights[:, 0], 0)
        return self._replace(extremals=extremals._replace(multiplier=multiplier))

    def _steps_before(self, fractions: Float[np.ndarray, " s"]) -> Int[Any, "n s"]:
        if not on_host():
            return jnp.sum(self.starts[:, None] < constant(fractions)[:, None], axis=2)
        # The extremals are laid end to end, so that one search serves them all.
        lane, steps = np.arange(len(self.starts))[:, None], self.starts.shape[1]
        return np.searchsorted((self.starts + 2 * lane).ravel(), fractions + 2 * lane) - steps * lane

    def at(self, fractions: Float[np.ndarray, " s"]) -> tuple[Float[Any, "n s p"], Float[Any, "n s d"]]:
        """F, and the user's own components of x."""
        lane, inputs = xp.arange(len(self.starts))[:, None], self.model.field.inputs
        step = xp.maximum(self._steps_before(fractions) - 1, 0)
        within = (fractions - self.starts[lane, step]) / self.widths[lane, step]
        at_nodes = self.values[:, :, : inputs + self.model.size].transpose(3, 0, 2, 1)
        at_nodes = np.ascontiguousarray(at_nodes) if on_host() else at_nodes
        values = dot(at_nodes[lane, self.order[lane, step]], node_weights(within)[:, :, None])
        return values[..., :inputs], values[..., inputs:]

    @property
    def _point_masses(self) -> int:
        """The most that a lane may have."""
        return self.extremals.junctions.used * (2 in self.orders)

    @property
    def segments(self) -> Int[np.ndarray, " n"]:
        """The fewest that hold each path."""
        return self.counts + self._point_masses + bool(self._point_masses)

    def _segments(self, lanes: Any, count: int) -> _Segments:
        counts, lane = self.counts[lanes, None], np.arange(len(self.counts))[lanes, None]
        is_step, step = np.arange(count) < counts, xp.minimum(np.arange(count), counts - 1)
        order, starts = (xp.take_along_axis(part[lanes], step, axis=1) for part in (self.order, self.starts))
        values, inner = self.values[order, :, :, lane], xp.where(is_step, starts, 1)[:, 1:]
        edges = xp.concatenate([xp.zeros_like(starts[:, :1]), inner, xp.ones_like(starts[:, :1])], axis=1)
        segments = _Segments(edges, xp.where(is_step[..., None, None], values, values[:, :, -1:]))
        junctions = in_lanes(self.extremals.junctions, lanes)
        for slot in range(self._point_masses):
            added = junctions.chosen[slot] * junctions.jumps[slot, 0]
            segments = segments.with_point_mass(junctions.times[slot], added.T)
        return segments

    def paths(self, lanes: Int[np.ndarray, " n"] | slice, segments: int) -> tuple[IndirectPath, Float[Any, "n rows"]]:
        """In the model's own form, with a leading axis; and the multipliers of all its rows at the end."""
        model, duration, (edges, values) = self.model, self.extremals.duration[lanes], self._segments(lanes, segments)
        d, multiplier = len(self.extremals.units.states), self.extremals.multiplier[:, lanes].T
        ends = np.cumsum([model.field.inputs, d, d, 1, model.field.integrates])
        force, states, costates, _, gathered, masses = xp.split(values, ends, axis=-1)
        states, costates = xp.concatenate([states, gathered], -1), xp.concatenate([costates, 0 * gathered - 1], -1)
        if model.choices is not None:  # A limit of a free value holds back G(τ) here, and G(0) in the model.
            low, high = np.split(multiplier[:, -2 * model.field.chosen :], 2, axis=1)
            costates[..., model.choices.rows] += (high - low)[:, None, None]
        densities = masses
        if model.field.inequality is not None:
            spans = (duration[:, None] * np.diff(edges))[..., None, None]
            densities = np.where(model.field.state_limits, np.where(spans > 0, -_SLOPES @ masses / spans, 0), masses)
            multiplier[:, limits_at_end(model)] += np.equal(self.orders, 1) * masses[:, -1, -1]
        at_edges = (xp.concatenate([part[:, :, 0], part[:, -1:, -1]], axis=1) for part in (states, costates))
        inside = (lagrange(NODES, GAUSS) @ part for part in (force, states, costates, densities))
        path = IndirectPath(*(xp.asarray(part, float_dtype()) for part in (edges, duration, *at_edges, *inside)))
        prices = multiplier[:, : model.counts[0] + model.counts[1]], xp.ones((len(duration), model.counts[2]))
        return path, xp.concatenate(prices, axis=1).astype(float_dtype())
