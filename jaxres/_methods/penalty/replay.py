"""Derivatives of an adaptive solve, through fixed steps that go where its own went.

To differentiate the adaptive loop twice, with its controller and its nested checkpoints, would take minutes to compile.
"""

from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._numerics.arrays import Flag, Scalar, by_precision
from ..._numerics.driver import update_if
from ..._numerics.stepping import tableau
from ..._problem.field import Field
from ..._problem.model import State
from ..descent.rollout import advance

_STEPS = 64  # The most in one segment. If the solve took more, each of these spans several of its own.
_FAITHFUL = 1e-4, 1e-2  # In float64 and float32: the relative error of a replay that still gives the derivative.


class Record(NamedTuple):
    """An adaptive solve across one segment."""

    end: State
    fractions: Float[Array, " room"]  # Of the segment, at which its steps ended,
    steps: Int[Array, ""]  # of which there were this many.

    def spans(self) -> Float[Array, "steps 2"]:
        """Of the fixed steps. Those that are not needed have no length."""
        taken = np.arange(1, _STEPS + 1) * -(-self.steps // _STEPS)
        ends = jnp.where(taken < self.steps, self.fractions[taken - 1], 1)
        return jnp.stack([jnp.append(0, ends[:-1]), ends], axis=1)


@jax.custom_jvp
def _if_faithful(change: State, is_faithful: Flag) -> State:
    """Otherwise zero, with a derivative of NaN."""
    return jnp.where(is_faithful, change, 0)


@_if_faithful.defjvp
def _(primals: tuple[State, Flag], tangents: tuple) -> tuple[State, State]:
    return _if_faithful(*primals), jnp.where(primals[1], 1, jnp.nan) * tangents[0]


def replayed(
    solver: diffrax.AbstractSolver, record: Record, field: Field, t: Scalar, width: Scalar, force: Array, x: State
) -> State:
    """The end of the `record`, with derivatives in both modes. They are NaN if the fixed steps end elsewhere."""
    if (table := tableau(solver)) is not None and table.explicit:
        solver = diffrax.Dopri8()  # Which can span the most of another explicit solver's steps.

    @jax.checkpoint  # Or the stages of every step would be stored, taken or not.
    def step(x: State, span: Array) -> tuple[State, None]:
        return update_if(span[0] < span[1], lambda x: advance(solver, field, t, width, force, x, span), x), None

    end = jax.lax.scan(step, x, record.spans())[0]
    size = jnp.maximum(jnp.abs(x), jnp.abs(record.end)).max()
    is_faithful = jnp.abs(end - record.end).max() <= by_precision(*_FAITHFUL) * size
    return record.end + _if_faithful(end - jax.lax.stop_gradient(end), is_faithful)
