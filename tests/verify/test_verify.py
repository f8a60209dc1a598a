"""`verify` accepts what is optimal and rejects what is not, for the right reasons."""

from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import minimize_scalar

import jaxres
from jaxres import FreeTime, analytic, systems

from ..helpers import Curves, approx, assert_ready_for_cuda, failed, slide


def fixed(duration, omega=2.0):
    """The harmonic oscillator at a fixed duration."""
    return jaxres.solve(systems.duffing(omega, beta=0, duration=duration))


def free(omega=2.0, duration=FreeTime(2), **options):  # noqa: B008
    return systems.duffing(omega, beta=0, duration=duration, **options)


def test_optimum_against_closed_forms():
    report, exact = jaxres.verify(free(), jaxres.solve(free())), analytic.harmonic()
    assert report.ok
    assert report.stable
    assert max(report.residuals.values()) < 1e-4
    np.testing.assert_allclose(report.lyapunov_exponents, [-0.15, -0.15], rtol=1e-6)
    np.testing.assert_allclose(report.effective_forcing, exact.effective_forcing(report.times), atol=1e-5)
    for column, initial in enumerate(np.eye(2)):
        np.testing.assert_allclose(
            report.displacement[..., column], exact.displacement(report.times, initial), atol=1e-6
        )
        np.testing.assert_allclose(report.conserved[:, column], exact.conserved(initial), atol=1e-4)
    assert "FAILED" not in repr(report)


def test_duration_curvature_against_finite_differences():
    solution = jaxres.solve(free())
    tau, step = float(solution.duration), 0.01
    bend = (fixed(tau * (1 + step)).effort + fixed(tau * (1 - step)).effort - 2 * solution.effort) / step**2
    assert jaxres.verify(free(), solution).duration_curvature == approx(bend / solution.effort, rel=0.02)


def test_feasible_but_not_optimal():
    """ẋ = −x + F from 0 to 1 along x = t. Everything holds but optimality, which would have F ∝ eᵗ."""
    problem = jaxres.Problem(lambda t, x, _: -x, 0, lambda t, x, _: x - 1, 1)
    ramp = SimpleNamespace(
        effort=7 / 6,
        duration=1.0,
        multiplier=np.array([-2.0]),
        forcing=lambda t: (1 + t)[..., None],
        state=lambda t: t[..., None],
        effective_forcing=lambda t: 2 * jnp.exp(t - 1)[..., None],
    )
    report = jaxres.verify(problem, ramp)
    assert failed(report) == {"stationarity", "conservation", "hamiltonian"}
    assert "FAILED" in repr(report)


def test_wrong_duration():
    assert failed(jaxres.verify(free(), fixed(2.2))) == {"duration"}


def test_a_shelf_is_a_wrong_duration():
    """The slope of effort(τ) is zero where ẋ(τ) is."""
    shelf = minimize_scalar(lambda tau: fixed(tau).state(tau)[1] ** 2, bounds=(1.3, 1.9), options={"xatol": 1e-8}).x
    assert abs(fixed(shelf + 1e-3).effort - fixed(shelf - 1e-3).effort) < 1e-7
    assert "duration" in failed(jaxres.verify(free(), fixed(shelf)))
    assert jaxres.solve(free(duration=FreeTime(shelf))).duration == approx(2.135072599273, rel=1e-5)


def test_wrong_model():
    report = jaxres.verify(free(2.02), jaxres.solve(free()))
    assert {"dynamics", "stationarity", "conservation"} <= failed(report)


def test_wrong_start_and_wrong_target():
    solution = jaxres.solve(free())
    assert "dynamics" in failed(jaxres.verify(free(x0=[1.01, 0.01]), solution))
    assert failed(jaxres.verify(free(energy=3.61), solution)) == {"constraint"}


def test_limits_and_zero_forcing():
    for problem in (free(duration=FreeTime(1, max=1.2)), free(energy=1.0)):
        assert jaxres.verify(problem, jaxres.solve(problem)).ok


def test_bounds():
    solution = jaxres.solve(slide(5))
    assert jaxres.verify(slide(5), solution).ok
    assert "bounds" in failed(jaxres.verify(slide(4.9), solution))
    assert "stationarity" in failed(jaxres.verify(slide(5.5), solution))


