"""The direct solver on ordinary problems."""

import pickle
import re

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxres
from jaxres import RESULTS, Direct, FreeTime, Penalty, analytic, systems
from jaxres._methods.descent import blocks
from jaxres._methods.descent.rollout import Constraint, linearise
from jaxres._numerics.arrays import take
from jaxres._numerics.batching import WIDE
from jaxres._numerics.driver import running, to_host
from jaxres._problem.problem import as_model

from .. import general
from ..cases import CASES
from ..helpers import DUFFING_EFFORT, approx, run_python, sampled, slide, slide_effort


def descended(problem, method=None, **options):
    """`Direct` hands a problem that defeats it to collocation, whose answer would hide a fault in descent."""
    solution = jaxres.solve(problem, method or Direct(), **options)
    assert solution.method == "Direct"
    return solution


@pytest.mark.parametrize("guess", [0.5, 1, 2, 3.2, 4, 4.6, 4.8, 6.2, 6.4, 8, 10, 12])
def test_free_duration_passes_the_shelves(guess):
    solution = descended(systems.isotonic(duration=FreeTime(guess)))
    assert solution.duration == approx(5.114572595267, rel=1e-5)
    assert solution.effort == approx(0.35997, rel=1e-6)


@pytest.mark.parametrize("seed", sampled(range(5), 0))
def test_dynamical_key_in_a_random_potential(seed):
    random = np.random.default_rng(seed)
    a, b, c, eta = random.uniform([1, 0, -0.3, 0.2], [3, 0.5, 0.3, 0.6])
    # `jnp.array` makes the coefficients data, so that all seeds share one program.
    weights = jnp.array([a, b, c])
    problem = systems.oscillator(lambda x: weights @ jnp.array([x**2, x**4, jnp.sin(2 * x)]), eta=eta, energy=5)
    solution = descended(problem)
    times = np.linspace(0, solution.duration, 50)
    assert solution.multiplier[0] == approx(-2 * eta, rel=1e-5)
    assert solution.effort == approx(2 * eta * (5 - 5e-5 - a - b - c * np.sin(2)), rel=1e-6)
    np.testing.assert_allclose(solution.forcing(times), 2 * eta * solution.state(times)[:, 1:], atol=2e-3)


@pytest.mark.parametrize(("limits", "expected"), [({"guess": 1, "max": 1.5}, 1.5), ({"guess": 5, "min": 3}, 3)])
def test_duration_on_a_limit_says_so(limits, expected):
    problem = systems.harmonic(duration=FreeTime(**limits))
    solution = descended(problem)
    assert solution.success
    assert solution.result == RESULTS.duration_at_limit
    assert solution.duration == expected
    assert solution.effort == approx(descended(systems.duffing(2, beta=0, duration=expected)).effort)


@pytest.mark.parametrize("energy", [1.0, 0.01])
def test_unforced_arrival_costs_nothing(energy):
    solution = descended(systems.harmonic(energy=energy))
    assert solution.effort == 0
    assert not solution.forcing(np.linspace(0, 2, 9)).any()
    assert solution.duration == approx(analytic.harmonic(energy=energy).duration, rel=1e-7)


def test_unforced_arrival_at_a_point_costs_nothing():
    point = np.array([np.cos(2), -np.sin(2)])
    problem = jaxres.Problem(
        lambda t, x, _: [x[1], -x[0]], [1, 0], lambda t, x, _: x - point, jaxres.FreeTime(1.7), forced=[1]
    )
    solution = jaxres.solve(problem)
    assert solution.effort == 0
    assert solution.duration == approx(2, rel=1e-7)


@pytest.mark.parametrize(
    "method",
    [
        Direct(optimiser=optax.adam(1e-2)),
        pytest.param(Direct(optimiser=optax.lbfgs()), marks=pytest.mark.exhaustive),
        Direct(solver=diffrax.HalfSolver(diffrax.Tsit5()), segments=48),
    ],
    ids=["adam", "lbfgs", "wrapped solver"],
)
def test_parts_from_optax_and_diffrax(method):
    assert descended(systems.duffing(), method).effort == approx(DUFFING_EFFORT, rel=1e-6)


def test_the_optimiser_is_really_used():
    solution = descended(systems.duffing(), Direct(optimiser=optax.sgd(0.0), max_steps=50), throw=False)
    assert solution.result == RESULTS.max_steps_reached
    assert solution.effort > DUFFING_EFFORT * 1.001


