"""Unknowns in `x0` and `args`. Inside, they are further states, q, that never move."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._numerics.arrays import Module, constant, float_dtype
from .._numerics.driver import is_traced, xp
from .inputs import finite_numbers, real_array
from .packing import Packing, as_state, from_real_entries, real_entries
from .program import Function, Program, trace_program


class Free(eqx.Module):
    """An unknown that is optimised along with the forcing, starting from `guess` and staying between `min` and `max`.

    It stands for `x0`, or for any leaf or list entry of `x0` or `args`, and has the shape of `guess`. A limit is a
    scalar or has that shape too. If `guess` is complex, the limits hold for its real and its imaginary part alike.
    `Solution.state(t0)` and `Solution.args` have the values found.
    """

    guess: Array
    min: Array | None
    max: Array | None

    def __init__(self, guess: Any, *, min: ArrayLike | None = None, max: ArrayLike | None = None):
        self.guess = finite_numbers("guess", guess)
        if not self.guess.size:
            raise ValueError("`guess` of `Free` is empty. Give a number, or an array of numbers, to start from.")
        self.min = None if min is None else _limit("min", min, self.guess.shape)
        self.max = None if max is None else _limit("max", max, self.guess.shape)
        low, high = limits = self._limits
        if not is_traced(limits) and not np.all((low <= high) & (low < np.inf) & (high > -np.inf)):
            raise ValueError(f"`Free` needs `min` <= `max`, with a finite value between, but got min={min}, max={max}.")

    @property
    def _limits(self) -> Float[Array, "2 n"]:
        """For each real number that it holds."""
        sides = constant(-np.inf) if self.min is None else self.min, constant(np.inf) if self.max is None else self.max
        library: Any = jnp if is_traced(sides) else np
        limits = library.stack([library.broadcast_to(side, self.guess.shape).ravel() for side in sides])
        return library.repeat(limits.astype(float_dtype()), 1 + np.iscomplexobj(self.guess), axis=1)

    @property
    def _first(self) -> Array:
        """The guess, moved inside the limits."""
        guess = finite_numbers("guess", self.guess)
        if self.min is None and self.max is None:
            return guess
        library: Any = jnp if is_traced(self) else np
        inside = library.clip(real_entries(guess), *self._limits)
        return library.asarray(from_real_entries(inside, guess.shape, np.iscomplexobj(guess)))


def _limit(name: str, value: Any, shape: tuple[int, ...]) -> Array:
    limit = real_array(name, value)
    if limit.shape not in ((), shape):
        raise ValueError(
            f"`{name}` of `Free` must be a scalar or have the guess's shape {shape}, but has {limit.shape}."
        )
    return limit


def is_free(node: Any) -> bool:
    return isinstance(node, Free)


def unknowns(tree: PyTree) -> list[Free]:
    return list(filter(is_free, jax.tree.leaves(tree, is_leaf=is_free)))


def guessed(tree: PyTree) -> PyTree:
    """With its guess in place of each `Free`."""
    if not unknowns(tree):
        return tree
    return jax.tree.map(lambda node: node._first if is_free(node) else node, tree, is_leaf=is_free)


@dataclass(frozen=True)
class Slot:
    """A free leaf of `args`, and where it lies in q."""

    leaf: int
    first: int
    shape: tuple[int, ...]
    complex: bool

    @property
    def stop(self) -> int:
        return self.first + math.prod(self.shape) * (1 + self.complex)

    def read(self, values: Float[Array, "... k"]) -> Array:
        return from_real_entries(values[..., self.first : self.stop], self.shape, self.complex)


@dataclass(frozen=True)
class FreeLayout:
    """What q holds: first the free components of x0, then the free leaves of `args`."""

    size: int  # Of the user's own state, which q follows.
    components: tuple[int, ...]
    slots: tuple[Slot, ...]
    names: tuple[str, ...]  # One for each number.

    @classmethod
    def of(cls, x0: PyTree, args: PyTree, size: int) -> "FreeLayout | None":
        if not unknowns((x0, args)):
            return None
        components, names = _free_components(x0)
        slots: list[Slot] = []
        for leaf, (path, node) in enumerate(jax.tree.leaves_with_path(args, is_leaf=is_free)):
            if is_free(node):
                slots.append(Slot(leaf, len(names), node.guess.shape, np.iscomplexobj(node.guess)))
                name = "args" + jax.tree_util.keystr(path).replace("['", ".").replace("']", "")
                parts = Packing(jax.tree.structure(0), (slots[-1].shape,), (slots[-1].complex,)).names
                names += [name + part.removeprefix("x") for part in parts]
        return cls(size, components, tuple(slots), tuple(names))

    @property
    def rows(self) -> slice:
        return slice(self.size, self.size + len(self.names))

    @property
    def sources(self) -> np.ndarray:
        """For each of the user's components and then each of q: the entry of q that it starts at, or −1."""
        sources = np.append(np.full(self.size, -1), np.arange(len(self.names)))
        sources[list(self.components)] = np.arange(len(self.components))
        return sources


