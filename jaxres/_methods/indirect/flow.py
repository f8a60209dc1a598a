"""The state and adjoint equations under the optimal forcing, and adaptive steps along them, in lanes.

A step ends wherever the equations are not smooth: on a jump in t, and where a bound takes hold or lets go. So within a
step each input is held on its bound or off it. A step also ends where a watched function first crosses zero.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._numerics import adaptive
from ..._numerics.adaptive import NODES, STAGES, Run, Trial
from ..._numerics.arrays import Scalar, constant
from ..._numerics.events import first_zero
from ..._numerics.lanes import stored
from ..._problem.clock import Clock
from .lanes import Each, Family, dimension, on_lists

Rows = Float[Array, "rows lanes"]  # x, G, the effort and any running cost's integral; then whatever is carried along.
Held = Float[Array, "p lanes"] | None  # The bound that holds each input, or NaN. None if there are no bounds.
# Of a step, times the root of the tolerance: how far past an event it may end. The error of that is of second order.
_OVERSHOOT = 0.5


class Limits(NamedTuple):
    tolerance: Scalar  # On the error of one step.
    steps: Scalar  # The most that one call may take.


class Course(NamedTuple):
    """An integration under way. Its run's `scale` is the largest that each row has been."""

    run: Run
    longest: Each  # Step.
    landing: Each  # The time of an event that a discarded step has found, or infinity.
    has_arrived: Bool[Array, " lanes"]  # The watched function has crossed zero, which ends the run.

    @classmethod
    def begin(cls, t: np.ndarray, until: np.ndarray, y: np.ndarray, width: np.ndarray, longest: np.ndarray) -> "Course":
        run = Run(t, until, y, np.abs(y), width, np.zeros(t.shape, bool), np.zeros(t.shape, np.int32))  # type: ignore[arg-type]
        return cls(run, longest, np.full(t.shape, np.inf), run.stuck)

    def until(self, time: np.ndarray) -> "Course":
        return self._replace(run=self.run._replace(until=time))  # type: ignore[arg-type]

    def resumed(self, node: np.ndarray, start: np.ndarray, end: np.ndarray) -> "Course":
        """With x and G at `node`, on an arc from `start` to `end`. One that has stopped short of that stays so."""
        y = np.concatenate([node, self.run.y[len(node) :]])
        return self._replace(run=self.run._replace(y=y)).until(np.where(self.run.t >= start, end, np.nan))  # type: ignore[arg-type]

    @property
    def is_done(self) -> Bool[Array, " lanes"]:
        return self.run.t >= self.run.until

    def goes_on(self, limits: Limits) -> Bool[Array, " lanes"]:
        return self.run.going & (self.run.steps < limits.steps)


