"""`Indirect` for a single problem: on the host, compiled, in a batch, and differentiated."""

import re

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxres
from jaxres import RESULTS, FreeTime, Indirect, Problem, analytic, systems

from ..helpers import DUFFING_EFFORT, approx, maier_stein, sampled, slide, slide_effort


def decay(rate, duration=2.0):
    return Problem(lambda t, x, a: -a * x, 0, lambda t, x, _: x - 1, duration, args=rate)


def decay_effort(rate, duration=2.0):
    return rate / -jnp.expm1(-2 * rate * duration)


def near(guess, family, method=None):
    return lambda *point: jaxres.solve(family(*point), method or Indirect(), guess=guess, throw=False)


def test_with_bounds():
    solution = jaxres.solve(slide(5), Indirect())
    assert solution.method == "Indirect"
    assert solution.effort == approx(slide_effort(5), rel=1e-9)
    assert abs(solution.forcing(np.linspace(0, 1, 2001))).max() == 5


def test_on_a_limit():
    solution = jaxres.solve(systems.harmonic(duration=FreeTime(1, max=1.5)), Indirect())
    assert solution.method == "Indirect"
    assert solution.result == RESULTS.duration_at_limit
    assert solution.duration == 1.5


def test_from_a_guess(capsys):
    guess = jaxres.solve(systems.harmonic(2.05))
    solution = jaxres.solve(systems.harmonic(), Indirect(), guess=guess, verbose=True)
    assert solution.method == "Indirect"
    assert solution.effort == approx(analytic.harmonic().effort, rel=1e-9)
    errors = [float(size) for size in re.findall(r"step .* error (\S+)", capsys.readouterr().out)]
    assert errors[0] > 1e-3 > 1e-9 > errors[-1]


@pytest.mark.exhaustive
def test_shooting_tries_a_stiff_problem_again_on_shorter_segments():
    a, b = [[-1, 1], [0, -400]], [0, 1]
    problem = jaxres.Problem(lambda t, x, _: np.array(a) @ x, [0, 0], lambda t, x, _: x[0] - 1, 3.0, input_matrix=b)
    gramian = (-np.expm1(-6) / 2 - 2 / 401 + 1 / 800) / 399**2
    assert jaxres.solve(problem, Indirect()).effort == approx(0.5 / gramian, rel=1e-6)


@pytest.mark.slow
def test_a_batch_has_independent_lanes_and_calls_no_library():
    batched = jax.jit(jax.vmap(near(jaxres.solve(systems.duffing(1.05)), systems.duffing)))
    omegas = np.array([1.0, 1.1, np.nan, 1.05])
    batch = batched(omegas)
    assert batch.method == "Indirect"
    np.testing.assert_array_equal(batch.result == RESULTS.invalid_problem, [0, 0, 1, 0])
    np.testing.assert_array_equal(batch.success, [1, 1, 0, 1])
    assert batch.stats["steps"][3] < batch.stats["steps"][0]
    assert batch.effort[0] == approx(DUFFING_EFFORT, rel=3e-9)
    second = jax.tree.map(lambda leaf: leaf[1], batch)
    assert jaxres.verify(systems.duffing(1.1), second).ok
    assert second.effort == approx(jaxres.solve(systems.duffing(1.1), jaxres.Direct(rtol=1e-10)).effort, rel=1e-9)
    assert "custom_call" not in batched.trace(omegas).lower(lowering_platforms=("cuda",)).as_text()


@pytest.mark.exhaustive
def test_one_vmap_inside_another():
    rates, durations = np.array([0.5, 0.7, 0.9]), np.array([1.8, 2.5])
    solve = near(jaxres.solve(decay(0.7)), decay)
    batch = jax.vmap(jax.vmap(solve, (0, None)), (None, 0))(rates, durations)
    np.testing.assert_allclose(batch.effort, decay_effort(rates[None], durations[:, None]), rtol=1e-9)


@pytest.mark.exhaustive
def test_a_compiled_solve_never_calls_a_saddle_a_minimum():
    """The path along the axis is stationary for every β, with an effort of ½. From β = 4 or so it is a saddle."""
    on_axis = jaxres.solve(maier_stein(0.0), Indirect())
    batch = jax.vmap(near(on_axis, maier_stein))(np.array([1.0, 3.0, 10.0]))
    np.testing.assert_allclose(batch.effort[:2], 0.5, rtol=1e-3)
    assert batch.success[:2].all()
    assert not batch.success[2] or batch.effort[2] == approx(0.340047398, rel=1e-6)
    assert near(on_axis, maier_stein)(10.0).effort == approx(0.340047398, rel=1e-6)


