"""A plant under a forcing, a feedback law and noise, as equations for `diffrax.diffeqsolve`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._numerics.adaptive import evaluate
from .._numerics.arrays import Scalar, by_precision, constant, epsilon
from .._numerics.compile import full_precision
from .._problem.model import Force, Model, State
from .._problem.program import Function
from .._problem.results import RESULTS, code
from .._problem.solution import Solution
from .brownian import Brownian, Noisy, WithNoise, holding_the_cell
from .cells import WidthLimit, spectral_radius
from .noise import Strength, is_multiplicative, is_timed, ito_drift
from .plant import forced_rates
from .solvers import adapts, is_ito, order_of
from .sources import Polynomials, next_edge, passed
from .steps import Controller, Stops, values_of

MOST_STEPS = 2**20  # Enough for 10,000 cycles at 100 samples a cycle. Reverse mode needs a limit.
_MOST_NOISY_STEPS = 2**22, MOST_STEPS  # In float64; and in float32, whose cells cannot be narrow enough for more.
# Roundings by which a noisy run is told that it ends later. Diffrax stretches a step that ends within 100 of the end,
# which would take it out of its cell.
_OVERRUN = 256
# The fewest steps in a run. Where a function of t could hide a pulse, the stages then see one of 1/4,000 of the run.
_FEWEST_STEPS, _FEWEST_STEPS_IF_TIMED = 128, 1024
_TOLERANCE = 1e-9, 1e-6  # On a step's error, in float64 and in float32,
_LOW_ORDER_STEP = 0.002  # unless a solver's order is so low that its steps would be shorter than this, in radians,
_NOISY_TOLERANCE = 1e-6  # or there is noise, whose cells err by more.
_ROUNDINGS = 8  # A function is read this far from a jump, on the side that a step is on.
_REST_PROBES = 17  # The even times at which a plant must have no rate, to count as resting.
_REST_STEP = 10  # Times the tolerance to the power 1/order: about the radians in a step of a plant that moves.
_FEW_JUMPS = 8  # A size of buffer: tables with up to this many jumps share one compiled program.
_SMOOTH = 1e-9, 1e-4  # A table that changes by less at an edge, relative to its largest value, has no jump there.


class Sampled(NamedTuple):
    """A forcing as polynomials."""

    table: Polynomials
    jumps: Float[Array, " j"]

    @classmethod
    def of(cls, table: Polynomials, pieces: int = 0) -> "Sampled":
        """Its sizes are rounded up, to at least so many `pieces`, so that few tables need a program of their own."""
        sides = evaluate(table.coefficients, constant([[[0, 1]]]))
        changes = np.abs(sides[1:, :, 0] - sides[:-1, :, 1]).max(axis=1)
        jumps = table.edges[1:-1][changes > by_precision(*_SMOOTH) * np.abs(sides).max()]
        padded = table.padded(pieces)
        room = _FEW_JUMPS if len(jumps) <= _FEW_JUMPS else len(padded.edges)
        return cls(padded, constant(np.append(jumps, np.full(room - len(jumps), np.inf))))

    def delayed(self, delay: Scalar) -> "Sampled":
        return Sampled(self.table._replace(edges=self.table.edges + delay), self.jumps + delay)


class KickTrain(NamedTuple):
    """The forcing of a map, which is zero at any other step."""

    first: Scalar | int  # The step of the first, counted from the start.
    forces: Float[Array, "n p"]

    def at(self, k: Scalar) -> Force:
        row = jnp.round(k - self.first).astype(np.int32)
        return jnp.asarray(self.forces).at[row].get(mode="fill", fill_value=0, wrap_negative_indices=False)


class Equations(NamedTuple):
    """The state is the user's own, and then the effort. Time counts from the start."""

    plant: Model  # With no costs.
    forcing: Function | Solution | Sampled | KickTrain | None
    feedback: Function | None = None
    noise: Strength | None = None

    @property
    def x0(self) -> State:
        return self.plant.x0[: self.plant.size]

    def with_constants(self, x: State) -> Array:
        """The state as the plant's functions take it, followed by any free values."""
        return jnp.concatenate([x, self.plant.x0[self.plant.size :]])

    def planned(self, t: Scalar) -> Force:
        """The forcing without feedback. A solution's ends with its duration."""
        if isinstance(self.forcing, Function):
            return self.forcing(self.plant.t0 + t, self.x0)
        if isinstance(self.forcing, Solution):
            return jnp.where(t <= self.forcing.duration, self.forcing._elapsed(t, "forcing"), 0)
        if isinstance(self.forcing, Sampled):
            return self.forcing.table.at(t)
        if isinstance(self.forcing, KickTrain):
            return self.forcing.at(t)
        return jnp.zeros(self.plant.field.inputs, t.dtype)

    def force(self, t: Scalar, x: State) -> Force:
        """As it is applied."""
        return self.plant.clip(self._with_feedback(t, x, self.planned(t)))

    def _with_feedback(self, t: Scalar, x: State, planned: Force) -> Force:
        return planned if self.feedback is None else planned + self.feedback(self.plant.t0 + t, x)

    def field(self, t: Scalar) -> Callable[[State], Float[Array, " d+1"]]:
        """The rates at one time, as a function of the state."""
        planned = self.planned(t)

        def rate(x: State) -> Array:
            rates = forced_rates(self.plant, t, self.with_constants(x), self._with_feedback(t, x, planned))
            return rates if len(rates) == x.size + 1 else jnp.append(rates[: x.size], rates[-1])

        return rate

    def strength(self, t: Scalar, x: State) -> Float[Array, "d m"]:
        assert self.noise is not None
        if not isinstance(self.noise, Function):
            return jnp.asarray(self.noise)
        return self.noise(self.plant.t0 + t, x).reshape(x.size, -1)

    def stops(self, longest: Scalar) -> Stops:
        never = constant([np.inf])
        knots, jumps = never, [never if (clock := self.plant.field.jumping) is None else clock.jumps]
        if isinstance(self.forcing, Solution):
            jumps.append(self.forcing._mesh())
        if isinstance(self.forcing, Sampled):
            knots = self.forcing.table.edges
            jumps.append(self.forcing.jumps)
        return Stops(knots, jnp.sort(jnp.concatenate(jumps)), longest)

    def beside(self, t: Scalar, jumps: Float[Array, " j"], span: Scalar) -> Scalar:
        """Moves `t` clear of a jump. One that is right on it is before it, except at the start of the run."""
        margin = jax.lax.stop_gradient(_ROUNDINGS * epsilon() * (jnp.abs(self.plant.t0) + span))
        jump = jumps[jnp.minimum(passed(jumps, t - margin), len(jumps) - 1)]
        after = (jump <= margin) | ((t > jump) & (jump < span - margin))
        return jnp.where(jnp.abs(t - jump) <= margin, jump + jnp.where(after, margin, -margin), t)