def decay_with_pulse(width, centre=61.0, kick=0.5):
    """ẋ = −x/100 + a pulse of area `kick` + F, from 0 to 1 in τ = 100; and its solution for any area."""

    def dynamics(t, x, args):
        return -x / 100 + kick * (jnp.abs(t - args[0]) < args[1] / 2) / args[1]

    def answer(area):
        def left(t):
            return 100 * area / width * jnp.exp(-t / 100) * (jnp.exp(jnp.clip(t, *ends) / 100) - np.exp(ends[0] / 100))

        ends = centre - width / 2, centre + width / 2
        height = (1 - left(100.0)) / (50 * (1 - np.exp(-2)))

        def force(t):
            return height * jnp.exp(t / 100 - 1)[..., None]

        def state(t):
            return (left(t) + 100 * height / np.e * jnp.sinh(t / 100))[..., None]

        return Curves(np.linspace(0, 100, 17), -height, 25 * height**2 * (1 - np.exp(-2)), force, state, force)

    return jaxres.Problem(dynamics, 0, lambda t, x, _: x - 1, 100, args=(centre, width)), answer


@pytest.mark.parametrize("centre", [7.77, 61.0])
@pytest.mark.parametrize("width", [0.005, 0.1])
def test_a_narrow_pulse_is_seen(width, centre):
    problem, answer = decay_with_pulse(width, centre)
    assert "dynamics" in failed(jaxres.verify(problem, answer(0.0)))
    assert "dynamics" in failed(jaxres.verify(problem, answer(0.499)))
    report = jaxres.verify(problem, answer(0.5))
    assert report.ok, report


@pytest.mark.exhaustive
@pytest.mark.lengthy
def test_a_compiled_batch_of_checks():
    problem = jaxres.Problem(lambda t, x, _: 0 * x, 0, lambda t, x, _: x - 1, 1)

    def check(speed):
        force, state = lambda t: speed + 0 * t[..., None], lambda t: speed * t[..., None]
        return jaxres.verify(problem, Curves(np.linspace(0, 1, 3), -speed, speed**2 / 2, force, state, force))

    passed = jax.jit(jax.vmap(lambda speed: check(speed).passed["constraint"]))(np.array([1, 1.01]))
    np.testing.assert_array_equal(passed, [True, False])


@pytest.mark.exhaustive
@pytest.mark.lengthy
def test_a_trace_refines_too():
    problem, answer = decay_with_pulse(0.005)
    reports = jax.jit(jax.vmap(lambda area: jaxres.verify(problem, answer(area))))(np.array([0, 0.5]))
    np.testing.assert_array_equal(reports.ok, [False, True])
    np.testing.assert_allclose(reports.forcing[1], answer(0.5).forcing(reports.times[1]))
    assert reports.times[1, 0] < 1 and reports.times[1, -1] > 99


def heat(size, rate, duration=1.0, segments=16):
    """ẋ = −diag(a)x + F to Σx = 1, with a from 1 to `rate`. Each F is e^{a(t − τ)}, so the mesh is graded towards τ."""
    rates = np.geomspace(1, rate, size)
    height = 1 / np.sum(-np.expm1(-2 * rates * duration) / (2 * rates))

    def force(t):
        return height * jnp.exp(jnp.multiply.outer(t - duration, rates))

    def state(t):
        return (force(t) - force(-t)) / jnp.broadcast_to(2 * rates, (*t.shape, size))

    mesh = duration * np.append(1 - np.geomspace(1, 1 / rate, segments), 1)
    problem = jaxres.Problem(lambda t, x, a: -a * x, np.zeros(size), lambda t, x, _: x.sum() - 1, duration, args=rates)
    return problem, Curves(mesh, -height, height / 2, force, state, force)


@pytest.mark.parametrize(("size", "rate"), [(3, 1e5), pytest.param(66, 1e4, marks=pytest.mark.exhaustive), (170, 30)])
@pytest.mark.slow
def test_stiff_and_large(size, rate):
    problem, solution = heat(size, rate)
    report = jaxres.verify(problem, solution)
    assert report.ok, report
    assert report.curvature == approx(1)
    solution.multiplier = 1.01 * solution.multiplier
    assert {"adjoint", "stationarity"} <= failed(jaxres.verify(problem, solution))


