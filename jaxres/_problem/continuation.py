"""A solution's forcing, carried on past τ by its model's state and adjoint equations."""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._numerics.adaptive import PROBED_STEPS, begin, sample
from .._numerics.arrays import Flag, Scalar, constant
from .._numerics.driver import algorithm, on_host, stop_gradient, while_loop, xp
from .._numerics.unstable import reversible_while_loop
from .model import Force, Model

# A limit on work: so many, and so many more in each duration for each segment of the solution.
_SPARE_STEPS, _PER_SEGMENT = 100_000, 16
_FIRST_STEP = 0.05  # In durations.
_CHECKPOINTS = 64  # A size of buffer, for a derivative in reverse mode.


def _check_continues(model: Model) -> None:
    if model.waveform is not None:
        raise ValueError(
            "A solution with a `waveform` or `Steps` has no continuation past its end, which `continued_forcing`, "
            "`drive` and `resonance_curve` need. Use `forcing` or `simulate`, or `drive` its `to_dataset()`."
        )


def final_pair(solution: Any) -> tuple[Float[Array, " 2d"], Float[Array, " 2d"], Force | None]:
    """(x, G) at τ; a rough size of each component along the path; and F at τ, where G alone does not give it."""
    model, parts = solution._model, (solution._path.states, solution._path.costates)
    _check_continues(model)
    sizes = xp.concatenate([model.scale(parts[0], solution.effort), model.scale(parts[1], 0)])
    force = None if model.field.is_affine else solution._elapsed(solution.duration, "forcing")
    return xp.concatenate([part[-1] for part in parts]), sizes, force


def next_stop(model: Model, t: Scalar) -> Scalar | float:
    """The first jump after `t`."""
    return np.inf if (clock := model.field.jumping) is None else clock.next_jump(t)


def step_span(model: Model, t: Scalar, width: Scalar, count: int) -> Float[Array, "count 2"] | None:
    """For each of a step's stages, the earliest and the latest time at which to read a model that jumps."""
    clock = model.field.jumping
    return None if clock is None else jnp.tile(clock(t, width, constant([0, 1])), (count, 1))


def inside(t: Scalar, span: Float[Array, " 2"] | None) -> Scalar:
    return t if span is None else jnp.clip(t, span[0], span[1])


class _Extremal(NamedTuple):
    model: Model
    longest: Scalar
    near: Force | None

    @property
    def reads_time(self) -> bool:
        return self.model.field.reads_time

    @property
    def size(self) -> int:
        return self.model.field.inputs

    def stop(self, t: Scalar) -> Scalar:
        return jnp.minimum(t + self.longest, next_stop(self.model, t))

    def inputs(self, t: Scalar, width: Scalar, fractions: Array) -> Array | None:
        return step_span(self.model, t, width, len(fractions))

    def rate(self, t: Scalar, y: Array, u: Array | None) -> Array:
        return self.model.extremal(inside(t, u), y.reshape(2, -1), self.near).ravel()

    def observe(self, t: Scalar, y: Array) -> Array:
        """BᵀG, which is smooth where a bound puts a kink in F."""
        x, costate = y.reshape(2, -1)
        if self.near is not None:
            return self.model.optimal_force(t, x, costate, self.near)
        return self.model.field.demand(t, x, costate)

    def pauses(self, observed: Array) -> Flag:
        return jnp.array(False)


@algorithm
def continued_forcing(solution: Any, times: Array) -> Float[Array, "... p"]:
    _check_continues(solution._model)
    model, tau, early = solution._model, solution.duration, solution.forcing(times)
    times = times - model.t0
    late = xp.isfinite(times) & (times > tau)
    if on_host() and not late.any():
        return xp.where((times == np.inf)[..., None], np.nan, early)
    pair, scale, near = final_pair(solution)
    ahead = xp.where(late, times, tau).ravel()
    until, scale, unit = stop_gradient((xp.max(ahead, initial=0), scale, tau))
    system = _Extremal(model, constant(1 / PROBED_STEPS if model.field.reads_time else np.inf) * unit, near)
    reversible = partial(reversible_while_loop, checkpoints=_CHECKPOINTS)
    run = begin(tau, until, pair, scale, _FIRST_STEP * unit)
    most = _SPARE_STEPS + _PER_SEGMENT * len(solution._path.edges) * until / unit
    force = sample(lambda _: system, run, ahead, most, while_loop if on_host() else reversible)
    if model.bounds is not None:
        force = xp.clip(force, model.bounds[:1], model.bounds[1:])
    return xp.where((times > tau)[..., None], force.reshape(early.shape), early)
