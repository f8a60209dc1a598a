"""A traced program as plain, immutable data: the one definition of "the same model".

A jaxpr will not do. It does not pickle, it shares NumPy arrays with the user, and it holds custom derivative rules as
Python functions that are traced later, with whatever they close over then. A `Graph` holds copies and traced rules, and
no names. Equal graphs compute the same thing, because the graph is what gets evaluated.

Only `_capture` reads a jaxpr. Evaluation, and every analysis or rewriting of a model, is a `Graph.fold`.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._numerics import unstable
from .._numerics.unstable import bind
from .primitives import CALLS

_MOST_ORDERS = 4  # Of rules that never repeat. The second derivative of a solve takes the third of the dynamics.
_INLINED = {"jit": "jaxpr", "custom_vmap_call": "call"}  # A batching rule only says how to do the same thing faster.
_CUSTOM = "custom_jvp_call", "custom_vjp_call"


class Kind(NamedTuple):
    """Of an array."""

    shape: tuple[int, ...]
    dtype: Any

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def __repr__(self) -> str:
        """A store's fingerprint spells out the inputs of a graph in this way."""
        return repr(tuple(self))


@dataclass(frozen=True, slots=True)
class Constant:
    shape: tuple[int, ...]
    dtype: Any
    data: bytes

    @classmethod
    def of(cls, value: Any, dtype: Any) -> "Constant":
        if jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
            with unstable.eval_context():
                array = np.asarray(jax.random.key_data(value))
        else:
            array = np.asarray(value, dtype)
        return cls(array.shape, dtype, array.tobytes())

    @property
    def value(self) -> Any:
        if jax.dtypes.issubdtype(self.dtype, jax.dtypes.prng_key):
            words: Any = np.ndarray(self.shape, np.uint32, self.data)
            return jax.random.wrap_key_data(words, dtype=self.dtype)
        return np.ndarray(self.shape, self.dtype, self.data)[()]


Operand = int | Constant  # Values are numbered: the inputs, then the results of each step.


class GraphStep(NamedTuple):
    operation: "Primitive | Custom"
    operands: tuple[Operand, ...]
    kinds: tuple[Kind, ...]  # Of its results.

    @property
    def results(self) -> int:
        return len(self.kinds)

    @property
    def name(self) -> str | None:
        """Of its primitive, if it is one."""
        return self.operation.primitive.name if isinstance(self.operation, Primitive) else None

    @property
    def parameters(self) -> dict[str, Any]:
        return dict(self.operation.parameters) if isinstance(self.operation, Primitive) else {}

    @property
    def callee(self) -> "Graph | None":
        """The graph that gives its results from its operands, if it is no more than a call."""
        if isinstance(self.operation, Custom):
            return self.operation.primal
        return next(iter(parts(self.operation)), None) if self.name in CALLS else None

    def apply(self, *operands: Any) -> list[Any]:
        """For a step that is not part of a custom rule."""
        return self.operation((), *operands)


@dataclass(frozen=True, slots=True)
class Graph:
    inputs: tuple[Kind, ...]
    steps: tuple[GraphStep, ...]
    outputs: tuple[Operand, ...]

    @property
    def shapes(self) -> list[jax.ShapeDtypeStruct]:
        return [jax.ShapeDtypeStruct(*pair) for pair in self.inputs]

    def fold(self, inputs: Sequence[Any], constant: Callable, apply: Callable) -> list[Any]:
        """The outputs, given what a constant stands for and what `apply(step, operands)` makes of each step."""
        values = list(inputs)

        def read(operands: tuple[Operand, ...]) -> list[Any]:
            return [values[operand] if isinstance(operand, int) else constant(operand) for operand in operands]

        for step in self.steps:
            values += apply(step, read(step.operands))
        return read(self.outputs)

    def evaluate(self, enclosing: tuple["Custom", ...], *inputs: Any) -> list[Any]:
        """`enclosing` lists the functions whose rules this graph is part of."""
        return self.fold(inputs, lambda c: c.value, lambda step, operands: step.operation(enclosing, *operands))

    def typed_steps(self) -> list[tuple[GraphStep, list[Kind]]]:
        """Each step, with the kinds of its operands."""
        found: list[tuple[GraphStep, list[Kind]]] = []

        def note(step: GraphStep, operands: list[Kind]) -> tuple[Kind, ...]:
            found.append((step, operands))
            return step.kinds

        self.fold(self.inputs, _kind, note)
        return found

    @property
    def output_shapes(self) -> list[jax.ShapeDtypeStruct]:
        return [jax.ShapeDtypeStruct(*kind) for kind in self.fold(self.inputs, _kind, lambda step, _: step.kinds)]

    def sources(
        self, visit: Callable[[GraphStep, list[set[int]]], None] = lambda step, operands: None
    ) -> list[set[int]]:
        """For each output, the inputs that reach it. `visit` is given the same for the operands of each step."""

        def reach(step: GraphStep, operands: list[set[int]]) -> list[set[int]]:
            visit(step, operands)
            return [set().union(*operands)] * step.results

        return self.fold([{i} for i in range(len(self.inputs))], lambda _: set(), reach)


