"""Exact solutions, which use none of the package's solvers. Parameters are plain numbers, not traced ones."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import expm
from jaxtyping import Array, ArrayLike, Float

from ._numerics import gramian
from ._numerics.arrays import Scalar, by_precision, constant
from ._problem.inputs import finite_array, positive_scalar, real_array
from ._problem.problem import FreeTime, Numbers
from ._problem.solution import Solution

__all__ = ["Exact", "ExactHarmonic", "compare", "harmonic", "linear", "linear_pair", "oscillator"]


def _over(function: Callable[[Scalar], Array], t: ArrayLike, duration: float) -> Array:
    times = jnp.clip(real_array("t", t), 0, duration)
    values = jax.vmap(function)(times.ravel())
    return values.reshape(*times.shape, values.shape[-1])


@dataclass(frozen=True, eq=False)
class Exact:
    """A closed form, with the same `effort`, `duration`, `multiplier` and functions of time as a `Solution`."""

    effort: float
    duration: float
    multiplier: Float[np.ndarray, " m"]
    _at: Callable[[Scalar], tuple[Array, Array, Array]]  # t -> (F, x, G)

    def forcing(self, t: ArrayLike) -> Float[Array, "... p"]:
        return _over(lambda t: self._at(t)[0], t, self.duration)

    def state(self, t: ArrayLike) -> Float[Array, "... d"]:
        return _over(lambda t: self._at(t)[1], t, self.duration)

    def effective_forcing(self, t: ArrayLike) -> Float[Array, "... d"]:
        return _over(lambda t: self._at(t)[2], t, self.duration)

    def __repr__(self) -> str:
        return f"Exact(effort={self.effort:.12g}, duration={self.duration:.12g}, multiplier={self.multiplier})"


@dataclass(frozen=True, eq=False, repr=False)
class ExactHarmonic(Exact):
    _displacement: Callable[[Scalar, Array], Array]

    def displacement(self, t: ArrayLike, initial: Numbers) -> Float[Array, "... 2"]:
        """(ε, ε̇) from `initial` = (ε₀, ε̇₀): the free damped motion."""
        return _over(lambda t: self._displacement(t, finite_array("initial", initial)), t, self.duration)

    def conserved(self, initial: Numbers) -> Scalar:
        """P = ε·G = 2η(ω²x₀ε₀ + ẋ₀ε̇₀)."""
        return self.effective_forcing(0.0) @ finite_array("initial", initial)


def _root(function: Callable[[float], Any], start: float, name: str) -> float:
    """Where `function`, negative before and positive after, changes sign; searched outward from `start`."""
    from scipy.optimize import brentq

    factor = 1.1 if function(start) < 0 else 1 / 1.1
    for _ in range(200):
        value = function(start * factor)
        if not np.isfinite(value) or value == 0:  # It has overflowed, or underflowed.
            break
        if (value < 0) != (factor > 1):
            return brentq(function, *sorted((start, start * factor)), xtol=1e-300, rtol=1e-15)
        start *= factor
    raise ValueError(f"No finite duration is optimal for these arguments of `{name}`: the effort keeps falling.")


def _key(potential: Callable, eta: Any, energy: Any, x0: Any) -> tuple[float, float, Callable]:
    """The gain g in F = gẋ, the effort, and (x, ẋ) -> (F, x, G). To lose energy takes no forcing."""
    if x0.shape != (2,):
        raise ValueError(f"`x0` must be (x, ẋ), but has shape {x0.shape}.")
    rise = float(energy - x0[1] ** 2 / 2 - potential(x0[0]))
    if rise == 0 or (x0[1] == 0 and jax.grad(potential)(x0[0]) == 0):
        raise ValueError("No finite duration is optimal from an equilibrium, or from the target energy. Move `x0`.")
    gain = 2 * float(positive_scalar("eta", eta)) * (rise > 0)
    return gain, gain * rise, lambda x: (gain * x[1:], x, gain * jnp.array([jax.grad(potential)(x[0]), x[1]]))


def oscillator(
    potential: Callable[[Array], Array], *, eta: float = 0.3, energy: float = 3.6, x0: Numbers = (1.0, 0.01)
) -> Exact:
    """`systems.oscillator` at a free duration: F = 2ηẋ, G = 2η(V′, ẋ), λ = −2η, and the effort is 2η(E − E₀).

    The motion itself, ẍ − ηẋ + V′ = 0, has no closed form, and is integrated by diffrax.
    """
    start = finite_array("x0", x0)
    gain, effort, fields = _key(potential, eta, energy, start)
    sign, tolerance = 1 if gain else -1, by_precision(1e-13, 1e-6)

    def gap(x: Array) -> Array:
        return sign * (x[1] ** 2 / 2 + potential(x[0]) - energy)

    motion = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, x, _: jnp.array([x[1], (gain - eta) * x[1] - jax.grad(potential)(x[0])])),
        diffrax.Dopri8(),
        0,
        1e3 / eta,
        None,
        jnp.asarray(start),
        saveat=diffrax.SaveAt(t1=True, dense=True),
        stepsize_controller=diffrax.PIDController(tolerance, tolerance * np.abs(start).max()),
        event=diffrax.Event(lambda t, y, args, **_: gap(y) > 0),
        max_steps=2**15,
        throw=False,
    )
    if not motion.event_mask or motion.ts is None:
        raise ValueError(f"The oscillator never reaches `energy`={energy}. Is it below the bottom of the well?")
    end, at = float(motion.ts[-1]), jax.jit(lambda t: gap(motion.evaluate(t)))
    duration = _root(lambda t: float(at(min(t, end))), end, "oscillator")
    return Exact(effort, duration, constant([-gain]), lambda t: fields(motion.evaluate(t)))


def _free_motion(omega: float, damping: float, t: Scalar, start: Array) -> Array:
    """(x, ẋ) for ẍ + damping·ẋ + ω²x = 0, whether under-, over- or critically damped."""
    square = damping**2 / 4 - omega**2
    rate, decay = abs(square) ** 0.5, jnp.exp(-damping * t / 2)
    if square > 0:
        slow, fade = jnp.exp((rate - damping / 2) * t), jnp.expm1(-2 * rate * t)
        even, odd = slow * (1 + fade / 2), -slow * fade / (2 * rate)
    else:
        even, odd = decay * jnp.cos(rate * t), decay * t * jnp.sinc(rate * t / np.pi)
    x, v = start
    return jnp.array([even * x + odd * (v + damping * x / 2), even * v - odd * (omega**2 * x + damping * v / 2)])


def harmonic(omega: float = 2.0, *, eta: float = 0.3, energy: float = 3.6, x0: Numbers = (1.0, 0.01)) -> ExactHarmonic:
    """`systems.harmonic` at a free duration, with ε and P."""
    start = finite_array("x0", x0)
    gain, effort, fields = _key(lambda x: omega**2 * x**2 / 2, eta, positive_scalar("energy", energy), start)

    def gap(t: float) -> float:
        x, v = np.asarray(_free_motion(omega, eta - gain, constant(t), start))
        return (1 if gain else -1) * (v**2 / 2 + omega**2 * x**2 / 2 - energy)

    return ExactHarmonic(
        effort,
        _root(gap, 1 / eta, "harmonic"),
        constant([-gain]),
        lambda t: fields(_free_motion(omega, eta - gain, t, start)),
        lambda t, initial: _free_motion(omega, eta, t, initial),
    )


def _gramian_flow(a: np.ndarray, b: np.ndarray) -> Callable[[Scalar], tuple[Array, Array]]:
    """t -> e^{At} and the controllability Gramian W(t), in JAX."""
    d, size = len(a), np.abs(b @ b.T).max() / (np.linalg.norm(a, 1) or 1) or 1
    block = np.block([[a, b @ b.T / size], [0 * a, -a.T]])

    @jax.jit
    def flow(t: Scalar) -> tuple[Array, Array]:
        """Van Loan's exponential over a short time, then doubled: over a long one, e^{−Aᵀt} swamps the rest."""
        halvings = jnp.ceil(jnp.log2(jnp.maximum(t * np.linalg.norm(block, 1), 1)))
        short = expm(block * t / 2**halvings)
        start = short[:d, :d], size * short[:d, d:] @ short[:d, :d].T
        return jax.lax.fori_loop(
            0, halvings.astype(int), lambda _, f: (f[0] @ f[0], f[1] + f[0] @ f[1] @ f[0].T), start
        )

    return flow


