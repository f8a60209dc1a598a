"""Whether a problem is linear, read off its traced programs. It then has one minimum, and needs no second start."""

from functools import lru_cache
from typing import Any

from jax.extend import core

from .model import Model
from .program import Function

_CONSTANT, _AFFINE, _OTHER = 0, 1, 2  # Degrees in x.
_LINEAR = {
    "add", "add_any", "broadcast_in_dim", "concatenate", "copy", "cumsum", "dynamic_slice", "dynamic_update_slice",
    "fft", "gather", "neg", "pad", "reduce_sum", "reshape", "rev", "scatter", "scatter-add", "select_n", "slice",
    "split", "squeeze", "stack", "sub", "transpose", "unstack",
}  # fmt: skip
_PRODUCTS = {"conv_general_dilated", "dot_general", "mul"}


def _degrees(jaxpr: Any, inputs: list[int]) -> list[int]:
    """What is not known to be affine counts as not being so. An index or a condition that reads x is never affine."""
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(atom: Any) -> int:
        return _CONSTANT if isinstance(atom, core.Literal) else known.get(atom, _CONSTANT)

    for eqn in jaxpr.eqns:
        name, degrees = eqn.primitive.name, list(map(read, eqn.invars))
        if name == "jit":
            known.update(zip(eqn.outvars, _degrees(eqn.params["jaxpr"].jaxpr, degrees), strict=True))
            continue
        kept = name in _LINEAR or (name == "div" and not degrees[1])
        kept |= name == "convert_element_type" and eqn.outvars[0].aval.dtype.kind in "fc"
        degree = sum(degrees) if name in _PRODUCTS else max(degrees, default=_CONSTANT) * (1 if kept else _OTHER)
        known.update(dict.fromkeys(eqn.outvars, min(degree, _OTHER)))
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
