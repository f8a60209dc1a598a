"""The form of a problem that the numerical code works on: traced functions, and nothing but arrays as leaves."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._numerics.arrays import Flag, Module, Scalar, by_precision, constant, dot, epsilon, magnitudes, ratio
from .._numerics.driver import pointwise, put, xp
from .._numerics.mesh import Edges, align, within
from .arguments import Unseen
from .dependence import entries_reading
from .field import Density, Field, Terminal
from .field import Force as Force
from .field import State as State
from .free import Choices
from .packing import Packing
from .program import Function
from .waveforms import Holds, Shapes
from .waypoints import Waypoints

# A size of buffer, for one call of a pointwise kernel: about as long to work out as the call takes to make.
_BLOCK_NUMBERS = 2**10
_INSIDE = 0.01  # Of the range of an input, or of 1: how far an idle one keeps from a bound, where f may be singular.
_FORCE_STEPS, _FORCE_LENGTHS = 16, 0.25 ** np.arange(8)  # For Newton's method on the forcing at one time.
_SLIVER = 1e-11, 1e-5  # In float64 and float32: an error as large as the forcing, for so long, is within tolerance.
_PROBES = np.sqrt([0.02, 0.11, 0.3, 0.53, 0.87])  # Arbitrary places at which to tell one function from another.
_ON_LIMIT = 1e-9, 1e-5  # Relative, in float64 and float32: x0 may break the path inequality by this much rounding.


class Rates(NamedTuple):
    rate: State  # f + BF.
    pulled: State  # JᵀG.
    demand: Force  # BᵀG.


class Target(NamedTuple):
    value: Float[Array, " m"]
    by_time: Float[Array, " m"]
    by_state: Float[Array, "m d"]


class Excess(NamedTuple):
    """The path inequality and its derivatives."""

    value: Density
    by_state: Float[Array, "r d"]
    by_force: Float[Array, "r p"]


def block_size(model: "Model") -> int:
    return max(_BLOCK_NUMBERS // (model.x0.size + model.field.inputs), 16)


class Model(Module):
    """Its costs, multipliers and G are the user's divided by `unit`, so that its own weight on the effort is 1 or 0."""

    field: Field
    terminal: Function | Terminal
    x0: State  # With any free values at their guesses. A path has the true start.
    duration: Scalar  # The guess, when it is free.
    limits: Float[Array, " 2"] | None  # None when the duration is fixed.
    bounds: Float[Array, "2 p"] | None
    packing: Packing | None = eqx.field(static=True, default=None)
    choices: Choices | None = None
    weight: Scalar | None = None  # None if it is known to be 1. Otherwise 0, or, if it was traced, 0 or 1.
    weightless: bool = eqx.field(static=True, default=False)  # It is known to be 0.
    arguments: Unseen = eqx.field(static=True, default=Unseen())
    waveform: Holds | Shapes | None = None  # A map has one hold for each step.
    waypoints: Waypoints | None = None  # Unless it is a map, their times are among the jumps of the field's clock.

    @property
    def is_map(self) -> bool:
        return self.field.is_map

    @property
    def holds(self) -> Holds | None:
        return self.waveform if isinstance(self.waveform, Holds) else None

    @property
    def shapes(self) -> Shapes | None:
        return self.waveform if isinstance(self.waveform, Shapes) else None

    @property
    def effort_weight(self) -> Any:
        return 1 if self.weight is None else self.weight

    @property
    def unit(self) -> Scalar | None:
        """The user's weight on the effort, or 1 if that is 0. None stands for 1."""
        return self.terminal.unit if isinstance(self.terminal, Terminal) else None

    @property
    def statement(self) -> list[Any]:
        """Those numbers of the problem that show in neither its functions nor its start, times and bounds."""
        choices = [] if self.choices is None else [self.choices.limits, self.choices.placement]
        parts = [part for part in (self.weight, self.unit, *choices) if part is not None]
        if self.holds is not None:
            parts.append(constant([self.holds.count, self.is_map]))
        if self.shapes is not None:
            parts.append(self.shapes.at(self.duration * constant(_PROBES)))
        if self.waypoints is not None:
            states = self.x0[None] + constant(np.resize(_PROBES, (len(self.waypoints.sizes), self.x0.size)))
            parts += [self.waypoints.times, self.waypoints(states)]
        return parts

    @property
    def ties_ends(self) -> bool:
        """Whether an entry of `boundary` reads both the start and the end, as for a periodic orbit."""
        if not isinstance(self.terminal, Terminal) or (boundary := self.terminal.boundary) is None:
            return False
        own = np.arange(self.size + self.field.chosen) < self.size
        return bool((entries_reading(boundary, state=own) & entries_reading(boundary, force=True)).any())

    @property
    def needs_collocation(self) -> bool:
        return bool(self._beyond_descent)

    @property
    def _beyond_descent(self) -> list[str]:
        features = {
            "an `effort_weight` of 0": self.weightless,
            "`Free`": self.choices is not None,
            "`boundary`": isinstance(self.terminal, Terminal) and self.terminal.boundary is not None,
            "`max_effort`": self.field.spends,
        }
        return [name for name, present in features.items() if present]

    def check_for_descent(self, name: str) -> None:
        """Refuses what the method of this `name` cannot do. A traced `weight` passes, though it may prove to be 0."""
        if features := self._beyond_descent:
            raise ValueError(
                f"`{name}` cannot solve a problem with {' or '.join(features)}. "
                "Use `jaxres.Collocation()`, or leave `method` out."
            )

    def starting(self, values: Float[Array, " k"] | None) -> State:
        """x(0), for these free values."""
        return self.x0 if self.choices is None or values is None else self.choices.placed(self.x0, values)

    @property
    def free(self) -> bool:
        return self.limits is not None

    @property
    def constraints(self) -> int:
        """The rows of `terminal`, of every kind."""
        return self.terminal.shape[0]

    @property
    def counts(self) -> tuple[int, int, int]:
        """Of those rows: the equalities, then the inequalities, then one for the costs or none."""
        return self.terminal.counts if isinstance(self.terminal, Terminal) else (self.constraints, 0, 0)

    @property
    def equalities(self) -> Bool[np.ndarray, " m"] | None:
        """Which rows those are, unless all."""
        return None if self.counts[0] == self.constraints else np.arange(self.constraints) < self.counts[0]

    @property
    def inequalities(self) -> slice:
        return slice(self.counts[0], self.counts[0] + self.counts[1])

    @property
    def has_cost(self) -> bool:
        return self.field.cost is not None or (isinstance(self.terminal, Terminal) and self.terminal.cost is not None)

    @property
    def is_plain(self) -> bool:
        """Whether it is ẋ = f + B F for a real vector from t = 0, with the effort, K and perhaps bounds."""
        if self.waveform is not None or self.waypoints is not None:
            return False
        return not isinstance(self.terminal, Terminal) and not self.field.dynamics.inputs and self.packing is None

    @property
    def size(self) -> int:
        """Of the user's own state, in real numbers."""
        return self.x0.shape[-1] - self.field.chosen - self.field.spends - self.field.integrates

    @property
    def breaks(self) -> int:
        """The edges that a mesh needs for the jumps."""
        clock = self.field.clock
        return 0 if clock is None or clock.jump_ts is None else clock.jump_ts.shape[-1]

    @property
    def fixed_edges(self) -> int:
        """The edges that a mesh needs for those, and for a held forcing: as many as there are `marks`."""
        if self.holds is None:
            return self.breaks
        return self.breaks + self.holds.count * (1 + len(self._sliver_sides)) - 1

    def segments_for(self, segments: int) -> int:
        """A mesh that has so many to follow the system with, besides those that jumps and shapes take up."""
        if self.is_map:
            return self.fixed_edges + 1
        return segments + self.fixed_edges + (0 if self.shapes is None else self.shapes.count)

    @property
    def has_mixed_limits(self) -> bool:
        """Whether an entry of the path inequality reads F, and also x or t."""
        if (limits := self.field.inequality) is None:
            return False
        moves = limits.reads_time | entries_reading(limits, state=np.ones(self.size + self.field.chosen, bool))
        return bool((moves & ~self.field.state_limits).any())

    @property
    def _sliver_sides(self) -> tuple[int, ...]:
        """Those of each jump of a held forcing on which the path inequality can hold for just an instant."""
        if self.is_map or self.field.inequality is None:
            return ()
        return (-1, 1) if self.has_mixed_limits else (-1,) * bool(self.field.state_limits.any())

    def sliver(self, duration: Scalar) -> Any:
        """The width, as a share of the duration, of the segment that holds a point mass of μ next to a jump."""
        least, clock = by_precision(*_SLIVER), self.field.jumping
        if self.holds is not None:
            least = min(least, 1 / (4 * self.holds.count))
        return least if clock is None else xp.maximum(4 * clock.margin(duration) / duration, least)

    @property
    def t0(self) -> Any:
        return 0 if self.field.clock is None else self.field.clock.t0

    @property
    def idle(self) -> Force:
        """No forcing; or where that enters in any way, the least that is inside the bounds."""
        zero = xp.zeros(self.field.inputs, self.x0.dtype)
        if self.bounds is None or self.field.is_affine:
            return zero
        low, high = self.bounds
        inset = _INSIDE * xp.minimum(high - low, 1)
        return xp.where(low >= 0, low + inset, xp.where(high <= 0, high - inset, zero))

    def marks(self, duration: Scalar) -> Float[Array, " j"]:
        """Where the field or a held forcing jumps, in order, as shares of the duration. Some may repeat.

        Each held interval may also have a sliver at either end.
        """
        clock = self.field.jumping
        jumps = constant([]) if clock is None else clock.jumps / duration
        if self.holds is None:
            return jumps
        held = self.holds.edges
        if clock is not None:
            nearest = jumps[xp.searchsorted(xp.append((jumps[1:] + jumps[:-1]) / 2, np.inf), held)]
            held = xp.where(xp.abs(nearest - held) <= clock.margin(duration) / duration, nearest, held)
        ends = {-1: held[1:], 1: held[:-1]}
        slivers = [ends[side] + side * self.sliver(duration) for side in self._sliver_sides]
        return xp.sort(xp.concatenate([jumps, held[1:-1], *slivers]))

    def aligned(self, edges: Edges, duration: Scalar) -> Edges:
        """With an edge on each of the `marks`."""
        if not self.fixed_edges:
            return edges
        marks, clock = self.marks(duration), self.field.jumping
        margin = 0 if clock is None else clock.margin(duration) / duration
        return align(edges, marks, (margin < marks) & (marks < 1 - margin))

    def times(self, edges: Edges, duration: Scalar, fractions: np.ndarray) -> Float[Array, "n k"]:
        """At `fractions` of each segment, on its own side of a jump."""
        if (clock := self.field.jumping) is None:
            return duration * within(edges, fractions)
        return clock(duration * edges[:-1, None], duration * xp.diff(edges)[:, None], constant(fractions)[None])

    def scale(self, states: Float[Array, "n d"], objective: Scalar) -> State:
        """The size of each component. That of the running cost's integral is no less than the `objective`'s."""
        if not self.field.integrates:
            return magnitudes(states)
        return xp.append(magnitudes(states[:, :-1]), xp.maximum(xp.max(xp.abs(states[:, -1])), objective))

    def extended(self, values: Float[Array, "... n"], last: float) -> Float[Array, "... d"]:
        """The user's own components of x or G, with `last` for the running cost's, if that has one.

        For x, `last` is 0, and the free values are at their guesses. For G, every other added component is 0.
        """
        if between := self.field.chosen + self.field.spends:
            added = self.x0[self.size : self.size + between] * (last == 0)
            values = xp.concatenate([values, xp.broadcast_to(added, (*values.shape[:-1], between))], axis=-1)
        if not self.field.integrates:
            return values
        return xp.concatenate([values, xp.full((*values.shape[:-1], 1), last, values.dtype)], axis=-1)

    def with_costs(self, multiplier: Float[Array, " m"]) -> Float[Array, " m"]:
        return put(multiplier, -1, 1) if self.counts[2] else multiplier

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

    def response(self, demand: Force) -> Force:
        """The F that maximises H, given BᵀG: that itself, clipped, or with no weight the bound that it points to."""
        if self.weight is not None:
            demand = xp.where((self.weight > 0) | (demand == 0), demand, xp.where(demand > 0, np.inf, -np.inf))
        return self.clip(demand)

    def optimal_force(self, t: Scalar, x: State, costate: State, near: Force | None = None) -> Force:
        """The F that maximises H. Where B depends on F, by a projected Newton method from `near`."""
        if self.field.is_affine:
            return self.response(self.field.demand(t, x, costate))
        span = np.inf if self.bounds is None else self.bounds[1] - self.bounds[0]

        def loss(force: Force) -> Scalar:
            return self.effort_weight * dot(force, force) / 2 - dot(costate, self.field(t, x, force))

        def improve(_: int, force: Force) -> Force:
            (value, slope), hessian = jax.value_and_grad(loss)(force), jax.hessian(loss)(force)
            free = (self.clip(force - slope) != force) | (slope == 0)
            if self.weight is not None:  # An input by which H has no curvature goes all the way to a bound.
                hessian += jnp.diag(jnp.where(jnp.diag(hessian) == 0, ratio(jnp.abs(slope), span) + (slope == 0), 0))
            matrix = jnp.where(free[:, None] & free[None], hessian, jnp.eye(len(force), dtype=force.dtype))
            step = jnp.linalg.solve(matrix, jnp.where(free, slope, 0))
            step = jnp.where(dot(step, slope) >= 0, step, slope)
            trials = self.clip(force[None] - constant(_FORCE_LENGTHS)[:, None] * step[None])
            rounding = 10 * epsilon() * (jnp.abs(value) + self.effort_weight * dot(force, force))
            return trials[jnp.argmax(jax.vmap(loss)(trials) <= value + rounding)]

        return jax.lax.fori_loop(0, _FORCE_STEPS, improve, jnp.asarray(self.idle if near is None else near))

    def extremal(self, t: Scalar, pair: Float[Array, "2 d"], near: Force | None = None) -> Float[Array, "2 d"]:
        """The rates of (x, G) under the optimal forcing."""
        return self.field.with_adjoint(t, pair[0], pair[1], self.optimal_force(t, pair[0], pair[1], near))

    def final_costate(self, t: Scalar, x: State, multiplier: Float[Array, " m"]) -> State:
        """G(τ) = −(∂K/∂x)ᵀλ."""
        return jax.vjp(lambda y: self.terminal(t, y), x)[1](-multiplier)[0]

    @pointwise(block_size)
    def rates(self, t: Scalar, x: State, force: Force, costate: State, density: Density | None = None) -> Rates:
        """This and the methods below also run on the host. Those above that call the user's functions do not."""
        rate, pull_back = jax.vjp(lambda x, force: self.field(t, x, force, density), x, force)
        return Rates(rate, *pull_back(costate))

    @pointwise(block_size)
    def force_curvature(self, t: Scalar, x: State, force: Force, costate: State) -> Force:
        """How many times more than the effort alone −H curves in each input, or 1. Over this, BᵀG − F is F's error."""
        return 1 + jnp.maximum(-jnp.diag(jax.jacfwd(lambda force: self.field.demand(t, x, costate, force))(force)), 0)

    @pointwise(block_size)
    def excess(self, t: Scalar, x: State, force: Force) -> Excess:
        return Excess(self.field.excess(t, x, force), *jax.jacrev(self.field.excess, (1, 2))(t, x, force))

    @pointwise(lambda model: int(np.clip(_BLOCK_NUMBERS // (model.x0.size * model.constraints), 1, 32)))
    def target(self, t: Scalar, x: State) -> Target:
        """K and its derivatives."""
        return Target(self.terminal(t, x), *jax.jacrev(self.terminal, (0, 1))(jnp.asarray(t, x.dtype), x))

    def target_scale(self, t: Scalar, x: State, scale: State) -> Float[Array, " m"]:
        """How far each constraint moves when the state moves by `scale`: the unit that K is measured in."""
        return dot(xp.abs(self.target(t, x).by_state), scale)

    def finite_at_start(self) -> Array:
        """Whether B, f and the derivative of f are each finite at x0."""
        found = self.rates(xp.zeros_like(self.duration), self.x0, self.idle, xp.ones_like(self.x0))
        return xp.stack([xp.all(xp.isfinite(part)) for part in (found.demand, found.rate, found.pulled)])

    def broken_at_start(self) -> Bool[Array, " r"]:
        """The entries of the path inequality that x0 breaks, whatever the forcing and the free values."""
        assert isinstance(self.terminal, Terminal)
        value, _, rows = self.target(xp.zeros_like(self.duration), self.x0)
        broken = value > by_precision(*_ON_LIMIT) * dot(xp.abs(rows), xp.abs(self.x0))
        return broken[self.terminal.limits_at_end] & ~np.array(self.terminal.at_start or False)

    def is_valid(self) -> Flag:
        """What `Problem` and `solve` check with an error where values are known."""
        valid = xp.all(self.finite_at_start()) & xp.all(xp.isfinite(self.x0))
        valid &= (self.duration > 0) & xp.isfinite(self.duration)
        if self.limits is not None:
            valid &= (self.limits[0] <= self.limits[1]) & (self.limits[1] > 0)
        if self.bounds is not None:
            valid &= xp.all(self.bounds[0] <= self.bounds[1])
        if self.choices is not None:
            valid &= xp.all(self.choices.limits[0] <= self.choices.limits[1])
        if self.weight is not None:
            valid &= (self.weight > 0) | ((self.weight == 0) & self.has_cost)
        if isinstance(self.terminal, Terminal) and self.terminal.budget is not None:
            valid &= self.terminal.budget > 0
        if self.field.inequality is not None:
            valid &= ~xp.any(self.broken_at_start())
        if self.field.clock is not None:
            valid &= xp.isfinite(self.t0)
        if (clock := self.field.jumping) is not None:
            valid &= xp.all(xp.diff(clock.jumps) >= 0) & ~xp.isnan(clock.jumps[0])
        if self.waypoints is not None:
            valid &= xp.all(self.has_waypoints_on_path())
        return valid

    def has_waypoints_on_path(self) -> Bool[Array, " k"]:
        """Whether each is after the start, not after the end, and in a map on a step."""
        assert self.waypoints is not None
        times, end = self.waypoints.times, self.duration
        if self.is_map:
            return (times > 0) & (times <= end) & (times % 1 == 0)
        assert self.field.clock is not None
        margin = self.field.clock.margin(end)
        return (times > margin) & (times <= end + margin)
