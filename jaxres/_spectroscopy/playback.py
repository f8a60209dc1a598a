"""Integrates a plant under a forcing, with adaptive steps, until its target is first crossed.

diffrax's events see only a change of sign from one step to the next, so the steps are taken here, and each is searched
for a dip through zero and back.
"""

from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._numerics.arrays import Flag, Scalar, by_precision, constant, dot, magnitudes, ratio
from .._numerics.driver import blank, select
from .._problem.model import Force, Model
from .._problem.program import Function
from .._problem.results import RESULTS, first
from .._problem.solution import Path

_SOLVER = diffrax.Dopri8(scan_kind="lax")
_SAMPLES = np.linspace(0, 1, 5)
_MOST_STEPS = 50_000


class Design(NamedTuple):
    """A solution, whose forcing goes on past τ by its model's state and adjoint equations."""

    model: Model
    path: Path


class _Run(NamedTuple):
    t: Scalar
    y: Array  # The plant's state, the effort, the integral of K, and the model's x and G.
    width: Scalar  # Of the next step.
    scale: Array
    sign: Scalar  # Of K so far; zero until it leaves zero.
    dense: Any  # The last step's interpolant,
    bracket: Float[Array, " 2"]  # and the fractions of that step between which K crosses.
    crossed: Flag
    stuck: Flag
    steps: Array


