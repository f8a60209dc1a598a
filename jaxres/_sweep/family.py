"""A family of problems, traced once into a function from parameters to a model."""

import inspect
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._numerics.arrays import float_dtype
from .._numerics.compile import sources_of
from .._numerics.driver import in_blocks, kernel, on_host, running, to_host
from .._numerics.placement import on_accelerator
from .._problem.callables import explain
from .._problem.graph import Graph, primitives
from .._problem.model import Model
from .._problem.problem import Problem, as_model
from .._problem.program import Program, trace_program

_BLOCK = 256  # Points in one call.
_LAPACK = {
    "cholesky", "eig", "eigh", "geqrf", "geqp3", "hessenberg", "householder_product", "lu", "qr", "schur", "svd",
    "triangular_solve", "tridiagonal", "tridiagonal_solve",
}  # fmt: skip


def calls_lapack(graph: Graph) -> bool:
    return any(operation.primitive.name in _LAPACK for operation in primitives(graph))


def check_keywords(family: Any, names: tuple[str, ...], argument: str) -> None:
    if isinstance(family, Problem) or not callable(family):
        raise TypeError(
            "`family` must be a function from keywords to a Problem, such as `jaxres.systems.harmonic`, "
            f"but got {type(family).__name__}."
        )
    signature = inspect.signature(family)
    try:
        signature.bind(**dict.fromkeys(names))
    except TypeError as error:
        raise TypeError(
            f"`{argument}` has the keywords {list(names)}, but `family` takes {list(signature.parameters)}: {error}. "
            "Rename them, or fix other arguments with `functools.partial`."
        ) from None


class Family(eqx.Module):
    """Compares by structure, as a `Function` does, so that the same family never compiles twice."""

    program: Program = eqx.field(static=True)
    layout: Any = eqx.field(static=True)
    closed_over: tuple[Array, ...]
    orders: tuple[int, ...] = eqx.field(static=True, default=())  # Of its limits, once shooting has read them.

    @classmethod
    def trace(cls, family: Callable[..., Problem], names: tuple[str, ...]) -> "Family":
        layouts = []

        def source(point: Array) -> list[Array]:
            problem = family(**{name: point[i] for i, name in enumerate(names)})
            if not isinstance(problem, Problem):
                raise TypeError(f"`family` must return a `jaxres.Problem`, but returned {type(problem).__name__}.")
            leaves, layout = jax.tree.flatten(as_model(problem))
            layouts.append(layout)
            return leaves

        try:
            program, consts = trace_program(source, (jax.ShapeDtypeStruct((len(names),), float_dtype()),))
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise explain("family", error, f"`family({', '.join(names)})` with traced floats") from error
        return cls(program, layouts[0], consts)

    def __reduce__(self) -> tuple[Any, ...]:
        # The tree structure of an Equinox module does not survive pickling, but a module does.
        return _restore, (self.program, jax.tree.map(lambda _: 0, self.outline), self.closed_over, self.orders)

    def __call__(self, point: Float[Array, " k"]) -> Model:
        if on_host():
            return model_at(self, point)
        return jax.tree.unflatten(self.layout, self.program.evaluate(self.closed_over, point))

    @property
    def runs_in_turn(self) -> bool:
        """On a CPU, a family whose functions call LAPACK does, as large batches of that can deadlock."""
        programs = self.program, *sources_of(self.outline)
        return not on_accelerator() and any(calls_lapack(program.graph) for program in programs)  # type: ignore[attr-defined]

    def mapped(self, function: Callable, axis: int = 0) -> Callable:
        """`jax.vmap`, or a loop if it `runs_in_turn`."""
        if not self.runs_in_turn:
            return jax.vmap(function, axis, axis)

        def in_turn(*rows: Any) -> Any:
            found = jax.lax.map(
                lambda row: function(*row), jax.tree.map(lambda leaf: jnp.moveaxis(leaf, axis, 0), rows)
            )
            return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, axis), found)

        return in_turn

    @property
    def outline(self) -> Model:
        """The model, with shapes in place of arrays."""
        return jax.tree.unflatten(self.layout, self.program.output_shapes)


def _restore(program: Program, skeleton: Model, closed_over: tuple[Array, ...], orders: tuple[int, ...]) -> Family:
    return Family(program, jax.tree.structure(skeleton), closed_over, orders)


@kernel
def model_at(family: Family, point: Float[Array, " k"]) -> Model:
    return family(point)


@kernel
def _units(family: Family, points: Float[Array, "n k"]) -> Any:
    return jax.vmap(lambda point: family(point).unit)(points)


def cost_units(family: Family, points: Any) -> Any:
    """What the cost of each point's model is multiplied by to give the user's."""
    with running(host=True):
        return in_blocks(_units, _BLOCK, to_host(family), points)
