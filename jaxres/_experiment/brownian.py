"""Drives any of diffrax's solvers by a Brownian path, one cell at a time.

A solver that is made for noise takes one step in each cell. Any other follows a parabola through the cell, in
as many steps as the plant needs. That is an ordinary equation, which tends to Stratonovich's as the cells shrink.
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._numerics.arrays import Scalar, by_precision, dot, ratio
from .._problem.model import State
from .cells import WidthLimit, narrowest

_LEAVES = 4  # Of the Brownian tree, in the narrowest cell. Two times within one leaf would not be independent.
_SLACK = 1e-6, 1e-2  # A cell is wider by this part rather than be followed by one more: in float64, and in float32.
# The parabola with a cell's own Lévy area has 3/5 of the Brownian bridge's mean square. Raised to the whole of that, it
# gives a curved drift the right mean, so that the statistics converge at second order.
_BULGE = (5 / 3) ** 0.5


class Cell(NamedTuple):
    """Its increment and its areas are scaled to a cell of unit width."""

    start: Scalar
    end: Scalar
    allowed: Scalar  # The width that it would have, but for the next stop.
    number: Scalar  # The first is 1.
    spread: Float[Array, " d"]  # The standard deviation that it gives each component.
    walk: Float[Array, " m"]  # The Brownian path at its end, for a run of unit length.
    increment: Float[Array, " m"]
    areas: Float[Array, "2 m"]  # The space-time and the space-time-time Lévy area.

    def slope(self, elapsed: Scalar) -> Float[Array, " m"]:
        """Of the parabola, this long after the start."""
        width = self.end - self.start
        fraction = elapsed / width
        return (self.increment + 6 * _BULGE * (1 - 2 * fraction) * self.areas[0]) / jnp.sqrt(width)


class Noisy(NamedTuple):
    """What diffrax carries through a noisy run."""

    values: Float[Array, " d+1"]
    cell: Cell


def holding_the_cell(drift: diffrax.ODETerm) -> diffrax.ODETerm:
    """The same drift, as a term for a `Noisy` state."""
    return diffrax.ODETerm(lambda t, y, _: Noisy(drift.vf(t, y.values, None), jax.tree.map(jnp.zeros_like, y.cell)))


class _Increments(diffrax.AbstractPath):
    """A cell as a control. A step is the whole cell, but for any sliver that a stop cuts off."""

    cell: Cell
    t0 = -np.inf
    t1 = np.inf

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True, use_levy: bool = False) -> Any:
        spread = (t1 - t0) / jnp.sqrt(self.cell.end - self.cell.start)
        if use_levy:
            return diffrax.SpaceTimeTimeLevyArea(t1 - t0, spread * self.cell.increment, *spread * self.cell.areas)
        return spread * self.cell.increment


class Brownian(NamedTuple):
    """Draws the cells. Their increments all come from one path, which the key fixes whatever the cells are."""

    key: PRNGKeyArray
    rule: WidthLimit
    dt: Scalar | None  # In place of the rule.
    next_stop: Callable[[Scalar], Scalar]
    span: Scalar

    def first(self, x0: State) -> Cell:
        time, walk = jnp.zeros_like(self.span), jnp.zeros(self.rule.strength(self.span, x0).shape[1])
        return self.after(Cell(time, time, self.rule.widest, time, x0, walk, walk, jnp.stack([walk, walk])), x0)

    def after(self, last: Cell, x: State) -> Cell:
        """The cells up to the next stop are made equal, so that none is a sliver."""
        start, least = last.end, narrowest(self.span)
        stop = jnp.maximum(jnp.minimum(self.next_stop(start + least), self.span), start + least)
        if self.dt is None:
            allowed = self.rule.width(*jax.lax.stop_gradient((start, x, stop - start, last.allowed)))
        else:
            allowed = jnp.maximum(self.dt, least)
        cells = jnp.ceil(jax.lax.stop_gradient(stop - start) / allowed - by_precision(*_SLACK))
        end = jnp.where(cells > 1, start + (stop - start) / jnp.maximum(cells, 1), stop)
        fractions = jnp.minimum(ratio(jnp.stack([start, end]), self.span), 1)
        noise = self._draw(*jax.lax.stop_gradient((fractions, last.walk, last.number)))
        spread = self.rule.spread(*jax.lax.stop_gradient((start, x, end - start)))
        return Cell(start, end, allowed, last.number + 1, spread, *noise)

    def _draw(self, fractions: Float[Array, " 2"], walk_before: Array, number: Scalar) -> tuple[Array, Array, Array]:
        """Lévy areas are independent of increments, so they need no descent of the tree."""
        path_key, area_key = jax.random.split(self.key)
        tree = diffrax.VirtualBrownianTree(0.0, 1.0, narrowest(1.0) / _LEAVES, walk_before.shape, path_key)
        walk: Any = tree.evaluate(fractions[1])
        increment = ratio(walk - walk_before, jnp.sqrt(fractions[1] - fractions[0]))
        own_key = jax.random.fold_in(area_key, number.astype(np.uint32))
        fresh = diffrax.UnsafeBrownianPath(walk.shape, own_key, diffrax.SpaceTimeTimeLevyArea)
        bridge: Any = fresh.evaluate(0.0, 1.0, use_levy=True)
        return walk, increment, jnp.stack([bridge.H, bridge.K])


class WithNoise(diffrax.AbstractWrappedSolver):
    """Adds the present cell's noise to the drift that it is given, and draws a new cell when a step ends that one."""

    solver: diffrax.AbstractSolver  # type: ignore[misc]
    diffusion: Callable[[Any, Array, None], Float[Array, "d+1 m"]]
    brownian: Brownian
    smooth: bool  # Whether the solver follows the parabola.

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation  # Each time that is reported ends a step.

    @property
    def root_finder(self) -> Any:
        """Diffrax gives it the controller's tolerances, as it gives `scan_kind` the adjoint's kind of loop."""
        return self.solver.root_finder  # type: ignore[attr-defined]

    @property
    def scan_kind(self) -> Any:
        return self.solver.scan_kind  # type: ignore[attr-defined]

    def _terms(self, held: diffrax.AbstractTerm, y0: Noisy) -> diffrax.AbstractTerm:
        """For a step from `y0`. Their time counts from the cell's start: on a late clock the stages' would round."""
        cell = y0.cell

        def drift(elapsed: Any, values: Array, _: None) -> Array:
            return held.vf(cell.start + elapsed, Noisy(values, cell), None).values

        def diffusion(elapsed: Any, values: Array, _: None) -> Array:
            """Implicit Euler would read σ at the end of the step, which is neither Itô's nor Stratonovich's way."""
            values = y0.values if isinstance(self.solver, diffrax.ImplicitEuler) and not self.smooth else values
            return self.diffusion(cell.start + elapsed, values, None)

        def along_the_parabola(elapsed: Any, values: Array, _: None) -> Array:
            return drift(elapsed, values, None) + dot(diffusion(elapsed, values, None), cell.slope(elapsed))

        if self.smooth:
            return diffrax.ODETerm(along_the_parabola)
        return diffrax.MultiTerm(diffrax.ODETerm(drift), diffrax.ControlTerm(diffusion, _Increments(cell)))

    def init(self, terms: Any, t0: Any, t1: Any, y0: Noisy, args: None) -> Any:
        return self.solver.init(self._terms(terms, y0), t0 - y0.cell.start, t1 - y0.cell.start, y0.values, args)

    def func(self, terms: Any, t0: Any, y0: Noisy, args: None) -> Any:
        return self.solver.func(self._terms(terms, y0), t0 - y0.cell.start, y0.values, args)

    def step(self, terms: Any, t0: Any, t1: Any, y0: Noisy, args: None, solver_state: Any, made_jump: Any) -> tuple:
        # The noise jumps between cells, so no stage of the last step can be used again.
        values, error, _, solver_state, result = self.solver.step(
            self._terms(terms, y0),
            t0 - y0.cell.start,
            t1 - y0.cell.start,
            y0.values,
            args,
            solver_state,
            made_jump=True,
        )
        cell = jax.lax.cond(t1 >= y0.cell.end, lambda: self.brownian.after(y0.cell, values[:-1]), lambda: y0.cell)
        y1 = Noisy(values, cell)
        return y1, error, {"y0": y0, "y1": y1}, solver_state, result
