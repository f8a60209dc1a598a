"""Problems with known answers, each written once for any array library (`xp` is jax.numpy or numpy)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import exp, pi, sqrt

import jax.numpy as jnp
import numpy as np

import jaxres


@dataclass(frozen=True)
class Case:
    name: str
    f: Callable
    K: Callable
    x0: Sequence[float]
    duration: float  # The guess, when `tau` is given.
    effort: float  # The least known.
    source: str
    forced: Sequence[int] | None = None
    B: Callable | None = None
    tau: float | None = None  # The optimal duration, where it is free.
    bound: float | None = None
    starts: int = 1
    enough: float | None = None  # Where minima compete, any true one up to this effort will do.

    def problem(self):
        return jaxres.Problem(
            lambda t, x, _: self.f(t, x, jnp),
            self.x0,
            lambda t, x, _: self.K(t, x, jnp),
            self.duration if self.tau is None else jaxres.FreeTime(self.duration),
            forced=self.forced,
            input_matrix=self.B and (lambda t, x, _: self.B(t, x, jnp)),
            bounds=self.bound and (-self.bound, self.bound),
        )

    def rate(self, t, x, force):
        """f + BF in NumPy."""
        matrix = self.B(t, x, np) if self.B else np.eye(len(x))[:, self.forced or slice(None)]
        pushes = (sum(b * u for b, u in zip(row, force, strict=True)) for row in matrix)
        return [f + push for f, push in zip(self.f(t, x, np), pushes, strict=True)]


EXACT = "closed form"
LIMIT = "closed form for an infinite duration: twice the barrier"
ONE_MESH = "Radau collocation with IPOPT, one fine mesh"
COLLOCATION = "Radau collocation with IPOPT, best of many starts, two meshes"


def oscillator(force, eta):
    return lambda t, x, xp: [x[1], -eta * x[1] - force(x[0], xp)]


def energy(potential, level):
    return lambda t, x, xp: [x[1] ** 2 / 2 + potential(x[0], xp) - level]


def point(*target):
    return lambda t, x, xp: [x[i] - value for i, value in enumerate(target)]


def linear_pair(t, x, xp):
    return [1.3 * x[0] + 0.2 * x[1], 0.2 * x[0] + 1.3 * x[1]]


def lorenz(t, x, xp):
    return [10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]]


def two_oscillators(t, x, xp):
    pull = 0.5 * (x[2] - x[0])
    return [x[1], -0.1 * x[1] - x[0] - 0.3 * x[0] ** 3 + pull, x[3], -0.1 * x[3] - 1.44 * x[2] - pull]


def cart_pole(t, x, xp):
    s, c, w = xp.sin(x[1]), xp.cos(x[1]), x[3]
    mass = 1 + 0.3 * s**2
    return [x[2], w, 0.3 * s * (0.5 * w**2 + 9.81 * c) / mass, -s * (0.15 * c * w**2 + 1.3 * 9.81) / (0.5 * mass)]


def cart_pole_input(t, x, xp):
    mass = 1 + 0.3 * xp.sin(x[1]) ** 2
    return [[0.0], [0.0], [1 / mass], [-xp.cos(x[1]) / (0.5 * mass)]]


MU, RADIUS = 5.1658620912e12, 42165.0


def kepler(t, x, xp):
    pull = -MU / (x[0] ** 2 + x[1] ** 2) ** 1.5
    return [x[2], x[3], pull * x[0], pull * x[1]]


def circular_orbit(t, x, xp):
    rate = sqrt(MU / RADIUS**3)
    return [xp.sqrt(x[0] ** 2 + x[1] ** 2) - RADIUS, x[2] + rate * x[1], x[3] - rate * x[0]]


def ring(t, x, xp):
    return [-x[i] + 0.6 * xp.tanh(x[i - 1]) + 0.5 * xp.tanh(x[(i + 7) % 40]) for i in range(40)]


def maier_stein(t, x, xp):
    return [x[0] - x[0] ** 3 - 10 * x[0] * x[1] ** 2, -(1 + x[0] ** 2) * x[1]]


def double_well(t, x, xp):
    return [x[0] - x[0] ** 3]


def pulsed(t, x, xp):
    return [-0.01 * x[0] + 0.5 * xp.exp(-(((t - 61) / 0.02) ** 2) / 2) / (0.02 * sqrt(2 * pi))]


def wall(q):
    return (q - 1) * (q > 1)


harmonic = oscillator(lambda q, xp: 4 * q, 0.3)
harmonic_energy = energy(lambda q, xp: 2 * q**2, 3.6)
double_integrator = oscillator(lambda q, xp: 0, 0)

_CASES = [
    Case("harmonic", harmonic, harmonic_energy, [1, 0.01], 1.0, 0.95997, EXACT, forced=[1], tau=2.135072599273),
    Case(
        "isotonic",
        oscillator(lambda q, xp: 4 * q - 2 / q**3, 0.3),
        energy(lambda q, xp: 2 * q**2 + 1 / q**2, 3.6),
        [1, 0.01],
        4.0,
        0.35997,
        EXACT,
        forced=[1],
        tau=5.114572595267,
    ),
    Case(
        "linear-pair",
        linear_pair,
        lambda t, x, xp: [x[1] - 1.5],
        [1, 4],
        1.0,
        19.583314272177,
        EXACT,
        forced=[1],
        tau=0.621497612130,
    ),
    Case(
        "moving-target",
        lambda t, x, xp: [0 * x[0]],
        lambda t, x, xp: [x[0] - t - 10],
        [0],
        3.0,
        20.0,
        "closed form (CTProblems.jl)",
        tau=10.0,
    ),
    Case("double-integrator", double_integrator, point(0, 0), [-1, 0], 1.0, 6.0, EXACT, forced=[1]),
    Case(
        "long-oscillation",
        oscillator(lambda q, xp: q, 0),
        point(0, 0),
        [-0.5, 1],
        20.0,
        0.059842475961,
        "closed form (Bryson and Ho)",
        forced=[1],
    ),
    Case(
        "duffing",
        oscillator(lambda q, xp: q + q**3 / 2, 0.3),
        energy(lambda q, xp: q**2 / 2 + q**4 / 8, 3.6),
        [1, 0.01],
        3.0,
        1.93324059,
        COLLOCATION,
        forced=[1],
    ),
    Case("from-rest", harmonic, harmonic_energy, [0, 0], 5.0, 2.721570627986, EXACT, forced=[1]),
    Case(
        "si-units",
        oscillator(lambda q, xp: 4e12 * q, 3e5),
        energy(lambda q, xp: 2e12 * q**2, 3.6e-6),
        [1e-9, 1e-5],
        1e-6,
        0.95997,
        "`harmonic` in nanometres and microseconds, stated in SI",
        forced=[1],
        tau=2.135072599273e-6,
    ),
    Case(
        "mathieu",
        lambda t, x, xp: [x[1], -0.2 * x[1] - (1 + 0.3 * xp.cos(2 * t)) * x[0]],
        point(2, 0),
        [0.1, 0],
        10.0,
        1.45333887,
        COLLOCATION,
        forced=[1],
    ),
    Case(
        "one-of-two",
        two_oscillators,
        lambda t, x, xp: [x[1] ** 2 / 2 + x[0] ** 2 / 2 + 0.075 * x[0] ** 4 - 1],
        [0.3, 0, 0, 0],
        10.0,
        0.653320487,
        COLLOCATION,
        forced=[3],
    ),
    Case("lorenz", lorenz, lambda t, x, xp: [x[0] + 10], [5, 5, 20], 1.0, 34.9782708, COLLOCATION, forced=[1]),
    Case(
        "cart-pole",
        cart_pole,
        point(1, pi, 0, 0),
        [0, 0, 0, 0],
        2.0,
        28.9723902,
        COLLOCATION + "; the textbook swing-up, 29.4038, is a second minimum",
        B=cart_pole_input,
    ),
    Case(
        "ring-40",
        ring,
        lambda t, x, xp: [sum(x[i] for i in range(40)) / 40 - 0.3],
        [0.0] * 40,
        4.0,
        3.74633321,
        COLLOCATION,
        forced=[0, 10, 20, 30],
    ),
    Case(
        "saturated",
        double_integrator,
        point(0, 0),
        [-1, 0],
        1.0,
        12.5 - 5 * sqrt(15) / 3,
        "closed form (CTProblems.jl)",
        forced=[1],
        bound=5.0,
    ),
    Case(
        "orbit",
        kepler,
        circular_orbit,
        [-42272.67, 0, 0, -5796.72],
        20.0,
        1270754.01,
        COLLOCATION + "; CTProblems.jl's extremal, 2.711523e6, costs more",
        forced=[2, 3],
        starts=32,
    ),
    Case(
        "grushin",
        lambda t, x, xp: [0 * x[0], 0 * x[0]],
        point(-0.01, -1),
        [0, 0],
        1.0,
        3.1165770245,
        "closed form; the PROPT manual gives 3.1165771",
        B=lambda t, x, xp: [[1.0, 0.0], [0.0, x[0]]],
    ),
    Case(
        "maier-stein",
        maier_stein,
        point(0, 0),
        [-1, 0],
        10.0,
        0.340047398,
        COLLOCATION + "; the on-axis path, near 0.5, is a saddle",
    ),
    Case(
        "kramers",
        oscillator(lambda q, xp: q**3 - q, 0.5),
        point(0, 0),
        [-1, 0],
        15.0,
        0.251469767,
        COLLOCATION + "; tends to 0.25 as the duration grows",
        forced=[1],
        starts=16,
    ),
    Case("unstable", linear_pair, lambda t, x, xp: [x[1] - 1.5], [1, 4], 12.0, 37.16204870661, EXACT, forced=[1]),
    Case(
        "lorenz-long",
        lorenz,
        point(-sqrt(72), -sqrt(72), 27),
        [5, 5, 20],
        5.0,
        4.639672,
        COLLOCATION,
        forced=[1],
        starts=32,
        enough=25.0,
    ),
    Case(
        "stiff",
        lambda t, x, xp: [-x[0] + x[1] - x[0] ** 3, -2000 * (x[1] - x[2]), -x[2] - x[0]],
        lambda t, x, xp: [x[0] - 1],
        [0, 0, 0],
        3.0,
        8.15548427,
        COLLOCATION,
        forced=[2],
    ),
    Case(
        "fitzhugh",
        lambda t, x, xp: [10 * (x[0] - x[0] ** 3 - x[1]), x[0] - 3 * x[1]],
        point(0.001, 0),
        [sqrt(2 / 3), sqrt(2 / 27)],
        2.0,
        0.183853606,
        COLLOCATION + "; 0.5988 is a second minimum",
    ),
    Case("barrier-30", double_well, point(1), [-1], 30.0, 0.5, LIMIT),
    Case("barrier-100", double_well, point(0), [-1], 100.0, 0.5, LIMIT),
    Case("maier-stein-50", maier_stein, point(1, 0), [-1, 0], 50.0, 0.3400414, ONE_MESH),
    Case(
        "kramers-80",
        oscillator(lambda q, xp: q**3 - q, 0.3),
        point(1, 0),
        [-1, 0],
        80.0,
        0.150013,
        ONE_MESH,
        forced=[1],
        enough=0.1502,
    ),
    Case(
        "pulse",
        pulsed,
        point(1),
        [0],
        100.0,
        0.01 * (1 - 0.5 * exp(-0.39 + 2e-8)) ** 2 / (1 - exp(-2)),
        EXACT + "; without the pulse, 0.0115652",
    ),
    Case(
        "impact",
        oscillator(lambda q, xp: q + 50 * wall(q), 0.1),
        energy(lambda q, xp: q**2 / 2 + 25 * wall(q) ** 2, 2),
        [0, 1],
        12.14835356,
        0.3,
        EXACT,
        forced=[1],
    ),
    Case(
        "spin-flip",
        lambda t, x, xp: [-x[1], x[0], 0 * x[2]],
        point(0, 0, -1),
        [0, 0, 1],
        10.0,
        0.943925167,
        COLLOCATION,
        B=lambda t, x, xp: [[0.0], [-x[2]], [x[1]]],
    ),
]
CASES = {case.name: case for case in _CASES}
