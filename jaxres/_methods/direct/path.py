"""A piecewise polynomial forcing and the path that it drives."""

from functools import partial

import diffrax
import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from ..._numerics.arrays import constant
from ..._numerics.driver import on_host, xp
from ..._numerics.mesh import gauss, locate, piecewise
from ..._problem.model import Model
from ..interface import Perturbation, PolynomialPath, Values
from . import blocks, rollout


def linearise(solver: diffrax.AbstractSolver, model: Model, times: Array, force: Values) -> rollout.Linearisation:
    """The path under `force`, with K and its derivatives."""
    if on_host():
        return blocks.linearise(solver, model, times, force)
    return rollout.linearise(solver, model.field, rollout.Constraint(model.terminal), times, model.x0, force)


def roll_out(solver: diffrax.AbstractSolver, model: Model, times: Array, force: Values) -> Float[Array, "n+1 d"]:
    """The states alone."""
    if on_host():
        return blocks.linearise(solver, model, times, force, pull_back=False).states
    return rollout.linearise(solver, model.field, None, times, model.x0, force).states


def unit_perturbation(perturbation: Perturbation, segments: int, points: int) -> Float[Array, " z"]:
    """As a unit vector in the whitened forcing."""
    nodes, weights = gauss(points)
    s = (np.arange(segments)[:, None] + nodes).ravel() / segments
    cosines = np.cos(np.pi * np.outer(s, np.arange(len(perturbation.force))))
    direction = xp.matmul(constant(cosines * np.tile(np.sqrt(weights), segments)[:, None]), perturbation.force).ravel()
    return direction / xp.linalg.norm(direction)


class DirectPath(PolynomialPath):
    """Between edges, x and G come from a part of one step, so they are as accurate there as at the edges."""

    method = "Direct"
    solver: diffrax.AbstractSolver = eqx.field(static=True)

    def state(self, model: Model, s: Float[Array, " k"]) -> Float[Array, "k d"]:
        k, fraction = locate(self.edges, s)
        return self._across(model, k, 0 * fraction, fraction, self.states[k])[0]

    def costate(self, model: Model, s: Float[Array, " k"]) -> Float[Array, "k d"]:
        k, fraction = locate(self.edges, s)
        return self._across(model, k, fraction, 1 + 0 * fraction, self.state(model, s))[1]

    def _across(self, model: Model, k: Array, start: Array, end: Array, x: Array) -> tuple[Array, Array]:
        """Steps `x` between two fractions of each segment `k`, and pulls back that segment's last G."""
        t, width = self.duration * self.edges[k], self.duration * (self.edges[k + 1] - self.edges[k])
        nodes = gauss(self.force.shape[1])[0]
        force = piecewise(
            nodes, self.force, k[:, None], start[:, None] + (end - start)[:, None] * constant(nodes)[None]
        )
        times = xp.stack([t + start * width, t + end * width], axis=1)
        if on_host():
            return blocks.windows(self.solver, model, times, x, force[:, None], self.costates[k + 1])[:2]

        def one(span: Array, force: Array, x: Array, costate: Array) -> tuple[Array, Array]:
            new, pull_back = jax.vjp(
                partial(rollout.advance, self.solver, model.field, span[0], span[1] - span[0], force), x
            )
            return new, pull_back(costate)[0]

        return jax.vmap(one)(times, force, x, self.costates[k + 1])
