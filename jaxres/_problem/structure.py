"""What a model's traced programs show of its dependence on x: linearity, kinks, and second derivatives."""

from functools import lru_cache
from typing import Any

import jax
from jax.extend import core

from .graph import Custom, Graph, parts
from .model import Model
from .program import Function

_CONSTANT, _AFFINE, _SMOOTH, _KINKED = range(4)
_LINEAR = {
    "add", "add_any", "broadcast_in_dim", "concatenate", "copy", "cumsum", "dynamic_slice", "dynamic_update_slice",
    "fft", "gather", "neg", "pad", "reduce_sum", "reshape", "rev", "scatter", "scatter-add", "select_n", "slice",
    "split", "squeeze", "stack", "sub", "transpose", "unstack",
}  # fmt: skip
_PRODUCTS = {"conv_general_dilated", "dot_general", "mul"}
_KINKS = {"abs", "clamp", "ge", "gt", "le", "lt", "max", "min", "reduce_max", "reduce_min", "sign", "sort"}


def _degrees(jaxpr: Any, inputs: list[int]) -> list[int]:
    """What is not known to be affine counts as not being so. An index or a condition that reads x is never affine."""
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(atom: Any) -> int:
        return _CONSTANT if isinstance(atom, core.Literal) else known.get(atom, _CONSTANT)

    for eqn in jaxpr.eqns:
        name, degrees = eqn.primitive.name, list(map(read, eqn.invars))
        inner = next(iter(core.jaxprs_in_params(eqn.params)), None)
        if inner is not None and len(inner.invars) == len(degrees) and len(inner.outvars) == len(eqn.outvars):
            least = _CONSTANT if name == "jit" else min(max(degrees, default=_CONSTANT) * _SMOOTH, _SMOOTH)
            known.update(zip(eqn.outvars, (max(least, degree) for degree in _degrees(inner, degrees)), strict=True))
            continue
        degree, kept = max(degrees, default=_CONSTANT), name in _LINEAR or (name == "div" and not degrees[1])
        kept |= name == "convert_element_type" and eqn.outvars[0].aval.dtype.kind in "fc"
        if degree and not kept and not (name in _PRODUCTS and min(degrees) == _CONSTANT):
            degree = _KINKED if name in _KINKS else max(degree, _SMOOTH)
        known.update(dict.fromkeys(eqn.outvars, degree))
    return list(map(read, jaxpr.outvars))


@lru_cache(maxsize=256)
def _degree(program: Any, arguments: int) -> int:
    inputs = [_CONSTANT] * len(program.jaxpr.invars)
    inputs[-1 - arguments] = _AFFINE
    return _degrees(program.jaxpr, inputs)[0]


def is_linear(model: Model) -> bool:
    """Whether f and K are affine in x, and B does not read it."""
    limits = (model.field.dynamics, _AFFINE), (model.terminal, _AFFINE), (model.field.matrix, _CONSTANT)
    return all(_degree(f.program, len(f.arguments)) <= most for f, most in limits if isinstance(f, Function))


def has_kinks(model: Model) -> bool:
    """Whether f compares x with anything, as `where`, `abs`, `maximum` and ReLU do."""
    function = model.field.dynamics
    return _degree(function.program, len(function.arguments)) == _KINKED


def _has_rules(graph: Graph) -> bool:
    return any(
        isinstance(step.operation, Custom) or any(map(_has_rules, parts(step.operation))) for step in graph.steps
    )


@lru_cache(maxsize=256)
def _is_twice_differentiable(program: Any, arguments: int) -> bool:
    if not _has_rules(program.graph):
        return True

    def hessian(*inputs: Any) -> Any:
        def function(x: Any) -> Any:
            return program.evaluate((), *inputs[: -1 - arguments], x, *inputs[len(inputs) - arguments :])[0].sum()

        return jax.jacfwd(jax.value_and_grad(function))(inputs[-1 - arguments])

    try:
        jax.eval_shape(hessian, *program.graph.shapes)
    except (TypeError, ValueError, NotImplementedError):
        return False
    return True


def has_hessians(model: Model) -> bool:
    """A `custom_vjp`, or a rule that calls out of JAX, gives only the first derivatives that descent needs."""
    functions = model.field.dynamics, model.terminal, model.field.matrix
    return all(_is_twice_differentiable(f.program, len(f.arguments)) for f in functions if isinstance(f, Function))
