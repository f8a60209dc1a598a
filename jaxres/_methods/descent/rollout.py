"""The path under a forcing, and the derivative of its end by reverse mode: nearly all of a solve's time.

`sweep` is the rollout whose reverse pass is written out, and `integrate` the one that JAX differentiates, to any order.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._numerics.arrays import Scalar, T, constant, dot, take
from ..._numerics.batching import is_wide, lanes_last, over_segments
from ..._numerics.driver import kernel
from ..._numerics.mesh import combine, gauss, interpolate, lagrange
from ..._numerics.padding import ending_with, scan_first
from ..._numerics.stepping import Tableau, accumulate, explicit_step, step, tableau
from ..._numerics.unstable import most_in_any_lane
from ..._problem.clock import instant
from ..._problem.components import Components
from ..._problem.field import Field
from ..._problem.model import Model, State
from ..._problem.waypoints import Waypoints
from ..interface import Values
from .constraints import AT_END, ConstraintRows, States, Times, with_waypoints

End = Callable | None  # (times, states) -> `ConstraintRows`. None: nothing is pulled back.


class Linearisation(NamedTuple):
    """Each field may have trailing axes of lanes."""

    states: Float[Array, "n+1 d"]
    value: Float[Array, " m"]
    gradient: Float[Array, "m d"]  # Of each row of `value`, by the state that it reads.
    by_state: Float[Array, "n+1 m d"]  # The derivative of `value` by the state just after each edge,
    by_force: Float[Array, "n q m p"]  # and by each value of the forcing.


class Constraint(eqx.Module):
    """The `constraints`, as a function of a path."""

    terminal: Callable
    waypoints: Waypoints | None = None

    def __call__(self, times: Times, states: States) -> ConstraintRows:
        end = times[-1], states[-1]
        at_end = ConstraintRows(self.terminal(*end), jax.jacrev(self.terminal, 1)(*end))
        return with_waypoints(self.waypoints, times, states, at_end)


class _Weighted(eqx.Module):
    costate: State

    def __call__(self, times: Array, states: Array) -> ConstraintRows:
        return ConstraintRows(dot(self.costate, states[-1])[None], self.costate[None])


def map_step(field: Field, k: Scalar, width: Scalar, force: Float[Array, "q p"], x: State) -> State:
    """A map's segment is one exact step, unless it is padding."""
    return jax.lax.cond(width > 0, lambda: field.step(k, x, force[0]), lambda: x)


def advance(
    solver: diffrax.AbstractSolver,
    field: Field,
    t: Scalar,
    width: Scalar,
    force: Float[Array, "q p"],
    x: State,
    span: Any = (0.0, 1.0),
) -> State:
    """One step across the segment that starts at `t`, or across a `span` of its fractions."""
    if field.is_map:
        return map_step(field, t, width, force, x)
    nodes = gauss(len(force))[0]

    def slope(s: Scalar, y: State) -> State:
        return width * field(instant(field.jumping, t, width, s), y, interpolate(nodes, force, s))

    return step(solver, slope, span[0], span[1], x)


def integrate(
    advance: Callable[[Scalar, Scalar, Array, State], State],
    times: Float[Array, " n+1"],
    x0: State,
    force: Values,
    jolts: Float[Array, "n+1 d"] | None = None,
) -> Float[Array, "n+1 d"]:
    """The state at each of `times`, by `advance(t, width, F, x)`.

    `jolts` are added there, so that a derivative by them is one by the state.
    """
    jolts = jnp.zeros((len(times), x0.size), force.dtype) if jolts is None else jolts

    def segment(x: State, inputs: tuple) -> tuple[State, State]:
        t, width, values, jolt = inputs
        return advance(t, width, values, x) + jolt, x

    end, starts = jax.lax.scan(segment, x0 + jolts[0], (times[:-1], jnp.diff(times), force, jolts[1:]))
    return jnp.vstack([starts, end])


def _explicit_tableau(solver: diffrax.AbstractSolver, field: Field) -> Tableau | None:
    table = tableau(solver)
    return table if table is not None and table.explicit and not field.is_map else None


