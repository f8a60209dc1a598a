"""What a model's traced programs show of its dependence on x and F: linearity, kinks, jumps and second derivatives."""

from collections.abc import Callable
from functools import wraps
from typing import Any
from weakref import WeakKeyDictionary

import jax

from .._numerics.arrays import T
from .._numerics.unstable import Literal, jaxprs_in_params
from .field import Terminal
from .graph import Custom, Graph, Step, parts
from .model import Model
from .program import Function, Program
from .smoothing import Smoothed

_CONSTANT, _AFFINE, _SMOOTH, _KINKED = range(4)
_LINEAR = {
    "add", "add_any", "broadcast_in_dim", "complex", "concatenate", "conj", "copy", "cumsum", "dynamic_slice",
    "dynamic_update_slice", "fft", "gather", "imag", "neg", "pad", "real", "reduce_sum", "reshape", "rev", "scatter",
    "scatter-add", "select_n", "slice", "split", "squeeze", "stack", "sub", "transpose", "unstack",
}  # fmt: skip
_PRODUCTS = {"conv_general_dilated", "dot_general", "mul"}
_KINKS = {"abs", "clamp", "ge", "gt", "le", "lt", "max", "min", "reduce_max", "reduce_min", "sign", "sort"}
_JUMPS = {
    "argmax", "argmin", "atan2", "bitcast_convert_type", "ceil", "floor", "ge", "gt", "le", "le_to", "lt", "lt_to",
    "pure_callback", "rem", "round", "sign", "sort", "top_k",
}  # fmt: skip


def _remembered(function: Callable[[Program, range], T]) -> Callable[[Program, range], T]:
    """Keeps each answer for as long as its program lives, and no longer."""
    answers: WeakKeyDictionary[Program, dict[range, T]] = WeakKeyDictionary()

    @wraps(function)
    def wrapped(program: Program, moving: range) -> T:
        known = answers.setdefault(program, {})
        if moving not in known:
            known[moving] = function(program, moving)
        return known[moving]

    return wrapped


def _degrees(jaxpr: Any, inputs: list[int]) -> list[int]:
    """What is not known to be affine counts as not being so. An index or a condition that reads x is never affine."""
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(atom: Any) -> int:
        return _CONSTANT if isinstance(atom, Literal) else known.get(atom, _CONSTANT)

    for eqn in jaxpr.eqns:
        name, degrees = eqn.primitive.name, list(map(read, eqn.invars))
        inner = next(iter(jaxprs_in_params(eqn.params)), None)
        if inner is not None and len(inner.invars) == len(degrees) and len(inner.outvars) == len(eqn.outvars):
            least = _CONSTANT if name == "jit" else min(max(degrees, default=_CONSTANT) * _SMOOTH, _SMOOTH)
            known.update(zip(eqn.outvars, (max(least, degree) for degree in _degrees(inner, degrees)), strict=True))
            continue
        degree, kept = max(degrees, default=_CONSTANT), name in _LINEAR or (name == "div" and not degrees[1])
        kept |= name == "convert_element_type" and eqn.outvars[0].aval.dtype.kind in "fc"
        if degree and not kept and not (name in _PRODUCTS and min(degrees) == _CONSTANT):
            kinked = name in _KINKS and eqn.invars[0].aval.dtype.kind != "c"  # A complex modulus is mostly squared.
            degree = _KINKED if kinked else max(degree, _SMOOTH)
        known.update(dict.fromkeys(eqn.outvars, degree))
    return list(map(read, jaxpr.outvars))


@_remembered
def _degree(program: Any, moving: range) -> int:
    return _degrees(program.jaxpr, [_AFFINE if i in moving else _CONSTANT for i in range(len(program.graph.inputs))])[0]


def _functions(model: Model) -> list[Function]:
    ends = model.terminal.functions if isinstance(model.terminal, Terminal) else [model.terminal]
    along = [] if model.waypoints is None else model.waypoints.functions
    return [f.function if isinstance(f, Smoothed) else f for f in (*model.field.functions, *ends, *along)]


def is_linear(model: Model) -> bool:
    """Whether every function is affine in x and F, and B reads neither."""
    most = ((f, _CONSTANT if f is model.field.matrix else _AFFINE) for f in _functions(model))
    return all(_degree(f.program, f.moving) <= degree for f, degree in most)


def is_affine_in_force(model: Model) -> bool:
    """Whether F enters the dynamics and the running cost only as B(t, x) F, however they were stated."""
    takers = [f for f in (model.field.dynamics, model.field.cost) if isinstance(f, Function) and f.inputs]
    return not model.field.spends and all(_degree(f.program, f.moving[1:]) <= _AFFINE for f in takers)


def has_affine_limits(model: Model, in_state: bool) -> bool:
    """Whether any path inequality is affine in F, or `in_state` in x and F together."""
    if (limits := model.field.inequality) is None:
        return True
    return _degree(limits.program, limits.moving if in_state else limits.moving[1:]) <= _AFFINE


def has_kinks(model: Model) -> bool:
    """Whether f compares x or F with anything, as `where`, `abs`, `maximum` and ReLU do; or the field may jump."""
    if model.is_map:  # Its steps are exact, wherever they land.
        return False
    return _degree(model.field.dynamics.program, model.field.dynamics.moving) == _KINKED or may_jump(model)


def _operations(step: Step) -> set[str]:
    """The names of the primitives that make its value, at any depth. A cast to a whole number counts as a `floor`."""
    operation = step.operation
    if isinstance(operation, Custom):
        return set().union(*map(_operations, operation.primal.steps))
    name = operation.primitive.name
    if name == "convert_element_type" and dict(operation.parameters)["new_dtype"].kind in "iu":
        name = "floor"
    return {name}.union(*(_operations(inner) for part in parts(operation) for inner in part.steps))


@_remembered
def _may_jump(program: Any, moving: range) -> bool:
    used: set[str] = set()

    def apply(step: Step, moves: list[bool]) -> list[bool]:
        used.update(_operations(step) if any(moves) else ())
        return [any(moves)] * step.results

    program.graph.fold([i in moving for i in range(len(program.graph.inputs))], lambda _: False, apply)
    return bool(used & _JUMPS) or {"abs", "div"} <= used  # As in v/|v|.


def may_jump(model: Model) -> bool:
    """Whether f, B or the running cost passes x or F through an operation that is not continuous."""
    functions = model.field.dynamics, model.field.matrix, model.field.cost
    return not model.is_map and any(_may_jump(f.program, f.moving) for f in functions if isinstance(f, Function))


def _has_rules(graph: Graph) -> bool:
    return any(
        isinstance(step.operation, Custom) or any(map(_has_rules, parts(step.operation))) for step in graph.steps
    )


@_remembered
def _is_twice_differentiable(program: Any, moving: range) -> bool:
    if not _has_rules(program.graph):
        return True

    def hessian(*inputs: Any) -> Any:
        def function(point: Any) -> Any:
            return program.evaluate((), *inputs[: moving.start], *point, *inputs[moving.stop :])[0].sum()

        return jax.jacfwd(jax.value_and_grad(function))(inputs[moving.start : moving.stop])

    try:
        jax.eval_shape(hessian, *program.graph.shapes)
    except (TypeError, ValueError, NotImplementedError):
        return False
    return True


def has_hessians(model: Model) -> bool:
    """A `custom_vjp`, or a rule that calls out of JAX, gives only the first derivatives that descent needs."""
    return all(_is_twice_differentiable(f.program, f.moving) for f in _functions(model))
