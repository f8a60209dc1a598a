"""A state as the user has it, any pytree of real or complex arrays, and the real vector that stands for it inside."""

import math
import operator
from dataclasses import dataclass
from functools import partial
from numbers import Number
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._numerics.arrays import float_dtype
from .._numerics.driver import is_traced
from .inputs import finite_numbers


def _library(tree: PyTree) -> Any:
    return jnp if is_traced(tree) else np


def is_scalar(value: Any) -> bool:
    return isinstance(value, Number) or getattr(value, "shape", None) == ()


def _is_table(value: Any) -> bool:
    """A list of numbers, or of such lists."""
    return type(value) is list and (all(map(is_scalar, value)) or all(map(_is_table, value)))


def as_state(x0: Any) -> PyTree:
    """With an array in the working precision for each leaf. Lists of numbers, and one tuple of them, are arrays."""
    whole = type(x0) is tuple and all(map(is_scalar, x0))
    state = jax.tree.map(partial(finite_numbers, "x0"), x0, is_leaf=lambda node: whole or _is_table(node))
    leaves = jax.tree.leaves(state)
    if not sum(leaf.size for leaf in leaves):
        raise ValueError(f"`x0` must have shape (d,) with d >= 1, or be a pytree of arrays, but is empty: {x0!r}.")
    return state.reshape(1) if is_scalar(state) and state.dtype.kind == "f" else state


def real_entries(array: Any, leading: int = 0) -> Any:
    """Flattens all but the `leading` axes. A complex entry becomes its real part, then its imaginary part."""
    size = math.prod(array.shape[leading:])
    if array.dtype.kind == "c":
        array, size = _library(array).stack([array.real, array.imag], axis=-1), 2 * size
    return array.reshape(*array.shape[:leading], size)


def from_real_entries(entries: Any, shape: tuple[int, ...], is_complex: bool) -> Any:
    """Undoes `real_entries`, on the last axis."""
    leading = entries.shape[:-1]
    if is_complex:
        pairs = entries.reshape(*leading, math.prod(shape), 2)
        real, imaginary = pairs[..., 0], pairs[..., 1]
        entries = jax.lax.complex(real, imaginary) if is_traced(entries) else real + 1j * imaginary
    return entries.reshape(leading + shape)


