"""Rewrites a small vector field to act on separate scalars, for a batch on a CPU.

XLA does not vectorise a loop that slices and concatenates a short state, nor one that calls the C library's sine. With
each component an array over the batch, and nothing but arithmetic between them, it vectorises them all.
"""

import inspect
import math
from collections.abc import Callable
from functools import cache, partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .arrays import float_dtype
from .unstable import Literal, bind

_MOST_STATES, _MOST_OPERATIONS = 6, 400  # Beyond these, compiling a loop for each component costs more than it saves.
_ELEMENTWISE = {
    "abs", "add", "add_any", "and", "atan", "atan2", "convert_element_type", "cos", "cosh", "div", "eq", "erf", "exp",
    "expm1", "ge", "gt", "integer_pow", "le", "log", "log1p", "logistic", "lt", "max", "min", "mul", "ne", "neg", "not",
    "or", "pow", "rsqrt", "select_n", "sign", "sin", "sinh", "sqrt", "square", "stop_gradient", "sub", "tan", "tanh",
}  # fmt: skip
_DTYPES = bool, np.int32, np.int64, np.float32, np.float64  # Narrower sums may be accumulated in a wider type.
_TERMS = 11  # Of each Taylor series: the next is below 1e-17 within π/2 of zero.
_PI_HEAD = math.floor(math.pi * 2**24) / 2**24  # Short enough for its multiples to be exact.
_PI_TAIL = math.pi - _PI_HEAD + math.sin(math.pi)


@jax.custom_jvp
def sine_and_cosine(x: Array) -> tuple[Array, Array]:
    """By their Taylor series about the nearest multiple of π. Right to 1e-15, or past 1e8 to the rounding of x."""
    turns = jnp.round(x * (1 / math.pi))
    rest = jnp.clip(x - turns * _PI_HEAD - turns * _PI_TAIL, -2, 2)
    sign = 1 - 2 * (turns - 2 * jnp.floor(turns / 2))

    def series(first: int) -> Any:
        terms = [(-1) ** k / math.factorial(2 * k + first) for k in reversed(range(_TERMS))]
        return reduce(lambda total, term: total * (rest * rest) + term, terms)

    # XLA repeats a product in every loop that reads it, but works out a quotient once.
    return rest * series(1) / sign, series(0) / sign


@sine_and_cosine.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    sine, cosine = sine_and_cosine(*primals)
    return (sine, cosine), (cosine * tangents[0], -sine * tangents[0])


def _each(function: Callable, *arrays: np.ndarray) -> np.ndarray:
    """An object array of `function` of each element. NumPy's own mapping would try to convert a tracer."""
    arrays = np.broadcast_arrays(*arrays)
    result = np.empty(arrays[0].shape, object)
    for index in np.ndindex(result.shape):
        result[index] = function(*(array[index] for array in arrays))
    return result


def _known(value: Any, atom: Any) -> np.ndarray:
    return _each(lambda element: element, np.asarray(value, atom.aval.dtype))


def _is(value: Any, number: int) -> bool:
    return isinstance(value, np.generic) and value == number


def _apply(eqn: Any, given: set[int], *values: Any) -> Any:
    """An elementwise equation on scalars. Known zeros, as in a column of B, drop out.

    In a product they do so only beside an input, whose `id` is in `given`. Any other factor might be NaN or infinite.
    """
    name, dtype = eqn.primitive.name, eqn.outvars[0].aval.dtype
    if name == "convert_element_type" and (_is(values[0], 0) or _is(values[0], 1)):
        return values[0].astype(dtype)
    if name in ("sin", "cos") and dtype == np.float64:
        return sine_and_cosine(values[0])[name == "cos"]
    if name in ("add", "add_any", "mul") and all(atom.aval.dtype == dtype for atom in eqn.invars):
        for known, other in (values, values[::-1]):
            if _is(known, 0) and (name != "mul" or id(other) in given):
                return known if name == "mul" else other
    result = bind(eqn.primitive, eqn.params, *values)
    return result[0] if eqn.primitive.multiple_results else result


def _broadcast(array: np.ndarray, *, shape: tuple, broadcast_dimensions: tuple) -> np.ndarray:
    new = tuple(axis for axis in range(len(shape)) if axis not in broadcast_dimensions)
    return np.broadcast_to(np.expand_dims(array.transpose(np.argsort(broadcast_dimensions)), new), shape)


def _slice(array: Any, *, start_indices: tuple, limit_indices: tuple, strides: tuple | None) -> np.ndarray:
    return array[(*map(slice, start_indices, limit_indices, strides or [1] * array.ndim), ...)]


