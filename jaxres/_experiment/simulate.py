"""`simulate`: what a plant does under a forcing, with any feedback and noise."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from .._numerics.arrays import Flag, Scalar, constant, ratio
from .._numerics.driver import algorithm, is_traced, kernel, running, to_host
from .._numerics.unstable import eval_context
from .._problem.callables import Form, record
from .._problem.dataset import SAMPLES, labels, warn_if_coarse
from .._problem.format import describe, table
from .._problem.inputs import finite_array, positive_scalar
from .._problem.model import Model
from .._problem.packing import Packing
from .._problem.problem import Problem, as_model
from .._problem.program import Function
from .._problem.results import RESULTS, code, member, message
from .._problem.solution import Solution
from .._problem.tables import is_table
from . import maps
from .equations import Equations, Integration, KickTrain, Sampled, differentiable, longest_step
from .noise import as_strength
from .plant import args_of, as_given, settled, without_costs
from .solvers import as_solver
from .sources import Polynomials, as_source, tabulate

if TYPE_CHECKING:
    import pandas
    import xarray

_GOLDEN = 0.381966  # The fraction of an interval at which a forcing is held against a line: no alias lands on it.


class Simulation(eqx.Module):
    """What a plant did. One that was made under `jax.vmap` has the batch axes in front.

    Attributes:
        ts: The times, on the plant's clock. For a map, the steps.
        states: x at those times, in the structure of `x0`. NaN from where the run failed.
        forcing: F at those times, as it was applied: with any feedback, and within the plant's bounds.
        effort: ½∫|F|² dt over the whole run.
        terminal: K at the end, which is empty if the plant has no `terminal`.
        success: Whether the integration came to the end. To see whether the target was met, read `terminal`.
        result: A member of `RESULTS`, which says why not.
    """

    ts: Float[Array, " n"]
    states: PyTree
    forcing: Float[Array, "n p"]
    effort: Scalar
    terminal: Float[Array, " m"]
    success: Flag
    result: RESULTS
    _missed: Scalar  # What straight lines between the times miss of the planned forcing, relatively.
    _packing: Packing | None = eqx.field(static=True)

    def to_dataset(self) -> "xarray.Dataset":
        """`forcing` and `state` over `time`, with the scalar results, laid out as by `Solution.to_dataset`."""
        import xarray

        if self.effort.ndim:
            raise ValueError(
                f"`to_dataset` needs a single simulation, but this is a batch of shape {self.effort.shape}. "
                "Pick one with `jax.tree.map(lambda leaf: leaf[i], simulation)`."
            )
        warn_if_coarse(len(self.ts), float(self._missed), "Pass `simulate` more of them, as `ts`.", stacklevel=3)
        states = to_host(self.states) if self._packing is None else self._packing.pack(to_host(self.states), 1)
        data = {
            "forcing": (("time", "input"), self.forcing),
            "state": (("time", "component"), states),
            **{name: ((), getattr(self, name)) for name in ("effort", "success")},
            **({"terminal": ("constraint", self.terminal)} if self.terminal.size else {}),
        }
        attributes = {} if self.success else {"result": message(self.result)}
        coordinates = {"time": np.asarray(self.ts), **labels(self.forcing.shape[1], states.shape[1], self._packing)}
        return xarray.Dataset(to_host(data), coordinates, attributes)

    def __repr__(self) -> str:
        failed = not is_traced(self.success) and not np.all(self.success)
        names = ["success", *["result"] * failed, "effort", *["terminal"] * bool(self.terminal.size)]
        batch = self.effort.shape
        return table("Simulation", batch, [(name, describe(getattr(self, name), batch)) for name in names])


def _missed(equations: Equations, times: Float[Array, " n"]) -> Scalar:
    sampled, between = (jax.vmap(equations.planned)(at) for at in (times, times[:-1] + _GOLDEN * jnp.diff(times)))
    lines = sampled[:-1] + _GOLDEN * jnp.diff(sampled, axis=0)
    errors, whole = (jnp.diff(times) @ jnp.sum(values**2, axis=1) for values in (between - lines, between))
    return jnp.sqrt(ratio(errors, whole))


def _summary(equations: Equations, ts: Array, sides: Array, end: Scalar, values: Array, result: Array) -> Simulation:
    """From the `values` of the state and the effort. F is read at `sides`, and K at `end`: both since the start."""
    plant, states = equations.plant, values[:, :-1]
    return Simulation(
        ts,
        states if plant.packing is None else plant.packing.unpack(states),
        jax.vmap(equations.force)(sides, states),
        values[-1, -1],
        plant.terminal(end, equations.with_constants(states[-1])) if plant.counts[0] else jnp.zeros(0),
        result == code(RESULTS.successful),
        member(result),
        0 * end if plant.is_map else _missed(*jax.lax.stop_gradient((equations, sides))),
        plant.packing,
    )


@algorithm  # A single run is step by step, so it stays on a CPU.
@kernel
def _iterated(equations: Equations, ts: Array | None, valid: Flag, key: Array | None, *, count: int) -> Simulation:
    start = equations.plant.t0
    steps = constant(np.arange(count + 1)) if ts is None else ts - start
    valid &= (steps[0] >= 0) & jnp.all(jnp.diff(steps) >= 0) & (steps[-1] <= count) & jnp.all(steps % 1 == 0)
    values = maps.iterate(equations, key, count)
    is_finite = jnp.cumsum(~jnp.isfinite(values).all(axis=1)) == 0
    rows = jnp.where(valid, steps, 0).astype(np.int32)
    values = jnp.where(valid & is_finite[rows, None], values[rows], np.nan)
    result = jnp.where(is_finite[rows[-1]], code(RESULTS.successful), code(RESULTS.non_finite))
    result = jnp.where(valid, result, code(RESULTS.invalid_problem))
    return _summary(equations, jnp.round(start + steps).astype(int), steps, steps[-1], values, result)


@algorithm
@kernel
def _integrated(
    equations: Equations, ts: Array | None, duration: Scalar, valid: Flag, key: Array | None, dt: Any, *, solver: Any
) -> Simulation:
    plant = equations.plant
    times = duration * constant(np.linspace(0, 1, SAMPLES)) if ts is None else ts - plant.t0
    valid &= (times[0] >= 0) & jnp.all(jnp.diff(times) >= 0) & jnp.isfinite(times[-1])
    valid &= dt is None or dt > 0
    times = jnp.where(valid, times, 0)
    run = Integration(equations, times, longest_step(equations, times[-1], len(times)), key, dt)
    values, result = differentiable(run, solver=solver)
    values, result = jnp.where(valid, values, np.nan), jnp.where(valid, result, code(RESULTS.invalid_problem))

    jumps = equations.stops(run.longest).jumps
    sides = jax.vmap(lambda t: equations.beside(t, jumps, times[-1]))(times)
    return _summary(equations, plant.t0 + times if ts is None else ts, sides, times[-1], values, result)


def _as_times(ts: Any, plant: Model) -> Float[Array, " n"]:
    times = finite_array("ts", ts)
    if times.ndim > 1 or not times.size:
        raise ValueError(f"`ts` must have shape (n,), with at least one time, but has shape {times.shape}.")
    times = times.reshape(-1)
    if not is_traced(times) and (np.diff(times) < 0).any():
        raise ValueError("`ts` must be sorted, the earliest first. Pass `np.sort(ts)`.")
    if not is_traced((times, plant.t0)) and times[0] < plant.t0:
        raise ValueError(f"`ts` begins at {times[0]:g}, before the plant's t0 = {plant.t0:g}. Drop those times.")
    if plant.is_map:
        maps.check_whole("`ts`", times)
    return times


def _as_feedback(feedback: Any, plant: Model) -> Function:
    if not callable(feedback):
        raise TypeError(f"`feedback` must be a function (t, x), as from `jaxres.feedback`, but got {feedback!r}.")

    def law(t: Scalar, x: PyTree, _: None) -> Any:
        return feedback(as_given(plant, t), x)

    state, call = constant(np.zeros(plant.size)), "`feedback(t, x)`, with x in the structure of `x0`"
    traced, tracers = record("feedback", function := jax.tree_util.Partial(law), state, None, Form(plant.packing), call)
    if (bound := traced.bind(function, None, tracers)).shape != (plant.field.inputs,):
        raise ValueError(
            f"`feedback` must give shape ({plant.field.inputs},), one value for each input, but gave {bound.shape}."
        )
    return bound


def _as_key(key: Any, noisy: bool) -> Array | None:
    if not noisy:
        return None
    if key is None:
        raise ValueError("`noise` needs a `key`, such as `jax.random.key(0)`. Map over many with `jax.vmap`.")
    if isinstance(key, int | np.integer):
        return jax.random.key(key)
    if eqx.is_array(key) and key.dtype == np.uint32:
        key = jax.random.wrap_key_data(key)
    if not eqx.is_array(key) or not jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        raise TypeError(f"`key` must come from `jax.random.key(seed)`, but got {key!r}.")
    if key.shape:
        raise ValueError(f"`key` must be a single key, but has shape {key.shape}. Map over them with `jax.vmap`.")
    return key


def _length(plant: Model, times: Array | None) -> Any:
    """Of the plant's own run or of this one, whichever is longer."""
    duration, start, times = parts = to_host((plant.duration, plant.t0, times))
    return duration if times is None else (jnp if is_traced(parts) else np).maximum(duration, times[-1] - start)


