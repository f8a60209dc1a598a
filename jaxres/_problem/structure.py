"""What a model's traced programs show of its dependence on x and F: linearity, kinks, jumps and second derivatives."""

from collections.abc import Callable
from functools import wraps
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np

from .._numerics.arrays import T
from .field import Terminal
from .graph import Custom, Graph, GraphStep, Kind, parts
from .model import Model
from .primitives import CONTINUOUS, CUT, KINKED, LINEAR, PRODUCTS
from .program import Function, Program
from .smoothing import Smoothed

_CONSTANT, _AFFINE, _NONLINEAR = range(3)
_MODULUS = "modulus"  # Of a complex number. It is mostly squared, and then has no kink.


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


class _Dependence(NamedTuple):
    """Of a value, on the inputs that move."""

    degree: int  # What is not known to be affine counts as not being so.
    operations: frozenset[str] = frozenset()  # Those that they pass through on the way.

    @property
    def may_jump(self) -> bool:
        """An operation that is not known to be continuous counts as not being so."""
        is_signum = "div" in self.operations and bool(self.operations & {"abs", _MODULUS})  # As in v/|v|.
        return is_signum or not self.operations <= CONTINUOUS | {_MODULUS}


def _name(step: GraphStep, operands: list[Kind]) -> str:
    """Of the primitive of a step; or where the types give it another meaning, of that."""
    assert step.name is not None
    is_complex = any(kind.dtype in (np.complex64, np.complex128) for kind in operands)
    if step.name == "convert_element_type" and jnp.issubdtype(step.kinds[0].dtype, jnp.integer):
        return "floor"
    if is_complex and step.name == "abs":
        return _MODULUS
    return "atan2" if is_complex and step.name in CUT else step.name


def _operations(graph: Graph) -> set[str]:
    """All that may have a part in its values, at any depth."""
    found = set()
    for step, operands in graph.typed_steps():
        if step.name is not None:
            found.add(_name(step, operands))
        found.update(*map(_operations, parts(step.operation) if step.callee is None else [step.callee]))
    return found


def _degree_after(name: str, degrees: list[int]) -> int:
    is_linear = name in LINEAR or (name in PRODUCTS and _CONSTANT in degrees)
    return max(degrees) if is_linear or (name == "div" and degrees[1] == _CONSTANT) else _NONLINEAR


def _follow(graph: Graph, inputs: list[_Dependence]) -> list[_Dependence]:
    kinds = (operands for _, operands in graph.typed_steps())

    def apply(step: GraphStep, operands: list[_Dependence]) -> list[_Dependence]:
        operand_kinds, degrees = next(kinds), [operand.degree for operand in operands]
        if not any(degrees):
            return [_Dependence(_CONSTANT)] * step.results
        if step.callee is not None:
            found = _follow(step.callee, operands)
            # A custom rule need not be the derivative of what is computed.
            return found if step.name is not None else [value._replace(degree=_NONLINEAR) for value in found]
        name = _name(step, operand_kinds)
        earlier = (operand.operations for operand in operands)
        operations = frozenset([name]).union(*earlier, *map(_operations, parts(step.operation)))
        return [_Dependence(_degree_after(name, degrees), operations)] * step.results

    return graph.fold(inputs, lambda _: _Dependence(_CONSTANT), apply)


@_remembered
def _dependence(program: Program, moving: range) -> _Dependence:
    degrees = (_AFFINE if i in moving else _CONSTANT for i in range(len(program.graph.inputs)))
    return _follow(program.graph, list(map(_Dependence, degrees)))[0]


def _degree(program: Program, moving: range) -> int:
    return _dependence(program, moving).degree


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
    dynamics = model.field.dynamics
    return bool(_dependence(dynamics.program, dynamics.moving).operations & KINKED) or may_jump(model)


def may_jump(model: Model) -> bool:
    """Whether f, B or the running cost passes x or F through an operation that is not known to be continuous."""
    functions = [f for f in (model.field.dynamics, model.field.matrix, model.field.cost) if isinstance(f, Function)]
    return not model.is_map and any(_dependence(f.program, f.moving).may_jump for f in functions)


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
