"""The boundary value problem by multiple shooting, in variables without units, and its damped Newton iteration."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._numerics.arrays import Flag, Scalar, by_precision, dot, epsilon, magnitudes, ratio
from ..._numerics.driver import kernel, select
from ..._problem.model import Model
from ..._problem.results import RESULTS, first
from ..._problem.solution import Outcome
from .elimination import factorise
from .path import STEPS, IndirectPath, Pair, flow

# The unknowns are (x, G) at each edge, and (λ, log τ). The residuals are the gaps, and the boundary conditions.
Unknowns = tuple[Float[Array, "n+1 2d"], Float[Array, " m+1"]]
Residuals = tuple[Float[Array, "n 2d"], Float[Array, " 2d+m+1"]]


class Shooting(NamedTuple):
    """The equations on the mesh of `path`, scaled by its size."""

    path: IndirectPath
    unit: Pair
    target_unit: Float[Array, " m"]
    effort_unit: Scalar

    @classmethod
    def around(cls, model: Model, path: IndirectPath) -> "Shooting":
        scale = magnitudes(path.states)
        scale = jnp.where(scale > 0, scale, 1)
        effort = jnp.max(jnp.abs(path.costates) * scale[None])
        effort = jnp.where(effort > 0, effort, 1)
        target = model.target_scale(path.duration, path.states[-1], scale)
        shooting = cls(path, jnp.stack([scale, effort / scale]), jnp.where(target > 0, target, 1), effort)
        return jax.lax.stop_gradient(shooting)

    def pack(self, path: IndirectPath, multiplier: Array) -> Unknowns:
        parameters = jnp.append(
            multiplier * self.target_unit / self.effort_unit, jnp.log(path.duration / self.path.duration)
        )
        return (path.pairs / self.unit[None]).reshape(len(path.edges), -1), parameters

    def unpack(self, unknowns: Unknowns) -> tuple[IndirectPath, Array]:
        pairs = unknowns[0].reshape(-1, *self.unit.shape) * self.unit[None]
        multiplier, duration = self._parameters(unknowns[1])
        return dataclasses.replace(self.path, duration=duration, states=pairs[:, 0], costates=pairs[:, 1]), multiplier

    def _parameters(self, parameters: Array) -> tuple[Array, Scalar]:
        return parameters[:-1] * self.effort_unit / self.target_unit, self.path.duration * jnp.exp(parameters[-1])

    def shoot(self, model: Model, unknowns: Unknowns, steps: int = STEPS, clip: bool = False) -> tuple[Array, Array]:
        """Where each segment ends, and its effort."""
        times = self._parameters(unknowns[1])[1] * self.path.edges

        def one(t: Scalar, width: Scalar, side: Array | None, y: Array) -> tuple[Array, Scalar]:
            pair, effort = flow(model, self.path.solver, t, width, side, y.reshape(2, -1) * self.unit, steps)
            return (pair / self.unit).ravel(), effort

        return jax.vmap(one)(times[:-1], jnp.diff(times), None if clip else self.path.sides, unknowns[0][:-1])

    def wanted_duration(self, model: Model, parameters: Array, end: Array) -> tuple[Scalar, Flag]:
        """A τ that equals the present one only if that is optimal, and whether it is on a limit."""
        if model.limits is None:
            return model.duration, jnp.array(False)
        multiplier, duration = self._parameters(parameters)
        x = end[: model.x0.size] * self.unit[0]
        downhill = duration * jnp.exp(-model.duration_slope(duration, x, multiplier, self.effort_unit).value)
        low, high = model.limits
        return jnp.where(downhill < low, low, jnp.where(downhill > high, high, downhill)), (downhill < low) | (
            downhill > high
        )

    def boundary(self, model: Model, start: Array, parameters: Array, end: Array) -> Array:
        multiplier, duration = self._parameters(parameters)
        x, costate = end.reshape(2, -1) * self.unit
        return jnp.hstack(
            [
                start[: x.size] - model.x0 / self.unit[0],
                (costate - model.final_costate(duration, x, multiplier)) / self.unit[1],
                model.terminal(duration, x) / self.target_unit,
                jnp.log(duration / self.wanted_duration(model, parameters, end)[0]),
            ]
        )

    def residuals(self, model: Model, unknowns: Unknowns) -> Residuals:
        nodes, parameters = unknowns
        return self.shoot(model, unknowns)[0] - nodes[1:], self.boundary(model, nodes[0], parameters, nodes[-1])

    def solver(self, model: Model, unknowns: Unknowns) -> Callable[[Residuals], Unknowns]:
        """The inverse of the Jacobian of `residuals`."""
        nodes, parameters = unknowns

        def ends(move: Array) -> Array:
            """Segments are independent, so one move of every node at once gives all their Jacobians."""
            return self.shoot(model, (nodes + move[None, :-1], parameters.at[-1].add(move[-1])))[0]

        jacobians = jax.jacfwd(ends)(jnp.zeros(nodes.shape[1] + 1))
        by_parameters = jnp.pad(jacobians[..., -1:], ((0, 0), (0, 0), (model.constraints, 0)))
        boundary = jax.jacfwd(self.boundary, (1, 2, 3))(model, nodes[0], parameters, nodes[-1])
        solve = factorise(jacobians[..., :-1], by_parameters, jnp.concatenate(boundary, axis=1))
        return lambda residuals: solve(*residuals)


class _Iteration(NamedTuple):
    unknowns: Unknowns
    step: Unknowns
    length: Scalar
    size: Scalar  # Of the residuals.
    steps: Array


def _size(residuals: Residuals) -> Scalar:
    return jnp.sqrt(jnp.sum(residuals[0] ** 2) + jnp.sum(residuals[1] ** 2))


def newton(model: Model, path: IndirectPath, multiplier: Array, rtol: float, max_steps: int) -> Outcome:
    shooting = Shooting.around(model, path)
    tolerance = max(0.01 * rtol, 20 * epsilon() * len(path.edges) ** 0.5)

    def iterate(now: _Iteration) -> _Iteration:
        trial = jax.tree.map(lambda value, step: value - now.length * step, now.unknowns, now.step)
        residuals = shooting.residuals(model, trial)
        step, size = shooting.solver(model, trial)(residuals), _size(residuals)
        length = jnp.minimum(jnp.minimum(1, 4 * now.length), 0.3 / jnp.abs(step[1][-1]))  # τ moves by 35% at most.
        better = size < now.size * (1 - 1e-4 * now.length)
        new = select(better, _Iteration(trial, step, length, size, now.steps), now._replace(length=now.length / 3))
        return new._replace(steps=now.steps + 1)

    start, one = shooting.pack(path, multiplier), jnp.ones_like(path.duration)
    end = jax.lax.while_loop(
        lambda now: (now.size > tolerance) & (now.length > 1e-6) & (now.steps < max_steps),
        iterate,
        _Iteration(start, jax.tree.map(jnp.zeros_like, start), one, jnp.inf * one, jnp.int32(0)),
    )
    nodes, parameters = end.unknowns
    d = model.x0.size
    # An unforced solution stays exactly so, rather than picking up a forcing the size of rounding errors.
    unforced = ~jnp.any(path.costates) & (jnp.max(jnp.abs(nodes[:, d:])) < by_precision(1e-8, 1e-4))
    nodes, parameters = select(unforced, (nodes.at[:, d:].set(0), parameters.at[:-1].set(0)), end.unknowns)

    fine, efforts = shooting.shoot(model, (nodes, parameters), 2 * STEPS, clip=True)
    change = jnp.maximum(jnp.abs(fine - nodes[1:]) - end.size - 4 * epsilon(), 0)
    effort = jnp.sum(efforts)
    effort_error = ratio(shooting.effort_unit * jnp.sum(dot(jnp.abs(nodes[1:, d:]), change[:, :d])), effort)
    error = jnp.maximum(2 * effort_error, jnp.sum(jnp.max(change, axis=1)) / 10)
    wanted, held = shooting.wanted_duration(model, parameters, nodes[-1])
    result = first(
        (~model.is_valid(), RESULTS.invalid_problem),
        (~jnp.isfinite(end.size), RESULTS.non_finite),
        ((end.size > tolerance) & (end.steps >= max_steps), RESULTS.max_steps_reached),
        (end.size > tolerance, RESULTS.stalled),
        (~(error <= rtol), RESULTS.mesh_too_coarse),
        (held, RESULTS.duration_at_limit),
        default=RESULTS.successful,
    )
    path, multiplier = shooting.unpack((nodes, parameters))
    path = dataclasses.replace(path, duration=jnp.where(held | (not model.free), wanted, path.duration))
    stats = {
        "steps": end.steps,
        "segments": jnp.int32(len(efforts)),
        "constraint_error": jnp.max(jnp.abs(model.terminal(path.duration, path.states[-1])) / shooting.target_unit),
        "stationarity_error": end.size,
        "discretisation_error": error,
    }
    return Outcome(path, effort, multiplier, result, stats)


@kernel
def tangent(model: Model, outcome: Outcome, change: Model) -> tuple:
    """The change in (effort, λ, τ, the states, the costates) as `model` moves by `change`."""
    shooting = Shooting.around(model, outcome.path)
    unknowns = shooting.pack(outcome.path, outcome.multiplier)
    forced = jax.jvp(lambda model: shooting.residuals(model, unknowns), (model,), (change,))[1]
    solve = shooting.solver(*jax.lax.stop_gradient((model, unknowns)))
    # `custom_linear_solve` needs unknowns and residuals of one shape: the first node's worth goes with the gaps.
    size = unknowns[0].shape[1]

    def as_unknowns(residuals: Residuals) -> Unknowns:
        return jnp.concatenate([residuals[1][None, :size], residuals[0]]), residuals[1][size:]

    def inverse(right: Unknowns) -> Unknowns:
        return solve((right[0][1:], jnp.concatenate([right[0][0], right[1]])))

    step = jax.lax.custom_linear_solve(
        jax.linearize(lambda unknowns: as_unknowns(shooting.residuals(model, unknowns)), unknowns)[1],
        jax.tree.map(jnp.negative, as_unknowns(forced)),
        lambda _, right: inverse(right),
        lambda _, right: jax.vjp(inverse, jax.tree.map(jnp.zeros_like, right))[1](right)[0],
    )

    def results(model: Model, unknowns: Unknowns) -> tuple:
        path, multiplier = shooting.unpack(unknowns)
        return jnp.sum(shooting.shoot(model, unknowns)[1]), multiplier, path.duration, path.states, path.costates

    return jax.jvp(results, (model, unknowns), (change, step))[1]
