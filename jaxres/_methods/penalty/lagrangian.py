"""The method of multipliers, as in Nocedal and Wright, Numerical Optimization (2006), sections 17.3 and 17.4.

The unknowns are z = √w F at the Gauss nodes of a mesh, in which the effort is ½|z|². With the constraint c, the costs
Φ and the box of the bounds, the augmented Lagrangian is

    L(z) = ½|z|² + Φ + λ·c + ½ρ|T c|² + ½ρ dist(z + μ/ρ, box)².

T makes the gradients of the constraints orthonormal, so that |T c| is a distance in z and ρ has no units. Each step
measures how far z is from the optimum, updates λ, μ, T and ρ, and has the optimiser minimise L.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._numerics.arrays import Flag, Scalar, dot, epsilon, magnitudes, norm, relative
from ..._numerics.driver import kernel, select, xp
from ..._numerics.log import note
from ..._numerics.mesh import Edges, quadrature
from ..._problem.model import Model
from ..._problem.results import RESULTS, RUNNING, among, first
from ..._problem.solution import Outcome
from ..direct.path import final_force, unit_perturbation, unwhitened
from ..direct.projection import Vector, orthonormalise
from ..interface import Perturbation, Progress, Seed, Values
from .integrator import PenaltyPath, roll_out
from .minimise import minimise

_FIRST_PENALTY = 10.0  # ρ, beside the effort's own curvature of 1.
_ENOUGH, _GROWTH = 0.25, 10  # Unless the violation falls to this share, ρ grows by this factor (Bertsekas 1982, 2.2.5).
_LARGEST_PENALTY = 1e6  # Constraints that resist this cannot be met.
_BACK_AT_REST = 1e-8  # Of the perturbation. Errors are relative to |z|, so z must be set to zero to converge there.
_TIGHTER = 10  # A violation costs effort at first order, so it is held this much tighter than stationarity.


class Point(NamedTuple):
    """A forcing with its path, its multipliers, and its distance from the optimum."""

    z: Vector
    duration: Scalar
    states: Float[Array, "n+1 d"]
    costates: Float[Array, "n+1 d"]
    costs: Scalar  # Φ.
    multiplier: Float[Array, " m"]  # λ, and 1 for the row of the costs.
    bound_multiplier: Vector  # μ.
    transform: Float[Array, "m m"]  # T.
    stationarity: Scalar  # The length of the Lagrangian's gradient.
    violation: Scalar  # The distance in z to the constraint and the bounds.
    constraint_error: Scalar  # The worst constraint, relative to the size of the state.

    @property
    def distance(self) -> Scalar:
        return jnp.maximum(self.stationarity, self.violation)


class PenaltyState(NamedTuple):
    point: Point  # The last that was measured.
    z: Vector  # The next to measure,
    duration: Scalar  # and its duration.
    penalty: Scalar  # ρ.
    to_beat: Scalar  # ρ grows unless the next violation is below this. Infinite unless z is a minimum of L.
    # It breaks any symmetry, and leaves a state of rest, where c and Φ may have no gradient. Zero once it is added.
    perturbation: Vector
    rest: Scalar  # If no forcing at all was stationary, a z shorter than this has come back to it.
    steps: Int[Array, ""]
    result: Int[Array, ""]


class AugmentedLagrangian(NamedTuple):
    """The iteration on one mesh."""

    solver: Any  # A `PenaltySolver`.
    model: Model
    mesh: Edges

    def edges(self, duration: Scalar) -> Edges:
        return self.model.aligned(self.mesh, duration)

    def roots(self, duration: Scalar) -> Values:
        """√w, for each value of the forcing."""
        weights = quadrature(self.edges(duration), duration, self.solver.points)
        return xp.repeat(xp.sqrt(weights), self.model.field.inputs, axis=2)

    def force(self, z: Vector, duration: Scalar) -> Values:
        return unwhitened(self.model, z, self.roots(duration))

    def beyond_bounds(self, z: Vector, duration: Scalar) -> Vector:
        """From the nearest point of the box to z."""
        force = self.force(z, duration)
        return ((force - self.model.clip(force)) * self.roots(duration)).ravel()

    def shoot(self, z: Vector, duration: Scalar, jolts: Array | None = None) -> tuple[Float[Array, " m"], Array]:
        """The rows of c, then Φ if there are costs; and the states on the way."""
        times = duration * self.edges(duration)
        states = self.solver.integrator.states(self.model, times, self.force(z, duration), jolts)
        return self.model.terminal(duration, states[-1]), states

    def loss(self, z: Vector, rows: Float[Array, " m"], at: Point, penalty: Scalar) -> Scalar:
        """L, given the `rows` that z leads to, with the multipliers and the T of `at`."""
        residual, beyond = at.transform @ rows, self.beyond_bounds(z + at.bound_multiplier / penalty, at.duration)
        return z @ z / 2 + at.multiplier @ rows + penalty / 2 * (residual @ residual + beyond @ beyond)

    def measure(self, state: PenaltyState) -> tuple[Point, Callable[[Vector], Float[Array, " m"]]]:
        """The point, and the rows as a linear function about it.

        λ is the least-squares estimate. At a minimum of L that is the usual λ + ρTᵀT c, and elsewhere it is safer.
        """
        z, duration, model = state.z, state.duration, self.model

        def shoot(z: Vector, jolts: Array) -> tuple[Array, tuple[Array, Array]]:
            rows, states = self.shoot(z, duration, jolts)
            return rows, (rows, states)

        calm = jnp.zeros_like(state.point.states)
        (by_z, by_state), (rows, states) = jax.jacrev(shoot, (0, 1), has_aux=True)(z, calm)
        is_cost = model.with_costs(jnp.zeros_like(rows))
        c = (1 - is_cost) * rows
        normals, transform, independent = orthonormalise((1 - is_cost)[:, None] * by_z)
        transform = jnp.where(independent[:, None], transform, 0)

        bound_offset = state.point.bound_multiplier / state.penalty
        beyond = self.beyond_bounds(z + bound_offset, duration)
        gradient = z + is_cost @ by_z + state.penalty * beyond
        multiplier = is_cost - transform.T @ (normals @ gradient)

        scale = jnp.abs(by_state[:, -1]) @ magnitudes(states)
        rounding = 4 * epsilon() * norm(jnp.abs(transform) @ scale)
        point = Point(
            z=z + bound_offset - beyond,
            duration=duration,
            states=states,
            costates=-jnp.tensordot(multiplier, by_state, 1),
            costs=is_cost @ rows,
            multiplier=multiplier,
            bound_multiplier=state.penalty * beyond,
            transform=transform,
            stationarity=norm(gradient - normals.T @ (normals @ gradient)),
            violation=jnp.maximum(norm(transform @ c) - rounding, 0) + norm(beyond - bound_offset),
            constraint_error=_constraint_error(model, rows, scale),
        )
        return point, lambda near: rows + by_z @ (near - z)

    def error(self, point: Point) -> Scalar:
        """The relative distance from the optimum, for which the solver's `stationarity` is the tolerance."""
        weight = _TIGHTER * self.solver.stationarity / self.solver.constraint
        return relative(xp.maximum(point.stationarity, weight * point.violation), norm(point.z))

    def step(self, state: PenaltyState) -> tuple[PenaltyState, Progress]:
        new, progress = _step(self, state)
        note(lambda: _describe(state, new))
        return new, progress

    def retime(self, state: PenaltyState, duration: Scalar, wanted: Flag) -> PenaltyState:
        """Keeps F(t), not F(t/τ): stretching an oscillation would put it out of phase."""
        old = Seed(self.edges(state.duration), state.duration, self.force(state.z, state.duration), 0 * duration)
        force = old.resampled(self.edges(duration) * (duration / state.duration), self.solver.points).force
        moved = state._replace(z=(force * self.roots(duration)).ravel(), duration=duration, to_beat=np.inf * duration)
        # A target that was out of reach has left ρ and μ far too large.
        forgotten = moved.point._replace(bound_multiplier=0 * state.z)
        afresh = moved._replace(penalty=0 * duration + _FIRST_PENALTY, point=forgotten)
        return select(wanted, select(state.penalty > _LARGEST_PENALTY, afresh, moved), state)

    def conclude(self, state: PenaltyState) -> tuple[Outcome, None]:
        (solver, model, _), point = self, state.point
        edges, force = self.edges(point.duration), model.clip(self.force(point.z, point.duration))
        states, constraint_error = point.states, point.constraint_error
        if model.bounds is not None:  # They were measured with a forcing that may lie beyond the bounds.
            states = roll_out(solver.integrator, model, point.duration * edges, force)
            c = model.target(point.duration, states[-1]).value
            scale = model.target_scale(point.duration, states[-1], magnitudes(states))
            constraint_error = _constraint_error(model, c, scale)
        path = PenaltyPath(edges, point.duration, states, point.costates, force, solver.integrator)
        result = first(
            (model.effort_weight == 0, RESULTS.invalid_problem),  # It was traced, so it could not be refused.
            (state.result == RUNNING, RESULTS.max_steps_reached),
            default=state.result,
        )
        effort, stationarity = dot(point.z, point.z) / 2, relative(point.stationarity, norm(point.z))
        stats = {"steps": state.steps, "constraint_error": constraint_error, "stationarity_error": stationarity}
        total = effort + point.costs if model.has_cost else None
        return Outcome(path, effort, point.multiplier, result, stats, total), None


