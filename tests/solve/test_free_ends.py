"""Nonlinear problems with free ends, parameters and budgets, against IPOPT on a transcription that is written here."""

from functools import partial

import casadi as ca
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import jaxres
from jaxres import Free, FreeTime, Problem

from ..general import still
from ..helpers import approx, sampled

SEGMENTS, STAGES = 100, 3


def van_der_pol(xp, t, x, F, _):
    """In polar coordinates."""
    q, v = x[0] * xp.cos(x[1]), -x[0] * xp.sin(x[1])
    push = (1 - q**2) * v - q + F[0]
    return [v * (q + push) / x[0], (v**2 - q * push) / x[0] ** 2]


def one_turn(xp, t, start, end, _):
    return [end[0] - start[0], end[1] - start[1] - 2 * np.pi]


# Each function takes its library first. There is one input, and `args` is one number.
PROBLEMS = {
    "entrainment": {"dynamics": van_der_pol, "x0": [Free(2.0, min=1), 0.0], "boundary": one_turn, "duration": 5.8},
    "a smaller orbit, with a free period": {
        "dynamics": van_der_pol,
        "x0": [Free(2.0, min=1), 0.0],
        "boundary": one_turn,
        "duration": FreeTime(6.5, min=4, max=9),
        "running_cost": lambda xp, t, x, F, _: 0.1 * (x[0] - 1.5) ** 2,
    },
    "a stiffness to design, and a launch speed on its limit": {
        "dynamics": lambda xp, t, x, F, k: [x[1], F[0] - 0.2 * x[1] - k * xp.sin(x[0])],
        "x0": [0.0, Free(0.0, min=-0.3, max=0.3)],
        "terminal": lambda xp, t, x, k: [x[0] - 1.5, x[1]],
        "duration": 2.0,
        "terminal_cost": lambda xp, t, x, k: (k - 2) ** 2,
        "args": Free(1.0, min=0.1),
    },
    "the greatest response, from the best phase": {
        "dynamics": lambda xp, t, x, F, _: [x[1], F[0] - 0.1 * x[1] - x[0] - 0.3 * x[0] ** 3],
        "x0": [Free(-0.5), Free(0.1)],
        "boundary": lambda xp, t, start, end, _: [start[0] ** 2 + start[1] ** 2 - 0.25],
        "duration": 2.5,
        "terminal_cost": lambda xp, t, x, _: -x[0],
        "effort_weight": 0,
        "max_effort": 0.2,
    },
    "the lowest top speed": {
        "dynamics": lambda xp, t, x, F, _: [x[1], F[0] - xp.sin(x[0])],
        "x0": [0.0, Free(0.0)],
        "terminal": lambda xp, t, x, _: [x[0] - 2, x[1]],
        "duration": 2.0,
        "path_inequality": lambda xp, t, x, F, top: x[1] - top,
        "terminal_cost": lambda xp, t, x, top: top,
        "effort_weight": 0.3,
        "args": Free(2.0),
    },
}


def ipopt(dynamics, x0, duration, args=0.0, effort_weight=1.0, max_effort=None, **given):
    """The least cost, and the duration, start and parameter that give it, by Radau collocation on an even mesh."""
    opti, nodes = ca.Opti(), ca.collocation_points(STAGES, "radau")
    slopes, _, weights = ca.collocation_coeff(nodes)

    def unknown(value):
        if not isinstance(value, Free | FreeTime):
            return ca.MX(value)
        variable = opti.variable()
        opti.set_initial(variable, float(value.guess))
        for limit, sign in (value.min, -1), (value.max, 1):
            if limit is not None:
                opti.subject_to(sign * (variable - float(limit)) <= 0)
        return variable

    def call(name, *point, default=0):
        return given[name](ca, *point) if name in given else default

    point = ca.SX.sym("t"), ca.SX.sym("x", 2), ca.SX.sym("F"), ca.SX.sym("a")
    outputs = ca.vcat(dynamics(ca, *point)), call("running_cost", *point), call("path_inequality", *point, default=-1)
    along = ca.Function("along", point, outputs)
    tau, parameter, start = unknown(duration), unknown(args), ca.vcat(list(map(unknown, x0)))
    guess, turn = [float(getattr(entry, "guess", entry)) for entry in x0], 2 * np.pi * (dynamics is van_der_pol)
    end, effort, cost, width = start, 0, 0, tau / SEGMENTS
    for i in range(SEGMENTS):
        states, forces = opti.variable(2, STAGES), opti.variable(1, STAGES)
        opti.set_initial(states, np.tile([[guess[0]], [guess[1] + turn * i / SEGMENTS]], STAGES))
        rates, running, excess = along(width * (i + ca.DM(nodes).T), states, forces, parameter)
        opti.subject_to(ca.horzcat(end, states) @ slopes == width * rates)
        if "path_inequality" in given:
            opti.subject_to(excess <= 0)
        end, effort, cost = states[:, -1], effort + width * forces**2 @ weights / 2, cost + width * running @ weights
    if "path_inequality" in given:
        opti.subject_to(call("path_inequality", 0, start, None, parameter) <= 0)
    for row in (
        *call("terminal", tau, end, parameter, default=()),
        *call("boundary", tau, start, end, parameter, default=()),
    ):
        opti.subject_to(row == 0)
    if max_effort is not None:
        opti.subject_to(effort <= max_effort)
    cost += effort_weight * effort + call("terminal_cost", tau, end, parameter)
    opti.minimize(cost)
    opti.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes", "tol": 1e-10})
    found = opti.solve()
    return [found.value(part) for part in (cost, tau, start, parameter)]