def _kind(value: Any) -> Kind:
    """Of anything with a shape and a dtype. A token, which orders effects, has neither."""
    return Kind(getattr(value, "shape", ()), getattr(value, "dtype", None))


@dataclass(frozen=True, slots=True)
class Body:
    """A program that is a parameter of a primitive, such as the body of a loop."""

    graph: Graph
    closed: bool

    def jaxpr(self, enclosing: tuple["Custom", ...]) -> Any:
        function = partial(self.graph.evaluate, enclosing)
        traced = jax.make_jaxpr(function)(*self.graph.shapes)
        if traced.consts:  # Only `jit` may keep arrays of its own.
            traced = jax.make_jaxpr(jax.jit(function))(*self.graph.shapes)
        return traced if self.closed else traced.jaxpr


@dataclass(frozen=True, slots=True)
class Primitive:
    primitive: Any
    parameters: tuple[tuple[str, Any], ...] = field(hash=False)  # Not all of them have a hash.

    def __call__(self, enclosing: tuple["Custom", ...], *operands: Any) -> list[Any]:
        if self.primitive.name == "pow" and isinstance(operands[1], jax.Array):
            return [_power(*operands)]
        thaw = partial(_map_parameter, lambda value: value.jaxpr(enclosing) if isinstance(value, Body) else value)
        results = bind(self.primitive, {name: thaw(value) for name, value in self.parameters}, *operands)
        return results if self.primitive.multiple_results else [results]


@dataclass(frozen=True, slots=True)
class Custom:
    """A function with a `custom_jvp` or a `custom_vjp`."""

    reverse: bool
    primal: Graph
    # The rule's graph; or which enclosing function this one is, as most rules call their own; or why there is no rule.
    rule: Graph | int | str
    skips_zeros: bool = False  # The rule was told of symbolic zeros, so it may have left their terms out.

    def __call__(self, enclosing: tuple["Custom", ...], *operands: Any) -> list[Any]:
        if isinstance(self.rule, int):
            return enclosing[self.rule](enclosing[: self.rule], *operands)

        def rule(*inputs: Any) -> tuple[list[Any], list[Any]]:
            if not isinstance(self.rule, Graph):
                raise NotImplementedError(self.rule)
            outputs, count = self.rule.evaluate((*enclosing, self), *inputs), len(self.primal.outputs)
            return outputs[:count], outputs[count:]

        def primal(*inputs: Any) -> list[Any]:
            return self.primal.evaluate((), *inputs)

        def seeded(inputs: Any, seeds: Any) -> tuple[list[Any], list[Any]]:
            if self.skips_zeros:
                return _without_zero_terms(partial(rule, *inputs), _inexact(seeds))
            return rule(*inputs, *_inexact(seeds))

        def forward(*inputs: Any) -> Any:
            inputs = jax.custom_derivatives.custom_vjp_primal_tree_values(inputs) if self.skips_zeros else inputs
            zeros = [np.zeros(out.shape, out.dtype) for out in _inexact(jax.eval_shape(primal, *inputs))]
            return rule(*inputs, *zeros)[0], inputs

        def backward(inputs: Any, cotangents: Any) -> Any:
            return tuple(_spread(inputs, seeded(inputs, cotangents)[1], lambda _: None))

        def jvp(inputs: Any, tangents: Any) -> Any:
            outputs, changes = seeded(inputs, tangents)
            return outputs, _spread(outputs, changes, lambda out: np.zeros(out.shape, jax.dtypes.float0))

        function: Any = (jax.custom_vjp if self.reverse else jax.custom_jvp)(_batchable(primal, self.primal))
        if self.reverse:
            function.defvjp(forward, backward, symbolic_zeros=self.skips_zeros)
        else:
            function.defjvp(jvp, symbolic_zeros=self.skips_zeros)
        return function(*operands)


