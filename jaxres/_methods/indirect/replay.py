"""Integrates converged extremals again, without their Jacobi fields, to read their paths between the nodes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._numerics.adaptive import NODES, Steps, Trial, polynomial
from ..._numerics.arrays import constant, epsilon, take
from ..._numerics.mesh import gauss, lagrange, locate, piecewise
from ..._problem.model import Model
from ..interface import PolynomialPath, Values
from .extremals import Extremals
from .flow import Course, Flow, Held, Limits, Rows, stacked
from .lanes import Each, Family, lane_kernel
from .march import FIRST_STEP, longest_step
from .newton import Shooting

_BLOCK = 24  # Steps in one call.
_TIGHTER = 0.01  # Than `rtol`: the error of a step, whose polynomial is of a lower order than its end.
_ROUNDINGS = 10  # The least error that can be asked of it.
_MORE_STEPS = 4  # Times those that shooting may take, which is more than that tolerance costs.
_GAUSS = gauss(len(NODES))[0]


def replay_limits(shooting: Shooting) -> Limits:
    tolerance = max(min(_TIGHTER * shooting.rtol, shooting.tolerance), _ROUNDINGS * epsilon())
    return Limits(constant(tolerance), constant(_MORE_STEPS * shooting.steps))


def along_arcs(model: Model, extremals: Extremals, carried: np.ndarray, follow: Callable[[Course], Course]) -> Course:
    """`follow` takes a course to the end of each arc in turn. The rows after the flow's start at `carried`."""
    count, duration = len(extremals.nodes), extremals.duration
    y = np.concatenate([extremals.nodes[0], np.zeros((1 + model.field.integrates, len(duration))), carried])
    course = Course.begin(0 * duration, 0 * duration, y, FIRST_STEP * duration, longest_step(model, duration))
    for i, node in enumerate(extremals.nodes):
        course = follow(course.resumed(node, duration * (i / count), duration * ((i + 1) / count)))
    return course


@lane_kernel
def _record(family: Family, limits: Limits, points: Array, course: Course, unit: Rows) -> tuple[Course, Steps, Array]:
    """Also the number of steps that were tried. The values are F, x, G and the integrals."""
    flow = Flow(family, points)

    def rate(t: Each, y: Rows, held: Held) -> Rows:
        return stacked(flow.rates(t, list(y), flow.force(t, list(y), held)))

    def excess(trial: Trial) -> Each:
        return (trial.error / unit).max(axis=0) / limits.tolerance

    def advance(carry: tuple[Course, Steps, Array]) -> tuple[Course, Steps, Array]:
        before, steps, count = carry
        course, trial, accepted = flow.step(before, limits, rate, excess)
        held = flow.held(before.run, trial.end)
        values = flow.at_nodes(lambda t, y: [*flow.force(t, y, held), *y], before.run.t, trial, flow.size)
        step = Steps(before.run.t, jnp.where(accepted, trial.width, 0), values)
        return course, jax.tree.map(lambda all, one: all.at[count].set(one), steps, step), count + 1

    times = jnp.zeros((_BLOCK, points.shape[1]), unit.dtype)
    values = jnp.zeros((_BLOCK, len(NODES), flow.inputs + flow.size, points.shape[1]), unit.dtype)
    start: Any = course, Steps(times, times, values), np.uint32(0)
    course, steps, count = jax.lax.while_loop(
        lambda carry: carry[0].goes_on(limits).any() & (carry[2] < _BLOCK), advance, start
    )
    return course, steps, jnp.full(points.shape[1], count)


class ReplayedPath(PolynomialPath):
    """An extremal as a polynomial on each of the integrator's steps."""

    method = "Indirect"
    inner_states: Values
    inner_costates: Values

    def state(self, model: Model, s: Float[Array, " k"]) -> Float[Array, "k d"]:
        return piecewise(_GAUSS, self.inner_states, *locate(self.edges, s))

    def costate(self, model: Model, s: Float[Array, " k"]) -> Float[Array, "k d"]:
        return piecewise(_GAUSS, self.inner_costates, *locate(self.edges, s))


