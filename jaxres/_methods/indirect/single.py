"""Shooting for a `solve`: its problem is one lane, and an enclosing `vmap` adds more. So it runs a sweep's program."""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from ..._numerics.arrays import Module, T, take
from ..._numerics.compile import full_precision
from ..._numerics.driver import on_host, xp
from ..._numerics.mesh import gauss, locate, piecewise, quadrature, uniform
from ..._numerics.unstable import ShapedArray
from ..._problem.model import Model
from ..._problem.results import RESULTS, among, first, succeeded
from ..._problem.solution import Outcome
from ..interface import Seed, Values
from .extremals import Extremals, Units
from .junctions import Junctions
from .lanes import Batch, dimension
from .method import IndirectSolver
from .newton import MOST_GROWTH, MOST_STEPS, Shooting
from .replay import BLOCK, Replay

ROOM = 16  # Segments of a compiled program's path, for each arc.
FEWEST_ARCS = 8  # Enough for an error to grow by e⁴⁰ along the path, and too few to shorten most paths' steps.
_SPARE = 1.5  # Times a path's own segments: room that should do for its neighbours too.
_PATIENCE = 10  # Far from the answer Newton's steps are cut short, and the error may not fall for several.
_COARSER = 2  # Times the steps that the Jacobi fields took: the longest of a replay, which derivatives go through.


class Stack(Module):
    """Models as a family, whose point is a model's number. Only the `batched` leaves have an axis for that."""

    models: Model
    batched: tuple[bool, ...] = eqx.field(static=True)

    @property
    def orders(self) -> tuple[int, ...]:
        return ()

    def _each(self, function: Callable) -> Model:
        leaves, structure = jax.tree.flatten(self.models)
        return jax.tree.unflatten(structure, list(map(function, leaves, self.batched)))

    def __call__(self, point: Int[Array, " 1"]) -> Model:
        return self._each(lambda leaf, is_batched: leaf[point[0]] if is_batched else leaf)

    def mapped(self, function: Callable, axis: int = 0) -> Callable:
        return jax.vmap(function, axis, axis)

    @property
    def outline(self) -> Model:
        return self._each(lambda leaf, is_batched: ShapedArray(np.shape(leaf)[is_batched:], jnp.result_type(leaf)))


def _with_vmap_as_lanes(function: Callable[[Stack, Any], T]) -> Callable[[Stack, Any], T]:
    """`function` takes and gives a leading axis of problems. An enclosing `vmap` then lengthens that axis."""
    mapped = jax.custom_batching.custom_vmap(function)

    @mapped.def_vmap
    @full_precision  # JAX traces a rule when it needs it, after the caller's own setting has ended.
    def _(size: int, batched: list, stack: Stack, rows: Any) -> tuple[T, T]:
        inner = jax.tree.leaves(rows)[0].shape[jax.tree.leaves(batched[1])[0]]

        def joined(leaf: Array, has_outer: bool, has_inner: bool = True) -> Array:
            leaf = leaf if has_outer else leaf[None]
            leaf = leaf if has_inner else leaf[:, None]
            return jnp.broadcast_to(leaf, (size, inner, *leaf.shape[2:])).reshape(size * inner, *leaf.shape[2:])

        (leaves, structure), outer = jax.tree.flatten(stack.models), jax.tree.leaves(batched[0])
        flags = list(zip(outer, stack.batched, strict=True))
        leaves = [joined(leaf, *own) if any(own) else leaf for leaf, own in zip(leaves, flags, strict=True)]
        models = Stack(jax.tree.unflatten(structure, leaves), tuple(map(any, flags)))
        found = _with_vmap_as_lanes(function)(models, jax.tree.map(joined, rows, batched[1]))
        found = jax.tree.map(lambda leaf: leaf.reshape(size, inner, *leaf.shape[1:]), found)
        return found, jax.tree.map(lambda _: True, found)

    return mapped


def _start(model: Model, seed: Seed, arcs: int) -> Extremals:
    """From a `seed` that has states, costates and multipliers. It has no axis of lanes."""
    assert seed.states is not None and seed.costates is not None and seed.multiplier is not None
    d, duration = dimension(model), seed.duration if model.free else model.duration
    pairs: Values = xp.concatenate([seed.states[..., :d], seed.costates[..., :d]], axis=-1)
    nodes = piecewise(gauss(pairs.shape[1])[0], pairs, *locate(seed.edges, uniform(arcs)[:-1]))
    effort = xp.sum(quadrature(seed.edges, seed.duration, seed.force.shape[1]) * seed.force**2) / 2
    units = Units.guessed(effort, *xp.split(xp.abs(nodes).max(axis=0), 2))
    return Extremals(nodes, seed.multiplier[: model.counts[0]], duration, units, Junctions.none())


@jax.numpy_rank_promotion("allow")  # Whatever the user's setting is, lanes broadcast as they do in NumPy.
def _in_lanes(solver: IndirectSolver, length: int, stack: Stack, starts: Extremals) -> Outcome:
    """The lanes are first, in the `starts` and in the result."""
    model, (count, arcs) = stack.outline, starts.nodes.shape[:2]
    points, extremals = np.arange(count, dtype=np.int32)[None], jax.tree.map(lambda a: xp.moveaxis(a, 0, -1), starts)
    most_steps = MOST_STEPS if on_host() else BLOCK
    shooting = Shooting(
        Batch(stack, count), solver.rtol, most_steps, length=length, solver=solver.ode_solver, patience=_PATIENCE
    )
    shots = shooting.correct(points, extremals, solver.max_steps)

    longest = _COARSER * shots.extremals.duration / arcs / shots.steps
    replay, room = Replay.of(shooting, points, shots.extremals, longest), ROOM * arcs
    if on_host():  # Few sizes need few programs, and each is what a compiled solve gives from a guess of that size.
        least = ROOM * FEWEST_ARCS
        room = least * 2 ** int(np.ceil(np.log2(max(_SPARE * replay.counts.max() / least, 1))))
    path, multiplier = replay.paths(slice(None), room)

    is_lost = among(shots.result, RESULTS.non_finite, RESULTS.invalid_problem)
    result = first(
        (among(shots.result, RESULTS.invalid_problem), RESULTS.invalid_problem),
        ((shots.growth > MOST_GROWTH) | (shots.steps >= most_steps), RESULTS.mesh_too_coarse),
        (succeeded(shots.result) & ~(replay.is_whole & (replay.counts <= room)), RESULTS.mesh_too_coarse),
        (among(shots.result, RESULTS.stalled) & (shots.passes == solver.max_steps), RESULTS.max_steps_reached),
        default=shots.result,
    )
    stats = {
        "steps": shots.passes,
        "segments": replay.counts.astype(np.int32),
        "stationarity_error": shots.error,
    }
    effort, cost = (xp.where(is_lost, np.nan, own) for own in (shots.effort, shots.cost))
    return Outcome(path, effort, multiplier, result, stats, cost if model.counts[2] else None)


def shoot(solver: IndirectSolver, model: Model, seed: Seed, arcs: int, length: int) -> Outcome:
    """On so many equal `arcs`. The path is expected to take about `length` steps."""
    run: Callable[[Stack, Extremals], Outcome] = partial(_in_lanes, solver, length)
    if not on_host() and solver.ode_solver is None:  # An implicit solver would take all the lanes for one system.
        run = _with_vmap_as_lanes(run)
    stack = Stack(model, (False,) * len(jax.tree.leaves(model)))
    return take(run(stack, jax.tree.map(lambda leaf: xp.asarray(leaf)[None], _start(model, seed, arcs))), 0)
