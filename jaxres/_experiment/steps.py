"""The control of diffrax's steps: free of units, and ending on each time at which an input has a knot or a jump."""

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._numerics.adaptive import BLOW_UP, Run, Trial, begin, control, step_end
from .._numerics.arrays import Flag, Scalar, magnitudes, ratio
from .brownian import Noisy
from .sources import next_edge

_DROWNED = 1e-4  # A step may always err by this part of its cell's noise, as across dry friction it must.


class Stops(NamedTuple):
    """Where steps must end."""

    knots: Float[Array, " k"]
    jumps: Float[Array, " j"]
    longest: Scalar

    def after(self, t: Scalar) -> Scalar:
        return jnp.minimum(next_edge(self.knots, t), next_edge(self.jumps, t))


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
    """`adaptive.control` in diffrax's terms, on the error relative to the largest that each component has been.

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

    def _stop(self, t: Scalar, end_of_cell: Scalar) -> Scalar:
        return jnp.minimum(self.stops.after(t), end_of_cell)

    def _end(self, t: Scalar, run: Run, end_of_cell: Scalar) -> Scalar:
        stop = self._stop(t, end_of_cell)
        return stop if self.order is None else step_end(run._replace(t=t), stop)

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, *unused: Any) -> tuple[Scalar, Run]:
        """It is diffrax that ends the run, which with noise is a little after its span."""
        y = values_of(y0)
        run = jax.lax.stop_gradient(begin(t0, 2 * self.span, y, _sizes(y), self.stops.longest))
        return self._end(t0, run, _end_of_cell(y0)), run

    def _judge(self, run: Run, t0: Scalar, t1: Scalar, y0: Any, y1: Any, error: Array) -> tuple[Run, Flag]:
        """The run after a step, and whether to keep that."""
        y = values_of(y1)
        if self.order is None:
            is_finite = jnp.isfinite(y).all()
            return run._replace(stuck=~is_finite, steps=run.steps + 1), is_finite
        scale = jnp.maximum(run.scale, _sizes(y))
        excess = _largest(ratio(error, jnp.maximum(self.rtol * scale, _drowned(y0))))
        excess = jnp.where(jnp.isfinite(error).all(), excess, jnp.inf)
        is_bearable = jnp.isfinite(excess) & (ratio(_largest(error[:-1]), run.scale[:-1].max()) <= BLOW_UP)
        width = jnp.minimum(t1 - t0, run.width)  # Rounding must not undo a shrinking.
        trial = Trial(t1, width, run.y, y, error, slopes=y[:0])
        run, keep = control(run, trial, self._stop(t0, _end_of_cell(y0)), excess, is_bearable, self.order)
        width = jnp.minimum(run.width, self.stops.longest)
        return run._replace(scale=jnp.where(keep, scale, run.scale), width=width), keep

    def adapt_step_size(self, t0: Any, t1: Any, y0: Any, y1: Any, args: Any, error: Any, order: Any, run: Run) -> tuple:
        step = jax.lax.stop_gradient((run, t0, t1, y0, y1, error))
        run, keep = jax.lax.stop_gradient(self._judge(*step))
        # As in diffrax, a step after a jump starts one rounding later, by which the field knows its side.
        jumped, fixed = keep & (next_edge(self.stops.jumps, t0) <= t1), jax.lax.stop_gradient(t1)
        start = jnp.where(keep, t1, t0) + jnp.where(jumped, jnp.nextafter(fixed, jnp.inf) - fixed, 0)
        results, halted = diffrax.RESULTS, (run.steps >= self.most_steps) | (start > self.until)
        result = results.where(halted, results.max_steps_reached, results.successful)
        result = results.where(run.stuck, results.dt_min_reached, result)
        end = self._end(start, run, jnp.where(keep, _end_of_cell(y1), _end_of_cell(y0)))
        return keep, start, end, jumped, run, result
