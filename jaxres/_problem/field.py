"""The vector field and the conditions at the end, in the one form that every method works on.

A running cost is one more state, y, the last, whose rate it is. All the costs are then one function at the end, y + φ,
which is the last row of `Terminal` and has the multiplier 1. So the plain adjoint equation holds for every problem.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._numerics.arrays import Module, Scalar, constant, dot
from .clock import Clock
from .program import Function

State = Float[Array, " d"]
Force = Float[Array, " p"]
Density = Float[Array, " r"]  # μ, the multiplier of the path inequality per unit time.
_FEW = 4  # Up to this many inputs, B F is a sum of columns, which XLA fuses with the dynamics.


class Field(Module):
    """(t, x, F) -> f(t, x) + B(t, x) F, or f(t, x, F); then the running cost, if it `integrates`."""

    dynamics: Function
    matrix: Function | Float[Array, "d p"] | None
    forced: tuple[int, ...] | None = eqx.field(static=True)
    cost: Function | None = None
    inequality: Function | None = None
    clock: Clock | None = None

    def __call__(self, t: Scalar, x: State, force: Force, density: Density | None = None) -> State:
        """A `density` adds μ·g to the running cost's derivatives, but not to its value."""
        now, own = self.arguments(t, x)
        rate = self.dynamics(now, own, force)
        if not self.dynamics.inputs:
            rate = rate + self.push(now, own, force)
        if not self.integrates:
            return rate
        cost = jnp.zeros(1, rate.dtype) if self.cost is None else self.cost(now, own, force)
        if density is not None:
            priced = dot(density, self.excess(t, x, force))
            cost += priced - jax.lax.stop_gradient(priced)
        return jnp.concatenate([rate, cost])

    def arguments(self, t: Scalar, x: State) -> tuple[Scalar, Array]:
        """The time and the state as the user's functions take them."""
        return t if self.clock is None else self.clock.t0 + t, x[:-1] if self.integrates else x

    def excess(self, t: Scalar, x: State, force: Force) -> Density:
        """g, which must not be positive."""
        assert self.inequality is not None
        return self.inequality(*self.arguments(t, x), force)

    @property
    def functions(self) -> list[Any]:
        parts = self.dynamics, self.matrix, self.cost, self.inequality
        return [part for part in parts if callable(part)]

    @property
    def inputs(self) -> int:
        return self.dynamics.inputs or (len(self.forced or ()) if self.matrix is None else self.matrix.shape[-1])

    @property
    def integrates(self) -> bool:
        return self.cost is not None or self.inequality is not None

    @property
    def reads_time(self) -> bool:
        return any(function.reads_time for function in self.functions)

    @property
    def is_affine(self) -> bool:
        """Whether F is known to enter only as B F, so that the optimal forcing is BᵀG."""
        return not any(function.reads_force for function in self.functions)

    @property
    def jumping(self) -> Clock | None:
        """The clock, if it has jumps."""
        return None if self.clock is None or self.clock.jump_ts is None else self.clock

    def push(self, now: Scalar, x: Array, force: Force) -> Array:
        """B F, at `arguments`."""
        if self.matrix is not None:
            matrix = self.matrix(now, x) if isinstance(self.matrix, Function) else self.matrix
        elif self.forced == tuple(range(x.size)):
            return force
        elif self.inputs > _FEW:
            return jnp.zeros_like(x).at[np.array(self.forced)].set(force, unique_indices=True)
        else:
            matrix = constant(np.arange(x.size)[:, None] == np.array(self.forced))
        if self.inputs > _FEW:
            return matrix @ force
        return sum((matrix[:, j] * force[j] for j in range(1, self.inputs)), matrix[:, 0] * force[0])

    def demand(self, t: Scalar, x: State, costate: State, force: Force | None = None) -> Force:
        """BᵀG: the forcing that stationarity asks for, before any bound. Unless affine, B is taken at `force`."""
        force = jnp.zeros(self.inputs, x.dtype) if force is None else force
        return jax.vjp(lambda force: self(t, x, force), force)[1](costate)[0]

    def with_adjoint(self, t: Scalar, x: State, costate: State, force: Force) -> Float[Array, "2 d"]:
        """The rates of x and of G, the latter −JᵀG."""
        rate, pull_back = jax.vjp(lambda y: self(t, y, force), x)
        return jnp.stack([rate, -pull_back(costate)[0]])


class Terminal(Module):
    """The rows: K; the terminal inequality; the path inequality at the end; and last the costs.

    Where a constraint on the state holds the path back at τ itself, its multiplier has a point mass there. Its row here
    takes that, which no density could. A constraint that reads F has no such mass, and its row is −1.
    """

    target: Function | None
    inequality: Function | None
    path_inequality: Function | None
    cost: Function | None
    t0: Scalar | None
    integrates: bool = eqx.field(static=True)

    def __call__(self, t: Scalar, x: State) -> Float[Array, " m"]:
        now, own = t if self.t0 is None else self.t0 + t, x[:-1] if self.integrates else x
        rows = [function(now, own) for function in (self.target, self.inequality) if function is not None]
        if (path := self.path_inequality) is not None:
            generic = constant(np.random.RandomState(0).uniform(0.3, 0.9, (2, path.inputs)))
            first, second = (path(now, own, force) for force in generic)
            rows.append(jnp.where(first == second, first, -1) if path.reads_force else first)
        if self.has_costs:
            gathered = x[-1:] if self.integrates else jnp.zeros(1, x.dtype)
            rows.append(gathered if self.cost is None else gathered + self.cost(now, own))
        return jnp.concatenate(rows)

    @property
    def functions(self) -> list[Function]:
        return [part for part in (self.target, self.inequality, self.path_inequality, self.cost) if part is not None]

    @property
    def has_costs(self) -> bool:
        return self.integrates or self.cost is not None

    @property
    def counts(self) -> tuple[int, int, int]:
        """Of the equalities, the inequalities and the costs."""
        m, k, r = (0 if f is None else f.shape[0] for f in (self.target, self.inequality, self.path_inequality))
        return m, k + r, int(self.has_costs)

    @property
    def shape(self) -> tuple[int]:
        return (sum(self.counts),)

    @property
    def reads_time(self) -> bool:
        return any(function.reads_time for function in self.functions)
