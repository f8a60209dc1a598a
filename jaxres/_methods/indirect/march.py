"""Multiple shooting by Conte's stabilised march: the arcs in turn, with the Jacobi fields orthonormalised between them.

Whatever decays in x grows in G, so one integration over the whole duration would lose its digits. Each arc therefore
starts from its own node. Beside the d Jacobi fields runs one particular solution of the linearised equations, which
closes the gaps. Every change of the path that keeps the start and closes them is that one, plus a sum of the fields.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..._problem.model import Model
from .arc import Arc, shoot
from .extremals import Extremals
from .flow import Course, Limits
from .lanes import Batch, Each

Columns = Float[Any, "rows d+1 n"]  # The fields and the particular solution, in the extremal's units.
# The fewest steps in a duration, where the equations read t. Their stages then see whatever a sweep calls smooth.
_STEPS_IN_TIME = 32
FIRST_STEP = 1 / 8  # Of the duration.
_HORIZON = 2  # Times the predicted duration: how long an arrival is waited for.


def longest_step(model: Model, duration: Each) -> Each:
    return duration / _STEPS_IN_TIME if model.field.reads_time else np.full_like(duration, np.inf)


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


class March(NamedTuple):
    extremals: Extremals  # As they were integrated.
    arcs: list[Arc]
    starts: list[Columns]
    triangles: list[Float[np.ndarray, "d d+1 n"]]  # From the weights on each arc, to those on the next or at the end.
    end: Columns
    gap: Each  # The largest.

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
        """The most that a Jacobi field grows on one arc."""
        return np.max([np.abs(triangle[:, :-1]).max(axis=(0, 1)) for triangle in self.triangles], axis=0)

    @property
    def steps(self) -> Int[np.ndarray, " n"]:
        """The most on one arc."""
        return np.max([arc.steps for arc in self.arcs], axis=0)

    def changes(self, weights: Float[np.ndarray, "d n"], stretch: Each) -> tuple[np.ndarray, np.ndarray]:
        """Of the nodes, in their units, and of the `integrals`, given the weights of the fields at the end.

        The nodes keep their fractions of τ, whose logarithm grows by `stretch`.
        """
        rows, unit, last = len(self.end), self.extremals.units.pairs, self.arcs[-1]
        nodes, integrals = [], stretch * last.t * last.rates[rows:]
        for arc, start, triangle in zip(self.arcs[::-1], self.starts[::-1], self.triangles[::-1], strict=True):
            earlier = np.ones(triangle.shape[1:])
            for j in reversed(range(len(weights))):
                earlier[j] = (weights[j] - applied(triangle[j, j + 1 :], earlier[j + 1 :])) / triangle[j, j]
            nodes.append(applied(start, earlier))
            integrals, weights = integrals + applied(arc.fields[len(start) :], earlier), earlier[:-1]
        nodes.reverse()
        for node, arc in zip(nodes[1:], self.arcs, strict=False):
            node += stretch * arc.t * arc.rates[:rows] / unit
        return np.array(nodes), integrals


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
    d, count = len(unit) // 2, len(nodes)
    is_unforced = ~nodes[:, d:].any(axis=(0, 1))  # Then the path is no unknown, and has no gaps.
    duration = np.where(arrives, np.minimum(_HORIZON * extremals.duration, latest), extremals.duration)
    all_units = extremals.units.rows(model)
    width, longest = FIRST_STEP * extremals.duration, longest_step(model, extremals.duration)

    arcs, starts, triangles = list[Arc](), [], []
    columns, gap = _first_columns(model, unit), np.zeros_like(duration)
    for i in range(count):
        y = np.zeros((len(all_units) * (d + 2), len(duration)))
        y[: 2 * d] = nodes[i]
        y[len(all_units) :][: 2 * d * (d + 1)] = (columns * unit[:, None]).reshape(-1, len(duration))
        until = duration * ((i + 1) / count)
        if arcs:
            until = np.where(arcs[-1].is_done, until, np.nan)
        course = Course.begin(duration * (i / count), until, y, width, longest)
        arcs.append(arc := batch.call(shoot, limits, points, course, all_units, damping, arrives))
        starts.append(columns)
        columns, width = arc.fields[: 2 * d] / unit[:, None], arc.width
        if i + 1 < count:
            nodes[i + 1] = np.where(is_unforced, arc.y[: 2 * d], nodes[i + 1])
            miss = (arc.y[: 2 * d] - nodes[i + 1]) / unit
            columns[:, d] += miss
            gap = np.maximum(gap, np.abs(miss).max(axis=0))
        columns, triangle = _orthonormalised(columns)
        triangles.append(triangle)
    duration = np.where(arrives, arcs[-1].t, duration)
    return March(extremals._replace(nodes=nodes, duration=duration), arcs, starts, triangles, columns, gap)
