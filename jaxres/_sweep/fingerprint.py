"""A digest of what a family of models computes. It ignores names, the order of `args`, and code that is never used."""

import hashlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from .._numerics.arrays import epsilon, float_dtype
from .._numerics.compile import full_precision
from .._numerics.driver import optional
from .._problem.graph import Body, Constant, Custom, Graph, GraphStep, capture
from .._problem.model import Model

_MOST_NUMBERS = 4096  # Kept one by one. More are known only by their digest, which does not forgive rounding.
_ROUNDING = 4  # Units in the last place by which libraries may differ on a constant, such as `np.exp(0.3)`.


def _digest(*parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()


class _Reader:
    """Spells out a graph from its outputs backwards, and sets its floating-point constants aside."""

    def __init__(self) -> None:
        self.numbers: list[np.ndarray] = []
        self.opaque = False  # Whether it calls Python, whose meaning no digest can hold.

    def constant(self, constant: Constant) -> Any:
        if not jax.dtypes.issubdtype(constant.dtype, np.floating):
            return constant.shape, str(constant.dtype), constant.data
        self.numbers.append(np.ravel(constant.value).astype(float))
        return constant.shape, str(constant.dtype)

    def parameter(self, value: Any) -> Any:
        if isinstance(value, Body | Graph):
            return self.graph(value.graph if isinstance(value, Body) else value)
        if isinstance(value, tuple):
            return tuple(map(self.parameter, value))
        self.opaque |= callable(value) and not isinstance(value, type)
        return repr(value)

    def operation(self, step: GraphStep) -> Any:
        if isinstance(call := step.operation, Custom):
            return (
                call.reverse,
                self.graph(call.primal),
                None if isinstance(call.rule, str) else self.parameter(call.rule),
            )
        return call.primitive.name, [(name, self.parameter(value)) for name, value in sorted(call.parameters)]

    def graph(self, graph: Graph, known: tuple[Constant, ...] = ()) -> str:
        """`known` gives the values of the first inputs."""
        origins = [(step, result) for step in graph.steps for result in range(step.results)]
        waiting, order, spelling = list(graph.outputs), dict[int, int](), list[Any]()
        while waiting:
            operand = waiting.pop()
            if isinstance(operand, Constant) or operand < len(known):
                spelling.append(self.constant(operand if isinstance(operand, Constant) else known[operand]))
            elif operand < len(graph.inputs):
                spelling.append(("input", operand - len(known), graph.inputs[operand]))
            elif operand in order:
                spelling.append(order[operand])
            else:
                order[operand], (step, result) = len(order), origins[operand - len(graph.inputs)]
                spelling.append((self.operation(step), result, len(step.operands)))
                waiting += step.operands
        return _digest(*spelling)


@full_precision
def fingerprint(family: Callable[[Array], Model], parameters: int) -> dict[str, Any]:
    """`form` is a digest of the operations, and `numbers` lists the constants that they act on."""

    def everything(point: Array, t: Array, x: Array, force: Array) -> list[Any]:
        model = family(point)
        sides = [np.zeros(0, bool) if side is None else side for side in (model.limits, model.bounds)]
        parts = [model.field(t, x, force), model.terminal(t, x), model.x0, model.duration, *sides]
        if model.is_plain:
            return parts
        excess = optional(lambda _: model.field.excess(t, x, force), model.field.inequality)
        return [*parts, *jax.tree.leaves((excess, model.field.clock, np.array(model.counts), model.statement))]

    outline = jax.eval_shape(family, jax.ShapeDtypeStruct((parameters,), float_dtype()))
    shapes = (parameters,), (), outline.x0.shape, (outline.field.inputs,)
    graph, arrays = capture(everything, [jax.ShapeDtypeStruct(shape, float_dtype()) for shape in shapes])
    reader = _Reader()
    form = reader.graph(graph, tuple(Constant.of(array, array.dtype) for array in arrays))
    numbers = np.concatenate([[], *reader.numbers])
    if len(numbers) > _MOST_NUMBERS:
        form, numbers = _digest(form, numbers.astype("<f8").tobytes()), numbers[:0]
    return {"form": None if reader.opaque else form, "numbers": numbers.tolist()}


def same_program(old: dict[str, Any], new: dict[str, Any]) -> bool | None:
    """None where the operations differ, as they may for one problem that is written, or traced, in another way."""
    if new["form"] is None or old["form"] != new["form"]:
        return None
    return np.allclose(old["numbers"], new["numbers"], _ROUNDING * epsilon(), 0, equal_nan=True)