class Playback(NamedTuple):
    plant: Model
    source: Design | Function
    horizon: Scalar

    def _rate(self, t: Scalar, width: Scalar, s: Any, y: Array) -> Array:
        d, now = self.plant.x0.size, t + s * width
        force: Force
        if isinstance(self.source, Function):
            force, carried = self.source(now, self.plant.x0), y[d + 2 :]
        else:
            model, path = self.source
            pair, late, margin = y[d + 2 :].reshape(2, -1), t >= path.duration, by_precision(1e-9, 1e-4)
            early = path.forcing(model, jnp.minimum((t + jnp.clip(s, margin, 1 - margin) * width) / path.duration, 1))
            force = jnp.where(late, model.optimal_force(now, *pair), early)
            carried = jnp.where(late, model.extremal(now, pair).ravel(), 0)
        force, x = self.plant.clip(force), y[:d]
        # K is integrated only so that the error control makes the steps follow it.
        return width * jnp.hstack(
            [self.plant.field(now, x, force), dot(force, force) / 2, self.plant.terminal(now, x), carried]
        )

    def _next_stop(self, t: Scalar, until: Scalar) -> Scalar:
        if isinstance(self.source, Function):
            return jnp.minimum(t + self.horizon / 128, until)  # Short enough to notice a pulse.
        breaks = self.source.path.duration * self.source.path.edges
        return jnp.minimum(jnp.min(jnp.where(breaks > t, breaks, jnp.inf)), until)

    def _step(self, t: Scalar, width: Scalar, y: Array) -> tuple[Array, Array, Any]:
        term: Any = diffrax.ODETerm(lambda s, y, _: self._rate(t, width, s, y))
        span = jnp.zeros_like(t), jnp.ones_like(t)
        return _SOLVER.step(term, *span, y, None, _SOLVER.init(term, *span, y, None), True)[:3]

    @staticmethod
    def _within(dense: Any, s: Scalar) -> Array:
        return _SOLVER.interpolation_cls(t0=jnp.zeros_like(s), t1=jnp.ones_like(s), **dense).evaluate(s)

    def _gap(self, t: Scalar, width: Scalar, dense: Any, s: Scalar) -> Scalar:
        return self.plant.terminal(t + s * width, self._within(dense, s)[: self.plant.x0.size])[0]

    def _first_crossing(self, run: _Run, width: Scalar, dense: Any) -> tuple[Flag, Array, Scalar]:
        """Whether K crosses zero in this step, a bracket for the first time that it does, and its sign before."""
        sample = jax.vmap(lambda s: jax.jvp(lambda s: self._gap(run.t, width, dense, s), (s,), (jnp.ones_like(s),)))
        s = jnp.asarray(constant(_SAMPLES))
        gaps, slopes = sample(s)
        sign = jnp.where(run.sign == 0, jnp.sign(gaps[1]), run.sign)

        def close_in(_: int, carry: tuple) -> tuple:
            """False position on the slope, for the nearest approach to zero in each part of the step."""
            (low, falling), (high, rising), _, _ = carry
            middle = low + (high - low) * jnp.clip(ratio(falling, falling - rising), 0, 1)
            gap, slope = sample(middle)
            before = sign * slope < 0
            return (
                select(before, (middle, slope), (low, falling)),
                select(before, (high, rising), (middle, slope)),
                middle,
                gap,
            )

        _, _, nearest, gap = jax.lax.fori_loop(
            0, 3, close_in, ((s[:-1], slopes[:-1]), (s[1:], slopes[1:]), s[1:], gaps[1:])
        )
        dips = (sign * gap <= 0) & (nearest > s[:-1])
        crosses = (sign != 0) & (dips | (sign * gaps[1:] <= 0))
        i = jnp.argmax(crosses)
        return crosses[i], jnp.stack([s[i], jnp.where(dips, nearest, s[1:])[i]]), sign

    def _run(self, until: Scalar, watch: bool) -> _Run:
        tolerance, shortest = by_precision(1e-10, 1e-6), by_precision(1e-12, 1e-7) * self.horizon

        def advance(run: _Run) -> _Run:
            stop = self._next_stop(run.t, until)
            end = jnp.where(run.t + 1.05 * run.width >= stop, stop, run.t + run.width)
            width = end - run.t
            y, error, dense = self._step(run.t, width, run.y)
            scale = jnp.maximum(run.scale, jnp.abs(y))
            excess = jnp.nan_to_num(jnp.max(ratio(jnp.abs(error), tolerance * scale)), nan=jnp.inf)
            # The shortest step passes regardless: across a jump in F from rest, the relative error never shrinks.
            forced = run.width <= shortest
            finite = jnp.all(jnp.isfinite(y))
            accepted = finite & ((excess <= 1) | forced)
            proposed = jnp.maximum(width * jnp.clip(0.8 * excess ** (-1 / 8), 0.1, 5), shortest)
            proposed = jnp.where(accepted & (end == stop), jnp.maximum(proposed, run.width), proposed)
            new = run._replace(t=end, y=y, width=proposed, scale=scale)
            if watch:
                crossed, bracket, sign = self._first_crossing(run, width, dense)
                found = run._replace(width=width, sign=sign, dense=dense, bracket=bracket, crossed=crossed)
                new = select(crossed, found, new._replace(sign=sign))
            new = select(accepted, new, run._replace(width=proposed, stuck=forced))
            return new._replace(steps=run.steps + 1)

        zero = jnp.zeros_like(self.horizon)
        gap = self.plant.terminal(zero, self.plant.x0)[0]
        y = jnp.hstack([self.plant.x0, zero, zero])
        scale = jnp.hstack([magnitudes(self.plant.x0[None]), zero, jnp.abs(gap) * self.horizon / 10])
        if isinstance(self.source, Design):
            path = self.source.path
            y = jnp.hstack([y, path.states[-1], path.costates[-1]])
            scale = jnp.hstack([scale, magnitudes(path.states), magnitudes(path.costates)])
        dense = blank(lambda: self._step(zero, zero, y)[2]) if watch else None
        no = jnp.array(False)
        start = _Run(zero, y, self.horizon / 200, scale, jnp.sign(gap), dense, jnp.zeros(2), no, no, jnp.int32(0))
        return jax.lax.while_loop(
            lambda run: (run.t < until) & ~run.crossed & ~run.stuck & (run.steps < _MOST_STEPS), advance, start
        )

    def until_crossing(self) -> tuple[Scalar, Scalar, Array, Scalar]:
        """The time and the effort at the crossing (NaN if there is none), the result's code, and when the run ended."""
        run = self._run(self.horizon, watch=True)

        def bisect(_: int, bracket: Array) -> Array:
            middle = jnp.mean(bracket)
            before = run.sign * self._gap(run.t, run.width, run.dense, middle) > 0
            return jnp.where(before == jnp.array([True, False]), middle, bracket)

        s = jax.lax.fori_loop(0, by_precision(44, 22), bisect, run.bracket)[1]
        time, effort = run.t + s * run.width, self._within(run.dense, s)[self.plant.x0.size]
        result = first(
            (run.crossed, RESULTS.successful),
            (run.stuck, RESULTS.non_finite),
            (run.t < self.horizon, RESULTS.drive_exhausted),
            default=RESULTS.not_reached,
        )
        found = jnp.where(run.crossed, jnp.stack([time, effort]), jnp.nan)
        return found[0], found[1], result, jnp.where(run.crossed, time, run.t)

    def state(self, t: Scalar) -> Array:
        return self._run(t, watch=False).y[: self.plant.x0.size]