def _played(forcing: Any, plant: Model, times: Array | None) -> Function | Solution | Sampled | KickTrain:
    """Samples, and a solution that is known, become polynomials, which need no program of their own."""
    if is_table(forcing) and plant.is_map:
        return maps.kicks_of_table(forcing, plant, _length(plant, times))
    if is_table(forcing):
        table, delay = tabulate(forcing, plant, _length(plant, times))
        return Sampled.of(table).delayed(delay)
    source = as_source(forcing, plant, plant.duration)
    if isinstance(source, Solution) and plant.is_map:
        return KickTrain(0, source.coefficients)
    if not isinstance(source, Solution) or is_traced(source):
        return source  # type: ignore[return-value]
    with eval_context(), running(host=True):
        return Sampled.of(Polynomials.of(to_host(source)).silenced())


def _count(whole: Model, forcing: Any, times: Array | None) -> int:
    """The steps of a map to take. Where the last of the `times` is traced, it can be no later than the usual end."""
    if times is None or is_traced((times, whole.t0)):
        holds = (forcing._model if isinstance(forcing, Solution) else whole).holds
        assert holds is not None
        return holds.count
    if (count := round(float(times[-1]) - float(whole.t0))) > maps.MOST_STEPS:
        raise ValueError(f"`ts` ends after {count:,} steps, but the most is {maps.MOST_STEPS:,}. Split the run.")
    return count