def _constraint_error(model: Model, rows: Float[Array, " m"], scale: Float[Array, " m"]) -> Scalar:
    return xp.max(xp.where(np.arange(len(rows)) < model.counts[0], relative(xp.abs(rows), scale), 0))


def _length(point: Point) -> Scalar:
    """How large z may become: the first of these guesses that is not zero."""
    guesses = jnp.maximum(norm(point.z), point.violation), point.stationarity, jnp.sqrt(jnp.abs(point.costs))
    return jnp.select([guess > 0 for guess in guesses], guesses, 1)


@kernel
def _step(lagrangian: AugmentedLagrangian, state: PenaltyState) -> tuple[PenaltyState, Progress]:
    solver, model, _ = lagrangian
    point, linearised = lagrangian.measure(state)
    size, distance, error = norm(point.z), point.distance, lagrangian.error(point)

    feasible = point.constraint_error <= solver.constraint
    at_rest = feasible & (size == 0) & (distance == 0)
    ready = ~jnp.any(state.perturbation) | at_rest & (not model.has_cost)
    nudge = state.perturbation * _length(point)

    converged = ready & (error <= solver.stationarity)
    lagging = (point.violation > state.to_beat) & (point.violation > point.stationarity) | converged & ~feasible
    penalty = jnp.where(lagging, _GROWTH * state.penalty, state.penalty)
    # At a minimum of L the Lagrangian is stationary too, unless the gradients are no better than that.
    noisy = jnp.isfinite(state.to_beat) & (point.stationarity > state.point.distance / 2) & ~converged
    result = first(
        (~jnp.isfinite(jnp.sum(point.states) + distance), RESULTS.non_finite),
        (converged & feasible, RESULTS.successful),
        (noisy, RESULTS.stalled),
        (penalty > _LARGEST_PENALTY, RESULTS.unreachable if model.bounds is None else RESULTS.out_of_reach),
        default=RUNNING,
    )

    def loss(z: Vector) -> Scalar:
        return lagrangian.loss(z, lagrangian.shoot(z, state.duration)[0], point, penalty)

    start = jax.value_and_grad(lambda z: lagrangian.loss(z, linearised(z), point, penalty))(state.z)
    budget = jnp.where(ready & (result == RUNNING), solver.max_steps - state.steps - 1, 0)
    found = minimise(solver.optimiser, loss, state.z, *start, distance, budget)
    new = PenaltyState(
        point=point,
        z=jnp.where(norm(found.z) < state.rest, 0, found.z) + nudge,
        duration=state.duration,
        penalty=penalty,
        to_beat=jnp.where(found.converged, _ENOUGH * point.violation, jnp.inf),
        perturbation=jnp.zeros_like(nudge),
        rest=jnp.where(at_rest, _BACK_AT_REST * norm(nudge), state.rest),
        steps=state.steps + 1 + found.steps,
        result=first((found.stalled, RESULTS.stalled), default=result),
    )
    effort = size**2 / 2
    progress = Progress(
        ready=ready & ~among(new.result, RESULTS.non_finite, RESULTS.unreachable, RESULTS.stalled),
        error=error,
        out_of_reach=among(result, RESULTS.out_of_reach),
        duration=state.duration,
        size=jnp.maximum(effort, jnp.abs(effort + point.costs)),
        end=point.states[-1],
        multiplier=point.multiplier,
        force=final_force(model, lagrangian.mesh, lagrangian.force(point.z, state.duration)),
    )
    return new, progress


