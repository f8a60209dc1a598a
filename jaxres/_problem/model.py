"""The form of a problem that the numerical code works on: traced functions, and nothing but arrays as leaves."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._numerics.arrays import Flag, Scalar, constant, dot, ratio
from .._numerics.driver import kernel
from .program import Function

State = Float[Array, " d"]
Force = Float[Array, " p"]
_FEW = 4  # Up to this many inputs, B F is a sum of columns, which XLA fuses with the dynamics.


class Field(eqx.Module):
    """The forced vector field (t, x, F) -> f(t, x) + B(t, x) F."""

    dynamics: Function
    matrix: Function | Float[Array, "d p"] | None
    forced: tuple[int, ...] | None = eqx.field(static=True)

    def __call__(self, t: Scalar, x: State, force: Force) -> State:
        return self.dynamics(t, x) + self.push(t, x, force)

    @property
    def inputs(self) -> int:
        return len(self.forced or ()) if self.matrix is None else self.matrix.shape[-1]

    @property
    def reads_time(self) -> bool:
        return self.dynamics.reads_time or (isinstance(self.matrix, Function) and self.matrix.reads_time)

    def push(self, t: Scalar, x: State, force: Force) -> State:
        """B F."""
        if self.matrix is not None:
            matrix = self.matrix(t, x) if isinstance(self.matrix, Function) else self.matrix
        elif self.forced == tuple(range(x.size)):
            return force
        elif self.inputs > _FEW:
            return jnp.zeros_like(x).at[np.array(self.forced)].set(force, unique_indices=True)
        else:
            matrix = constant(np.arange(x.size)[:, None] == np.array(self.forced))
        if self.inputs > _FEW:
            return matrix @ force
        return sum((matrix[:, j] * force[j] for j in range(1, self.inputs)), matrix[:, 0] * force[0])

    def demand(self, t: Scalar, x: State, costate: State) -> Force:
        """BᵀG: the forcing that stationarity asks for, before any bound."""
        return jax.vjp(lambda force: self.push(t, x, force), jnp.zeros(self.inputs, x.dtype))[1](costate)[0]

    def with_adjoint(self, t: Scalar, x: State, costate: State, force: Force) -> Float[Array, "2 d"]:
        """The rates of x and of G, the latter −JᵀG."""
        rate, pull_back = jax.vjp(lambda y: self(t, y, force), x)
        return jnp.stack([rate, -pull_back(costate)[0]])


class Slope(NamedTuple):
    """The slope of effort(τ), as a fraction of the sum of its two terms.

    Where the forcing passes through zero at τ, both terms vanish together, which makes a shelf in effort(τ). Their
    `balance` keeps its size across a shelf, so only a turning point looks like one. But where one term is absent it is
    just a sign, so as it nears ±1, `value` parts from it and follows the slope itself.
    """

    value: Scalar
    balance: Scalar


class Model(eqx.Module):
    field: Field
    terminal: Function
    x0: State
    duration: Scalar  # The guess, when it is free.
    limits: Float[Array, " 2"] | None  # None when the duration is fixed.
    bounds: Float[Array, "2 p"] | None

    @property
    def free(self) -> bool:
        return self.limits is not None

    @property
    def constraints(self) -> int:
        return self.terminal.shape[0]

    def clip(self, force: Float[Array, "*n p"]) -> Float[Array, "*n p"]:
        if self.bounds is None:
            return force
        low, high = (jnp.broadcast_to(bound, force.shape) for bound in self.bounds)
        return jnp.where(force < low, low, jnp.where(force > high, high, force))

    def pin(self, force: Float[Array, "*n p"], side: Array) -> Float[Array, "*n p"]:
        """Puts the forcing on its lower bound where `side` is negative, and on its upper where it is positive."""
        assert self.bounds is not None
        low, high = (jnp.broadcast_to(bound, force.shape) for bound in self.bounds)
        return jnp.where(side < 0, low, jnp.where(side > 0, high, force))

    def optimal_force(self, t: Scalar, x: State, costate: State) -> Force:
        """F = clip(BᵀG)."""
        return self.clip(self.field.demand(t, x, costate))

    def extremal(self, t: Scalar, pair: Float[Array, "2 d"]) -> Float[Array, "2 d"]:
        """The rates of (x, G) under the optimal forcing."""
        return self.field.with_adjoint(t, pair[0], pair[1], self.optimal_force(t, pair[0], pair[1]))

    def final_costate(self, t: Scalar, x: State, multiplier: Float[Array, " m"]) -> State:
        """G(τ) = −(∂K/∂x)ᵀλ."""
        return jax.vjp(lambda y: self.terminal(t, y), x)[1](-multiplier)[0]

    def target_scale(self, t: Scalar, x: State, scale: State) -> Float[Array, " m"]:
        """How far each constraint moves when the state moves by `scale`: the unit that K is measured in."""
        return dot(jnp.abs(jax.jacrev(self.terminal, 1)(t, x)), scale)

    def duration_slope(self, t: Scalar, x: State, multiplier: Float[Array, " m"], effort: Scalar) -> Slope:
        """∂effort/∂τ = λ·∂K/∂t − H(τ), without units. It is what the drift towards the target saves, less ½|F(τ)|²."""
        costate = self.final_costate(t, x, multiplier)
        force = self.optimal_force(t, x, costate)
        drift = dot(multiplier, jax.jvp(self.terminal, (t, x), (jnp.ones_like(t), self.field.dynamics(t, x)))[1])
        gain = dot(self.field.demand(t, x, costate) - force / 2, force)
        size = jnp.abs(drift) + jnp.abs(gain)
        balance = ratio(drift - gain, size)
        floor = (
            0.05
            * effort
            / t
            * jnp.where(size == 0, 1, jnp.maximum(10 * jnp.abs(jax.lax.stop_gradient(balance)) - 9, 0) ** 2)
        )
        return Slope(ratio(drift - gain, size + floor), balance)

    def is_valid(self) -> Flag:
        """What `Problem` and `solve` check with an error where values are known."""
        valid = jnp.all(finite_at_start(self)) & jnp.all(jnp.isfinite(self.x0))
        valid &= (self.duration > 0) & jnp.isfinite(self.duration)
        if self.limits is not None:
            valid &= (self.limits[0] <= self.limits[1]) & (self.limits[1] > 0)
        if self.bounds is not None:
            valid &= jnp.all(self.bounds[0] <= self.bounds[1])
        return valid


@kernel
def finite_at_start(model: Model) -> Array:
    """Whether f, its derivative, and B are finite at x0."""
    t, ones = jnp.zeros_like(model.duration), jnp.ones_like(model.x0)
    rate, pull_back = jax.vjp(lambda x: model.field.dynamics(t, x), model.x0)
    parts = rate, pull_back(ones)[0], model.field.demand(t, model.x0, ones)
    return jnp.stack([jnp.all(jnp.isfinite(part)) for part in parts])
