"""Problems with inputs, costs, inequalities, structured states or jumps, each with its least cost in closed form.

Each is a family in one number, so that the same closed form checks a solve, its derivative and a sweep.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.optimize import minimize_scalar

from jaxres import FreeTime, Problem

from .helpers import slide_effort

SX, SY, SZ = np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.diag([1, -1])
HELD = 0.05 * np.random.default_rng(0).normal(size=3000)


class Case(NamedTuple):
    family: Callable
    cost: Callable
    value: float

    def problem(self):
        return self.family(self.value)

    @property
    def slope(self):
        """Of the cost, by fourth-order differences."""
        step = 1e-4 * min(self.value, 1 - self.value if self.value < 1 else 1)
        weights = (1, 8), (-1, -8), (2, -1), (-2, 1)
        return sum(weight * self.cost(self.value + k * step) for k, weight in weights) / (12 * step)


def still(t, x, args):
    return 0 * x


def to(target):
    return lambda t, x, args: x - jnp.asarray(target)


def price(value):
    return lambda t, x, F, args: value


def cart(x0, target, **options):
    return Problem(lambda t, x, _: [x[1], 0.0], x0, to(target), 1.0, forced=[1], **options)


def bryson_denham(a):
    return cart([0, 1], [0, -1], path_inequality=lambda t, x, F, _: x[0] - a)


def obstacle(a, duration=1.0, **options):
    return Problem(still, [-2, 0], to([2, 0]), duration, path_inequality=lambda t, x, F, _: a**2 - x @ x, **options)


def detour(a):
    return 2 * np.sqrt(4 - a**2) + a * (np.pi - 2 * np.arccos(a / 2))


def qubit(t, psi, F, args):
    return -0.5j * (SZ + F[0] * SX + F[1] * SY) @ psi


def fidelity(a):
    def infidelity(t, psi, args):
        return a - (psi[1] * psi[1].conj()).real

    return Problem(qubit, [1 + 0j, 0], None, 5.0, inputs=2, terminal_inequality=infidelity)


def saturating(a, duration=1.0, **options):
    return Problem(lambda t, x, F, _: jnp.tanh(F), [0], to(a), duration, inputs=1, **options)


def regulator(a, **options):
    return Problem(still, [a], to(0), 2.0, running_cost=lambda t, x, F, _: x[0] ** 2 / 2, **options)


def soft_target(a):
    return Problem(still, [0], None, 1.0, terminal_cost=lambda t, x, _: a * (x[0] - 1) ** 2)


def named(a):
    return Problem(lambda t, x, F, _: {"q": x["v"], "v": F[0]}, {"q": -a, "v": 0.0}, lambda t, x, _: x, 1.0, inputs=1)


def late(a):
    return Problem(lambda t, x, _: t + 0 * x, [0], to(0), 1.0, t0=a)


def held(a, count=248):
    def dynamics(t, x, args):
        return -0.01 * x + jnp.asarray(HELD)[jnp.floor(t).astype(int)]

    return Problem(dynamics, [0], to(a), float(count), jump_ts=np.arange(1, count))


def held_cost(a, count=248):
    drift = HELD[:count] @ np.diff(100 * np.exp(0.01 * (np.arange(count + 1) - count)))
    return 0.01 * (a - drift) ** 2 / (1 - np.exp(-0.02 * count))


def dose(a):
    def dynamics(t, x, args):
        return -0.01 * x + jnp.where((t > a) & (t < a + 1e-4), 5000.0, 0.0)

    return Problem(dynamics, [0], to(1), 100.0, jump_ts=[a, a + 1e-4])


def deadline(a):
    def cost(t, x, F, args):
        return jnp.where(t < a, 0.1, 10.0)

    return Problem(still, [0], to(3), FreeTime(1.0), running_cost=cost, jump_ts=[a])


def lane_change():
    """A car at 10 m/s with a wheelbase of 3 m is steered 8 m sideways in 2 s, and ends up straight."""

    def car(t, x, steering, args):
        return 10 * jnp.array([jnp.cos(x[2]), jnp.sin(x[2]), jnp.tan(steering[0]) / 3])

    return Problem(car, np.zeros(3), lambda t, x, _: x[1:] - np.array([8, 0]), 2.0, inputs=1)


def hypersensitive(a):
    """Rao and Mease's problem: the path falls to zero, waits there for nearly all of 10⁴, and climbs to `a`."""
    return Problem(lambda t, x, _: -(x**3), [1.5], to(a), 1e4, running_cost=lambda t, x, F, _: x @ x / 2)


