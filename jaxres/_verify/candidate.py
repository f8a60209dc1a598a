"""What is being checked, and its samples on a set of windows."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from .._numerics.arrays import Scalar, by_precision, dot, epsilon, ratio
from .._numerics.driver import on_host, optional, xp
from .._problem.model import Model, State
from .claims import Claims, mismatch
from .lobatto import INSIDE, NODES

_ON_BOUND = 1e-8, 1e-5  # A forcing this near a bound, relatively, is on it: in float64, and in float32.


class Windows(NamedTuple):
    """The solution at the nodes of intervals that tile [0, τ]. Under a trace, some of zero width may follow."""

    edges: Float[Array, " w+1"]
    times: Float[Array, "w q"]
    states: Float[Array, "w q d"]
    forces: Float[Array, "w q p"]
    costates: Float[Array, "w+1 d"]  # At the edges.
    densities: Float[Array, "w q r"] | None  # μ, if there is a path inequality.

    @property
    def given(self) -> Float[Array, "w q ..."]:
        """What the field takes beside x and F: the time, and then any μ."""
        return self.times if self.densities is None else xp.concatenate([self.times[..., None], self.densities], -1)

    @property
    def widths(self) -> Float[Array, " w"]:
        return self.edges[1:] - self.edges[:-1]


def _with_jumps(model: Model, mesh: Float[Array, " n+1"]) -> Float[Array, " k"]:
    """A jump that needs no new edge adds a window of no width at the end."""
    if (clock := model.field.jumping) is None:
        return mesh
    jumps = xp.clip(clock.jumps, 0, mesh[-1])
    k = xp.clip(xp.searchsorted(mesh, jumps), 1, len(mesh) - 1)
    known = xp.minimum(mesh[k] - jumps, jumps - mesh[k - 1]) <= clock.margin(jumps) / 2
    known |= xp.concatenate([np.zeros(1, bool), jumps[1:] == jumps[:-1]])
    return xp.sort(xp.concatenate([mesh, xp.where(known, mesh[-1], jumps)]))


class Candidate:
    """A model, and a supposed solution. The running cost's integral is taken as zero, and its G as −1."""

    def __init__(self, model: Model, solution: Any, rtol: float):
        self.model, self.claims = model, Claims(model, solution)
        self.effort, self.duration = self.claims.number("effort"), self.claims.number("duration")
        self.cost = self.claims.number("cost") if model.has_cost else None
        self.size: Scalar = self.effort if self.cost is None else xp.maximum(self.effort, xp.abs(self.cost))
        self.mesh = _with_jumps(model, self.duration * self.claims.edges)
        if on_host() and self.duration > 0 and np.isfinite(self.mesh).all():
            self.mesh = xp.unique(self.mesh)
        # An error of ε in the shape of F or G costs ε² in effort, so those are held to the square root.
        self.close, self.shape = min(100 * rtol, 0.15 * rtol**0.5), 2 * rtol**0.5
        self.segments = self.sample(self.mesh)
        scale = model.scale(self.segments.states.reshape(-1, model.x0.size), self.size)
        self.scale: State = xp.where(scale > 0, scale, 1)
        self.multiplier = self._multipliers()

    def _multipliers(self) -> Float[Array, " m"]:
        """Of all the model's terminal rows. Those that are not given are the ones that best explain G(τ)."""
        model, (equalities, inequalities, costs) = self.model, self.model.counts
        given = self.claims.number("multiplier")
        if model.equalities is None:
            if given.shape != (equalities,):
                raise mismatch("multiplier", given.shape, (equalities,))
            return given
        others = self.claims.number("inequality_multiplier") if inequalities else xp.zeros(0)
        if others is not None and (given.shape, others.shape) == ((equalities,), (inequalities,)):
            return xp.concatenate([given, others, xp.ones(costs)])
        value, _, rows = model.target(self.duration, self.segments.states[-1, -1])
        rows, known = rows * self.scale, model.with_costs(xp.zeros(model.constraints))
        lengths = xp.abs(rows).sum(axis=1)
        active = model.equalities | (np.arange(len(rows)) < model.inequalities.stop) & (value > -self.close * lengths)
        normals = xp.where(active[:, None] & xp.isfinite(rows), ratio(rows, lengths[:, None]), 0)
        left = -self.segments.costates[-1] * self.scale - known @ rows
        return known + ratio(dot(xp.linalg.pinv(normals.T), left), lengths)

    @property
    def unit(self) -> Scalar:
        """The size of the forcing: the unit of its variations."""
        return xp.sqrt(2 * xp.where(self.effort > 0, self.effort, 0.5))

    def times(self, edges: Float[Array, " w+1"], fractions: np.ndarray) -> Float[Array, "w k"]:
        """The ends stay a few roundings inside, on the window's own side of any jump."""
        widths = (edges[1:] - edges[:-1])[:, None]
        margin = xp.minimum(8 * epsilon() * (abs(self.model.t0) + edges[1:, None]), widths * NODES[1] / 2)
        return edges[:-1, None] + xp.clip(widths * fractions, margin, widths - margin)

    def sample(self, edges: Float[Array, " w+1"]) -> Windows:
        claims, model, times = self.claims, self.model, self.times(edges, NODES)
        states = model.extended(claims.at("state", xp.concatenate([edges, times[:, INSIDE].ravel()])), 0)
        ends, inside = states[: len(edges), None], states[len(edges) :].reshape(len(times), -1, model.x0.size)
        states = xp.concatenate([ends[:-1], inside, ends[1:]], axis=1)
        forces, costates = claims.at("forcing", times), model.extended(claims.at("costate", edges), -1)
        densities = optional(lambda _: claims.at("density", times), model.field.inequality)
        return Windows(edges, times, states, forces, costates, densities)

    def clip(self, forces: Float[Array, "*n p"]) -> Float[Array, "*n p"]:
        return forces if self.model.bounds is None else xp.clip(forces, *self.model.bounds)

    def is_free(self, forces: Float[Array, "*n p"]) -> Array:
        bounds = self.model.bounds
        if bounds is None:
            return xp.ones(forces.shape, bool)
        margin = by_precision(*_ON_BOUND) * xp.abs(forces)
        return (bounds[0] + margin < forces) & (forces < bounds[1] - margin)

    def variations(self, windows: Windows) -> Float[Array, "w q 2 p"]:
        """Two orthogonal shapes of δF on each window, of size `unit`, for each input that is not on a bound."""
        widths = windows.widths
        heights = xp.where(widths > 0, self.unit / xp.sqrt(xp.where(widths > 0, widths, 1)), 0)
        shapes = np.column_stack([np.ones_like(NODES), 3**0.5 * (2 * NODES - 1)])
        return (heights[:, None, None] * shapes)[..., None] * self.is_free(windows.forces)[:, :, None]
