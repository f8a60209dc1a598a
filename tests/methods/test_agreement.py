"""Direct, indirect and analytic answers, as a grid; and the closed forms against SciPy and published values."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxres
from jaxres import Direct, FreeTime, Indirect, analytic, systems

from ..cases import CASES
from ..helpers import approx, linear, sampled

PAIR = [[1.3, 0.2], [0.2, 1.3]], [0, 1], [1, 4]
PROBLEMS = {
    "underdamped": (systems.harmonic, analytic.harmonic, {}),
    "critical": (systems.harmonic, analytic.harmonic, {"omega": 1.0, "eta": 2.0}),
    "overdamped": (systems.harmonic, analytic.harmonic, {"omega": 1.0, "eta": 3.0}),
    "unforced": (systems.harmonic, analytic.harmonic, {"energy": 1.0}),
    "isotonic": (systems.isotonic, lambda: analytic.oscillator(lambda x: 2 * x**2 + 1 / x**2), {}),
    "linear pair": (systems.linear_pair, analytic.linear_pair, {}),
    "unstable": (lambda: linear(*PAIR, [0, 0], 9), lambda: analytic.linear(*PAIR, [0, 0], 9), {}),
}


@pytest.mark.parametrize("name", sampled(PROBLEMS, "underdamped", "unforced"))
@pytest.mark.parametrize(
    ("method", "effort", "rest"), [(Direct(), 1e-6, 1e-3), (Indirect(), 1e-9, 1e-6)], ids=["direct", "indirect"]
)
def test_grid(name, method, effort, rest):
    family, exact, options = PROBLEMS[name]
    solution = jaxres.solve(family(**options), method)
    errors = analytic.compare(solution, exact(**options))
    assert solution.method == type(method).__name__
    assert errors["effort"] < effort
    assert max(errors.values()) < rest


@pytest.mark.exhaustive
def test_closed_forms_match_known_values():
    for exact, name in [
        (analytic.harmonic(), "harmonic"),
        (PROBLEMS["isotonic"][1](), "isotonic"),
        (analytic.linear_pair(), "linear-pair"),
        (analytic.linear(*PAIR, 1.5, FreeTime(2), output_matrix=[0, 1]), "linear-pair"),
    ]:
        assert (exact.effort, exact.duration) == approx((CASES[name].effort, CASES[name].tau), rel=1e-10)
    assert analytic.linear_pair(duration=12).effort == approx(CASES["unstable"].effort, rel=1e-10)


@pytest.mark.parametrize("eta", sampled([0.3, 4.0, 4 + 1e-9, 6.0], 0.3))
def test_harmonic_displacement_and_its_invariant(eta):
    exact, initial = analytic.harmonic(eta=eta), [0.3, -0.7]
    times = np.linspace(0, exact.duration, 9)
    free = solve_ivp(
        lambda t, e: [e[1], -eta * e[1] - 4 * e[0]], times[[0, -1]], initial, t_eval=times, rtol=1e-11, atol=1e-12
    )
    np.testing.assert_allclose(exact.displacement(times, initial), free.y.T, atol=1e-9)
    np.testing.assert_allclose(
        np.sum(free.y.T * exact.effective_forcing(times), axis=1), exact.conserved(initial), rtol=1e-8
    )
    assert exact.conserved(initial) == approx(2 * eta * (4 * 0.3 - 0.01 * 0.7))


@pytest.mark.parametrize(
    ("family", "name"),
    [(systems.coupled_oscillators, "one-of-two"), (systems.lorenz, "lorenz"), (systems.duffing, "duffing")],
)
def test_ready_families_are_the_reference_problems(family, name):
    problem, case = family(), CASES[name]
    x = np.random.default_rng(0).normal(size=len(case.x0))
    np.testing.assert_allclose(problem.dynamics(0, x, problem.args), case.f(0, x, np))
    np.testing.assert_allclose(problem.terminal(0, x, problem.args), case.K(0, x, np)[0])
    assert (list(problem.x0), problem.duration, list(problem.forced)) == (case.x0, case.duration, case.forced)
