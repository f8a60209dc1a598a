"""The path under a forcing, and the derivative of its end by reverse mode: nearly all of a solve's time."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import Scalar, constant
from .._mesh import combine, gauss, lagrange
from .._model import State
from .._program import Function
from .._stepping import Tableau, accumulate, explicit_step, tableau
from .path import Values, advance


class Linearisation(NamedTuple):
    """Each field may have trailing axes of lanes."""

    states: Float[Array, "n+1 d"]
    value: Float[Array, " m"]
    by_state: Float[Array, "n+1 m d"]  # The derivative of `value` by the state at each edge,
    by_force: Float[Array, "n q m p"]  # and by each value of the forcing.


class Constraint(eqx.Module):
    """K and its derivative at the end of a path."""

    terminal: Function

    def __call__(self, t: Scalar, x: State) -> tuple[Float[Array, " m"], Float[Array, "m d"]]:
        return self.terminal(t, x), jax.jacrev(self.terminal, 1)(t, x)


def linearise(
    solver: diffrax.AbstractSolver, field: Callable, end: Callable, times: Array, x0: State, force: Values
) -> Linearisation:
    """Integrates `field` over `times`, then pulls back what `end(t, x)` gives as (value, derivative by x)."""
    table = tableau(solver)
    if table is not None and table.explicit:
        return _in_lanes(table, field, end, times, x0, force)
    return _sweep(partial(_any_forward, solver, field), partial(_any_backward, solver, field), end, times, x0, force)


def _sweep(
    forward: Callable, backward: Callable, end: Callable, times: Array, x0: Array, force: Array
) -> Linearisation:
    segments = times[:-1], times[1:] - times[:-1], force

    def ahead(x: Array, segment: tuple) -> tuple[Array, Any]:
        new, tape = forward(*segment, x)
        return new, (new, tape)

    def back(rows: Array, segment: tuple) -> tuple[Array, Any]:
        new, by_force = backward(*segment, rows)
        return new, (rows, by_force)

    last, (states, tape) = jax.lax.scan(ahead, x0, segments)
    value, rows = end(times[-1], last)
    first, (by_state, by_force) = jax.lax.scan(back, rows, (*segments, tape), reverse=True)
    return Linearisation(jnp.concatenate([x0[None], states]), value, jnp.concatenate([first[None], by_state]), by_force)


def _any_forward(solver: Any, field: Callable, t: Array, width: Array, force: Array, x: Array) -> tuple[Array, Array]:
    return advance(solver, field, t, width, force, x), x


def _any_backward(
    solver: Any, field: Callable, t: Array, width: Array, force: Array, x: Array, rows: Array
) -> tuple[Array, Array]:
    by_force, by_state = jax.vmap(jax.vjp(partial(advance, solver, field, t, width), force, x)[1])(rows)
    return by_state, by_force.swapaxes(0, 1)


def _explicit(table: Tableau, field: Callable, end: Callable, times: Array, x0: Array, force: Array) -> Linearisation:
    """Reverse mode through an explicit Runge-Kutta method, which is the same stage loop with the tableau transposed.

    Written out, it keeps only the stage states. JAX's own transpose of the loop keeps and copies every intermediate.
    """
    last = len(table.b) - 1
    nodes = jnp.asarray(constant(table.c))
    basis = lagrange(gauss(force.shape[1])[0], table.c)
    transposed = np.column_stack([table.a[::-1, ::-1], np.ones(last + 1)])
    weights = constant(np.append(table.b[::-1], 1)).reshape(-1, *(1,) * (x0.ndim + 1))

    def slope(t: Array, width: Array, node: Array, force: Array, x: Array) -> Array:
        return width[None] * field(t + node * width, x, force)

    def forward(t: Array, width: Array, force: Array, x: Array) -> tuple[Array, Array]:
        return explicit_step(table, lambda i, y: slope(t, width, nodes[i], force[i], y), x)

    def backward(t: Array, width: Array, force: Array, stages: Array, rows: Array) -> tuple[Array, Array]:
        def by_state(done: Array, rows: Array) -> Array:
            i = last - done
            return jax.vmap(jax.vjp(partial(slope, t, width, nodes[i], force[i]), stages[i])[1])(rows)[0]

        def by_force(node: Array, force: Array, x: Array, rows: Array) -> Array:
            return jax.vmap(jax.vjp(lambda force: slope(t, width, node, force, x), force)[1])(rows)[0]

        new, by_slope = accumulate(transposed, by_state, weights * rows[None])
        return new, jax.vmap(by_force)(nodes, force, stages, by_slope[::-1])

    result = _sweep(forward, backward, end, times, x0, combine(basis, force))
    return result._replace(by_force=combine(basis.T, result.by_force))


class _Lanes(eqx.Module):
    """`function` mapped over the last axis of its arguments, and over the first of its `batched` leaves."""

    function: Any
    batched: tuple[bool, ...] = eqx.field(static=True)

    def __call__(self, *args: Array) -> Any:
        leaves, tree = jax.tree.flatten(self.function)
        axes = ([0 if batched else None for batched in self.batched], *(-1,) * len(args))
        return jax.vmap(lambda leaves, *args: jax.tree.unflatten(tree, leaves)(*args), axes, -1)(leaves, *args)


def _in_lanes(table: Tableau, *operands: Any) -> Linearisation:
    """`_explicit`, with each enclosing `vmap` as a trailing axis.

    `vmap` puts the batch axis first in a loop's carry, which leaves the short state axis innermost, where it does not
    vectorise.
    """
    function = jax.custom_batching.custom_vmap(partial(_explicit, table))

    @function.def_vmap
    def _(size: int, batched: list, field: Any, end: Any, *arrays: Array) -> tuple[Linearisation, Linearisation]:
        functions = (_Lanes(f, tuple(jax.tree.leaves(b))) for f, b in zip((field, end), batched, strict=False))
        lanes = (
            jnp.moveaxis(array, 0, -1) if mapped else jnp.broadcast_to(array[..., None], (*array.shape, size))
            for array, mapped in zip(arrays, batched[2:], strict=True)
        )
        result = _in_lanes(table, *functions, *lanes)
        return jax.tree.map(lambda array: jnp.moveaxis(array, -1, 0), result), jax.tree.map(lambda _: True, result)

    return function(*operands)
