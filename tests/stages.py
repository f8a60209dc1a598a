"""Nonlinear problems with waveforms, maps and waypoints, each stated once for both jaxres and CasADi.

Their functions take `xp`, which is `jax.numpy` or `casadi`, and a parameter `a`, whose own value is 1.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxres
from jaxres import Free, FreeTime, Steps


class Case(NamedTuple):
    dynamics: Callable  # (xp, t, x, F, a)
    x0: list
    terminal: Callable | None  # (xp, t, x, a)
    duration: float | FreeTime | Steps
    inputs: int = 1
    held: int | None = None
    shapes: Callable | None = None  # (xp, t, a)
    waypoints: tuple = ()
    bounds: tuple | None = None
    running_cost: Callable | None = None
    terminal_cost: Callable | None = None
    path_inequality: Callable | None = None
    terminal_inequality: Callable | None = None
    effort_weight: float = 1.0
    max_effort: float | None = None

    def problem(self, a=1.0):
        def stated(function):
            return None if function is None else lambda *given: function(jnp, *given)

        waveform = None if self.held is None else jaxres.Held(self.held)
        if self.shapes is not None:
            waveform = jaxres.Basis(lambda t: self.shapes(jnp, t, a))
        names = "running_cost", "terminal_cost", "path_inequality", "terminal_inequality"
        return jaxres.Problem(
            stated(self.dynamics),
            self.x0,
            stated(self.terminal),
            self.duration,
            inputs=self.inputs,
            bounds=self.bounds,
            effort_weight=self.effort_weight,
            max_effort=self.max_effort,
            waveform=waveform,
            waypoints=[(time, stated(function)) for time, function in self.waypoints],
            args=a,
            **{name: stated(getattr(self, name)) for name in names},
        )


def duffing(xp, t, x, F, a):
    return [x[1], F[0] - 0.2 * x[1] - x[0] - 0.3 * a * x[0] ** 3]


def pendulum(xp, t, x, F, a):
    return [x[1], F[0] - 0.1 * x[1] - a * xp.sin(x[0])]


def unicycle(xp, t, x, F, a):
    return [F[0] * xp.cos(x[2]) + 0.1 * a, F[0] * xp.sin(x[2]), F[1]]


def henon(xp, k, x, F, a):
    return [1 - 1.4 * a * x[0] ** 2 + x[1] + F[0], 0.3 * x[0] + F[1]]


def harvest(xp, k, x, F, a):
    return [x[0] * xp.exp(0.8 * a * (1 - x[0])) - F[0]]


def kicked(xp, k, x, F, a):
    speed = 0.95 * x[1] - 0.3 * a * xp.sin(x[0]) + F[0] * (1 + 0.02 * k)
    return [x[0] + speed, speed]


def at(*goal):
    return lambda xp, t, x, a: [x[i] - value for i, value in enumerate(goal)]


def sines(xp, t, a):
    return [xp.sin(k * np.pi * t / 6) for k in range(1, 7)]


def tones(xp, t, a):
    return [wave(w * a * t) for w in (0.6, 1.1, 1.7) for wave in (xp.sin, xp.cos)]


def powers(xp, t, a):
    return [t**k for k in range(8)]


def elapsed(xp, t, x, a):
    return 0.2 * t


def speed_limit(xp, t, x, F, a):
    return [x[1] - 0.85]


def power_limit(xp, t, x, F, a):
    return [F[0] * x[1] - 0.62]


RING = Case(duffing, [0, 0], at(1.5, 0), 6.0)
SWING = Case(pendulum, [0, 0], at(np.pi, 0), 6.0)
DRIVE = Case(unicycle, [0, 0, 0], at(2, 1, 0), 4.0, inputs=2)
STOPS = (2.0, at(-0.5)), (4.0, lambda xp, t, x, a: [x[0] ** 2 + x[1] ** 2 - a])
KICKED = Case(kicked, [0, 0], at(2, 0), Steps(20))

CASES = {
    "held": RING._replace(held=12),
    "held-once": RING._replace(held=1, terminal=at(1.5)),
    "held-bounds": RING._replace(held=12, bounds=(-0.75, 0.75)),
    "held-speed": SWING._replace(held=12, bounds=(-1, 1), path_inequality=speed_limit),
    "held-wall": RING._replace(held=6, path_inequality=lambda xp, t, x, F, a: [-0.5 - x[0]]),
    "held-power": SWING._replace(held=12, path_inequality=power_limit),
    "held-free": RING._replace(held=8, duration=FreeTime(5.0), terminal_cost=elapsed),
    "held-costs": DRIVE._replace(
        held=10,
        terminal=None,
        running_cost=lambda xp, t, x, F, a: 0.3 * (x[1] - 0.25 * t) ** 2,
        terminal_inequality=lambda xp, t, x, a: [2 - x[0]],
    ),
    "held-fastest": SWING._replace(
        held=10, duration=FreeTime(4.0), bounds=(-2, 2), terminal_cost=elapsed, effort_weight=0.0
    ),
    "held-budget": RING._replace(
        held=8, terminal=None, terminal_cost=lambda xp, t, x, a: -x[0], effort_weight=0.0, max_effort=0.5
    ),
    "held-start": RING._replace(held=8, x0=[0, Free(0.0, min=-0.3, max=0.3)]),
    "basis": RING._replace(shapes=sines),
    "basis-tones": RING._replace(shapes=tones),
    "basis-powers": DRIVE._replace(shapes=powers),
    "basis-bounds": RING._replace(shapes=tones, bounds=(-0.8, 0.8)),
    "basis-speed": SWING._replace(shapes=sines, path_inequality=speed_limit),
    "basis-free": RING._replace(shapes=tones, duration=FreeTime(5.0), terminal_cost=elapsed),
    "basis-start": RING._replace(shapes=sines, x0=[Free(0.0), 0], running_cost=lambda xp, t, x, F, a: x[0] ** 2),
    "waypoints": RING._replace(waypoints=STOPS),
    "waypoints-alone": RING._replace(waypoints=STOPS, terminal=None),
    "waypoints-limits": RING._replace(
        waypoints=STOPS, bounds=(-1.0, 1.0), path_inequality=lambda xp, t, x, F, a: [x[1] - 1.1]
    ),
    "waypoints-free": RING._replace(waypoints=STOPS, duration=FreeTime(6.0), terminal_cost=elapsed),
    "waypoints-held": DRIVE._replace(held=10, waypoints=((2.0, at(1, 1)), (1.0, at(0.5)))),
    "waypoints-basis": RING._replace(shapes=tones, waypoints=STOPS, duration=FreeTime(6.0), terminal_cost=elapsed),
    "map": KICKED,
    "map-henon": Case(henon, [0.1, 0.1], at(0.63, 0.19), Steps(8), inputs=2),
    "map-limits": KICKED._replace(bounds=(-0.2, 0.2), path_inequality=lambda xp, k, x, F, a: [x[1] - 0.45]),
    "map-harvest": Case(
        harvest,
        [0.3],
        None,
        Steps(15),
        bounds=(0, 0.5),
        running_cost=lambda xp, k, x, F, a: -(0.9**k) * F[0],
        terminal_inequality=lambda xp, k, x, a: [0.6 - x[0]],
        effort_weight=0.0,
    ),
    "map-waypoints": KICKED._replace(waypoints=((7, at(-0.8)),), x0=[0, Free(0.0, min=-0.1, max=0.1)]),
}


def _edges(case, duration, segments):
    """On each waypoint, and on each sample. Only what follows the last waypoint stretches with a free duration."""
    if isinstance(case.duration, Steps):
        return list(range(case.duration.count + 1))
    guess = float(getattr(case.duration, "guess", case.duration))
    anchor = max((time for time, _ in case.waypoints), default=0)
    times = np.linspace(0, guess, segments + 1)
    return [t if t <= anchor else anchor + (t - anchor) / (guess - anchor) * (duration - anchor) for t in times]


def by_ipopt(case, guess=None, segments=120, substeps=4, a=1.0):
    """A function that gives the least cost, by multiple shooting with Runge–Kutta steps. The number of `segments` must
    put an edge on each sample and each waypoint. Where F has no form, it is a parabola on each segment.

    It starts from the solution `guess`, or else with no forcing from a straight line between x0 and itself.
    """
    import casadi as ca

    is_map, opti = isinstance(case.duration, Steps), ca.Opti()
    length = case.duration.count if is_map else float(getattr(case.duration, "guess", case.duration))
    duration = opti.variable() if isinstance(case.duration, FreeTime) else length
    edges, d, p = _edges(case, duration, segments), len(case.x0), case.inputs
    n = len(edges) - 1

    def shapes(t, fraction):
        if case.shapes is not None:
            return ca.vertcat(*case.shapes(ca, t, a))
        return ca.vertcat(1) if is_map or case.held else ca.vertcat(1, fraction, fraction**2)

    t, width, x = ca.SX.sym("t"), ca.SX.sym("width"), ca.SX.sym("x", d)
    c = ca.SX.sym("c", p, shapes(t, t).numel())

    def rates(fraction, y):
        """Of the state, the effort and the running cost."""
        now = t + fraction * width
        force = c @ shapes(now, fraction)
        cost = case.running_cost(ca, now, y, force, a) if case.running_cost else 0
        return ca.vertcat(*case.dynamics(ca, now, y, force, a), ca.sumsqr(force) / 2, cost)

    def limits(fraction, y):
        now = t + fraction * width
        force = c @ shapes(now, fraction)
        rows = case.path_inequality(ca, now, y, force, a) if case.path_inequality else []
        return [*rows, *([] if case.bounds is None else [case.bounds[0] - force, force - case.bounds[1]])]

    y, h = ca.vertcat(x, 0, 0), 1 / substeps
    excess = limits(0, y)
    for i in range(0 if is_map else substeps):
        k1 = width * rates(i * h, y)
        k2 = width * rates((i + 0.5) * h, y + h / 2 * k1)
        k3 = width * rates((i + 0.5) * h, y + h / 2 * k2)
        k4 = width * rates((i + 1) * h, y + h * k3)
        y = y + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
        excess += limits((i + 1) * h, y)
    step = ca.Function("step", [t, width, x, c], [rates(0, y) if is_map else y, ca.vertcat(*excess)])

    count = 1 if case.shapes else case.held or n
    states, weights = opti.variable(d, n + 1), [opti.variable(*c.shape) for _ in range(count)]
    times = ca.horzcat(*edges)
    ends, excess = step.map(n)(
        times[:-1], times[1:] - times[:-1], states[:, :-1], ca.horzcat(*(weights[k * count // n] for k in range(n)))
    )
    opti.subject_to(ends[:d, :] == states[:, 1:])
    if excess.numel():
        opti.subject_to(ca.vec(excess) <= 0)
    for i, start in enumerate(case.x0):
        if not isinstance(start, Free):
            opti.subject_to(states[i, 0] == start)
        elif start.min is not None:
            opti.subject_to(opti.bounded(float(start.min), states[i, 0], float(start.max)))
    for time, function in (*case.waypoints, (length, case.terminal)):
        if function is not None:
            k = round(time / length * n)
            opti.subject_to(ca.vertcat(*function(ca, edges[k], states[:, k], a)) == 0)
    if case.terminal_inequality:
        opti.subject_to(ca.vertcat(*case.terminal_inequality(ca, duration, states[:, -1], a)) <= 0)
    effort, running = ca.sum2(ends[d, :]), ca.sum2(ends[d + 1, :])
    if case.max_effort:
        opti.subject_to(effort <= case.max_effort)
    final = case.terminal_cost(ca, duration, states[:, -1], a) if case.terminal_cost else 0
    opti.minimize(case.effort_weight * effort + running + final)

    found = length if guess is None else float(guess.duration)
    if isinstance(case.duration, FreeTime):
        opti.set_initial(duration, found)
        opti.subject_to(duration >= max((time for time, _ in case.waypoints), default=0) + 0.01)
    if guess is None:
        opti.set_initial(states, np.tile([[float(getattr(start, "guess", start))] for start in case.x0], n + 1))
    else:
        known = np.array(_edges(case, found, segments), float)
        opti.set_initial(states, np.asarray(guess.state(known)).T)
        levels = np.asarray(guess.forcing(known[: -1 : n // count] + 1e-9 * (not is_map)))
        for weight, level in zip(weights, levels, strict=True):
            opti.set_initial(*((weight, np.asarray(guess.coefficients).T) if case.shapes else (weight[:, 0], level)))
    options = {"print_level": 0, "sb": "yes", "tol": 1e-9, "bound_relax_factor": 0, "max_iter": 500}
    opti.solver("ipopt", {"print_time": False, "expand": True}, options | ({} if guess is None else {"mu_init": 1e-5}))
    return lambda: float(opti.solve().value(opti.f))