def hypersensitive_cost(a):
    """H is zero, so the costate is x³ ± x√(x⁴ + 1), and the cost is its integral over the fall and the climb."""

    def part(x, sign):
        return (x**2 * np.sqrt(x**4 + 1) + np.arcsinh(x**2) + sign * x**4) / 4

    return part(1.5, -1) + part(a, 1)


def least(function, *bounds):
    return minimize_scalar(function, bounds=bounds, options={"xatol": 1e-12}).fun


CASES = {
    "saturating-input": Case(saturating, lambda a: np.arctanh(a) ** 2 / 2, 0.5),
    "saturating-free": Case(
        lambda a: saturating(a, FreeTime(3.0), running_cost=price(1.0), bounds=(-2, 2)),
        lambda a: a * least(lambda force: (force**2 / 2 + 1) / np.tanh(force), 0.1, 2),
        0.5,
    ),
    "squared-input": Case(lambda a: Problem(lambda t, x, F, _: F**2, [0], to(a), 1.0, inputs=1), lambda a: a / 2, 2.0),
    "regulator": Case(regulator, lambda a: a**2 / 2 / np.tanh(2), 1.0),
    "weighted-effort": Case(
        lambda a: cart([-1, 0], [0, 0], running_cost=lambda t, x, F, _: a * F @ F), lambda a: 6 * (1 + 2 * a), 500.0
    ),
    "reward": Case(
        lambda a: Problem(still, [0], None, 1.0, running_cost=lambda t, x, F, _: -a * x[0]), lambda a: -(a**2) / 6, 3.0
    ),
    "hypersensitive": Case(hypersensitive, hypersensitive_cost, 1.0),
    "price-of-time": Case(
        lambda a: Problem(still, [0], to(3), FreeTime(5.0), running_cost=price(a)), lambda a: 3 * np.sqrt(2 * a), 2.0
    ),
    "soft-target": Case(soft_target, lambda a: a / (1 + 2 * a), 1.5),
    "bryson-denham": Case(bryson_denham, lambda a: 4 / (9 * a), 1 / 9),
    "touch-point": Case(bryson_denham, lambda a: 2 + 6 * (1 - 4 * a) ** 2, 0.2),
    "speed-limit": Case(
        lambda a: cart([-1, 0], [0, 0], path_inequality=lambda t, x, F, _: x[1] - a, bounds=(-50, 50)),
        lambda a: 8 * a**3 / (9 * (a - 1)),
        1.2,
    ),
    "force-limit": Case(
        lambda a: cart([-1, 0], [0, 0], path_inequality=lambda t, x, F, _: F @ F - a**2), slide_effort, 5.0
    ),
    "wall-at-end": Case(
        lambda a: Problem(
            still, [0], None, 1.0, terminal_cost=lambda t, x, _: -5 * x[0], path_inequality=lambda t, x, F, _: x - a
        ),
        lambda a: a**2 / 2 - 5 * a,
        1.0,
    ),
    "obstacle": Case(obstacle, lambda a: detour(a) ** 2 / 2, 1.0),
    "obstacle-free": Case(lambda a: obstacle(a, FreeTime(1.0), running_cost=price(2.0)), lambda a: 2 * detour(a), 1.0),
    "fidelity": Case(fidelity, lambda a: (2 * np.arcsin(np.sqrt(a))) ** 2 / 10, 0.999),
    "band-free": Case(
        lambda a: Problem(
            lambda t, x, _: 0 * x - a,
            [0],
            None,
            FreeTime(1.0),
            terminal_inequality=lambda t, x, _: [1 - x[0], x[0] - 2],
        ),
        lambda a: 2 * a,
        0.5,
    ),
    "named-state": Case(named, lambda a: 6 * a**2, 1.0),
    "complex-matrix": Case(
        lambda a: Problem(lambda t, x, _: 1j * x, np.zeros((2, 2), complex), lambda t, x, _: x - a * (SY + SZ), 2.0),
        lambda a: a**2,
        1.5,
    ),
    "late-start": Case(late, lambda a: (a + 0.5) ** 2 / 2, 2.0),
    "epoch": Case(
        lambda a: Problem(lambda t, x, _: jnp.cos(t - 1.7e9) + 0 * x, [0], to(a), 10.0, t0=1.7e9),
        lambda a: (a - np.sin(10)) ** 2 / 20,
        1.0,
    ),
    "held-data": Case(held, held_cost, 1.0),
    "short-dose": Case(dose, lambda a: 0.01 * (1 - 0.5 * np.exp(0.01 * (a + 5e-5) - 1)) ** 2 / (1 - np.exp(-2)), 61.3),
    "deadline": Case(deadline, lambda a: 4.5 / a + 0.1 * a, 2.0),
}
