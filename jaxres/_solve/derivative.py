"""The derivative of a solution by its problem, from the optimality conditions rather than through the iteration."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from .._methods.interface import Solver, active_bounds
from .._numerics.arrays import constant, ratio, zero_tangent
from .._numerics.driver import kernel, optional
from .._numerics.mesh import Edges
from .._numerics.unstable import SymbolicZero
from .._problem.field import Field
from .._problem.model import Model
from .._problem.solution import Outcome

Change = tuple[Array | None, ...]  # For each leaf of a model, its move if it has one.


def is_moved(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and jax.dtypes.result_type(tangent) != jax.dtypes.float0


def probe_along(change: Model, earlier: tuple | None) -> tuple | None:
    """A generic move of those leaves of the field that `change` or an `earlier` probe moves, and None for the others.

    In reverse mode the move itself is not yet known, so the mesh is made to follow this one.
    """
    random, leaves = np.random.RandomState(0), jax.tree.leaves(change.field)
    moves = tuple(
        constant(random.uniform(1, 2, np.shape(leaf))) if is_moved(leaf) else move
        for leaf, move in zip(leaves, earlier or [None] * len(leaves), strict=True)
    )
    return moves if any(move is not None for move in moves) else None


def along(function: Callable, model: Model | Field, change: Change, given: tuple = (), moves: tuple = ()) -> Any:
    """The derivative of `function(model, *given)`. A leaf that stays has no tangent: zero times log(−1) is NaN."""
    leaves, structure = jax.tree.flatten(model)
    moving = {i: jnp.asarray(move, leaves[i].dtype) for i, move in enumerate(change) if move is not None}

    def call(moved: dict[int, Array], *rest: Any) -> Any:
        return function(jax.tree.unflatten(structure, [moved.get(i, leaf) for i, leaf in enumerate(leaves)]), *rest)

    return jax.jvp(call, ({i: leaves[i] for i in moving}, *given), (moving, *moves))[1]


def _moving_switches(model: Model, path: Any, change: Change, response: Any, others: Edges) -> Edges:
    """How each edge must move to stay on the switch, to or from a bound, that lies on it. The `others` move as given.

    That changes no first derivative, as the forcing is continuous there. Second derivatives come wholly from it.
    """
    sides = active_bounds(model, path.force)
    assert sides is not None
    before, after = sides[:-1, -1], sides[1:, 0]
    side, inner = jnp.sign(before + after), slice(1, -1)
    switches = (before != after) & (side != 0) & (jnp.diff(path.edges)[1:] > 0)[:, None] & (model.effort_weight > 0)

    force = jax.lax.stop_gradient(path.forcing(model, path.edges[inner]))
    if (clock := model.field.jumping) is not None:  # An edge on a jump goes with that.
        switches &= ~jax.vmap(clock.nearest_jump)(path.duration * path.edges[inner])[1][:, None]

    def gap(model: Model, t: Array, x: Array, costate: Array) -> Array:
        demand = jax.vmap(model.field.demand)(t, x, costate, jnp.where(switches, model.pin(force, side), force))
        return demand - model.pin(demand, side)

    s = path.edges[inner]
    point = path.duration * s, path.states[inner], path.costates[inner]
    moves = response.duration * s, response.states[inner], response.costates[inner]
    moved = along(gap, model, change, point, moves)
    rates = jax.vmap(model.field.with_adjoint)(*point, force)
    drift = jax.jvp(lambda *point: gap(model, *point), point, (jnp.ones_like(s), rates[:, 0], rates[:, 1]))[1]
    chosen = switches & (jnp.cumsum(switches, axis=1) == 1)  # Inputs that switch at one edge do so together.
    delays = -jnp.sum(ratio(jnp.where(chosen, moved, 0), jnp.where(chosen, drift, 0)), axis=1)
    return jnp.where(jnp.pad(jnp.any(chosen, axis=1), 1), jnp.pad(delays, 1) / path.duration, others)


def _solved(product: Callable, right: Any, solve: Callable, transposed: Callable | None) -> Any:
    """A linear solve that JAX can transpose. It takes one vector, as it cannot if any leaf of `right` is constant."""
    flat, unravel = ravel_pytree(right)

    def flattened(function: Callable) -> Callable:
        return lambda vector: ravel_pytree(function(unravel(vector)))[0]

    def solver(function: Callable) -> Callable:
        def on_vectors(product: Callable, vector: Array) -> Array:
            return flattened(partial(function, lambda tree: unravel(product(ravel_pytree(tree)[0]))))(vector)

        return on_vectors

    transposed = optional(solver, transposed)
    return unravel(jax.lax.custom_linear_solve(flattened(product), flat, solver(solve), transposed, transposed is None))


@kernel
def tangent(solver: Solver, model: Model, outcome: Outcome, change: Change) -> Outcome:
    """The change in `outcome` as `model` moves by `change`."""
    unknowns, lagrangian, conditions, solve, transposed, following = solver.optimality(model, outcome)
    edges = outcome.path.edges
    (_, (pinned, _)), linear = jax.linearize(lambda unknowns: conditions(unknowns, model, edges), unknowns)

    def respond(moved_edges: Edges) -> tuple[Any, tuple[Any, Array]]:
        """The step in the unknowns; and in the path and its multipliers."""
        forced, direct = along(partial(conditions, unknowns), model, change, (edges,), (moved_edges,))
        step = _solved(lambda step: linear(step)[0], jax.tree.map(jnp.negative, forced), solve, transposed)
        return step, jax.tree.map(lambda a, b: a if a.dtype == jax.dtypes.float0 else a + b, direct, linear(step)[1])

    shifts = jnp.zeros_like(edges)
    step, (path, multiplier) = respond(shifts)
    if following is not None:
        shifts = along(lambda model, unknowns: following(unknowns, model, edges), model, change, (unknowns,), (step,))
    has_switches = model.bounds is not None and len(edges) > 2 and not model.weightless and model.waveform is None
    if has_switches:
        shifts = _moving_switches(model, outcome.path, change, path, shifts)
    if has_switches or following is not None:
        _, (path, multiplier) = respond(shifts)
    # The envelope theorem: the cost alone needs no linear solve, and `jit` drops those above if that is all.
    cost = along(lambda model: lagrangian(unknowns, model, edges), model, change)
    moved = dataclasses.replace(zero_tangent(outcome), path=path, effort=cost, multiplier=multiplier)
    if outcome.total is None:
        return moved
    if not model.has_cost:
        return dataclasses.replace(moved, total=cost)
    # Next to a switch the outcome's forcing may lie between its bounds, and the path that moves has it on one of them.
    effort = along(lambda model, path: path.effort(model), model, change, (pinned,), (path,))
    return dataclasses.replace(moved, effort=effort, total=cost)
