"""Problems that many tests share, so that each compiles once, and checks that use only SciPy."""

import subprocess
import sys
import textwrap
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxres

DUFFING_EFFORT = 1.93324059  # Radau collocation with IPOPT.


def approx(expected, **tolerances):
    """`pytest.approx` that also takes JAX scalars."""
    return pytest.approx(jax.tree.map(float, expected), **tolerances)


def sampled(values, *quick, lengthy=()):
    """Parameters of which a plain `pytest` runs only the `quick` ones, and CI all but the `lengthy` ones."""
    assert all(value in values for value in (*quick, *lengthy))

    def marks(value):
        return [] if value in quick else [pytest.mark.exhaustive, *[pytest.mark.lengthy] * (value in lengthy)]

    return [pytest.param(value, marks=marks(value)) for value in values]


def rationed(values, *in_ci):
    """Parameters of which CI runs only these."""
    assert all(value in values for value in in_ci)
    return [pytest.param(value, marks=() if value in in_ci else pytest.mark.lengthy) for value in values]


def linear(a, b, x0, target, duration, weights=1.0, **options):
    """ẋ = Ax + BF to `weights` * (x − target) = 0."""
    return jaxres.Problem(
        lambda t, x, args: args[0] @ x,
        x0,
        lambda t, x, args: args[2] * (x - args[1]),
        duration,
        input_matrix=b,
        args=(np.asarray(a, float), np.asarray(target, float), weights * np.ones(len(x0))),
        **options,
    )


def slide(bound, duration=1.0):
    """The double integrator from (−1, 0) to rest at 0, with |F| ≤ `bound`."""
    return jaxres.Problem(
        lambda t, x, _: [x[1], 0], [-1, 0], lambda t, x, _: x, duration, forced=[1], bounds=(-bound, bound)
    )


def slide_effort(bound):
    """Exact for 4 < bound < 6, where F saturates at both ends."""
    return bound**2 / 2 * (1 - 2 / 3 * (3 - 12 / bound) ** 0.5)


def maier_stein(beta=10.0, duration=10.0):
    def dynamics(t, x, beta):
        return jnp.array([x[0] - x[0] ** 3 - beta * x[0] * x[1] ** 2, -(1 + x[0] ** 2) * x[1]])

    return jaxres.Problem(dynamics, [-1, 0], lambda t, x, _: x, duration, args=beta)


def replay_errors(solution, rate, terminal, x0, windows=20):
    """Integrates the returned forcing with SciPy, window by window: the errors in the state, target and effort."""
    tau = float(solution.duration)
    edges = np.linspace(0, tau, windows + 1)
    states = np.array(solution.state(edges))
    scale = np.maximum(abs(states).max(0), 1e-6 * abs(states).max())
    times = np.linspace(0, tau, 40_001)
    forces = np.array(solution.forcing(times))

    def scaled(s, y):
        t = edges[:-1] + s * tau / windows
        push = np.array([np.interp(t, times, column) for column in forces.T])
        return (
            (np.array(rate(t, y.reshape(-1, windows) * scale[:, None], push)) / scale[:, None]).ravel() * tau / windows
        )

    starts = np.vstack([x0, states[1:-1]]) / scale
    ends = (
        solve_ivp(scaled, (0, 1), starts.T.ravel(), rtol=1e-9, atol=1e-9, max_step=0.002)
        .y[:, -1]
        .reshape(-1, windows)
        .T
    )
    gap = np.array(terminal(tau, states[-1]))
    reach = sum(abs(np.array(terminal(tau, states[-1] + 1e-6 * move)) - gap) for move in np.diag(scale)) * 1e6
    effort = np.trapezoid((forces**2).sum(1), times) / 2
    return abs(ends - states[1:] / scale).max(), abs(gap / reach).max(), abs(effort / float(solution.effort) - 1)


def failed(report):
    assert not report.ok
    return {name for name, passed in report.passed.items() if not passed}


class Curves:
    """The face of a solution, from functions of an array of times."""

    def __init__(self, mesh, multiplier, effort, forcing, state, costate):
        self.mesh, self.duration, self.multiplier, self.effort = mesh, mesh[-1], jnp.atleast_1d(multiplier), effort
        self.forcing, self.state, self.effective_forcing = forcing, state, costate


def assert_ready_for_cuda(function):
    text = jax.export.export(jax.jit(jax.vmap(function)), platforms=["cuda"])(np.ones(4)).mlir_module()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products
    assert all("HIGHEST" in line for line in products)
    assert "callback" not in text


def python(code, **options):
    """Starts `code` in a fresh interpreter, from which `tests` can be imported."""
    command = [sys.executable, "-c", textwrap.dedent(code)]
    return subprocess.Popen(
        command, cwd=Path(__file__).parents[1], text=True, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, **options
    )


def run_python(code, **options):
    with python(code, **options) as process:
        output = process.communicate()[0]
    assert process.returncode == 0, output
    return output