class Flow:
    def __init__(self, family: Family, points: Float[Array, "k lanes"]):
        model = family.outline
        self.states, self.inputs, self.integrates = dimension(model), model.field.inputs, model.field.integrates
        self.size = 2 * self.states + 1 + self.integrates
        self._field = on_lists(family, points, lambda model: model.field)
        self._bounds = family.mapped(lambda point: family(point).bounds, axis=-1)(points)
        self._clock = family.mapped(lambda point: family(point).field.jumping)(points.T)

    def _with_cost(self, y: list[Each]) -> tuple[list[Each], list[Each]]:
        """x and G as the model has them, in which the running cost's integral has the costate −1."""
        x, costate = y[: self.states], y[self.states : 2 * self.states]
        if not self.integrates:
            return x, costate
        return [*x, jnp.zeros_like(x[0])], [*costate, -jnp.ones_like(x[0])]

    def demand(self, t: Each, y: list[Each]) -> list[Each]:
        """BᵀG."""
        x, costate = self._with_cost(y)
        _, pull_back = jax.vjp(lambda force: self._field(t, x, force), [jnp.zeros_like(t)] * self.inputs)
        return pull_back(costate)[0]

    def force(self, t: Each, y: list[Each], held: Held) -> list[Each]:
        demand = self.demand(t, y)
        if held is None:
            return demand
        return [jnp.where(jnp.isnan(bound), own, bound) for own, bound in zip(demand, held, strict=True)]

    def rates(self, t: Each, y: list[Each], force: list[Each]) -> list[Each]:
        x, costate = self._with_cost(y)
        rates, pull_back = jax.vjp(lambda x: self._field(t, x, force), x)
        adjoint = [-pulled for pulled in pull_back(costate)[0][: self.states]]
        return [*rates[: self.states], *adjoint, sum(part**2 for part in force) / 2, *rates[self.states :]]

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

    def _room(self, t: Each, y: list[Each]) -> list[Each]:
        """From the demand to each lower bound, and then to each upper one. It is negative where that bound holds."""
        if self._bounds is None:
            return []
        demand, (lows, highs) = self.demand(t, y), self._bounds
        rooms = [own - low for own, low in zip(demand, lows, strict=True)]
        rooms += [high - own for own, high in zip(demand, highs, strict=True)]
        return [jnp.where(jnp.isinf(room), 1, room) for room in rooms]

    def held(self, run: Run, end: Each) -> Held:
        """Throughout the step to `end`."""
        if self._bounds is None:
            return None
        t = self.times(run.t, end - run.t, constant(0))
        demand, (lows, highs) = jnp.stack(self.demand(t, list(run.y[: self.size]))), self._bounds
        return stored(jnp.where(demand < lows, lows, jnp.where(demand > highs, highs, np.nan)))

    def step(
        self,
        course: Course,
        limits: Limits,
        rate: Callable[[Each, Rows, Held], Rows],
        excess: Callable[[Trial], Each],
        watched: Callable[[Each, list[Each]], Each] | None = None,
        rows: int | None = None,
    ) -> tuple[Course, Trial, Bool[Array, " lanes"]]:
        """Gives the trial too, and where it was accepted. `watched` reads the first `rows`: by default, x and G."""
        run, fractions = course.run, jnp.asarray(constant(STAGES))
        stop = jnp.minimum(jnp.minimum(run.until, course.landing), run.t + course.longest)
        if self._clock is not None:
            stop = jnp.minimum(stop, jax.vmap(Clock.next_jump)(self._clock, run.t))
        end = adaptive.step_end(run, stop)
        held = self.held(run, end)
        trial = adaptive.attempt(run, end, lambda i, y: rate(self.times(run.t, end - run.t, fractions[i]), y, held))
        new, accepted = adaptive.control(run, trial, stop, stored(excess(trial)), np.False_)  # type: ignore[arg-type]
        if self._bounds is None and watched is None:
            return course._replace(run=new), trial, accepted

        def events(t: Each, y: list[Each]) -> list[Each]:
            return self._room(t, y) + ([] if watched is None else [watched(t, y)])

        margin = _OVERSHOOT * jnp.sqrt(limits.tolerance)
        fraction, crosses = first_zero(self.at_nodes(events, run.t, trial, rows or 2 * self.states), margin)
        first = fraction.min(axis=0)
        too_long = stored(accepted & (first < 1 - margin))
        accepted &= ~too_long
        landing = jnp.where(accepted & (end == course.landing), np.inf, course.landing)
        landing = jnp.where(too_long, run.t + (first + margin / 4) * trial.width, landing)
        new = jax.tree.map(lambda old, new: _where(too_long, old, new), run._replace(steps=new.steps), new)
        if watched is None:
            return course._replace(run=new, landing=landing), trial, accepted

        arrives = stored(accepted & crosses[-1])
        overshoot = jnp.where(arrives, (1 - fraction[-1]) * trial.width, 0)
        y = jnp.where(arrives[None], new.y - overshoot[None] * trial.slopes[-1], new.y)
        new = new._replace(t=new.t - overshoot, until=jnp.where(arrives, new.t - overshoot, new.until), y=y)
        return Course(new, course.longest, landing, course.has_arrived | arrives), trial, accepted


def _where(lanes: Bool[Array, " lanes"], chosen: Array, otherwise: Array) -> Array:
    return chosen if chosen is otherwise else jnp.where(jnp.broadcast_to(lanes, chosen.shape), chosen, otherwise)


def stacked(parts: list[Array]) -> Rows:
    """Rows and blocks of rows, as one array. Each is worked out in a loop of its own, which vectorises."""
    return jnp.concatenate(stored([jnp.atleast_2d(part) for part in parts]))
