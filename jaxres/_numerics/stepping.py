"""One fixed step of a diffrax solver.

Runge-Kutta solvers run from their Butcher tableau in a small loop over stages. That loop holds one copy of the
right-hand side, so it compiles quickly whatever the order and the size of the system, and it has no host callback.
Any other solver goes through its own `step`.
"""

from collections.abc import Callable
from functools import cache, lru_cache, partial
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .arrays import T, constant, epsilon, take
from .driver import xp

Slope = Callable[[Any, Array], Array]
_NEWTON_STEPS = 12
_SNAP = 4  # Roundings, by which k / count * count may miss k.


class Tableau(NamedTuple):
    a: Float[np.ndarray, "s s"]
    b: Float[np.ndarray, " s"]
    c: Float[np.ndarray, " s"]

    @property
    def explicit(self) -> bool:
        return not self.a.diagonal().any()

    @property
    def weights(self) -> Float[np.ndarray, "s s+1"]:
        """What each slope adds to each stage, and to the end."""
        return np.vstack([self.a, self.b]).T

    @property
    def transposed(self) -> Float[np.ndarray, "s s+1"]:
        """The `weights` of reverse mode, which takes the stages last first."""
        return np.column_stack([self.a[::-1, ::-1], np.ones(len(self.b))])


@cache
def _tableau_of(kind: Any) -> Tableau | None:
    if kind is diffrax.Euler or kind is diffrax.ImplicitEuler:
        theta = float(kind is diffrax.ImplicitEuler)
        return Tableau(np.array([[theta]]), np.ones(1), np.array([theta]))
    source = getattr(kind, "tableau", None)
    if kind.step is not diffrax.AbstractRungeKutta.step or not isinstance(source, diffrax.ButcherTableau):
        return None
    a = np.diag(np.zeros(source.num_stages) if source.a_diagonal is None else source.a_diagonal)
    for i, row in enumerate(source.a_lower, 1):
        a[i, :i] = row
    used = np.flatnonzero(source.b_sol)[-1] + 1  # Later stages serve only the error estimate.
    return Tableau(a[:used, :used], source.b_sol[:used], np.append(source.c1, source.c)[:used])


def tableau(solver: diffrax.AbstractSolver) -> Tableau | None:
    return _tableau_of(type(solver))


@lru_cache(maxsize=64)
def order(solver: diffrax.AbstractSolver) -> int:
    return solver.order(diffrax.ODETerm(lambda t, y, args: y)) or 1


def check_solver(solver: Any) -> None:
    if not isinstance(solver, diffrax.AbstractSolver):
        raise TypeError(f"`solver` must be a diffrax solver such as `diffrax.Tsit5()`, but got {solver!r}.")
    terms = jax.tree.leaves(solver.term_structure)
    if terms != [diffrax.AbstractTerm] or isinstance(solver, diffrax.LeapfrogMidpoint):
        raise ValueError(
            f"`solver` must be a one-step method for a single ODE term, which {type(solver).__name__} is not. "
            "Use `diffrax.Tsit5()` or `diffrax.Dopri8()`, or `diffrax.Kvaerno5()` for a stiff system."
        )


def accumulate(weights: np.ndarray, slope: Callable[[Array, T], T], y: T, shares: np.ndarray) -> tuple[T, T]:
    """Starts a sum at each of the `shares` of `y`. Stage i then adds `weights[i] * slope(i, sums[i])` to the sums.

    There is a sum for each stage, and then one for each result, such as the end of the step. Gives the results and the
    stages. Each slope is carried into the next iteration and added there. Added at once, XLA fuses the right-hand side
    into the update and recomputes it for every row.
    """
    stages, late = len(weights), jnp.asarray(constant(np.roll(weights, 1, axis=0)))

    def outer(column: Any, leaf: Array) -> Array:
        return column.reshape(-1, *(1,) * leaf.ndim) * leaf[None]

    def stage(i: Array, carry: tuple[T, T]) -> tuple[T, T]:
        sums = jax.tree.map(lambda sums, latest: sums + outer(late[i], latest), *carry)
        return sums, slope(i, take(sums, i))

    start = jax.tree.map(partial(outer, constant(shares)), y), jax.tree.map(jnp.zeros_like, y)
    # Unsigned indices spare XLA the test for negative ones.
    sums, last = jax.lax.fori_loop(np.uint32(0), np.uint32(stages), stage, start)
    final = constant(weights[-1, stages:])
    results = jax.tree.map(lambda sums, last: sums[stages:] + outer(final, last), sums, last)
    return results, take(sums, slice(stages))


