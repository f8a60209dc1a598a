"""`feedback`, against closed forms and SciPy's Riccati solver, and in the loop."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import solve_continuous_are

import jaxres
from jaxres import Problem

from ..helpers import approx

INTEGRATOR = Problem(lambda t, x, _: 0 * x, [0.0], lambda t, x, _: x - 1, 2.0)


def swing_up(gravity=1.0, second=1.0, radian=1.0, newton=1.0):
    """The last three are how many of the problem's units make a natural one."""

    def rate(t, x, p):
        g, second, radian = p
        return [x[1], -0.1 / second * x[1] - g * radian / second**2 * jnp.sin(x[0] / radian)]

    push, args = [[0], [radian / second**2 / newton]], (gravity, second, radian)
    return Problem(rate, [0, 0], lambda t, x, p: [x[0] - np.pi * p[2], x[1]], 10 * second, input_matrix=push, args=args)


def test_the_gain_is_riccatis():
    solution, times = jaxres.solve(INTEGRATOR), np.array([0, 1.5, 2 - 1e-6, 2])
    law = jaxres.feedback(INTEGRATOR, solution, state_weight=[4.0], end_weight=0)
    np.testing.assert_allclose(law.gain(times)[:, 0, 0], 2 * np.tanh(2 * (2 - times)), rtol=1e-7, atol=1e-12)
    assert law(1.5, [0.85])[0] == approx(-0.2 * np.tanh(1), rel=1e-5)
    law = jaxres.feedback(INTEGRATOR, solution, state_weight=0, end_weight=[[1e8]])
    np.testing.assert_allclose(law.gain(times)[:, 0, 0], 1 / (2 - times + 1e-8), rtol=1e-6)


@pytest.mark.exhaustive
def test_a_batch_of_laws_and_their_derivative():
    def gain(weight):
        return jaxres.feedback(INTEGRATOR, solution, state_weight=weight**2, end_weight=0).gain(1.0)[0, 0]

    solution, weights = jaxres.solve(INTEGRATOR), np.array([0.5, 3.0])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(gain)))(weights)
    np.testing.assert_allclose(values, weights * np.tanh(weights), rtol=1e-7)
    np.testing.assert_allclose(slopes, np.tanh(weights) + weights / np.cosh(weights) ** 2, rtol=1e-6)


@pytest.mark.exhaustive
def test_a_complex_state_with_inputs_a_late_start_and_a_jump():
    """The input's sign flips at t = 25. Long before the end, the gain is the steady one."""

    def rate(t, x, F, _):
        return {"a": (0.1 + 2j) * x["a"] + jnp.where(t < 25, 1, -1) * F[0]}

    problem = Problem(rate, {"a": 0j}, lambda t, x, _: x["a"] - 1, 30.0, inputs=1, t0=20.0, jump_ts=[25.0])
    solution = jaxres.solve(problem)
    law = jaxres.feedback(problem, solution, state_weight={"a": 3.0}, end_weight=0)
    steady = solve_continuous_are([[0.1, -2], [2, 0.1]], [[1], [0]], 3 * np.eye(2), 1)[:1]
    np.testing.assert_allclose(law.gain([25 - 1e-6, 25 + 1e-6]), [steady, -steady], rtol=1e-6)
    assert law(22.0, {"a": solution.state(22.0)["a"] + 1j})[0] == approx(-steady[0, 1], rel=1e-5)


@pytest.mark.exhaustive
def test_the_default_law_is_the_same_in_any_units():
    second, radian, newton = 1e-5, 1e-6, 1e-9
    problems = swing_up(), swing_up(1.0, second, radian, newton)
    natural, scaled = (jaxres.feedback(problem, jaxres.solve(problem)) for problem in problems)
    times, units = np.linspace(0, 10, 7), np.array([[[radian, radian / second]]]) / newton
    np.testing.assert_allclose(abs(scaled.gain(second * times) * units), abs(natural.gain(times)), rtol=1e-3)


@pytest.mark.exhaustive
def test_feedback_saves_a_noisy_swing_up_and_then_holds_it():
    solution, keys = jaxres.solve(swing_up()), jax.random.split(jax.random.key(1), 200)
    law = jaxres.feedback(swing_up(), solution)

    @jax.jit
    def share(strength, end):
        def miss(key):
            options = {"feedback": lambda t, x: strength * law(t, x), "noise": [0, 0.01], "key": key, "ts": [end]}
            return jaxres.simulate(swing_up(1.02), solution, **options).terminal

        return jnp.mean(jnp.abs(jax.vmap(miss)(keys)).max(1) < 0.1)

    assert share(0.0, 10.0) < 0.6
    assert share(1.0, 10.0) == share(1.0, 30.0) == 1


@pytest.mark.parametrize("weight", [-1.0, [1.0, 2.0], [[1.0, 2.0]], np.nan])
def test_a_bad_weight_is_named(weight):
    with pytest.raises(ValueError, match="`state_weight` must be"):
        jaxres.feedback(INTEGRATOR, jaxres.solve(INTEGRATOR), state_weight=weight)
