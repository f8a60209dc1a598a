"""Iterates on many problems with a fixed number of lanes, handing each lane a new problem as it finishes one."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._methods.interface import Perturbation, Seed, Solver
from .._numerics.arrays import Flag, Scalar, constant, take
from .._numerics.driver import blank, branch, select
from .._problem.model import Model
from .._solve.iteration import Iterated, Iteration, State, begin, iterate
from .family import Family
from .lanes import AXIS, Lanes, in_lanes, on_devices, overwrite, padded

_BUSY = 0.75  # While problems wait, the lanes are refilled once no more than this share of them are at work.


class Entry(NamedTuple):
    """One iteration to run; or as NumPy arrays with a leading axis, many."""

    point: Any
    seed: Seed
    warm: Any  # Otherwise the seed's duration is not one of this family.
    perturbed: Any
    budget: Any  # Of passes.
    restart: Any  # Its number, or zero for a first start,
    hint: Any  # and that start's hint.


def _start(solver: Solver, family: Family, entry: Entry) -> tuple[Model, Seed, Perturbation]:
    model = family(entry.point)
    perturbation = Perturbation.slight(model)
    perturbation = perturbation._replace(size=perturbation.size * entry.perturbed)
    if (restarts := solver.restarts(model)) is not None:
        first = perturbation
        perturbation = branch(
            entry.restart == 0, lambda: first, lambda: restarts.perturbation(first, entry.restart, entry.hint)
        )
    duration = select(entry.warm & model.free, entry.seed.duration, model.duration)
    return model, entry.seed._replace(duration=duration), perturbation


def _begin(solver: Solver, family: Family, entry: Entry) -> tuple[Iteration, State]:
    return begin(solver, *_start(solver, family, entry))


def _iterate_one(solver: Solver, family: Family, entry: Entry) -> Iterated:
    return iterate(solver, *_start(solver, family, entry), entry.budget)


def first_step(solver: Solver, family: Family, entry: Entry) -> Iterated:
    """With no loop, XLA drops all that only prepares the next step."""
    iteration, state = _begin(solver, family, entry)
    return iteration.conclude(iteration.step(state))


def _empty_lanes(solver: Solver, family: Family, entries: Entry) -> State:
    return blank(jax.vmap(lambda entry: _begin(solver, family, entry)[1]), entries)


def _advance_lane(
    solver: Solver, family: Family, entry: Entry, loop: State, fresh: Flag, least: Scalar
) -> tuple[State, Flag, Iterated]:
    """Goes on while more than the share `least` of the lanes are at work."""
    iteration, start = _begin(solver, family, entry)

    def busy(loop: State) -> Flag:
        working = loop.goes_on(entry.budget)
        return working & (jax.lax.pmean(working.astype(least.dtype), AXIS) > least)

    loop = jax.lax.while_loop(busy, iteration.step, select(fresh, start, loop))
    return loop, loop.goes_on(entry.budget), iteration.conclude(loop)


class _Turn(NamedTuple):
    again: Any
    taken: Any  # From the reserve.
    slots: Any  # The entry that each lane is on.
    loop: State
    fresh: Any
    unfinished: Any
    results: Iterated  # For each entry.


def _serve(solver: Solver, shared: tuple[Family, Array], operands: tuple) -> tuple[State, tuple]:
    """Advances the lanes, which are on the first entries, and refills them while the others, a reserve, suffice.

    `waiting` problems have no lane yet, and the reserve holds the first of those.
    """
    (family, waiting), (rows, entries, loop, fresh) = shared, operands
    lanes, size = len(fresh), len(rows)
    advance = jax.vmap(partial(_advance_lane, solver, family), (0, 0, 0, None), axis_name=AXIS)

    def turn(old: _Turn) -> _Turn:
        more = old.taken < waiting
        loop, unfinished, latest = advance(take(entries, old.slots), old.loop, old.fresh, more * constant(_BUSY))
        results = jax.tree.map(lambda leaf, new: leaf.at[old.slots].set(new, unique_indices=True), old.results, latest)
        place = old.taken + jnp.cumsum(~unfinished, dtype=np.uint32)
        taken = jnp.minimum(place[-1], waiting)
        again = more & (taken <= size - lanes)
        fresh = again & ~unfinished & (place <= waiting)
        return _Turn(again, taken, jnp.where(fresh, lanes - 1 + place, old.slots), loop, fresh, unfinished, results)

    empty = blank(jax.vmap(lambda entry: Iteration.conclude(*_begin(solver, family, entry))), entries)
    start = _Turn(True, np.uint32(0), np.arange(lanes, dtype=np.uint32), loop, fresh, fresh, empty)
    end = jax.lax.while_loop(lambda state: state.again, turn, start)
    return end.loop, (rows[end.slots], end.unfinished, end.results)


def _span(rows: np.ndarray) -> slice | np.ndarray:
    return slice(rows[0], rows[-1] + 1) if np.all(np.diff(rows) == 1) else rows  # A slice is far cheaper.


def iterate_all(solver: Solver, family: Family, entries: Entry, width: Lanes) -> Iterated:
    """The result of each of the NumPy `entries`."""
    if not width.whole:
        return in_lanes(_iterate_one, solver, family, (entries,), width)
    count, lanes, size = len(entries.point), width.abreast, max(width.rows, width.abreast)
    rows, started = np.arange(lanes) % count, min(lanes, count)
    fresh, working = np.ones((2, lanes), bool)
    loop = on_devices(_empty_lanes, solver, family, take(entries, rows))
    results: Any = None
    while working.any():
        given = np.concatenate([rows, np.arange(started, min(started + size - lanes, count))], dtype=np.int32)
        operands = *padded((given, take(entries, _span(given))), size), loop, fresh
        shared = family, np.uint32(count - started)
        loop, report = on_devices(_serve, solver, shared, operands)
        rows, unfinished, latest = jax.tree.map(np.asarray, report)
        taken = max(int(rows.max()) + 1 - started, 0)
        if results is None:
            results = jax.tree.map(lambda leaf: np.empty((count, *leaf.shape[1:]), leaf.dtype), latest)
        overwrite(results, _span(given[: lanes + taken]), take(latest, slice(lanes + taken)))
        started += taken
        fresh = ~unfinished & (np.cumsum(~unfinished) <= count - started)
        rows = np.where(fresh, started + np.cumsum(fresh) - 1, rows)
        started, working = started + int(fresh.sum()), unfinished | fresh
    return results
