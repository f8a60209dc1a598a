"""The program that a batch spends its time in: one arc of each extremal, with its Jacobi fields beside it."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._numerics.adaptive import Trial
from ..._numerics.arrays import Module, Scalar, ratio
from ..._numerics.lanes import stored
from ..._problem.model import Force, Model, State
from .damping import least as least_damping
from .flow import Course, Flow, Limits, Rows, in_each, stacked
from .hamiltonian import ActiveSet
from .jacobi import Fields
from .lanes import Each, ModelFamily, lane_kernel, on_lists
from .signs import Signs

_FIELD_ERROR = 0.1  # Of the least damping: the relative error of the fields in one step.
_MOST_TURN = 2.0  # Radians, in one step.


class Arc(NamedTuple):
    """How it ends. The fields are d Jacobi fields, and one more solution of the linearised equations."""

    t: Each
    y: Rows
    fields: Float[Array, "rows d+1 lanes"]
    rates: Rows
    turn: Each  # Of arg det(P + iX).
    signs: Signs | None
    largest: Rows  # Along the arc,
    largest_fields: Float[Array, "rows lanes"]  # and of all the Jacobi fields.
    width: Each  # Of the next step.
    steps: Array
    is_done: Bool[Array, " lanes"]


class _Seen(NamedTuple):
    """Those parts of an `Arc` that each step adds to."""

    rates: Rows
    turn: Each
    signs: Signs | None


def may_arrive(model: Model) -> bool:
    """Whether the optimal τ is the first time at which K vanishes, since to go on could only add to the effort."""
    return model.free and model.counts == (1, 0, 0)


class _Target(Module):
    terminal: Module

    def __call__(self, t: Scalar, x: State, force: Force) -> Array:
        return self.terminal(t, x)  # type: ignore[operator]


@lane_kernel
def shoot(
    family: ModelFamily,
    limits: Limits,
    points: Array,
    course: Course,
    signs: Signs | None,
    unit: Rows,
    damping: Each,
    arrives: Array,
) -> Arc:
    """The `course` holds the rows of the flow, and then each row of the fields. One that `arrives` ends at K = 0."""
    flow = Flow(family, points)
    size, d = flow.size, flow.states
    per_unit = stored(1 / unit)

    def split(y: Rows) -> tuple[Rows, Array]:
        return y[:size], y[size:].reshape(size, d + 1, -1)

    def rate(t: Each, y: Rows, held: ActiveSet) -> Rows:
        path, fields = map(list, split(y))
        respond = flow.newton_step(t, path, held, flow.response(t, path, held), damping)

        def damped(path: list[Each]) -> list[Each]:
            return flow.rates(t, path, respond(t, path))

        rates, changes = jax.vmap(lambda field: jax.jvp(damped, (path,), (field,)), out_axes=(None, 0))(fields)
        return stacked([*rates, *changes])

    def in_units(y: Rows) -> Array:
        return stored(split(y)[1][: 2 * d, :d] * per_unit[: 2 * d, None])

    watched = None
    if may_arrive(family.outline):
        target = on_lists(family, points, lambda model: _Target(model.terminal))

        def watched(t: Each, y: list[Each]) -> Each:
            return jnp.where(arrives, target(t, y[:d], [t] * flow.inputs)[0], 1)

    def advance(carry: tuple[Course, _Seen]) -> tuple[Course, _Seen]:
        course, old = carry

        def judge(trial: Trial, held: ActiveSet) -> tuple[Each, _Seen]:
            before, after = in_units(trial.start), in_units(trial.y)
            turns = stored(Fields(before[:d], before[d:]).turns_to(Fields(after[:d], after[d:])))
            of_path = (trial.error[:size] * per_unit).max(axis=0) / limits.tolerance
            of_fields = ratio(in_units(trial.error).max(axis=0), jnp.abs(after).max(axis=0)).max(axis=0)
            of_turns = (jnp.abs(turns).max(axis=0) / _MOST_TURN) ** 8
            excess = jnp.maximum(jnp.maximum(of_path, of_fields / (_FIELD_ERROR * least_damping())), of_turns)
            signs = old.signs
            if signs is not None:
                signs, of_signs = signs.after(flow, course, trial, held, unit, limits.tolerance)
                excess = jnp.maximum(excess, of_signs)
            return excess, _Seen(trial.slopes[-1, :size], old.turn + turns.sum(axis=0), signs)

        course, new, accepted = flow.step(course, limits, rate, judge, watched)
        return course, jax.tree.map(partial(in_each, accepted), new, old)

    start = course, _Seen(jnp.zeros_like(unit), jnp.zeros_like(course.run.t), signs)
    course, seen = jax.lax.while_loop(lambda carry: carry[0].goes_on(limits).any(), advance, start)
    run = course.run
    y, fields = split(run.y)
    largest, largest_fields = split(run.scale)
    largest_fields = largest_fields[:, :d].max(axis=1)
    return Arc(
        run.t,
        y,
        fields,
        seen.rates,
        seen.turn,
        seen.signs,
        largest,
        largest_fields,
        run.width,
        run.steps,
        course.is_done,
    )
