"""How the forcing treats a nearby trajectory."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._numerics.arrays import Scalar, by_precision
from .replay import Candidate, Forward, growth


def amplification(replayed: Forward) -> Scalar:
    """The largest factor by which an open-loop replay magnifies an error made at some time along the path."""
    total = jnp.cumsum(jnp.pad(growth(replayed), (1, 0)))
    return jnp.exp(jnp.max(total - jax.lax.cummin(total)))


def lyapunov_exponents(candidate: Candidate, replayed: Forward) -> Float[Array, " r"]:
    """log|μ|/τ for the eigenvalues μ of the map ε(0) -> ε(τ), the largest first.

    Unlike its singular values, these do not depend on the units of the state. With ε sampled they are the leading
    rates of growth instead.
    """
    size = replayed.turn.shape[0]
    tiny = jnp.finfo(replayed.turn.dtype).tiny

    def multiply(carry: tuple[Array, Array], triangle: Array) -> tuple[tuple[Array, Array], None]:
        """The product of the triangles, as exp(logs) times rows of modest size, so that nothing overflows."""
        logs, rows = carry
        new = logs + jnp.log(jnp.maximum(jnp.abs(jnp.diagonal(triangle)), tiny))
        return (new, jnp.triu(triangle * jnp.exp(jnp.triu(logs[None] - new[:, None]))) @ rows), None

    logs, rows = jax.lax.scan(multiply, (jnp.zeros(size), jnp.eye(size)), replayed.triangles)[0]
    if candidate.full:
        # Scales far apart do not interact, so bring them nearer, and put the difference back afterwards.
        gap = min(by_precision(12, 6), by_precision(600, 70) / size)
        near = jnp.cumsum(jnp.pad(jnp.maximum(jnp.diff(logs), -gap), (1, 0)))
        values = jnp.linalg.eigvals(jnp.exp(near)[:, None] * (rows @ replayed.turn))
        logs = jnp.sort(jnp.log(jnp.abs(values)), descending=True) + jnp.sort(logs - near, descending=True)
    return jnp.sort(logs, descending=True) / candidate.edges[-1]