@pytest.mark.exhaustive
def test_a_receding_horizon_with_costs_compiles_once(compilations):
    """For ẋ = F and the cost ∫(F² + x²)/2 over a unit time, F(0) = −x tanh 1, and the cost is x² tanh(1)/2."""

    def problem(x0):
        return Problem(lambda t, x, F, _: F, x0, None, 1, inputs=1, running_cost=lambda t, x, F, _: x[0] ** 2 / 2)

    @jax.jit
    def replan(x0, guess):
        return jaxres.solve(problem(x0), Indirect(), guess=guess, throw=False)

    plan = replan(np.float64(1), replan(np.float64(1), jaxres.solve(problem(1.0))))
    plan, _ = replan(np.float64(1), plan), plan.forcing(0.0)
    compilations.clear()
    for x0 in np.array([0.9, 0.5, -0.2]):
        plan = replan(x0, plan)
        assert not compilations
        assert (plan.cost, np.asarray(plan.forcing(0.0))[0]) == approx(
            (x0**2 * np.tanh(1) / 2, -x0 * np.tanh(1)), rel=1e-8
        )


@pytest.mark.exhaustive
def test_derivatives_with_bounds_in_a_batch():
    def found(bound):
        solution = near(guess, slide)(bound)
        return jnp.stack([solution.effort, solution.forcing(0.4)[0]])

    def exact(bound):
        return jnp.stack([slide_effort(bound), 0.2 * bound / jnp.sqrt(3 - 12 / bound)])

    guess, bounds = jaxres.solve(slide(5.0)), jnp.array([4.8, 5.3])
    np.testing.assert_allclose(
        jax.jit(jax.vmap(jax.jacrev(found)))(bounds), jax.vmap(jax.jacrev(exact))(bounds), rtol=1e-6
    )


@pytest.mark.exhaustive
def test_derivatives_with_a_cost_and_a_free_duration():
    """To go a distance 1 by ẋ = F at a price c on time takes τ = 1/√(2c), with F = √(2c), and costs √(2c)."""

    def found(price):
        problem = Problem(
            lambda t, x, _: 0 * x, 0, lambda t, x, _: x - 1, FreeTime(1), args=price, running_cost=lambda t, x, F, c: c
        )
        solution = jaxres.solve(problem, Indirect())
        return jnp.stack([solution.cost, solution.effort, solution.duration, solution.forcing(0.3)[0]])

    np.testing.assert_allclose(jax.jacfwd(found)(2.0), [0.5, 0.25, -0.125, 0.5], rtol=1e-7)


@pytest.mark.parametrize("name", sampled(["Tsit5", "Kvaerno5", "Bosh3"], "Tsit5", lengthy=["Kvaerno5", "Bosh3"]))
@pytest.mark.slow
def test_a_named_solver_takes_the_steps(name):
    guess = jaxres.solve(slide(5.0))
    own, named = (near(guess, slide, Indirect(solver=solver))(4.8) for solver in (None, getattr(diffrax, name)()))
    assert named.success
    assert named.effort == approx(slide_effort(4.8), rel=1e-9)
    guess = jaxres.solve(systems.duffing())
    own, named = (
        near(guess, systems.duffing, Indirect(solver=solver))(1.0) for solver in (None, getattr(diffrax, name)())
    )
    assert named.effort == approx(own.effort, rel=1e-9)
    assert named.stats["segments"] > 2 * own.stats["segments"]


@pytest.mark.exhaustive
def test_a_narrow_pulse_is_found_on_the_host_and_reported_under_a_trace():
    """It carries x a quarter of the way."""

    def problem(area):
        def dynamics(t, x, area):
            return area * jnp.exp(-(((t - 0.3017) / 1e-4) ** 2)) / (1e-4 * np.sqrt(np.pi)) + 0 * x

        return Problem(dynamics, 0, lambda t, x, _: x - 1, 1, args=area)

    solve = near(jaxres.solve(problem(0.0)), problem)
    assert solve(0.25).effort == approx(0.75**2 / 2, rel=1e-8)
    assert jax.jit(solve)(0.25).result == RESULTS.mesh_too_coarse


@pytest.mark.exhaustive
def test_too_few_steps_and_too_few_segments_are_told_apart():
    guess = jaxres.solve(systems.duffing(1.2))
    assert jax.jit(near(guess, systems.duffing, Indirect(max_steps=1)))(1.0).result == RESULTS.max_steps_reached
    assert (
        jax.jit(near(guess, systems.duffing, Indirect(segments=2, rtol=1e-12)))(1.2).result == RESULTS.mesh_too_coarse
    )


@pytest.mark.exhaustive
def test_single_precision():
    with jax.enable_x64(False):
        solve = near(jaxres.solve(systems.duffing(1.05)), systems.duffing)
        single, batch = solve(1.0), jax.vmap(solve)(np.array([1.0, 1.1], np.float32))
        assert single.success and batch.success.all()
        assert {leaf.dtype for leaf in (single.effort, batch.effort, single.forcing(1.0))} == {np.dtype(np.float32)}
        np.testing.assert_allclose([single.effort, batch.effort[0]], DUFFING_EFFORT, rtol=1e-4)
