"""The field's standard problems, each written once for any array library, which its functions take first.

The least costs are closed forms, or IPOPT's on fine meshes: `benchmarks/standard.py` works those out again.
"""

from collections.abc import Callable
from functools import partial
from math import exp, inf, log, pi, sqrt
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxres import FreeTime, Problem

DEGREE = pi / 180
TARIFF = 22, 21, 19, 19, 20, 24, 31, 36, 33, 27, 20, 14, 11, 11, 13, 18, 26, 35, 42, 40, 33, 28, 25, 23


class Standard(NamedTuple):
    source: str
    cost: float
    dynamics: Callable
    x0: list
    duration: Any
    terminal: Callable | None = None
    options: dict = {}  # noqa: RUF012

    def problem(self):
        def traced(part):
            return partial(part, jnp) if callable(part) else part

        options = {"inputs": 1} | {name: traced(part) for name, part in self.options.items()}
        return Problem(traced(self.dynamics), self.x0, traced(self.terminal), self.duration, **options)


def standard(source, cost, dynamics, x0, duration, terminal=None, **options):
    return Standard(source, cost, dynamics, x0, duration, terminal, options)


def at(*goal):
    """None leaves a component free."""
    return lambda xp, t, x, _: [x[i] - value for i, value in enumerate(goal) if value is not None]


def elapsed(xp, t, x, _):
    return t


def point_mass(xp, t, x, F, _):
    return [x[1], F[0]]


def robot_arm(xp, t, x, F, _):
    inertia = ((5 - x[0]) ** 3 + x[0] ** 3) / 3
    return [x[3], x[4], x[5], F[0] / 5, F[1] / (inertia * xp.sin(x[2]) ** 2), F[2] / inertia]


def reentry(xp, t, x, F, _):
    """Height, longitude, latitude, speed, climb and heading, by the angles of attack and bank. In feet and seconds."""
    latitude, speed, climb, heading = x[2], x[3], x[4], x[5]
    radius, attack = 20902900 + x[0], F[0] / DEGREE
    gravity, turning = 0.14076539e17 / radius**2, speed * xp.cos(climb) / radius
    pressure = 0.002378 * xp.exp(-x[0] / 23800) * speed**2 / 2 * 2690 / (203000 / 32.174)
    lift = pressure * (0.029244 * attack - 0.20704)
    drag = pressure * (0.07854 - 0.61592e-2 * attack + 0.621408e-3 * attack**2)
    return [
        speed * xp.sin(climb),
        turning * xp.sin(heading) / xp.cos(latitude),
        turning * xp.cos(heading),
        -drag - gravity * xp.sin(climb),
        (lift * xp.cos(F[1]) - gravity * xp.cos(climb)) / speed + turning,
        lift * xp.sin(F[1]) / (speed * xp.cos(climb)) + turning * xp.sin(heading) * xp.tan(latitude),
    ]


def low_thrust(xp, t, x, F, _):
    thrust = 0.1405 / (1 - 0.0749 * t)
    return [x[1], x[2] ** 2 / x[0] - 1 / x[0] ** 2 + thrust * xp.sin(F[0]), thrust * xp.cos(F[0]) - x[1] * x[2] / x[0]]


def rocket(xp, t, x, F, _):
    return [x[1], (F[0] - 310 * x[1] ** 2 * xp.exp(500 * (1 - x[0]))) / x[2] - 1 / x[0] ** 2, -2 * F[0]]


def bill(xp, t, x, F, _):
    rises = (rise * xp.where(t >= hour, 1.0, 0.0) for hour, rise in enumerate(np.diff(TARIFF).tolist(), 1))
    return F[0] * (TARIFF[0] + sum(rises))


def infection(xp, t, x, F, _):
    caught = 0.3 * (1 - F[0]) * x[0] * x[1]
    return [-caught, caught - 0.1 * x[1], F[0]]


def tumour(xp, t, x, F, _):
    vessels = x[1] * (5.85 - 0.02 - 0.00873 * x[0] ** (2 / 3) - 0.15 * F[0])
    return [-0.084 * x[0] * xp.log(x[0] / x[1]), vessels, F[0]]


def batch_reactor(xp, t, x, F, _):
    first, second = 4000 * xp.exp(-2500 / F[0]) * x[0] ** 2, 620000 * xp.exp(-5000 / F[0]) * x[1]
    return [-first, first - second]


