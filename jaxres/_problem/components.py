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

from .._numerics.arrays import float_dtype
from .graph import Custom, Graph, GraphStep, Kind, capture, sketch
from .primitives import ENTRYWISE

_MOST_STATES, _MOST_OPERATIONS = 6, 400  # Beyond these, compiling a loop for each component costs more than it saves.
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


def _known(value: Any) -> np.ndarray:
    return _each(lambda element: element, np.asarray(value))


def _is(value: Any, number: int) -> bool:
    return isinstance(value, np.generic) and value == number


def _apply(step: GraphStep, given: set[int], *values: Any) -> Any:
    """An entrywise step on scalars. Known zeros, as in a column of B, drop out.

    In a product they do so only beside an input, whose `id` is in `given`. Any other factor might be NaN or infinite.
    """
    name, dtype = step.name, step.kinds[0].dtype
    if name == "convert_element_type" and (_is(values[0], 0) or _is(values[0], 1)):
        return values[0].astype(dtype)
    if name in ("sin", "cos") and dtype == np.float64:
        return sine_and_cosine(values[0])[name == "cos"]
    if name in ("add", "add_any", "mul") and all(value.dtype == dtype for value in values):
        for known, other in (values, values[::-1]):
            if _is(known, 0) and (name != "mul" or id(other) in given):
                return known if name == "mul" else other
    return step.apply(*values)[0]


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


def _is_moot(name: str, value: Any) -> bool:
    """Whether a parameter of a step has no bearing on its value."""
    if name == "precision":
        return value is None or isinstance(value, tuple | jax.lax.Precision)  # Not an algorithm, which may round.
    return value is None or name.endswith("sharding") or name == "preferred_element_type"  # That shows in the dtypes.


def _is_known(step: GraphStep, operands: list[Kind]) -> bool:
    """Whether a rule here does exactly what the step does."""
    kinds = [*operands, *step.kinds]
    if not all(0 < kind.size <= _MOST_OPERATIONS and kind.dtype in _DTYPES for kind in kinds):
        return False
    if isinstance(step.operation, Custom):
        is_scalar = step.results == 1 and all(kind.shape == () for kind in kinds)
        return is_scalar and not step.operation.reverse and _operations(step.operation.primal) < math.inf
    if step.name == "convert_element_type" and jnp.issubdtype(kinds[1].dtype, jnp.integer):
        return not jnp.issubdtype(kinds[0].dtype, jnp.floating)  # Out of range, NumPy and XLA give different integers.
    if step.name not in _REARRANGING:
        return step.name in ENTRYWISE
    others = (item for item in step.parameters.items() if item[0] not in _keywords(step.name))
    return len({kind.dtype for kind in kinds}) == 1 and all(_is_moot(*item) for item in others)


def _operations(graph: Graph) -> float:
    """The scalar operations that a graph would become: infinitely many if it has a step with no rule here."""

    def count(step: GraphStep, operands: list[Kind]) -> float:
        if not _is_known(step, operands):
            return math.inf
        only_moves = step.name in _REARRANGING and step.name not in ("reduce_sum", "dot_general")
        return 0 if only_moves else max(kind.size for kind in (*operands, *step.kinds))

    return sum(count(*typed) for typed in graph.typed_steps())


def _evaluate(graph: Graph, arguments: list[np.ndarray], given: set[int]) -> list[np.ndarray]:
    """On arrays whose elements are scalars of JAX's, or known numbers."""

    def apply(step: GraphStep, operands: list[np.ndarray]) -> list[np.ndarray]:
        if step.name not in _REARRANGING:
            return [_each(partial(_apply, step, given), *operands)]
        results = _REARRANGING[step.name](*operands, **{key: step.parameters[key] for key in _keywords(step.name)})
        return results if isinstance(results, list) else [results]

    return graph.fold(arguments, lambda constant: _known(constant.value), apply)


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
        graph, closed_over = capture(lambda leaves, *point: jax.tree.unflatten(tree, leaves)(*point), (shapes, *point))
        if _operations(graph) + sum(shape.size for shape in shapes) > _MOST_OPERATIONS:
            return None
        kinds = graph.inputs[len(closed_over) :]

        def program(*arguments: list[Array]) -> list[Array]:
            arrays = [
                _each(scalars.__getitem__, np.arange(len(scalars)).reshape(kind.shape))
                for scalars, kind in zip(arguments, kinds, strict=True)
            ]
            given = {id(scalar) for group in arguments for scalar in group}
            return list(_evaluate(graph, [*map(_known, closed_over), *arrays], given)[0])

        flat = sketch(program, *([jax.ShapeDtypeStruct((), kind.dtype)] * kind.size for kind in kinds))
        sources, point_inputs = flat.sources(), range(len(flat.inputs))[-states - inputs :]
        readers = [[k for k, reached in enumerate(sources) if i in reached] for i in point_inputs]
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
