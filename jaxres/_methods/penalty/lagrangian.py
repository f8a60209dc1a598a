"""The method of multipliers, as in Nocedal and Wright, Numerical Optimization (2006), sections 17.3 and 17.4.

In the `Unknowns` z, the effort is ½|z|². With the constraint c, the costs Φ and the box of the bounds, the augmented
Lagrangian is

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

from ..._numerics.arrays import Flag, Scalar, magnitudes, norm
from ..._numerics.driver import kernel, select, xp
from ..._numerics.log import note
from ..._problem.model import Model
from ..._problem.results import RESULTS, RUNNING, among, first
from ..._problem.solution import Outcome
from ..descent import constraints
from ..descent.constraints import ConstraintRows
from ..descent.orthogonal import Vector, orthonormalise
from ..descent.point import BACK_AT_REST, DescentPoint, constraint_error, violation
from ..descent.rollout import Constraint
from ..descent.unknowns import Unknowns
from ..interface import Perturbation, Progress, Seed
from .minimise import minimise

_FIRST_PENALTY = 10.0  # ρ, beside the effort's own curvature of 1.
_ENOUGH, _GROWTH = 0.25, 10  # Unless the violation falls to this share, ρ grows by this factor (Bertsekas 1982, 2.2.5).
_LARGEST_PENALTY = 1e6  # Constraints that resist this cannot be met.


class PenaltyState(NamedTuple):
    point: DescentPoint  # The last that was measured,
    bound_multiplier: Vector  # and its μ.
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
    unknowns: Unknowns

    def at(self, duration: Scalar) -> "AugmentedLagrangian":
        return self._replace(unknowns=self.unknowns.at(duration))

    def beyond_bounds(self, z: Vector) -> Vector:
        """From the nearest point of the box to z."""
        box = self.unknowns.box
        return jnp.zeros_like(z) if box is None else z - jnp.clip(z, *box)

    def shoot(self, z: Vector, jolts: Array | None = None) -> tuple[Float[Array, " m"], Float[Array, "n+1 d"]]:
        """The rows of c, then Φ if there are costs; and the states on the way."""
        model, unknowns = self.unknowns.model, self.unknowns
        states = self.solver.integrator.states(model, unknowns.times, unknowns.force(z), jolts)
        return constraints.values(model, unknowns.times, states, jolts), states

    def loss(
        self, z: Vector, rows: Float[Array, " m"], at: DescentPoint, bound_multiplier: Vector, penalty: Scalar
    ) -> Scalar:
        """L, given the `rows` that z leads to, with the λ and the T of `at`."""
        residual = at.transform @ rows
        beyond = self.beyond_bounds(z + bound_multiplier / penalty)
        return z @ z / 2 + at.multiplier @ rows + penalty / 2 * (residual @ residual + beyond @ beyond)

    def measure(self, state: PenaltyState) -> tuple[DescentPoint, Vector, Callable[[Vector], Float[Array, " m"]]]:
        """The point, its μ, and the rows as a linear function about it.

        λ is the least-squares estimate. At a minimum of L that is the usual λ + ρTᵀT c, and elsewhere it is safer.
        """
        z, model = state.z, self.unknowns.model

        def shoot(z: Vector, jolts: Array) -> tuple[Array, tuple[Array, Array]]:
            rows, states = self.shoot(z, jolts)
            return rows, (rows, states)

        calm = jnp.zeros_like(state.point.states)
        (by_z, by_state), (rows, states) = jax.jacrev(shoot, (0, 1), has_aux=True)(z, calm)
        is_cost = model.with_costs(jnp.zeros_like(rows))
        c = (1 - is_cost) * rows
        normals, transform, independent = orthonormalise((1 - is_cost)[:, None] * by_z)
        transform = jnp.where(independent[:, None], transform, 0)

        bound_offset = state.bound_multiplier / state.penalty
        beyond = self.beyond_bounds(z + bound_offset)
        bound_multiplier = state.penalty * beyond
        gradient = z + is_cost @ by_z + bound_multiplier
        multiplier = is_cost - transform.T @ (normals @ gradient)

        by_own_state = Constraint(model.terminal, model.waypoints)(self.unknowns.times, states).gradient
        scale = jnp.abs(by_own_state) @ magnitudes(states)
        point = DescentPoint(
            z=z + bound_offset - beyond,
            duration=state.duration,
            states=states,
            costates=-jnp.tensordot(multiplier, by_state, 1),
            costs=rows[-1] if model.has_cost else None,
            multiplier=multiplier,
            transform=transform,
            stationarity=norm(gradient - normals.T @ (normals @ gradient)),
            violation=violation(transform, transform @ c, scale) + norm(beyond - bound_offset),
            constraint_error=constraint_error(model, rows, scale),
        )
        return point, bound_multiplier, lambda near: rows + by_z @ (near - z)

    def step(self, state: PenaltyState) -> tuple[PenaltyState, Progress]:
        new, progress = _step(self.at(state.duration), state)
        note(lambda: _describe(state, new))
        return new, progress

    def retime(self, state: PenaltyState, duration: Scalar, wanted: Flag) -> PenaltyState:
        z = self.unknowns.at(state.duration).carried(state.z, self.unknowns.at(duration))
        moved = state._replace(z=z, duration=duration, to_beat=np.inf * duration)
        # A target that was out of reach has left ρ and μ far too large.
        afresh = moved._replace(penalty=0 * duration + _FIRST_PENALTY, bound_multiplier=0 * z)
        return select(wanted, select(state.penalty > _LARGEST_PENALTY, afresh, moved), state)

    def conclude(self, state: PenaltyState) -> tuple[Outcome, None]:
        point, model = state.point, self.unknowns.model
        unknowns = self.unknowns.at(point.duration)
        if model.bounds is not None:  # The point was measured with a forcing that may lie beyond the bounds.
            states = self.solver.roll_out(model, unknowns.times, model.clip(unknowns.force(point.z)))
            end = model.target(point.duration, states[-1])
            at_end = ConstraintRows(end.value, end.by_state)
            rows, by_own_state, _ = constraints.with_waypoints(model.waypoints, unknowns.times, states, at_end)
            scale = xp.abs(by_own_state) @ magnitudes(states)
            point = point._replace(states=states, constraint_error=constraint_error(model, rows, scale))
        return point.outcome(self.solver, unknowns, state.result, state.steps), None


def _distance(point: DescentPoint) -> Scalar:
    """In z, from the optimum."""
    return jnp.maximum(point.stationarity, point.violation)


def _length(point: DescentPoint) -> Scalar:
    """How large z may become: the first of these guesses that is not zero."""
    guesses = jnp.maximum(norm(point.z), point.violation), point.stationarity, jnp.sqrt(jnp.abs(point.cost))
    return jnp.select([guess > 0 for guess in guesses], guesses, 1)


@kernel
def _step(lagrangian: AugmentedLagrangian, state: PenaltyState) -> tuple[PenaltyState, Progress]:
    solver, unknowns = lagrangian
    point, bound_multiplier, linearised = lagrangian.measure(state)
    distance = _distance(point)

    feasible = point.constraint_error <= solver.constraint
    at_rest = feasible & (norm(point.z) == 0) & (distance == 0)
    ready = ~jnp.any(state.perturbation) | at_rest & (point.costs is None)
    nudge = state.perturbation * _length(point)

    converged = ready & (point.error(solver) <= solver.stationarity)
    lagging = (point.violation > state.to_beat) & (point.violation > point.stationarity) | converged & ~feasible
    penalty = jnp.where(lagging, _GROWTH * state.penalty, state.penalty)
    # At a minimum of L the Lagrangian is stationary too, unless the gradients are no better than that.
    noisy = jnp.isfinite(state.to_beat) & (point.stationarity > _distance(state.point) / 2) & ~converged
    result = first(
        (~jnp.isfinite(jnp.sum(point.states) + distance), RESULTS.non_finite),
        (converged & feasible, RESULTS.successful),
        (noisy, RESULTS.stalled),
        (penalty > _LARGEST_PENALTY, RESULTS.unreachable if unknowns.model.bounds is None else RESULTS.out_of_reach),
        default=RUNNING,
    )

    def loss(z: Vector) -> Scalar:
        return lagrangian.loss(z, lagrangian.shoot(z)[0], point, bound_multiplier, penalty)

    def loss_nearby(z: Vector) -> Scalar:
        """It has the same value and gradient at the point, and needs no further solve."""
        return lagrangian.loss(z, linearised(z), point, bound_multiplier, penalty)

    value, gradient = jax.value_and_grad(loss_nearby)(state.z)
    budget = jnp.where(ready & (result == RUNNING), solver.max_steps - state.steps - 1, 0)
    found = minimise(solver.optimiser, loss, state.z, value, gradient, distance, budget)
    new = PenaltyState(
        point=point,
        bound_multiplier=bound_multiplier,
        z=jnp.where(norm(found.z) < state.rest, 0, found.z) + nudge,
        duration=state.duration,
        penalty=penalty,
        to_beat=jnp.where(found.converged, _ENOUGH * point.violation, jnp.inf),
        perturbation=jnp.zeros_like(nudge),
        rest=jnp.where(at_rest, BACK_AT_REST * norm(nudge), state.rest),
        steps=state.steps + 1 + found.steps,
        result=first((found.stalled, RESULTS.stalled), default=result),
    )
    failed = among(new.result, RESULTS.non_finite, RESULTS.unreachable, RESULTS.stalled)
    return new, point.progress(solver, unknowns, ready & ~failed, among(result, RESULTS.out_of_reach))


def _describe(old: PenaltyState, new: PenaltyState) -> str:
    line = f"    step {old.steps + 1:4d}  {new.point.describe()}  ρ {new.penalty:.0e}"
    if among(new.result, RESULTS.stalled):
        return f"{line}  rejected: the optimiser lowers the loss no further, or the gradients are too rough"
    return f"{line}  raised: the violation fell too little" if new.penalty > old.penalty else line


def begin(
    solver: Any, model: Model, seed: Seed, perturbation: Perturbation
) -> tuple[AugmentedLagrangian, PenaltyState]:
    unknowns = Unknowns.on(model, seed.edges, seed.duration, solver.points)
    z = unknowns.nearest(seed.force)
    zero = xp.zeros_like(seed.duration)
    state = PenaltyState(
        point=DescentPoint.unmeasured(unknowns, z),
        bound_multiplier=xp.zeros_like(z),
        z=z,
        duration=seed.duration,
        penalty=zero + _FIRST_PENALTY,
        to_beat=zero + np.inf,
        perturbation=perturbation.size * unknowns.direction_of(perturbation),
        rest=zero,
        steps=xp.int32(0),
        result=xp.int32(RUNNING),
    )
    return AugmentedLagrangian(solver, unknowns), state
