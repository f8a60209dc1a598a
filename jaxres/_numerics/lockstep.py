"""Branches, loops and kernels for a `Stack` of problems. Each problem does only the work that it would do alone."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import jax
import numpy as np

from .stack import Stack, active, spread

T = TypeVar("T")


@contextmanager
def only(rows: np.ndarray | None) -> Iterator[None]:
    before, active.rows = active.rows, rows
    try:
        yield
    finally:
        active.rows = before


def _merged(parts: list[tuple[np.ndarray, T]]) -> T:
    """One pytree for the active rows, from one for each part of them. What is None in some parts is zero there."""
    rows = active.rows
    places = [rows.searchsorted(own) for own, _ in parts]

    def merge(*values: Any) -> Any:
        given = [value for value in values if value is not None]
        if all(value is values[0] for value in values):
            return values[0]
        if not jax.tree_util.all_leaves(given):
            nothing = jax.tree.map(lambda _: None, given[0])
            return jax.tree.map(merge, *(nothing if v is None else v for v in values), is_leaf=lambda v: v is None)
        dtype = np.result_type(*(getattr(value, "dtype", value) for value in given))
        whole = np.empty((len(rows), *np.shape(given[0])), dtype)
        for (own, _), place, value in zip(parts, places, values, strict=True):
            if type(value) is Stack:
                value = value.data if value.rows is own else value.data[value.rows.searchsorted(own)]
            whole[place] = 0 if value is None else value
        return Stack(whole)

    def descend(*nodes: Any) -> Any:
        if any(node is None for node in nodes) or all(node is nodes[0] for node in nodes):
            return merge(*nodes)
        if jax.tree_util.all_leaves(nodes):
            return merge(*nodes)
        return jax.tree.map(descend, *nodes, is_leaf=lambda node: node is not nodes[0])

    return descend(*(tree for _, tree in parts))


def branch(condition: Stack, chosen: Callable[[], T], otherwise: Callable[[], T]) -> T:
    holds = condition.current.astype(bool, copy=False)
    if (count := np.count_nonzero(holds)) in (0, len(holds)):
        return chosen() if count else otherwise()
    parts = []
    for rows, function in (active.rows[holds], chosen), (active.rows[~holds], otherwise):
        with only(rows):
            parts.append((rows, function()))
    return _merged(parts)


def while_loop(condition: Callable[[T], Any], body: Callable[[T], T], value: T) -> T:
    finished = []
    with only(active.rows):
        while (going := spread(condition(value))).any():
            if not going.all():
                finished.append((active.rows[~going], value))
                active.rows = active.rows[going]
            value = body(value)
        finished.append((active.rows, value))
    return _merged(finished) if len(finished) > 1 else value


def each(function: Callable[..., T], args: tuple) -> T:
    """Calls `function` for one problem after another."""
    leaves, structure = jax.tree.flatten(args)
    columns = [leaf.current if type(leaf) is Stack else [leaf] * len(active.rows) for leaf in leaves]
    with only(None):
        found = [function(*jax.tree.unflatten(structure, row)) for row in zip(*columns, strict=True)]
    return jax.tree.map(lambda *leaves: Stack(np.array([np.asarray(leaf) for leaf in leaves])), *found)


def together(function: Callable[..., T], args: tuple, width: int) -> T:
    """Calls `function`, which maps over a leading axis, for `width` problems at a time."""
    leaves, structure = jax.tree.flatten(args)
    count, columns = len(active.rows), [spread(leaf) for leaf in leaves]
    blocks = [
        slice(start, start + width) if start + width <= count else np.minimum(start + np.arange(width), count - 1)
        for start in range(0, count, width)
    ]
    with only(None):
        found = [function(*jax.tree.unflatten(structure, [part[block] for part in columns])) for block in blocks]
    return jax.tree.map(lambda *leaves: Stack(np.concatenate([np.asarray(leaf) for leaf in leaves])[:count]), *found)