def _pad(array: np.ndarray, value: np.ndarray, *, padding_config: tuple) -> np.ndarray:
    index = np.arange(array.size).reshape(array.shape)
    for axis, ((low, high, gap), n) in enumerate(zip(padding_config, array.shape, strict=True)):
        source, between = np.divmod(np.arange(-low, n + gap * (n - 1) + high), gap + 1)
        index = np.insert(index, n, -1, axis).take(np.where(between | (source < 0), n, np.minimum(source, n)), axis)
    return _each([*array.flat, *value.flat].__getitem__, index)


def _sum(array: np.ndarray, *, axes: tuple) -> np.ndarray:
    terms = np.moveaxis(array, axes, range(len(axes)))
    terms = terms.reshape(-1, *terms.shape[len(axes) :])
    return reduce(partial(_each, jnp.add), (terms[i, ...] for i in range(len(terms))))


def _contract(left: np.ndarray, right: np.ndarray, *, dimension_numbers: tuple) -> np.ndarray:
    """`dot_general`, which sums over its first pair of axes and keeps the second pair in front."""
    summed, shared = dimension_numbers
    leading = len(summed[0]) + len(shared[0])
    left, right = (np.moveaxis(a, (*summed[i], *shared[i]), range(leading)) for i, a in enumerate((left, right)))
    left, right = left[(..., *[None] * (right.ndim - leading))], np.expand_dims(right, tuple(range(leading, left.ndim)))
    return _sum(_each(jnp.multiply, left, right), axes=tuple(range(len(summed[0]))))


def _reshape(array: np.ndarray, *, new_sizes: tuple, dimensions: tuple | None) -> np.ndarray:
    return (array if dimensions is None else array.transpose(dimensions)).reshape(new_sizes)


_REARRANGING: dict[str, Callable] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *arrays, dimension: np.concatenate(arrays, dimension),
    "dot_general": _contract,
    "pad": _pad,
    "reduce_sum": _sum,
    "reshape": _reshape,
    "rev": lambda array, *, dimensions: np.flip(array[..., None], tuple(dimensions))[..., 0],
    "slice": _slice,
    "split": lambda array, *, sizes, axis: np.split(array, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda array, *, dimensions: np.squeeze(array, tuple(dimensions)),
    "stack": lambda *arrays, axis: np.stack(arrays, axis),
    "transpose": lambda array, *, permutation: np.transpose(array, permutation),
    "unstack": lambda array, *, axis: [part.squeeze(axis) for part in np.split(array, array.shape[axis], axis)],
}


@cache
def _keywords(name: str) -> list[str]:
    parameters = inspect.signature(_REARRANGING[name]).parameters.values()
    return [parameter.name for parameter in parameters if parameter.kind == parameter.KEYWORD_ONLY]


def _is_moot(eqn: Any, name: str) -> bool:
    """Whether a parameter of an equation has no bearing on its value."""
    value = eqn.params[name]
    if name == "precision":
        return value is None or isinstance(value, tuple | jax.lax.Precision)  # Not an algorithm, which may round.
    return value is None or name.endswith("sharding") or name == "preferred_element_type"  # That shows in the dtypes.


def _is_elementwise(eqn: Any) -> bool:
    if eqn.primitive.name != "custom_jvp_call":
        return eqn.primitive.name in _ELEMENTWISE
    scalar = len(eqn.outvars) == 1 and all(atom.aval.shape == () for atom in (*eqn.invars, *eqn.outvars))
    return scalar and _operations(eqn.params["call_jaxpr"].jaxpr) < math.inf


def _is_known(eqn: Any) -> bool:
    """Whether a rule here does exactly what the equation does."""
    name, dtypes = eqn.primitive.name, [atom.aval.dtype for atom in (*eqn.invars, *eqn.outvars)]
    if name == "convert_element_type" and jnp.issubdtype(dtypes[1], jnp.integer):
        return not jnp.issubdtype(dtypes[0], jnp.floating)  # Out of range, NumPy and XLA give different integers.
    if name not in _REARRANGING:
        return _is_elementwise(eqn)
    return len(set(dtypes)) == 1 and all(_is_moot(eqn, key) for key in eqn.params.keys() - _keywords(name))


def _evaluate(closed: Any, arguments: list[np.ndarray], given: set[int]) -> list[np.ndarray]:
    jaxpr = closed.jaxpr
    values = dict(
        zip([*jaxpr.constvars, *jaxpr.invars], [*map(_known, closed.consts, jaxpr.constvars), *arguments], strict=True)
    )

    def read(atom: Any) -> np.ndarray:
        return _known(atom.val, atom) if isinstance(atom, Literal) else values[atom]

    for eqn in jaxpr.eqns:
        name, operands = eqn.primitive.name, list(map(read, eqn.invars))
        results: Any
        if name == "jit":
            results = _evaluate(eqn.params["jaxpr"], operands, given)
        elif name in _REARRANGING:
            results = _REARRANGING[name](*operands, **{key: eqn.params[key] for key in _keywords(name)})
        else:
            results = _each(partial(_apply, eqn, given), *operands)
        values.update(zip(eqn.outvars, results if isinstance(results, list) else [results], strict=True))
    return list(map(read, jaxpr.outvars))


