"""Which entries of a function's result read which entries of its inputs, as its graph shows.

Marks are followed through arithmetic and through operations that only move entries about. Any other operation passes
a mark to all of its results, so an entry that is called unmarked cannot depend on a marked input.
"""

from collections.abc import Callable, Sequence
from functools import cache, partial, reduce
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool

from .._numerics.unstable import eval_context
from .graph import Constant, Graph, GraphStep, Kind
from .primitives import ENTRYWISE, INDEXED_MOVES, MOVES, REDUCTIONS
from .program import Function


class _Value(NamedTuple):
    marks: np.ndarray
    dtype: Any
    known: Callable[[], Any] | None = None  # Works it out, if it is made of constants alone, as most indices are.

    @classmethod
    def of(cls, kind: Kind | Constant, marks: Any, known: Callable[[], Any] | None = None) -> "_Value":
        return cls(np.broadcast_to(marks, kind.shape), kind.dtype, known)

    @property
    def as_numbers(self) -> np.ndarray:
        return self.marks.astype(self.dtype)


def _run(step: GraphStep, operands: Sequence[Any]) -> list[np.ndarray]:
    with eval_context():
        return [np.asarray(result) for result in step.apply(*operands)]


def _moved(step: GraphStep, inputs: list[_Value]) -> list[np.ndarray] | None:
    """The marks, moved as the entries are. None if an index is not known."""
    if step.name == "concatenate":  # By far the commonest, and NumPy compiles nothing.
        return [np.concatenate([value.marks for value in inputs], step.parameters["dimension"])]
    if step.name == "stack":
        return [np.stack([value.marks for value in inputs], step.parameters["axis"])]
    data, operands = INDEXED_MOVES.get(step.name or "", range(len(inputs))), []
    for place, value in enumerate(inputs):
        if place in data:
            operands.append(value.as_numbers)
        elif value.known is None:
            return None
        else:
            operands.append(value.known())
    return [result != 0 for result in _run(step, operands)]


def _contracted(step: GraphStep, left: _Value, right: _Value) -> np.ndarray:
    by_left = _run(step, (left.as_numbers, np.ones_like(right.as_numbers)))[0]
    by_right = _run(step, (np.ones_like(left.as_numbers), right.as_numbers))[0]
    return (by_left != 0) | (by_right != 0)


def _marks(step: GraphStep, inputs: list[_Value]) -> list[Any]:
    """For each result, in any shape that broadcasts to its own."""
    marks = [value.marks for value in inputs]
    some = any(mark.any() for mark in marks)
    if some and not all(mark.all() for mark in marks):
        if step.name in ENTRYWISE:
            return [reduce(np.logical_or, marks)]
        if step.name in REDUCTIONS:
            return [marks[0].any(axis=tuple(step.parameters["axes"]))]
        if step.name == "dot_general":
            return [_contracted(step, *inputs)]
        if (step.name in MOVES or step.name in INDEXED_MOVES) and (moved := _moved(step, inputs)) is not None:
            return moved
        if step.callee is not None:
            return [value.marks for value in _follow(step.callee, inputs)]
    return [some] * step.results


def _constant_result(step: GraphStep, operands: list[Any], index: int) -> np.ndarray:
    return _run(step, [known() for known in operands])[index]


def _follow(graph: Graph, inputs: list[_Value]) -> list[_Value]:
    def apply(step: GraphStep, operands: list[_Value]) -> list[_Value]:
        known = [value.known for value in operands]
        return [
            _Value.of(kind, marks, None if None in known else cache(partial(_constant_result, step, known, index)))
            for index, (kind, marks) in enumerate(zip(step.kinds, _marks(step, operands), strict=True))
        ]

    return graph.fold(inputs, lambda constant: _Value.of(constant, False, lambda: constant.value), apply)


def entries_reading(function: Function, state: Any = False, force: Any = False) -> Bool[np.ndarray, " r"]:
    """The entries of the result that may depend on those of x and of F that are marked."""
    graph, marked = function.program.graph, dict(zip(function.moving, (state, force), strict=False))
    return _follow(graph, [_Value.of(kind, marked.get(i, False)) for i, kind in enumerate(graph.inputs)])[0].marks