def linearise(
    solver: diffrax.AbstractSolver, field: Field, end: End, times: Array, x0: State, force: Values
) -> Linearisation:
    """Integrates `field` over `times`, then pulls back the rows that `end` gives."""
    if _explicit_tableau(solver, field) is not None:
        return lanes_last(partial(_by_components, solver=solver), (field, field.jumping, end), times, x0, force)
    return _over_mesh(*steppers(solver, field, force.shape[1]), end, times, x0, force)


def windows(solver: diffrax.AbstractSolver, model: Model, times: Float[Array, "n k+1"], starts: Float[Array, "n d"],
            force: Float[Array, "n k q p"], costates: Float[Array, "n d"]) -> tuple[Array, Array, Array]:  # fmt: skip
    """Takes k steps from each of `starts`. Gives the end, and `costates` pulled back to the start and to F."""

    def one(field: Field, times: Array, x: State, force: Values, costate: State) -> tuple[Array, Array, Array]:
        found = linearise(solver, field, _Weighted(costate), times, x, force)
        return found.states[-1], found.by_state[0, 0], found.by_force.reshape(-1, force.shape[-1])

    return over_segments(one, model.field, times, starts, force, costates)


def steppers(solver: diffrax.AbstractSolver, field: Field, points: int) -> tuple[Callable, Callable]:
    """A step, (t, width, F, x) -> (x, tape), and its reverse, (t, width, F, tape, rows) -> (rows, rows by F)."""
    if (table := _explicit_tableau(solver, field)) is not None:
        return _explicit(table, field, field.jumping, points)
    return partial(_any_forward, solver, field), partial(_any_backward, solver, field)


def _entering(rows: ConstraintRows, edge: Any) -> Any:
    """The gradients of those `rows` that read the state at this `edge`, and zeros for the others."""
    assert rows.edges is not None
    reads = rows.edges == edge
    if isinstance(rows.gradient, list):
        return [jnp.where(reads, component, 0) for component in rows.gradient]
    return jnp.where(reads[:, None], rows.gradient, 0)


def sweep(
    forward: Callable, backward: Callable, end: End, times: Array, x0: Any, segments: tuple, count: Any = None
) -> Linearisation:
    """Forward through the rows of `segments`, and back. Those after the first `count` are padding.

    Each row leads the arguments of the two `steppers`.
    """

    def ahead(x: Array, segment: tuple) -> tuple[Array, Any]:
        new, tape = forward(*segment, x)
        return new, (x, tape)

    last, (starts, tape) = scan_first(count, ahead, x0, segments)
    states = ending_with(last, count, starts)
    if end is None:
        return Linearisation._make((states, None, None, None, None))
    read = end(times, states)

    def back(rows: Array, step: tuple) -> tuple[Array, Any]:
        segment, edge = step
        if edge is not None:
            rows = jax.tree.map(jnp.add, rows, _entering(read, edge))
        new, by_force = backward(*segment, rows)
        return new, (new, by_force)

    final, edges = read.gradient, None
    if read.edges is not None:
        final, edges = _entering(read, AT_END), np.arange(1, len(times), dtype=np.int32)
    _, (by_start, by_force) = scan_first(count, back, final, ((*segments, tape), edges), reverse=True)
    return Linearisation(states, read.value, read.gradient, ending_with(final, count, by_start), by_force)


def _over_mesh(forward: Callable, backward: Callable, end: End, times: Array, x0: Any, force: Any) -> Linearisation:
    segments = times[:-1], times[1:] - times[:-1], force
    count = most_in_any_lane(jnp.sum(times[:-1] < times[-1:], axis=0, dtype=times.dtype).max().astype(np.int32))
    return sweep(forward, backward, end, times, x0, segments, count)


def _any_forward(solver: Any, field: Field, t: Array, width: Array, force: Array, x: Array) -> tuple[Array, Array]:
    return advance(solver, field, t, width, force, x), x


