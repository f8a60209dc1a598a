"""A user's function, traced once into a program and the arrays it reads.

Tracing up front turns whatever the function closes over into ordinary pytree leaves, so that `jit`, `vmap` and
derivatives see it. Programs compare by structure, so a fresh lambda or a new parameter value compiles nothing,
while a changed global is noticed rather than served from a stale cache.
"""

from collections.abc import Callable, Hashable
from functools import lru_cache, partial
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.extend import core
from jaxtyping import Array

from .._numerics.compile import full_precision


def _describe(value: Any) -> Hashable:
    """A hashable stand-in for a constant, or for a parameter of a primitive."""
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        return _structure(getattr(value, "jaxpr", value)), _describe(getattr(value, "consts", ()))
    if isinstance(value, tuple | list):
        return tuple(map(_describe, value))
    if hasattr(value, "__array__") and not isinstance(value, type):
        array = np.asarray(value)
        return array.shape, array.dtype.str, array.tobytes()
    if hasattr(value, "call_wrapped"):  # A custom derivative rule, wrapped anew at each trace.
        return value.debug_info.func_src_info
    try:
        hash(value)
    except TypeError:
        return id(value)
    return value


def _structure(jaxpr: Any) -> Hashable:
    numbers: dict[Any, int] = {}

    def name(atom: Any) -> Hashable:
        if isinstance(atom, core.Literal):
            return _describe(np.asarray(atom.val))
        return numbers.setdefault(atom, len(numbers))

    def equation(eqn: Any) -> Hashable:
        params = tuple((key, _describe(value)) for key, value in eqn.params.items() if key != "out_trees")
        return eqn.primitive.name, tuple(map(name, [*eqn.invars, *eqn.outvars])), params

    inputs = tuple((name(var), var.aval.shape, var.aval.dtype) for var in [*jaxpr.constvars, *jaxpr.invars])
    return inputs, tuple(map(equation, jaxpr.eqns)), tuple(map(name, jaxpr.outvars))


@lru_cache(maxsize=256)
def _interned(structure: Hashable) -> Hashable:
    """The first equal structure seen, so that comparing programs, as every compiled call does, is mostly `is`."""
    return structure


class Program:
    """The static half of a traced function."""

    def __init__(self, source: Callable[..., Any], inputs: tuple[jax.ShapeDtypeStruct, ...], jaxpr: Any):
        self._source, self._inputs, self.jaxpr = source, inputs, jaxpr
        self._structure = _interned(_structure(jaxpr))
        self._hash = hash(self._structure)
        # Under `jit`, JAX differentiates and batches the program once, not at each of its many uses.
        self.evaluate = jax.jit(partial(jax.core.eval_jaxpr, jaxpr))

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Program) and self._structure == other._structure)

    def __reduce__(self) -> tuple[Any, ...]:
        return _retrace, (self._source, self._inputs)  # A jaxpr does not pickle.


@full_precision
def trace_program(
    source: Callable[..., Any], inputs: tuple[jax.ShapeDtypeStruct, ...]
) -> tuple[Program, tuple[Any, ...]]:
    # The lambda defeats JAX's own cache of traces, which would not notice a changed global.
    closed = jax.make_jaxpr(lambda *values: source(*values))(*inputs)
    consts = tuple(c if isinstance(c, jax.Array) else np.array(c) for c in closed.consts)
    return Program(source, inputs, closed.jaxpr), consts


def _retrace(source: Callable[..., Any], inputs: tuple[jax.ShapeDtypeStruct, ...]) -> Program:
    return trace_program(source, inputs)[0]


class Function(eqx.Module):
    """A traced function of (t, x), as a pytree of nothing but arrays."""

    program: Program = eqx.field(static=True)
    closed_over: tuple[Array, ...]
    arguments: tuple[Array, ...]

    @classmethod
    def trace(cls, source: Callable[..., Array], t: Any, x: Any, arguments: list[Any]) -> "Function":
        """Traces `source(t, x, *arguments)`."""
        program, consts = trace_program(
            source, tuple(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in (t, x, *arguments))
        )
        return cls(program, consts, tuple(arguments))

    def __call__(self, t: Any, x: Array) -> Array:
        t = jax.numpy.asarray(t, x.dtype)
        return self.program.evaluate(self.closed_over, t, x, *self.arguments)[0]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.program.jaxpr.outvars[0].aval.shape

    @property
    def reads_time(self) -> bool:
        jaxpr = self.program.jaxpr
        reads = [*jaxpr.outvars, *(var for eqn in jaxpr.eqns for var in eqn.invars)]
        time = jaxpr.invars[-2 - len(self.arguments)]
        return any(var is time for var in reads)

    def index_past_end(self) -> int | None:
        """A constant index beyond the end of x, which JAX would clamp without a word."""
        jaxpr = self.program.jaxpr
        x = jaxpr.invars[-1 - len(self.arguments)]
        constants = {}  # JAX passes such an index through a select that wraps negative ones.
        for eqn in jaxpr.eqns:
            if eqn.primitive.name == "select_n" and isinstance(eqn.invars[1], core.Literal):
                constants[eqn.outvars[0]] = eqn.invars[1].val
            elif eqn.primitive.name == "dynamic_slice" and eqn.invars[0] is x:
                start = eqn.invars[1]
                index = start.val if isinstance(start, core.Literal) else constants.get(start, 0)
                if index >= x.aval.shape[0]:
                    return int(index)
        return None
