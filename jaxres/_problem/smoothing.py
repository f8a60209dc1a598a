"""A field with its kinks rounded off: each comparison that reads x or F becomes a smooth step across a narrow band."""

from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from .._numerics.arrays import Scalar
from .._numerics.unstable import ClosedJaxpr, Literal, evaluate_equation, jaxprs_in_params
from .model import Force, State
from .program import Function

Step = Callable[[Array], Array]  # From the gap between the two sides of a comparison, to how true it is.
_SIGNS = {"gt": 1, "ge": 1, "lt": -1, "le": -1}
_CALLS = {"jit", "closed_call", "custom_jvp_call"}
_ROUNDED: dict[str, Callable[..., Array]] = {
    "abs": lambda step, a: a * (2 * step(a) - 1),
    "sign": lambda step, a: 2 * step(a) - 1,
    "max": lambda step, a, b: b + (a - b) * step(a - b),
    "min": lambda step, a, b: a - (a - b) * step(a - b),
}
_LOGIC: dict[str, Callable[..., Array]] = {
    "and": jnp.multiply,
    "or": lambda a, b: a + b - a * b,
    "not": lambda a: 1 - a,
}


def _compares(jaxpr: Any) -> bool:
    return any(
        eqn.primitive.name in _SIGNS.keys() | _ROUNDED.keys() or any(map(_compares, jaxprs_in_params(eqn.params)))
        for eqn in jaxpr.eqns
    )


class _Value(eqx.Module):
    exact: Any
    moves: bool = False  # With x.
    truth: Array | None = None  # Of a boolean, from 0 to 1.


def _apply(owner: Any, eqn: Any, step: Step, inputs: list[_Value]) -> list[_Value]:
    name, values, moves = eqn.primitive.name, [v.exact for v in inputs], any(v.moves for v in inputs)
    inner = next((value for value in eqn.params.values() if isinstance(value, ClosedJaxpr)), None)
    if moves and name in _CALLS and inner is not None and _compares(inner.jaxpr):
        return _evaluate(inner.jaxpr, step, [*map(_Value, inner.consts), *inputs])
    found = evaluate_equation(owner, eqn, values)
    return [_rounded(name, step, inputs, found[0])] if moves and len(found) == 1 else [_Value(v, moves) for v in found]


def _rounded(name: str, step: Step, inputs: list[_Value], exact: Array) -> _Value:
    values, truths = [value.exact for value in inputs], [value.truth for value in inputs]
    real, soft = jnp.result_type(values[-1]).kind == "f", any(truth is not None for truth in truths)
    if name in _SIGNS and real:
        return _Value(exact, True, step(_SIGNS[name] * jnp.subtract(*values)))
    if name in _LOGIC and soft:
        return _Value(exact, True, _LOGIC[name](*(1.0 * v.exact if v.truth is None else v.truth for v in inputs)))
    smooth = exact
    if name in _ROUNDED and real:
        smooth = _ROUNDED[name](step, *values)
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


def _evaluate(jaxpr: Any, step: Step, inputs: list[_Value]) -> list[_Value]:
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(atom: Any) -> _Value:
        return _Value(atom.val) if isinstance(atom, Literal) else known[atom]

    for eqn in jaxpr.eqns:
        known.update(zip(eqn.outvars, _apply(jaxpr, eqn, step, list(map(read, eqn.invars))), strict=True))
    return list(map(read, jaxpr.outvars))


def _run(function: Function, step: Step, t: Scalar, x: State, force: Force) -> Array:
    inputs = (
        *map(_Value, (*function.closed_over, jnp.asarray(t, x.dtype))),
        *(_Value(part, True) for part in (x, force)[: len(function.moving)]),
        *map(_Value, function.arguments),
    )
    return _evaluate(function.program.jaxpr, step, list(inputs))[0].exact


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

        def step(gap: Array) -> Array:
            """It has two continuous derivatives, and overshoots so that a rounded kink has the right mean."""
            width = next(widths)
            inside = jnp.abs(gap) < width
            s = jnp.where(inside, gap, 0) / jnp.where(inside, width, 1)
            return jnp.where(inside, 0.5 + s * (105 - s**2 * (175 - s**2 * (147 - 45 * s**2))) / 64, gap > 0)

        return _run(self.function, step, t, x, force)

    @property
    def reads_time(self) -> bool:
        return self.function.reads_time

    @property
    def reads_force(self) -> bool:
        return self.function.reads_force

    @property
    def inputs(self) -> int:
        return self.function.inputs
