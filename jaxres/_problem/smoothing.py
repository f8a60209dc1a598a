"""A field with its kinks rounded off: each comparison that reads x or F becomes a smooth ramp across a narrow band."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from .._numerics.arrays import Scalar
from .graph import Custom, Graph, GraphStep
from .model import Force, State
from .program import Function

Ramp = Callable[[Array], Array]  # From the gap between the two sides of a comparison, to how true it is.
_SIGNS = {"gt": 1, "ge": 1, "lt": -1, "le": -1}
_ROUNDED: dict[str, Callable[..., Array]] = {
    "abs": lambda ramp, a: a * (2 * ramp(a) - 1),
    "sign": lambda ramp, a: 2 * ramp(a) - 1,
    "max": lambda ramp, a, b: b + (a - b) * ramp(a - b),
    "min": lambda ramp, a, b: a - (a - b) * ramp(a - b),
}
_LOGIC: dict[str, Callable[..., Array]] = {
    "and": jnp.multiply,
    "or": lambda a, b: a + b - a * b,
    "not": lambda a: 1 - a,
}


def _compares(graph: Graph) -> bool:
    return any(
        step.name in _SIGNS or step.name in _ROUNDED or (step.callee is not None and _compares(step.callee))
        for step in graph.steps
    )


class _Value(NamedTuple):
    exact: Any
    moves: bool = False  # With x.
    truth: Array | None = None  # Of a boolean, from 0 to 1.


def _evaluate(graph: Graph, ramp: Ramp, inputs: list[_Value]) -> list[_Value]:
    def apply(step: GraphStep, operands: list[_Value]) -> list[_Value]:
        moves = any(operand.moves for operand in operands)
        has_reverse_rule = isinstance(step.operation, Custom) and step.operation.reverse  # Which may be its only one.
        if moves and step.callee is not None and not has_reverse_rule and _compares(step.callee):
            return _evaluate(step.callee, ramp, operands)
        results = step.apply(*(operand.exact for operand in operands))
        if moves and step.name is not None and len(results) == 1:
            return [_rounded(step.name, ramp, operands, results[0])]
        return [_Value(result, moves) for result in results]

    return graph.fold(inputs, lambda constant: _Value(constant.value), apply)


def _rounded(name: str, ramp: Ramp, inputs: list[_Value], exact: Array) -> _Value:
    values, truths = [value.exact for value in inputs], [value.truth for value in inputs]
    real, soft = jnp.result_type(values[-1]).kind == "f", any(truth is not None for truth in truths)
    if name in _SIGNS and real:
        return _Value(exact, True, ramp(_SIGNS[name] * jnp.subtract(*values)))
    if name in _LOGIC and soft:
        return _Value(exact, True, _LOGIC[name](*(1.0 * v.exact if v.truth is None else v.truth for v in inputs)))
    smooth = exact
    if name in _ROUNDED and real:
        smooth = _ROUNDED[name](ramp, *values)
    elif name == "convert_element_type" and truths[0] is not None and exact.dtype.kind == "f":
        smooth = truths[0].astype(exact.dtype)
    elif name == "select_n" and truths[0] is not None and real:
        # A branch need not be finite where it is not taken.
        blended = (truths[0] != 0) & (truths[0] != 1) & jnp.isfinite(values[1] + values[2])
        low, high = (jnp.where(blended, value, 0) for value in values[1:])
        smooth = jnp.where(blended, low + truths[0] * (high - low), exact)
    elif name == "broadcast_in_dim" and truths[0] is not None and truths[0].size == 1:
        return _Value(exact, True, jnp.broadcast_to(truths[0].reshape(()), exact.shape))
    return _Value(
        smooth if smooth is exact else jnp.where(jnp.isfinite(smooth), smooth, exact).astype(exact.dtype), True
    )


def _run(function: Function, ramp: Ramp, t: Scalar, x: State, force: Force) -> Array:
    inputs = (
        *map(_Value, (*function.closed_over, jnp.asarray(t, x.dtype))),
        *(_Value(part, True) for part in (x, force)[: len(function.moving)]),
        *map(_Value, function.arguments),
    )
    return _evaluate(function.program.graph, ramp, list(inputs))[0].exact


def gaps(function: Function, t: Scalar, x: State, force: Force) -> list[Array]:
    """Between the two sides of each comparison."""
    found: list[Array] = []

    def record(gap: Array) -> Array:
        found.append(gap)
        return (gap > 0).astype(gap.dtype)

    _run(function, record, t, x, force)
    return found


class Smoothed(eqx.Module):
    """`function`, exactly so wherever each of its `gaps` is wider than the matching one of `widths`."""

    function: Function
    widths: list[Any]

    def __call__(self, t: Scalar, x: State, force: Force) -> Array:
        widths: Iterator[Array] = iter(self.widths)

        def ramp(gap: Array) -> Array:
            """It has two continuous derivatives, and overshoots so that a rounded kink has the right mean."""
            width = next(widths)
            inside = jnp.abs(gap) < width
            s = jnp.where(inside, gap, 0) / jnp.where(inside, width, 1)
            return jnp.where(inside, 0.5 + s * (105 - s**2 * (175 - s**2 * (147 - 45 * s**2))) / 64, gap > 0)

        return _run(self.function, ramp, t, x, force)

    @property
    def reads_time(self) -> bool:
        return self.function.reads_time

    @property
    def reads_force(self) -> bool:
        return self.function.reads_force

    @property
    def inputs(self) -> int:
        return self.function.inputs
