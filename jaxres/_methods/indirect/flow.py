"""Adaptive steps along the state and adjoint equations, in lanes.

A step ends wherever the equations are not smooth: on a jump in t, and where a bound or a limit that reads F takes hold
or lets go. So what is held stays the same within a step. A step also ends where a watched function first crosses zero.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._numerics import adaptive
from ..._numerics.adaptive import NODES, STAGES, Run, Trial
from ..._numerics.arrays import Scalar, T, constant
from ..._numerics.doubling import Doubling
from ..._numerics.driver import xp
from ..._numerics.events import first_zero
from ..._numerics.lanes import stored
from ..._problem.clock import Clock
from .hamiltonian import ActiveSet, Hamiltonian, Mode
from .lanes import Each, ModelFamily

Rows = Float[Any, "rows lanes"]  # x, G, the effort and any running cost's integral; then whatever is carried along.
# Of a step, times the root of the tolerance: how far past an event it may end. The error of that is of second order.
_OVERSHOOT = 0.5
_FUSED = 8  # The most parts of a concatenation that XLA works out in one loop.


class Limits(NamedTuple):
    tolerance: Scalar  # On the error of one step.
    steps: Scalar  # The most that one call may take.
    stepping: Doubling | None = None  # The user's solver, in place of Dormand and Prince's.


class Course(NamedTuple):
    """An integration under way. Its run's `scale` is the largest that each row has been."""

    run: Run
    longest: Each  # Step.
    landing: Each  # The time of an event that a discarded step has found, or infinity.
    has_arrived: Bool[Array, " lanes"]  # The watched function has crossed zero, which ends the run.
    side: Each  # The sign that it had at first, or zero until it has had one.
    mode: Mode = None

    @classmethod
    def begin(cls, t: Each, until: Each, y: Rows, width: Each, longest: Each) -> "Course":
        run = Run(t, until, y, xp.abs(y), width, xp.zeros(t.shape, bool), xp.zeros(t.shape, np.int32))
        return cls(run, longest, xp.full_like(t, np.inf), run.stuck, xp.zeros_like(t))

    def until(self, time: Each) -> "Course":
        return self._replace(run=self.run._replace(until=time))

    def resumed(self, node: Rows, start: Each, end: Each, mode: Mode) -> "Course":
        """With x and G at `node`, on an arc from `start` to `end`. One that has stopped short of that stays so."""
        node = xp.where((end > start)[None], node, self.run.y[: len(node)])  # A phase that is not used has none.
        y = xp.concatenate([node, self.run.y[len(node) :]])
        course = self._replace(run=self.run._replace(y=y, steps=0 * self.run.steps), mode=mode)
        return course.until(xp.where(self.run.t >= start, end, np.nan))

    def watching(self, value: Each) -> tuple["Course", Bool[Array, " lanes"]]:
        """With the watched function's `value` at the start of a step; and whether that has passed zero already.

        Rounding may put a zero between the end of one step and the start of the next.
        """
        is_read = self.run.going & ~jnp.isnan(value)
        has_passed = is_read & (self.side != 0) & (self.side * value <= 0)
        return self._replace(side=jnp.where(is_read & (self.side == 0), jnp.sign(value), self.side)), has_passed

    @property
    def is_done(self) -> Bool[Array, " lanes"]:
        return self.run.t >= self.run.until

    def goes_on(self, limits: Limits) -> Bool[Array, " lanes"]:
        return self.run.going & (self.run.steps < limits.steps)


