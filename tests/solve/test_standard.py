"""The field's standard problems, and what the interior-point method must get right whatever their form."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxres
from jaxres import RESULTS, Collocation, Direct, FreeTime, Problem, systems

from ..cases import CASES
from ..general import still, to
from ..helpers import approx, run_python, sampled
from ..standard import STANDARD


def assert_costs(problem, cost, method=None, rel=1e-5):
    solution = jaxres.solve(problem, method)
    assert solution.method == "Collocation"
    assert solution.cost == approx(cost, rel=rel)
    report = jaxres.verify(problem, solution)
    assert report.ok, report
    return solution


@pytest.mark.parametrize("name", sampled(STANDARD, "catalyst"))
def test_standard_problem(name):
    assert_costs(STANDARD[name].problem(), STANDARD[name].cost)


@pytest.mark.parametrize("name", sampled(["harmonic", "isotonic"], "harmonic"))
def test_a_shelf_is_no_minimum(name):
    """Each guess has a shelf between it and the minimum."""
    solution = assert_costs(CASES[name].problem(), CASES[name].effort, Collocation(), rel=1e-6)
    assert solution.duration == approx(CASES[name].tau, rel=1e-4)


@pytest.mark.exhaustive
def test_nor_is_a_shelf_on_which_the_cost_rises():
    """x0 is on the target, so the effort falls all the way to τ = 0, over a shelf at 1.578."""
    solution = jaxres.solve(systems.harmonic(energy=2.00005), Collocation(max_steps=40), throw=False)
    assert not solution.success
    assert solution.duration < 1.5


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", ["barrier-30", "maier-stein-50", "kramers-80"])
def test_flat_valley(name):
    case = CASES[name]
    assert case.effort * (1 - 1e-3) < jaxres.solve(case.problem(), Collocation()).effort < case.effort * (1 + 2e-3)


def least_time(distance=1.0):
    """Full thrust for half of 2√distance, and then full braking."""
    return Problem(
        lambda t, x, _: [x[1], 0.0], [0, 0], lambda t, x, d: [x[0] - d, x[1]], FreeTime(3.0), forced=[1],
        bounds=(-1, 1), terminal_cost=lambda t, x, _: t, effort_weight=0, args=distance,
    )  # fmt: skip


@pytest.mark.parametrize("coupling", sampled([0, 1e-14, 1e-11, 1e-8], 1e-11))
def test_a_bystander_hides_nothing(coupling):
    """The last state is far from its origin and all but still, so it has few digits for its range."""

    def dynamics(t, x, coupling):
        return [x[1], -x[0], coupling * x[0] + (x[0] + x[1]) ** 2 - x[0] ** 2 - 2 * x[0] * x[1] - x[1] ** 2]

    problem = Problem(dynamics, [0, 0, 300], lambda t, x, _: x[0] - 1, 3.0, forced=[1], args=float(coupling))
    assert jaxres.solve(problem, jaxres.Collocation()).effort == approx(1 / (3 - np.sin(6) / 2), rel=1e-6)


def test_a_mesh_has_an_edge_on_a_switch():
    problem = STANDARD["moon-lander"].problem()
    solution, ignition = jaxres.solve(problem), (np.sqrt(17) - 2) / 1.5
    assert np.abs(solution.mesh - ignition).min() < 1e-4
    np.testing.assert_allclose(
        solution.forcing(ignition + np.array([-1, -0.01, 0.01, 1]))[:, 0], [0, 0, 3, 3], atol=0.01
    )


def speed_limited(distance):
    """One second to reach the limit, one to stop, and the rest at it."""
    options = {"forced": [1], "bounds": (-1, 1), "terminal_cost": lambda t, x, _: t, "effort_weight": 0}
    limit = {"path_inequality": lambda t, x, F, _: x[1] - 1}
    return Problem(lambda t, x, _: [x[1], 0.0], [0, 0], to([distance, 0]), FreeTime(5.0), **options, **limit)


@pytest.mark.exhaustive
@pytest.mark.parametrize("distance", [3.13, 5.77])
def test_least_time_under_a_speed_limit(distance, capsys):
    problem = speed_limited(distance)
    assert_costs(problem, distance + 1)
    jaxres.solve(problem, verbose=True)
    assert max(map(int, re.findall(r"Collocation on (\d+) segments", capsys.readouterr().out))) < 1000


@pytest.mark.exhaustive
def test_a_perfect_fit_costs_nothing():
    options = {"bounds": (-1, 1), "terminal_cost": lambda t, x, _: (x[0] - 1) ** 2 + x[1] ** 2, "effort_weight": 0}
    solution = jaxres.solve(Problem(lambda t, x, _: [x[1], 0.0], [0, 0], None, 3.0, forced=[1], **options))
    np.testing.assert_allclose(solution.state(3.0), [1, 0], atol=1e-6)


def test_descent_refuses_a_weight_of_zero():
    with pytest.raises(ValueError, match=r"effort_weight.*Collocation"):
        jaxres.solve(least_time(), Direct())


def restated(origin, units, price, spare):
    """Bryson and Denham's problem with a limit of 0.2 and a price on the speed, in another form."""

    def own(x, a):
        return (x - a[0]) / a[1]

    return Problem(
        lambda t, x, F, a: a[1] * jnp.array([own(x, a)[1], F[0]]),
        origin + units * np.array([0, 1]),
        lambda t, x, a: x - a[0] - a[1] * np.array([0, -1]),
        1.0,
        inputs=1,
        running_cost=lambda t, x, F, a: a[2] * own(x, a)[1] ** 2,
        path_inequality=lambda t, x, F, a: [x[0] - a[0][0] - 0.2 * a[1][0], own(x, a)[1] - a[3]],
        effort_weight=price,
        args=(origin, units, price, spare),
    )


