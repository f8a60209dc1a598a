"""The optimality conditions of `Collocation`, from which its solution is differentiated."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._numerics.arrays import Scalar, by_precision, constant, dot, ratio
from ..._numerics.driver import optional
from ..._numerics.mesh import Edges, combine
from ..._problem.model import Model
from ..._problem.solution import Outcome
from ..interface import Optimality, active_bounds, duration_at
from .condensing import Springs
from .path import TO_RADAU, CollocationPath
from .point import Point, concentration, node_weights, split
from .radau import NODES, WEIGHTS, defects, edge_states
from .riccati import Unknowns, newton_step
from .scaling import extent, natural_force, reach
from .slacks import Each, Slacks

_SOFTNESS = 1e-9, 1e-4  # As for a Newton step. Iterative refinement then takes out its effect,
_REFINEMENTS = 4  # each pass by about that factor.
_ENOUGH = 1e-5, 1e-2  # The largest last change, in float64 and float32.
_SLACKEST = 1e12  # The largest compliance, without units: that of an inequality with no multiplier at all.
Inner = tuple[Unknowns, Each | None]  # The second are the inequalities' multipliers, as in `Slacks`.
Variables = tuple[Inner, Scalar]  # The second is a change in log τ.


def optimality(model: Model, outcome: Outcome) -> Optimality:
    """Each inequality is a spring that is as stiff as its multiplier is large beside its slack."""
    path: CollocationPath = outcome.path
    demand = combine(TO_RADAU, path.force)
    sides, quadrature = active_bounds(model, demand), constant(WEIGHTS)[None, :, None]
    unknowns, duals = Unknowns(path.node_states, model.clip(demand), path.node_costates, outcome.multiplier), None
    if model.counts[1]:
        crowded = concentration(jax.lax.stop_gradient(node_weights(path.edges)))
        parts = (
            optional(lambda densities: densities / crowded, path.node_densities),
            outcome.multiplier[model.inequalities] / path.duration,
        )
        duals = jnp.concatenate([part.ravel() for part in parts if part is not None])

    fixed_model, fixed_path, fixed, fixed_duals = jax.lax.stop_gradient((model, path, unknowns, duals))
    slacks = optional(lambda dual: Slacks(dual, dual, dual, dual, dual[0]), fixed_duals)
    point = Point.at(fixed_model, fixed_path.edges, fixed_path.duration, fixed, None, slacks)
    moves = reach(fixed_model, point.local.jacobian, point.duration)
    force = jnp.where(point.force_size > 0, point.force_size, natural_force(extent(fixed_model, fixed.states), moves))
    units = point.units(fixed_model, moves, force)
    system, scales, effort = point.system(fixed_model, units), point.scales(units), force**2 * point.duration
    if fixed_duals is not None:
        room, slackest = jnp.maximum(-point.excess, 0), _SLACKEST * (point.excess_units(model, units) / force) ** 2
        compliance = jnp.where(room < slackest * fixed_duals, ratio(room, fixed_duals), slackest)
        springs, spans = Springs.at(fixed_model, point, units, compliance), point.duration * point.shares
        system = springs.stiffen(system)
    if sides is not None:  # A forcing on its bound is cut off from all else, and so does not move.
        kept = jnp.concatenate([jnp.ones(fixed.states.shape, bool), sides == 0], axis=2)
        coupled = kept[..., None] & kept[:, :, None]
        hessian = jnp.where(coupled, system.hessian, jnp.eye(kept.shape[2])[None, None])
        system = system._replace(inputs=system.inputs * (sides == 0)[:, :, None], hessian=hessian)

    def evaluate(variables: Variables, model: Model, edges: Edges) -> tuple[Scalar, Any]:
        ((states, force, costates, multiplier), duals), change = variables
        duration, multiplier = duration_at(model, outcome, change), model.with_costs(multiplier)
        edges, force = model.aligned(edges, duration), force if sides is None else model.pin(force, sides)
        times, widths, densities = model.times(edges, duration, NODES), duration * jnp.diff(edges), None
        if model.field.integrates:
            costates = costates.at[..., -1].add(jax.lax.stop_gradient(-1 - costates[..., -1]))  # Even with no forcing.
        rates, ends = model.rates(times, states, force, costates), model.terminal(duration, states[-1, -1])
        gaps = defects(edge_states(model.x0, states)[:-1], states, widths, rates.rate)
        value = jnp.sum(quadrature * widths[:, None, None] * force**2) / 2 + jnp.sum(quadrature * costates * gaps)
        if duals is not None and fixed_duals is not None:
            (densities, at_end), moved = split(model, duals, point.weights), duals - fixed_duals
            multiplier = multiplier.at[model.inequalities].set(point.duration * at_end)
            value -= jnp.sum(spans * moved * (point.excess + springs.compliance * moved / 2))
        if densities is not None:
            value += jnp.sum(point.duration * point.weights * densities * model.excess(times, states, force).value)
        demand = force if sides is None else jnp.where(sides == 0, force, rates.demand)
        found = CollocationPath.through(
            model, edges, duration, Unknowns(states, demand, costates, multiplier), densities
        )
        return value + dot(multiplier, ends), (found, multiplier)

    def at_fixed_duration(product: Callable, right: Inner) -> Inner:
        def refine(_: int, carry: tuple[Inner, Scalar]) -> tuple[Inner, Scalar]:
            (old, duals), (image, gaps) = carry[0], product((carry[0], jnp.zeros_like(force)))[0]
            left = Unknowns._make((a - b) * scale / effort for a, b, scale in zip(image, right[0], scales, strict=True))
            if duals is not None:
                gaps = ratio(gaps - right[1], spans)
                left = springs.load(left, gaps)
            left = left._replace(force=left.force if sides is None else jnp.where(sides == 0, left.force, 0))
            step = newton_step(system, left, 0 * force, by_precision(*_SOFTNESS))[0]
            new = Unknowns._make(a + b * scale for a, b, scale in zip(old, step, scales, strict=True))
            duals = optional(lambda duals: duals + springs.dual_step(step, gaps), duals)
            return (new, duals), ratio(_size(model, step), _size(model, Unknowns._make(map(jnp.divide, new, scales))))

        found, change = jax.lax.fori_loop(0, _REFINEMENTS, refine, (jax.tree.map(jnp.zeros_like, right), 0 * force))
        return jax.tree.map(lambda leaf: leaf * jnp.where(change <= by_precision(*_ENOUGH), 1, jnp.nan), found)

    def solve(product: Callable, right: Variables) -> Variables:
        """A free τ borders the system, and is eliminated by one more solve."""
        if not model.free:
            return at_fixed_duration(product, right[0]), 0 * right[1]
        border, corner = product((jax.tree.map(jnp.zeros_like, right[0]), jnp.ones_like(force)))
        both = jax.vmap(lambda right: at_fixed_duration(product, right))(jax.tree.map(_pair, right[0], border))
        flat = jnp.hstack([a.reshape(2, -1) for a in jax.tree.leaves(both)])
        overlaps = dot(flat, jnp.hstack([b.ravel() for b in jax.tree.leaves(border)]))
        change = ratio(right[1] - overlaps[0], corner - overlaps[1])
        return jax.tree.map(lambda leaf: leaf[0] - change * leaf[1], both), change

    return Optimality(
        ((unknowns, duals), jnp.zeros_like(force)),
        lambda *given: evaluate(*given)[0],
        jax.grad(evaluate, has_aux=True),
        solve,
    )


def _pair(a: Array, b: Array) -> Array:
    return jnp.stack([a, b])


def _size(model: Model, unknowns: Unknowns) -> Scalar:
    """Of all but the multipliers, which are not unique where constraints repeat."""
    return jnp.max(jnp.abs(unknowns.states[..., : model.size])) + jnp.max(jnp.abs(unknowns.force))
