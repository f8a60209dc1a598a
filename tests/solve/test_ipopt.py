"""Nonlinear problems with costs and inequalities, against IPOPT on a transcription that is written here."""

from functools import partial

import casadi as ca
import jax.numpy as jnp
import numpy as np
import pytest

import jaxres
from jaxres import FreeTime, Problem

from ..helpers import approx, sampled

SEGMENTS, STAGES = 150, 3
# Each function takes its library first, and there is one input.
PROBLEMS = {
    "a pendulum with a speed limit": {
        "dynamics": lambda xp, t, x, F, _: [x[1], 2 * xp.tanh(F[0]) * xp.cos(x[0] / 2) - xp.sin(x[0]) - 0.1 * x[1]],
        "x0": [0, 0],
        "terminal": lambda xp, t, x, _: [x[0] - 1, x[1]],
        "duration": 2.5,
        "running_cost": lambda xp, t, x, F, _: 1 - xp.cos(x[0] - 1),
        "path_inequality": lambda xp, t, x, F, _: x[1] - 0.55,
    },
    "a harvest at a price on time": {
        "dynamics": lambda xp, t, x, F, _: [x[0] * (1 - x[0] / 2 - x[1] / 2 - F[0]), x[1] * (x[0] - 0.6) / 2],
        "x0": [1.5, 0.5],
        "terminal": None,
        "duration": FreeTime(1.0),
        "running_cost": lambda xp, t, x, F, _: 0.3 + x[1] ** 2,
        "terminal_cost": lambda xp, t, x, _: xp.exp(x[1]),
        "terminal_inequality": lambda xp, t, x, _: x[0] - 0.5,
        "bounds": (0, 1.55),
    },
    "a motor with a limit on power": {
        "dynamics": lambda xp, t, x, F, _: [x[1], F[0] - 0.2 * x[1] ** 3 + 0.3 * xp.sin(2 * t)],
        "x0": [0, 0.2],
        "terminal": lambda xp, t, x, _: [x[0] - 2, x[1] - 0.5],
        "duration": 2.0,
        "t0": 1.0,
        "path_inequality": lambda xp, t, x, F, _: F[0] * x[1] - 1.1,
    },
}


def ipopt(dynamics, x0, terminal, duration, t0=0.0, bounds=None, **rest):
    """The least cost and its duration, by Radau collocation on an even mesh."""
    nodes = ca.collocation_points(STAGES, "radau")
    slopes, _, weights = ca.collocation_coeff(nodes)
    opti, free = ca.Opti(), isinstance(duration, FreeTime)
    tau = opti.variable() if free else duration
    if free:
        opti.set_initial(tau, float(duration.guess))
        opti.subject_to(tau >= 0.1)
    t, x, force = ca.SX.sym("t"), ca.SX.sym("x", len(x0)), ca.SX.sym("F")
    running = force**2 / 2 + rest.get("running_cost", lambda *_: 0)(ca, t, x, force, None)
    excess = rest.get("path_inequality", lambda *_: -1)(ca, t, x, force, None)
    along = ca.Function("along", [t, x, force], [ca.vcat(dynamics(ca, t, x, force, None)), running, excess])

    fractions = (np.arange(SEGMENTS)[:, None] + nodes).reshape(1, -1) / SEGMENTS
    states, forces = opti.variable(len(x0), fractions.size), opti.variable(1, fractions.size)
    opti.set_initial(states, np.tile(np.array(x0)[:, None], fractions.size))
    rates, costs, excesses = along(t0 + tau * ca.DM(fractions), states, forces)
    path, width = ca.horzcat(ca.DM(x0), states), tau / SEGMENTS
    for k in range(0, fractions.size, STAGES):
        opti.subject_to(ca.vec(path[:, k : k + STAGES + 1] @ slopes - width * rates[:, k : k + STAGES]) == 0)
    end = ca, t0 + tau, states[:, -1], None
    if terminal is not None:
        opti.subject_to(ca.vcat(terminal(*end)) == 0)
    if "terminal_inequality" in rest:
        opti.subject_to(rest["terminal_inequality"](*end) <= 0)
    if "path_inequality" in rest:
        opti.subject_to(excesses <= 0)
    if bounds is not None:
        opti.subject_to(opti.bounded(bounds[0], forces, bounds[1]))
    opti.minimize(width * costs @ ca.repmat(weights, SEGMENTS, 1) + rest.get("terminal_cost", lambda *_: 0)(*end))
    opti.solver("ipopt", {"print_time": False, "expand": True}, {"print_level": 0, "sb": "yes", "tol": 1e-11})
    found = opti.solve()
    return found.value(opti.f), found.value(tau)


@pytest.mark.parametrize("name", sampled(PROBLEMS, "a pendulum with a speed limit"))
@pytest.mark.slow
def test_agrees_with_ipopt(name):
    parts = PROBLEMS[name]
    problem = Problem(**{key: partial(part, jnp) if callable(part) else part for key, part in parts.items()}, inputs=1)
    solution = jaxres.solve(problem)
    cost, duration = ipopt(**parts)
    assert solution.cost == approx(cost, rel=2e-6)
    assert solution.duration == approx(duration, rel=1e-4)
    assert jaxres.verify(problem, solution).ok
    loose = {key: part for key, part in parts.items() if key not in ("path_inequality", "bounds")}
    assert ipopt(**loose)[0] < cost * (1 - 2e-5)  # So the limit matters.