def _without_zero_terms(rule: Callable, seeds: list[Any]) -> tuple[list[Any], list[Any]]:
    """`rule(*seeds)`, without the terms of those seeds that are symbolic zeros. Those may be 0 × ∞, or 0 × NaN.

    The rule was traced with every term. It is linear in the seeds, so its derivative by the others is what is left.
    """
    moving = {i: seed for i, seed in enumerate(seeds) if not isinstance(seed, unstable.SymbolicZero)}
    if len(moving) == len(seeds):
        return rule(*seeds)
    zeros = [np.zeros(seed.shape, seed.dtype) for seed in seeds]

    def changes(given: dict[int, Any]) -> tuple[list[Any], list[Any]]:
        return rule(*(given.get(i, zero) for i, zero in enumerate(zeros)))[::-1]

    _, found, outputs = jax.jvp(changes, ({i: zeros[i] for i in moving},), (moving,), has_aux=True)
    return outputs, found


def _batchable(function: Callable, graph: Graph) -> Callable:
    """Code outside JAX may rely on a `custom_vmap`, which a graph does not keep. It is then called lane by lane."""
    unbatched = any(dict(p.parameters).get("vmap_method", "") is None for p in primitives(graph))
    return jax.custom_batching.sequential_vmap(function) if unbatched else function


def _inexact(values: Sequence[Any]) -> list[Any]:
    return [value for value in values if jnp.issubdtype(value.dtype, jnp.inexact)]


def _spread(like: Sequence[Any], inexact: Sequence[Any], other: Callable) -> list[Any]:
    """Undoes `_inexact`."""
    rest = iter(inexact)
    return [next(rest) if _inexact([value]) else other(value) for value in like]


@jax.custom_jvp
def _power(x: Any, y: Any) -> Any:
    """x ** y. With JAX's own rule, the derivatives of a whole power beyond the y-th are 0 × ∞ at x = 0."""
    return jax.lax.pow(x, y)


@partial(_power.defjvp, symbolic_zeros=True)
def _(primals: tuple[Any, Any], tangents: tuple[Any, Any]) -> tuple[Any, Any]:
    (x, y), (dx, dy) = primals, tangents
    power = _power(x, y)
    terms = (
        []
        if isinstance(dx, unstable.SymbolicZero)
        else [y.astype(x.dtype) * _power(x, jnp.where(y == 0, y, y - 1)) * dx]
    )
    terms += [] if isinstance(dy, unstable.SymbolicZero) else [jnp.log(jnp.where(x == 0, 1, x)) * power * dy]
    return power, sum(terms[1:], terms[0])


def _map_parameter(function: Callable, value: Any) -> Any:
    if not isinstance(value, tuple):
        return function(value)
    items = [_map_parameter(function, item) for item in value]
    if all(new is old for new, old in zip(items, value, strict=True)):
        return value
    return type(value)(*items) if hasattr(value, "_fields") else tuple(items)


def parts(operation: Primitive | Custom) -> list[Graph]:
    """The graphs that an operation holds."""
    if isinstance(operation, Custom):
        return [graph for graph in (operation.primal, operation.rule) if isinstance(graph, Graph)]
    values = (value if isinstance(value, tuple) else (value,) for _, value in operation.parameters)
    return [item.graph for value in values for item in value if isinstance(item, Body)]


