"""The rollout of one problem, not a batch, by an explicit Runge-Kutta method.

Its time goes on starting kernels, not on arithmetic. XLA on a CPU starts those of a loop three times as fast if there
are at most eight, so all that can be is done before or after the loops, for all the stages at once.

That is why it has a stage loop of its own. With `rollout.sweep` and `stepping.accumulate` in its place, a compiled
solve of `systems.duffing` takes 1.4 to 1.7 times as long, and compiles no sooner.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._numerics.arrays import Scalar, constant, take
from ..._numerics.mesh import combine, gauss, lagrange, occupied
from ..._numerics.padding import ending_with
from ..._numerics.stepping import Tableau
from ..._problem.clock import instant
from ..._problem.model import Force, State
from ..interface import Values

MOST_STATES = 12  # At about 30, written one by one, XLA can take tens of gigabytes to compile these loops.


def _steps(
    weights: np.ndarray, shares: np.ndarray, slope: Callable, start: Array, inputs: tuple, span: tuple
) -> tuple[Array, Any]:
    """Step after step of `stepping.accumulate`, with a row of `inputs` a stage, over a `span` of those rows.

    Gives the stages and the end.
    """
    stages, (first, after) = np.uint32(len(weights)), (jnp.asarray(row, np.uint32) for row in span)
    late = np.vstack([0 * weights[-1], weights[:-1]])
    late_by, shared_by = (jnp.asarray(constant(a)).reshape(*a.shape, *(1,) * start.ndim) for a in (late, shares))

    def stage(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        j, sums, latest = carry
        i = jax.lax.rem(j, stages)
        sums += late_by[i] * latest[None]
        return j + 1, sums, slope(sums[i], *take(inputs, j))

    def step(carry: tuple[Any, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        j, value, latest, tape = carry
        stop = j + stages
        j, sums, latest = jax.lax.while_loop(lambda c: c[0] < stop, stage, (j, shared_by * value[None], latest))
        tape = jax.lax.dynamic_update_slice_in_dim(tape, sums[:-1], stop - stages, 0, allow_negative_indices=False)
        return j, sums[-1] + float(weights[-1, -1]) * latest, latest, tape

    carry: Any = first, start, jnp.zeros_like(start), jnp.zeros((len(inputs[0]), *start.shape), start.dtype)
    _, end, _, tape = jax.lax.while_loop(lambda carry: carry[0] < after, step, carry)
    return tape, end


def linearise_single(
    table: Tableau,
    field: Callable,
    clock: Any,
    end: Callable | None,
    times: Float[Array, " n+1"],
    x0: State,
    force: Values,
) -> tuple[Array, Any, Any, Any]:
    """The fields of a `Linearisation`."""
    segments, stages, count = len(force), len(table.b), occupied(times)
    basis = lagrange(gauss(force.shape[1])[0], table.c)
    inputs = (
        combine(basis, force).reshape(segments * stages, -1),
        instant(clock, times[:-1, None], jnp.diff(times)[:, None], constant(table.c)[None]).ravel(),
        jnp.repeat(times[1:] - times[:-1], stages),
    )

    def slope(x: State, force: Force, t: Scalar, width: Scalar) -> State:
        return width * field(t, x, force)

    def pull_back(rows: Array, x: State, force: Force, t: Scalar, width: Scalar) -> tuple[Array, Array]:
        return jax.vmap(jax.vjp(lambda x, force: slope(x, force, t, width), x, force)[1])(rows)

    tape, last = _steps(table.weights, np.ones(stages + 1), slope, x0, inputs, (0, count * stages))
    states = ending_with(last, count, tape[::stages])
    if end is None:
        return states, None, None, None
    value, rows = end(times[-1], last)

    # The first stage backward is a multiple of the rows at the edge. With that factor moved, it records them.
    factor = np.append(table.b[-1], np.ones(stages - 1))
    weights, shares = table.transposed * factor[:, None], np.append(table.b[::-1] / factor, 1)
    backward = take((tape, *inputs), slice(None, None, -1))
    span = (segments - count) * stages, segments * stages
    pulled, first = _steps(weights, shares, lambda *stage: pull_back(*stage)[0], rows, backward, span)
    by_force = jax.vmap(pull_back)(pulled, *backward)[1].reshape(segments, stages, len(rows), -1)
    by_state = ending_with(rows, count, jnp.concatenate([pulled[stages::stages], first[None]])[::-1])
    by_force = combine(basis[::-1].T * factor, by_force)[::-1]
    return states, value, by_state, jnp.where(np.arange(segments)[:, None, None, None] < count, by_force, 0)
