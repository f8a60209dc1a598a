"""Recorded traces, and what a family of plants would have recorded in their place."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._numerics.arrays import Scalar, constant
from .._numerics.driver import in_blocks, kernel, running
from .._problem.callables import trace
from .._problem.model import Model, State
from .._problem.packing import Packing, as_state
from .._problem.problem import Problem
from .._problem.program import Function
from .._problem.samples import check_clock, check_gaps, read, read_columns
from .._problem.tables import headings, is_table
from .._sweep.family import Family
from .equations import Equations, Integration, Sampled, integrate, longest_step
from .plant import without_costs
from .sources import Polynomials

_ROUGH, _FINE = 1e-4, 1e-8  # The tolerance of a step: in a scan, and in a descent.
_LANES = 32  # A size of buffer: the plants that are simulated together.
_STEPS_A_SAMPLE, _SPARE_STEPS = 4, 2**16  # A plant that needs more is too stiff to be the one that was recorded.
_LATEST = 100  # A limit on input, in durations or spans. A recording that begins later is on another clock.


class Recording(NamedTuple):
    """Its times count from the start of the plant in the middle of the bounds."""

    times: Float[np.ndarray, " n"]
    observed: Float[np.ndarray, "n c"]  # NaN where a sample is missing.
    forcing: Polynomials | None


class Observer(NamedTuple):
    function: Function  # Of (t, x), with the parameters as its one argument.
    packing: Packing | None  # Of what it returns.


def as_observer(observe: Any, problem_at: Callable[[Any], Problem], point: np.ndarray, model: Model) -> Observer:
    if observe is not None and not callable(observe):
        raise TypeError(
            f"`observe` must be a function `(t, x, args)`, such as `lambda t, x, _: x[0]`, not {observe!r}."
        )
    packings = []

    def channels(t: Scalar, x: State, point: Array) -> Array:
        state = x if model.packing is None else model.packing.unpack(x)
        seen: PyTree = as_state(state if observe is None else observe(t, state, problem_at(point).args))
        packings.append(Packing.of(seen))
        return seen if packings[-1] is None else packings[-1].pack(seen)

    function = trace("observe", channels, model.x0[: model.size], constant(point), call="`observe(t, x, args)`")
    return Observer(function, packings[-1])


def _read(name: str, table: Any, model: Model, observer: Observer, earliest: float) -> Recording:
    if not is_table(table):
        raise TypeError(f"`{name}` must be a DataFrame or a Dataset, but got {type(table).__name__}.")
    if (seen := read_columns(name, table, "observed", observer.packing)) is None:
        raise ValueError(f"`{name}` must hold the variable `observed`, but holds {headings(name, table)}.")
    (times, values), (width,), start = seen, observer.function.shape, float(model.t0)
    if values.shape[1] != width or values.dtype.kind == "c":
        raise ValueError(
            f"`observed` of `{name}` has {values.shape[1]} numbers of {values.dtype} at each time, but the model gives "
            f"{width} real ones. Pass `observe(t, x, args)` to say what was measured: by default it is the whole state."
        )
    if not np.isfinite(values).any():
        raise ValueError(f"`observed` of `{name}` is empty: it holds no finite number.")
    if times[0] < earliest:
        raise ValueError(
            f"The `time` of `{name}` begins at {times[0]:g}, before the plant's clock, which starts from x0 at t0 = "
            f"{earliest:g}. Drop the earlier rows, or give the plant an earlier `t0`."
        )
    check_clock(name, seen, start, _LATEST * max(float(model.duration), np.ptp(times)))
    if (forcing := read(name, table, "forcing", model)) is not None:
        check_gaps(name, forcing)
    pieces = None if forcing is None else Polynomials.through(forcing, start)
    kept = np.isfinite(values).any(axis=1)
    return Recording(times[kept] - start, np.where(np.isfinite(values), values, np.nan)[kept], pieces)


def as_recordings(recordings: Any, model: Model, observer: Observer, earliest: float) -> list[Recording]:
    """`earliest` is the first t0 that the bounds allow."""
    if is_table(recordings):
        return [_read("recordings", recordings, model, observer, earliest)]
    if isinstance(recordings, str) or not hasattr(recordings, "__iter__"):
        raise TypeError(f"`recordings` must be a DataFrame, a Dataset or a list of them, but got {recordings!r}.")
    if not (tables := list(recordings)):
        raise ValueError("`recordings` is empty. Pass a table with `time`, `observed` and any `forcing`.")
    return [_read(f"recordings[{i}]", table, model, observer, earliest) for i, table in enumerate(tables)]


class _Trial(NamedTuple):
    """The first part of a recording, to be played on a family."""

    family: Family
    observe: Function
    origin: Scalar  # Of its times.
    times: Float[Array, " n"]  # The last is repeated, so that all recordings share a program.
    forcing: Sampled | None
    until: Any = None  # The end of the part.
    most_steps: Any = None


def _observed(trial: _Trial, point: Float[Array, " k"], solver: Any, tolerance: float) -> Float[Array, "n c"]:
    plant, forcing = without_costs(trial.family(point)), trial.forcing
    delay = plant.t0 - trial.origin
    equations = Equations(plant, None if forcing is None else forcing.delayed(-delay))
    times = jnp.maximum(trial.times - delay, 0)
    run = Integration(equations, times, longest_step(equations, times[-1], len(times)), most_steps=trial.most_steps)
    run = run._replace(tolerance=tolerance, until=trial.until - delay)
    states = integrate(run, solver, diffrax.ForwardMode())[0][:, :-1]
    return jax.vmap(dataclasses.replace(trial.observe, arguments=(point,)))(trial.origin + trial.times, states)


@kernel
def _many(trial: _Trial, points: Float[Array, "l k"], *, solver: Any) -> Float[Array, "l n c"]:
    return jax.vmap(lambda point: _observed(trial, point, solver, _ROUGH))(points)


@kernel
def _with_slopes(trial: _Trial, point: Array, widths: Array, *, solver: Any) -> tuple[Array, Array]:
    def along(move: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda point: _observed(trial, point, solver, _FINE), (point,), (move,))

    return jax.vmap(along, out_axes=(None, -1))(jnp.diag(widths))


class Predictor:
    """What each recording would hold in its first `count` rows, for given parameters."""

    def __init__(self, family: Family, observe: Function, origin: float, recordings: list[Recording], solver: Any):
        rows = max(len(recording.times) for recording in recordings)
        pieces = max((len(r.forcing.coefficients) for r in recordings if r.forcing is not None), default=0)
        self._solver, self._trials = solver, []
        for times, _, forcing in recordings:
            padded = (
                constant(np.pad(times, (0, rows - len(times)), mode="edge")),
                forcing and Sampled.of(forcing, pieces),
            )
            self._trials.append(_Trial(family, observe, constant(origin), *padded))

    def _trial(self, index: int, count: int) -> _Trial:
        trial = self._trials[index]
        until, edges = trial.times[count - 1], np.zeros(0) if trial.forcing is None else trial.forcing.table.edges
        samples = count + np.searchsorted(edges, until) - np.searchsorted(edges, 0)
        return trial._replace(until=until, most_steps=np.int32(_SPARE_STEPS + _STEPS_A_SAMPLE * samples))

    def values(self, index: int, count: int, points: Float[np.ndarray, "l k"]) -> Float[np.ndarray, "l n c"]:
        def block(trial: _Trial, points: np.ndarray) -> Any:
            return _many(trial, points, solver=self._solver)[:, :count].astype(float)

        with running(host=True):
            return in_blocks(block, _LANES, self._trial(index, count), constant(points))

    def slopes(self, index: int, count: int, point: np.ndarray, widths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values, and on a last axis their derivatives by each parameter, times its width."""
        with running(host=True):
            values, slopes = _with_slopes(
                self._trial(index, count), constant(point), constant(widths), solver=self._solver
            )
        return np.asarray(values[:count], float), np.asarray(slopes[:count], float)
