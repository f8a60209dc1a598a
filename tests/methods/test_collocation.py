"""`Collocation` as a named method: alone, under each transformation, and in a sweep."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxres
from jaxres import RESULTS, Collocation, Problem, analytic, systems

from ..cases import CASES
from ..helpers import DUFFING_EFFORT, approx, linear, replay_errors, sampled, slide, slide_effort

NAMES = "harmonic", "si-units", "moving-target", "mathieu", "saturated", "grushin", "unstable", "stiff", "spin-flip"


@pytest.mark.parametrize("name", sampled(NAMES, "harmonic", "saturated", "unstable"))
def test_case(name):
    case = CASES[name]
    solution = jaxres.solve(case.problem(), Collocation())
    assert solution.effort == approx(case.effort, rel=1e-6)
    assert solution.duration == approx(case.tau or case.duration, rel=1e-4)
    assert max(replay_errors(solution, case.rate, lambda t, x: case.K(t, x, np), case.x0)) < 1e-4
    assert jaxres.verify(case.problem(), solution).ok


@pytest.mark.exhaustive
def test_random_linear_systems_in_any_units():
    random = np.random.default_rng(5)
    for _ in range(20):
        a, b, x0, target = (random.normal(size=shape) for shape in ((3, 3), (3, 2), 3, 3))
        duration, units = random.uniform(0.5, 4), 10 ** random.uniform(-3, 3, 3)
        problem = linear(a * units[:, None] / units, b * units[:, None], x0 * units, target * units, duration)
        exact = analytic.linear(a, b, x0, target, duration)
        assert jaxres.solve(problem, Collocation()).effort == approx(exact.effort, rel=1e-6)


def test_a_mesh_that_is_too_coarse_is_refined():
    solution = jaxres.solve(systems.duffing(), Collocation(segments=2, rtol=1e-8))
    assert solution.stats["segments"] > 2
    assert solution.effort == approx(DUFFING_EFFORT, rel=2e-8)


@pytest.mark.exhaustive
def test_batches_and_derivatives_of_unstable_paths_export_for_cuda():
    """ẋ = ax + F from 1 to 0.5, where a rollout amplifies errors by up to e⁴⁰."""

    def effort(a):
        problem = Problem(lambda t, x, a: a * x, 1, lambda t, x, _: x - 0.5, 10, args=a)
        return jaxres.solve(problem, Collocation(), throw=False).effort

    def exact(a):
        return a * (0.5 * jnp.exp(-10 * a) - 1) ** 2 / (1 - jnp.exp(-20 * a))

    batched, rates = jax.jit(jax.vmap(jax.value_and_grad(effort))), jnp.array([0.1, 1, 4, jnp.nan])
    np.testing.assert_allclose(batched(rates), jax.vmap(jax.value_and_grad(exact))(rates), rtol=1e-5)
    program = jax.export.export(batched, platforms=["cuda"])(rates).mlir_module()
    assert "callback" not in program
    assert all("HIGHEST" in line for line in program.splitlines() if "stablehlo.dot_general" in line)


@pytest.mark.exhaustive
@pytest.mark.lengthy
def test_bounds_in_a_batch():
    batched = jax.jit(jax.vmap(lambda bound: jaxres.solve(slide(bound), Collocation(segments=24), throw=False)))
    solutions = batched(jnp.array([4.5, 5.0, 3.0]))
    np.testing.assert_allclose(solutions.effort[:2], slide_effort(np.array([4.5, 5.0])), rtol=1e-6)
    np.testing.assert_array_equal(solutions.success, [True, True, False])


@pytest.mark.exhaustive
def test_free_duration_under_jit():
    solution = jax.jit(lambda omega: jaxres.solve(systems.harmonic(omega), Collocation(segments=24), throw=False))(2.0)
    assert solution.success
    assert max(analytic.compare(solution, analytic.harmonic()).values()) < 1e-4


@pytest.mark.parametrize("name", sampled(["duffing", "harmonic", "saturated", "mathieu", "maier-stein"], "saturated"))
def test_single_precision(name):
    with jax.enable_x64(False):
        solution = jaxres.solve(CASES[name].problem(), Collocation())
        assert solution.effort.dtype == np.float32
        assert solution.effort == approx(CASES[name].effort, rel=1e-3)


def test_infeasible_bounds_are_never_a_success():
    assert jaxres.solve(slide(3), Collocation(), throw=False).result == RESULTS.out_of_reach


def test_a_free_duration_grows_until_the_bounds_allow_an_answer():
    solution = jaxres.solve(slide(5, jaxres.FreeTime(0.5, max=1)), Collocation())
    assert solution.effort == approx(slide_effort(5), rel=1e-6)


def test_in_a_sweep():
    swept = jaxres.sweep(lambda bound: slide(bound), {"bound": np.linspace(4.2, 5.8, 15)}, method=Collocation())
    np.testing.assert_allclose(swept.effort, slide_effort(swept.bound), rtol=1e-6)


def test_a_sweep_in_which_nothing_can_be_solved():
    with pytest.warns(RuntimeWarning, match="2 of 2 points failed"):
        swept = jaxres.sweep(lambda bound: slide(bound), {"bound": [2, 3]}, method=Collocation())
    assert swept.result.values.tolist() == ["out_of_reach"] * 2


@pytest.mark.parametrize("options", [{"segments": 0}, {"rtol": -1}, {"max_steps": 0}])
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        Collocation(**options)


def test_a_start_that_is_not_finite_fails_alone():
    def family(a):  # The drift is NaN from t = a.
        def dynamics(t, x, a):
            return 0 * x + jnp.sqrt(a - t)

        return Problem(dynamics, [0.0], lambda t, x, _: x - 2, 1, args=a, path_inequality=lambda t, x, F, _: x - 3)

    assert jaxres.solve(family(0.5), Collocation(), throw=False).result == RESULTS.non_finite
    a = np.array([2, 0.5, 2.5, 3])
    with pytest.warns(RuntimeWarning, match=r"1 of 4 points failed .*\(1 non_finite\)"):
        efforts = jaxres.sweep(family, {"a": a}).effort.values
    drift = 2 / 3 * (a[a > 1] ** 1.5 - (a[a > 1] - 1) ** 1.5)
    np.testing.assert_allclose(efforts[a > 1], (2 - drift) ** 2 / 2, rtol=1e-6)
