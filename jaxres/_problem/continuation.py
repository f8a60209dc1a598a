"""A solution's forcing, carried on past τ by its model's state and adjoint equations."""

from functools import partial
from typing import Any, NamedTuple

import equinox.internal as eqxi
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._numerics.adaptive import PROBED_STEPS, begin, sample
from .._numerics.arrays import Flag, Scalar, constant, magnitudes
from .._numerics.driver import algorithm, on_host, stop_gradient, while_loop, xp
from .model import Model

_MOST_STEPS = 100_000
_FIRST_STEP = 0.05  # In durations.
_CHECKPOINTS = 64  # For a derivative in reverse mode.


def final_pair(solution: Any) -> tuple[Float[Array, " 2d"], Float[Array, " 2d"]]:
    """(x, G) at τ, and a rough size of each component along the path."""
    parts = solution._path.states, solution._path.costates
    return xp.concatenate([part[-1] for part in parts]), xp.concatenate([magnitudes(part) for part in parts])


class _Extremal(NamedTuple):
    model: Model
    longest: Scalar

    @property
    def reads_time(self) -> bool:
        return self.model.field.reads_time

    @property
    def size(self) -> int:
        return self.model.field.inputs

    def stop(self, t: Scalar) -> Scalar:
        return t + self.longest

    def inputs(self, t: Scalar, width: Scalar, fractions: Array) -> None:
        return None

    def rate(self, t: Scalar, y: Array, u: None) -> Array:
        return self.model.extremal(t, y.reshape(2, -1)).ravel()

    def observe(self, t: Scalar, y: Array) -> Array:
        """BᵀG, which is smooth where a bound puts a kink in F."""
        return self.model.field.demand(t, *y.reshape(2, -1))

    def pauses(self, observed: Array) -> Flag:
        return jnp.array(False)


@algorithm
def continued_forcing(solution: Any, times: Array) -> Float[Array, "... p"]:
    model, tau, early = solution._model, solution.duration, solution.forcing(times)
    late = xp.isfinite(times) & (times > tau)
    if on_host() and not late.any():
        return xp.where((times == np.inf)[..., None], np.nan, early)
    pair, scale = final_pair(solution)
    ahead = xp.where(late, times, tau).ravel()
    until, scale, unit = stop_gradient((xp.max(ahead, initial=0), scale, tau))
    system = _Extremal(model, constant(1 / PROBED_STEPS if model.field.reads_time else np.inf) * unit)
    reversible = partial(eqxi.while_loop, kind="checkpointed", checkpoints=_CHECKPOINTS)
    run = begin(tau, until, pair, scale, _FIRST_STEP * unit)
    force = sample(lambda _: system, run, ahead, _MOST_STEPS, while_loop if on_host() else reversible)
    if model.bounds is not None:
        force = xp.clip(force, model.bounds[:1], model.bounds[1:])
    return xp.where((times > tau)[..., None], force.reshape(early.shape), early)