def _any_backward(
    solver: Any, field: Field, t: Array, width: Array, force: Array, x: Array, rows: Array
) -> tuple[Array, Array]:
    by_force, by_state = jax.vmap(jax.vjp(partial(advance, solver, field, t, width), force, x)[1])(rows)
    return by_state, by_force.swapaxes(0, 1)


def _explicit(table: Tableau, field: Any, clock: Any, points: int) -> tuple[Callable, Callable]:
    """Reverse mode through an explicit Runge-Kutta method, which is the same stage loop with the tableau transposed.

    Written out, it keeps only the stage states. JAX's own transpose of the loop keeps and copies every intermediate.
    The state and the forcing are each an array, or a list of components.
    """
    last = len(table.b) - 1
    nodes = jnp.asarray(constant(table.c))
    basis = lagrange(gauss(points)[0], table.c)

    def within(matrix: np.ndarray, values: T) -> T:  # Segment by segment, to fit the cache.
        return jax.tree.map(lambda leaf: combine(matrix, leaf[None])[0], values)

    def slope(t: Array, width: Array, node: Array, x: Any, force: Any) -> Any:
        rates = field(instant(clock, t, width, node), x, force)
        return jax.tree.map(lambda rate: jnp.broadcast_to(width, rate.shape) * rate, rates)

    def forward(t: Array, width: Array, force: Any, x: Any) -> tuple[Any, Any]:
        force = within(basis, force)
        return explicit_step(table, lambda i, y: slope(t, width, nodes[i], y, take(force, i)), x)

    def backward(t: Array, width: Array, force: Any, stages: Any, rows: Any) -> tuple[Any, Any]:
        transposes = field.transposes if isinstance(field, Components) else _transposes
        by_state, by_force = transposes(partial(slope, t, width), nodes, stages, within(basis, force))
        results, by_slope = accumulate(
            table.transposed, lambda i, rows: by_state(last - i, rows), rows, np.append(table.b[::-1], 1)
        )
        return take(results, 0), within(basis.T, by_force(take(by_slope, slice(None, None, -1))))

    return forward, backward


def _transposes(slope: Callable, nodes: Array, stages: Array, force: Array) -> tuple[Callable, Callable]:
    """Pull rows back through `slope(node, x, F)`: to the state at one stage, and to the forcing at all of them."""

    def by_state(i: Array, rows: Array) -> Array:
        return jax.vmap(jax.vjp(lambda x: slope(nodes[i], x, force[i]), stages[i])[1])(rows)[0]

    def by_force(node: Array, x: Array, force: Array, rows: Array) -> Array:
        return jax.vmap(jax.vjp(partial(slope, node, x), force)[1])(rows)[0]

    return by_state, partial(jax.vmap(by_force), nodes, stages, force)


@kernel  # So that it is traced once for each shape. Under `vmap`, every enclosing loop asks for it several times.
def _by_components(
    field: Any, clock: Any, end: End, times: Array, x0: Array, force: Array, *, solver: diffrax.AbstractSolver
) -> Linearisation:
    """`_explicit`, on separate components if there is one wide axis of lanes and the field allows it."""
    table = tableau(solver)
    assert table is not None
    parts = None
    if x0.ndim == 2 and is_wide(x0.shape[1]):
        parts = Components.of(field.function, field.batched, len(x0), force.shape[2], x0.shape[1])
    if parts is None:
        return _over_mesh(*_explicit(table, field, clock, force.shape[1]), end, times, x0, force)

    def split_end(times: Array, states: list[Array]) -> ConstraintRows:
        assert end is not None
        read = end(times, jnp.stack(states, axis=1))
        return read._replace(gradient=list(jnp.unstack(read.gradient, axis=1)))

    forward, backward = _explicit(table, parts, clock, force.shape[1])
    forces = list(jnp.unstack(force, axis=2))
    found = _over_mesh(forward, backward, None if end is None else split_end, times, list(x0), forces)
    return Linearisation(*(jnp.stack(part, -2) if isinstance(part, list) else part for part in found))
