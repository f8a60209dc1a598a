"""Adaptive Dormand-Prince 8(7) steps: `attempt` takes one, and `control` accepts it or not and sizes the next.

Those two take one problem, or many along a last axis of lanes. The rest of this module follows one `System` a block of
steps at a time, and records each step as a polynomial, from which the host reads whatever is asked of the path.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple, Protocol

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .arrays import Flag, Scalar, by_precision, constant, ratio, take
from .driver import kernel, on_host, while_loop, xp
from .lanes import stored
from .unstable import dopri8_dense_output

BLOCK = 64  # Steps in one call from the host. Under a trace a block is one step.
NODES = (1 - np.cos(np.linspace(0, np.pi, 9))) / 2  # The fractions of a step at which it is recorded.
_POWERS = np.linalg.inv(np.vander(2 * NODES - 1))
_SAFETY, _SHRINK, _GROW = 0.8, 0.1, 5  # Hairer's control of the step: its safety factor, and the limits of a change.
_STRETCH = 1.05  # A step grows by this much to reach a stop, rather than leave a sliver.
PROBED_STEPS = 20  # With this many steps in a duration, the probes below see a pulse 1/20,000 as long.
_PROBES = 1024  # Evenly spaced times in each step at which a dependence on t is read,
_PROBE_DEGREE = 8  # and held against a polynomial that the stages could follow.
BLOW_UP = 1e-3  # If even the shortest step errs by this part of the largest component so far, the path is lost.
# In float64, and in float32:
_TOLERANCE = 1e-10, 1e-6  # On a step's error, relative to the largest that each component has been.
_UNSEEN = 1e-8, 1e-5  # The same, on what the stages miss of a dependence on t.
_SHORTEST = 1e-12, 1e-7  # A step of this part of the whole run need not meet the tolerance.


_TABLEAU = diffrax.Dopri8.tableau
STAGES = np.append(0, _TABLEAU.c)  # The fraction of a step at which each slope is taken.
# What each slope adds to each stage, and to the path at each node.
_TO_STAGES = np.array([np.pad(row, (0, len(STAGES) - len(row))) for row in (np.zeros(0), *_TABLEAU.a_lower)])
# For each stage, the slopes that count. A row is filled with the first, which a cache then holds, at no weight.
_COUNTING = np.argsort(_TO_STAGES == 0, axis=1, kind="stable")[:, : np.count_nonzero(_TO_STAGES, axis=1).max()]
_TO_COUNTING = np.take_along_axis(_TO_STAGES, _COUNTING, axis=1)
_COUNTING = np.where(_TO_COUNTING == 0, 0, _COUNTING).astype(np.uint32)
_TO_NODES = np.array([*(s * np.polyval(dopri8_dense_output().T, s) for s in NODES[:-1]), _TABLEAU.b_sol])


class System(Protocol):
    """A pytree that states ẏ = rate(t, y, u), where u is known in advance."""

    @property
    def reads_time(self) -> bool: ...

    @property
    def size(self) -> int:
        """Of what is observed."""

    def stop(self, t: Scalar) -> Scalar:
        """The latest that a step from `t` may end."""

    def inputs(self, t: Scalar, width: Scalar, fractions: Float[Array, " s"]) -> Any:
        """u, at these fractions of a step."""

    def rate(self, t: Scalar, y: Array, u: Any) -> Array: ...

    def observe(self, t: Scalar, y: Array) -> Array:
        """What to record."""

    def pauses(self, observed: Float[Array, "q k"]) -> Flag:
        """Whether the block should end after a step with this record."""


class Run(NamedTuple):
    t: Scalar
    until: Scalar
    y: Array
    scale: Array  # The largest that each component has been, or is expected to be.
    width: Scalar  # Of the next step.
    stuck: Flag
    steps: Int[Array, ""]

    @property
    def going(self) -> Flag:
        return (self.t < self.until) & ~self.stuck


def begin(t: Scalar | float, until: Scalar, y: Array, scale: Array, width: Scalar) -> Run:
    """Each part is given the leading axes of `y`."""
    lanes = y.shape[:-1]
    t, until, width = (xp.zeros(lanes, y.dtype) + value for value in (t, until, width))
    return Run(t, until, y, scale, width, xp.zeros(lanes, bool), xp.zeros(lanes, np.int32))


def _weighted(weights: np.ndarray, slopes: Array) -> Array:
    """Σ wⱼkⱼ for each row of `weights`, as one loop that reads only the slopes that count."""
    columns = constant(weights).T.reshape(len(slopes), len(weights), *(1,) * (slopes.ndim - 1))
    return reduce(jnp.add, (column * slopes[j][None] for j, column in enumerate(columns) if column.any()))


class Trial(NamedTuple):
    """A step that has yet to be judged."""

    end: Scalar
    width: Scalar
    start: Array  # y before it,
    y: Array  # and after.
    error: Array
    slopes: Float[Array, "s ..."]  # The last is the rate at its end.

    def at_nodes(self, rows: slice = slice(None)) -> Float[Array, "q ..."]:
        return self.start[None, rows] + self.width[None, None] * _weighted(_TO_NODES, self.slopes[:, rows])


def step_end(run: Run, stop: Scalar) -> Scalar:
    return jnp.where(run.t + _STRETCH * run.width >= stop, stop, run.t + run.width)


def attempt(run: Run, end: Scalar, rate: Callable[[Array, Array], Array]) -> Trial:
    """`rate` takes the number of a stage, and y there. The loop over stages holds one copy of it."""
    width = end - run.t

    def advanced(weights: Array, slopes: Array) -> Array:
        """As a reduction, which XLA works out once, and not again in each row of the rate."""
        return run.y + width[None] * jnp.sum(weights.reshape(-1, *(1,) * run.y.ndim) * slopes, axis=0)

    def by_index(i: Array, slopes: Array) -> Array:
        """Reading the slopes is most of the time of lanes, so this reads only those that count."""
        weights, numbers = jnp.asarray(constant(_TO_COUNTING))[i], jnp.asarray(_COUNTING)[i]
        return advanced(weights, slopes.at[numbers].get(mode="promise_in_bounds"))

    def by_branch(i: Array, slopes: Array) -> Array:
        """Likewise, in loops that a CPU vectorises. A GPU would wait for `i`."""

        def branch(weights: np.ndarray, slopes: Array) -> Array:
            return run.y + width[None] * _weighted(weights[None], slopes)[0] if weights.any() else run.y + 0

        return jax.lax.switch(i.astype(np.int32), [partial(branch, row) for row in _TO_STAGES], slopes)

    def stage(i: Array, slopes: Array) -> Array:
        if width.size == 1:
            y = advanced(jnp.asarray(constant(_TO_STAGES))[i], slopes)
        else:
            y = jax.lax.platform_dependent(i, slopes, cpu=by_branch, default=by_index)
        slope = stored(rate(i, jax.lax.optimization_barrier(y)))
        return jax.lax.dynamic_update_index_in_dim(slopes, slope, i, 0)

    none = jnp.zeros((len(STAGES), *run.y.shape), run.y.dtype)
    # Unsigned indices spare XLA the test for negative ones.
    slopes = jax.lax.fori_loop(np.uint32(0), np.uint32(len(STAGES)), stage, none)
    change, error = (width[None] * _weighted(row[None], slopes)[0] for row in (_TABLEAU.b_sol, _TABLEAU.b_error))
    return Trial(end, width, run.y, run.y + change, jnp.abs(error), slopes)


def control(
    run: Run, trial: Trial, stop: Scalar, excess: Scalar, is_bearable: Flag, order: int = 8
) -> tuple[Run, Flag]:
    """The run after a trial whose error is `excess` times its tolerance, and whether that was accepted.

    The shortest step is accepted with any error that `is_bearable`. Otherwise the run is stuck there.
    """
    finite = jnp.isfinite(trial.y).all(axis=0)
    excess = jnp.where(finite & ~jnp.isnan(excess), excess, jnp.inf)
    shortest = by_precision(*_SHORTEST) * run.until
    forced = run.width <= shortest
    accepted = run.going & finite & ((excess <= 1) | (forced & is_bearable))
    proposed = jnp.maximum(trial.width * jnp.clip(_SAFETY * excess ** (-1 / order), _SHRINK, _GROW), shortest)
    proposed = jnp.where(accepted & (trial.end == stop), jnp.maximum(proposed, run.width), proposed)
    proposed = jnp.where(run.going, proposed, run.width)
    y = jnp.where(accepted[None], trial.y, run.y)
    scale = jnp.maximum(run.scale, jnp.abs(y))
    stuck = run.stuck | (run.going & forced & ~accepted)
    t = jnp.where(accepted, trial.end, run.t)
    return Run(t, run.until, y, *jax.lax.stop_gradient((scale, proposed)), stuck, run.steps + run.going), accepted


class StepBlock(NamedTuple):
    """A block of steps, on the first axis. One that was rejected has no width."""

    starts: Float[Array, "n ..."]
    widths: Float[Array, "n ..."]
    values: Float[Array, "n ... k q"]  # What was observed at the nodes.


def polynomial(values: Float[Array, "... q"]) -> Float[Array, "... q"]:
    """The coefficients in 2s − 1, the highest first, of the polynomial with these values at the nodes."""
    return values @ _POWERS.T if on_host() else (values[..., None, :] * _POWERS[(None,) * (values.ndim - 1)]).sum(-1)


def node_weights(s: Float[Array, "..."]) -> Float[Array, "... q"]:
    """Of the values at the nodes, in their polynomial at these fractions of a step."""
    if on_host():
        return (np.vander(2 * s.ravel() - 1, len(NODES)) @ _POWERS).reshape(*s.shape, -1)
    return jnp.moveaxis(evaluate(constant(_POWERS.T), s.reshape(1, -1)), 0, -1).reshape(*s.shape, -1)


def evaluate(coefficients: Float[Array, "... q"], s: Float[Array, "... n"]) -> Float[Array, "... n"]:
    value, z = coefficients[..., :1], 2 * s - 1
    for j in range(1, coefficients.shape[-1]):
        value = value * z + coefficients[..., j : j + 1]
    return value


def _unseen(system: System, run: Run, width: Scalar, u: Any) -> Scalar:
    """What a step's stages may miss of the rate's own dependence on t, in units of the tolerance."""
    fractions = (np.arange(_PROBES) + 0.5) / _PROBES
    basis = constant(np.linalg.qr(np.vander(2 * fractions - 1, _PROBE_DEGREE + 1))[0])
    rates = width * jax.vmap(lambda t: system.rate(t, run.y, u), out_axes=1)(run.t + width * constant(fractions))
    missed = jnp.abs(rates - rates @ basis @ basis.T).mean(axis=1)
    return ratio(missed, by_precision(*_UNSEEN) * jnp.maximum(run.scale, jnp.abs(rates).mean(axis=1))).max()


def _step(system: System, run: Run) -> tuple[Run, StepBlock, Flag]:
    stop = jnp.minimum(system.stop(run.t), run.until)
    end = step_end(run, stop)
    width, fractions = end - run.t, jnp.asarray(constant(STAGES))
    inputs = jax.tree.map(jnp.asarray, system.inputs(run.t, width, constant(STAGES)))
    trial = attempt(run, end, lambda i, y: system.rate(run.t + fractions[i] * width, y, take(inputs, i)))
    observed = jax.vmap(system.observe)(run.t + width * constant(NODES), trial.at_nodes())

    scale = jnp.maximum(run.scale, jnp.abs(trial.y))
    excess = ratio(trial.error, by_precision(*_TOLERANCE) * scale).max()
    if system.reads_time:
        excess = jnp.fmax(excess, _unseen(system, run, width, take(inputs, 0)))
    # Across a jump in the rate from rest, the relative error never shrinks.
    is_bearable = ratio(trial.error.max(), run.scale.max()) <= BLOW_UP
    new, accepted = control(run, trial, stop, excess, is_bearable)
    return new, StepBlock(run.t, jnp.where(accepted, width, 0), observed.T), accepted & system.pauses(observed)


@kernel
def _block(system: System, run: Run, *, axes: Any) -> tuple[Run, StepBlock, Any]:
    step = _step if axes is None else jax.vmap(_step, (axes, 0))

    def fill(carry: tuple) -> tuple:
        run, steps, count, paused = carry
        run, record, pause = step(system, run)
        steps = jax.tree.map(lambda all, one: jax.lax.dynamic_update_index_in_dim(all, one, count, 0), steps, record)
        return run, steps, count + 1, paused | pause | ~run.going

    times = jnp.zeros((BLOCK, *run.t.shape), run.t.dtype)
    values = jnp.zeros((*times.shape, system.size, len(NODES)), times.dtype)
    start = run, StepBlock(times, times, values), np.uint32(0), ~run.going
    return jax.lax.while_loop(lambda carry: (carry[2] < BLOCK) & ~carry[3].all(), fill, start)[:3]


def advance(system: System, run: Run, axes: Any = None) -> tuple[Run, StepBlock]:
    """The next block. On the host, `run` may have an axis of lanes, as the parts of `system` in `axes` do."""
    if not on_host():
        run, record, _ = _step(system, run)
        return run, jax.tree.map(lambda leaf: leaf[None], record)
    run, steps, count = _block(system, run, axes=axes)
    return run, StepBlock(*(part[:count] for part in steps))


def sample(
    system: Callable[[Run], System], run: Run, times: Float[Array, " n"], most_steps: int, loop: Callable = while_loop
) -> Float[Array, "n k"]:
    """What is observed at `times`, or NaN where the run does not get that far. `system` is asked for each block."""

    def fill(carry: tuple[Run, Array]) -> tuple[Run, Array]:
        before, found = carry
        run, steps = advance(system(before), before)
        # A rejected step starts where the next one does.
        k = xp.maximum(xp.searchsorted(steps.starts, times) - 1, xp.argmax(steps.widths > 0)) if on_host() else slice(1)
        inside = (before.t <= times) & (times <= run.t) & (before.t < run.t)
        s = xp.where(inside, ratio(times - steps.starts[k], steps.widths[k]), 0)
        values = evaluate(polynomial(steps.values)[k], s[:, None, None])[..., 0]
        return run, xp.where(inside[:, None], values, found)

    shape = len(times), system(run).size
    return loop(lambda carry: carry[0].going & (carry[0].steps < most_steps), fill, (run, xp.full(shape, xp.nan)))[1]
