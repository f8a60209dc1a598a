"""The boundary value problem on the steps of a path, in variables without units, from which it is differentiated.

Each step is a shooting segment here, and is held fixed. These equations have none of the damping of Newton's method.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._numerics import adaptive
from ..._numerics.adaptive import NODES, STAGES
from ..._numerics.arrays import Flag, Scalar, constant, dot
from ..._numerics.mesh import Edges, combine, lagrange
from ..._problem.model import Force, Model
from ..._problem.slope import duration_slope
from ..._problem.solution import Outcome
from ..interface import Optimality, active_bounds
from .elimination import factorise
from .path import GAUSS, IndirectPath

Pair = Float[Array, "2 d"]  # x and G.
Unknowns = tuple[Float[Array, "n+1 2d"], Float[Array, " m+1"]]  # The pair at each edge; and λ with log τ.


def _force(model: Model, side: Array | None, t: Scalar, pair: Pair) -> Force:
    """`side` fixes which inputs are on their lower (−1) or upper (1) bound, which keeps a step smooth."""
    demand = model.field.demand(t, *pair)
    return demand if side is None else model.pin(demand, side)


class _Step(NamedTuple):
    end: Pair
    effort: Scalar
    pairs: Float[Array, "q 2 d"]  # At the `NODES`,
    force: Float[Array, "q p"]  # as this is.


@jax.jit
def _step(model: Model, t: Scalar, width: Scalar, side: Array | None, pair: Pair) -> _Step:
    def rate(stage: Array, y: Array) -> Array:
        now, own = t + width * jnp.asarray(constant(STAGES))[stage], y[:-1].reshape(pair.shape)
        force = _force(model, side, now, own)
        return jnp.append(model.field.with_adjoint(now, own[0], own[1], force), dot(force, force) / 2)

    y = jnp.append(pair, 0)
    trial = adaptive.attempt(adaptive.begin(t, t + width, y, y, width), t + width, rate)
    pairs = trial.at_nodes()[:, :-1].reshape(-1, *pair.shape)
    force = jax.vmap(partial(_force, model, side))(t + width * constant(NODES), pairs)
    return _Step(trial.y[:-1].reshape(pair.shape), trial.y[-1], pairs, force)


class _Boundary(NamedTuple):
    """The conditions at both ends, and the units of the path that they are measured in."""

    unit: Pair
    target_unit: Float[Array, " m"]
    cost_unit: Scalar
    duration_unit: Scalar

    @classmethod
    def around(cls, model: Model, outcome: Outcome) -> "_Boundary":
        path = outcome.path
        scale = model.scale(path.states, outcome.size)
        scale = jnp.where(scale > 0, scale, 1)
        cost = jnp.max(jnp.abs(path.costates) * scale[None])
        cost = jnp.where(cost > 0, cost, 1)
        target = model.target_scale(path.duration, path.states[-1], scale)
        target = jnp.where(target > 0, target, 1)
        return jax.lax.stop_gradient(cls(jnp.stack([scale, cost / scale]), target, cost, path.duration))

    def pack(self, outcome: Outcome) -> Unknowns:
        path, multiplier = outcome.path, outcome.multiplier * self.target_unit / self.cost_unit
        pairs = jnp.stack([path.states, path.costates], axis=1) / self.unit[None]
        return pairs.reshape(len(pairs), -1), jnp.append(multiplier, jnp.log(path.duration / self.duration_unit))

    def pairs(self, nodes: Array) -> Float[Array, "n 2 d"]:
        return nodes.reshape(-1, *self.unit.shape) * self.unit[None]

    def parameters(self, parameters: Array) -> tuple[Array, Scalar]:
        """λ and τ."""
        return parameters[:-1] * self.cost_unit / self.target_unit, self.duration_unit * jnp.exp(parameters[-1])

    def wanted_duration(self, model: Model, parameters: Array, end: Array) -> tuple[Scalar, Flag]:
        """A τ that equals the present one only if that is optimal, and whether the problem dictates it."""
        if model.limits is None:
            return model.duration, jnp.array(True)
        (multiplier, duration), (low, high) = self.parameters(parameters), model.limits
        slope = duration_slope(model, duration, self.pairs(end)[0, 0], multiplier, self.cost_unit).value
        downhill = duration * jnp.exp(-slope)
        limited = jnp.where(downhill < low, low, jnp.where(downhill > high, high, downhill))
        return limited, (downhill < low) | (downhill > high)

    def residuals(self, model: Model, start: Array, parameters: Array, end: Array) -> Array:
        (multiplier, duration), (x, costate) = self.parameters(parameters), self.pairs(end)[0]
        target = model.terminal(duration, x) / self.target_unit
        if model.equalities is not None:  # The multiplier of the costs is 1.
            target = jnp.where(model.equalities, target, multiplier - 1)
        return jnp.hstack(
            [
                start[: x.size] - model.x0 / self.unit[0],
                (costate - model.final_costate(duration, x, multiplier)) / self.unit[1],
                target,
                jnp.log(duration / self.wanted_duration(model, parameters, end)[0]),
            ]
        )


def _inverse(model: Model, boundary: _Boundary, path: IndirectPath, sides: Any, unknowns: Unknowns) -> Callable:
    """Of the Jacobian of the gaps and the boundary conditions, as `factorise` gives it."""
    (nodes, parameters), times = unknowns, path.duration * path.edges

    def transition(t: Scalar, width: Scalar, side: Array | None, node: Array) -> tuple[Array, Array]:
        def end(node: Array, stretch: Scalar) -> Array:
            pair = _step(model, stretch * t, stretch * width, side, boundary.pairs(node)[0]).end
            return (pair / boundary.unit).ravel()

        both = jax.jacfwd(lambda point: end(point[:-1], point[-1]))(jnp.append(node, 1))
        return both[:, :-1], jnp.pad(both[:, -1:], ((0, 0), (model.constraints, 0)))

    rows = jax.jacfwd(partial(boundary.residuals, model), (0, 1, 2))(nodes[0], parameters, nodes[-1])
    by_node, by_parameters = jax.vmap(transition)(times[:-1], jnp.diff(times), sides, nodes[:-1])
    return factorise(by_node, by_parameters, jnp.concatenate(rows, axis=1))


def optimality(model: Model, outcome: Outcome) -> Optimality:
    path, boundary = outcome.path, _Boundary.around(model, outcome)
    unknowns, sides = boundary.pack(outcome), active_bounds(model, path.force)
    sides = None if sides is None else sides[:, len(GAUSS) // 2]
    solve, size = _inverse(*jax.lax.stop_gradient((model, boundary, path, sides, unknowns))), boundary.unit.size

    def steps(model: Model, times: Array, pairs: Array) -> _Step:
        return jax.vmap(partial(_step, model))(times[:-1], jnp.diff(times), sides, pairs[:-1])

    def lagrangian(unknowns: Unknowns, model: Model, edges: Edges) -> Scalar:
        pairs, (multiplier, duration) = boundary.pairs(unknowns[0]), boundary.parameters(unknowns[1])
        wanted, is_dictated = boundary.wanted_duration(model, unknowns[1], unknowns[0][-1])
        duration = jnp.where(is_dictated, wanted, duration)
        found = steps(model, duration * edges, pairs)
        gaps = pairs[:, 0] - jnp.concatenate([model.x0[None], found.end[:, 0]])
        at_end = dot(multiplier, model.terminal(duration, pairs[-1, 0]))
        return jnp.sum(found.effort) + jnp.sum(pairs[:, 1] * gaps) + at_end

    def conditions(unknowns: Unknowns, model: Model, edges: Edges) -> tuple[Unknowns, Any]:
        """In the shape of the unknowns, as a linear solve needs: the first node's worth goes with the gaps."""
        nodes, parameters = unknowns
        pairs, (multiplier, duration) = boundary.pairs(nodes), boundary.parameters(parameters)
        found = steps(model, duration * edges, pairs)
        gaps = (found.end / boundary.unit[None]).reshape(-1, size) - nodes[1:]
        ends = boundary.residuals(model, nodes[0], parameters, nodes[-1])
        inner, force = (combine(lagrange(NODES, GAUSS), values) for values in (found.pairs, found.force))
        moved = IndirectPath(
            edges, duration, pairs[:, 0], pairs[:, 1], force, inner[:, :, 0], inner[:, :, 1], path.inner_densities
        )
        return (jnp.concatenate([ends[None, :size], gaps]), ends[size:]), (moved, multiplier)

    def inverse(_: Any, right: Unknowns) -> Unknowns:
        return solve(right[0][1:], jnp.concatenate([right[0][0], right[1]]))

    def transposed(_: Any, right: Unknowns) -> Unknowns:
        return jax.vjp(lambda right: inverse(None, right), jax.tree.map(jnp.zeros_like, right))[1](right)[0]

    return Optimality(unknowns, lagrangian, conditions, inverse, transposed)