@pytest.mark.parametrize("trials", sampled([2, 12], 2))
@pytest.mark.slow
def test_the_form_of_a_statement_does_not_matter(trials):
    plain, random = jaxres.solve(restated(np.zeros(2), np.ones(2), 2.0, 5.0)), np.random.default_rng(trials)
    times = np.linspace(0, 1, 10)  # F has a kink at the touch point, t = ½, where it is less accurate.
    for _ in range(trials):
        units, price = 10 ** random.uniform(-4, 4, 2), 10 ** random.uniform(-6, 6)
        origin, spare = units * random.normal(size=2) * 10 ** random.uniform(0, 5), random.choice([np.inf, 1e20, 5])
        solution = assert_costs(restated(origin, units, price, spare), plain.cost * price / 2, rel=2e-6)
        np.testing.assert_allclose(solution.forcing(times), plain.forcing(times), atol=2e-3)


def turn(limit):
    limits = {"path_inequality": lambda t, x, F, _: x[0] - limit}
    return Problem(lambda t, x, _: [x[1], 0.0], [0, 1], to([0, -1]), 1.0, forced=[1], **limits)


def between_discs():
    def room(x, a, b):
        return (x[0] - a) ** 2 + (x[1] - b) ** 2

    return Problem(
        lambda t, x, F, _: [F[0] * jnp.cos(x[2]), F[0] * jnp.sin(x[2]), F[1]], [0, 0, -0.31024], None,
        FreeTime(3.81819, min=0.2, max=15), inputs=2, bounds=(-1.41254, 1.41254),
        running_cost=lambda t, x, F, _: 2.26474,
        path_inequality=lambda t, x, F, _: [
            0.68784**2 - room(x, 1.57506, 0.08962), 0.64942**2 - room(x, 2.9126, -0.22734)
        ],
        terminal_inequality=lambda t, x, _: room(x, 4.20421, 0.93815) - 0.04,
    )  # fmt: skip


def head_on():
    """In a current, at a price on time. The start is at rest, so only rounding moves it."""
    return Problem(
        lambda t, x, F, _: [F[0] + 0.01650187 * x[1], F[1]], [-2, 0], None, FreeTime(3.0), inputs=2,
        running_cost=lambda t, x, F, _: 0.42802683,
        terminal_inequality=lambda t, x, _: (x[0] - 2) ** 2 + x[1] ** 2 - 0.04,
        path_inequality=lambda t, x, F, _: 0.87419456**2 - x[0] ** 2 - (x[1] + 0.00187974) ** 2,
    )  # fmt: skip


FEASIBLE = {
    "far from zero": (lambda: Problem(still, [1e7], None, 1.0, terminal_inequality=lambda t, x, _: 1e7 + 1 - x), 0.5),
    "a tight limit": (lambda: turn(0.003), 4 / 0.027),
    "a deadline": (
        lambda: Problem(still, [0], to(1), FreeTime(1), t0=10, terminal_inequality=lambda t, x, _: t - 12),
        0.25,
    ),
    "least time": (least_time, 2),
    "a guess that is too short": (lambda: least_time(25.0), 10),
    "head on past a disc": (head_on, 3.84248),  # IPOPT
    "between discs": (between_discs, 11.1727),  # IPOPT
}