class Replay(NamedTuple):
    """The steps of some extremals. Those that were accepted come first in each lane."""

    model: Model
    extremals: Extremals
    counts: Int[np.ndarray, " n"]  # Of the accepted steps,
    is_whole: Bool[Any, " n"]  # and whether they reach τ.
    starts: Float[np.ndarray, "n steps"]  # As fractions of τ. They are 1 after the last.
    widths: Float[np.ndarray, "n steps"]
    order: Int[np.ndarray, "n steps"]  # Where each one is in the `values`.
    values: Float[Any, "steps q rows n"]

    @classmethod
    def of(cls, shooting: Shooting, points: Float[np.ndarray, "k n"], extremals: Extremals) -> "Replay":
        model, limits, blocks = shooting.batch.family.outline, replay_limits(shooting), []
        unit = extremals.units.rows(model)

        def follow(course: Course) -> Course:
            while True:
                course, steps, count = shooting.batch.call(_record, limits, points, course, unit)
                blocks.append(take(steps, slice(max(count.max(), 1))))
                if not course.goes_on(limits).any():
                    return course

        end = along_arcs(model, extremals, np.zeros((0, points.shape[1])), follow)
        starts, widths, values = jax.tree.map(lambda *parts: np.concatenate(parts), *blocks)
        order = np.argsort(widths.T <= 0, axis=1, kind="stable")
        starts, widths = (np.take_along_axis((part / extremals.duration).T, order, axis=1) for part in (starts, widths))
        counts = np.maximum(np.count_nonzero(widths, axis=1), 1)
        return cls(model, extremals, counts, end.is_done, np.where(widths > 0, starts, 1), widths, order, values)

    def at(self, fractions: Float[np.ndarray, " s"]) -> tuple[Float[Any, "n s p"], Float[Any, "n s d"]]:
        """F, and the user's own components of x."""
        (count, steps), inputs = self.starts.shape, self.model.field.inputs
        lane = np.arange(count)[:, None]
        # The extremals are laid end to end, so that one search serves them all.
        step = np.searchsorted((self.starts + 2 * lane).ravel(), fractions + 2 * lane) - steps * lane
        step = np.maximum(step - 1, 0)
        within = (fractions - self.starts[lane, step]) / self.widths[lane, step]
        rows = self.values[:, :, : inputs + self.model.size].transpose(3, 0, 2, 1)
        coefficients = polynomial(rows.reshape(-1, len(NODES))).reshape(count * steps, -1, len(NODES))
        powers = np.vander(2 * within.ravel() - 1, len(NODES)).reshape(*step.shape, -1)
        values = np.einsum("nsrq,nsq->nsr", coefficients[self.order[lane, step] + steps * lane], powers)
        return values[..., :inputs], values[..., inputs:]

    def paths(self, lanes: Int[np.ndarray, " n"], segments: int) -> ReplayedPath:
        """In the model's own form, with a leading axis. Segments of zero width pad them."""
        model, lane, counts = self.model, lanes[:, None], self.counts[lanes, None]
        is_step, step = np.arange(segments) < counts, np.minimum(np.arange(segments), counts - 1)
        values = self.values[self.order[lane, step], :, :, lane]
        values = np.where(is_step[..., None, None], values, values[:, :, -1:])
        d = len(self.extremals.units.states)
        force, states, costates, _, gathered = np.split(values, np.cumsum([model.field.inputs, d, d, 1]), axis=-1)
        states, costates = np.concatenate([states, gathered], -1), np.concatenate([costates, 0 * gathered - 1], -1)
        if model.choices is not None:  # A limit of a free value holds back G(τ) here, and G(0) in the model.
            low, high = np.split(self.extremals.multiplier[-2 * model.field.chosen :, lanes], 2)
            costates[..., model.choices.rows] += (high - low).T[:, None, None]
        edges = np.column_stack([np.where(is_step, self.starts[lane, step], 1), np.ones(len(lanes))])
        at_edges = (np.concatenate([part[:, :, 0], part[:, -1:, -1]], axis=1) for part in (states, costates))
        inside = (lagrange(NODES, _GAUSS) @ part for part in (force, states, costates))
        return ReplayedPath(*map(constant, (edges, self.extremals.duration[lanes], *at_edges, *inside)))
