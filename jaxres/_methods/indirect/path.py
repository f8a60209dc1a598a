"""An extremal: x and G at the edges of a mesh, joined by the state and adjoint equations."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._numerics.arrays import Scalar, dot
from ..._numerics.mesh import Edges, locate, snap, within
from ..._numerics.stepping import step
from ..._problem.model import Force, Model, State
from ..._problem.solution import Path

Pair = Float[Array, "2 d"]
STEPS = 2  # In each segment.


def flow(
    model: Model, solver: diffrax.AbstractSolver, t: Scalar, width: Scalar, side: Array | None, pair: Pair, steps: int
) -> tuple[Pair, Scalar]:
    """(x, G) after `width`, and the effort spent.

    `side` fixes which inputs are on their lower (-1) or upper (1) bound, which keeps the map smooth. None clips.
    """

    def rate(s: Scalar, y: Array) -> Array:
        now, (x, costate) = t + s * width, y[:-1].reshape(pair.shape)
        force = model.field.demand(now, x, costate)
        force = model.clip(force) if side is None else model.pin(force, side)
        return width * jnp.append(model.field.with_adjoint(now, x, costate, force), dot(force, force) / 2)

    y = jax.lax.fori_loop(0, steps, lambda i, y: step(solver, rate, i / steps, (i + 1) / steps, y), jnp.append(pair, 0))
    return y[:-1].reshape(pair.shape), y[-1]


class IndirectPath(Path):
    sides: Int[Array, "n p"] | None
    solver: diffrax.AbstractSolver = eqx.field(static=True)

    @property
    def pairs(self) -> Float[Array, "n+1 2 d"]:
        return jnp.stack([self.states, self.costates], axis=1)

    def _pair(self, model: Model, s: Scalar) -> Pair:
        k = locate(self.edges, s)[0]
        t, side = self.duration * self.edges[k], None if self.sides is None else self.sides[k]
        return flow(model, self.solver, t, self.duration * s - t, side, self.pairs[k], STEPS)[0]

    def forcing(self, model: Model, s: Scalar) -> Force:
        return model.optimal_force(self.duration * s, *self._pair(model, s))

    def state(self, model: Model, s: Scalar) -> State:
        return self._pair(model, s)[0]

    def costate(self, model: Model, s: Scalar) -> State:
        return self._pair(model, s)[1]


def lay(model: Model, source: Model, path: Path, edges: Edges, solver: diffrax.AbstractSolver) -> IndirectPath:
    """`path`, which belongs to `source`, on `edges` moved so that one lies on each switch to or from a bound."""
    duration = path.duration if model.free else model.duration

    def sample(s: Array) -> tuple[Array, Array]:
        return jax.vmap(lambda s: (path.state(source, s), path.costate(source, s)))(s)

    sides = None
    if model.bounds is not None:
        s = jnp.append(within(edges, np.arange(8) / 8), 1)
        demand = jax.vmap(model.field.demand)(duration * s, *sample(s))
        edges = snap(edges, s, demand, model.bounds)
        middle = jax.vmap(jnp.interp, (None, None, 1), 1)((edges[:-1] + edges[1:]) / 2, s, demand)
        sides = jnp.where(middle < model.bounds[:1], -1, jnp.where(middle > model.bounds[1:], 1, 0))
    return IndirectPath(edges, duration, *sample(edges), sides, solver)
