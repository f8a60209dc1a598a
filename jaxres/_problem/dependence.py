"""Which entries of a function's result read which entries of its inputs, as its graph shows.

Marks are followed through arithmetic and through operations that only move entries about. Any other operation passes
a mark to all of its results, so an entry that is called unmarked cannot depend on a marked input.
"""

from collections.abc import Callable, Sequence
from functools import cache, partial, reduce
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool

from .._numerics.unstable import Literal, bind, eval_context, jaxprs_in_params
from .program import Function

_ENTRYWISE = {
    "abs", "acos", "acosh", "add", "add_any", "and", "asin", "asinh", "atan", "atan2", "atanh", "cbrt", "ceil", "clamp",
    "complex", "conj", "convert_element_type", "copy", "cos", "cosh", "digamma", "div", "eq", "erf", "erf_inv", "erfc",
    "exp", "exp2", "expm1", "floor", "ge", "gt", "imag", "integer_pow", "is_finite", "le", "lgamma", "log", "log1p",
    "logistic", "lt", "max", "min", "mul", "ne", "neg", "not", "or", "pow", "real", "rem", "round", "rsqrt", "select_n",
    "sign", "sin", "sinh", "sqrt", "square", "stop_gradient", "sub", "tan", "tanh", "xor",
}  # fmt: skip
_REDUCTIONS = {"reduce_and", "reduce_max", "reduce_min", "reduce_or", "reduce_prod", "reduce_sum"}
_CALLS = {"closed_call", "custom_jvp_call", "custom_vjp_call", "jit"}
# These move or add up entries, and so can do the same to marks. Their other operands, if any, are indices.
_MOVES: dict[str, Sequence[int] | None] = {
    **dict.fromkeys(("broadcast_in_dim", "cumsum", "pad", "reshape", "rev", "slice", "split", "squeeze")),
    **dict.fromkeys(("concatenate", "stack", "tile", "transpose", "unstack")),
    **{"dynamic_slice": (0,), "gather": (0,), "dynamic_update_slice": (0, 1), "scatter": (0, 2), "scatter-add": (0, 2)},
}


class _Value(NamedTuple):
    marks: np.ndarray
    known: Callable[[], Any] | None = None  # Works it out, if it is made of constants alone, as most indices are.


def _run(eqn: Any, operands: Sequence[Any]) -> list[np.ndarray]:
    with eval_context():
        results = bind(eqn.primitive, eqn.params, *operands)
    return [np.asarray(result) for result in (results if eqn.primitive.multiple_results else [results])]


def _moved(eqn: Any, inputs: list[_Value]) -> list[np.ndarray] | None:
    """None if an index is not known."""
    if eqn.primitive.name == "concatenate":  # By far the commonest, and NumPy compiles nothing.
        return [np.concatenate([value.marks for value in inputs], eqn.params["dimension"])]
    if eqn.primitive.name == "stack":
        return [np.stack([value.marks for value in inputs], eqn.params["axis"])]
    data, operands = _MOVES[eqn.primitive.name], []
    for place, (atom, value) in enumerate(zip(eqn.invars, inputs, strict=True)):
        if data is None or place in data:
            operands.append(value.marks.astype(atom.aval.dtype))
        elif value.known is None:
            return None
        else:
            operands.append(value.known())
    return [result != 0 for result in _run(eqn, operands)]


def _marks(eqn: Any, inputs: list[_Value]) -> list[Any]:
    """For each result, in any shape that broadcasts to its own."""
    name, marks = eqn.primitive.name, [value.marks for value in inputs]
    some = any(mark.any() for mark in marks)
    if some and not all(mark.all() for mark in marks):
        if name in _ENTRYWISE:
            return [reduce(np.logical_or, marks)]
        if name in _REDUCTIONS:
            return [marks[0].any(axis=tuple(eqn.params["axes"]))]
        if name == "dot_general":
            ones = [np.ones(atom.aval.shape, atom.aval.dtype) for atom in eqn.invars]
            left, right = (mark.astype(one.dtype) for mark, one in zip(marks, ones, strict=True))
            return [(_run(eqn, (left, ones[1]))[0] != 0) | (_run(eqn, (ones[0], right))[0] != 0)]
        if name in _MOVES and (moved := _moved(eqn, inputs)) is not None:
            return moved
        if name in _CALLS and len((inner := next(iter(jaxprs_in_params(eqn.params)))).invars) == len(inputs):
            return _follow(inner, inputs)
    return [some] * len(eqn.outvars)


def _constant_result(eqn: Any, operands: list[Any], index: int) -> np.ndarray:
    return _run(eqn, [known() for known in operands])[index]


def _follow(jaxpr: Any, inputs: list[_Value]) -> list[np.ndarray]:
    values = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(atom: Any) -> _Value:
        unmarked = np.zeros(atom.aval.shape, bool)
        dtype = atom.aval.dtype
        if isinstance(atom, Literal):
            return _Value(unmarked, partial(np.asarray, atom.val, dtype))
        return values.get(atom, _Value(unmarked))

    for eqn in jaxpr.eqns:
        operands = list(map(read, eqn.invars))
        known = [value.known for value in operands]
        for index, (var, marks) in enumerate(zip(eqn.outvars, _marks(eqn, operands), strict=True)):
            result = None if None in known else cache(partial(_constant_result, eqn, known, index))
            values[var] = _Value(np.broadcast_to(marks, var.aval.shape), result)
    return [read(atom).marks for atom in jaxpr.outvars]


def entries_reading(function: Function, state: Any = False, force: Any = False) -> Bool[np.ndarray, " r"]:
    """The entries of the result that may depend on those of x and of F that are marked."""
    jaxpr = function.program.jaxpr
    marked = dict(zip(function.moving, (state, force), strict=False))
    inputs = [_Value(np.broadcast_to(marked.get(i, False), var.aval.shape)) for i, var in enumerate(jaxpr.invars)]
    return _follow(jaxpr, inputs)[0]