@pytest.mark.parametrize("name", sampled(list(PROBLEMS), "a stiffness to design, and a launch speed on its limit"))
def test_agrees_with_ipopt(name):
    options = {key: partial(value, jnp) if callable(value) else value for key, value in PROBLEMS[name].items()}
    problem = Problem(**{"terminal": None, "inputs": 1, "args": 0.0} | options)
    solution, (cost, duration, start, parameter) = jaxres.solve(problem), ipopt(**PROBLEMS[name])
    assert solution.cost == approx(cost, rel=1e-5)
    np.testing.assert_allclose(
        [solution.duration, *solution.state(0.0), solution.args], [duration, *start, parameter], atol=1e-3
    )
    report = jaxres.verify(problem, solution)
    assert report.ok, report


def drifting(weight, low=-5.0):
    """ẋ = q + F from x₀ to 1 costs w(1 − q − x₀)²/2 + (q² + x₀²)/2. So q = x₀ = w/(1 + 2w), or twice the cost."""
    return Problem(
        lambda t, x, a: a["q"] + 0 * x,
        [Free(0.0, min=low)],
        lambda t, x, a: x - 1,
        1.0,
        args={"q": Free(0.0), "x0": Free(0.0)},
        boundary=lambda t, start, end, a: start - a["x0"],
        terminal_cost=lambda t, x, a: (a["q"] ** 2 + a["x0"] ** 2) / 2,
        effort_weight=weight,
    )


@pytest.mark.exhaustive
def test_a_sweep_records_the_free_values_and_plots_them(tmp_path):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    weights = np.array([0.5, 1.0, 4.0])
    swept = jaxres.sweep(drifting, {"weight": weights}, store=tmp_path, verify=True)
    best = weights / (1 + 2 * weights)
    assert swept.unknown.values.tolist() == ["x0[0]", "args.q", "args.x0"]
    np.testing.assert_allclose(swept.free, np.column_stack([best] * 3), rtol=1e-5)
    np.testing.assert_allclose(swept.cost, best / 2, rtol=1e-6)
    assert swept.verified.all()
    xr.testing.assert_equal(xr.open_zarr(tmp_path).free.load(), swept.free)
    with pytest.raises(ValueError, match="another problem"):
        jaxres.sweep(partial(drifting, low=-4.0), {"weight": weights}, store=tmp_path, verify=True)
    lines = jaxres.plot.sweep(swept, variable="free").lines
    assert [line.get_label() for line in lines] == ["x0[0]", "args.q", "args.x0"]
    np.testing.assert_allclose(jaxres.plot.sweep(swept, variable="args.q").lines[0].get_ydata(), best, rtol=1e-5)
    pyplot.close("all")


@pytest.mark.exhaustive
def test_a_free_complex_start_in_a_structured_state():
    """The nearest point to 3 + 4i on the unit circle, while a second leaf goes from 0 to 1."""
    problem = Problem(
        lambda t, x, _: jax.tree.map(lambda leaf: still(t, leaf, _), x),
        {"z": Free(1 + 0.2j), "y": 0.0},
        lambda t, x, _: [x["z"] - 3 - 4j, x["y"] - 1],
        1.0,
        boundary=lambda t, start, end, _: (start["z"] * start["z"].conj()).real - 1,
    )
    solution = jaxres.solve(problem)
    assert solution.effort == approx(8.5)
    np.testing.assert_allclose(solution.state(0.0)["z"], 0.6 + 0.8j, atol=1e-5)
    assert "x0.z.imag" in repr(solution)
    assert jaxres.verify(problem, solution).ok


@pytest.mark.exhaustive
def test_a_free_value_has_a_derivative():
    value, slope = jax.value_and_grad(lambda weight: jaxres.solve(drifting(weight)).args["q"])(2.0)
    np.testing.assert_allclose([value, slope], [2 / 5, 1 / 25], rtol=1e-4)
