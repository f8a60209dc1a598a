"""The vector field and the conditions at the end, in the one form that every method works on.

A running cost is one more state, y, the last, whose rate it is. All the costs are then one function at the end, y + φ,
which is the last row of `Terminal` and has the multiplier 1. So the plain adjoint equation holds for every problem.

The whole state is the user's own; then any free values, q, which never move; then the effort spent, if it has a budget;
then y. The user's functions get the first two parts. All costs are divided by the effort's weight, unless that is 0.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._numerics.arrays import Module, Scalar, constant, dot
from .clock import Clock
from .free import FreeLayout
from .program import Function

State = Float[Array, " d"]
Force = Float[Array, " p"]
Density = Float[Array, " r"]  # μ, the multiplier of the path inequality per unit time.
_FEW = 4  # Up to this many inputs, B F is a sum of columns, which XLA fuses with the dynamics.


def _in_units(cost: Array, unit: Scalar | None) -> Array:
    return cost if unit is None else cost / unit


class Field(Module):
    """(t, x, F) -> f(t, x) + B(t, x) F, or f(t, x, F); then the rates of the states that the model adds.

    For a map it is the change in the state over one step.
    """

    dynamics: Function
    matrix: Function | Float[Array, "d p"] | None
    forced: tuple[int, ...] | None = eqx.field(static=True)
    cost: Function | None = None
    inequality: Function | None = None
    clock: Clock | None = None
    unit: Scalar | None = None  # What the running cost is divided by.
    chosen: int = eqx.field(static=True, default=0)  # The size of q.
    spends: bool = eqx.field(static=True, default=False)  # Whether the effort is a state.
    unforced: tuple[bool, ...] = eqx.field(static=True, default=())  # See `state_limits`.
    is_map: bool = eqx.field(static=True, default=False)

    def __call__(self, t: Scalar, x: State, force: Force, density: Density | None = None) -> State:
        """A `density` adds μ·g to the running cost's derivatives, but not to its value."""
        now, own = self.arguments(t, x)
        rate = self._stated(now, own, force)
        if self.is_map:
            rate = rate - own[: len(rate)]
        if self.chosen:
            rate = jnp.concatenate([rate, jnp.zeros(self.chosen, rate.dtype)])
        if self.spends:
            rate = jnp.concatenate([rate, dot(force, force)[None] / 2])
        if not self.integrates:
            return rate
        cost = jnp.zeros(1, rate.dtype) if self.cost is None else _in_units(self.cost(now, own, force), self.unit)
        if density is not None:
            excess = self.excess(t, x, force)
            priced = dot(density, jnp.where(excess == -np.inf, 0, excess))
            cost += priced - jax.lax.stop_gradient(priced)
        return jnp.concatenate([rate, cost])

    def _stated(self, now: Scalar, own: Array, force: Force) -> Array:
        value = self.dynamics(now, own, force)
        return value if self.dynamics.inputs else value + self.push(now, own, force)

    def step(self, k: Scalar, x: State, force: Force) -> State:
        """The next state of a map."""
        own = self._stated(*self.arguments(k, x), force)
        return own if len(own) == len(x) else jnp.concatenate([own, (x + self(k, x, force))[len(own) :]])

    def arguments(self, t: Scalar, x: State) -> tuple[Scalar, Array]:
        """The time and the state, with q, as the traced functions take them."""
        sums = self.spends + self.integrates
        return t if self.clock is None else self.clock.t0 + t, x[:-sums] if sums else x

    def excess(self, t: Scalar, x: State, force: Force) -> Density:
        """g, which must not be positive."""
        assert self.inequality is not None
        return self.inequality(*self.arguments(t, x), force)

    @property
    def state_limits(self) -> Bool[np.ndarray, " r"]:
        """Which entries of g do not read F."""
        return np.array(self.unforced, bool)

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
        return not self.spends and not any(function.reads_force for function in self.functions)

    @property
    def jumping(self) -> Clock | None:
        """The clock, if it has jumps."""
        return None if self.clock is None or self.clock.jump_ts is None else self.clock

    def push(self, now: Scalar, x: Array, force: Force) -> Array:
        """B F, at `arguments`."""
        size = x.size - self.chosen
        if self.matrix is not None:
            matrix = self.matrix(now, x) if isinstance(self.matrix, Function) else self.matrix
        elif self.forced == tuple(range(size)):
            return force
        elif self.inputs > _FEW:
            return jnp.zeros(size, x.dtype).at[np.array(self.forced)].set(force, unique_indices=True)
        else:
            matrix = constant(np.arange(size)[:, None] == np.array(self.forced))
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
    """The rows at the end, in three groups.

    - Equalities: K, then `boundary`.
    - Inequalities: the terminal one; the path inequality at the end; the effort less its budget; and, if a free value
      can break it there, the path inequality at the start.
    - The costs.

    Where a constraint on the state holds the path back at τ itself, its multiplier has a point mass there. Its row here
    takes that, which no density could, and so it is at the start. A constraint that reads F has no such mass, and its
    rows are −1. So is the row at the start of one that no free value moves.
    """

    target: Function | None
    inequality: Function | None
    path_inequality: Function | None
    cost: Function | None
    t0: Scalar | None
    integrates: bool = eqx.field(static=True)
    boundary: Function | None = None
    budget: Scalar | None = None
    unit: Scalar | None = None  # What the terminal cost is divided by.
    origin: Float[Array, " n"] | None = None  # The user's x0 at the guesses, if a row reads the start.
    layout: FreeLayout | None = eqx.field(static=True, default=None)
    # The entries of the path inequality that have a row of their own at the end, and at the start.
    at_end: tuple[bool, ...] = eqx.field(static=True, default=())
    at_start: tuple[bool, ...] = eqx.field(static=True, default=())

    def __call__(self, t: Scalar, x: State) -> Float[Array, " m"]:
        sums = (self.budget is not None) + self.integrates
        now, own = t if self.t0 is None else self.t0 + t, x[:-sums] if sums else x
        rows = [] if self.target is None else [self.target(now, own)]
        if self.boundary is not None:
            rows.append(self.boundary(now, own, self._start(own)))
        if self.inequality is not None:
            rows.append(self.inequality(now, own))
        if self.path_inequality is not None:
            rows.append(self._limits(now, own, self.at_end))
        if self.budget is not None:
            rows.append((x[-sums] - self.budget)[None])
        if self.at_start:
            assert self.layout is not None
            start = jnp.concatenate([self._start(own), own[self.layout.rows]])
            rows.append(self._limits(0 if self.t0 is None else self.t0, start, self.at_start))
        if self.has_costs:
            gathered = x[-1:] if self.integrates else jnp.zeros(1, x.dtype)
            rows.append(gathered if self.cost is None else gathered + _in_units(self.cost(now, own), self.unit))
        return jnp.concatenate(rows)

    def _start(self, own: Array) -> Array:
        """The user's state at the start, whose free components q still holds at the end."""
        assert self.origin is not None
        if self.layout is None:
            return self.origin
        sources = self.layout.sources[: self.layout.size]
        return jnp.where(sources < 0, self.origin, own[self.layout.size + np.maximum(sources, 0)])

    def _limits(self, now: Any, own: Array, kept: tuple[bool, ...]) -> Array:
        assert self.path_inequality is not None
        if not any(kept):
            return jnp.full(len(kept), -1, own.dtype)
        # No entry that is kept reads F. This one is unlikely to be a singular point of the others.
        force = constant(np.random.RandomState(0).uniform(0.3, 0.9, self.path_inequality.inputs))
        values = self.path_inequality(now, own, force)
        return values if all(kept) else jnp.where(np.array(kept), values, -1)

    @property
    def functions(self) -> list[Function]:
        parts = self.target, self.boundary, self.inequality, self.path_inequality, self.cost
        return [part for part in parts if part is not None]

    @property
    def has_costs(self) -> bool:
        """Waypoints may be the only goal. A cost of zero is then the only row."""
        return self.integrates or self.cost is not None or not (self.functions or self.budget is not None)

    @property
    def counts(self) -> tuple[int, int, int]:
        """Of the equalities, the inequalities and the costs."""
        m, b, k = (0 if f is None else f.shape[0] for f in (self.target, self.boundary, self.inequality))
        return m + b, k + len(self.at_end) + (self.budget is not None) + len(self.at_start), int(self.has_costs)

    @property
    def limits_at_end(self) -> slice:
        """The rows of the path inequality at the end."""
        first = sum(f.shape[0] for f in (self.target, self.boundary, self.inequality) if f is not None)
        return slice(first, first + len(self.at_end))

    @property
    def shape(self) -> tuple[int]:
        return (sum(self.counts),)

    @property
    def reads_time(self) -> bool:
        return any(function.reads_time for function in self.functions)
