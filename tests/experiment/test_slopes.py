"""The derivatives of `drive`, against closed forms and differences of SciPy's integration."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxres
from jaxres import Problem, systems

from ..helpers import assert_ready_for_cuda


def arrival(plant, forcing, **options):
    response = jaxres.drive(plant, forcing, **options)
    return jnp.stack([response.time, response.effort])


def differences(function, point, step=1e-5):
    moves = step * np.eye(len(point))
    return np.transpose([function(point + move) - function(point - move) for move in moves]) / (2 * step)


def by_scipy(rates, start, gap):
    """The time and the effort, which is the last of the `rates`."""
    found = solve_ivp(rates, (0, 5), [*start, 0], "DOP853", events=gap, rtol=1e-12, atol=1e-12, max_step=0.05)
    return np.array([found.t_events[0][0], found.y_events[0][0, -1]])


def ramp(level, gain=1.0, **options):
    """ẋ = gain·F from 0 to the level."""
    return Problem(
        lambda t, x, force, a: a[1] * force, 0, lambda t, x, a: x - a[0], 1, inputs=1, args=(level, gain), **options
    )


@pytest.mark.exhaustive
@pytest.mark.parametrize("mode", [jax.jacrev, jax.jacfwd])
def test_slopes_by_the_model_and_the_plant(mode):
    """The models reach their own targets after the plant does, before it, and at the very same time."""

    def truth(point):
        trial, omega, eta, x0 = point

        def rates(t, y):
            force = 0.6 * y[1]
            return [y[1], 0.3 * y[1] - trial**2 * y[0], y[3], force - eta * y[3] - omega**2 * y[2], force**2 / 2]

        return by_scipy(rates, [1, 0.01, x0, 0.01], lambda t, y: (y[3] ** 2 + omega**2 * y[2] ** 2) / 2 - 3.6)

    def respond(point):
        trial, omega, eta, x0 = point
        design = jaxres.solve(systems.harmonic(trial), jaxres.Direct(rtol=1e-8))
        return arrival(systems.harmonic(omega, eta=eta, x0=[x0, 0.01]), design)

    for point in np.array([[1.9, 2, 0.2, 1.1], [2.2, 2, 0.3, 1], [2, 2, 0.3, 1]]):
        np.testing.assert_allclose(mode(respond)(point), differences(truth, point), rtol=1e-4, atol=1e-5)


@pytest.mark.slow
def test_a_batch_of_slopes_is_nan_only_where_the_plant_grazes_or_misses():
    """x = gain·sin t, so T = arcsin(level/gain), and the effort is T/4 + sin(2T)/8."""
    levels = np.array([0.5, 1 - 1e-5, 1 - 1e-13, 1, 1.1])
    slopes = jax.jit(jax.vmap(jax.jacrev(lambda point: arrival(ramp(*point), jnp.cos))))(np.c_[levels, 1 + 0 * levels])
    for level, found in zip(levels[:2], slopes, strict=False):
        delay = np.array([1, -level]) / np.sqrt(1 - level**2)
        np.testing.assert_allclose(found, [delay, delay * (1 - level**2) / 2], rtol=1e-4)
    assert np.isnan(slopes[2:]).all()


@pytest.mark.exhaustive
def test_slopes_by_a_waveform_a_bound_and_the_clock():
    """F = at from t0, clipped at b, and the plant stands still until the jump at s. It reaches 3 on the bound."""

    def exact(point):
        a, b, s, t0 = point
        clipped = t0 + b / a
        time = clipped + (3 - a * ((b / a) ** 2 - (s - t0) ** 2) / 2) / b
        return jnp.stack([time, a**2 * (b / a) ** 3 / 6 + b**2 * (time - clipped) / 2])

    def respond(point):
        a, b, s, t0 = point
        plant = Problem(
            lambda t, x, force, s: (t > s) * force, 0, lambda t, x, _: x - 3, 1,
            inputs=1, args=s, bounds=(-np.inf, b), t0=t0, jump_ts=[s],
        )  # fmt: skip
        return arrival(plant, lambda t: a * (t - t0))

    point = jnp.array([1.3, 2, 5.4, 5])
    np.testing.assert_allclose(jax.jacfwd(respond)(point), jax.jacfwd(exact)(point), rtol=1e-4, atol=1e-7)


@pytest.mark.exhaustive
def test_a_step_that_overflows_and_is_rejected_spoils_no_slope():
    """ẋ = F − ax⁹ from 0 to 1. The first step is a two-hundredth of the horizon, and far too long."""

    def truth(point):
        return by_scipy(lambda t, y: [3 - point[0] * y[0] ** 9, 4.5], [0], lambda t, y: y[0] - 1)

    def respond(point):
        plant = Problem(lambda t, x, a: -a * x**9, 0, lambda t, x, _: x - 1, 1, args=point[0])
        return arrival(plant, lambda t: 3.0, horizon=1e5)

    np.testing.assert_allclose(jax.jacrev(respond)(np.ones(1)), differences(truth, np.ones(1)), rtol=1e-5)


@pytest.mark.exhaustive
def test_a_kink_has_slopes_and_a_jump_that_moves_has_none():
    """ẋ = 1 up to the wall, and then 1 + jump + (x − wall), to x = 2."""

    def time(wall, jump):
        def dynamics(t, x, a):
            return jnp.where(x > a[0], a[1] + x - a[0], 0)

        return jaxres.drive(Problem(dynamics, 0, lambda t, x, _: x - 2, 1, args=(wall, jump)), jnp.ones_like).time

    slopes = jax.vmap(jax.grad(time))(np.array([0.5, 0.5, 0.5, 3]), np.array([0, 1, 1e-3, 1]))
    np.testing.assert_allclose(slopes, [1 - 1 / 2.5, np.nan, np.nan, 0], rtol=1e-4)


@pytest.mark.slow
def test_what_has_no_derivative_says_so():
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        jax.hessian(lambda level: jaxres.drive(ramp(level), jnp.cos).time)(0.5)
    with pytest.raises(NotImplementedError, match="simulate"):
        jax.eval_shape(jax.grad(lambda gain: jaxres.drive(ramp(0.5, gain), jnp.cos).state(0.1)[0]), 1.0)


def test_a_point_of_a_sweep_is_played_from_a_start_that_is_traced():
    """Its forcing is the constant 2."""
    point = jaxres.sweep(lambda goal: ramp(goal, t0=7), {"goal": [2.0]}, samples=5).isel(goal=0)
    starts = np.array([0, 7.5, -3])
    found = jax.vmap(lambda t0: arrival(ramp(1, t0=t0), point))(starts)
    np.testing.assert_allclose(found, np.c_[starts + 0.5, np.ones(3)], rtol=1e-6)


@pytest.mark.exhaustive
def test_slopes_export_for_cuda_at_full_precision():
    assert_ready_for_cuda(jax.grad(lambda omega: jaxres.drive(systems.harmonic(omega), jnp.sin).effort))


def test_a_forcing_may_close_over_a_numpy_batch_under_jit():
    def effort(frequency):
        return jaxres.drive(jaxres.systems.harmonic(2.0), lambda t: -2 * jnp.sin(frequency * t), horizon=10).effort

    frequencies = np.array([1.9, 2.0])
    found = jax.jit(lambda: jax.vmap(effort)(frequencies))()
    np.testing.assert_allclose(found, [effort(frequency) for frequency in frequencies], rtol=1e-8)
