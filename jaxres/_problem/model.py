"""The form of a problem that the numerical code works on: traced functions, and nothing but arrays as leaves."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._numerics.arrays import Flag, Module, Scalar, constant, dot, expand, ratio
from .._numerics.driver import pointwise, stop_gradient, xp
from .program import Function

State = Float[Array, " d"]
Force = Float[Array, " p"]
_FEW = 4  # Up to this many inputs, B F is a sum of columns, which XLA fuses with the dynamics.
_BLOCK_NUMBERS = 2**10  # In one call of a pointwise kernel: about as long to work out as the call takes to make.
_SLOPE_FLOOR = 0.05  # Of effort/τ. Where one term of a `Slope` is absent, the other is measured against this,
_ONE_SIDED = 0.9  # which is phased in as the balance goes from here to 1.


class Field(Module):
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


class Rates(NamedTuple):
    rate: State  # f + BF.
    pulled: State  # JᵀG.
    demand: Force  # BᵀG.


class Target(NamedTuple):
    value: Float[Array, " m"]
    by_time: Float[Array, " m"]
    by_state: Float[Array, "m d"]


class Slope(NamedTuple):
    """The slope of effort(τ), as a fraction of the sum of its two terms.

    Where the forcing passes through zero at τ, both terms vanish together, which makes a shelf in effort(τ). Their
    `balance` keeps its size across a shelf, so only a turning point looks like one. But where one term is absent it is
    just a sign, so as it nears ±1, `value` parts from it and follows the slope itself.
    """

    value: Scalar
    balance: Scalar


def block_size(model: "Model") -> int:
    return max(_BLOCK_NUMBERS // (model.x0.size + model.field.inputs), 16)


class Model(Module):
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
        low, high = (xp.broadcast_to(bound, force.shape) for bound in self.bounds)
        return xp.where(force < low, low, xp.where(force > high, high, force))

    def pin(self, force: Float[Array, "*n p"], side: Array) -> Float[Array, "*n p"]:
        """Puts the forcing on its lower bound where `side` is negative, and on its upper where it is positive."""
        assert self.bounds is not None
        low, high = (xp.broadcast_to(bound, force.shape) for bound in self.bounds)
        return xp.where(side < 0, low, xp.where(side > 0, high, force))

    def optimal_force(self, t: Scalar, x: State, costate: State) -> Force:
        """F = clip(BᵀG)."""
        return self.clip(self.field.demand(t, x, costate))

    def extremal(self, t: Scalar, pair: Float[Array, "2 d"]) -> Float[Array, "2 d"]:
        """The rates of (x, G) under the optimal forcing."""
        return self.field.with_adjoint(t, pair[0], pair[1], self.optimal_force(t, pair[0], pair[1]))

    def final_costate(self, t: Scalar, x: State, multiplier: Float[Array, " m"]) -> State:
        """G(τ) = −(∂K/∂x)ᵀλ."""
        return jax.vjp(lambda y: self.terminal(t, y), x)[1](-multiplier)[0]

    @pointwise(block_size)
    def rates(self, t: Scalar, x: State, force: Force, costate: State) -> Rates:
        """This and the methods below also run on the host. Those above that call the user's functions do not."""
        rate, pull_back = jax.vjp(lambda x, force: self.field(t, x, force), x, force)
        return Rates(rate, *pull_back(costate))

    @pointwise(lambda model: int(np.clip(_BLOCK_NUMBERS // (model.x0.size * model.constraints), 1, 32)))
    def target(self, t: Scalar, x: State) -> Target:
        """K and its derivatives."""
        return Target(self.terminal(t, x), *jax.jacrev(self.terminal, (0, 1))(jnp.asarray(t, x.dtype), x))

    def target_scale(self, t: Scalar, x: State, scale: State) -> Float[Array, " m"]:
        """How far each constraint moves when the state moves by `scale`: the unit that K is measured in."""
        return dot(xp.abs(self.target(t, x).by_state), scale)

    @pointwise(lambda _: 1)
    def duration_slope(self, t: Scalar, x: State, multiplier: Float[Array, " m"], effort: Scalar) -> Slope:
        """∂effort/∂τ = λ·∂K/∂t − H(τ), without units. It is what the drift towards the target saves, less ½|F(τ)|²."""
        target = self.target(t, x)
        costate = -expand(multiplier, target.by_state)
        unforced = self.rates(t, x, xp.zeros(self.field.inputs, x.dtype), costate)
        force = self.clip(unforced.demand)
        drift = dot(multiplier, target.by_time) - dot(costate, unforced.rate)
        gain = dot(unforced.demand - force / 2, force)
        size = xp.abs(drift) + xp.abs(gain)
        balance = ratio(drift - gain, size)
        one_sided = xp.maximum(xp.abs(stop_gradient(balance)) - _ONE_SIDED, 0) / (1 - _ONE_SIDED)
        floor = _SLOPE_FLOOR * effort / t * xp.where(size == 0, 1, one_sided**2)
        return Slope(ratio(drift - gain, size + floor), balance)

    def finite_at_start(self) -> Array:
        """Whether B, f and the derivative of f are each finite at x0."""
        zero = xp.zeros_like(self.duration)
        found = self.rates(zero, self.x0, xp.zeros(self.field.inputs, zero.dtype), xp.ones_like(self.x0))
        return xp.stack([xp.all(xp.isfinite(part)) for part in (found.demand, found.rate, found.pulled)])

    def is_valid(self) -> Flag:
        """What `Problem` and `solve` check with an error where values are known."""
        valid = xp.all(self.finite_at_start()) & xp.all(xp.isfinite(self.x0))
        valid &= (self.duration > 0) & xp.isfinite(self.duration)
        if self.limits is not None:
            valid &= (self.limits[0] <= self.limits[1]) & (self.limits[1] > 0)
        if self.bounds is not None:
            valid &= xp.all(self.bounds[0] <= self.bounds[1])
        return valid
