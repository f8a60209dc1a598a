"""Adaptive steps by any diffrax solver. Each is taken whole and in two halves, and the difference is its error."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .adaptive import NODES, Run
from .arrays import Scalar, constant
from .stepping import step


class _Trial(NamedTuple):
    """As `adaptive.Trial`."""

    end: Scalar
    width: Scalar
    start: Array
    y: Array
    error: Array
    slopes: Float[Array, "1 ..."]  # At its end.
    up_to: Callable[[Scalar], Array]  # y at a fraction of the step.

    def at_nodes(self, rows: slice = slice(None)) -> Float[Array, "q ..."]:
        return jax.lax.map(self.up_to, constant(NODES))[:, rows]


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Doubling:
    solver: diffrax.AbstractSolver

    def attempt(self, run: Run, end: Scalar, rate: Callable[[Scalar, Array], Array]) -> Any:
        """As `adaptive.attempt`, but `rate` takes a fraction of the step."""
        width = end - run.t

        def in_parts(count: Any, fraction: Scalar) -> Array:
            def part(i: Array, y: Array) -> Array:
                start, stop = (fraction * edge.astype(y.dtype) / count for edge in (i, i + 1))
                return step(self.solver, lambda s, y: width[None] * rate(s, y), start, stop, y)

            return jax.lax.fori_loop(np.int32(0), count, part, run.y)

        # One loop holds one copy of the solver.
        whole, halves = jax.lax.map(lambda count: in_parts(count, constant(1)), np.array([1, 2], np.int32))
        slopes = rate(constant(1), halves)[None]
        return _Trial(end, width, run.y, halves, jnp.abs(halves - whole), slopes, lambda s: in_parts(np.int32(2), s))
