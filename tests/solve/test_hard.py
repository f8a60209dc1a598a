"""Saddles, long horizons, large systems, and problems that have no answer."""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxres
from jaxres import RESULTS, FreeTime, Problem, systems

from ..cases import CASES
from ..helpers import approx, linear, maier_stein, run_python, sampled, slide


@pytest.mark.parametrize("method", [None, jaxres.Direct(max_steps=3000)], ids=["plain", "direct"])
def test_saddle_is_reported_and_left(method):
    # With β = 0 the path on the axis is the minimum. It is stationary for every β, and a saddle for large ones.
    on_axis = jaxres.solve(maier_stein(beta=0.0), method)
    assert method is None or on_axis.method == "Direct"
    assert on_axis.effort == approx(0.5, rel=1e-3)
    report = jaxres.verify(maier_stein(), on_axis)
    assert [name for name, passed in report.passed.items() if not passed] == ["curvature"]
    assert report.curvature < -0.1
    solution = jaxres.solve(maier_stein(), guess=on_axis)
    assert solution.effort == approx(0.340047398, rel=1e-6)


@pytest.mark.exhaustive
def test_two_hundred_periods():
    eta, periods = 0.005, 200
    solution = jaxres.solve(systems.duffing(beta=0.2, eta=eta, x0=[0.3, 0], energy=1, duration=2 * np.pi * periods))
    # No forcing beats 2η(E − E₀), and after a long wait the first energy has all but gone.
    assert 2 * eta * (1 - 0.0454) < solution.effort < 2 * eta * 1.002


def test_a_thousand_states():
    size = 1000
    rates = np.linspace(0.5, 1.5, size)
    problem = Problem(
        lambda t, x, _: -rates * x, np.zeros(size), lambda t, x, _: x.mean() - 1, 2, forced=range(0, size, 2)
    )
    solution = jaxres.solve(problem)
    gramian = np.sum(-np.expm1(-4 * rates[::2]) / (2 * rates[::2])) / size**2
    assert solution.effort == approx(0.5 / gramian, rel=1e-6)
    report = jaxres.verify(problem, solution)
    assert report.ok
    assert report.displacement.shape[1:] == (size, 4)
    assert report.curvature == approx(1)


def explosive(gain):
    """Unforced, x is infinite at t = 1."""
    return Problem(lambda t, x, _: x**2, 1, lambda t, x, _: x - 1, 3, input_matrix=gain)


def test_blow_up_that_forcing_can_prevent():
    solution = jaxres.solve(explosive(1))
    times = np.linspace(0, 3, 7)
    x, force = solution.state(times)[:, 0], solution.forcing(times)[:, 0]
    assert x[-1] == approx(1)
    np.testing.assert_allclose(force * x**2 + force**2 / 2, force[0] + force[0] ** 2 / 2, rtol=1e-4)  # H is constant.


def test_mesh_concentrates_on_a_spike():
    def gate(t, x, _):
        return [[jnp.exp(-(((t - 0.6) / 0.01) ** 2))]]

    solution = jaxres.solve(Problem(lambda t, x, _: 0 * x, 0, lambda t, x, _: x - 1, 1, input_matrix=gate))
    assert solution.effort == approx(0.5 / (0.01 * np.sqrt(np.pi / 2)), rel=1e-6)
    assert np.mean(abs(solution.mesh - 0.6) < 0.05) > 0.2


DECAY = -np.eye(2)
IMPOSSIBLE = {
    "uncontrollable": (lambda: linear(DECAY, [0, 1], [1, 0], [2, 0], 1), RESULTS.unreachable),
    "contradictory": (lambda: linear(DECAY, [1, 1], [0, 0], [1, 2], 1), RESULTS.unreachable),
    "no such target": (lambda: systems.duffing(energy=-1), RESULTS.unreachable),
    "bounds too tight": (lambda: slide(3), RESULTS.out_of_reach),
    "from rest in a well": (lambda: systems.harmonic(x0=[0, 0]), RESULTS.no_finite_optimum),
    "starts on the target": (lambda: systems.harmonic(energy=2.00005), RESULTS.duration_vanishes),
    "ever slower": (lambda: slide(1.0, FreeTime(1)), RESULTS.no_finite_optimum),
    "blow-up": (lambda: explosive(0), RESULTS.non_finite),
}


@pytest.mark.parametrize(
    "name",
    sampled(
        IMPOSSIBLE,
        *IMPOSSIBLE.keys() - {"no such target", "ever slower", "from rest in a well"},
        lengthy=["from rest in a well"],
    ),
)
@pytest.mark.slow
def test_impossible_problem_names_its_cause(name):
    problem, result = IMPOSSIBLE[name]
    with pytest.raises(jaxres.SolveError) as caught:
        jaxres.solve(problem())
    assert RESULTS[result] in str(caught.value)
    assert not caught.value.solution.success


def test_target_with_no_derivative_at_rest():
    solution = jaxres.solve(
        Problem(lambda t, x, _: -x * np.array([1, 2]), [0, 0], lambda t, x, _: jnp.linalg.norm(x) - 1, 1)
    )
    assert solution.effort == approx(1 / (1 - np.exp(-2)), rel=1e-6)


def test_redundant_constraints_solve():
    solution = jaxres.solve(linear(DECAY, [1, 1], [0, 0], [1, 1], 1))
    assert solution.effort == approx(1 / (1 - np.exp(-2)), rel=1e-6)


@pytest.mark.slow
def test_starts_are_seeded_and_list_their_minima():
    problem = systems.lorenz()
    first, again = (jaxres.solve(problem, starts=12, key=jax.random.key(3)) for _ in range(2))
    efforts = [float(minimum.effort) for minimum in first.minima]
    assert efforts == [float(minimum.effort) for minimum in again.minima]
    assert efforts[0] == approx(34.9782708, rel=1e-6)
    assert len(efforts) > 1
    assert min(np.diff(efforts)) > 0


@pytest.mark.exhaustive
def test_many_states_compile_in_little_memory_at_full_optimisation():
    """`--hurry` turns off the passes in which XLA can take tens of gigabytes."""
    output = run_python(
        """
        import os, threading, time, jax, jaxres, psutil
        from tests.cases import CASES
        jax.config.update("jax_enable_x64", True)
        def watch():
            while psutil.Process().memory_info().rss < 2e9:
                time.sleep(0.1)
            os._exit(1)
        threading.Thread(target=watch, daemon=True).start()
        print(jaxres.solve(CASES["ring-40"].problem()).effort)
        """,
        env=os.environ | {"XLA_FLAGS": ""},
    )
    assert float(output) == approx(CASES["ring-40"].effort, rel=1e-6)