def _operations(jaxpr: Any) -> float:
    """The scalar operations that a program would become: infinitely many if it has no rule here."""

    def count(eqn: Any) -> float:
        name, avals = eqn.primitive.name, [atom.aval for atom in (*eqn.invars, *eqn.outvars)]
        if name == "jit":
            return _operations(eqn.params["jaxpr"].jaxpr)
        if not _is_known(eqn) or not all(0 < aval.size <= _MOST_OPERATIONS and aval.dtype in _DTYPES for aval in avals):
            return math.inf
        return max(a.size for a in avals) if name not in _REARRANGING or name in ("reduce_sum", "dot_general") else 0

    return sum(map(count, jaxpr.eqns))


def _readers(jaxpr: Any, variable: Any) -> list[int]:
    """The outputs that depend on `variable`."""
    reached = {id(variable)}
    for eqn in jaxpr.eqns:
        if not reached.isdisjoint(map(id, eqn.invars)):
            reached.update(map(id, eqn.outvars))
    return [k for k, output in enumerate(jaxpr.outvars) if id(output) in reached]


class Components(NamedTuple):
    """A field (t, x, F) -> ẋ in which x, F and ẋ are lists, and each of their items is an array over the lanes."""

    program: Callable[..., list[Array]]
    parameters: list[list[Array]]
    readers: list[list[int]]  # For each component of x and then of F, those of ẋ that depend on it.

    @classmethod
    def of(cls, field: Any, batched: tuple[bool, ...], states: int, inputs: int, lanes: int) -> "Components | None":
        """None for a field that is large, or does more than arithmetic. Its `batched` leaves have the lanes first."""
        if states > _MOST_STATES:
            return None
        leaves, tree = jax.tree.flatten(field)
        shapes = [
            jax.ShapeDtypeStruct(leaf.shape[flag:], leaf.dtype) for leaf, flag in zip(leaves, batched, strict=True)
        ]
        point = [jax.ShapeDtypeStruct(shape, float_dtype()) for shape in ((), (states,), (inputs,))]
        closed = jax.make_jaxpr(lambda leaves, *point: jax.tree.unflatten(tree, leaves)(*point))(shapes, *point)
        if _operations(closed.jaxpr) + sum(shape.size for shape in shapes) > _MOST_OPERATIONS:
            return None

        def program(*arguments: list[Array]) -> list[Array]:
            arrays = [
                _each(scalars.__getitem__, np.arange(len(scalars)).reshape(aval.shape))
                for scalars, aval in zip(arguments, closed.in_avals, strict=True)
            ]
            return list(_evaluate(closed, arrays, {id(scalar) for group in arguments for scalar in group})[0])

        scalars = [[jax.ShapeDtypeStruct((), aval.dtype)] * aval.size for aval in closed.in_avals]
        flat = jax.make_jaxpr(program)(*scalars).jaxpr
        readers = [_readers(flat, variable) for variable in flat.invars[-states - inputs :]]
        spread = (jnp.broadcast_to(leaf, (lanes, *shape.shape)) for leaf, shape in zip(leaves, shapes, strict=True))
        # Under `jit`, JAX differentiates the program once, not at each of its uses.
        return cls(
            jax.jit(jax.vmap(program)), [list(leaf.reshape(lanes, leaf.size // lanes).T) for leaf in spread], readers
        )

    def __call__(self, t: Array, x: list[Array], force: list[Array]) -> list[Array]:
        return self.program(*self.parameters, [t], x, force)

    def transposes(self, slope: Callable, nodes: Array, stages: list, force: list) -> tuple[Callable, Callable]:
        """Pull rows back through `slope`: to the state at one stage, and to the forcing at all of them.

        The Jacobian's nonzero entries are worked out once, for all the stages and rows.
        """
        point, d = [*stages, *force], len(stages)

        def column(j: int) -> list[Array]:
            def along(value: Array) -> list[Array]:
                moved = [*point[:j], value, *point[j + 1 :]]
                return jax.vmap(slope)(nodes, moved[:d], moved[d:])

            return jax.jvp(along, (point[j],), (jnp.ones_like(point[j]),))[1]

        columns = list(map(column, range(len(point))))

        def pull_back(j: int, stage: Any, rows: list[Array]) -> Array:
            terms = [columns[j][k][stage][..., None, :] * rows[k] for k in self.readers[j]]
            return reduce(jnp.add, terms) if terms else jnp.zeros_like(rows[0])

        return (
            lambda i, rows: [pull_back(j, i, rows) for j in range(d)],
            lambda rows: [pull_back(j, slice(None), rows) for j in range(d, len(point))],
        )
