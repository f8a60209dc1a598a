"""`simulate`, against SciPy and closed forms."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import jaxres
from jaxres import RESULTS, Problem, systems

from ..helpers import approx

KEYS = jax.random.split(jax.random.key(0), 4000)


def duffing(omega=1.2, duration=20.0):
    def rate(t, x, omega):
        return [x[1], -0.1 * x[1] - omega**2 * x[0] - 0.3 * x[0] ** 3]

    return Problem(rate, [0.0, 0.0], lambda t, x, _: x[0] - 1, duration, forced=[1], args=omega)


def by_scipy(omega, ts):
    def rate(t, x):
        return [x[1], np.cos(t) - 0.1 * x[1] - omega**2 * x[0] - 0.3 * x[0] ** 3]

    return solve_ivp(rate, (0, ts[-1]), [0, 0], "DOP853", ts, rtol=1e-12, atol=1e-13).y.T


def scalar(rate=lambda t, x, _: 0 * x, x0=0.0, duration=1.0, **options):
    return Problem(rate, [x0], lambda t, x, _: x, duration, **options)


def test_a_function_of_time():
    run = jaxres.simulate(duffing(), jnp.cos)
    np.testing.assert_allclose(run.states, by_scipy(1.2, np.linspace(0, 20, 201)), atol=1e-7)
    assert (run.effort, run.terminal[0]) == approx((5 + np.sin(40) / 8, run.states[-1, 0] - 1), rel=1e-8)
    np.testing.assert_allclose(run.to_dataset().forcing[:, 0], np.cos(run.ts), atol=1e-12)
    with pytest.warns(RuntimeWarning, match="cannot carry"):
        jaxres.simulate(duffing(duration=600.0), jnp.cos).to_dataset()


@pytest.mark.exhaustive
@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.jacrev])
def test_derivatives_by_a_parameter_and_the_duration(derivative):
    slopes = derivative(lambda p: jaxres.simulate(duffing(*p), jnp.cos).states[-1])(jnp.array([1.2, 20.0]))
    moved = [by_scipy(1.2 + a, [20 + b])[0] for a, b in 1e-5 * np.array([[1, 0], [0, 1], [-1, 0], [0, -1]])]
    np.testing.assert_allclose(slopes.T, (np.array(moved[:2]) - moved[2:]) / 2e-5, rtol=1e-5)


@pytest.mark.exhaustive
def test_the_derivative_of_a_plant_that_rests():
    """Under a steady push F, x = F(1 − cos ωt)/ω². This is 300 cycles."""
    plant = Problem(lambda t, x, _: [x[1], -4 * x[0]], [0, 0], lambda t, x, _: x[0], 1000.0, forced=[1])
    slope = jax.jacfwd(lambda push: jaxres.simulate(plant, lambda t: push).terminal[0])(0.0)
    assert slope == approx((1 - np.cos(2000)) / 4, rel=1e-4)


@pytest.mark.exhaustive
def test_a_solution_is_replayed_and_then_falls_silent():
    solution = jaxres.solve(systems.duffing())
    tau, traced = float(solution.duration), jax.jit(lambda solution: jaxres.simulate(systems.duffing(), solution))
    for run in jaxres.simulate(systems.duffing(), solution), traced(solution):
        np.testing.assert_allclose(run.states, solution.state(run.ts), atol=1e-4)
        np.testing.assert_allclose(run.forcing[-1], solution.forcing(tau), rtol=1e-6)
        assert run.effort == approx(solution.effort, rel=1e-6)
    longer = jaxres.simulate(systems.duffing(), solution, ts=np.linspace(0, 2 * tau, 201))
    assert longer.effort == approx(solution.effort, rel=1e-6)


@pytest.mark.exhaustive
def test_samples_on_a_late_clock_with_jumps_bounds_and_a_structured_state():
    """F is 1 from 11 to 12, then 3 but clipped to 2 until 13. From 12.5 on, `a` turns at a rate of π."""

    def rate(t, x, F, _):
        return {"a": jnp.where(t > 12.5, 1j * np.pi, 0) * x["a"], "x": F[0]}

    options = {"inputs": 1, "bounds": (-2, 2), "t0": 10.0, "jump_ts": [12.5]}
    plant = Problem(rate, {"a": 1e-9 + 0j, "x": 0.0}, None, 4.0, running_cost=lambda t, x, F, _: x["x"], **options)
    table = pd.DataFrame({"time": [11, 12, 12, 13], "forcing": [1, 1, 3, 3]})
    run = jaxres.simulate(plant, table, ts=[10.5, 12, 13, 13.5])
    np.testing.assert_allclose(run.states["x"], [0, 1, 3, 3], atol=1e-10)
    np.testing.assert_allclose(run.states["a"], 1e-9 * np.array([1, 1, 1j, -1]), rtol=1e-7)
    assert run.effort == approx(2.5, rel=1e-10)
    assert run.terminal.shape == (0,)
    assert run.to_dataset().state.sel(component="a.imag", time=13).item() == approx(1e-9)


@pytest.mark.exhaustive
def test_a_narrow_pulse_from_rest_is_seen():
    def end(centre):
        return jaxres.simulate(scalar(), lambda t: 1e3 * (jnp.abs(t - centre) < 2.5e-4)).terminal[0]

    np.testing.assert_allclose(jax.vmap(end)(np.linspace(0.1, 0.9, 37) ** 2), 0.5, rtol=1e-6)


@pytest.mark.exhaustive
def test_a_failure_is_reported_and_a_stiff_plant_takes_another_solver():
    run = jaxres.simulate(scalar(lambda t, x, _: x**2, 1.0, 2.0))
    assert not run.success
    assert run.result == RESULTS.non_finite
    np.testing.assert_allclose(run.states[[50, 150], 0], [2, np.nan], rtol=1e-7)
    stiff = jaxres.simulate(scalar(lambda t, x, _: 1e9 * (jnp.sin(t) - x)), solver=diffrax.Kvaerno5())
    assert stiff.terminal[0] == approx(np.sin(1), rel=1e-6)


def ends(plant, **options):
    return np.asarray(jax.jit(jax.vmap(lambda key: jaxres.simulate(plant, key=key, **options).terminal))(KEYS))


@pytest.mark.exhaustive
def test_noise_has_its_variance_with_a_solver_made_for_it():
    found = ends(scalar(lambda t, x, _: -x, duration=2.0), noise=[0.5], solver=diffrax.ShARK(), ts=[2.0])
    assert found.var() == approx(0.25 * (1 - np.exp(-4)) / 2, rel=0.07)  # Three standard errors.


@pytest.mark.exhaustive
def test_noise_that_reads_the_state_is_itos():
    """For dx = x dW, log x has the mean −t/2. By Stratonovich's reading it would be 0."""
    logs = np.log(ends(scalar(x0=1.0, args=1.0), noise=lambda t, x, size: size * x, ts=[1.0]))
    assert (logs.mean(), logs.var()) == approx((-0.5, 1), abs=0.07)


