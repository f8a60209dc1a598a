"""The optimality conditions of `Collocation`, from which its solution is differentiated."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._numerics.arrays import Scalar, by_precision, constant, dot, ratio
from ..._numerics.mesh import Edges, combine, within
from ..._problem.model import Model
from ..._problem.solution import Outcome
from ..interface import Optimality, active_bounds, duration_at
from .path import TO_RADAU, CollocationPath
from .point import Point
from .radau import NODES, WEIGHTS, defects, edge_states
from .riccati import Unknowns, newton_step
from .scaling import extent, natural_force, reach, units_of

_SOFTNESS = 1e-9, 1e-4  # As for a Newton step. Iterative refinement then takes out its effect,
_REFINEMENTS = 4  # each pass by about that factor.
_ENOUGH = 1e-5, 1e-2  # The largest last change, in float64 and float32.
Variables = tuple[Unknowns, Scalar]  # The second is a change in log τ.


def optimality(model: Model, outcome: Outcome) -> Optimality:
    path: CollocationPath = outcome.path
    demand = combine(TO_RADAU, path.force)
    sides, node_weights = active_bounds(model, demand), constant(WEIGHTS)[None, :, None]
    unknowns = Unknowns(path.node_states, model.clip(demand), path.node_costates, outcome.multiplier)

    def evaluate(variables: Variables, model: Model, edges: Edges) -> tuple[Scalar, Any]:
        (states, force, costates, multiplier), duration = variables[0], duration_at(model, outcome, variables[1])
        force, widths = force if sides is None else model.pin(force, sides), duration * jnp.diff(edges)
        rates = model.rates(duration * within(edges, NODES), states, force, costates)
        gaps = defects(edge_states(model.x0, states)[:-1], states, widths, rates.rate)
        value = jnp.sum(node_weights * widths[:, None, None] * force**2) / 2 + jnp.sum(node_weights * costates * gaps)
        demand = force if sides is None else jnp.where(sides == 0, force, rates.demand)
        moved = CollocationPath.through(model, edges, duration, Unknowns(states, demand, costates, multiplier))
        return value + dot(multiplier, model.terminal(duration, states[-1, -1])), (moved, multiplier)

    fixed_model, fixed_path, fixed = jax.lax.stop_gradient((model, path, unknowns))
    point = Point.at(fixed_model, fixed_path.edges, fixed_path.duration, fixed, None)
    sizes, moves = extent(fixed_model, fixed.states), reach(point.local.jacobian, point.duration)
    force = jnp.where(point.force_size > 0, point.force_size, natural_force(sizes, moves))
    units = units_of(sizes, moves, force, point.rows, point.miss)
    system, scales, effort = point.system(units), point.scales(units), force**2 * point.duration
    if sides is not None:  # A forcing on its bound is cut off from all else, and so does not move.
        kept = jnp.concatenate([jnp.ones(fixed.states.shape, bool), sides == 0], axis=2)
        coupled = kept[..., None] & kept[:, :, None]
        hessian = jnp.where(coupled, system.hessian, jnp.eye(kept.shape[2])[None, None])
        system = system._replace(inputs=system.inputs * (sides == 0)[:, :, None], hessian=hessian)

    def at_fixed_duration(product: Callable, right: Unknowns) -> Unknowns:
        def refine(_: int, carry: tuple[Unknowns, Scalar]) -> tuple[Unknowns, Scalar]:
            image = product((carry[0], jnp.zeros_like(force)))[0]
            left = Unknowns._make((a - b) * scale / effort for a, b, scale in zip(image, right, scales, strict=True))
            step = newton_step(system, left, 0 * force, by_precision(*_SOFTNESS))[0]
            new = Unknowns._make(a + b * scale for a, b, scale in zip(carry[0], step, scales, strict=True))
            return new, ratio(_size(step), _size(Unknowns._make(map(jnp.divide, new, scales))))

        found, change = jax.lax.fori_loop(0, _REFINEMENTS, refine, (jax.tree.map(jnp.zeros_like, right), 0 * force))
        return jax.tree.map(lambda leaf: leaf * jnp.where(change <= by_precision(*_ENOUGH), 1, jnp.nan), found)

    def solve(product: Callable, right: Variables) -> Variables:
        """A free τ borders the system, and is eliminated by one more solve."""
        if not model.free:
            return at_fixed_duration(product, right[0]), 0 * right[1]
        border, corner = product((jax.tree.map(jnp.zeros_like, right[0]), jnp.ones_like(force)))
        both = jax.vmap(lambda right: at_fixed_duration(product, right))(jax.tree.map(_pair, right[0], border))
        overlaps = dot(jnp.hstack([a.reshape(2, -1) for a in both]), jnp.hstack([b.ravel() for b in border]))
        change = ratio(right[1] - overlaps[0], corner - overlaps[1])
        return jax.tree.map(lambda leaf: leaf[0] - change * leaf[1], both), change

    return Optimality(
        (unknowns, jnp.zeros_like(force)),
        lambda *given: evaluate(*given)[0],
        jax.grad(evaluate, has_aux=True),
        solve,
    )


def _pair(a: Array, b: Array) -> Array:
    return jnp.stack([a, b])


def _size(unknowns: Unknowns) -> Scalar:
    """Of all but the multipliers, which are not unique where constraints repeat."""
    return jnp.max(jnp.abs(unknowns.states)) + jnp.max(jnp.abs(unknowns.force))
