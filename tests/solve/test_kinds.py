"""The kinds of problem that defeat descent alone: competing minima, barriers, kinks, flat targets and fields."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp
from scipy.optimize import brentq
from scipy.special import expit

import jaxres
from jaxres import RESULTS, Direct, Problem

from ..cases import CASES
from ..helpers import approx, linear


def solved(problem):
    solution = jaxres.solve(problem)
    report = jaxres.verify(problem, solution)
    assert report.ok, report
    return solution


def replayed_end(solution, rate, x0, method="DOP853"):
    times = np.linspace(0, float(solution.duration), 20_001)
    forces = np.array(solution.forcing(times))

    def driven(t, x):
        return rate(x, np.array([np.interp(t, times, column) for column in forces.T]))

    return solve_ivp(driven, times[[0, -1]], x0, method, rtol=1e-9, atol=1e-10).y[:, -1]


def test_the_summary_says_when_starts_disagreed():
    problem = CASES["fitzhugh"].problem()
    solution = jaxres.solve(problem)
    assert "disagreed" in repr(solution)
    descended = jaxres.solve(problem, Direct())
    assert (solution.method, descended.method) == ("Collocation", "Direct")
    assert descended.effort > 3 * solution.effort


def test_a_linear_problem_gets_no_second_start():
    assert len(jaxres.solve(linear([[0, 1], [-1, 0]], [0, 1], [1, 0], [0, 0], 3))._others) == 1


@pytest.mark.parametrize("duration", [45, 90])
def test_bistable_population(duration):
    """In one dimension, the limit of a long duration is twice the barrier."""

    def drift(x):
        return expit(8 * x - 4) - x

    low = brentq(drift, 0, 0.2, xtol=1e-15)
    solution = solved(
        Problem(lambda t, x, _: jax.nn.sigmoid(8 * x - 4) - x, low, lambda t, x, _: x - 1 + low, duration)
    )
    assert solution.effort == approx(-2 * quad(drift, low, 0.5)[0], rel=2e-6)


def slow_crossing(duration):
    """Neither end is at rest, so the time of the crossing is not free, but it matters only to a part in 10⁵."""

    def rates(t, x, _):
        inputs = jnp.array([12 * x[0] - 4 * x[1] - 4.2, 6 * x[0] - 2 * x[1] - 3])
        return (jax.nn.sigmoid(inputs) - x) / jnp.array([1, 2])

    return Problem(rates, [0.0146, 0.0472], lambda t, x, _: x[0] - 0.95, duration, forced=[0])


@pytest.mark.exhaustive
def test_a_crossing_that_must_slide_far():
    efforts = [solved(slow_crossing(duration)).effort for duration in (45, 60)]
    assert efforts[0] == approx(efforts[1], rel=1e-5)


@pytest.mark.exhaustive
def test_neural_field_with_relu():
    network, x0, goal = eqx.nn.MLP(3, 3, 32, 2, key=jax.random.key(0)), [0.5, -0.3, 0.2], np.array([-1, 1, 0.5])
    solution = solved(Problem(lambda t, x, network: 3 * network(x), x0, lambda t, x, _: x - goal, 3, args=network))
    layers = [(np.array(layer.weight), np.array(layer.bias)) for layer in network.layers]

    def rate(x, force):
        for weight, bias in layers[:-1]:
            x = np.maximum(weight @ x + bias, 0)
        return 3 * (layers[-1][0] @ x + layers[-1][1]) + force

    np.testing.assert_allclose(replayed_end(solution, rate, x0), goal, atol=1e-4)


@pytest.mark.exhaustive
def test_gear_with_backlash():
    def rate(x, force, xp=np):
        return [x[1], force[0] - 0.1 * x[1] - 10 * (x[0] - xp.clip(x[0], -0.5, 0.5))]

    solution = solved(
        Problem(lambda t, x, _: rate(x, [0], jnp), [0, 1], lambda t, x, _: [x[0] - 1.2, x[1]], 8, forced=[1])
    )
    np.testing.assert_allclose(replayed_end(solution, rate, [0, 1]), [1.2, 0], atol=1e-4)


@pytest.mark.exhaustive
def test_a_wall_in_single_precision():
    """The windows at the kink are then narrower than x can resolve."""
    with jax.enable_x64(False):
        assert solved(CASES["impact"].problem()).effort == approx(0.3, rel=1e-3)


@pytest.mark.exhaustive
def test_a_stiffer_wall():
    """No forcing beats 2η(E − E₀), and with time to spare it comes close."""

    def depth(x):
        return jnp.maximum(x[0] - 1, 0)

    def terminal(t, x, _):
        return (x[1] ** 2 + x[0] ** 2 + 100 * depth(x) ** 2) / 2 - 2

    wall = Problem(lambda t, x, _: [x[1], -0.1 * x[1] - x[0] - 100 * depth(x)], [0, 1], terminal, 15, forced=[1])
    assert 0.3 < solved(wall).effort < 0.35


@pytest.mark.exhaustive
def test_dry_friction_is_never_a_false_success():
    def rubbing(sign):
        return Problem(
            lambda t, x, _: [x[1], -x[0] - 0.1 * sign(x[1])],
            [1, 0.5],
            lambda t, x, _: [x[0] - 2, x[1] - 1],
            8,
            forced=[1],
        )

    attempt = jaxres.solve(rubbing(jnp.sign), throw=False)
    assert attempt.result == RESULTS.discontinuous
    assert solved(rubbing(lambda v: jnp.tanh(v / 0.01))).effort == approx(attempt.effort, rel=1e-3)


@pytest.mark.exhaustive
def test_a_jump_that_the_forcing_cannot_move_does_no_harm():
    """The second state is a clock."""
    problem = Problem(lambda t, x, _: [1.0 * (x[1] > 0.7), 1], [0, 0], lambda t, x, _: x[0] - 1, 1, forced=[0])
    assert jaxres.solve(problem).effort == approx(0.7**2 / 2, rel=1e-6)


def long_barrier():
    return Problem(lambda t, x, _: x - x**3, -1, lambda t, x, _: x - 1, 1000)


@pytest.mark.exhaustive
def test_a_barrier_on_a_very_long_horizon():
    assert solved(long_barrier()).effort == approx(0.5, rel=1e-6)


@pytest.mark.slow
def test_a_target_with_no_gradient_is_named_and_the_advice_works():
    def qubit(infidelity):
        return Problem(
            lambda t, x, _: jnp.array([x[1], -x[0], -x[3], x[2]]) / 2,
            [1, 0, 0, 0],
            lambda t, x, infidelity: 1 - x[2] ** 2 - x[3] ** 2 - infidelity,
            5,
            input_matrix=lambda t, x, _: jnp.array([[x[3]], [-x[2]], [x[1]], [-x[0]]]) / 2,
            args=infidelity,
        )

    with pytest.raises(jaxres.SolveError, match="no gradient on the target") as caught:
        jaxres.solve(qubit(0.0))
    assert caught.value.solution.result == RESULTS.degenerate_target
    assert np.sum(np.square(solved(qubit(1e-4)).state(5)[2:])) == approx(1 - 1e-4, abs=1e-6)


@pytest.mark.exhaustive
def test_allen_cahn_flips_by_a_front():
    size = 24

    def rate(t, u, _):
        padded = jnp.pad(u, 1, mode="edge")
        return 0.01 * size**2 * (padded[2:] - 2 * u + padded[:-2]) + u - u**3

    solution = solved(Problem(rate, -np.ones(size), lambda t, u, _: u - 1, 20))
    assert solution.effort < 0.8 * size / 2  # Flipping all at once costs ½ at each point.
    assert np.ptp(solution.state(10)) > 1


@pytest.mark.exhaustive
def test_spectral_burgers_from_rest():
    """At rest, steps that are unstable for the fast modes show no error in the state, but spoil G."""
    size = 64
    x, k = 2 * np.pi * np.arange(size) / size, np.fft.rfftfreq(size, 1 / size)
    modes = np.stack([np.sin(x), np.cos(x), np.sin(2 * x), np.cos(2 * x)], axis=1)

    def drift(u, xp):
        return xp.fft.irfft(-0.5j * k * xp.fft.rfft(u * u) - 0.1 * k**2 * xp.fft.rfft(u), size)

    def slope(u, xp):
        return xp.fft.irfft(1j * k * xp.fft.rfft(u), size)[size // 2]

    rest = np.zeros(size)
    solution = solved(
        Problem(lambda t, u, _: drift(u, jnp), rest, lambda t, u, _: slope(u, jnp) + 10, 2, input_matrix=modes)
    )
    end = replayed_end(solution, lambda u, force: drift(u, np) + modes @ force, rest)
    assert slope(end, np) == approx(-10, rel=1e-4)


def test_no_message_gives_advice_about_vmap():
    with pytest.raises(jaxres.SolveError, match="max_steps") as caught:
        jaxres.solve(CASES["cart-pole"].problem(), Direct(max_steps=2))
    assert "vmap" not in str(caught.value)
