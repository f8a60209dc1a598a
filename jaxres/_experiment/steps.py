"""The control of diffrax's steps: free of units, and ending on each time at which an input has a knot or a jump."""

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._numerics.arrays import Flag, Scalar, by_precision, magnitudes, ratio
from .brownian import Noisy
from .sources import next_edge

_SAFETY, _SHRINK, _GROW = 0.9, 0.2, 10  # Hairer's safety factor and limits of a change, as in DOPRI5.
_STRETCH = 1.05  # A step grows by this much to reach a stop, rather than leave a sliver.
# In float64 and in float32: a step of this part of the run need not meet the tolerance. Needed by
# test_a_narrow_pulse_from_rest_is_seen.
_SHORTEST = 1e-13, 2e-7
_BLOW_UP = 1e-3  # But the run fails if such a step errs by this part of the largest component so far.
# A step may always err by this part of its cell's noise. Needed by test_dry_friction_from_rest.
_DROWNED = 1e-4


class Stops(NamedTuple):
    """Where steps must end."""

    knots: Float[Array, " k"]
    jumps: Float[Array, " j"]
    longest: Scalar

    def after(self, t: Scalar) -> Scalar:
        return jnp.minimum(next_edge(self.knots, t), next_edge(self.jumps, t))


class _Memory(NamedTuple):
    scale: Array  # The largest that each component has been.
    width: Scalar  # That the error would allow.
    steps: Array


def values_of(y: Array | Noisy) -> Float[Array, " d+1"]:
    return y.values if isinstance(y, Noisy) else y


def _end_of_cell(y: Array | Noisy) -> Any:
    return y.cell.end if isinstance(y, Noisy) else jnp.inf


def _drowned(y: Array | Noisy) -> Any:
    """The error in each component that the noise would hide."""
    return _DROWNED * jnp.append(y.cell.spread, 0) if isinstance(y, Noisy) else 0


def _largest(errors: Array) -> Scalar:
    return jnp.max(jnp.abs(errors))


def _sizes(y: Array) -> Array:
    """Of the state's components, and last of the effort, which has units of its own."""
    return jnp.append(magnitudes(y[None, :-1]), jnp.abs(y[-1]))


class Controller(diffrax.AbstractAdaptiveStepSizeController):
    """Hairer's controller, on the error relative to the largest that each component has been.

    An absolute tolerance would need the user's units. With no `order`, it checks nothing and steps from stop to stop.
    The end of a cell of noise is a stop too.
    """

    rtol: Any
    stops: Stops
    span: Scalar
    most_steps: Any
    until: Any  # It halts at this time, if that comes before the end.
    order: int | None
    # With `rtol`, these are for the root finder of an implicit solver.
    atol: float
    norm: Callable

    def __init__(self, rtol: Any, stops: Stops, span: Scalar, most_steps: Any, until: Any, order: int | None):
        self.rtol, self.atol, self.norm = rtol, 1e-30, _largest
        self.stops, self.span, self.most_steps, self.until, self.order = stops, span, most_steps, until, order

    def wrap(self, direction: Any) -> "Controller":
        return self

    def _end(self, t: Scalar, width: Scalar, end_of_cell: Scalar) -> Scalar:
        stop = jnp.minimum(self.stops.after(t), end_of_cell)
        if self.order is None:
            return stop
        return jnp.where(t + _STRETCH * width >= stop, stop, t + width)

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, *unused: Any) -> tuple[Scalar, _Memory]:
        scale, width = jax.lax.stop_gradient((_sizes(values_of(y0)), self.stops.longest))
        return self._end(t0, width, _end_of_cell(y0)), _Memory(scale, width, jnp.zeros((), int))

    def _judge(
        self, y: Array, error: Array, width: Scalar, drowned: Any, memory: _Memory
    ) -> tuple[Flag, Flag, _Memory]:
        """Whether to keep a step, and whether to give up."""
        finite, memory = jnp.isfinite(y).all(), memory._replace(steps=memory.steps + 1)
        if self.order is None:
            return finite, ~finite, memory
        scale, shortest = jnp.maximum(memory.scale, _sizes(y)), by_precision(*_SHORTEST) * self.span
        excess = _largest(ratio(error, jnp.maximum(self.rtol * scale, drowned)))
        excess = jnp.where(finite & jnp.isfinite(error).all(), excess, jnp.inf)
        # Across a jump in the rate from rest, the relative error never shrinks.
        forced = memory.width <= shortest
        lost = jnp.isinf(excess) | (ratio(_largest(error[:-1]), memory.scale[:-1].max()) > _BLOW_UP)
        keep = (excess <= 1) | (forced & ~lost)
        width = jnp.where(keep, width, jnp.minimum(width, memory.width))  # Rounding must not undo the shrinking.
        proposed = width * jnp.clip(_SAFETY * excess ** (-1 / self.order), _SHRINK, _GROW)
        proposed = jnp.where(keep & (width < memory.width / _STRETCH), jnp.maximum(proposed, memory.width), proposed)
        proposed = jnp.clip(proposed, shortest, self.stops.longest)
        return keep, forced & ~keep, _Memory(jnp.where(keep, scale, memory.scale), proposed, memory.steps)

    def adapt_step_size(
        self, t0: Any, t1: Any, y0: Any, y1: Any, args: Any, error: Any, order: Any, memory: _Memory
    ) -> tuple:
        step = jax.lax.stop_gradient((values_of(y1), error, t1 - t0, _drowned(y0)))
        keep, stuck, memory = jax.lax.stop_gradient(self._judge(*step, memory))
        # As in diffrax, a step after a jump starts one rounding later, by which the field knows its side.
        jumped, fixed = keep & (next_edge(self.stops.jumps, t0) <= t1), jax.lax.stop_gradient(t1)
        start = jnp.where(keep, t1, t0) + jnp.where(jumped, jnp.nextafter(fixed, jnp.inf) - fixed, 0)
        results, halted = diffrax.RESULTS, (memory.steps >= self.most_steps) | (start > self.until)
        result = results.where(halted, results.max_steps_reached, results.successful)
        result = results.where(stuck, results.dt_min_reached, result)
        end = self._end(start, memory.width, jnp.where(keep, _end_of_cell(y1), _end_of_cell(y0)))
        return keep, start, end, jumped, memory, result
