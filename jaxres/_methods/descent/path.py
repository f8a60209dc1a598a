"""A piecewise polynomial forcing and the path that it drives."""

from functools import partial

import diffrax
import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from ..._numerics.arrays import Scalar, constant, ratio
from ..._numerics.driver import on_host, xp
from ..._numerics.mesh import gauss, halved, locate, piecewise, quadrature, within
from ..._numerics.stepping import between_steps
from ..._problem.field import Field
from ..._problem.model import Model, State
from ..interface import Bisection, PolynomialPath, Values
from . import blocks, rollout

Windows = tuple[Array, Array, Array]


def linearise(solver: diffrax.AbstractSolver, model: Model, times: Array, force: Values) -> rollout.Linearisation:
    """The path under `force`, with the constraints and their derivatives."""
    if on_host():
        return blocks.linearise(solver, model, times, force)
    return rollout.linearise(
        solver, model.field, rollout.Constraint(model.terminal, model.waypoints), times, model.x0, force
    )


def roll_out(solver: diffrax.AbstractSolver, model: Model, times: Array, force: Values) -> Float[Array, "n+1 d"]:
    """The states alone."""
    if on_host():
        return blocks.linearise(solver, model, times, force, pull_back=False).states
    return rollout.linearise(solver, model.field, None, times, model.x0, force).states


class DescentPath(PolynomialPath):
    """Between edges, x and G come from a part of one step, so they are as accurate there as at the edges."""

    method = "Direct"
    solver: diffrax.AbstractSolver = eqx.field(static=True)

    def advance(self, field: Field, t: Scalar, width: Scalar, force: Float[Array, "q p"], x: State) -> State:
        """Across one segment, with derivatives of every order. Only under a trace."""
        return rollout.advance(self.solver, field, t, width, force, x)

    def windows(self, model: Model, times: Array, starts: Array, force: Array, costates: Array) -> Windows:
        """See `rollout.windows`."""
        return (blocks.windows if on_host() else rollout.windows)(self.solver, model, times, starts, force, costates)

    def bisect(self, model: Model) -> Bisection:
        segments, points, inputs = self.force.shape
        force = self.force_at_fractions(model, halved(gauss(points)[0])).reshape(segments, 2, points, inputs)
        times = self.duration * within(self.edges, np.array([0, 0.5, 1]))
        ends, costates, by_force = self.windows(model, times, self.states[:-1], force, self.end_costates)
        weights = xp.tile(quadrature(self.edges, self.duration, points), (1, 2, 1)) / 2
        return Bisection(ends, costates, ratio(by_force, weights))

    def state(self, model: Model, s: Float[Array, " k"]) -> Float[Array, "k d"]:
        if model.is_map:
            return between_steps(self.states[:-1], self.states[1:], s)
        k, fraction = locate(self.edges, s)
        return self._across(model, k, 0 * fraction, fraction, self.states[k])[0]

    def costate(self, model: Model, s: Float[Array, " k"]) -> Float[Array, "k d"]:
        if model.is_map:
            return between_steps(self.costates[:-1], self.end_costates, s)
        k, fraction = locate(self.edges, s)
        return self._across(model, k, fraction, 1 + 0 * fraction, self.state(model, s))[1]

    def _across(self, model: Model, k: Array, start: Array, end: Array, x: Array) -> tuple[Array, Array]:
        """Steps `x` between two fractions of each segment `k`, and pulls back that segment's last G."""
        t, width = self.duration * self.edges[k], self.duration * (self.edges[k + 1] - self.edges[k])
        nodes = gauss(self.force.shape[1])[0]
        fractions = start[:, None] + (end - start)[:, None] * constant(nodes)[None]
        if model.shapes is not None and self.coefficients is not None:
            force = model.shapes.at(t[:, None] + width[:, None] * fractions) @ self.coefficients[None]
        else:
            force = piecewise(nodes, self.force, k[:, None], fractions)
        times = xp.stack([t + start * width, t + end * width], axis=1)
        if on_host():
            return self.windows(model, times, x, force[:, None], self.end_costates[k])[:2]

        def one(span: Array, force: Array, x: Array, costate: Array) -> tuple[Array, Array]:
            new, pull_back = jax.vjp(partial(self.advance, model.field, span[0], span[1] - span[0], force), x)
            return new, pull_back(costate)[0]

        return jax.vmap(one)(times, force, x, self.end_costates[k])