@dataclass(frozen=True)
class Packing:
    """The leaves lie in JAX's order, each flattened as by `real_entries`."""

    tree: Any
    shapes: tuple[tuple[int, ...], ...]
    complex: tuple[bool, ...]

    @classmethod
    def of(cls, state: PyTree) -> "Packing | None":
        """None for a real vector, which needs none."""
        leaves, tree = jax.tree.flatten(state)
        if leaves[0] is state and state.ndim == 1 and state.dtype.kind == "f":
            return None
        return cls(tree, tuple(leaf.shape for leaf in leaves), tuple(leaf.dtype.kind == "c" for leaf in leaves))

    def __reduce__(self) -> tuple[Any, ...]:
        # The tree structure of an Equinox module does not survive pickling, but a module does.
        return _restore, (self._skeleton, self.shapes, self.complex)

    @property
    def _skeleton(self) -> PyTree:
        return jax.tree.unflatten(self.tree, range(len(self.shapes)))

    @property
    def leaf_names(self) -> list[str]:
        paths = (path for path, _ in jax.tree.leaves_with_path(self._skeleton))
        names = (jax.tree_util.keystr(path).replace("['", ".").replace("']", "") for path in paths)
        return [name[1:] if name.startswith(".") else f"x{name}" for name in names]

    @property
    def entries(self) -> list[tuple[str, str, bool]]:
        """For each entry of the leaves in turn: the name of its leaf, its own name, and whether it is complex."""
        return [
            (leaf, leaf + (f"[{','.join(map(str, index))}]" if index else ""), is_complex)
            for leaf, shape, is_complex in zip(self.leaf_names, self.shapes, self.complex, strict=True)
            for index in np.ndindex(shape)
        ]

    @property
    def names(self) -> list[str]:
        """Of the real components."""
        return [name + part for _, name, split in self.entries for part in ((".real", ".imag") if split else ("",))]

    def pack(self, state: PyTree, leading: int = 0) -> Array:
        """The leaves may all have `leading` axes, such as one of times."""
        leaves = self.tree.flatten_up_to(state)
        parts = [
            leaf + 0j if split and leaf.dtype.kind != "c" else leaf
            for leaf, split in zip(leaves, self.complex, strict=True)
        ]
        return _library(parts).concatenate([real_entries(part, leading) for part in parts], axis=-1)

    def unpack(self, vector: Any) -> PyTree:
        """Any leading axes go to every leaf."""
        leaves, start = [], 0
        for shape, split in zip(self.shapes, self.complex, strict=True):
            part = vector[..., start : (start := start + math.prod(shape) * (1 + split))]
            leaves.append(from_real_entries(part, shape, split))
        return jax.tree.unflatten(self.tree, leaves)

    def rates(self, output: Any) -> Array:
        """What `dynamics` returned, packed. Raises `ValueError` unless that matches the state."""
        try:
            given = self.tree.flatten_up_to(output)
        except (TypeError, ValueError):
            raise ValueError(
                f"`dynamics` must return a rate for each leaf of `x0`, in its structure {self.tree}, but returned "
                f"{jax.tree.structure(output)}."
            ) from None
        leaves = []
        for name, shape, split, item in zip(self.leaf_names, self.shapes, self.complex, given, strict=True):
            if not isinstance(item, list | tuple | Number) and not hasattr(item, "shape"):
                raise ValueError(f"`dynamics` must return an array for `{name}` of `x0`, but returned {item!r}.")
            listed = isinstance(item, list | tuple) and len(shape) == 1
            rate = jnp.hstack([jnp.asarray(part) for part in item]) if listed else jnp.asarray(item)
            if rate.shape != shape and not rate.size == math.prod(shape) == 1:
                raise ValueError(
                    f"`dynamics` must return shape {shape} for `{name}` of `x0`, but returned {rate.shape}."
                )
            if rate.dtype.kind == "c" and not split:
                raise ValueError(
                    f"`dynamics` returned a complex rate for `{name}`, which is real. Make it complex in `x0`."
                )
            leaves.append(rate.astype(np.result_type(float_dtype(), np.complex64) if split else float_dtype()))
        return jnp.concatenate([real_entries(leaf) for leaf in leaves])

    def real_rows(self, matrix: Any) -> Any:
        """A matrix with a row for each of the `entries`, as one with a row for each real component.

        A real entry cannot take an imaginary part. Where values are not known, one makes its row NaN.
        """
        split = np.array([entry[2] for entry in self.entries])
        if matrix.dtype.kind == "c" and not split.all():
            lost = ~split[:, None] & (matrix.imag != 0)
            if not is_traced(lost) and lost.any():
                raise ValueError(
                    f"`input_matrix` has an imaginary part in the row of `{self.entries[np.argwhere(lost)[0, 0]][1]}`, "
                    "which is real in `x0`. Make that row real, or that leaf of `x0` complex."
                )
            matrix = _library(matrix).where(lost, np.nan, matrix)
        rows = np.flatnonzero(np.column_stack([np.ones_like(split), split]))
        return real_entries(matrix.T + 0j, 1).T[rows]


def forced_components(forced: Any, state: PyTree) -> tuple[int, ...]:
    """The real components that `forced` means. An index counts entries, so a complex one takes two inputs."""
    packing = Packing.of(state)
    entries = [("", "", False)] * state.size if packing is None else packing.entries
    size, given = len(entries), list[int]()
    try:
        items = list(range(size)) if forced is None else np.atleast_1d(np.asarray(forced, object)).tolist()
        for item in items:
            named = [i for i, entry in enumerate(entries) if isinstance(item, str) and item in entry[:2]]
            given += named or [operator.index(item)]
    except TypeError:
        names = "" if packing is None else f", or some of the names {packing.leaf_names}"
        raise TypeError(f"`forced` must list integer indices that are not traced{names}, but got {forced!r}.") from None
    if any(isinstance(item, bool) for item in items):
        raise TypeError(f"`forced` must list indices, but got the mask {items}. Use {np.flatnonzero(items).tolist()}.")
    if not given:
        raise ValueError("`forced` is empty. List at least one component, or leave it out to force them all.")
    if not all(-size <= index < size for index in given):
        raise ValueError(f"`forced` is {given}, out of range for {size} components. Use indices 0 to {size - 1}.")
    indices = [index % size for index in given]
    if len(set(indices)) < len(indices):
        raise ValueError(f"`forced` is {given}, which repeats a component. List each once.")
    starts = np.cumsum([0, *(1 + entry[2] for entry in entries)]).tolist()
    return tuple(component for i in indices for component in range(starts[i], starts[i + 1]))


def _restore(skeleton: PyTree, shapes: tuple, is_complex: tuple) -> Packing:
    return Packing(jax.tree.structure(skeleton), shapes, is_complex)
