"""Ready families: keywords in, `Problem` out. Each works with `sweep`, `resonance_curve` and `identify`.

The defaults of the oscillators and of the linear pair are the examples of Gintautas and Hübler.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike

from ._problem.inputs import as_pytree, real_scalar
from ._problem.problem import FreeTime, Numbers, Problem

__all__ = ["coupled_oscillators", "duffing", "harmonic", "isotonic", "linear_pair", "lorenz", "oscillator"]

_Duration = ArrayLike | FreeTime
_START, _FREE_1, _FREE_2, _FREE_4 = (1.0, 0.01), FreeTime(1.0), FreeTime(2.0), FreeTime(4.0)


def _numbers(**values: ArrayLike) -> dict[str, Any]:
    return {name: real_scalar(name, value) for name, value in values.items()}


def _damped(t: Array, x: Array, args: dict) -> Array:
    return jnp.array([x[1], -args["eta"] * x[1] - jax.grad(args["potential"])(x[0])])


def _energy_gap(t: Array, x: Array, args: dict) -> Array:
    return x[1] ** 2 / 2 + args["potential"](x[0]) - args["energy"]


def oscillator(
    potential: Callable[[Array], Array],
    *,
    eta: ArrayLike = 0.3,
    energy: ArrayLike = 3.6,
    x0: Numbers = _START,
    duration: _Duration = _FREE_2,
) -> Problem:
    """ẍ + ηẋ + V′(x) = F, to ẋ²/2 + V(x) = `energy`, for any `potential` V written in JAX. The state is (x, ẋ)."""
    if not callable(potential):
        raise TypeError(f"`potential` must be a function V(x), but got {potential!r}.")
    args = {"potential": as_pytree(potential), **_numbers(eta=eta, energy=energy)}
    return Problem(_damped, x0, _energy_gap, duration, forced=[1], args=args)


def _quadratic(x: Array, omega: Array) -> Array:
    return omega**2 * x**2 / 2


def _barrier(x: Array, omega: Array, k: Array) -> Array:
    return _quadratic(x, omega) + k * jnp.where(k == 0, 1, x) ** -2  # With k = 0 the path may cross x = 0.


def _quartic(x: Array, omega: Array, beta: Array) -> Array:
    return _quadratic(x, omega) + beta * x**4 / 4


def harmonic(
    omega: ArrayLike = 2.0,
    *,
    eta: ArrayLike = 0.3,
    energy: ArrayLike = 3.6,
    x0: Numbers = _START,
    duration: _Duration = _FREE_2,
) -> Problem:
    """The `oscillator` with V = ω²x²/2."""
    return oscillator(Partial(_quadratic, **_numbers(omega=omega)), eta=eta, energy=energy, x0=x0, duration=duration)


def isotonic(
    omega: ArrayLike = 2.0,
    *,
    k: ArrayLike = 1.0,
    eta: ArrayLike = 0.3,
    energy: ArrayLike = 3.6,
    x0: Numbers = _START,
    duration: _Duration = _FREE_4,
) -> Problem:
    """The `oscillator` with V = ω²x²/2 + k/x²."""
    potential = Partial(_barrier, **_numbers(omega=omega, k=k))
    return oscillator(potential, eta=eta, energy=energy, x0=x0, duration=duration)


def duffing(
    omega: ArrayLike = 1.0,
    *,
    beta: ArrayLike = 0.5,
    eta: ArrayLike = 0.3,
    energy: ArrayLike = 3.6,
    x0: Numbers = _START,
    duration: _Duration = 3.0,
) -> Problem:
    """The `oscillator` with V = ω²x²/2 + βx⁴/4."""
    potential = Partial(_quartic, **_numbers(omega=omega, beta=beta))
    return oscillator(potential, eta=eta, energy=energy, x0=x0, duration=duration)


def _pair(t: Array, x: Array, args: dict) -> Array:
    return jnp.array([args["a"] * x[0] + args["k"] * x[1], args["k"] * x[0] + args["a"] * x[1]])


def _second_gap(t: Array, x: Array, args: dict) -> Array:
    return x[1] - args["target"]


def linear_pair(
    k: ArrayLike = 0.2,
    *,
    a: ArrayLike = 1.3,
    target: ArrayLike = 1.5,
    x0: Numbers = (1.0, 4.0),
    duration: _Duration = _FREE_1,
) -> Problem:
    """ẋ₁ = ax₁ + kx₂ and ẋ₂ = kx₁ + ax₂ + F, to x₂ = `target`."""
    return Problem(_pair, x0, _second_gap, duration, forced=[1], args=_numbers(k=k, a=a, target=target))


def _coupled(t: Array, x: Array, args: dict) -> Array:
    pull = args["coupling"] * (x[2] - x[0])
    first = -args["eta"] * x[1] - jax.grad(args["potential"])(x[0]) + pull
    return jnp.array([x[1], first, x[3], -args["eta"] * x[3] - args["omega2"] ** 2 * x[2] - pull])


def coupled_oscillators(
    omega1: ArrayLike = 1.0,
    omega2: ArrayLike = 1.2,
    *,
    coupling: ArrayLike = 0.5,
    beta: ArrayLike = 0.3,
    eta: ArrayLike = 0.1,
    energy: ArrayLike = 1.0,
    x0: Numbers = (0.3, 0.0, 0.0, 0.0),
    duration: _Duration = 10.0,
) -> Problem:
    """A Duffing oscillator brought to `energy` by forcing only a harmonic one, to which a spring couples it.

    The state is (x₁, ẋ₁, x₂, ẋ₂), and the energy is ẋ₁²/2 + ω₁²x₁²/2 + βx₁⁴/4.
    """
    args = _numbers(omega2=omega2, coupling=coupling, eta=eta, energy=energy)
    args["potential"] = Partial(_quartic, **_numbers(omega=omega1, beta=beta))
    return Problem(_coupled, x0, _energy_gap, duration, forced=[3], args=args)


def _lorenz(t: Array, x: Array, args: dict) -> Array:
    return jnp.array(
        [args["sigma"] * (x[1] - x[0]), x[0] * (args["rho"] - x[2]) - x[1], x[0] * x[1] - args["beta"] * x[2]]
    )


def _first_gap(t: Array, x: Array, args: dict) -> Array:
    return x[0] - args["target"]


def lorenz(
    sigma: ArrayLike = 10.0,
    rho: ArrayLike = 28.0,
    beta: ArrayLike = 8 / 3,
    *,
    target: ArrayLike = -10.0,
    x0: Numbers = (5.0, 5.0, 20.0),
    duration: _Duration = 1.0,
) -> Problem:
    """The Lorenz system with y forced, to the plane x = `target`."""
    args = _numbers(sigma=sigma, rho=rho, beta=beta, target=target)
    return Problem(_lorenz, x0, _first_gap, duration, forced=[1], args=args)
