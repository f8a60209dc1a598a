"""The instants of a solution that move with the problem, which a derivative has to follow and a fixed mesh cannot.

- Where the forcing **switches** from one bound to the other, the time of its edge is one more unknown.
- Where the path **touches** a limit on the state, the constraint is that the peak of g be zero. That of the
  parabola at the nearest node is g + ġ²/(−2g̈), which adds a curvature to the Lagrangian. F has a kink
  there, so for a second derivative the mesh must go with the peak as well.
- Where the path **joins** or leaves a limit that it runs along, the instant is not followed. That changes no first
  derivative, nor the second of the cost. The second derivatives of the path come largely from it, and are refused.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._numerics.arrays import Flag, Scalar, by_precision, epsilon, ratio
from ..._numerics.driver import NO, YES
from ..._numerics.mesh import Edges
from ..._problem.model import Force, Model, State
from ..interface import active_bounds
from .expansion import with_integral
from .inequalities import Each, Rows
from .path import CollocationPath
from .radau import NODES, STAGES, Forces, States
from .riccati import Regulator
from .scaling import Survey, Units
from .switches import jump_times
from .transcription import Point, Transcription

_MOST_SWITCHES = 16  # Each costs a solve.
# Of an input's unit: what the barrier leaves of a bound that holds, in float64 and float32; and next to a switch, where
# the slope of H is too small to hold it closer.
_ON_BOUND, _NEAR_BOUND = (1e-4, 1e-2), 0.02
_ON_SAMPLE = 16  # Roundings of the duration.
_CURVED = 0.02  # Of the largest |g̈|. With less, the path runs along the limit.
_NEIGHBOURS = 3  # Nodes on each side of a touch, among which its multiplier may be spread.


def most_switches(model: Model) -> int:
    return _MOST_SWITCHES if model.weight is not None and model.bounds is not None and model.waveform is None else 0


class Along(NamedTuple):
    """A path at its nodes."""

    times: Float[Array, "n stages"]
    states: States
    force: Forces
    coefficients: Float[Array, "b p"] | None  # Of a basis.


def _rate_of_excess(model: Model, t: Scalar, x: State, force: Force, force_rate: Force) -> Float[Array, " r"]:
    moves = jnp.ones_like(t), model.field(t, x, force), force_rate
    return jax.jvp(model.field.excess, (t, x, force), moves)[1]


def _by_time(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    return lambda times: jax.jvp(function, (times,), (jnp.ones_like(times),))[1]


def _force_rates(model: Model, path: Along, order: int = 1) -> Forces:
    """A derivative of F by t. Only under a basis is one needed: otherwise F is held, or no touch feels it."""
    if model.shapes is None or path.coefficients is None:
        return jnp.zeros_like(path.force)
    slopes = _by_time(model.shapes.at)
    return (slopes if order == 1 else _by_time(slopes))(path.times) @ path.coefficients[None]


def _at_nodes(function: Callable, model: Model, path: Along) -> Any:
    return jax.vmap(jax.vmap(lambda *point: function(model, *point)))(*path[:3], _force_rates(model, path))


@jax.custom_jvp
def _level(x: Scalar, slope: Scalar) -> Scalar:
    """Zero, with this `slope`."""
    return jnp.zeros_like(x)


@jax.custom_jvp
def _flat(x: Scalar, curvature: Scalar) -> Scalar:
    """Zero, with no slope and this `curvature`."""
    return jnp.zeros_like(x)


_level.defjvps(lambda move, _, x, slope: slope * move, None)
_flat.defjvps(lambda move, _, x, curvature: _level(x, curvature) * move, None)


def refusal_at_samples(places: Float[Array, " j"], count: int) -> Scalar:
    """Zero. Its slope is NaN by each of `places`, in held intervals, that is on the edge between two: a kink."""
    nearest = jnp.round(jax.lax.stop_gradient(places))
    on_edge = (jnp.abs(places - nearest) <= _ON_SAMPLE * epsilon() * count) & (nearest > 0) & (nearest < count)
    return jnp.sum(_level(places, jnp.where(on_edge, jnp.nan, jnp.zeros_like(nearest))))


class Touches(NamedTuple):
    stiffness: Float[Array, "n stages r"]  # The multiplier's mass over −g̈, at the node that stands for each.
    rates: Float[Array, "n stages r"]  # ġ,
    bends: Float[Array, "n stages r"]  # and g̈ at those nodes.
    released: Bool[Array, "n stages r"]  # Its neighbours, which are no constraints of their own.
    curved: Bool[Array, "n stages r"]  # Where g bends too much for the path to be running along the limit.

    def delays(self, model: Model, path: Along) -> Float[Array, "n stages r"]:
        """How much later each peak comes on this path than on the solution."""
        change = _at_nodes(_rate_of_excess, model, path) - self.rates
        return ratio(jnp.where(self.stiffness > 0, change, 0), -self.bends)

    def shifts(self, edges: Edges, delays: Float[Array, "n stages r"]) -> Edges:
        """Of the edges: a segment with a touch moves as a whole, and those between two such stretch evenly."""
        counts = jnp.pad(jnp.sum(self.stiffness > 0, axis=(1, 2)), 1)
        totals = jnp.pad(jnp.sum(delays, axis=(1, 2)), 1)
        counts, totals = counts[:-1] + counts[1:], totals[:-1] + totals[1:]
        inner = (edges > 0) & (edges < 1)
        own = jnp.where(inner, totals / jnp.maximum(counts, 1), 0)
        is_knot, numbers = (counts > 0) | ~inner, np.arange(len(edges))
        before = jax.lax.cummax(jnp.where(is_knot, numbers, 0))
        after = jax.lax.cummin(jnp.where(is_knot, numbers, numbers[-1]), reverse=True)
        share = ratio(edges - edges[before], edges[after] - edges[before])
        return own[before] + share * (own[after] - own[before])


class Events(NamedTuple):
    sides: Int[Array, "n stages p"] | None  # −1 where the forcing is on its lower bound, 1 on its upper, and 0 between.
    edges: Int[Array, " j"]  # Those of the switches,
    used: Bool[Array, " j"]  # of which there may be fewer.
    are_followed: Flag  # Whether the forcing has no other jump, as onto a singular arc.
    touches: Touches | None
    hessian: Array  # What those add to the scaled Hessian of the Lagrangian.
    has_junction: Flag  # Whether the path joins or leaves a limit that it runs along.
    coupling: Float[Array, "n k k"] | None = None  # What the touches add to that Hessian by a basis's coordinates.

    def with_coupling(self, regulator: Regulator) -> Regulator:
        if self.coupling is None or regulator.coupling is None:
            return regulator
        size = self.coupling.shape[1]
        own = jnp.pad(regulator.coupling, ((0, 0), *[(max(size - regulator.coupling.shape[1], 0), 0)] * 2))
        return regulator._replace(coupling=own.at[:, -size:, -size:].add(self.coupling))

    def moved(self, edges: Edges, switches: Float[Array, " j"]) -> Edges:
        return edges.at[self.edges].add(jnp.where(self.used, switches, 0))

    def refusal(self, unknown: Scalar) -> Scalar:
        """Zero, with no slope. If there is a junction, its curvature by anything that moves `unknown` is NaN."""
        return _flat(unknown, jnp.where(self.has_junction, jnp.nan, jnp.zeros_like(unknown)))

    def touching(self, model: Model, path: Along, added: Array) -> Scalar | int:
        """What the touches add to the Lagrangian, when their multipliers have these `added` masses."""
        if self.touches is None:
            return 0
        stiffness, rates, bends = self.touches[:3]
        delays = self.touches.delays(model, path)
        return jnp.sum(stiffness * (bends * delays) ** 2 / 2 + added * rates * delays)

    def compliance(self, rows: Rows, given: Each, slackest: float) -> Each:
        """With the bounds that hold made rigid, and the neighbours of touches slack."""
        if not rows.at_node:
            return given
        bounds, path = None, rows.path_of(given)
        if self.sides is not None:
            bounds = jnp.where(jnp.concatenate([self.sides < 0, self.sides > 0], axis=2), 1 / slackest, slackest)
        if self.touches is not None:
            path = jnp.where(self.touches.released, slackest, jnp.where(self.touches.stiffness > 0, 0, path))
        return rows.joined(len(path), bounds, path, rows.end_of(given))


def find(problem: Transcription, path: CollocationPath, point: Point, survey: Survey, units: Units) -> Events:
    model, none = problem.model, jnp.zeros(0, jnp.int32)
    found = Events(active_bounds(model, path.node_force), none, none > 0, YES, None, 0 * units.cost, NO)
    if model.weight is not None and model.waveform is None:
        found = _with_switches(found, model, path, units)
    elif model.weight is not None and found.sides is not None:
        room, side = _nearer_bound(model, path.node_force, units)
        held = jnp.where(room < by_precision(*_ON_BOUND), side, 0)
        found = found._replace(sides=jnp.where(model.effort_weight == 0, held, found.sides))
    if model.is_map or not problem.rows.path:
        return found
    if model.field.state_limits.any() or model.waveform is not None:
        found = _with_touches(found, problem, point, survey, units)
    return found._replace(has_junction=_has_junction(found, problem.rows, point, survey, units))


def _is_active(rows: Rows, point: Point, survey: Survey, units: Units) -> Bool[Array, "n stages r"]:
    assert units.path is not None and survey.nodes.excess is not None
    return rows.path_of(point.dual) * units.path[None, None] > -survey.nodes.excess


def _has_junction(found: Events, rows: Rows, point: Point, survey: Survey, units: Units) -> Flag:
    """An entry of the path inequality holds at several nodes that belong to no touch, but not at all of them."""
    imposed, active = rows.path_of(point.soft), _is_active(rows, point, survey, units)
    along = imposed & active
    if found.touches is not None:
        along &= ~found.touches.curved
    return jnp.any((jnp.sum(along, axis=(0, 1)) > 1) & jnp.any(imposed & ~active, axis=(0, 1)))


def _nearer_bound(model: Model, force: Forces, units: Units) -> tuple[Forces, Int[Array, "n stages p"]]:
    """The scaled distance to it, and its side."""
    assert model.bounds is not None
    rooms = jnp.abs(model.clip(force)[None] - model.bounds[:, None, None]) / units.force[None, None, None]
    return jnp.min(rooms, axis=0), jnp.where(rooms[0] < rooms[1], -1, 1)


def _with_switches(found: Events, model: Model, path: CollocationPath, units: Units) -> Events:
    """Only a forcing with no weight jumps, but for those of the model."""
    force, weightless = model.clip(path.node_force), model.effort_weight == 0
    times, jumps = jump_times(path.edges, force)
    nearest = jnp.searchsorted((path.edges[1:] + path.edges[:-1]) / 2, times)
    jumps &= weightless & (nearest > 0) & (nearest < len(force))
    if (clock := model.field.jumping) is not None:
        jumps &= ~jax.vmap(clock.nearest_jump)(path.duration * path.edges)[1][nearest]
    if model.bounds is None or found.sides is None:
        return found._replace(are_followed=~jnp.any(jumps))

    room, side = (part.reshape(-1, force.shape[2]) for part in _nearer_bound(model, force, units))
    outer = jnp.pad(jnp.where(room < _NEAR_BOUND, side, 0), ((1, 1), (0, 0)), mode="edge")
    switches = jumps & (outer[:-3] * outer[3:] < 0)
    beside = jnp.pad(switches, ((1, 0), (0, 0))) | jnp.pad(switches, ((0, 1), (0, 0)))
    close = jax.lax.reduce_window(beside, False, jnp.logical_or, (2 * STAGES + 1, 1), (1, 1), "SAME")
    held = beside | (room < jnp.where(close, _NEAR_BOUND, by_precision(*_ON_BOUND)))
    sides = jnp.where(weightless, jnp.where(held, side, 0).reshape(force.shape), found.sides)

    on_edge = jnp.zeros(len(path.edges), bool).at[nearest].max(switches)
    edges = jnp.nonzero(on_edge, size=_MOST_SWITCHES, fill_value=0)[0]
    followed = jnp.all(jumps == switches) & (jnp.sum(on_edge) <= _MOST_SWITCHES)
    return found._replace(sides=sides, edges=edges, used=edges > 0, are_followed=followed)


def _with_touches(found: Events, problem: Transcription, point: Point, survey: Survey, units: Units) -> Events:
    """A path runs along a limit whose rate reads F. It can touch one only if a waveform or a bound stops that."""
    model, rows, iterate = problem.model, problem.rows, point.iterate
    times, states = model.times(iterate.edges, iterate.duration, NODES), with_integral(model, iterate.states, 0)
    subspace = iterate.subspace
    path = Along(times, states, iterate.force, None if subspace is None else subspace.coefficients(iterate.force))

    def expansion(model: Model, *point: Array) -> tuple:
        return _rate_of_excess(model, *point), jax.jacfwd(_rate_of_excess, (1, 2, 3, 4))(model, *point)

    rates, (by_time, by_state, by_force, by_force_rate) = _at_nodes(expansion, model, path)
    d = len(units.state)
    bends = by_time + jnp.sum(by_state[..., :d] * survey.nodes.integrands[:, :, None, :d], axis=3)
    for slopes, order in ((by_force, 1), (by_force_rate, 2)) if model.shapes is not None else ():
        bends += jnp.sum(slopes * _force_rates(model, path, order)[:, :, None], axis=3)
    masses = rows.path_of(problem.shares * iterate.dual)
    curved = -bends > _CURVED * jnp.max(jnp.abs(bends), axis=(0, 1))[None, None]

    def around(values: Array, start: float | bool, reduce: Callable) -> Array:
        flat = values.reshape(-1, values.shape[2])
        return jax.lax.reduce_window(flat, start, reduce, (2 * _NEIGHBOURS + 1, 1), (1, 1), "SAME").reshape(
            values.shape
        )

    if model.waveform is None:
        cannot_steer = by_force == 0
        if found.sides is not None:
            cannot_steer |= around(found.sides != 0, False, jnp.logical_or)[:, :, None] & (model.effort_weight > 0)
        curved &= jnp.all(cannot_steer, axis=3) & model.field.state_limits[None, None]
    active = _is_active(rows, point, survey, units)
    peaks = jnp.abs(rates) < -bends * iterate.widths[:, None, None]
    main = curved & active & peaks & (masses > 0) & (masses == around(masses, -np.inf, jax.lax.max))
    stiffness = jnp.where(main, ratio(around(masses, 0.0, jax.lax.add), -bends), 0)
    released = around(main, False, jnp.logical_or) & curved & ~main

    by_duration = (by_time * problem.window.pace(iterate.edges, iterate.duration)[..., :1])[..., None]
    normals = jnp.concatenate([by_state[..., :d], by_duration[..., : int(model.free)], by_force], axis=3)
    normals = jnp.where(main[..., None], normals * units.at_nodes(model)[None, None, None], 0)
    hessian = normals.mT @ (stiffness[..., None] * normals) / units.cost
    coupling = None
    if model.shapes is not None and subspace is not None and subspace.span.combinations is not None:
        slopes = _by_time(model.shapes.at)(times) @ subspace.span.combinations[None]
        by_shapes = slopes[:, :, None, :, None] * (by_force_rate * units.force[None, None, None])[:, :, :, None]
        by_shapes = jnp.where(main[..., None, None], by_shapes, 0).reshape(len(times), stiffness[0].size, -1)
        by_shapes = jnp.pad(by_shapes, ((0, 0), (0, 0), (0, 1)))
        coupling = by_shapes.mT @ (stiffness.reshape(len(times), -1, 1) * by_shapes) / units.cost
    # float32's barrier and mesh blur where the path meets a limit, by enough to put a derivative out by a large factor.
    followed = found.are_followed & (
        by_precision(True, False) | ~jnp.any(active & model.field.state_limits[None, None])
    )
    touches = Touches(stiffness, rates, jnp.where(main, bends, 0), released, curved)
    return found._replace(touches=touches, hessian=hessian, are_followed=followed, coupling=coupling)