def _steered(name: str, system: gramian.LinearSystem) -> gramian.Optimum:
    if system.growth > gramian.MOST_GROWTH:
        raise ValueError(
            f"A mode of `{name}` grows by e^{system.growth:.0f} in `duration`, which no float can hold. Shorten that."
        )
    if (found := gramian.optimum(system)) is None:
        raise ValueError(f"The Gramian of `{name}` is singular: drop constraints that repeat or cannot be affected.")
    return found


def _best_duration(name: str, system: gramian.LinearSystem, duration: FreeTime) -> float:
    low, high = map(float, duration._limits)

    def slope(tau: float) -> float:
        if not low <= tau <= high:
            return -1 if tau < low else 1
        trial = system._replace(duration=tau)
        return np.nan if trial.growth > gramian.MOST_GROWTH else _steered(name, trial).slope

    return min(max(_root(slope, float(duration.guess), name), low), high)


def _by_gramian(name: str, system: gramian.LinearSystem) -> Exact:
    """The system's `duration` may be a `FreeTime`."""
    if isinstance(system.duration, FreeTime):
        tau = _best_duration(name, system, system.duration)
    else:
        tau = float(positive_scalar("duration", system.duration))
    found, flow = _steered(name, system._replace(duration=tau)), _gramian_flow(system.a, system.b)
    states, costates, intervals = constant(found.states), constant(found.costates), len(found.states) - 1

    def at(t: Scalar) -> tuple[Array, Array, Array]:
        """From the nodes on either side, since a mode that grows would magnify the rounding of x(0) and G(τ)."""
        k = jnp.clip(jnp.floor(t / tau * intervals), 0, intervals - 1).astype(int)
        since = t - k * (tau / intervals)
        costate = jnp.asarray(costates)[k + 1] @ flow(tau / intervals - since)[0]
        transition, reach = flow(since)
        return costate @ system.b, transition @ jnp.asarray(states)[k] + reach @ costate, costate

    return Exact(float(found.effort), tau, constant(found.multiplier), at)


