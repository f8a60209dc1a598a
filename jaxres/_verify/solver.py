"""The adaptive solver of the replay. It shares no code with the steps of the solvers that it checks."""

from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._numerics.arrays import constant


class Dopri8(diffrax.Dopri8):
    """diffrax's method, control and dense output, with a plain loop over the stages.

    Under `vmap`, diffrax's own loop transposes all the slopes at each stage, which takes a third of a check's time.
    """

    def init(self, terms: Any, t0: Any, t1: Any, y0: Array, args: Any) -> Any:
        return None

    def step(self, terms: Any, t0: Any, t1: Any, y0: Array, args: Any, solver_state: Any, made_jump: Any) -> Any:
        table, stages = self.tableau, self.tableau.num_stages
        rows = jnp.asarray(constant([np.pad(row, (0, stages - 1 - len(row))) for row in table.a_lower]))
        times, width = t0 + (t1 - t0) * constant(np.append(0, table.c)), terms.contr(t0, t1)

        def weighted(weights: Any, slopes: Array) -> Array:
            return sum((weights[j] * slopes[j] for j in range(1, len(weights))), weights[0] * slopes[0])

        def stage(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            slopes, y = carry
            slopes = jax.lax.dynamic_update_index_in_dim(slopes, terms.vf_prod(times[i], y, args, width), i, 0)
            return slopes, y0 + weighted(rows[jnp.minimum(i, stages - 2)], slopes)

        # The last stage is at the new state.
        slopes, y1 = jax.lax.fori_loop(0, stages, stage, (jnp.zeros((stages, *y0.shape), y0.dtype), y0))
        error = weighted(constant(table.b_error), slopes)
        return y1, error, {"y0": y0, "y1": y1, "k": slopes}, None, diffrax.RESULTS.successful