@pytest.mark.parametrize("name", sampled(FEASIBLE, "a deadline"))
def test_a_feasible_problem_is_never_called_infeasible(name):
    assert_costs(FEASIBLE[name][0](), FEASIBLE[name][1], rel=2e-5)


@pytest.mark.exhaustive
def test_a_least_time_that_is_seventy_times_its_guess():
    assert_costs(least_time(1e4), 200)


@pytest.mark.exhaustive
def test_a_limit_that_holds_at_the_end_is_imposed_once():
    costs = {"terminal_cost": lambda t, x, _: t / 2 - 30 * x[0], "path_inequality": lambda t, x, F, _: x - 1}
    solution = jaxres.solve(Problem(still, [0], None, 1.0, **costs))
    assert solution.inequality_multiplier[0] == approx(29, rel=1e-4)
    assert solution.effective_forcing(1.0)[0] == approx(1, rel=2e-3)
    assert jaxres.solve(Problem(still, [0], None, FreeTime(1.3), **costs)).duration == approx(1, rel=1e-4)


def test_a_problem_that_is_too_large_is_refused_at_once(compilations):
    problem = Problem(still, np.zeros(600), None, 1.0, forced=[0], terminal_inequality=lambda t, x, _: 1 - x[0])
    compilations.clear()
    with pytest.raises(ValueError, match=r"at most 500 .* has 601"):
        jaxres.solve(problem)
    assert not compilations


def cubed():
    """F = 0 is a local minimum, of cost 4, that breaks the maximum principle. Two pulses cost 1.073."""
    options = {"inputs": 1, "bounds": (-1, 1), "running_cost": lambda t, x, F, _: x @ x / 2}
    return Problem(lambda t, x, F, _: [x[1], F[0] ** 3], [1, 0], None, 8.0, **options)


@pytest.mark.exhaustive
@pytest.mark.lengthy
def test_a_distant_forcing_with_a_higher_hamiltonian_is_found():
    assert jaxres.solve(cubed(), throw=False).cost < 1.073


def two_peaks():
    """H = F³ − F²/2 has peaks at 0 and at the bound, where it is ½."""
    return Problem(
        lambda t, x, F, _: F**3, [0], None, 1.0, inputs=1, bounds=(-1, 1), terminal_cost=lambda t, x, _: -x[0]
    )


@pytest.mark.exhaustive
def test_a_solve_gets_to_the_higher_peak_of_the_hamiltonian():
    problem = two_peaks()
    assert jaxres.solve(problem, guess=lambda t: 0.01).cost == approx(-0.5, rel=1e-6)
    assert (
        jaxres.solve(problem, jaxres.Penalty(), guess=lambda t: 0.01, throw=False).result
        == RESULTS.better_forcing_exists
    )


def test_the_log_follows_the_iteration(capsys):
    problem = CASES["harmonic"].problem()
    jaxres.solve(problem, Collocation())
    assert capsys.readouterr().out == ""
    solution = jaxres.solve(problem, Collocation(), verbose=True)
    log = capsys.readouterr().out
    for phrase in "Start 1.", "Collocation on 20 segments", "is rejected: ", "pinned at", f"{solution.effort:.8g}":
        assert phrase in log


@pytest.mark.exhaustive
def test_a_large_batch_does_not_deadlock():
    code = """
        import faulthandler, jax, jaxres, numpy as np
        faulthandler.dump_traceback_later(900, exit=True)
        jax.config.update("jax_enable_x64", True)
        each = lambda omega: jaxres.solve(jaxres.systems.duffing(omega), jaxres.Collocation(), throw=False).success
        lowered = jax.jit(jax.vmap(each)).lower(np.ones(256))
        print("lapack" in lowered.as_text(), lowered.compile()(np.linspace(1, 2, 256)).all())
    """
    assert run_python(code).split()[-2:] == ["False", "True"]


@pytest.mark.exhaustive
@pytest.mark.lengthy
def test_a_compiled_solve_takes_its_mesh_from_a_guess():
    def long(omega):
        return systems.harmonic(omega, eta=0.01, duration=150.0)

    guess = jaxres.solve(long(2.0), Direct())
    solution = jax.jit(lambda omega: jaxres.solve(long(omega), guess=guess, throw=False))(2.0)
    assert solution.success
    assert solution.stats["segments"] >= guess.stats["segments"] > 64
    assert solution.effort == approx(guess.effort, rel=2e-6)
