"""Inputs, costs, inequalities, structured states and jumps: by each method, and under each transformation."""

import pickle

import cloudpickle
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxres
from jaxres import Collocation, Direct, FreeTime, Indirect, Problem

from ..general import CASES, SY, SZ, cart, held, held_cost, lane_change, price, saturating, still, to
from ..helpers import approx, rationed, sampled

WITH_INEQUALITIES = (
    "bryson-denham", "touch-point", "speed-limit", "force-limit", "wall-at-end", "obstacle", "obstacle-free",
    "fidelity", "band-free",
)  # fmt: skip
WITHOUT_INEQUALITIES = [name for name in CASES if name not in WITH_INEQUALITIES]
# A plain solve collocates all the others.
DESCENDED = (
    "saturating-input", "squared-input", "named-state", "complex-matrix", "late-start", "epoch", "held-data",
    "short-dose",
)  # fmt: skip
ONE_OF_EACH = "saturating-free", "regulator", "bryson-denham", "fidelity", "named-state", "late-start", "held-data"


def solved(name, method=None, rel=2e-6):
    case = CASES[name]
    solution = jaxres.solve(case.problem(), method)
    assert solution.cost == approx(case.cost(case.value), rel=rel)
    report = jaxres.verify(case.problem(), solution)
    assert report.ok, report
    return solution


