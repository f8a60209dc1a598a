"""Divides a noisy run into cells, over each of which the noise is drawn once.

A cell's width is chosen from the state at its start, before its noise is known, so the choice biases nothing. The width
only ever halves or doubles, so nearby parameters give the same cells.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._numerics.arrays import Flag, Scalar, by_precision, constant, dot, norm, ratio
from .._problem.model import State

_NARROWEST = 2.0**-28, 2.0**-21  # Of the run, in float64 and in float32.
_CELLS_PER_RADIAN = 8  # At the fastest rate. A linear plant's variance then errs by (1/8)²/18, under 0.1%.
_REACH = 3  # Standard deviations: how far the noise may take the state within a cell.
_POWER_STEPS = 16  # The most steps that the power iteration takes to forget the units, and then to measure the growth.
_STEP_ERROR = 0.005  # That a solver with one step a cell may gather while the plant remembers it.
_MEMORY = 2  # Radians. Such a solver takes any run to be at least this long.
_MOST_CELLS = 2**19  # That it is given only because a resonator may remember the whole run.
_BEND = 0.005  # How far σ(t) may bend from a line over a cell, relatively. A sine bends so much in 0.2 radians.
_FRACTIONS = (1 - np.cos(np.pi * (np.arange(6) + 0.5) / 6)) / 2  # Of a cell: Chebyshev's nodes, where σ(t) is read.
_SILENT, _LISTENINGS = 1e-6, 1024  # σ(t) may bend freely below this part of its largest value at so many even times.


def narrowest(span: Scalar | float) -> Any:
    return by_precision(*_NARROWEST) * span


def spectral_radius(slope: Callable[[State], State], start: State, unit: Scalar) -> Scalar:
    """Of the Jacobian, over the modes that `start` excites, by the power method. Zero where there is no Jacobian."""
    steps = min(2 * start.size, _POWER_STEPS)

    def step(vector: State, _: None) -> tuple[State, Scalar]:
        moved = unit * slope(vector)
        return ratio(moved, norm(moved)), norm(moved)

    growths = jax.lax.scan(step, start, length=2 * steps)[1]
    return jnp.nan_to_num(jnp.exp(jnp.log(growths[steps:]).mean()) / unit, posinf=0)


class WidthLimit(NamedTuple):
    """How wide a cell may be, for the equation dx = drift dt + strength dW."""

    drift_at: Callable[[Scalar], Callable[[State], State]]
    strength: Callable[[Scalar, State], Float[Array, "d m"]]
    span: Scalar
    widest: Scalar
    order: int | None  # Of a solver that takes one step a cell.
    silence: Float[Array, " d"] | None  # A negligible σ for each component. None unless σ reads the time.
    multiplicative: bool

    def listening(self, x0: State) -> "WidthLimit":
        """For a σ that reads the time."""
        times = self.span * constant(np.linspace(0, 1, _LISTENINGS))
        sizes = jax.vmap(lambda t: jnp.linalg.norm(self.strength(t, x0), axis=1))(times)
        return self._replace(silence=_SILENT * sizes.max(axis=0))

    def spread(self, t: Scalar, x: State, width: Scalar) -> Float[Array, " d"]:
        """The standard deviation that a cell from (t, x) gives each component directly."""
        return jnp.linalg.norm(self.strength(t + width / 2, x), axis=1) * jnp.sqrt(width)

    def _cells(self, rate: Scalar, components: int) -> Scalar:
        """How many the whole run would need at this rate."""
        radians = rate * self.span
        if self.order is None:
            return _CELLS_PER_RADIAN * radians
        radians = jnp.maximum(radians, _MEMORY)
        damped = radians * max(_CELLS_PER_RADIAN, (1 / _STEP_ERROR) ** (1 / self.order))
        if components == 1:  # It takes two to oscillate.
            return damped
        undamped = radians * (radians / _MEMORY / _STEP_ERROR) ** (1 / self.order)
        return jnp.maximum(damped, jnp.minimum(undamped, _MOST_CELLS))

    def _is_straight(self, t: Scalar, x: State, width: Scalar) -> Flag:
        """Whether σ is nearly linear in time over a cell."""
        if self.silence is None:
            return jnp.array(True)
        samples = jax.vmap(self.strength, (0, None))(t + width * constant(_FRACTIONS), x)
        along = constant((_FRACTIONS - _FRACTIONS[0]) / np.ptp(_FRACTIONS))[:, None, None]
        chord = (1 - along) * samples[:1] + along * samples[-1:]
        bends = jnp.linalg.norm(samples - chord, axis=2).max(axis=0)
        sizes = jnp.linalg.norm(samples, axis=2).max(axis=0)
        return jnp.all(bends <= _BEND * jnp.maximum(sizes, self.silence))

    def _fastest_rate(self, t: Scalar, x: State) -> Callable[[Scalar], Scalar]:
        """That the noise meets within a cell, as a function of the cell's width. NaN if it may leave the domain.

        It is the Jacobian's at x, and what secants show beyond that along each source of noise: a wall, a step in the
        drift, or a change in σ.
        """
        columns = self.strength(t, x).T
        drift = self.drift_at(t)
        here, slope = jax.linearize(drift, x)
        mixture = constant(np.random.RandomState(0).standard_normal(len(columns)))
        linear = spectral_radius(slope, dot(columns.T, mixture), self.span)
        tangents = jnp.nan_to_num(jax.vmap(slope)(columns), posinf=0, neginf=0)

        def beyond(source: Array, column: State, tangent: State, reach: Scalar) -> Scalar:
            def secant(change: State) -> Scalar:
                direction = ratio(column, jnp.abs(column).max())
                return jnp.abs(ratio(dot(direction, change), reach * dot(direction, column)))

            reached = x + reach * column
            rate = secant(drift(reached) - here - reach * tangent)
            if self.multiplicative:
                rate += secant(self.strength(t, reached)[:, source] - column) ** 2
            return rate

        def within(width: Scalar) -> Scalar:
            each_source = jax.vmap(beyond, (0, 0, 0, None))
            each_side = jax.vmap(each_source, (None, None, None, 0))
            reaches = _REACH * jnp.sqrt(width) * constant([-1, 1])
            return jnp.maximum(linear, each_side(jnp.arange(len(columns)), columns, tangents, reaches).max())

        return within

    def width(self, t: Scalar, x: State, room: Scalar, before: Scalar) -> Scalar:
        """For a cell that starts at (t, x), has `room` until the next stop, and follows one of the width `before`."""
        least = narrowest(self.span)
        rate = self._fastest_rate(t + least, x)  # That time is past any jump at the start.

        def too_wide(width: Scalar) -> Flag:
            used = jnp.minimum(width, room)
            resolved = (used * self._cells(rate(used), x.size) <= self.span) & self._is_straight(t, x, used)
            return ~resolved & (width >= 2 * least)

        return jax.lax.while_loop(too_wide, lambda width: width / 2, jnp.minimum(2 * before, self.widest))