class Flow(Hamiltonian):
    def __init__(self, family: ModelFamily, points: Float[Array, "k lanes"]):
        super().__init__(family, points)
        self.size = 2 * self.states + 1 + self.integrates
        self._clock = family.mapped(lambda point: family(point).field.jumping)(points.T)

    def times(self, start: Each, width: Each, fraction: Scalar) -> Each:
        """On the step's own side of any jump."""
        if self._clock is None:
            return start + fraction * width
        return jax.vmap(Clock.__call__, (0, 0, 0, None))(self._clock, start, width, fraction)

    def at_nodes(self, function: Callable[[Each, list[Each]], list[Each]], t: Each, trial: Trial, rows: int) -> Array:
        """`function` of the time and the first `rows`, in a step from `t`. The axes are (node, entry, lane)."""
        times = jax.vmap(self.times, (None, None, 0))(t, trial.width, constant(NODES))
        values = jax.vmap(function)(times, list(stored(trial.at_nodes(slice(rows))).swapaxes(0, 1)))
        return stored(jnp.stack(stored(values), axis=1))

    def step(
        self,
        course: Course,
        limits: Limits,
        rate: Callable[[Each, Rows, ActiveSet], Rows],
        judge: Callable[[Trial, ActiveSet], tuple[Each, T]],
        watched: Callable[[Each, list[Each]], Each] | None = None,
        rows: int | None = None,
    ) -> tuple[Course, T, Bool[Array, " lanes"]]:
        """`judge` gives a trial's error over its tolerance, and whatever else the caller wants of it.

        That is handed back, with where it was accepted. `watched` reads the first `rows`: by default, x and G.
        """
        run, fractions = course.run, jnp.asarray(constant(STAGES))
        stop = jnp.minimum(jnp.minimum(run.until, course.landing), run.t + course.longest)
        if self._clock is not None:
            stop = jnp.minimum(stop, jax.vmap(Clock.next_jump)(self._clock, run.t))
        end = adaptive.step_end(run, stop)
        held, is_known = self.held(self.times(run.t, end - run.t, constant(0)), list(run.y[: self.size]), course.mode)

        def rate_at(fraction: Scalar, y: Rows) -> Rows:
            return rate(self.times(run.t, end - run.t, fraction), y, held)

        if limits.stepping is None:
            trial = adaptive.attempt(run, end, lambda i, y: rate_at(fractions[i], y))
        else:
            trial = limits.stepping.attempt(run, end, rate_at)
        excess, seen = judge(trial, held)
        new, accepted = adaptive.control(run, trial, stop, stored(jnp.where(is_known, excess, np.inf)), np.False_)  # type: ignore[arg-type]
        if not self.has_events and watched is None:
            return course._replace(run=new), seen, accepted

        def events(t: Each, y: list[Each]) -> list[Each]:
            return self.rooms(t, y, held) + ([] if watched is None else [watched(t, y)])

        margin = _OVERSHOOT * jnp.sqrt(limits.tolerance)
        values = self.at_nodes(events, run.t, trial, rows or 2 * self.states)
        fraction, crosses = first_zero(values, margin)
        first = fraction.min(axis=0)
        too_long = stored(accepted & (first < 1 - margin))
        if watched is not None:
            course, has_passed = course.watching(values[0, -1])
            too_long = stored(too_long | has_passed)
        accepted &= ~too_long
        landing = jnp.where(accepted & (end == course.landing), np.inf, course.landing)
        landing = jnp.where(too_long, run.t + (first + margin / 4) * trial.width, landing)
        new = jax.tree.map(partial(in_each, too_long), run._replace(steps=new.steps), new)
        if watched is None:
            return course._replace(run=new, landing=landing), seen, accepted

        crosses_within = stored(accepted & crosses[-1])
        overshoot = jnp.where(crosses_within, (1 - fraction[-1]) * trial.width, 0)
        y = jnp.where(crosses_within[None], new.y - overshoot[None] * trial.slopes[-1], new.y)
        arrives = crosses_within | has_passed
        new = new._replace(t=new.t - overshoot, until=jnp.where(arrives, new.t - overshoot, new.until), y=y)
        return course._replace(run=new, landing=landing, has_arrived=course.has_arrived | arrives), seen, accepted


def in_each(lanes: Bool[Array, " lanes"], chosen: Array, otherwise: Array) -> Array:
    return chosen if chosen is otherwise else jnp.where(jnp.broadcast_to(lanes, chosen.shape), chosen, otherwise)


def stacked(parts: list[Array]) -> Rows:
    """Rows and blocks of rows, as one array. Each is worked out in a loop of its own, which vectorises.

    With one lane, the time goes on starting those loops. XLA makes one of up to `_FUSED` parts.
    """
    parts = [jnp.atleast_2d(part) for part in parts]
    if parts[0].shape[1] == 1:
        parts = [jnp.concatenate(parts[first : first + _FUSED]) for first in range(0, len(parts), _FUSED)]
    return jnp.concatenate(stored(parts))