def fuller(cost, price, weight):
    options = {"bounds": (-1, 1), "running_cost": lambda xp, t, x, F, _: price * x[0] ** 2, "effort_weight": weight}
    return standard("Fuller; Bocop", cost, point_mass, [0, 1], 3.5, at(0, 0), **options)


_CARRYING = ((5.85 - 0.02) / 0.00873) ** 1.5
STANDARD = {
    "van-der-pol": standard(
        "Bocop", 1.04780691, lambda xp, t, x, F, _: [x[1], (1 - x[0] ** 2) * x[1] - x[0] + F[0]], [1, 0], 2,
        running_cost=lambda xp, t, x, F, _: (x[0] ** 2 + x[1] ** 2) / 2,
    ),
    "robbins": standard(
        "Robbins; Bocop", 19.43178, lambda xp, t, x, F, _: [x[1], x[2], F[0]], [1, -2, 0], 10, at(0, 0, 0),
        running_cost=lambda xp, t, x, F, _: 3 * x[0], path_inequality=lambda xp, t, x, F, _: [-x[0]],
    ),
    "electric-vehicle": standard(
        "Petit and Sciarretta", 1228580.29,
        lambda xp, t, x, F, _: [x[1], F[0] - 1e-3 * x[1] ** 2 - 3.1 - 0.4 * x[0] + x[0] ** 2 - 0.1 * x[0] ** 3],
        [0, 0], 1, at(10, 0), effort_weight=2000,
        running_cost=lambda xp, t, x, F, _: 1000 * F[0] * x[1], path_inequality=lambda xp, t, x, F, _: [-x[0], -x[1]],
    ),
    "brachistochrone": standard(
        "closed form", sqrt(pi / 32.174),
        lambda xp, t, x, F, _: [x[2] * xp.cos(F[0]), x[2] * xp.sin(F[0]), 32.174 * xp.sin(F[0])],
        [0, 0, 0], FreeTime(1.0), at(1), bounds=(0, pi / 2), terminal_cost=elapsed, effort_weight=0,
    ),
    "orbit-raising": standard(
        "Bryson and Ho", -1.5252777, low_thrust, [1, 0, 1], 3.32, lambda xp, t, x, _: [x[1], x[2] - x[0] ** -0.5],
        terminal_cost=lambda xp, t, x, _: -x[0], effort_weight=0,
    ),
    "chain": standard(
        "COPS", 5.0684801, lambda xp, t, x, F, _: [F[0], xp.sqrt(1 + F[0] ** 2)], [1, 0], 1, at(3, 4),
        running_cost=lambda xp, t, x, F, _: x[0] * xp.sqrt(1 + F[0] ** 2), effort_weight=0,
    ),
    "shuttle": standard(
        "Betts", -34.141184, reentry, [260000, 0, 0, 25600, -DEGREE, 90 * DEGREE], FreeTime(2000.0),
        at(80000, None, None, 2500, -5 * DEGREE), inputs=2,
        bounds=([-90 * DEGREE, -89 * DEGREE], [90 * DEGREE, DEGREE]),
        terminal_cost=lambda xp, t, x, _: -x[2] / DEGREE, effort_weight=0,
    ),
    "robot-arm": standard(
        "COPS", 9.140912, robot_arm, [4.5, 0, pi / 4, 0, 0, 0], FreeTime(10.0), at(4.5, 2 * pi / 3, pi / 4, 0, 0, 0),
        inputs=3, bounds=(-1, 1), terminal_cost=elapsed, effort_weight=0,
        path_inequality=lambda xp, t, x, F, _: [-x[0], x[0] - 5, -pi - x[1], x[1] - pi, -x[2], x[2] - pi],
    ),
    "goddard": standard(
        "COPS", -0.01283692, rocket, [1, 0, 1], FreeTime(0.3), at(None, None, 0.6), bounds=(0, 3.5), effort_weight=0,
        terminal_cost=lambda xp, t, x, _: 1 - x[0],
        path_inequality=lambda xp, t, x, F, _: [1 - x[0], -x[1], 0.6 - x[2]],
    ),
    "fishing": standard(
        "mintOC", 1.344081, lambda xp, t, x, F, _: [x[0] * (1 - x[1] - 0.4 * F[0]), x[1] * (x[0] - 1 - 0.2 * F[0])],
        [0.5, 0.7], 12, bounds=(0, 1), effort_weight=0,
        running_cost=lambda xp, t, x, F, _: (x[0] - 1) ** 2 + (x[1] - 1) ** 2,
    ),
    "fuller": fuller(0.2683938, 1, 0),
    "fuller-with-effort": fuller(2685.3024, 1e4, 1),
    "battery": standard(
        "a tariff by the hour", -372.6, lambda xp, t, x, F, _: [F[0]], [5], 24, at(5), bounds=(-3, 3),
        effort_weight=0.2, running_cost=bill, path_inequality=lambda xp, t, x, F, _: [-x[0], x[0] - 10],
        jump_ts=np.arange(1, 24),
    ),
    "consumption": standard(
        "closed form", 100 * (1 - exp(-0.1)) * log(1 - exp(-0.1)) - 400 * (1 - 1.1 * exp(-0.1)),
        lambda xp, t, x, F, _: [0.05 * x[0] - F[0]], [100], 10, at(0), bounds=(0, inf), effort_weight=0,
        running_cost=lambda xp, t, x, F, _: -xp.exp(-0.01 * t) * xp.log(F[0]),
    ),
    "epidemic": standard(
        "SIR, with a limit on lockdown", 91.39628, infection, [0.99, 0.01, 0], 150, bounds=(0, 0.7),
        running_cost=lambda xp, t, x, F, _: 100 * x[1] ** 2, terminal_inequality=lambda xp, t, x, _: [x[2] - 15],
    ),
    "open-qubit": standard(
        "Bloch's equations", 0.0905246,
        lambda xp, t, x, F, _: [-x[1] - x[0] / 40, x[0] - F[0] * x[2] - x[1] / 40, F[0] * x[1] - (x[2] + 1) / 20],
        [0, 0, -1], 10, bounds=(-1, 1), terminal_cost=lambda xp, t, x, _: (1 - x[2]) / 2, effort_weight=0.01,
    ),
    "moon-lander": standard(
        "closed form", 2 * sqrt(17), lambda xp, t, x, F, _: [x[1], F[0] - 1.5], [10, -2], FreeTime(5.0), at(0, 0),
        bounds=(0, 3), running_cost=lambda xp, t, x, F, _: F[0], effort_weight=0,
    ),
    "steering": standard(
        "COPS", 0.55457088, lambda xp, t, x, F, _: [x[2], x[3], 100 * xp.cos(F[0]), 100 * xp.sin(F[0])], [0, 0, 0, 0],
        FreeTime(1.0), at(None, 5, 45, 0), bounds=(-pi / 2, pi / 2), terminal_cost=elapsed, effort_weight=0,
    ),
    "catalyst": standard(
        "COPS", -0.04805569,
        lambda xp, t, x, F, _: [F[0] * (10 * x[1] - x[0]), F[0] * (x[0] - 10 * x[1]) - (1 - F[0]) * x[1]], [1, 0], 1,
        bounds=(0, 1), terminal_cost=lambda xp, t, x, _: x[0] + x[1] - 1, effort_weight=0,
    ),
    "rayleigh": standard(
        "Betts", 44.720939, lambda xp, t, x, F, _: [x[1], x[1] * (1.4 - 0.14 * x[1] ** 2) - x[0] + 4 * F[0]], [-5, -5],
        4.5, at(0, 0), bounds=(-1, 1), running_cost=lambda xp, t, x, F, _: x[0] ** 2, effort_weight=2,
    ),
    "tumour": standard(
        "Betts", 7571.67, tumour, [_CARRYING / 2, _CARRYING / 4, 0], FreeTime(1.0), bounds=(0, 75), effort_weight=0,
        terminal_cost=lambda xp, t, x, _: x[0], terminal_inequality=lambda xp, t, x, _: [x[2] - 15],
    ),
    "moving-limit": standard(
        "Jacobson and Lele", 0.16982, lambda xp, t, x, F, _: [x[1], F[0] - x[1]], [0, -1], 1, effort_weight=0.01,
        running_cost=lambda xp, t, x, F, _: x[0] ** 2 + x[1] ** 2,
        path_inequality=lambda xp, t, x, F, _: [x[1] - 8 * (t - 0.5) ** 2 + 0.5],
    ),
    "batch-reactor": standard(
        "Ray", -0.610803, batch_reactor, [1, 0], 1, bounds=(298, 398), terminal_cost=lambda xp, t, x, _: -x[1],
        effort_weight=0,
    ),
}  # fmt: skip