def _free_components(x0: PyTree) -> tuple[tuple[int, ...], list[str]]:
    """Numbers the unknowns from 1, and packs those numbers as if they were the state, to see where each lands."""
    count = 0

    def numbered(node: Any) -> np.ndarray:
        nonlocal count
        if not is_free(node):
            return np.zeros(np.shape(node), complex if np.iscomplexobj(node) else float)
        first, count = count, count + node._limits.shape[1]
        return from_real_entries(1.0 + np.arange(first, count), node.guess.shape, np.iscomplexobj(node.guess))

    state = as_state(jax.tree.map(numbered, x0, is_leaf=is_free))
    packing = Packing.of(state)
    numbers = state if packing is None else packing.pack(state)
    components = np.argsort(numbers)[len(numbers) - count :].tolist()
    names = [f"[{i}]" for i in range(len(numbers))] if packing is None else [f".{name}" for name in packing.names]
    return tuple(components), ["x0" + names[i] for i in components]


class Choices(Module):
    """The free values q of a model, for which x(0) = x0 + placement @ (q − guess)."""

    limits: Float[Array, "2 k"]  # ±inf where a side is open.
    layout: FreeLayout = eqx.field(static=True)
    states: int = eqx.field(static=True)  # Of the whole model.

    @property
    def rows(self) -> slice:
        """Of the state, which hold q."""
        return self.layout.rows

    @property
    def count(self) -> int:
        return len(self.layout.names)

    @property
    def placement(self) -> Float[np.ndarray, "d k"]:
        """A column has a one in q's own row, and another in that of the component of x0 that it stands for, if any."""
        return constant(self._sources[:, None] == np.arange(self.count))

    @property
    def _sources(self) -> np.ndarray:
        return np.append(self.layout.sources, np.full(self.states - self.rows.stop, -1))

    def placed(self, x0: Float[Array, " d"], values: Float[Array, " k"]) -> Float[Array, " d"]:
        sources = self._sources
        return xp.where(sources < 0, x0, values[np.maximum(sources, 0)])


def guesses_and_limits(x0: PyTree, args: PyTree) -> tuple[Float[Array, " k"], Float[Array, "2 k"]]:
    found = unknowns((x0, args))
    guesses, limits = [real_entries(free._first) for free in found], [free._limits for free in found]
    return (jnp if is_traced(guesses) else np).concatenate(guesses), (jnp if is_traced(limits) else np).hstack(limits)


def reading_choices(function: Function, layout: FreeLayout, positions: dict[int, int]) -> Function:
    """The same function of a state that is followed by q, from which it takes the free leaves of `args`.

    `positions` says which of its inputs each leaf of `args` is, counted from the last.
    """
    replaced = tuple((positions[slot.leaf], slot) for slot in layout.slots)
    program, arrays = _widened(function.program, function.moving.start, layout.size, layout.rows.stop, replaced)
    return Function(program, (*arrays, *function.closed_over), function.arguments, function.inputs)


@lru_cache(maxsize=64)
def _widened(
    program: Program, state: int, size: int, width: int, replaced: tuple[tuple[int, Slot], ...]
) -> tuple[Program, tuple]:
    def source(*given: Array) -> Array:
        inputs, whole = list(given), given[state]
        inputs[state] = whole[:size]
        for position, slot in replaced:
            inputs[position] = slot.read(whole[size:])
        return program.graph.evaluate((), *inputs)[0]

    shapes = program.graph.shapes
    shapes[state] = jax.ShapeDtypeStruct((width,), shapes[state].dtype)
    return trace_program(source, shapes)
