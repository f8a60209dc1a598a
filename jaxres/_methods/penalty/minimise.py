"""The inner loop: an optax optimiser on one augmented Lagrangian."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from ..._numerics.arrays import Flag, Scalar, epsilon, norm
from ..descent.orthogonal import Vector

_REDUCTION = 0.03  # The gradient must fall to this share of the distance. More is wasted, as the multipliers then move.
_MOST_STEPS = 200  # After these the constraints are scaled afresh, since their gradients may have changed by far.


class Minimum(NamedTuple):
    z: Vector
    steps: Int[Array, ""]
    converged: Flag
    stalled: Flag  # No step lowered the loss.


class _Loop(NamedTuple):
    move: Vector
    value: Scalar
    gradient: Vector
    memory: Any  # The optimiser's state.
    kept: Vector  # The last move that was not uphill of the start.
    converged: Flag
    steps: Int[Array, ""]


def minimise(
    optimiser: Any,
    loss: Callable[[Vector], Scalar],
    z: Vector,
    value: Scalar,
    gradient: Vector,
    distance: Scalar,
    budget: Int[Array, ""],
) -> Minimum:
    """Takes at most `budget` steps from z, where the loss has this `value` and `gradient`.

    The optimiser sees the move in units of the `distance` to the optimum, so that a learning rate suits any problem at
    any stage. It starts with no memory, since the loss has changed. It may go uphill, so its steps are checked.
    """
    import optax

    chosen = optax.with_extra_args_support(optax.lbfgs() if optimiser is None else optimiser)
    unit = jnp.where(distance > 0, distance, 1)
    ceiling = (value + epsilon() ** 0.5 * jnp.abs(value)) / unit**2

    def scaled(move: Vector) -> Scalar:
        return loss(z + unit * move) / unit**2

    def step(old: _Loop) -> _Loop:
        extras = {"value": old.value, "grad": old.gradient, "value_fn": scaled}
        update, memory = chosen.update(old.gradient, old.memory, old.move, **extras)
        move = old.move + update
        if optimiser is None:  # Its line search has worked these out already.
            value, gradient = optax.tree.get(memory, "value"), optax.tree.get(memory, "grad")
        else:
            value, gradient = jax.value_and_grad(scaled)(move)
        sound = (value <= ceiling) & jnp.isfinite(norm(gradient))
        converged = sound & (norm(gradient) <= _REDUCTION)
        return _Loop(move, value, gradient, memory, jnp.where(sound, move, old.kept), converged, old.steps + 1)

    def unfinished(loop: _Loop) -> Flag:
        return ~loop.converged & (loop.steps < jnp.minimum(budget, _MOST_STEPS)) & jnp.isfinite(loop.value)

    still = jnp.zeros_like(z)
    start = _Loop(still, value / unit**2, gradient / unit, chosen.init(still), still, jnp.array(False), jnp.int32(0))
    end = jax.lax.while_loop(unfinished, step, start)
    stalled = ~end.converged & ~jnp.any(end.kept) & (end.steps < budget)
    return Minimum(z + unit * end.kept, end.steps, end.converged, stalled)
