"""An extremal: x and G at the edges of a mesh, joined by the state and adjoint equations."""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._numerics.arrays import Scalar, dot
from ..._numerics.driver import pointwise, xp
from ..._numerics.mesh import locate
from ..._numerics.stepping import step
from ..._problem.model import Model
from ..interface import PolynomialPath

Pair = Float[Array, "2 d"]
CLIPPED = 2  # As a side: the forcing is clipped to its bounds, rather than held on one or off both.
_STEPS = 2  # In each segment.
_BLOCK = 64  # As many as the first mesh has.


class Flow(NamedTuple):
    pair: Pair
    effort: Scalar


def _flow(shared: tuple[Model, Any], t: Scalar, width: Scalar, side: Array, pair: Pair) -> Flow:
    model, solver = shared

    def rate(s: Scalar, y: Array) -> Array:
        now, (x, costate) = t + s * width, y[:-1].reshape(pair.shape)
        force = model.field.demand(now, x, costate)
        if model.bounds is not None:
            force = jnp.where(side == CLIPPED, model.clip(force), model.pin(force, side))
        return width * jnp.append(model.field.with_adjoint(now, x, costate, force), dot(force, force) / 2)

    def advance(i: Array, y: Array) -> Array:
        return step(solver.ode_solver, rate, i / _STEPS, (i + 1) / _STEPS, y)

    y = jax.lax.fori_loop(0, _STEPS, advance, jnp.append(pair, 0))
    return Flow(y[:-1].reshape(pair.shape), y[-1])


@pointwise(lambda _: _BLOCK)
def flow(shared: tuple[Model, Any], t: Scalar, width: Scalar, side: Array, pair: Pair) -> Flow:
    """(x, G) after `width`, and the effort spent.

    `side` fixes which inputs are on their lower (−1) or upper (1) bound, which keeps the map smooth.
    """
    return _flow(shared, t, width, side, pair)


@pointwise(lambda _: _BLOCK)
def linearised_flow(shared: tuple[Model, Any], t: Scalar, width: Scalar, side: Array, pair: Pair) -> tuple[Array, Flow]:
    """The derivative of the new pair by the old, and last by log τ; and the flow itself."""

    def moved(move: Array) -> tuple[Array, Flow]:
        stretch = 1 + move[-1]
        found = _flow(shared, stretch * t, stretch * width, side, pair + move[:-1].reshape(pair.shape))
        return found.pair.ravel(), found

    return jax.jacfwd(moved, has_aux=True)(jnp.zeros(pair.size + 1, pair.dtype))


class IndirectPath(PolynomialPath):
    """Its polynomial forcing serves only to lay out a new mesh. Users get the extremal's own."""

    method = "Indirect"
    sides: Int[Array, "n p"]
    solver: Any = eqx.field(static=True)

    @property
    def pairs(self) -> Float[Array, "n+1 2 d"]:
        return xp.stack([self.states, self.costates], axis=1)

    def pairs_at(self, model: Model, s: Float[Array, " k"]) -> Float[Array, "k 2 d"]:
        k = locate(self.edges, s)[0]
        t = self.duration * self.edges[k]
        return flow((model, self.solver), t, self.duration * s - t, self.sides[k], self.pairs[k]).pair

    def demand(self, model: Model, s: Float[Array, " k"]) -> Float[Array, "k p"]:
        pairs, still = self.pairs_at(model, s), xp.zeros((len(s), model.field.inputs), s.dtype)
        return model.rates(self.duration * s, pairs[:, 0], still, pairs[:, 1]).demand

    def forcing(self, model: Model, s: Float[Array, " k"]) -> Float[Array, "k p"]:
        return model.clip(self.demand(model, s))

    def state(self, model: Model, s: Float[Array, " k"]) -> Float[Array, "k d"]:
        return self.pairs_at(model, s)[:, 0]

    def costate(self, model: Model, s: Float[Array, " k"]) -> Float[Array, "k d"]:
        return self.pairs_at(model, s)[:, 1]

    def in_halves(self, model: Model) -> Float[Array, "n 2 d"]:
        """Where each segment ends when it is taken in two parts, with the forcing that users get."""
        t, half = self.duration * self.edges[:-1], self.duration * xp.diff(self.edges) / 2
        run = partial(flow, (model, self.solver))
        side = np.full(self.sides.shape, CLIPPED)
        return run(t + half, half, side, run(t, half, side, self.pairs[:-1]).pair).pair
