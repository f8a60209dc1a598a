"""Every inequality of the transcribed problem, each as g + s = 0 with a slack s > 0, in one vector.

| where | rows |
|---|---|
| at each node | the lower and the upper bounds on F; the path inequality |
| at the end | the model's terminal inequalities; the lower and the upper limits on the free values; those on τ |

Bounds on F and on the free values are `hard`: they hold at every iterate, as the model may have no value beyond them.
A row whose g is −∞ is switched off. It stays in the vector, with no gradient, so that shapes do not depend on values.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from ..._numerics.arrays import Scalar, dot
from ..._numerics.driver import xp
from ..._numerics.mesh import Edges
from ..._problem.model import Model
from .equalities import added_at_end
from .expansion import EndExpansion, dimension
from .radau import STAGES, Forces, Weights, exact, tableau_for
from .riccati import AtNodes
from .scaling import Survey, Units

Each = Float[Array, " inequalities"]
_NARROW = 5e-3  # Of the duration: about the mean share of a node on a usual mesh. `Rows.shares` says what it is for.


def has_barrier(model: Model) -> bool:
    """Whether there is any inequality but the window of τ."""
    return model.bounds is not None or bool(model.counts[1]) or model.choices is not None


def imposed(model: Model, edges: Edges, duration: Scalar) -> Bool[Array, "n stages r"] | None:
    """Where each entry of the path inequality is a row. A limit on the state is one only once at each instant.

    So it is none at the last node, as it has a terminal row; and in or next to a sliver, only at that one's end. Under
    a held forcing every entry is such a limit, but for its two sides of each jump. A map's entries are rows at xₖ.
    """
    if model.field.inequality is None:
        return None
    state_limits = model.field.state_limits[None, None]
    if model.is_map:
        is_start = (np.arange(len(edges) - 1) == 0)[:, None, None]
        return xp.asarray((np.arange(2) == 0)[None, :, None] & ~(is_start & state_limits))
    widths, last = xp.diff(edges)[:, None, None], (np.arange(STAGES) == STAGES - 1)[None, :, None]
    following = xp.concatenate([widths[1:], 0 * widths[:1]])
    thin = 2 * model.sliver(duration) if model.fixed_edges else 0
    repeated = xp.where(last, following <= thin, widths <= thin)
    ends_sliver = last & (widths <= thin)
    repeated = repeated & ~(ends_sliver & ((following > thin) | ~state_limits))
    if model.holds is None or not model.has_mixed_limits:
        repeated = repeated & state_limits
    return (widths > 0) & ~repeated


class Rows(NamedTuple):
    """How many of each kind a model has."""

    bounds: int
    path: int
    terminal: int
    choices: int
    duration: int
    stages: int

    @classmethod
    def of(cls, model: Model) -> "Rows":
        bounds = 0 if model.bounds is None else 2 * model.field.inputs
        path = 0 if model.field.inequality is None else model.field.inequality.shape[0]
        return cls(bounds, path, model.counts[1], 2 * model.field.chosen, 2, len(tableau_for(model).nodes))

    @property
    def at_node(self) -> int:
        return self.bounds + self.path

    @property
    def at_end(self) -> int:
        return self.terminal + self.choices + self.duration

    def joined(self, segments: int, bounds: Array | None, path: Array | None, end: Array) -> Each:
        """From a value for each row, of which those at the nodes are broadcast."""
        kinds = (bounds, self.bounds), (path, self.path)
        parts = [xp.broadcast_to(part, (segments, self.stages, count)) for part, count in kinds if count]
        return xp.concatenate([xp.concatenate(parts, axis=2).ravel(), end]) if parts else end

    def nodes_of(self, each: Each) -> Float[Array, "n stages rows"]:
        return each[: -self.at_end].reshape(-1, self.stages, self.at_node)

    def path_of(self, each: Each) -> Float[Array, "n stages r"]:
        return self.nodes_of(each)[..., self.bounds :]

    def end_of(self, each: Each) -> Float[Array, " rows"]:
        return each[-self.at_end :]

    def hard(self, segments: int) -> Bool[np.ndarray, " inequalities"]:
        at_nodes = np.tile(np.arange(self.at_node) < self.bounds, segments * self.stages)
        return np.append(at_nodes, np.repeat([False, True, False], [self.terminal, self.choices, self.duration]))

    def relaxed(self, model: Model, segments: int) -> Bool[np.ndarray, " inequalities"]:
        """All but the limits of a τ that lies between jumps. Past those by however little, the field is another."""
        others = segments * self.stages * self.at_node + self.at_end - self.duration
        return np.repeat([True, not (model.free and model.breaks)], [others, self.duration])

    def shares(self, model: Model, weights: Weights) -> Each:
        """Of the barrier, which at the nodes is an integral over time, so that μ means the same on every mesh.

        No node counts as less than narrow for the path inequality. Where that jumps, one node holds a point mass, and
        a slack in inverse proportion to its density would be lost to rounding. But uneven slacks bend the path along
        a limit, which a forcing with no weight would follow at any size.
        """
        narrow = xp.where((model.effort_weight > 0) | bool(model.fixed_edges), _NARROW, 0)
        return self.joined(len(weights), weights, xp.maximum(weights, narrow), xp.ones(self.at_end, weights.dtype))

    def units(self, model: Model, segments: int, units: Units) -> Each:
        chosen = units.state[model.size : model.size + model.field.chosen]
        end = [units.rows[model.inequalities], chosen, chosen, xp.ones(self.duration, chosen.dtype)]
        return self.joined(segments, xp.concatenate([units.force, units.force]), units.path, xp.concatenate(end))

    def values(
        self, model: Model, force: Forces, room: Float[Array, " 2"], survey: Survey, imposed: Array | None
    ) -> Each:
        """g. `room` is how far log τ may fall and rise."""
        bounds, path, at_end = None, survey.nodes.excess, [survey.end.value[model.inequalities]]
        if model.bounds is not None:
            low, high = model.bounds[:, None, None]
            bounds = xp.concatenate([low - force, force - high], axis=2)
        if path is not None:
            path = xp.where(imposed, path, -np.inf)
        if model.choices is not None:
            chosen, (low, high) = survey.states[-1, -1, model.choices.rows], model.choices.limits
            at_end += [low - chosen, chosen - high]
        return self.joined(len(force), bounds, path, xp.concatenate([*at_end, -room]))

    def normals(self, model: Model, survey: Survey, units: Units, live: Each) -> "Normals":
        scale, d, (nodes, end) = units.at_nodes(model), dimension(model), (survey.nodes, survey.end)
        identity, parts = np.eye(len(scale)), []
        if self.bounds:
            inputs = identity[-model.field.inputs :]
            parts.append(
                xp.broadcast_to(
                    exact(np.vstack([-inputs, inputs])), (*nodes.hessian.shape[:2], self.bounds, len(scale))
                )
            )
        if nodes.normals is not None and units.path is not None:
            parts.append(nodes.normals * (scale[None] / units.path[:, None])[None, None])
        chosen, duration = identity[model.size : model.size + model.field.chosen], identity[d : d + 1] * model.free
        limits = exact(np.vstack([-chosen, chosen, -duration, duration]))
        at_end = xp.concatenate([scaled_rows(model, end, units)[model.inequalities], limits])
        at_nodes = xp.where(self.nodes_of(live)[..., None], xp.concatenate(parts, axis=2), 0) if parts else None
        return Normals(at_nodes, xp.where(self.end_of(live)[:, None], at_end, 0))


def scaled_rows(model: Model, end: EndExpansion, units: Units) -> Float[Array, "m w"]:
    """The derivatives of the terminal rows, by all the unknowns of the last node."""
    rows = xp.concatenate([end.rows, xp.zeros((len(end.rows), model.field.inputs), end.rows.dtype)], axis=1)
    return rows * units.at_nodes(model)[None] / units.rows[:, None]


class Normals(NamedTuple):
    """The derivative of g, as a linear map. The rows at the end act on the last node."""

    at_nodes: Float[Array, "n stages rows w"] | None
    at_end: Float[Array, "rows w"]

    def _split(self, each: Each) -> tuple[Array | None, Array]:
        count = len(self.at_end)
        return None if self.at_nodes is None else each[:-count].reshape(self.at_nodes.shape[:3]), each[-count:]

    def times(self, step: AtNodes) -> Each:
        at_end = dot(self.at_end, step[-1, -1])
        if self.at_nodes is None:
            return at_end
        return xp.concatenate([(self.at_nodes @ step[..., None]).ravel(), at_end])

    def added_to_gradient(self, gradient: AtNodes, multipliers: Each) -> AtNodes:
        at_nodes, at_end = self._split(multipliers)
        if at_nodes is not None and self.at_nodes is not None:
            gradient = gradient + (at_nodes[:, :, None] @ self.at_nodes)[:, :, 0]
        return added_at_end(gradient, at_end @ self.at_end)

    def added_to_hessian(self, hessian: Array, stiffness: Each) -> Array:
        at_nodes, at_end = self._split(stiffness)
        if at_nodes is not None and self.at_nodes is not None:
            hessian = hessian + self.at_nodes.mT @ (at_nodes[..., None] * self.at_nodes)
        return added_at_end(hessian, self.at_end.T @ (at_end[:, None] * self.at_end))