def primitives(graph: Graph) -> Iterator[Primitive]:
    """Every primitive in a graph, at any depth."""
    for operation, _, _ in graph.steps:
        if isinstance(operation, Primitive):
            yield operation
        for part in parts(operation):
            yield from primitives(part)


def _trace_rule(eqn: Any, reverse: bool) -> Any:
    """(inputs, tangents) -> (outputs, their tangents), or the same for cotangents in `reverse`."""
    inputs, outputs = (
        [jax.ShapeDtypeStruct(atom.aval.shape, atom.aval.dtype) for atom in atoms]
        for atoms in (eqn.invars, eqn.outvars)
    )
    held = eqn.params["num_consts"]  # What the function closes over, which its rule takes to be constant.

    def rule(operands: list[Any], seeds: list[Any]) -> list[Any]:
        def call(*moving: Any) -> tuple[list[Any], list[Any]]:
            results = bind(eqn.primitive, eqn.params, *operands[:held], *_spread(operands[held:], moving, lambda v: v))
            return _inexact(results), results

        moving, still = _inexact(operands[held:]), _inexact(operands[:held])
        if reverse:
            _, pull_back, results = jax.vjp(call, *moving, has_aux=True)
            return [*results, *map(jnp.zeros_like, still), *pull_back(seeds)]
        _, changes, results = jax.jvp(call, moving, seeds[len(still) :], has_aux=True)
        return [*results, *changes]

    return jax.make_jaxpr(rule)(inputs, _inexact(outputs if reverse else inputs))


def _custom(eqn: Any, enclosing: tuple | None) -> Custom | Primitive:
    reverse, primal = eqn.primitive.name == "custom_vjp_call", _capture(eqn.params["call_jaxpr"], None)
    if enclosing is None or len(enclosing) == _MOST_ORDERS:
        return Custom(reverse, primal, f"Custom derivative rules are followed to order {_MOST_ORDERS} at most.")
    try:
        traced = _trace_rule(eqn, reverse)
        outline = reverse, primal, _capture(traced, None)
    except Exception as error:  # As in JAX, a rule that is never used need not work.
        if eqn.params["symbolic_zeros"]:  # It may work when only some inputs move. Left in Python, it equals no other.
            return Primitive(eqn.primitive, tuple(eqn.params.items()))
        return Custom(
            reverse,
            primal,
            "A custom derivative rule of the problem could not be traced. If it closes over `args`, `x` or another "
            f"traced value, pass that to the function as an argument. It raised {type(error).__name__}: "
            + str(error).partition("\n")[0],
        )
    if outline in enclosing:
        return Custom(reverse, primal, enclosing.index(outline))
    rule = _capture(traced, (*enclosing, outline))
    # A reverse rule need have no derivative of its own, and one that calls out of JAX has none.
    opaque = reverse and any("call" in step.primitive.name or parts(step) for step in primitives(rule))
    return Custom(reverse, primal, rule, eqn.params["symbolic_zeros"] and not opaque)


def as_body(enclosing: tuple | None, value: Any) -> Any:
    """A jaxpr that needs nothing but arrays as a `Body`, and anything else as it is."""
    if not isinstance(value, unstable.Jaxpr | unstable.ClosedJaxpr):
        return value
    jaxpr: Any = getattr(value, "jaxpr", value)
    is_whole = len(jaxpr.constvars) == len(getattr(value, "consts", ()))
    if is_whole and all(isinstance(var.aval, unstable.ShapedArray) for var in jaxpr.invars):
        return Body(_capture(value, enclosing), isinstance(value, unstable.ClosedJaxpr))
    return value


def _literal(atom: Any) -> Constant:
    return Constant.of(atom.val, atom.aval.dtype)


