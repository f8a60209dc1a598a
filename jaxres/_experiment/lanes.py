"""Drives a plant with many extremals at once, by integrating it beside their own state and adjoint equations."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._methods.indirect.extremals import Extremals
from .._methods.indirect.flow import Course, Flow, Limits, Rows, stacked
from .._methods.indirect.hamiltonian import ActiveSet
from .._methods.indirect.lanes import Each, ModelFamily, lane_kernel
from .._methods.indirect.newton import Shooting
from .._methods.indirect.replay import along_arcs, replay_limits
from .._numerics.adaptive import Trial
from .._numerics.arrays import Module, Scalar, magnitudes, ratio
from .._numerics.compile import sources_of
from .._numerics.driver import on_host, xp
from .._problem.components import Components
from .._problem.model import Force, Model, State
from .._problem.structure import is_affine_in_force
from .._sweep.family import calls_lapack
from .plant import watched_rates
from .playback import DEFAULT_HORIZON


def can_drive(plant: Model, model: Model) -> bool:
    """Lanes do not probe for a pulse in t, as `drive` does, and a plant's free values would differ among them.

    Past τ, a forcing goes on without its limits and its switches, which the lanes would keep.
    """
    if not is_affine_in_force(model) or model.field.inequality is not None or model.weightless:
        return False
    if any(own.field.reads_time or own.field.clock is not None for own in (plant, model)) or plant.terminal.reads_time:
        return False
    return plant.choices is None and not any(calls_lapack(source.graph) for source in sources_of(plant))  # type: ignore[attr-defined]


class _Plant(Module):
    plant: Model

    def __call__(self, t: Scalar, x: State, force: Force) -> Array:
        return watched_rates(self.plant, t, x, force)


@lane_kernel
def _follow(family: ModelFamily, shared: tuple[Limits, Model], points: Array, course: Course, unit: Rows) -> Course:
    (limits, plant), flow = shared, Flow(family, points)
    own, unbatched = slice(flow.size, flow.size + plant.x0.size), (False,) * len(jax.tree.leaves(plant))

    def on_arrays(t: Each, x: list[Each], force: list[Each]) -> list[Each]:
        return list(jax.vmap(_Plant(plant), -1, -1)(t, jnp.stack(x), jnp.stack(force)))

    driven = Components.of(_Plant(plant), unbatched, plant.x0.size, flow.inputs, points.shape[1]) or on_arrays

    def rate(t: Each, y: Rows, held: ActiveSet) -> Rows:
        response = flow.response(t, list(y), held)
        return stacked([*flow.rates(t, list(y), response), *driven(t, list(y[own]), response.force)])

    def watched(t: Each, y: list[Each]) -> Each:
        return driven(t, y[own], [t] * flow.inputs)[-1]

    def advance(course: Course) -> Course:
        def judge(trial: Trial, _: ActiveSet) -> tuple[Each, None]:
            scale = jnp.maximum(unit, jnp.maximum(course.run.scale, jnp.abs(trial.y)))
            return ratio(trial.error, scale).max(axis=0) / limits.tolerance, None

        return flow.step(course, limits, rate, judge, watched, own.stop)[0]

    return jax.lax.while_loop(lambda course: course.goes_on(limits).any(), advance, course)


def drive_in_lanes(
    plant: Model, horizon: Any, shooting: Shooting, points: Float[np.ndarray, "k n"], extremals: Extremals
) -> tuple[np.ndarray, np.ndarray, Bool[np.ndarray, " n"]]:
    """The time and the effort of the first crossing, or NaN; and whether that is known."""
    model, count, limits = shooting.batch.family.outline, points.shape[1], replay_limits(shooting)
    limits = limits._replace(steps=limits.steps * DEFAULT_HORIZON * extremals.arcs)
    horizon = DEFAULT_HORIZON * xp.maximum(plant.duration, extremals.duration) if horizon is None else horizon

    def in_every_lane(state: State) -> Rows:
        """With the plant's effort and the integral of its K."""
        return xp.tile(xp.pad(state, (0, 2))[:, None], (1, count))

    unit = xp.concatenate([extremals.units.rows(model), in_every_lane(magnitudes(plant.x0[None]))])

    def follow(course: Course) -> Course:
        until = xp.where(course.has_arrived, course.run.t, xp.minimum(course.run.until, horizon))
        return shooting.batch.call(_follow, (limits, plant), points, course.until(until), unit)

    course, _ = along_arcs(model, extremals, in_every_lane(plant.x0), lambda course: (follow(course), None))
    if not on_host() or np.any(~course.has_arrived & (course.run.t < horizon)):
        course = follow(course.until(extremals.duration + np.inf))
    is_off_target = plant.target(0 * plant.duration, plant.x0).value[0] != 0  # Or K has no sign to begin with.
    is_known = is_off_target & (course.has_arrived | (course.run.t >= horizon))
    time, effort = xp.where(course.has_arrived, xp.stack([course.run.t, course.run.y[-2]]), np.nan)
    return time, effort, is_known
