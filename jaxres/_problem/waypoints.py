"""Conditions at times along the path.

Functions that differ only in their numbers are evaluated together, so that a thousand compile as quickly as one.
"""

import dataclasses
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._numerics.arrays import Module, Scalar, constant, float_dtype
from .._numerics.driver import is_traced, xp
from .._numerics.mesh import occupied
from .free import FreeLayout, reading_choices
from .graph import Constant, Graph
from .inputs import finite_array, real_scalar
from .program import Function, Program, trace_program

Pairs = tuple[tuple[Scalar, Callable[..., Any]], ...]


def as_pairs(waypoints: Any) -> Pairs:
    """The user's `waypoints`, checked."""
    try:
        pairs = [(time, function) for time, function in waypoints]
    except (TypeError, ValueError):
        raise TypeError(
            "`waypoints` must list pairs of a time and a function, such as `[(2.0, lambda t, x, args: x[0] - 1)]`, "
            f"but got {waypoints!r}."
        ) from None
    names = (f"waypoints[{i}][0]" for i in range(len(pairs)))
    return tuple((finite_array(n, real_scalar(n, time)), f) for n, (time, f) in zip(names, pairs, strict=True))


def _is_number(operand: Any) -> bool:
    return isinstance(operand, Constant) and operand.shape == () and operand.dtype == float_dtype()


def _numbers(graph: Graph) -> list[float]:
    """Those written into it, in the order in which it reads them."""
    operands = (*(operand for step in graph.steps for operand in step.operands), *graph.outputs)
    return [operand.value for operand in operands if isinstance(operand, Constant) and _is_number(operand)]


def _outline(graph: Graph) -> tuple:
    """All but those numbers."""

    def blanked(operands: tuple) -> tuple:
        return tuple(None if _is_number(operand) else operand for operand in operands)

    steps = tuple((step.operation, blanked(step.operands)) for step in graph.steps)
    return graph.inputs, steps, blanked(graph.outputs)


@lru_cache(maxsize=64)
def _taking_numbers(program: Program) -> tuple[Program, tuple]:
    """The same program, with those numbers as its first input."""
    graph = program.graph

    def source(numbers: Array, *inputs: Array) -> Array:
        given = iter(numbers)

        def read(operand: Constant) -> Any:
            return next(given) if _is_number(operand) else operand.value

        return graph.fold(inputs, read, lambda step, operands: step.operation((), *operands))[0]

    return trace_program(source, [jax.ShapeDtypeStruct((len(_numbers(graph)),), float_dtype()), *graph.shapes])


def _stacked(rows: Sequence[Sequence[Any]]) -> tuple[Array, ...]:
    return tuple((jnp if is_traced(column) else np).stack(column) for column in zip(*rows, strict=True))


class Group(Module):
    """Waypoints that have one program. What differs among them has a leading axis."""

    function: Function  # That of the first.
    closed_over: tuple[Array, ...]  # The last of what it closes over,
    arguments: tuple[Array, ...]  # and the first of its arguments. The others are the leaves of `args`.
    members: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, functions: list[Function], members: list[int], positions: dict, layout: FreeLayout | None) -> "Group":
        first = functions[0]
        program, arrays = _taking_numbers(first.program)
        closed_over = [(constant(_numbers(f.program.graph)), *f.closed_over) for f in functions]
        arguments = [f.arguments[: len(f.arguments) - len(positions)] for f in functions]
        function = Function(program, (*arrays, *closed_over[0]), first.arguments)
        if layout is not None:
            function = reading_choices(function, layout, positions)
        return cls(function, _stacked(closed_over), _stacked(arguments), tuple(members))

    def __call__(self, times: Float[Array, " k"], states: Float[Array, "k n"]) -> Float[Array, "k m"]:
        def one(closed_over: tuple, arguments: tuple, t: Scalar, x: Array) -> Array:
            closed_over = (*self.function.closed_over[: -len(closed_over)], *closed_over)
            arguments = (*arguments, *self.function.arguments[len(arguments) :])
            return dataclasses.replace(self.function, closed_over=closed_over, arguments=arguments)(t, x)

        return jax.vmap(one)(self.closed_over, self.arguments, times, states)


def grouped(functions: list[Function], positions: list[dict[int, int]], layout: FreeLayout | None) -> tuple[Group, ...]:
    """`positions` has those of the leaves of `args` among each function's arguments."""
    members: dict[tuple, list[int]] = {}
    for i, function in enumerate(functions):
        key = len(function.closed_over), tuple(positions[i].items()), _outline(function.program.graph)
        members.setdefault(key, []).append(i)
    return tuple(Group.of([functions[i] for i in own], own, positions[own[0]], layout) for own in members.values())


class Waypoints(Module):
    """W(tⱼ, x(tⱼ)) = 0 for each j, in the user's order."""

    instants: Float[Array, " k"]  # On the user's clock.
    t0: Scalar
    groups: tuple[Group, ...]
    reads: int = eqx.field(static=True)  # The components that the functions take: the user's own state, and q.

    @property
    def times(self) -> Float[Array, " k"]:
        """Since the start."""
        return self.instants - self.t0

    def edges_in(self, times: Float[Array, " n+1"]) -> Int[Array, " k"]:
        """The number of the edge that each is on, in a mesh with edges at these `times`."""
        nearest = xp.searchsorted((times[1:] + times[:-1]) / 2, self.times)
        return xp.clip(nearest, 1, occupied(times)).astype(np.int32)

    @property
    def functions(self) -> list[Function]:
        return [group.function for group in self.groups]

    @property
    def _order(self) -> np.ndarray:
        return np.argsort(np.concatenate([group.members for group in self.groups]))

    @property
    def sizes(self) -> tuple[int, ...]:
        """The rows of each."""
        sizes = np.repeat([f.shape[0] for f in self.functions], [len(group.members) for group in self.groups])
        return tuple(sizes[self._order].tolist())

    @property
    def is_row(self) -> Bool[np.ndarray, "k m"]:
        """Which entries of `padded` are rows."""
        sizes = np.array(self.sizes)
        return np.arange(sizes.max()) < sizes[:, None]

    def padded(self, states: Float[Array, "k d"]) -> Float[Array, "k m"]:
        """W at each, from the state there, with zeros after those that have fewer rows."""
        most, parts = max(f.shape[0] for f in self.functions), []
        for group in self.groups:
            members = np.array(group.members)
            values = group(self.instants[members], states[members, : self.reads])
            parts.append(jnp.pad(values, ((0, 0), (0, most - values.shape[1]))))
        return jnp.concatenate(parts)[self._order]

    def __call__(self, states: Float[Array, "k d"]) -> Float[Array, " rows"]:
        return self.padded(states)[self.is_row]