class Integration(NamedTuple):
    """Everything that `integrate` needs but the solver."""

    equations: Equations
    times: Float[Array, " n"]  # Sorted, from no earlier than the start. The run ends at the last.
    longest: Scalar  # Of the steps.
    key: Array | None = None
    dt: Scalar | None = None  # The width of the noise's cells, if the user has set it.
    most_steps: Any = np.inf  # If it is fewer than the usual limit.
    tolerance: Any = 0  # If it is looser than the usual one.
    until: Any = np.inf  # The times after this are not wanted.


def longest_step(equations: Equations, span: Scalar, count: int) -> Scalar:
    """Short enough to notice whatever `count` even samples of a function of t would."""
    forcing = equations.forcing
    reads_time = equations.plant.field.reads_time or is_timed(equations.noise)
    reads_time = reads_time or (isinstance(forcing, Function) and forcing.reads_time)
    return span / (max(_FEWEST_STEPS_IF_TIMED, count // 4) if reads_time else _FEWEST_STEPS)


def _drift(run: Integration, stops: Stops, solver: diffrax.AbstractSolver) -> diffrax.ODETerm:
    """With the correction, if the solver needs one, that makes its solution Itô's."""
    equations = run.equations
    corrected = is_multiplicative(equations.noise) and not is_ito(solver)

    def drift(t: Any, y: Array, _: None) -> Array:
        t, x = equations.beside(t, stops.jumps, run.times[-1]), y[:-1]
        rate = equations.field(t)(x)
        return rate + jnp.append(ito_drift(lambda x: equations.strength(t, x), x), 0) if corrected else rate

    return diffrax.ODETerm(drift)


def _rule(run: Integration, stops: Stops, solver: diffrax.AbstractSolver) -> WidthLimit:
    """For the width of the noise's cells, which has no derivative."""
    equations, span, jumps, longest = jax.lax.stop_gradient((run.equations, run.times[-1], stops.jumps, run.longest))

    def drift_at(t: Scalar) -> Callable[[State], State]:
        field = equations.field(equations.beside(t, jumps, span))
        return lambda x: field(x)[:-1]

    multiplicative = is_multiplicative(equations.noise)
    order = 1 if multiplicative else order_of(solver, noisy=True)  # A higher order holds only for additive noise.
    rule = WidthLimit(
        drift_at=drift_at,
        strength=lambda t, x: equations.strength(equations.beside(t, jumps, span), x),
        span=span,
        widest=longest,
        order=None if adapts(solver, noisy=True) else order,
        silence=None,
        multiplicative=multiplicative,
    )
    return rule.listening(equations.x0) if is_timed(equations.noise) else rule


def _with_noise(run: Integration, stops: Stops, solver: diffrax.AbstractSolver) -> WithNoise:
    assert run.key is not None
    equations, span = run.equations, run.times[-1]

    def diffusion(t: Any, y: Array, _: None) -> Array:
        return jnp.pad(equations.strength(equations.beside(t, stops.jumps, span), y[:-1]), ((0, 1), (0, 0)))

    def next_stop(t: Scalar) -> Scalar:
        return jnp.minimum(stops.after(t), next_edge(run.times, t))

    brownian = Brownian(run.key, _rule(run, stops, solver), run.dt, next_stop, span)
    return WithNoise(solver, diffusion, brownian, smooth=adapts(solver, noisy=True))


def integrate(
    run: Integration, solver: diffrax.AbstractSolver, adjoint: diffrax.AbstractAdjoint
) -> tuple[Float[Array, "n d+1"], Int[Array, ""]]:
    """The state and the effort at the times, with NaN from where the run failed; and the code of its result."""
    stops, span, noisy = run.equations.stops(run.longest), run.times[-1], run.key is not None
    order, usual = order_of(solver, noisy), _NOISY_TOLERANCE if noisy else by_precision(*_TOLERANCE)
    tolerance = jnp.maximum(run.tolerance, max(usual, _LOW_ORDER_STEP ** max(order, 2)))
    until = jnp.minimum(run.until, span)
    controller = Controller(tolerance, stops, span, run.most_steps, until, order if adapts(solver, noisy) else None)
    drift = _drift(run, stops, solver)
    start: Array | Noisy = jnp.append(run.equations.x0, 0)
    end, most_steps = span, MOST_STEPS
    if noisy:
        end, most_steps = span * (1 + _OVERRUN * epsilon()), by_precision(*_MOST_NOISY_STEPS)
        solver = _with_noise(run, stops, solver)
        drift = holding_the_cell(drift)
        start = Noisy(values_of(start), solver.brownian.first(run.equations.x0))
    found = diffrax.diffeqsolve(
        drift,
        solver,
        jnp.zeros_like(span),
        end,
        None,
        start,
        saveat=diffrax.SaveAt(ts=run.times, fn=lambda t, y, _: values_of(y)),
        stepsize_controller=controller,
        adjoint=adjoint,
        max_steps=most_steps,
        throw=False,
    )
    finite = jnp.isfinite(found.ys)
    failure = jnp.where(
        found.result == diffrax.RESULTS.max_steps_reached, code(RESULTS.drive_exhausted), code(RESULTS.non_finite)
    )
    return jnp.where(finite, found.ys, np.nan), jnp.where(finite.all(), code(RESULTS.successful), failure)


def _longest_for_derivatives(run: Integration, solver: diffrax.AbstractSolver) -> Scalar:
    """A plant that rests has no error to shorten its steps, but its derivatives move at its own rates."""
    if run.key is not None or isinstance(solver, diffrax.AbstractImplicitSolver):
        return run.longest
    equations, span = jax.lax.stop_gradient((run.equations, run.times[-1]))
    rates = jax.vmap(lambda t: equations.field(t)(equations.x0))(span * constant(np.linspace(0, 1, _REST_PROBES)))
    slope = jax.linearize(lambda x: equations.field(0 * span)(x)[:-1], equations.x0)[1]
    fastest = spectral_radius(slope, constant(np.random.RandomState(0).standard_normal(equations.x0.size)), span)
    radians = _REST_STEP * by_precision(*_TOLERANCE) ** (1 / order_of(solver, noisy=False))
    return jnp.where(rates.any(), run.longest, jnp.minimum(run.longest, radians / fastest))


@eqx.filter_custom_jvp
def differentiable(run: Integration, *, solver: diffrax.AbstractSolver) -> tuple[Float[Array, "n d+1"], Int[Array, ""]]:
    """`integrate`, in a plain loop. Only a derivative pays for the nested loops that serve both modes."""
    return integrate(run, solver, diffrax.ForwardMode())


@differentiable.def_jvp
@full_precision  # A rule is traced after the kernel that holds it has been left.
def _differentiable_jvp(primals: tuple, tangents: tuple, *, solver: diffrax.AbstractSolver) -> tuple:
    def integrated(run: Integration) -> tuple:
        run = run._replace(longest=_longest_for_derivatives(run, solver))
        return integrate(run, solver, diffrax.DirectAdjoint())

    (values, result), (slopes, _) = eqx.filter_jvp(integrated, primals, tangents)
    if slopes is None:
        return (values, result), (None, None)
    return (values, result), (slopes * jnp.where(jnp.isnan(values), np.nan, 1), None)
