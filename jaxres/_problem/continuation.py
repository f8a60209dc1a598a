"""A solution's forcing, carried on past τ."""

from typing import Any

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._numerics.arrays import by_precision, magnitudes
from .._numerics.driver import kernel
from .model import Model


@kernel
def _continue(model: Model, path: Any, times: Float[Array, " n"]) -> Float[Array, "n p"]:
    """The forcing from the state and adjoint equations, run on from τ to each time that is past it."""
    scale = jnp.stack([magnitudes(path.states), magnitudes(path.costates)])
    scale = jnp.where(scale > 0, scale, 1)
    rank = jnp.argsort(times)
    late = jnp.maximum(times[rank], path.duration)
    tolerance = by_precision(1e-11, 1e-6)
    pairs = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda s, y, _: path.duration * model.extremal(path.duration * s, y * scale) / scale),
        diffrax.Dopri8(),
        1,
        late[-1] / path.duration,
        None,
        jnp.stack([path.states[-1], path.costates[-1]]) / scale,
        saveat=diffrax.SaveAt(ts=jnp.maximum(late / path.duration, 1)),
        stepsize_controller=diffrax.PIDController(tolerance, tolerance),
        max_steps=100_000,
        throw=False,
    ).ys
    force = jax.vmap(lambda t, y: model.optimal_force(t, *(y * scale)))(late, pairs)
    return jnp.where(jnp.isfinite(pairs).all((1, 2))[:, None], force, jnp.nan)[jnp.argsort(rank)]


def continued_forcing(solution: Any, times: Array) -> Float[Array, "... p"]:
    late = _continue(solution._model, solution._path, times.ravel()).reshape(*times.shape, -1)
    return jnp.where((times > solution.duration)[..., None], late, solution.forcing(times))
