"""The solution at the nodes of a set of windows, and the model's derivatives there."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._numerics.arrays import Scalar
from .._numerics.driver import in_blocks, kernel, on_host, scan, xp
from .._problem.model import Force, Model, State
from .lobatto import INSIDE
from .rule import Rule

DENSE = 160  # The most states, or inputs, for which a window's matrix is factorised: beyond, iterating is quicker.
_SMALL = 48  # Up to this many states and inputs, needless Hessians cost less than compiling a kernel without them.
# Sizes of buffer: the nodes in one call of a kernel, for a small system and for any other.
_BLOCK, _LARGE_BLOCK = 256, 32


class Windows(NamedTuple):
    """The solution at the nodes of intervals that tile [0, τ]. Under a trace, some of zero width may follow."""

    rule: Rule
    edges: Float[Array, " w+1"]
    times: Float[Array, "w q"]  # At which to read the model.
    states: Float[Array, "w q d"]
    forces: Float[Array, "w q p"]
    costates: Float[Array, "w+1 d"]  # Just before each edge. A solution does not give those of the free values, here 0.
    densities: Float[Array, "w q r"] | None  # μ, if there is a path inequality.
    arrivals: Int[Array, " k"] | None  # The window that ends on each waypoint, if there are any,
    jumps: Float[Array, "w d"] | None  # and G(t−) − G(t+) at the end of each window.

    @property
    def given(self) -> Float[Array, "w q ..."]:
        """What the field takes beside x and F: the time, and then any μ."""
        return self.times if self.densities is None else xp.concatenate([self.times[..., None], self.densities], -1)

    @property
    def widths(self) -> Float[Array, " w"]:
        return self.edges[1:] - self.edges[:-1]

    @property
    def weights(self) -> Float[Array, "w q"]:
        """Of the quadrature."""
        return self.widths[:, None] * self.rule.weights[None]

    def integral(self, values: Float[Array, "w q ..."]) -> Float[Array, "..."]:
        weights = self.weights.reshape(*self.times.shape, *(1,) * (values.ndim - 2))
        return xp.where(weights == 0, 0, weights * values).sum(axis=(0, 1))


def is_dense(model: Model) -> bool:
    return max(model.x0.size, model.field.inputs) <= DENSE


def scaled(model: Model, scale: State, given: Array) -> Callable[[State, Force], State]:
    t, density = (given[0], given[1:]) if given.ndim else (given, None)
    return lambda x, force: model.field(t, x * scale, force, density) / scale


@kernel
def _matrices(shared: tuple[Model, State], *rows: Array, second: bool) -> tuple[Array, ...]:
    def node(t: Scalar, point: Array, costate: State) -> tuple[Array, ...]:
        def first(x: State, force: Force) -> tuple[tuple[Array, ...], State]:
            rate, pull_back = jax.vjp(scaled(*shared, t), x, force)
            return ((rate, jnp.concatenate(pull_back(costate))) if second else (rate,)), rate

        # Apart, since a move of F seldom passes through the costly part of the field.
        parts = point[: costate.size], point[costate.size :]
        (by_state, rate), (by_force, _) = (jax.jacfwd(first, i, has_aux=True)(*parts) for i in range(2))
        return rate, *map(jnp.hstack, zip(by_state, by_force, strict=True))

    return jax.vmap(node)(*rows)


@kernel
def _products(shared: tuple[Model, State], *rows: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    def node(t: Scalar, point: Array, costate: State, move: Array) -> Any:
        def first(point: Array) -> tuple[State, Array]:
            rate, pull_back = jax.vjp(lambda y: scaled(*shared, t)(y[: costate.size], y[costate.size :]), point)
            return rate, pull_back(costate)[0]

        return jax.jvp(first, (point,), (move,))

    return jax.vmap(node)(*rows)


def each(function: Callable[..., Array], *rows: Array) -> Array:
    """`function` of one row at a time."""
    return scan(lambda _, row: (None, (function(*row),)), None, rows)[1][0]


class Nodes:
    """States are in units of `scale`, and costates in the inverse."""

    def __init__(self, model: Model, scale: State, windows: Windows):
        self.windows, self.d, self.shared = windows, scale.size, (model, scale)
        self.points = xp.concatenate([windows.states / scale, windows.forces], axis=-1)
        self.small = self.points.shape[-1] <= _SMALL

    def at_nodes(self, function: Callable, *arrays: Array, **options: Any) -> Any:
        """The kernel `function(shared, *rows)`. A map is read once in each step."""
        (w, q), read = self.windows.times.shape, INSIDE if self.shared[0].is_map else slice(None)

        def by_node(values: Array) -> Array:
            return xp.broadcast_to(values.reshape(w, len(values) // w, *values.shape[1:]), (w, q, *values.shape[1:]))

        rows = (array[:, read].reshape(-1, *array.shape[2:]) for array in arrays)
        found = in_blocks(function, _BLOCK if self.small else _LARGE_BLOCK, self.shared, *rows, **options)
        return jax.tree.map(by_node, found)

    def linearised(self, given: Array | None = None) -> tuple[Float[Array, "w q d"], Float[Array, "w q d d+p"]]:
        """The rate, and its Jacobian by (x, F); perhaps at other times and μ than the windows' own."""
        arrays = self.windows.given if given is None else given, self.points, 0 * self.windows.states
        return self.at_nodes(_matrices, *arrays, second=self.small and on_host())[:2]

    def hessians(self, costates: Float[Array, "w q d"]) -> Float[Array, "w q d+p d+p"]:
        """Of G·rate."""
        return self.at_nodes(_matrices, self.windows.given, self.points, costates, second=True)[2]

    def products(self, costates: Float[Array, "w q d"], moves: Float[Array, "w q d+p"]) -> Any:
        """The rate and the gradient of G·rate by (x, F); and how both change along a move of (x, F)."""
        return self.at_nodes(_products, self.windows.given, self.points, costates, moves)
