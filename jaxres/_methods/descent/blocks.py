"""The rollout on the host: one kernel of a fixed length serves every mesh, its error estimate and `state(t)`."""

from typing import Any

import diffrax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._numerics.driver import in_blocks, kernel, put, xp
from ..._problem.model import Model
from ..interface import Values
from . import constraints
from .constraints import ConstraintRows
from .rollout import Constraint, Linearisation, steppers, sweep

BLOCK = 16  # Steps. As many as the first mesh has, so that most problems take one call a gradient.


@kernel
def _block(shared: tuple[Model, Any], t: Array, width: Array, force: Values, fresh: Bool[Array, "n 2"],
           starts: Float[Array, "n d"], rows: Float[Array, "n m d"], *, solver: diffrax.AbstractSolver
           ) -> tuple[Array, Array, Array, Array]:  # fmt: skip
    """Steps forward and pulls back. Where `fresh` says so, it takes up `starts`, and drops the rows that it carries.

    Those begin as the derivative of K at the end, at the time that is shared, and gain `rows` at the end of each step.
    Gives the state after each step, the rows before it, their derivative by its forcing, and K with its derivative.
    """
    model, end_time = shared
    forward, backward = steppers(solver, model.field, force.shape[1])

    def ahead(t: Array, width: Array, force: Array, fresh: Array, start: Array, _: Array, x: Array) -> tuple:
        return forward(t, width, force, jnp.where(fresh[0], start, x))

    def back(t: Array, width: Array, force: Array, fresh: Array, _: Array, given: Array, tape: Any, rows: Any) -> tuple:
        return backward(t, width, force, tape, jnp.where(fresh[1], 0, rows) + given)

    def end(times: Array, states: Array) -> ConstraintRows:
        value, gradient, _ = Constraint(model.terminal)(times, states)
        return ConstraintRows(value, jnp.pad(gradient, ((rows.shape[1] - len(value), 0), (0, 0))))

    segments = t, width, force, fresh, starts, rows
    found = sweep(ahead, back, end, end_time[None], starts[0], segments)
    terminal = jnp.concatenate([found.value[:, None], found.gradient[-len(found.value) :]], axis=1)
    return found.states[1:], found.by_state[:-1], found.by_force, terminal[None]


def linearise(solver: diffrax.AbstractSolver, model: Model, times: Array, force: Values, pull_back: bool = True
              ) -> Linearisation:  # fmt: skip
    """As `rollout.linearise` for the constraints. A block is run twice: to reach the end, and to return.

    With no waypoints, the last block does both at once.
    """
    count, (m, d) = len(force), (constraints.count(model), model.x0.size)
    t, width = xp.asarray(times[:-1], float), xp.asarray(times[1:] - times[:-1], float)
    if padding := -count % BLOCK:  # Steps of no width change nothing.
        t, width = np.append(t, xp.full(padding, times[-1])), np.append(width, np.zeros(padding))
        force = np.concatenate([force, np.repeat(force[-1:], padding, axis=0)])  # type: ignore[assignment]
    shared, spans = (model, xp.asarray(times[-1], float)), [slice(i, i + BLOCK) for i in range(0, len(t), BLOCK)]

    def run(span: slice, start: Any, later: Any = None, read: ConstraintRows | None = None) -> tuple[Array, ...]:
        """`later` has the rows from the next block."""
        fresh, starts, given = np.zeros((BLOCK, 2), bool), np.zeros((BLOCK, d)), np.zeros((BLOCK, m, d))
        starts = put(starts, 0, start)
        if read is not None and read.edges is not None:
            reads = read.edges[None] == np.arange(span.start, span.stop)[:, None] + 1
            given = np.where(reads[..., None], read.gradient[None], 0)
        if later is not None:
            fresh[-1, 1] = True
            given[-1] += later
        return _block(shared, t[span], width[span], force[span], fresh, starts, given, solver=solver)

    starts, found = [model.x0], []
    for span in spans:
        found.append(run(span, starts[-1]))
        starts.append(found[-1][0][-1])
    states, final = xp.concatenate([model.x0[None], *(part[0] for part in found)])[: count + 1], found[-1][3][0]
    if not pull_back:
        return Linearisation._make((states, None, None, None, None))

    read = constraints.with_waypoints(model.waypoints, times, states, ConstraintRows(final[:, 0], final[:, 1:]))
    if model.waypoints is not None:
        found[-1] = run(spans[-1], starts[-2], None, read)
    for i in reversed(range(len(spans) - 1)):
        found[i] = run(spans[i], starts[i], found[i + 1][1][0], read)
    pulled, by_force = (np.concatenate([part[i] for part in found])[:count] for i in (1, 2))
    at_end = put(np.zeros((1, m, d), final.dtype), np.s_[0, -len(final) :], final[:, 1:])
    return Linearisation._make((states, read.value, read.gradient, np.concatenate([pulled, at_end]), by_force))


def windows(solver: diffrax.AbstractSolver, model: Model, times: Float[Array, "n k+1"], starts: Float[Array, "n d"],
            force: Float[Array, "n k q p"], costates: Float[Array, "n d"]) -> tuple[Array, Array, Array]:  # fmt: skip
    """As `rollout.windows`, where k divides the block."""
    n, k = force.shape[:2]
    fresh = np.tile(np.arange(k)[:, None] == [0, k - 1], (n, 1))
    rows = put(np.zeros((n * k, constraints.count(model), starts.shape[1])), np.s_[k - 1 :: k, 0], costates)
    t, width, force = times[:, :-1].ravel(), np.diff(times).ravel(), force.reshape(n * k, *force.shape[2:])
    operands = t, width, force, fresh, np.repeat(starts, k, axis=0), rows
    ends, pulled, by_force, _ = in_blocks(_block, BLOCK, (model, np.zeros(())), *operands, solver=solver)
    return ends[k - 1 :: k], pulled[::k, 0], by_force[:, :, 0].reshape(n, -1, force.shape[-1])