@pytest.mark.parametrize(("solver", "order"), [(diffrax.Heun(), 2), (diffrax.Bosh3(), 3), (diffrax.Kvaerno4(), 4)])
def test_order_of_convergence(solver, order):
    """Of the step itself, against a closed form: the forcing cos t drives ẋ = −x + F."""
    model = as_model(jaxres.Problem(lambda t, x, _: -x, 1, lambda t, x, _: x, 2))
    nodes = (np.polynomial.legendre.leggauss(order // 2 + 1)[0] + 1) / 2

    def error(segments):
        times = np.linspace(0, 2, segments + 1)
        force = np.cos(times[:-1, None, None] + nodes[:, None] * times[1])
        end = jax.jit(
            lambda: (
                linearise(solver, model.field, Constraint(model.terminal), jnp.array(times), jnp.ones(1), force).value
            )
        )()
        return abs(end[0] - (np.exp(-2) + np.cos(2) + np.sin(2)) / 2)

    assert np.log2(error(32) / error(64)) == approx(order, abs=0.3)


@pytest.mark.exhaustive
@pytest.mark.lengthy
def test_effort_converges_at_the_solvers_order_and_a_coarse_mesh_is_no_success():
    def coarse(segments):
        return jax.jit(
            lambda: descended(systems.duffing(), Direct(solver=diffrax.Heun(), segments=segments), throw=False)
        )()

    first, second = coarse(64), coarse(128)
    errors = [abs(solution.effort / DUFFING_EFFORT - 1) for solution in (first, second)]
    assert np.log2(errors[0] / errors[1]) == approx(2, abs=0.3)
    assert second.result == RESULTS.mesh_too_coarse
    assert second.stats["discretisation_error"] > errors[1]


@pytest.mark.parametrize(
    "solver",
    [diffrax.Dopri8(), pytest.param(diffrax.Kvaerno5(), marks=pytest.mark.exhaustive)],
    ids=["explicit", "implicit"],
)
def test_gradient_against_finite_differences(solver):
    model, random = as_model(CASES["cart-pole"].problem()), np.random.default_rng(0)
    force, move = random.normal(size=(2, 12, 3, 1))
    run = jax.vmap(
        lambda f: linearise(solver, model.field, Constraint(model.terminal), jnp.linspace(0, 1, 13), model.x0, f)
    )
    found = jax.jit(run)(np.stack([force, force + 1e-5 * move, force - 1e-5 * move]))
    slope = np.einsum("nqmp,nqp->m", found.by_force[0], move)
    np.testing.assert_allclose(slope, (found.value[1] - found.value[2]) / 2e-5, rtol=1e-6)


@pytest.mark.exhaustive
@pytest.mark.parametrize(("name", "solver"), [("cart-pole", diffrax.Dopri8()), ("mathieu", diffrax.Bosh3())])
def test_reverse_pass_against_diffeqsolve(name, solver):
    """`Penalty` takes the same steps, and diffrax differentiates them. The host, one path and a batch each differ."""
    model, times = as_model(CASES[name].problem()), np.linspace(0, 1, 21) ** 1.3
    forces = np.random.default_rng(0).normal(size=(WIDE, 20, 3, 1))

    def terminal(force, jolts):
        return model.terminal(1.0, Penalty(solver=solver)._solver.integrator.states(model, times, force, jolts)[-1])

    def written_out(force):
        return linearise(solver, model.field, Constraint(model.terminal), jnp.array(times), model.x0, force)

    by_force, by_state = jax.jit(jax.jacrev(terminal, (0, 1)))(forces[0], np.zeros((21, model.x0.size)))
    with running(host=True):
        on_host = blocks.linearise(solver, to_host(model), times, forces[0])
    for found in on_host, jax.jit(written_out)(forces[0]), take(jax.jit(jax.vmap(written_out))(forces), 0):
        np.testing.assert_allclose(found.by_force, np.moveaxis(by_force, 0, 2), rtol=1e-9, atol=1e-12)
        np.testing.assert_allclose(found.by_state, np.moveaxis(by_state, 0, 1), rtol=1e-9, atol=1e-12)


def test_the_log_has_every_step_and_the_reason_for_each_rejection(capsys):
    solution = descended(systems.duffing(duration=6), verbose=True)
    steps = re.findall(r"^ +step +\d+  (.*)", capsys.readouterr().out, re.MULTILINE)
    rejected = [line for line in steps if not line.startswith("cost")]
    assert len(steps) == solution.stats["steps"]
    assert any(line.startswith(f"cost {solution.effort:.8g} ") for line in steps)
    assert rejected
    assert all(re.match(r"rejected at length .*: the (merit changed by|path)", line) for line in rejected)


def test_new_values_and_fresh_functions_do_not_compile(compilations):
    def family(omega, start):
        stiffness = np.array([omega**2, 0.5])
        return jaxres.Problem(
            lambda t, x, eta: [x[1], -eta * x[1] - stiffness @ jnp.array([x[0], x[0] ** 3])],
            [start, 0],
            lambda t, x, eta: jax.nn.softplus(x[0]) - 2,
            start + 1,
            forced=1,
            args=omega / 10,
        )

    first = descended(family(1, 1))
    assert compilations
    compilations.clear()
    second = descended(family(1.2, 0.5))
    assert not compilations
    assert second.state(1.5)[0] == approx(np.log(np.expm1(2)))
    assert second.effort != first.effort


def test_a_changed_global_is_noticed():
    settings = {"rate": np.array([1.0])}

    def dynamics(t, x, _):
        return -settings["rate"] * x

    for rate in (1.0, 2.0):
        settings["rate"][0] = rate
        effort = descended(jaxres.Problem(dynamics, 0, lambda t, x, _: x - 1, 1)).effort
        assert effort == approx(rate / (1 - np.exp(-2 * rate)), rel=1e-6)


def test_a_start_from_rest_takes_few_steps():
    """An energy is quadratic there, so Newton's step from the first nudge is far too long."""
    solution = descended(systems.duffing(2, beta=0, x0=[0, 0], duration=5))
    assert solution.effort == approx(CASES["from-rest"].effort, rel=1e-6)
    assert solution.stats["steps"] < 20


@pytest.mark.parametrize(("price", "cost"), [(1.0, 0), (-1.0, -1 / 16)])
def test_descent_keeps_rest_only_if_it_is_the_minimum(price, cost):
    """With ẋ = F and a time of 1, the cost is (½ + price)x² + x⁴ at the end."""
    problem = jaxres.Problem(general.still, 0, None, 1, args=price, terminal_cost=lambda t, x, a: a * x**2 + x**4)
    solution = descended(problem)
    assert solution.cost == approx(cost, rel=1e-6, abs=0)
    assert solution.stats["steps"] < 50


def test_a_cost_that_curves_far_more_than_the_effort():
    case = general.CASES["weighted-effort"]
    assert descended(case.problem()).cost == approx(case.cost(case.value), rel=1e-6)


def test_restarts_find_a_lower_minimum():
    assert descended(systems.lorenz()).effort == approx(CASES["lorenz"].effort, rel=1e-6)


@pytest.mark.parametrize("bound", [4.2, 5, 5.9])
def test_bounds_hold_between_nodes(bound):
    solution = descended(slide(bound))
    assert solution.effort == approx(slide_effort(bound), rel=1e-6)
    assert abs(solution.forcing(np.linspace(0, 1, 20_001))).max() == bound


def test_guesses():
    problem = systems.duffing()
    cold = descended(problem)
    warm = descended(problem, guess=cold)
    assert warm.stats["steps"] < cold.stats["steps"]
    for guess in (cold, lambda t: jnp.sin(2 * t - 3), lambda t: np.array([np.sin(2 * t - 3)])):
        assert descended(problem, guess=guess).effort == approx(DUFFING_EFFORT, rel=1e-6)


def test_the_face_of_a_solution():
    solution = descended(systems.duffing())
    assert solution.forcing(1).shape == (1,)
    assert solution.state([0, 1, 2]).shape == solution.effective_forcing(np.arange(3)).shape == (3, 2)
    np.testing.assert_array_equal(solution.state([-1, 9]), solution.state([0, 3]))
    assert np.isnan(solution.forcing(np.nan)).all()
    dataset = solution.to_dataset([0, 1.5])
    np.testing.assert_array_equal(dataset.state, solution.state([0, 1.5]))
    assert dataset.effort == solution.effort
    assert "effort      1.933241" in repr(solution)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(solution)).state(1.0), solution.state(1.0))


@pytest.mark.slow
def test_float32_and_no_change_to_jax_settings():
    run_python(
        """
        import jax, numpy as np
        before = dict(jax.config.values)
        import jaxres
        assert all(jax.config.values[name] == value for name, value in before.items())
        problem = jaxres.systems.harmonic()
        solution = jaxres.solve(problem)
        assert jaxres.solve(problem, jaxres.Direct()).method == "Direct"
        assert solution.effort.dtype == np.float32 and abs(solution.effort / 0.95997 - 1) < 1e-3
        assert jaxres.verify(problem, solution).ok
        grid = {"omega": np.linspace(1.8, 2.4, 20), "eta": np.linspace(0.25, 0.5, 20)}
        swept = jaxres.sweep(jaxres.systems.harmonic, grid)
        assert abs(swept.effort / (2 * swept.eta * (3.59995 - swept.omega**2 / 2)) - 1).values.max() < 1e-3
        """
    )
