"""The rollout on the host: one kernel of a fixed length serves every mesh, its error estimate and `state(t)`."""

from typing import Any

import diffrax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._numerics.driver import in_blocks, kernel, put, xp
from ..._problem.model import Model
from ..interface import Values
from .rollout import Constraint, Linearisation, steppers, sweep

BLOCK = 16  # Steps. As many as the first mesh has, so that most problems take one call a gradient.


@kernel
def _block(shared: tuple[Model, Any], t: Array, width: Array, force: Values, fresh: Bool[Array, "n 2"],
           starts: Float[Array, "n d"], rows: Float[Array, "n m d"], *, solver: diffrax.AbstractSolver
           ) -> tuple[Array, Array, Array, Array]:  # fmt: skip
    """Steps forward and pulls back, taking up `starts` and `rows` at each step where `fresh` says so.

    The rows begin as the derivative of K at the end, at the time that is shared. Gives the state after each step, the
    rows before it, their derivative by its forcing, and K with its derivative.
    """
    model, end_time = shared
    forward, backward = steppers(solver, model.field, force.shape[1])

    def ahead(t: Array, width: Array, force: Array, fresh: Array, start: Array, _: Array, x: Array) -> tuple:
        return forward(t, width, force, jnp.where(fresh[0], start, x))

    def back(t: Array, width: Array, force: Array, fresh: Array, _: Array, given: Array, tape: Any, rows: Any) -> tuple:
        return backward(t, width, force, tape, jnp.where(fresh[1], given, rows))

    segments = t, width, force, fresh, starts, rows
    found = sweep(ahead, back, Constraint(model.terminal), end_time, starts[0], segments)
    terminal = jnp.concatenate([found.value[:, None], found.by_state[-1]], axis=1)
    return found.states[1:], found.by_state[:-1], found.by_force, terminal[None]


def linearise(solver: diffrax.AbstractSolver, model: Model, times: Array, force: Values, pull_back: bool = True
              ) -> Linearisation:  # fmt: skip
    """As `rollout.linearise` for K. Each block but the last is run twice: once to reach the end, and once to return."""
    count, (m, d) = len(force), (model.constraints, model.x0.size)
    t, width = xp.asarray(times[:-1], float), xp.asarray(times[1:] - times[:-1], float)
    if padding := -count % BLOCK:  # Steps of no width change nothing.
        t, width = np.append(t, xp.full(padding, times[-1])), np.append(width, np.zeros(padding))
        force = np.concatenate([force, np.repeat(force[-1:], padding, axis=0)])  # type: ignore[assignment]
    shared, spans = (model, xp.asarray(times[-1], float)), [slice(i, i + BLOCK) for i in range(0, len(t), BLOCK)]

    def run(span: slice, start: Any, rows: Any) -> tuple[Array, ...]:
        fresh, starts, given = np.zeros((BLOCK, 2), bool), np.zeros((BLOCK, d)), np.zeros((BLOCK, m, d))
        starts = put(starts, 0, start)
        if rows is not None:
            fresh[-1, 1], given = True, put(given, -1, rows)
        return _block(shared, t[span], width[span], force[span], fresh, starts, given, solver=solver)

    starts, found = [model.x0], []
    for span in spans:
        found.append(run(span, starts[-1], None))
        starts.append(found[-1][0][-1])
    final = found[-1][3][0]
    for i in reversed(range(len(spans) - 1) if pull_back else ()):
        found[i] = run(spans[i], starts[i], found[i + 1][1][0])
    ends, pulled, by_force = (np.concatenate([part[i] for part in found])[:count] for i in range(3))
    states, by_state = np.concatenate([model.x0[None], ends]), np.concatenate([pulled, final[None, :, 1:]])
    return Linearisation._make((states, final[:, 0], by_state, by_force))


def windows(solver: diffrax.AbstractSolver, model: Model, times: Float[Array, "n k+1"], starts: Float[Array, "n d"],
            force: Float[Array, "n k q p"], costates: Float[Array, "n d"]) -> tuple[Array, Array, Array]:  # fmt: skip
    """As `rollout.windows`, where k divides the block."""
    n, k = force.shape[:2]
    fresh = np.tile(np.arange(k)[:, None] == [0, k - 1], (n, 1))
    rows = put(np.zeros((n * k, model.constraints, starts.shape[1])), np.s_[:, 0], np.repeat(costates, k, axis=0))
    t, width, force = times[:, :-1].ravel(), np.diff(times).ravel(), force.reshape(n * k, *force.shape[2:])
    operands = t, width, force, fresh, np.repeat(starts, k, axis=0), rows
    ends, pulled, by_force, _ = in_blocks(_block, BLOCK, (model, np.zeros(())), *operands, solver=solver)
    return ends[k - 1 :: k], pulled[::k, 0], by_force[:, :, 0].reshape(n, -1, force.shape[-1])