def simulate(
    plant: Problem,
    forcing: "Solution | Callable[[Any], Any] | xarray.Dataset | pandas.DataFrame | None" = None,
    *,
    ts: ArrayLike | None = None,
    feedback: Callable[[Any, Any], Any] | None = None,
    noise: Any = None,
    key: PRNGKeyArray | None = None,
    dt: ArrayLike | None = None,
    solver: diffrax.AbstractSolver | None = None,
) -> Simulation:
    """Integrates `plant` under `forcing`, by `diffrax.diffeqsolve`. Works under `jit`, `vmap` and both derivatives.

    A map is iterated instead. Its times are whole steps, by default all, and its noise adds σ times standard normal
    numbers at each step.

    Args:
        plant: The system. Its `bounds` clip the forcing. Its costs, inequalities, waveform and waypoints play no
            part. It takes any `Free` values from the `Solution` that is played.
        forcing: A function F(t) written in JAX; a `Solution`; or a Dataset or DataFrame with `forcing` over `time`.
            The last two are zero outside their times. Default: none.
        ts: The sorted times to report, the last of which ends the run. Default: 201 over the solution's duration, or
            else the plant's.
        feedback: A function `(t, x)` that is added to F, such as the law from `jaxres.feedback`.
        noise: σ in Itô's equation dx = f dt + σ dW. It is a scalar, a diagonal, the like of `x0`, a matrix with a row
            for each real component of the state, or a function `(t, x, args)` that returns one of these.
        key: Seeds the noise. It gives the same Brownian path for any run of the same length.
        dt: The longest step of the noise. Default: each step is as short as the plant and σ need where it starts.
        solver: In place of the default, which is explicit. For a stiff plant, pass `diffrax.Kvaerno5()`.
    """
    whole = settled(as_model(plant, "plant"), forcing)
    model, noisy = without_costs(whole), noise is not None
    times = None if ts is None else _as_times(ts, model)
    duration = forcing.duration if isinstance(forcing, Solution) else model.duration
    equations = Equations(
        model,
        None if forcing is None else _played(forcing, model, times),
        None if feedback is None else _as_feedback(feedback, model),
        as_strength(noise, model, args_of(whole, plant)) if noisy else None,
    )
    same_start = forcing._model.t0 == model.t0 if isinstance(forcing, Solution) else True
    if model.is_map:
        if dt is not None or solver is not None:
            raise ValueError("`plant` is a map, whose `Steps` are exact, so leave `dt` and `solver` out.")
        return _iterated(equations, times, same_start, _as_key(key, noisy), count=_count(whole, forcing, times))
    is_held = isinstance(forcing, Solution) and forcing._model.holds is not None
    solver = as_solver(solver, is_held or is_table(forcing), equations.noise)
    dt = None if dt is None else positive_scalar("dt", dt)
    return _integrated(equations, times, duration, same_start, _as_key(key, noisy), dt, solver=solver)