@pytest.mark.exhaustive
def test_noise_heats_a_resonator_in_si_units():
    """Undamped, its mean energy grows at σ²/2 for each unit of mass. This is 100 cycles."""
    omega = 2e5 * np.pi
    plant = Problem(lambda t, x, _: [x[1], -(omega**2) * x[0]], [0, 0], lambda t, x, _: [omega * x[0], x[1]], 1e-3)
    energies = jax.vmap(lambda key: jaxres.simulate(plant, noise=[[0], [3]], key=key, ts=[1e-3]).terminal)(KEYS[:400])
    assert np.sum(np.mean(np.square(energies), axis=0)) == approx(9e-3, rel=0.15)


@pytest.mark.exhaustive
def test_float32():
    with jax.enable_x64(False):
        run = jaxres.simulate(duffing(), jnp.cos)
    assert run.states.dtype == np.float32
    np.testing.assert_allclose(run.states, by_scipy(1.2, np.linspace(0, 20, 201)), atol=2e-4)


MISTAKES = {
    "`ts` must be sorted": {"ts": [1, 0.5]},
    "before the plant's t0": {"ts": [-1, 1]},
    "needs a `key`": {"noise": 0.1},
    "single key": {"noise": 0.1, "key": KEYS},
    r"`noise` must be .* \(2,\)": {"noise": [1, 2, 3], "key": 0},
    r"`feedback` must give shape \(1,\)": {"feedback": lambda t, x: x},
    r"`forcing` must give shape \(1,\)": {"forcing": lambda t: jnp.ones(2)},
    "`solver` must estimate": {"solver": diffrax.Euler()},
    "`solver` must estimate .*`ItoMilstein`": {"solver": diffrax.ItoMilstein()},
    "`KenCarp4` does neither": {"noise": 0.1, "key": 0, "solver": diffrax.KenCarp4()},
    "`noise` reads the state": {"noise": lambda t, x, _: x, "key": 0, "solver": diffrax.ShARK()},
    "`dt` must be positive": {"noise": 0.1, "key": 0, "dt": 0},
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    with pytest.raises(ValueError, match=message):
        jaxres.simulate(duffing(), **MISTAKES[message])


@pytest.mark.exhaustive
def test_free_values_come_from_the_solution():
    """ẋ = a + F, to 3 in unit time. The start and the drift go to their limits, which leaves F = 1.5."""
    free = jaxres.Free(0.0, max=1.0), jaxres.Free(0.0, max=0.5)
    problem = Problem(lambda t, x, a: a + 0 * x, [free[0]], lambda t, x, _: x - 3, 1.0, args=free[1], max_effort=5.0)
    solution = jaxres.solve(problem)
    law = jaxres.feedback(problem, solution, state_weight=1, end_weight=1)
    run = jaxres.simulate(problem, solution, feedback=law)
    np.testing.assert_allclose(run.states[:, 0], 1 + 2 * run.ts, rtol=1e-5)
    np.testing.assert_allclose(law.gain(run.ts), 1, rtol=1e-6)
    response = jaxres.drive(problem, solution)
    assert (response.time, response.effort, response.state(0.5)[0]) == approx((1, 1.125, 2), rel=1e-5)

    saved = solution.to_dataset()
    assert saved.free.to_series().to_dict() == approx({"x0[0]": 1, "args": 0.5}, rel=1e-5)
    for guess in saved, saved.to_dataframe(), saved[["state"]], jaxres.solve(scalar(x0=1.0)):
        assert jaxres.solve(problem, guess=guess).effort == approx(1.125, rel=1e-5)
    for play in jaxres.simulate, jaxres.drive:
        with pytest.raises(ValueError, match="`plant` has `Free` values"):
            play(problem, saved)
