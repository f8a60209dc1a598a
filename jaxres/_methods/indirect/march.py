"""Multiple shooting by Conte's stabilised march: the arcs in turn, with the Jacobi fields orthonormalised between them.

Whatever decays in x grows in G, so one integration over the whole duration would lose its digits. Each arc therefore
starts from its own node. Beside the d Jacobi fields runs one particular solution of the linearised equations, which
closes the gaps. Every change of the path that keeps the start and closes them is that one, plus a sum of the fields.
A junction ends a phase, and so an arc too.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..._numerics.arrays import take
from ..._numerics.driver import on_host, put, scan, xp
from ..._numerics.lanes import contracted, spread_over
from ..._problem.model import Model
from ..._problem.structure import has_affine_limits
from .arc import Arc, shoot
from .extremals import Columns, Extremals
from .flow import Course, Limits, Rows
from .junctions import NONE, mode_in
from .lanes import Batch, Each, flag_orders, flags, has_junctions
from .passage import Junction, Passage, pass_through
from .signs import Signs

Triangle = Float[Any, "d d+1 n"]  # From the weights on one leg, to those on the next or at the end.
# The fewest steps in a duration, where the equations read t. Their stages then see whatever a sweep calls smooth.
_STEPS_IN_TIME = 32
_STEPS_PAST_OBSTACLES = 16  # Likewise under a curved limit, which the path itself may be too straight to notice.
FIRST_STEP = 1 / 8  # Of the duration.
_STEP_GROWTH = 12.0  # More exponential growth than this in one step would break the tolerance of the fields.
_HORIZON = 2  # Times the predicted duration: how long an arrival is waited for.


def longest_step(model: Model, duration: Each) -> Each:
    if model.field.reads_time:
        return duration / _STEPS_IN_TIME
    if model.field.state_limits.any() and not has_affine_limits(model, in_state=True):
        return duration / _STEPS_PAST_OBSTACLES
    return xp.full_like(duration, np.inf)


def applied(matrix: Float[Any, "... k n"], vector: Float[Any, "k n"]) -> Float[Any, "... n"]:
    if on_host():
        return np.einsum("...kn,kn->...n", matrix, vector)
    return contracted(xp.moveaxis(matrix, -2, 0), vector)


def _orthonormalised(columns: Columns) -> tuple[Columns, Triangle]:
    """Modified Gram–Schmidt. The last column loses its part along the others, and keeps its length."""
    done, triangle = list[Columns](), []
    while columns.shape[1] > 1:
        pivot, columns = columns[:, :1], columns[:, 1:]
        length = xp.sqrt(contracted(pivot, pivot))
        pivot = pivot / length
        overlaps = contracted(pivot, columns)
        columns = columns - pivot * overlaps
        triangle.append(xp.concatenate([xp.zeros((len(done), length.shape[1])), length, overlaps]))
        done.append(pivot)
    return xp.concatenate([*done, columns], axis=1), xp.stack(triangle)


def _earlier_weights(triangle: Triangle, weights: Float[Any, "d n"]) -> Float[Any, "d+1 n"]:
    """Of the columns before they were orthonormalised, by back substitution. That of the last is 1."""
    earlier = xp.ones_like(weights[:1])
    for j in reversed(range(len(weights))):
        weight = (weights[j] - applied(triangle[j, j + 1 :], earlier)) / triangle[j, j]
        earlier = xp.concatenate([weight[None], earlier])
    return earlier


def _first_columns(model: Model, unit: Float[Any, "2d n"]) -> Columns:
    """G(0) may change in any way. But a free value moves x(0), and G(0) stays at right angles to that move."""
    d = len(unit) // 2
    columns = np.eye(2 * d, d + 1, -d)
    if model.choices is None:
        return xp.broadcast_to(spread_over(columns, 1), (*columns.shape, unit.shape[1]))
    placement, rows = model.choices.placement[:d], model.choices.rows
    columns[d:][rows, :d] -= placement.T
    columns[:d, rows] = placement
    return _orthonormalised(columns[..., None] / unit[:, None])[0]


def first_node(model: Model, x0: Float[Any, "d n"], node: Float[Any, "2d n"]) -> np.ndarray:
    """The nearest one that meets the conditions at the start."""
    d = len(x0)
    states, costates = x0, node[d:]
    if model.choices is not None:
        placement, rows = model.choices.placement[:d], model.choices.rows
        states = x0 + placement @ (node[rows] - x0[rows])
        costates = put(costates, rows, costates[rows] - placement.T @ costates)
    return xp.concatenate([states, costates])


class Leg(NamedTuple):
    """An arc, and what holds after the junction at its end if it ends a phase."""

    node: Float[Any, "2d n"]
    start: Columns
    arc: Arc
    rates: Rows  # At the next node.
    triangle: Triangle


class Changes(NamedTuple):
    nodes: Float[Any, "nodes 2d n"]  # In their units.
    integrals: Float[Any, "1|2 n"]
    delays: Float[Any, "slots n"]  # Of the junctions.
    jumps: Float[Any, "slots 2 n"]


class March(NamedTuple):
    extremals: Extremals  # As they were integrated.
    legs: Leg  # Along a leading axis.
    passages: list[Passage]
    end: Columns
    gap: Each  # The largest, or the largest residual at a junction.

    @property
    def last(self) -> Arc:
        return take(self.legs.arc, -1)

    @property
    def is_done(self) -> Bool[Any, " n"]:
        return self.legs.arc.is_done.all(axis=0)

    @property
    def integrals(self) -> Float[Any, "1|2 n"]:
        """The effort, and any running cost."""
        return self.legs.arc.y[:, len(self.end) :].sum(axis=0)

    @property
    def largest(self) -> Float[Any, "2d n"]:
        """Of x and G, at the ends of the steps."""
        return self.legs.arc.largest[:, : len(self.end)].max(axis=0)

    @property
    def growth(self) -> Each:
        """The most that a Jacobi field grows on one arc, as far as that can be exponential."""
        unit, arcs = self.extremals.units.pairs[:, None], self.legs.arc
        growths = xp.abs(arcs.fields[:, : len(unit), :-1] / unit).max(axis=(1, 2))
        return xp.minimum(growths, _STEP_GROWTH**arcs.steps).max(axis=0)

    @property
    def steps(self) -> Int[Any, " n"]:
        """The most on one arc."""
        return self.legs.arc.steps.max(axis=0)

    @property
    def turn(self) -> Each:
        """Of arg det(P + iX)."""
        return sum((passage.turn for passage in self.passages), self.legs.arc.turn.sum(axis=0))

    def changes(self, weights: Float[Any, "d n"], stretch: Each) -> Changes:
        """Given the weights of the fields at the end, and the growth of log τ. Nodes keep their places in a phase."""
        extremals, legs, rows, last = self.extremals, self.legs, len(self.end), self.last
        junctions, arcs, count = extremals.junctions, extremals.arcs, len(legs.node)

        def back(weights: Any, triangle: Triangle) -> tuple[Any, Any]:
            earlier = _earlier_weights(triangle, weights)
            return earlier[:-1], earlier

        on_legs = scan(back, weights, legs.triangle, reverse=True)[1]

        def on_each_leg(columns: Float[Any, "legs rows d+1 n"]) -> Float[Any, "legs rows n"]:
            return contracted(xp.moveaxis(columns, 2, 0), xp.moveaxis(on_legs, 1, 0)[:, :, None])

        integrals = stretch * last.t * last.rates[rows:] + on_each_leg(legs.arc.fields[:, rows:]).sum(axis=0)
        delays, jumps = xp.zeros_like(junctions.times), xp.zeros_like(junctions.jumps)
        for slot, passage in enumerate(self.passages):
            before = on_legs[(slot + 1) * arcs - 1]
            delays = put(delays, slot, applied(passage.delay, before))
            jumps = put(jumps, slot, applied(passage.jumps, before))
            integrals += applied(passage.integrals, before)

        nodes = on_each_leg(legs.start)
        shifts = junctions.on_arcs(delays, stretch * last.t, arcs)[1:count, None]
        later = nodes[1:] + shifts * legs.rates[:-1, :rows] / extremals.units.pairs
        return Changes(
            xp.concatenate([nodes[:1], later, xp.zeros_like(extremals.nodes[count:])]), integrals, delays, jumps
        )


def _is_filled(extremals: Extremals, count: int) -> Bool[Any, "nodes n"]:
    """The nodes that are no unknowns: the missing, the unused, and all those of a path with no forcing."""
    nodes, arcs, d = extremals.nodes, extremals.arcs, len(extremals.units.states)
    is_filled = xp.isnan(nodes).any(axis=1) | ~nodes[:count, d:].any(axis=(0, 1))
    is_unused = xp.repeat(extremals.junctions.flag == NONE, arcs, axis=0)
    return xp.concatenate([is_filled[:arcs], is_filled[arcs:] | is_unused])


def _first_rows(node: Float[Any, "2d n"], columns: Columns, units: Rows) -> Rows:
    """As `shoot` takes them. The integrals start from zero."""
    integrals, (_, width, lanes) = len(units) - len(node), columns.shape
    fields = (columns * units[: len(node), None]).reshape(-1, lanes)
    return xp.concatenate([node, xp.zeros((integrals, lanes)), fields, xp.zeros((integrals * width, lanes))])


class _Handover(NamedTuple):
    """What one leg hands to the next."""

    node: Float[Any, "2d n"]
    columns: Columns
    rates: Rows
    width: Each  # Of the next step.
    signs: Signs | None
    is_reached: Bool[Any, " n"]
    gap: Each  # The largest so far.


def march(
    batch: Batch, limits: Limits, points: Any, extremals: Extremals, damping: Each, latest: Each, arrives: Any
) -> March:
    """One that `arrives`, which has a single arc, goes on to K = 0, or to the `latest` time."""
    model, nodes, unit = batch.family.outline, extremals.nodes, extremals.units.pairs
    junctions, arcs, d, lanes = extremals.junctions, extremals.arcs, len(unit) // 2, len(latest)
    duration = xp.where(arrives, xp.minimum(_HORIZON * extremals.duration, latest), extremals.duration)
    edges, modes, count = duration * junctions.edges(arcs), junctions.modes, arcs * (junctions.used + 1)
    all_units, longest, passages = extremals.units.rows(model), longest_step(model, extremals.duration), []

    resting = has_junctions(batch.family) and junctions.resting(flag_orders(batch.family))

    def through_junction(i: Any, t: Each, place: _Handover) -> tuple[_Handover, Passage]:
        """That after the leg `i`. Where no phase ends, there is none, and nothing changes."""
        assert place.signs is not None
        phase, slot = i // arcs, xp.minimum(i // arcs, junctions.used - 1)
        chosen = junctions.chosen[slot] & ends_phase(i)
        junction = Junction(chosen, junctions.is_touch[slot], junctions.jumps[slot])
        before = t, place.node, place.columns, junction, modes[phase]
        passage = pass_through(batch, points, *before, extremals.units, damping)
        signs = place.signs._replace(mass=xp.where(junction.chosen, junction.jumps[0], place.signs.mass))
        gap = xp.maximum(place.gap, passage.residual)
        after = place._replace(node=passage.y, columns=passage.columns, rates=passage.rates, signs=signs, gap=gap)
        return after, passage

    def ends_phase(i: Any) -> Any:
        return (i + 1 < count) & ((i + 1) % arcs == 0)

    def leg(old: _Handover, row: tuple) -> tuple[_Handover, tuple[Leg, Passage | None]]:
        i, start, end, next_node, is_filled = row
        y, until = _first_rows(old.node, old.columns, all_units), xp.where(old.is_reached, end, np.nan)
        is_earlier = np.arange(len(modes))[:, None, None] < i // arcs
        signs = old.signs and old.signs._replace(rests=resting & (modes | is_earlier).all(axis=0))
        course = Course.begin(start, until, y, old.width, longest)._replace(mode=mode_in(modes, i // arcs))
        arc = batch.call(shoot, limits, points, course, signs, all_units, damping, arrives)
        arc = arc._replace(rates=xp.where(arc.steps > 0, arc.rates, old.rates))  # One of no length has taken no step.
        fields = arc.fields[: 2 * d] / unit[:, None]
        new = _Handover(arc.y[: 2 * d], fields, arc.rates, arc.width, arc.signs, arc.is_done, old.gap)
        passage = None
        if count > arcs and not on_host():  # Every turn of a compiled loop is alike.
            new, passage = through_junction(i, arc.t, new)
        elif count > arcs and ends_phase(i):
            new, own = through_junction(i, arc.t, new)
            passages.append(own)

        node = xp.where(is_filled, new.node, next_node)
        miss = xp.where(is_filled, 0, (new.node - node) / unit)
        particular = new.columns[:, d:] + miss[:, None]
        columns, triangle = _orthonormalised(xp.concatenate([new.columns[:, :d], particular], axis=1))
        new = new._replace(node=node, columns=columns, gap=xp.maximum(new.gap, xp.abs(miss).max(axis=0)))
        return new, (Leg(old.node, old.columns, arc, new.rates, triangle), passage)

    everywhere, signs = xp.ones(lanes, bool), Signs.none(flags(model), lanes) if has_junctions(batch.family) else None
    no_rates, width = xp.zeros_like(all_units), FIRST_STEP * extremals.duration
    first = _Handover(nodes[0], _first_columns(model, unit), no_rates, width, signs, everywhere, xp.zeros(lanes))
    # The last leg has no node to meet, so whatever stands in for that counts as filled.
    next_nodes = xp.concatenate([nodes[1:count], nodes[:1]])
    is_filled = xp.concatenate([_is_filled(extremals, count)[1:count], everywhere[None]])
    rows = np.arange(count), edges[:count], edges[1 : count + 1], next_nodes, is_filled
    last, on_legs = scan(leg, first, rows)
    legs, after_legs = on_legs
    if after_legs is not None:
        passages = [take(after_legs, i) for i in range(count) if ends_phase(i)]

    nodes = xp.concatenate([legs.node, xp.zeros_like(nodes[count:])])
    duration = xp.where(arrives, legs.arc.t[-1], duration)
    return March(extremals._replace(nodes=nodes, duration=duration), legs, passages, last.columns, last.gap)