def linear(
    dynamics: Numbers,
    input_matrix: Numbers,
    x0: Numbers,
    target: Numbers,
    duration: float | FreeTime,
    *,
    output_matrix: Numbers | None = None,
) -> Exact:
    """ẋ = Ax + BF to K = Cx − c = 0, by the controllability Gramian W: the effort is ½rᵀ(CWCᵀ)⁻¹r, r = c − Ce^{Aτ}x₀.

    A is `dynamics`, B is `input_matrix`, c is `target`, and C is `output_matrix` (default: the identity). With a
    `FreeTime`, τ is the nearest minimum downhill from the guess. The effort and the multiplier keep about 10 digits
    even where a mode grows or W is ill-conditioned, as they are then worked out in higher precision.
    """
    start = np.atleast_1d(finite_array("x0", x0))
    a, d = np.atleast_2d(finite_array("dynamics", dynamics)), start.size
    b = finite_array("input_matrix", input_matrix)
    b = b.reshape(-1, 1) if b.ndim < 2 else b
    c = constant(np.eye(d)) if output_matrix is None else np.atleast_2d(finite_array("output_matrix", output_matrix))
    goal = np.atleast_1d(finite_array("target", target))
    if (a.shape, b.shape[:-1], c.shape) != ((d, d), (d,), (*goal.shape, d)):
        raise ValueError(
            f"`dynamics`, `input_matrix` and `output_matrix` must have shapes ({d}, {d}), ({d}, p) and "
            f"({goal.size}, {d}) to fit `x0` and `target`, but have {a.shape}, {b.shape} and {c.shape}."
        )
    return _by_gramian("linear", gramian.LinearSystem(a, b, c, start, goal, duration))


def linear_pair(
    k: float = 0.2, *, a: float = 1.3, target: float = 1.5, x0: Numbers = (1.0, 4.0), duration: float | None = None
) -> Exact:
    """`systems.linear_pair`, whose modes x₁ ± x₂ grow as e^{(a±k)t}: F ∝ e^{−at} cosh k(τ − t). None leaves τ free."""
    matrices = constant([[a, k], [k, a]]), constant([[0], [1]]), constant([[0, 1]])
    tau = FreeTime(1 / (abs(a) + abs(k) or 1)) if duration is None else duration
    return _by_gramian("linear_pair", gramian.LinearSystem(*matrices, finite_array("x0", x0), constant([target]), tau))


def compare(solution: Solution, exact: Exact) -> dict[str, float]:
    """The relative errors in `effort`, `duration`, `multiplier`, `forcing`, `state` and `effective_forcing`.

    Functions of time are compared at 201 times, by the largest difference over the largest exact value.
    """
    times = np.linspace(0, min(float(solution.duration), float(exact.duration)), 201)
    errors = {}
    for name in ("effort", "duration", "multiplier", "forcing", "state", "effective_forcing"):
        found, true = (
            np.asarray(v(times) if callable(v) else v) for v in (getattr(solution, name), getattr(exact, name))
        )
        if found.shape != true.shape:
            raise ValueError(f"`{name}` has shape {found.shape} in `solution` but {true.shape} in `exact`.")
        errors[name] = float(np.abs(found - true).max() / (np.abs(true).max() or 1))
    return errors
