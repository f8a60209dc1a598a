"""`verify` accepts what is optimal and rejects what is not, for the right reasons."""

from pathlib import Path
from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
from scipy.optimize import minimize_scalar

import jaxres
from jaxres import FreeTime, analytic, systems

from .helpers import approx, slide


def failed(report):
    assert not report.ok
    return {name for name, passed in report.passed.items() if not passed}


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


def test_imports_nothing_from_the_solvers():
    sources = list((Path(jaxres.__file__).parent / "_verify").glob("*.py"))
    imports = [line for source in sources for line in source.read_text().splitlines() if line.startswith("from .")]
    assert imports
    assert not [line for line in imports if any(name in line for name in ("_direct", "_indirect", "_stepping"))]