def _describe(old: PenaltyState, new: PenaltyState) -> str:
    point, size = new.point, norm(new.point.z)
    line = (
        f"    step {old.steps + 1:4d}  cost {size**2 / 2 + point.costs:.8g}  τ {point.duration:.6g}  "
        f"constraint {point.constraint_error:.1e}  stationarity {relative(point.stationarity, size):.1e}  "
        f"ρ {new.penalty:.0e}"
    )
    if among(new.result, RESULTS.stalled):
        return f"{line}  rejected: the optimiser lowers the loss no further, or the gradients are too rough"
    return f"{line}  raised: the violation fell too little" if new.penalty > old.penalty else line


def begin(
    solver: Any, model: Model, seed: Seed, perturbation: Perturbation
) -> tuple[AugmentedLagrangian, PenaltyState]:
    lagrangian = AugmentedLagrangian(solver, model, seed.edges)
    z, zero = (seed.force * lagrangian.roots(seed.duration)).ravel(), xp.zeros_like(seed.duration)
    path, m = xp.zeros((len(seed.edges), model.x0.size), z.dtype), model.constraints
    multiplier, transform = xp.zeros(m, z.dtype), xp.zeros((m, m), z.dtype)
    unmeasured = Point(z, seed.duration, path, path, zero, multiplier, 0 * z, transform, zero, zero, zero)
    nudge = perturbation.size * unit_perturbation(perturbation, seed.edges, solver.points)
    penalty, to_beat = zero + _FIRST_PENALTY, zero + np.inf
    return lagrangian, PenaltyState._make(
        (unmeasured, z, seed.duration, penalty, to_beat, nudge, zero, np.int32(0), RUNNING)
    )