def test_curvature_without_matrices():
    """ẋ = F to x₀ = 1 − βx₁²/2, along the axis. Moving x₁(1) to y costs y²/2 and saves βy²/2."""

    def problem(size, beta):
        return jaxres.Problem(
            lambda t, x, _: 0 * x, np.zeros(size), lambda t, x, beta: x[0] - 1 + beta * x[1] ** 2 / 2, 1, args=beta
        )

    for size in (2, 170):
        axis = np.eye(size)[0]

        def force(t, axis=axis):
            return jnp.multiply.outer(1 + 0 * t, axis)

        line = Curves(np.linspace(0, 1, 5), -1.0, 0.5, force, lambda t: t[:, None] * force(t), force)
        assert jaxres.verify(problem(size, 0.7), line).curvature == approx(0.3, abs=1e-6)
        assert failed(jaxres.verify(problem(size, 1.1), line)) == {"curvature"}


def barrier(duration, up, down, ripple):
    """ẋ = x − x³ + F from −1 to 1: up against the drift at the time `up`, and down with it at `down`."""

    def climb(t):
        return -((1 + jnp.exp(2 * (t - up))) ** -0.5)

    def state(t):
        return (climb(t) + (1 + jnp.exp(2 * (down - t))) ** -0.5)[..., None]

    def force(t):
        return (2 * (climb(t) ** 3 - climb(t)) + ripple * jnp.sin(t / 3))[..., None]

    problem = jaxres.Problem(lambda t, x, _: x - x**3, -1, lambda t, x, _: x - 1, duration)
    return problem, Curves(np.linspace(0, duration, 17), -force(duration), 0.5, force, state, force)


@pytest.mark.parametrize(("duration", "up", "down"), [(30.0, 7, 23), (100.0, 20, 80)])
def test_a_barrier_on_a_long_horizon(duration, up, down):
    for ripple in (0, 2e-7, -2e-7):
        report = jaxres.verify(*barrier(duration, up, down, ripple))
        assert report.ok, report
        assert report.amplification > 1e5
    assert "dynamics" in failed(jaxres.verify(*barrier(duration, up, down, 1e-4)))


def test_kinks_that_the_mesh_ignores():
    """An oscillator against a wall. F = 2ηẋ is optimal in any potential, and SciPy integrates its motion."""

    def pull(q):
        return q + 50 * (q - 1) * (q > 1)

    def energy(x):
        return (x[0] ** 2 + x[1] ** 2) / 2 + 25 * (x[0] - 1) ** 2 * (x[0] > 1)

    times = np.linspace(0, 12, 200_001)
    path = solve_ivp(
        lambda t, x: [x[1], 0.1 * x[1] - pull(x[0])], (0, 12), [0, 1], t_eval=times, rtol=1e-12, atol=1e-12
    ).y
    gain = energy(path[:, -1]) - 0.5

    def state(t):
        return jnp.stack([jnp.interp(t, times, component) for component in path], axis=-1)

    def costate(t):
        return 0.2 * jnp.stack([pull(state(t)[..., 0]), state(t)[..., 1]], axis=-1)

    def problem(eta):
        return jaxres.Problem(
            lambda t, x, eta: [x[1], -eta * x[1] - pull(x[0])], [0, 1], lambda t, x, _: energy(x) - 0.5 - gain, 12,
            forced=[1], args=eta,
        )  # fmt: skip

    solution = Curves(np.linspace(0, 12, 17), -0.2, 0.2 * gain, lambda t: costate(t)[..., 1:], state, costate)
    report = jaxres.verify(problem(0.1), solution)
    assert report.ok, report
    assert report.lyapunov_exponents.sum() == approx(-0.1, rel=1e-3)
    assert "dynamics" in failed(jaxres.verify(problem(0.1001), solution))


