"""The family's functions and their derivatives, for all the lanes at once. On the host, only these are compiled."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._methods.collocation.expansion import Nodes, dimension, expand_end
from ..._methods.indirect.lanes import on_lists
from ..._numerics.arrays import Module, Scalar, constant
from ..._numerics.driver import kernel, on_host, xp
from ..._numerics.lanes import stored
from ..._numerics.unstable import LANE_OPTIONS
from ..._problem.field import Field
from ..._problem.model import Model
from ..family import Family

_NUMBERS = 2**15  # Given to one call from the host, whose results then stay in the cache.


class Ends(NamedTuple):
    """All that belongs to no node."""

    x0: Float[Array, "d lanes"]
    duration: Float[Array, " lanes"]
    bounds: Float[Array, "2 p lanes"] | None
    value: Float[Array, "e lanes"]  # The terminal rows, and then the limits of any free values and of a free τ.
    rows: Float[Array, "e a lanes"]  # Their derivatives by the final state and by log τ.
    hessian: Float[Array, "a a lanes"]  # Of the rows times their multipliers.
    is_valid: Bool[Array, " lanes"]
    is_priced: Bool[Array, " lanes"]  # The equations here give the effort a weight of 1, so they fail if it has none.


class Segments(NamedTuple):
    points: Float[Array, "k lanes"]
    edges: Float[Array, "n+1 lanes"]
    duration: Float[Array, " lanes"]


@partial(kernel, options=LANE_OPTIONS)
def _called(family: Family, *arrays: Array, function: Callable, static: tuple) -> Any:
    return function(family, *arrays, *static)


def over_lanes(function: Callable, options: tuple, family: Family, *arrays: Any, most: int = _NUMBERS) -> Any:
    """`function(family, *arrays, *options)`, which the host calls on a fixed number of lanes at a time."""
    run, count = partial(_called, family, function=function, static=options), arrays[0].shape[-1]
    if not on_host():
        return run(*arrays)
    size = max(min(_NUMBERS * count // sum(array.size for array in arrays), most), 1)

    def block(array: Array, start: int) -> np.ndarray:
        part = constant(array[..., start : start + size])
        return part if start + size <= count else part[..., np.minimum(np.arange(size), count - start - 1)]

    parts = [run(*(block(array, start) for array in arrays)) for start in range(0, count, size)]
    return jax.tree.map(
        lambda *leaves: np.concatenate([*leaves[:-1], leaves[-1][..., : count - size * (len(leaves) - 1)]], axis=-1),
        *parts,
    )


def _over_segments(function: Callable, options: tuple, family: Family, segments: Segments, *arrays: Array) -> Any:
    """As `over_lanes`, with each segment as a lane of its own, so that the host compiles nothing for a new mesh."""
    points, edges, duration = segments
    shape = edges[1:].shape
    given = points[:, None], xp.stack([edges[:-1], edges[1:]]), duration[None], *arrays
    flat = (
        xp.broadcast_to(part, (*part.shape[:-2], *shape)).reshape(*part.shape[:-2], edges[1:].size) for part in given
    )
    found = over_lanes(function, options, family, *flat)
    return stored(jax.tree.map(lambda leaf: leaf.reshape(*leaf.shape[:-1], *shape), found))


def _ends_of_one(model: Model, log_duration: Scalar, x: Array, multiplier: Array) -> Ends:
    duration = jnp.exp(log_duration) if model.free else model.duration
    value, rows, hessian = expand_end(model, duration, x, multiplier[: model.constraints])
    identity = constant(np.eye(rows.shape[1]))
    if model.choices is not None:
        own, (low, high) = model.choices.rows, model.choices.limits
        value, rows = (
            jnp.hstack([value, low - x[own], x[own] - high]),
            jnp.vstack([rows, -identity[own], identity[own]]),
        )
    if model.limits is not None:
        room = jnp.log(model.limits) - log_duration
        value, rows = jnp.hstack([value, room[0], -room[1]]), jnp.vstack([rows, -identity[-1:], identity[-1:]])
    x0 = model.starting(None if model.choices is None else x[model.choices.rows])[: dimension(model)]
    return Ends(
        x0,
        duration,
        model.bounds,
        value,
        rows,
        hessian,
        model.is_valid(),
        jnp.asarray(model.effort_weight > 0),
    )


def _ends(family: Family, *arrays: Array) -> Ends:
    return family.mapped(lambda point, *own: _ends_of_one(family(point), *own), axis=-1)(*arrays)


def at_ends(family: Family, points: Array, log_duration: Array, x: Array, multiplier: Array) -> Ends:
    return over_lanes(_ends, (), family, points, log_duration, x, multiplier, most=64)


class _Field(Module):
    field: Field

    def __call__(self, t: Scalar, x: Array, force: Array) -> Array:
        """The rates, and then any path inequality."""
        rates = self.field(t, x, force)
        return rates if self.field.inequality is None else jnp.concatenate([rates, self.field.excess(t, x, force)])


def _on_components(family: Family, points: Array) -> Callable[[Array, list, list], list]:
    """`_Field` as a function of (t, x, F), where x, F and the result are lists of arrays with the axes (node, lane)."""
    model, function = family.outline, on_lists(family, points, lambda model: _Field(model.field))
    return lambda t, x, force: jax.vmap(function)(t, x + [0 * t] * model.field.integrates, force)


def _times(family: Family, points: Array, edges: Array, duration: Array, fractions: tuple) -> Float[Array, "q lanes"]:
    def times(point: Array, edges: Array, duration: Scalar) -> Array:
        return family(point).times(edges, duration, np.array(fractions))[0]

    return stored(family.mapped(times, axis=-1)(points, edges, duration))


def _stacked(parts: list[Array]) -> Array:
    """With the nodes first, and then the parts. Those that have an axis of directions have it second."""
    return stored(jnp.stack(stored(parts), axis=1))


def _expansion(
    family: Family,
    points: Array,
    edges: Array,
    duration: Array,
    x: Array,
    force: Array,
    prices: Array,
    fractions: tuple,
    second: bool,
) -> Nodes:
    model, t, function = (
        family.outline,
        _times(family, points, edges, duration, fractions),
        _on_components(family, points),
    )
    d, inputs, rates = x.shape[1], force.shape[1], model.x0.size

    def rows(w: list) -> list:
        stretch = jnp.exp(w[d]) if model.free else 1
        values, effort = function(stretch * t, w[:d], w[-inputs:]), sum(part**2 for part in w[-inputs:]) / 2
        return [stretch * value for value in (*values[:rates], effort)] + values[rates:]

    def with_gradient(w: list) -> tuple[list, list]:
        if not second:
            return rows(w), []
        values, pull_back = jax.vjp(rows, w)
        return values, pull_back(list(prices.swapaxes(0, 1)))[0]

    w = stored([*x.swapaxes(0, 1), *[0 * t] * model.free, *force.swapaxes(0, 1)])

    def along(direction: Array) -> tuple:
        return jax.jvp(with_gradient, (w,), ([jnp.full_like(t, entry) for entry in direction],))

    (values, _), (slopes, hessian) = jax.vmap(along, out_axes=(None, 1))(constant(np.eye(len(w))))
    nodes = Nodes(_stacked(values[: rates + 1]), _stacked(slopes[: rates + 1]), _stacked(hessian) if second else None)  # type: ignore[arg-type]
    if model.field.inequality is None:
        return nodes
    return nodes._replace(excess=_stacked(values[rates + 1 :]), normals=_stacked(slopes[rates + 1 :]))


def at_nodes(
    family: Family, segments: Segments, fractions: np.ndarray, x: Array, force: Array, prices: Array, second: bool
) -> Nodes:
    """At `fractions` of each segment. The `second` derivatives are of the integrands and g, times their `prices`."""
    return _over_segments(_expansion, (tuple(fractions), second), family, segments, x, force, prices)


def _excess(
    family: Family, points: Array, edges: Array, duration: Array, x: Array, force: Array, fractions: tuple
) -> Array:
    t = _times(family, points, edges, duration, fractions)
    values = _on_components(family, points)(t, list(x.swapaxes(0, 1)), list(force.swapaxes(0, 1)))
    return _stacked(values[family.outline.x0.size :])


def excess_at(family: Family, segments: Segments, fractions: np.ndarray, x: Array, force: Array) -> Array:
    """The path inequality."""
    return _over_segments(_excess, (tuple(fractions),), family, segments, x, force)
