"""`jit`, `vmap`, derivatives and export."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxres
from jaxres import RESULTS, Direct, FreeTime, Indirect, systems

from ..cases import CASES
from ..helpers import approx, maier_stein, slide, slide_effort


def central(function, point, step=1e-3):
    """The Jacobian by fourth-order differences."""
    columns = [
        sum(w * function(point + k * move) for k, w in ((1, 8), (-1, -8), (2, -1), (-2, 1)))
        for move in step * np.eye(len(point))
    ]
    return np.stack(columns, axis=-1) / (12 * step)


@pytest.mark.exhaustive
@pytest.mark.optimised
def test_batch_equals_loop_and_lanes_are_independent():
    def family(omega, start, duration, energy):
        return systems.duffing(omega, x0=[start, 0.01], duration=duration, energy=energy)

    @jax.jit
    @jax.vmap
    def batched(values):
        problem = family(*values)
        solution = jaxres.solve(problem, throw=False)
        return solution, jaxres.verify(problem, solution)

    good = np.array([[1, 1, 3, 3.6], [1.5, 0.5, 2, 3], [2, 1, 9, 4]])
    solutions, reports = batched(np.vstack([good, [np.nan, 1, 3, 3.6], [1, 1, -3, 3.6], [1, 1, 3, -1]]))
    np.testing.assert_array_equal(solutions.success, [True] * 3 + [False] * 3)
    np.testing.assert_array_equal(reports.ok, solutions.success)
    np.testing.assert_array_equal(solutions.result == RESULTS.invalid_problem, [0, 0, 0, 1, 1, 0])
    np.testing.assert_array_equal(solutions.stats["segments"][:3], [16, 16, 64])
    np.testing.assert_array_equal(batched(np.vstack([good, good]))[0].effort[:3], solutions.effort[:3])
    forces = solutions.forcing([0.5, 1.5])
    for i, values in enumerate(good):
        single = jaxres.solve(family(*values))
        assert solutions.effort[i] == approx(single.effort, rel=1e-8)
        np.testing.assert_allclose(forces[i], single.forcing([0.5, 1.5]), rtol=1e-4)
    assert "3 of 6" in repr(solutions)
    assert "3 of 6" in repr(reports)


@pytest.mark.slow
def test_padding_changes_no_answer():
    """Lanes on 16 and on 64 segments share a program. The field has a jump, and no value at F = 0."""

    def problem(omega):
        def dynamics(t, x, force, omega):
            return [x[1], jnp.log(force[0]) - omega**2 * x[0] + (t > 1)]

        def terminal(t, x, omega):
            return omega * x[0] - 0.4

        return jaxres.Problem(dynamics, [0, 0], terminal, 3, inputs=1, bounds=(0.4, 2), jump_ts=[1], args=omega)

    omegas = np.array([0.5, 9.0])
    batch = jax.vmap(lambda omega: jaxres.solve(problem(omega), Direct(), throw=False))(omegas)
    assert batch.success.all()
    np.testing.assert_array_equal(batch.stats["segments"], [17, 65])
    singles = [jaxres.solve(problem(omega), jaxres.Collocation()) for omega in omegas]
    np.testing.assert_allclose(batch.effort, [single.effort for single in singles], rtol=2e-6)

    padded = jax.tree.map(lambda leaf: leaf[0], batch)
    again = jaxres.solve(problem(0.5), Direct(segments=64), guess=padded)
    assert again.method == "Direct"
    assert again.stats["segments"] == len(np.unique(again.mesh)) - 1 == 65


@pytest.mark.slow
def test_vmap_and_grad_over_bounds():
    bounds = jnp.array([4.5, 5.0, 3.0])
    effort = jax.value_and_grad(lambda bound: jaxres.solve(slide(bound), Direct(segments=16), throw=False).effort)
    efforts, slopes = jax.jit(jax.vmap(effort))(bounds)
    np.testing.assert_allclose(efforts[:2], slide_effort(bounds[:2]), rtol=1e-6)
    np.testing.assert_allclose(slopes[:2], jax.vmap(jax.grad(slide_effort))(bounds[:2]), rtol=1e-4)
    assert np.isnan(slopes[2])  # Out of reach: never a silent zero.


@pytest.mark.slow
def test_throw_under_jit():
    effort = jax.jit(lambda bound: jaxres.solve(slide(bound), Direct(segments=16)).effort)
    assert effort(5.0) == approx(slide_effort(5.0))
    with pytest.raises(Exception, match="out of reach"):
        effort(3.0).block_until_ready()


def outputs(solution):
    return jnp.hstack(
        [
            solution.effort,
            solution.duration,
            solution.multiplier,
            solution.forcing(0.8),
            solution.state(1.3),
            solution.effective_forcing(0.4),
        ]
    )


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("method", "free", "mode"),
    [(Direct(), False, jax.jacrev), (Direct(), True, jax.jacfwd), (Indirect(), True, jax.jacrev)],
)
def test_derivatives_against_finite_differences(method, free, mode):
    def solve(p, method=method):
        duration = FreeTime(2) if free else p[3]
        solution = jaxres.solve(systems.duffing(p[0], eta=p[1], x0=[p[2], 0.01], duration=duration), method)
        assert solution.method == type(method).__name__
        return outputs(solution)

    point = np.array([1.8, 0.4, 1.0, 2.0])
    np.testing.assert_allclose(mode(solve)(point), central(lambda p: solve(p, Indirect()), point), rtol=2e-4, atol=2e-4)


@pytest.mark.exhaustive
def test_sensitivities_from_the_costate():
    def effort(x0, duration):
        return jaxres.solve(systems.duffing(x0=x0, duration=duration)).effort

    solution = jaxres.solve(systems.duffing())
    by_start, by_duration = jax.grad(effort, (0, 1))(jnp.array([1.0, 0.01]), 3.0)
    (x, v), costate, force = solution.state(3), solution.effective_forcing(3), solution.forcing(3)[0]
    np.testing.assert_allclose(by_start, -solution.effective_forcing(0), rtol=1e-5)
    hamiltonian = costate @ np.array([v, force - 0.3 * v - x - x**3 / 2]) - force**2 / 2
    assert by_duration == approx(-hamiltonian, rel=1e-4)


@pytest.mark.exhaustive
def test_second_derivative_by_an_array_that_is_closed_over():
    def effort(rate):
        return jaxres.solve(jaxres.Problem(lambda t, x, _: -rate * x, 0, lambda t, x, _: x - 1, 1)).effort

    def exact(rate):
        return rate / (1 - jnp.exp(-2 * rate))

    np.testing.assert_allclose(
        jax.jvp(jax.grad(effort), (0.7,), (1.0,)), jax.jvp(jax.grad(exact), (0.7,), (1.0,)), rtol=1e-5
    )


@pytest.mark.exhaustive
def test_derivative_on_an_unstable_path():
    def height(beta):
        found = jaxres.solve(maier_stein(beta[0]))
        return jnp.stack([found.effort, jnp.sum(found.state(jnp.linspace(0, 10, 101))[:, 1] ** 2)])

    point = np.array([10.0])
    np.testing.assert_allclose(jax.jacfwd(height)(point), central(height, point, 0.1), rtol=1e-3)


@pytest.mark.exhaustive
def test_derivative_on_a_stiff_path():
    case = CASES["stiff"]

    def effort(level):
        problem = jaxres.Problem(
            lambda t, x, _: case.f(t, x, jnp), case.x0, lambda t, x, level: x[0] - level, 3, forced=[2], args=level
        )
        solution = jaxres.solve(problem)
        return solution.effort, solution.multiplier[0]

    slope, multiplier = jax.grad(effort, has_aux=True)(1.0)
    assert slope == approx((effort(1.001)[0] - effort(0.999)[0]) / 0.002, rel=1e-4)
    assert slope == approx(-multiplier)


def test_verify_has_no_derivative():
    solution = jaxres.solve(systems.duffing())
    with pytest.raises(NotImplementedError, match="verify"):
        jax.grad(lambda omega: jaxres.verify(systems.duffing(omega), solution).dynamics)(1.0)


@pytest.mark.slow
def test_batched_solve_exports_for_cuda_with_no_host_callback():
    batched = jax.jit(jax.vmap(lambda omega: jaxres.solve(systems.isotonic(omega), throw=False).effort))
    program = jax.export.export(batched, platforms=["cuda"])(jnp.ones(8)).mlir_module()
    assert "stablehlo.while" in program
    assert "custom_call" not in program  # As a callback would be, or a call to a CPU library.