@pytest.mark.parametrize("name", sampled(CASES, *ONE_OF_EACH, "complex-matrix", "epoch"))
def test_a_plain_solve(name):
    solution = solved(name)
    dataset = solution.to_dataset()
    assert dataset.cost == solution.cost
    assert dataset.time[[0, -1]].values == approx(list(solution.mesh[np.array([0, -1])]), rel=1e-14)
    copy = pickle.loads(cloudpickle.dumps(solution))
    np.testing.assert_array_equal(copy.to_dataset().state, dataset.state)
    np.testing.assert_allclose(copy.forcing(dataset.time.values), dataset.forcing, rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize("name", sampled(WITHOUT_INEQUALITIES, "saturating-free", "regulator"))
def test_the_method_that_a_plain_solve_does_not_begin_with(name):
    solution = solved(name, Collocation() if name in DESCENDED else Direct())
    stiff = name == "hypersensitive"  # `Direct` hands such a problem over.
    assert solution.method == ("Collocation" if name in DESCENDED or stiff else "Direct")


@pytest.mark.parametrize("name", sampled(["named-state", "complex-matrix", "late-start"], "late-start"))
def test_indirect_takes_structured_states_and_a_start(name):
    if name == "named-state":
        problem = Problem(lambda t, x, _: {"q": x["v"], "v": 0}, {"q": -1, "v": 0}, lambda t, x, _: x, 1, forced="v")
    else:
        problem = CASES[name].problem()
    solution = jaxres.solve(problem, Indirect())
    assert solution.method == "Indirect"
    assert solution.cost == approx(CASES[name].cost(CASES[name].value), rel=1e-6)


@pytest.mark.parametrize(
    "name", sampled([name for name in CASES if name not in ("epoch", "short-dose")], "bryson-denham")
)
def test_single_precision(name):
    """The two that are left out have times that float32 cannot state."""
    with jax.enable_x64(False):
        assert solved(name, rel=2e-3).cost.dtype == np.float32


@pytest.mark.parametrize("name", sampled(CASES, "bryson-denham", lengthy=CASES.keys() - {*ONE_OF_EACH, "deadline"}))
@pytest.mark.slow
def test_gradient(name):
    case = CASES[name]
    assert jax.grad(lambda a: jaxres.solve(case.family(a)).cost)(case.value) == approx(case.slope, rel=1e-3)


@pytest.mark.exhaustive
def test_a_compiled_batch():
    case, values = CASES["soft-target"], np.array([1.5, 4, np.nan])
    solutions = jax.jit(jax.vmap(lambda a: jaxres.solve(case.family(a), throw=False)))(values)
    np.testing.assert_allclose(solutions.cost, case.cost(values), rtol=1e-6)
    np.testing.assert_array_equal(solutions.success, [True, True, False])


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", rationed(ONE_OF_EACH, "bryson-denham"))
def test_a_compiled_batch_with_derivatives(name):
    case = CASES[name]

    def cost(a):
        return jaxres.solve(case.family(a), throw=False).cost

    values = case.value * np.array([1, 0.9, np.nan])
    costs, slopes = jax.jit(jax.vmap(lambda a: jax.jvp(cost, (a,), (1.0,))))(values)
    assert costs[:2].tolist() == approx([case.cost(a) for a in values[:2]], rel=1e-5)
    assert slopes[0] == approx(case.slope, rel=1e-3)
    assert np.isnan(slopes[2])


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", rationed(["saturating-free", "bryson-denham", "short-dose"], "bryson-denham"))
def test_a_compiled_check(name):
    case = CASES[name]
    check = jax.jit(jax.vmap(lambda a, solution: jaxres.verify(case.family(a), solution).ok, (0, None)))
    assert check(case.value * np.array([1, 0.9]), jaxres.solve(case.problem())).tolist() == [True, False]


@pytest.mark.parametrize(
    "name",
    sampled([*ONE_OF_EACH, "complex-matrix", "deadline", "band-free"], "named-state", lengthy=["fidelity", "deadline"]),
)
def test_a_sweep(name):
    case = CASES[name]
    values = case.value * np.linspace(0.9, 1, 5)
    swept = jaxres.sweep(lambda a: case.family(a), {"a": values}, samples=3, verify=True)
    costs = swept.cost if "cost" in swept else swept.effort
    np.testing.assert_allclose(costs, [case.cost(a) for a in values], rtol=1e-5)
    assert swept.verified.all()
    single = jaxres.solve(case.problem()).to_dataset()
    np.testing.assert_allclose(swept.state[-1, 0], single.state[0], atol=1e-9)


@pytest.mark.exhaustive
def test_derivatives_of_a_structured_path():
    """q = −a(1 − 3t² + 2t³)."""
    moved = jax.jacfwd(lambda a: jaxres.solve(CASES["named-state"].family(a)).state(0.25))(1.0)
    assert moved == approx({"q": -27 / 32, "v": 9 / 8}, rel=1e-5)


def test_states_come_back_in_their_structure_and_on_the_users_clock():
    times = np.array([0.5, 2.0])
    exact = 0.75 * (SY + SZ) * (times * np.exp(1j * (times - 2)))[:, None, None]
    np.testing.assert_allclose(jaxres.solve(CASES["complex-matrix"].problem()).state(times), exact, atol=1e-5)
    named = jaxres.solve(CASES["named-state"].problem())
    assert named.effective_forcing(0.0) == approx({"q": 12, "v": 6}, rel=1e-5)
    assert named.to_dataset([0.5]).state.sel(component="v").item() == approx(1.5, rel=1e-5)
    assert jaxres.solve(CASES["late-start"].problem()).state(2.5)[0] == approx(-1 / 8, rel=1e-5)


def test_a_path_inequality_holds_between_nodes_and_its_multiplier_prices_it():
    case, times = CASES["bryson-denham"], np.linspace(0, 1, 200_001)
    solution = jaxres.solve(case.problem())
    assert solution.state(times)[:, 0].max() < case.value * (1 + 1e-5)
    assert np.trapezoid(solution.path_multiplier(times)[:, 0], times) == approx(-case.slope, rel=1e-2)


def floor_of(height, **options):
    """The cheapest way to be at 1 from t = 1 on is to arrive just then, and to stay there with F = 1."""
    problem = Problem(lambda t, x, _: -x, [0], None, 2.0, path_inequality=lambda t, x, F, _: height(t) - x, **options)
    return problem, 1 / (1 - np.exp(-2)) + 0.5


def gate():
    def limit(t, x, F, args):
        return x - jnp.where(t < 1, 0.5, 5)

    return Problem(still, [0], to(2), 2.0, path_inequality=limit, jump_ts=[1]), (0.5**2 + 1.5**2) / 2


ABRUPT = {
    "lifted": gate,
    "imposed": lambda: floor_of(lambda t: jnp.where(t > 1, 1, -5), jump_ts=[1]),
    "bent": lambda: floor_of(lambda t: jnp.interp(t, np.arange(3.0), np.array([-5.0, 1, 1])), jump_ts=[1]),
}


@pytest.mark.parametrize("name", sampled(ABRUPT, "lifted"))
def test_a_limit_that_changes_abruptly_has_its_multiplier_at_that_instant(name):
    problem, effort = ABRUPT[name]()
    solution = jaxres.solve(problem)
    assert solution.effort == approx(effort, rel=2e-6)
    assert jaxres.verify(problem, solution).ok


def test_the_multiplier_of_a_terminal_inequality_prices_it():
    case = CASES["fidelity"]
    assert jaxres.solve(case.problem()).inequality_multiplier[0] == approx(case.slope, rel=1e-3)


def test_lane_change():
    solution = jaxres.solve(lane_change())
    assert solution.effort == approx(0.04455486, rel=1e-6)  # Radau collocation with IPOPT.
    assert jaxres.verify(lane_change(), solution).ok


@pytest.mark.parametrize("method", sampled([None, Collocation()], None), ids=["plain", "collocation"])
def test_thousands_of_jumps(method):
    problem = held(1.0, 3000)
    solution = jaxres.solve(problem, method)
    assert solution.effort == approx(held_cost(1.0, 3000), rel=1e-6)
    assert jaxres.verify(problem, solution).ok


def changing_gain(gain, guess=0.5):
    """To x = 2 at a price on time of ½. The cost at τ is 2/∫b² + τ/2, where b is 1, and from t = 1 on `gain`."""
    return Problem(
        lambda t, x, F, gain: jnp.where(t < 1, 1, gain) * F, [0], to(2), FreeTime(guess), inputs=1,
        running_cost=lambda t, x, F, _: 0.5, jump_ts=[1.0], args=gain,
    )  # fmt: skip


@pytest.mark.parametrize("method", sampled([None, Direct()], None), ids=["plain", "direct"])
@pytest.mark.parametrize("guess", [0.5, 3.0])
@pytest.mark.parametrize(("gain", "duration", "cost"), [(2.0, 1.75, 1.375), (-2.0, 1.75, 1.375), (0.25, 1, 2.5)])
def test_a_free_duration_crosses_a_jump_if_the_best_forcing_beyond_it_pays(gain, duration, cost, guess, method):
    problem = changing_gain(gain, guess)
    solution = jaxres.solve(problem, method)
    assert solution.cost == approx(cost, rel=2e-6)
    assert solution.duration == approx(duration, rel=1e-4)
    assert jaxres.verify(problem, solution).ok


def test_verify_sees_that_another_forcing_pays_beyond_a_jump():
    stopped = jaxres.solve(changing_gain(0.25))
    assert not jaxres.verify(changing_gain(-2.0), stopped).passed["duration"]


INFEASIBLE = {
    "beyond saturation": lambda: saturating(1.5),
    "too slow": lambda: cart([-1, 0], [0, 0], path_inequality=lambda t, x, F, _: x[1] - 0.9, bounds=(-50, 50)),
    "a target behind a wall": lambda: Problem(still, [0], to(2), 1.0, path_inequality=lambda t, x, F, _: x - 1),
    "a thin wall": lambda: Problem(still, [-1], to(1), 1.0, path_inequality=lambda t, x, F, _: 1e-4 - (x - 0.1) ** 2),
    "an empty band": lambda: Problem(still, [0], None, 1.0, terminal_inequality=lambda t, x, _: [2 - x, x - 1]),
    "no time to go round": lambda: Problem(
        still, [-2, 0], to([2, 0]), 1.0, path_inequality=lambda t, x, F, _: [1 - x @ x, F @ F - 4.2**2]
    ),
    "no least cost": lambda: Problem(still, [0], None, 1.0, terminal_cost=lambda t, x, _: -x @ x),
}


@pytest.mark.parametrize("name", sampled(INFEASIBLE, "an empty band", lengthy=["a thin wall"]))
def test_an_infeasible_problem_is_never_a_success(name):
    with pytest.raises(jaxres.SolveError) as caught:
        jaxres.solve(INFEASIBLE[name]())
    assert not caught.value.solution.success


@pytest.mark.exhaustive
def test_a_duration_that_the_bounds_set():
    """Time is worth a forcing of 2, so the answer is F = 1 for the shortest time that will do."""
    problem = Problem(still, [0], to(3), FreeTime(5.0), running_cost=price(2.0), bounds=(-1, 1))
    solution = jaxres.solve(problem)
    assert (solution.cost, solution.duration) == approx((7.5, 3), rel=1e-5)


@pytest.mark.parametrize(
    ("name", "labels"),
    [
        ("named-state", ["q", "v"]),
        ("fidelity", ["x[0].real", "x[0].imag", "x[1].real", "x[1].imag"]),
        ("late-start", ["x"]),
    ],
)
def test_plots(name, labels):
    problem = CASES[name].problem()
    solution = jaxres.solve(problem)
    figure, axes = plt.subplots(1, 5)
    lines = jaxres.plot.solution(solution, axes[:3])[1].lines
    assert [line.get_label() for line in lines] == labels
    times = lines[0].get_xdata()
    assert times[0] == (problem.t0 or 0)
    np.testing.assert_allclose(np.transpose([line.get_ydata() for line in lines]), solution.to_dataset(times).state)
    lines = jaxres.plot.report(jaxres.verify(problem, solution), axes[3:])[0].lines
    times, forces = next(line for line in lines if line.get_label().startswith("F")).get_data()
    np.testing.assert_allclose(forces, solution.forcing(times)[:, 0], atol=1e-9)
    plt.close(figure)
