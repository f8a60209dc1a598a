"""The forcing that maximises H within its limits, and the state and adjoint equations under it, in lanes.

A limit g ≤ 0 is of order q if its q-th derivative by time, c, is the first to read F. While the path rides on it, c = 0
is adjoined to H with the multiplier η, as Bryson, Denham and Dreyfus do. Their costate then differs from G by multiples
of the gradients of g and ġ: see `Hamiltonian.jumped`. Off the limits the two are the same.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._numerics.arrays import Module, Scalar, epsilon
from ..._numerics.lanes import contracted, solver_on_lists, stored
from ..._problem.field import Field
from ..._problem.model import Force, State
from ..._problem.structure import has_affine_limits, is_affine_in_force
from .lanes import Each, ModelFamily, dimension, on_lists

# For each limit on the state, whether the path rides on it. With no weight on the effort, for each input whether it is
# on its upper bound or its lower. None if there is neither.
Mode = Bool[Array, "flags lanes"] | None
_MOST_STEPS = 30  # Of Newton's method on F. From far outside a limit on |F|, each halves it.
_MOST_REVISIONS = 8  # Of what is held.
_REDUNDANT = 100  # Roundings by which a limit gives way. Of two that contradict each other, one gets a negative η.


class ActiveSet(NamedTuple):
    """The active set."""

    bounds: Float[Array, "p lanes"] | None  # The bound that holds each input, or NaN.
    limits: Bool[Array, "r lanes"] | None


class BestForce(NamedTuple):
    force: list[Each]
    prices: list[Each]  # η.


class _Excess(Module):
    field: Field

    def __call__(self, t: Scalar, x: State, force: Force) -> Array:
        return self.field.excess(t, x, force)


def chosen(flags: Bool[Array, "k lanes"], values: list[Each]) -> Each:
    """In each lane, the one of `values` that is flagged, or zero."""
    return sum(jnp.where(flag, value, 0) for flag, value in zip(flags, values, strict=True))


def _unit(vector: list[Each], index: int) -> list[Each]:
    return [jnp.full_like(entry, i == index) for i, entry in enumerate(vector)]


class Hamiltonian:
    """Its functions take the time, and `y`, a list that starts with the components of x and then those of G."""

    def __init__(self, family: ModelFamily, points: Float[Array, "k lanes"]):
        model = family.outline
        self.states, self.inputs, self.integrates = dimension(model), model.field.inputs, model.field.integrates
        self.orders, self.is_bang_bang = family.orders, model.weightless
        self._is_quadratic = is_affine_in_force(model) and has_affine_limits(model, in_state=False)
        self._field = on_lists(family, points, lambda model: model.field)
        self._excess = on_lists(family, points, lambda model: _Excess(model.field)) if self.orders else None
        self._bounds = family.mapped(lambda point: family(point).bounds, axis=-1)(points)
        self._idle = family.mapped(lambda point: family(point).idle, axis=-1)(points)

    def _with_cost(self, y: list[Each]) -> tuple[list[Each], list[Each]]:
        """x and G as the model has them, in which the running cost's integral has the costate −1."""
        x, costate = y[: self.states], y[self.states : 2 * self.states]
        if not self.integrates:
            return x, costate
        return [*x, jnp.zeros_like(x[0])], [*costate, -jnp.ones_like(x[0])]

    def _derivative(self, order: int, t: Each, x: list[Each], force: list[Each]) -> list[Each]:
        if order == 0:
            assert self._excess is not None
            return self._excess(t, x, force)
        along = jnp.ones_like(t), self._field(t, x, force)
        return jax.jvp(lambda t, x: self._derivative(order - 1, t, x, force), (t, x), along)[1]

    def excess(self, order: int, t: Each, y: list[Each]) -> list[Each]:
        """This derivative of g by time. It is right for the limits of a higher order, for which it does not read F."""
        return self._derivative(order, t, self._with_cost(y)[0], list(self._idle))

    def _constraints(self, t: Each, x: list[Each], force: list[Each]) -> list[Each]:
        derivatives = {order: self._derivative(order, t, x, force) for order in set(self.orders)}
        return [derivatives[order][j] for j, order in enumerate(self.orders)]

    def constraints(self, t: Each, y: list[Each], force: list[Each]) -> list[Each]:
        """c."""
        return self._constraints(t, self._with_cost(y)[0], force)

    def demand(self, t: Each, y: list[Each], response: BestForce) -> list[Each]:
        """BᵀG, less what the limits hold back."""
        x, costate = self._with_cost(y)
        _, pull_back = jax.vjp(lambda force: (self._field(t, x, force), self._constraints(t, x, force)), response.force)
        return pull_back((costate, [-price for price in response.prices]))[0]

    def rates(self, t: Each, y: list[Each], response: BestForce) -> list[Each]:
        """Of x, G, the effort and any running cost's integral."""
        (x, costate), force = self._with_cost(y), response.force
        (rates, _), pull_back = jax.vjp(lambda x: (self._field(t, x, force), self._constraints(t, x, force)), x)
        pulled = pull_back((costate, [-price for price in response.prices]))[0]
        adjoint = [-part for part in pulled[: self.states]]
        return [*rates[: self.states], *adjoint, contracted(force, force) / 2, *rates[self.states :]]

    def jumped(self, t: Each, y: list[Each], sizes: list[list[Each]]) -> list[Each]:
        """The costate, plus the gradients of g, and then of ġ, times these `sizes`."""
        x, costate = y[: self.states], y[self.states : 2 * self.states]
        orders = range(max(self.orders, default=0))
        _, pull_back = jax.vjp(lambda x: [self.excess(order, t, x + costate) for order in orders], x)
        return [own + jump for own, jump in zip(costate, pull_back(sizes[: len(orders)])[0], strict=True)]

    def _slots(self, limits: Bool[Array, "r lanes"]) -> list[Bool[Array, "r lanes"]]:
        """Each picks one of the active limits, of which there are never more than the inputs can keep."""
        count = min(len(self.orders), self.inputs + (0 in self.orders))
        rank = jnp.cumsum(limits, axis=0) if count > 1 or 0 in self.orders else limits
        return [limits & (rank == slot + 1) for slot in range(count)]

    def _yielding(
        self, t: Each, y: list[Each], held: ActiveSet, near: BestForce, damping: Each | float
    ) -> Callable[[list[Each]], list[Each]]:
        """How far the free inputs give way to a pull: the inverse of the curvature of −H in them, plus the `damping`.

        It is NaN unless that is positive, as Legendre's condition asks.
        """

        def on_free(vector: list[Each]) -> list[Each]:
            if held.bounds is None:
                return vector
            return [jnp.where(jnp.isnan(bound), own, 0) for own, bound in zip(vector, held.bounds, strict=True)]

        if self._is_quadratic:
            share = 1 / (1 + damping)
            return lambda pull: [share * own for own in on_free(pull)]
        _, along = jax.linearize(lambda force: self.demand(t, y, near._replace(force=force)), near.force)
        columns = [on_free(along(on_free(_unit(near.force, i)))) for i in range(self.inputs)]
        curvature = [[(1 + damping) * (i == j) - own for j, own in enumerate(row)] for i, row in enumerate(columns)]
        solve = solver_on_lists(curvature)
        return lambda pull: solve(on_free(pull))

    def newton_step(
        self, t: Each, y: list[Each], held: ActiveSet, near: BestForce, damping: Each | float = 0
    ) -> Callable[[Each, list[Each]], BestForce]:
        """From `near`, as a function of the (t, y) of its residuals. From the answer, it gives that its derivatives."""
        if self.is_bang_bang:
            return lambda t, y: near
        yielded = self._yielding(t, y, held, near, damping)

        def unlimited(t: Each, y: list[Each]) -> list[Each]:
            return yielded([a - b for a, b in zip(self.demand(t, y, near), near.force, strict=True)])

        if held.limits is None:
            return lambda t, y: BestForce([a + b for a, b in zip(near.force, unlimited(t, y), strict=True)], [])

        slots = self._slots(held.limits)
        _, pull_back = jax.vjp(lambda force: self.constraints(t, y, force), near.force)
        normals = [pull_back(list(slot.astype(t.dtype)))[0] for slot in slots]
        pushes = [yielded(normal) for normal in normals]
        schur = [[contracted(normal, push) for push in pushes] for normal in normals]
        for i, (slot, normal) in enumerate(zip(slots, normals, strict=True)):
            schur[i][i] += jnp.where(slot.any(axis=0), _REDUNDANT * epsilon() * contracted(normal, normal), 1)
        priced = solver_on_lists(schur)

        def limited(t: Each, y: list[Each]) -> BestForce:
            move, values = unlimited(t, y), self.constraints(t, y, near.force)
            rises = priced(
                [chosen(slot, values) + contracted(own, move) for slot, own in zip(slots, normals, strict=True)]
            )
            force = [
                near.force[i] + move[i] - contracted(rises, [push[i] for push in pushes]) for i in range(self.inputs)
            ]
            prices = [own + chosen([slot[j] for slot in slots], rises) for j, own in enumerate(near.prices)]  # type: ignore[arg-type]
            return BestForce(force, prices)

        return limited

    def response(self, t: Each, y: list[Each], held: ActiveSet) -> BestForce:
        force = self._idle if held.bounds is None else jnp.where(jnp.isnan(held.bounds), self._idle, held.bounds)
        start = BestForce(list(force), [jnp.zeros_like(t)] * len(self.orders))
        if self._is_quadratic:
            return self.newton_step(t, y, held, start)(t, y)

        def improve(carry: tuple[BestForce, Array, Array]) -> tuple[BestForce, Array, Array]:
            old, _, count = carry
            # A limit on |F| has no gradient at F = 0, so the first step goes to where F would be without it.
            own = held if held.limits is None else held._replace(limits=held.limits & (count > 0))
            new = self.newton_step(t, y, own, old)(t, y)
            change = [a - b for a, b in zip(new.force, old.force, strict=True)]
            return (
                new,
                (contracted(change, change) > epsilon() * contracted(new.force, new.force)) | (count == 0),
                count + 1,
            )

        first: Any = start, jnp.ones(t.shape, bool), np.int32(0)
        found, moves, _ = jax.lax.while_loop(lambda carry: carry[1].any() & (carry[2] < _MOST_STEPS), improve, first)
        return found._replace(force=[jnp.where(moves, np.nan, own) for own in found.force])

    def masses(self, t: Each, y: list[Each], held: ActiveSet, response: BestForce) -> list[Each]:
        """How much of each limit's μ is still to come on this contact: η, or −η̇ for one of the second order."""
        if 2 not in self.orders:
            return response.prices
        path = y[: 2 * self.states]
        along = jnp.ones_like(t), self.rates(t, path, response)[: len(path)]
        rates = jax.jvp(self.newton_step(t, path, held, response), (t, path), along)[1].prices
        return [-rates[j] if order == 2 else response.prices[j] for j, order in enumerate(self.orders)]

    @property
    def has_events(self) -> bool:
        """Whether what is held may change between the junctions."""
        return not self.is_bang_bang and (self._bounds is not None or 0 in self.orders)

    def _limit_rooms(self, t: Each, y: list[Each], held: ActiveSet, response: BestForce) -> list[Each]:
        """For each limit that reads F, what turns negative when it should take hold or let go. For the others, 1."""
        assert held.limits is not None
        rooms = zip(held.limits, response.prices, self.constraints(t, y, response.force), self.orders, strict=True)
        return [jnp.where(order > 0, 1, jnp.where(is_on, price, -value)) for is_on, price, value, order in rooms]

    def rooms(self, t: Each, y: list[Each], held: ActiveSet) -> list[Each]:
        """Functions that change sign where a bound, or a limit that reads F, takes hold or lets go."""
        if not self.has_events:
            return []
        response, rooms = self.response(t, y, held), []
        if self._bounds is not None:
            demand, (lows, highs) = self.demand(t, y, response), self._bounds
            rooms += [own - low for own, low in zip(demand, lows, strict=True)]
            rooms += [high - own for own, high in zip(demand, highs, strict=True)]
        if 0 in self.orders:
            rooms += self._limit_rooms(t, y, held, response)
        return [jnp.where(jnp.isinf(room), 1, room) for room in rooms]

    def _revised(self, t: Each, y: list[Each], held: ActiveSet) -> ActiveSet:
        """A step of the primal-dual active set method. Limits take hold one at a time, and then free the inputs."""
        response, (bounds, limits), takes_hold = self.response(t, y, held), held, np.False_
        if 0 in self.orders:
            assert limits is not None
            is_wrong = jnp.stack(self._limit_rooms(t, y, held, response)) < 0
            is_broken = is_wrong & ~limits
            takes_hold = is_broken.any(axis=0, keepdims=True)  # type: ignore[assignment]
            limits = (limits & ~is_wrong) | (is_broken & (jnp.cumsum(is_broken, axis=0) == 1))
        if self._bounds is not None:
            demand, (lows, highs) = jnp.stack(self.demand(t, y, response)), self._bounds
            bounds = jnp.where(demand < lows, lows, jnp.where(demand > highs, highs, np.nan))
            bounds = jnp.where(takes_hold, np.nan, bounds)
        return stored(ActiveSet(bounds, limits))

    def held(self, t: Each, y: list[Each], mode: Mode) -> tuple[ActiveSet, Bool[Array, " lanes"]]:
        """And where that has been found."""
        everywhere = jnp.ones(t.shape, bool)
        if self.is_bang_bang:
            return ActiveSet(jnp.where(mode, self._bounds[1], self._bounds[0]), None), everywhere  # type: ignore[arg-type]
        start = ActiveSet(None if self._bounds is None else jnp.full_like(self._bounds[0], np.nan), mode)
        if not self.has_events:
            return start, everywhere
        if self._is_quadratic and not self.orders:  # Each input is then clipped by itself.
            return self._revised(t, y, start), everywhere

        def revise(carry: tuple[ActiveSet, Array, Array]) -> tuple[ActiveSet, Array, Array]:
            old, _, count = carry
            new = self._revised(t, y, old)
            pairs = zip(jax.tree.leaves(old), jax.tree.leaves(new), strict=True)
            is_same = jnp.concatenate([(a == b) | (jnp.isnan(a) & jnp.isnan(b)) for a, b in pairs]).all(axis=0)
            return new, is_same, count + 1

        first: Any = start, ~everywhere, np.int32(0)
        return jax.lax.while_loop(lambda carry: ~carry[1].all() & (carry[2] < _MOST_REVISIONS), revise, first)[:2]