def _capture(traced: Any, enclosing: tuple | None, arrays: list[Any] | None = None) -> Graph:
    """`enclosing` outlines the rules that lead here, or is None where rules do not matter.

    Closed-over arrays are added to `arrays` and become the first inputs. Without that list they become constants.
    """
    inputs = [_kind(var.aval) for var in getattr(traced, "jaxpr", traced).invars]
    steps: list[GraphStep] = []
    leading: list[Any] = []
    count = len(inputs)

    def closed_over(value: Any, aval: Any) -> Operand:
        if arrays is None:
            return Constant.of(value, aval.dtype)
        arrays.append(value if isinstance(value, jax.Array) else np.array(value, aval.dtype))
        leading.append(_kind(aval))
        return -len(arrays)

    def walk(closed: Any, operands: Sequence[Operand]) -> tuple[Operand, ...]:
        nonlocal count
        jaxpr, consts = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
        names = {var: closed_over(value, var.aval) for var, value in zip(jaxpr.constvars, consts, strict=True)}
        names.update(zip(jaxpr.invars, operands, strict=True))

        def read(atoms: Sequence[Any]) -> tuple[Operand, ...]:
            return tuple(_literal(atom) if isinstance(atom, unstable.Literal) else names[atom] for atom in atoms)

        for eqn in jaxpr.eqns:
            name, results = eqn.primitive.name, len(eqn.outvars)
            if name in _INLINED:
                names.update(zip(eqn.outvars, walk(eqn.params[_INLINED[name]], read(eqn.invars)), strict=True))
                continue
            operation: Primitive | Custom
            if name in _CUSTOM:
                operation = _custom(eqn, enclosing)
            elif "flatten" in eqn.params:  # Made with Equinox, whose parameters refer to each other by identity.
                operation = Primitive(eqn.primitive, tuple(eqn.params.items()))
            else:
                freeze = partial(_map_parameter, partial(as_body, enclosing))
                operation = Primitive(eqn.primitive, tuple((key, freeze(value)) for key, value in eqn.params.items()))
            steps.append(GraphStep(operation, read(eqn.invars), tuple(_kind(var.aval) for var in eqn.outvars)))
            names.update(zip(eqn.outvars, range(count, count + results), strict=True))
            count += results
        return read(jaxpr.outvars)

    def renumbered(operands: tuple[Operand, ...]) -> tuple[Operand, ...]:
        return tuple((i + len(leading) if i >= 0 else -1 - i) if isinstance(i, int) else i for i in operands)

    outputs = walk(traced, range(count))
    if leading:
        steps, outputs = [step._replace(operands=renumbered(step.operands)) for step in steps], renumbered(outputs)
    return Graph((*leading, *inputs), tuple(steps), outputs)


def capture(function: Callable[..., Any], inputs: Sequence[Any]) -> tuple[Graph, tuple[Any, ...]]:
    """The graph of `function`, and copies of the arrays that it closes over, which are the graph's first inputs."""
    arrays: list[Any] = []
    # The lambda defeats JAX's own cache of traces, which would not notice a changed global.
    return _capture(jax.make_jaxpr(lambda *values: function(*values))(*inputs), (), arrays), tuple(arrays)


def sketch(function: Callable[..., Any], *inputs: Any) -> Graph:
    """The graph of `function` without its custom rules, which is quick to make, and enough to see what it computes."""
    return _capture(jax.make_jaxpr(function)(*inputs), None, [])


def without_python_rules(graph: Graph) -> Graph:
    """If it holds a rule that had to be left in Python, the whole as one function with a reverse rule."""
    if not any(step.primitive.name in _CUSTOM for step in primitives(graph)):
        return graph
    function, inputs = partial(graph.evaluate, ()), graph.shapes

    def rule(operands: list[Any], seeds: list[Any]) -> list[Any]:
        def call(*moving: Any) -> tuple[list[Any], list[Any]]:
            results = function(*_spread(operands, moving, lambda value: value))
            return _inexact(results), results

        _, pull_back, results = jax.vjp(call, *_inexact(operands), has_aux=True)
        return [*results, *pull_back(seeds)]

    primal, outputs = jax.make_jaxpr(function, return_shape=True)(*inputs)
    whole = Custom(True, _capture(primal, None), _capture(jax.make_jaxpr(rule)(inputs, _inexact(outputs)), None))
    count = len(inputs)
    call = GraphStep(whole, tuple(range(count)), tuple(map(_kind, outputs)))
    return Graph(graph.inputs, (call,), tuple(range(count, count + len(outputs))))
