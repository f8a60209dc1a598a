"""Multiple shooting by Conte's stabilised march: the arcs in turn, with the Jacobi fields orthonormalised between them.

Whatever decays in x grows in G, so one integration over the whole duration would lose its digits. Each arc therefore
starts from its own node. Beside the d Jacobi fields runs one particular solution of the linearised equations, which
closes the gaps. Every change of the path that keeps the start and closes them is that one, plus a sum of the fields.
A junction ends a phase, and so an arc too.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..._problem.model import Model
from ..._problem.structure import has_affine_limits
from .arc import Arc, shoot
from .extremals import Columns, Extremals
from .flow import Course, Limits, Rows
from .junctions import NONE, mode_in
from .lanes import Batch, Each, flags, has_junctions
from .passage import Junction, Passage, pass_through
from .signs import Signs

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
    return np.full_like(duration, np.inf)


def applied(matrix: Float[Any, "... k n"], vector: Float[Any, "k n"]) -> Float[np.ndarray, "... n"]:
    return np.einsum("...kn,kn->...n", matrix, vector)


def _orthonormalised(columns: Columns) -> tuple[Columns, Float[np.ndarray, "d d+1 n"]]:
    """Modified Gram–Schmidt. The last column loses its part along the others, and keeps its length."""
    columns, d = columns.copy(), columns.shape[1] - 1
    triangle = np.zeros((d, *columns.shape[1:]))
    for j in range(d):
        triangle[j, j] = np.sqrt(np.einsum("kn,kn->n", columns[:, j], columns[:, j]))
        columns[:, j] /= triangle[j, j]
        triangle[j, j + 1 :] = np.einsum("kn,kjn->jn", columns[:, j], columns[:, j + 1 :])
        columns[:, j + 1 :] -= columns[:, j, None] * triangle[j, j + 1 :]
    return columns, triangle


def _first_columns(model: Model, unit: Float[np.ndarray, "2d n"]) -> Columns:
    """G(0) may change in any way. But a free value moves x(0), and G(0) stays at right angles to that move."""
    d = len(unit) // 2
    columns = np.eye(2 * d, d + 1, -d)
    if model.choices is None:
        return np.repeat(columns[..., None], unit.shape[1], axis=2)
    placement, rows = model.choices.placement[:d], model.choices.rows
    columns[d:][rows, :d] -= placement.T
    columns[:d, rows] = placement
    return _orthonormalised(columns[..., None] / unit[:, None])[0]


def first_node(model: Model, x0: Float[Any, "d n"], node: Float[np.ndarray, "2d n"]) -> np.ndarray:
    """The nearest one that meets the conditions at the start."""
    d = len(x0)
    states, costates = x0, node[d:].copy()
    if model.choices is not None:
        placement, rows = model.choices.placement[:d], model.choices.rows
        states = x0 + placement @ (node[rows] - x0[rows])
        costates[rows] -= placement.T @ costates
    return np.concatenate([states, costates])


class Leg(NamedTuple):
    """An arc, and the junction at its end if it ends a phase."""

    arc: Arc
    passage: Passage | None
    start: Columns
    triangle: Float[np.ndarray, "d d+1 n"]  # From the weights on this leg, to those on the next or at the end.

    @property
    def rates(self) -> Rows:
        """At the next node."""
        return (self.passage or self.arc).rates


class Changes(NamedTuple):
    nodes: Float[np.ndarray, "nodes 2d n"]  # In their units.
    integrals: Float[np.ndarray, "1|2 n"]
    delays: Float[np.ndarray, "slots n"]  # Of the junctions.
    jumps: Float[np.ndarray, "slots 2 n"]


class March(NamedTuple):
    extremals: Extremals  # As they were integrated.
    legs: list[Leg]
    end: Columns
    gap: Each  # The largest, or the largest residual at a junction.

    @property
    def arcs(self) -> list[Arc]:
        return [leg.arc for leg in self.legs]

    @property
    def passages(self) -> list[Passage]:
        return [leg.passage for leg in self.legs if leg.passage is not None]

    @property
    def is_done(self) -> Bool[np.ndarray, " n"]:
        return np.all([arc.is_done for arc in self.arcs], axis=0)

    @property
    def integrals(self) -> Float[np.ndarray, "1|2 n"]:
        """The effort, and any running cost."""
        return np.sum([arc.y[len(self.end) :] for arc in self.arcs], axis=0)

    @property
    def largest(self) -> Float[np.ndarray, "2d n"]:
        """Of x and G, at the ends of the steps."""
        return np.max([arc.largest[: len(self.end)] for arc in self.arcs], axis=0)

    @property
    def growth(self) -> Each:
        """The most that a Jacobi field grows on one arc, as far as that can be exponential."""
        unit = self.extremals.units.pairs[:, None]
        growths = [np.abs(arc.fields[: len(unit), :-1] / unit).max(axis=(0, 1)) for arc in self.arcs]
        return np.minimum(growths, [_STEP_GROWTH**arc.steps for arc in self.arcs]).max(axis=0)

    @property
    def steps(self) -> Int[np.ndarray, " n"]:
        """The most on one arc."""
        return np.max([arc.steps for arc in self.arcs], axis=0)

    @property
    def turn(self) -> Each:
        """Of arg det(P + iX)."""
        return np.sum([part.turn for part in (*self.arcs, *self.passages)], axis=0)  # type: ignore[attr-defined]

    def changes(self, weights: Float[np.ndarray, "d n"], stretch: Each) -> Changes:
        """Given the weights of the fields at the end, and the growth of log τ. Nodes keep their places in a phase."""
        extremals, rows, last = self.extremals, len(self.end), self.legs[-1].arc
        junctions, arcs = extremals.junctions, extremals.arcs
        nodes, delays, jumps = map(np.zeros_like, (extremals.nodes, junctions.times, junctions.jumps))
        integrals = stretch * last.t * last.rates[rows:]
        for i, (arc, passage, start, triangle) in reversed(list(enumerate(self.legs))):
            earlier = np.ones(triangle.shape[1:])
            for j in reversed(range(len(weights))):
                earlier[j] = (weights[j] - applied(triangle[j, j + 1 :], earlier[j + 1 :])) / triangle[j, j]
            nodes[i], weights = applied(start, earlier), earlier[:-1]
            integrals = integrals + applied(arc.fields[rows:], earlier)
            if passage is not None:
                delays[i // arcs], jumps[i // arcs] = applied(passage.delay, earlier), applied(passage.jumps, earlier)
                integrals += applied(passage.integrals, earlier)
        shifts = junctions.on_arcs(delays, stretch * last.t, arcs)
        for node, shift, leg in zip(nodes[1:], shifts[1:], self.legs[:-1], strict=False):
            node += shift * leg.rates[:rows] / extremals.units.pairs
        return Changes(nodes, integrals, delays, jumps)


def _is_filled(extremals: Extremals, count: int) -> Bool[np.ndarray, "nodes n"]:
    """The nodes that are no unknowns: the missing, the unused, and all those of a path with no forcing."""
    nodes, arcs, d = extremals.nodes, extremals.arcs, len(extremals.units.states)
    is_filled = np.isnan(nodes).any(axis=1) | ~nodes[:count, d:].any(axis=(0, 1))
    is_filled[arcs:] |= np.repeat(extremals.junctions.flag == NONE, arcs, axis=0)
    return is_filled


def _first_rows(node: Float[np.ndarray, "2d n"], columns: Columns, units: Rows) -> Rows:
    """As `shoot` takes them. The integrals start from zero."""
    y = np.zeros((len(units) * (1 + columns.shape[1]), node.shape[1]))
    fields = (columns * units[: len(node), None]).reshape(-1, node.shape[1])
    y[: len(node)], y[len(units) : len(units) + len(fields)] = node, fields
    return y


def march(
    batch: Batch,
    limits: Limits,
    points: np.ndarray,
    extremals: Extremals,
    damping: Each,
    latest: Each,
    arrives: Any,
) -> March:
    """One that `arrives`, which has a single arc, goes on to K = 0, or to the `latest` time."""
    model, nodes, unit = batch.family.outline, extremals.nodes.copy(), extremals.units.pairs
    junctions, arcs, d, lanes = extremals.junctions, extremals.arcs, len(unit) // 2, len(latest)
    duration = np.where(arrives, np.minimum(_HORIZON * extremals.duration, latest), extremals.duration)
    edges, modes, count = duration * junctions.edges(arcs), junctions.modes, arcs * (junctions.used + 1)
    all_units = extremals.units.rows(model)
    width, longest = FIRST_STEP * extremals.duration, longest_step(model, extremals.duration)
    is_filled = _is_filled(extremals, count)

    legs, columns, gap = list[Leg](), _first_columns(model, unit), np.zeros(lanes)
    signs = Signs.none(flags(model), lanes) if has_junctions(batch.family) else None
    for i in range(count):
        phase, start, y = i // arcs, columns, _first_rows(nodes[i], columns, all_units)
        until = np.where(legs[-1].arc.is_done, edges[i + 1], np.nan) if legs else edges[1]
        course = Course.begin(edges[i], until, y, width, longest)._replace(mode=mode_in(modes, phase))
        arc = batch.call(shoot, limits, points, course, signs, all_units, damping, arrives)
        if legs:  # An arc of no length has taken no step.
            arc = arc._replace(rates=np.where(arc.steps > 0, arc.rates, legs[-1].rates))
        end, columns = arc.y[: 2 * d], arc.fields[: 2 * d] / unit[:, None]
        width, signs = arc.width, arc.signs
        passage = None
        if i + 1 < count and (i + 1) % arcs == 0:
            assert signs is not None
            junction = Junction(junctions.chosen[phase], junctions.is_touch[phase], junctions.jumps[phase])
            passage = pass_through(batch, points, arc.t, end, columns, junction, modes[phase], extremals.units, damping)
            end, columns, gap = passage.y, passage.columns, np.maximum(gap, passage.residual)
            signs = signs._replace(mass=np.where(junction.chosen, junction.jumps[0], signs.mass))
        if i + 1 < count:
            nodes[i + 1] = np.where(is_filled[i + 1], end, nodes[i + 1])
            miss = (end - nodes[i + 1]) / unit
            columns[:, d] += miss
            gap = np.maximum(gap, np.abs(miss).max(axis=0))
        columns, triangle = _orthonormalised(columns)
        legs.append(Leg(arc, passage, start, triangle))
    nodes[count:] = 0
    duration = np.where(arrives, legs[-1].arc.t, duration)
    return March(extremals._replace(nodes=nodes, duration=duration), legs, columns, gap)