def test_redundant_constraints_on_a_sphere():
    """A spin turned about two axes. The constraints have rank two. A great circle is least until half a turn."""

    def check(angle):
        def state(t):
            return jnp.stack([jnp.sin(angle * t), 0 * t, jnp.cos(angle * t)], axis=-1)

        def costate(t):
            return angle * state(t + np.pi / 2 / angle) + 0.3 * state(t)  # Its radial part is arbitrary.

        end = jnp.ones(())
        problem = jaxres.Problem(
            lambda t, x, _: 0 * x, [0, 0, 1], lambda t, x, target: x - target, 1, args=state(end),
            input_matrix=lambda t, x, _: jnp.array([[x[2], 0], [0, -x[2]], [-x[0], x[1]]]),
        )  # fmt: skip
        force = lambda t: jnp.stack([angle + 0 * t, 0 * t], axis=-1)  # noqa: E731
        return jaxres.verify(problem, Curves(np.linspace(0, 1, 17), -costate(end), angle**2 / 2, force, state, costate))

    assert check(2.0).ok
    assert failed(check(4.0)) == {"curvature"}


def test_a_check_that_was_not_made_does_not_pass():
    """|x|^1.5 has no second derivative on the path x = 0."""
    problem = jaxres.Problem(lambda t, x, _: [(x[1] ** 2) ** 0.75, 0], [0, 0], lambda t, x, _: x[0] - 1, 1)
    force = lambda t: jnp.stack([1 + 0 * t, 0 * t], axis=-1)  # noqa: E731
    report = jaxres.verify(
        problem, Curves(np.linspace(0, 1, 5), -1.0, 0.5, force, lambda t: t[:, None] * force(t), force)
    )
    assert "curvature" in failed(report)
    assert "could not be checked" in repr(report)


def test_another_mesh_or_value_compiles_nothing(compilations):
    def line(segments, target):
        def force(t):
            return target + np.zeros((len(t), 1))

        mesh = np.linspace(0, 1, segments + 1)
        problem = jaxres.Problem(lambda t, x, _: 0 * x, 0, lambda t, x, target: x - target, 1, args=target)
        forcing = lambda t: np.array([target])  # noqa: E731
        return problem, Curves(
            mesh, -target, target**2 / 2, forcing, lambda t: np.asarray(t)[:, None] * force(t), force
        )

    assert jaxres.verify(*line(4, 1.0)).ok
    compilations.clear()
    assert jaxres.verify(*line(300, 2.0)).ok
    assert not compilations


@pytest.mark.exhaustive
@pytest.mark.parametrize("size", [6, 170])
def test_exports_for_cuda_at_full_precision(size):
    matrix = np.random.default_rng(0).normal(size=(size, 5))

    def check(rate):
        problem = jaxres.Problem(
            lambda t, x, rate: -rate * t * x, np.ones(size), lambda t, x, _: x[:2], FreeTime(1),
            input_matrix=matrix, args=rate,
        )  # fmt: skip
        state, force = (lambda t, n=n: rate * jnp.multiply.outer(t, np.ones(n)) for n in (size, 5))
        return jaxres.verify(problem, Curves(np.linspace(0, 1, 3), np.ones(2), rate, force, state, state))

    assert_ready_for_cuda(check)


def test_imports_nothing_from_the_solvers():
    sources = list((Path(jaxres.__file__).parent / "_verify").glob("*.py"))
    imports = [line for source in sources for line in source.read_text().splitlines() if line.startswith("from .")]
    assert imports
    assert not [line for line in imports if any(name in line for name in ("_methods", "._solve", "stepping"))]


def test_a_mode_that_shrinks_and_then_grows_does_not_fail_a_right_answer():
    def rotors(t, x, _):
        pull = 1.854 * jnp.sin(x[1] - x[0])
        return jnp.array([0.2985 + pull, -pull]) - jnp.sin(x)

    problem = jaxres.Problem(rotors, [0.9456, 0.7386], lambda t, x, _: x - jnp.array([6.96, 1.378]), 6.267)
    assert jaxres.verify(problem, jaxres.solve(problem, jaxres.Collocation())).adjoint < 5e-4


def test_exponents_whose_modes_end_far_apart():
    """They end 2,000 e-folds apart, which no matrix of floats can hold. The mesh resolves the fastest decay."""
    matrix = np.array([[-0.1, 0, 0], [1, -5, 0], [1, 1, -10]])
    problem = jaxres.Problem(lambda t, x, a: a @ x, [0, 0, 0], lambda t, x, _: x[0] - 1, 200, forced=[0], args=matrix)
    report = jaxres.verify(problem, jaxres.solve(problem, jaxres.Direct(segments=512)))
    np.testing.assert_allclose(report.lyapunov_exponents, np.diag(matrix), rtol=1e-2)