def explicit_step(table: Tableau, slope: Callable[[Array, T], T], y: T) -> tuple[T, T]:
    """A step of unit length, with `slope` taking the stage's index. Gives the new state and that at each stage."""
    results, stages = accumulate(table.weights, slope, y, np.ones(len(table.b) + 1))
    return take(results, 0), stages


def _newton(residual: Callable[[Array], Array], start: Array) -> Array:
    def unsettled(carry: tuple[Array, Array, int]) -> Array:
        y, change, _ = carry
        size = jnp.abs(y) + jnp.abs(start)
        return jnp.any(jnp.abs(change) > epsilon() ** 0.5 * (size + epsilon() ** 0.25 * jnp.max(size)))

    def iterate(carry: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        y, _, done = carry
        change = jnp.linalg.solve(jax.jacfwd(residual)(y), residual(y))
        return y - change, change, done + 1

    end = jax.lax.while_loop(
        lambda carry: unsettled(carry) & (carry[2] < _NEWTON_STEPS), iterate, (start, jnp.full_like(start, jnp.inf), 0)
    )
    return jnp.where(unsettled(end), jnp.nan, end[0])


def _implicit_step(table: Tableau, slope: Slope, y: Float[Array, " n"]) -> Float[Array, " n"]:
    a, c = jnp.asarray(constant(table.a)), jnp.asarray(constant(table.c))
    slopes = jnp.zeros((len(c), y.size), y.dtype)
    explicit_first = int(table.a[0, 0] == 0)
    if explicit_first:
        slopes = slopes.at[0].set(slope(c[0], y))

    def stage(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        slopes, previous = carry
        base = y + a[i] @ slopes
        value = jax.lax.custom_root(
            lambda value: value - base - a[i, i] * slope(c[i], value),
            previous,
            _newton,
            lambda linear, vector: jnp.linalg.solve(jax.jacfwd(linear)(jnp.zeros(y.shape, y.dtype)), vector),
        )
        return slopes.at[i].set((value - base) / a[i, i]), value

    return y + constant(table.b) @ jax.lax.fori_loop(explicit_first, len(c), stage, (slopes, y))[0]


def step(solver: diffrax.AbstractSolver, rate: Slope, start: ArrayLike, end: ArrayLike, y: Array) -> Array:
    """Advances dy/ds = `rate(s, y)` from `start` to `end` in one step. The result is NaN if the step fails."""
    length = jnp.subtract(end, start)

    def slope(fraction: Any, value: Array) -> Array:
        return length * rate(start + fraction * length, value)

    table = tableau(solver)
    if table is not None and table.explicit:
        nodes = jnp.asarray(constant(table.c))
        return explicit_step(table, lambda i, value: slope(nodes[i], value), y)[0]
    if table is not None:
        return _implicit_step(table, lambda s, flat: slope(s, flat.reshape(y.shape)).ravel(), y.ravel()).reshape(
            y.shape
        )
    if getattr(solver, "scan_kind", "") is None:  # diffrax's default loop has no forward-mode derivative.
        solver = eqx.tree_at(lambda s: s.scan_kind, solver, "bounded", is_leaf=lambda leaf: leaf is None)
    term: Any = diffrax.ODETerm(lambda s, value, _: slope(s, value))
    span = jnp.zeros((), y.dtype), jnp.ones((), y.dtype)
    new, _, _, _, result = solver.step(term, *span, y, None, solver.init(term, *span, y, None), False)
    return jnp.where(result == diffrax.RESULTS.successful, new, jnp.nan)


def between_steps(starts: Float[Array, "n d"], ends: Float[Array, "n d"], s: Float[Array, " k"]) -> Float[Array, "k d"]:
    """Straight across a map's steps, at shares `s` of them all. At a whole k, exactly the end of the step before."""
    steps = s * len(starts)
    steps = xp.where(xp.abs(steps - xp.round(steps)) <= _SNAP * epsilon() * steps, xp.round(steps), steps)
    k = xp.clip(xp.ceil(steps) - 1, 0, len(starts) - 1).astype(np.int32)
    fraction = (steps - k)[:, None]
    return (1 - fraction) * xp.asarray(starts)[k] + fraction * xp.asarray(ends)[k]
