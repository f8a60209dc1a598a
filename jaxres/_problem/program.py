"""A user's function, traced once into a program and the arrays it reads.

Tracing up front turns whatever the function closes over into ordinary pytree leaves, so that `jit`, `vmap` and
derivatives see it. Programs compare by structure, so a fresh lambda or a new parameter value compiles nothing,
while a changed global is noticed rather than served from a stale cache.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any
from weakref import WeakValueDictionary

import equinox as eqx
import jax
from jaxtyping import Array

from .._numerics.arrays import Module
from .._numerics.compile import Source, full_precision
from .graph import Constant, Graph, GraphStep, capture, parts, primitives, without_python_rules
from .pickling import dumps, loads

_programs: WeakValueDictionary[Graph, "Program"] = WeakValueDictionary()


class Program(Source):
    """The static half of a traced function. Copies and pickles carry its graph, and never trace the function again."""

    def __init__(self, graph: Graph):
        super().__init__()
        self.graph, self._hash = graph, hash(graph)
        # Under `jit`, JAX differentiates and batches the program once, not at each of its many uses.
        self.evaluate = jax.jit(lambda arrays, *inputs: graph.evaluate((), *arrays, *inputs))

    @cached_property
    def reads(self) -> list[bool]:
        """Whether each input reaches a result."""
        reached = set().union(*self.graph.sources())
        return [i in reached for i in range(len(self.graph.inputs))]

    @cached_property
    def output_shapes(self) -> list[jax.ShapeDtypeStruct]:
        return self.graph.output_shapes

    @cached_property
    def exponents(self) -> frozenset[int]:
        """The inputs that may reach the exponent of a power."""
        found: set[int] = set()

        def visit(step: GraphStep, sources: list[set[int]]) -> None:
            if step.name == "pow":
                found.update(sources[1])
            elif any(p.primitive.name == "pow" for part in parts(step.operation) for p in primitives(part)):
                found.update(*sources)

        self.graph.sources(visit)
        return frozenset(found)

    def index_past_end(self, vector: int) -> int | None:
        """A constant index beyond the end of the input numbered `vector`, which JAX would clamp without a word."""
        found, (length,) = [], self.graph.inputs[vector][0]

        def apply(step: GraphStep, known: list[Constant | None]) -> list[Constant | None]:
            if step.name == "dynamic_slice" and step.operands[0] == vector and known[1] is not None:
                found.append(int(known[1].value))
            # JAX passes such an index through a select that wraps negative ones.
            return [known[1] if step.name == "select_n" else None] * step.results

        self.graph.fold([None] * len(self.graph.inputs), lambda constant: constant, apply)
        return next((index for index in found if index >= length), None)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Program) and self._hash == other._hash and self.graph == other.graph)

    def __reduce__(self) -> tuple[Any, ...]:
        return _load, (dumps(without_python_rules(self.graph)),)

    def __deepcopy__(self, memo: dict) -> "Program":
        return self


def _program(graph: Graph) -> Program:
    """One object for equal graphs, so that comparing programs, as every compiled call does, is mostly `is`."""
    return _programs.get(graph) or _programs.setdefault(graph, Program(graph))


def _load(data: bytes) -> Program:
    return _program(loads(data))


@full_precision
def trace_program(source: Callable[..., Any], inputs: Sequence[Any]) -> tuple[Program, tuple[Any, ...]]:
    graph, closed_over = capture(source, inputs)
    return _program(graph), closed_over


class Function(Module):
    """A traced function of (t, x), or of (t, x, F) if it has `inputs`, as a pytree of nothing but arrays."""

    program: Program = eqx.field(static=True)
    closed_over: tuple[Array, ...]
    arguments: tuple[Array, ...]
    inputs: int = eqx.field(static=True, default=0)

    def __check_init__(self) -> None:
        self.program.holders[id(self)] = self

    def __call__(self, t: Any, x: Array, force: Any = None) -> Array:
        point = jax.numpy.asarray(t, x.dtype), x, force
        return self.program.evaluate(
            self.closed_over, *point[: self.moving.stop - len(self.closed_over)], *self.arguments
        )[0]

    @property
    def moving(self) -> range:
        """Where x, and F if it is taken, stand among the program's inputs."""
        return range(len(self.closed_over) + 1, len(self.closed_over) + 2 + bool(self.inputs))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.program.output_shapes[0].shape

    @property
    def reads_time(self) -> bool:
        return self.program.reads[len(self.closed_over)]

    @property
    def reads_force(self) -> bool:
        return bool(self.inputs) and self.program.reads[self.moving[-1]]
