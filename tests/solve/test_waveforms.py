"""Held samples and bases, against Gramians, CasADi and finite differences."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad_vec, solve_ivp
from scipy.linalg import expm

import jaxres
from jaxres import Basis, Collocation, FreeTime, Held, Problem, Steps, solve, verify

from ..helpers import approx, sampled

GOAL = np.array([1.0, 0.0])


def ringing(t, x, omega):
    return [x[1], -0.2 * x[1] - omega**2 * x[0]]


def arrived(t, x, omega):
    return x - GOAL


def spring(omega, waveform, duration=10.0, **options):
    return Problem(ringing, [0, 0], arrived, duration, forced=[1], args=omega, waveform=waveform, **options)


def least(response, metric):
    """The coefficients of least ½ cᵀ·metric·c that have `response @ c = GOAL`, and that effort."""
    spread = np.linalg.solve(metric, response.T)
    coefficients = spread @ np.linalg.solve(response @ spread, GOAL)
    return coefficients, coefficients @ metric @ coefficients / 2


def exactly_held(omega, count, duration=10.0):
    step = expm(np.array([[0, 1, 0], [-(omega**2), -0.2, 1], [0, 0, 0]]) * duration / count)
    response = np.array([np.linalg.matrix_power(step[:2, :2], k) @ step[:2, 2] for k in range(count)][::-1]).T
    return least(response, np.eye(count) * duration / count)


def tapered(t, xp=jnp):
    return xp.sin(np.arange(1, 9) * np.pi * t / 10) * (1 + t / 10)


def exactly_shaped(omega, shapes):
    matrix = np.array([[0, 1], [-(omega**2), -0.2]])
    response = quad_vec(lambda t: np.outer(expm(matrix * (10 - t))[:, 1], shapes(t, np)), 0, 10)[0]
    return least(response, quad_vec(lambda t: np.outer(shapes(t, np), shapes(t, np)), 0, 10)[0])


@pytest.mark.parametrize("count", sampled([2, 16, 37, 2000], 16))
def test_held_samples_are_the_gramians(count):
    found, (levels, effort) = solve(spring(2.0, Held(count))), exactly_held(2.0, count)
    assert found.effort == approx(effort, rel=1e-6)
    np.testing.assert_allclose(found.coefficients, levels[:, None], atol=1e-4 * abs(levels).max())


def test_a_sample_holds_from_the_start_of_its_interval_to_the_next():
    found, starts = solve(spring(2.0, Held(16), t0=3.0)), 3 + np.arange(16) * 10 / 16
    for delay in 0, 0.3, 0.62:
        np.testing.assert_allclose(found.forcing(starts + delay), found.coefficients, rtol=1e-12)
    np.testing.assert_allclose(found.forcing(13.0), found.coefficients[-1], rtol=1e-12)


def test_a_basis_need_not_be_orthogonal():
    found, (coefficients, effort) = solve(spring(2.0, Basis(tapered))), exactly_shaped(2.0, tapered)
    assert found.effort == approx(effort, rel=1e-6)
    np.testing.assert_allclose(found.coefficients[:, 0], coefficients, atol=1e-4 * abs(coefficients).max())
    np.testing.assert_allclose(found.forcing(3.3), tapered(3.3) @ found.coefficients, rtol=1e-12)


@pytest.mark.exhaustive
def test_shapes_may_repeat_and_have_any_sizes():
    def awkward(t):
        return [1e6 * tapered(t)[:4], 1e-6 * tapered(t)[2:], 0 * t]

    assert solve(spring(2.0, Basis(awkward))).effort == approx(exactly_shaped(2.0, tapered)[1], rel=1e-6)


@pytest.mark.exhaustive
def test_windows_are_held_samples():
    problem = spring(2.0, Basis(lambda t: [t < 2.5, t < 5, t < 7.5, t <= 10]), jump_ts=[2.5, 5, 7.5])
    assert solve(problem).effort == approx(exactly_held(2.0, 4)[1], rel=1e-6)


@pytest.mark.exhaustive
def test_a_narrow_shape_is_not_stepped_over():
    def pulses(t, xp=jnp):
        return xp.exp(-(((t - np.array([2.013, 5.507, 8.821])) / 0.01) ** 2))

    matrix, times = np.array([[0, 1], [-4, -0.2]]), np.linspace(-0.06, 0.06, 241)
    response = [
        np.trapezoid(
            [expm(matrix * (10 - middle - t))[:, 1] * np.exp(-((t / 0.01) ** 2)) for t in times], times, axis=0
        )
        for middle in (2.013, 5.507, 8.821)
    ]
    effort = least(np.array(response).T, np.eye(3) * 0.01 * np.sqrt(np.pi / 2))[1]
    assert solve(spring(2.0, Basis(pulses))).effort == approx(effort, rel=1e-5)


@pytest.mark.exhaustive
def test_a_limit_on_the_state_holds_between_the_samples():
    def swing(t, x, force=0):
        return [x[1], force - 0.1 * x[1] - np.sin(x[0])]

    problem = Problem(
        lambda t, x, _: [x[1], -0.1 * x[1] - jnp.sin(x[0])],
        [0, 0],
        lambda t, x, _: [x[0] - np.pi, x[1]],
        6.0,
        forced=[1],
        bounds=(-1, 1),
        path_inequality=lambda t, x, F, _: x[1] - 0.85,
        waveform=Held(12),
    )
    x, fastest = [0, 0], 0
    for level in np.asarray(solve(problem).coefficients)[:, 0]:
        path = solve_ivp(swing, (0, 0.5), x, args=(level,), rtol=1e-10, atol=1e-12, max_step=0.01).y
        x, fastest = path[:, -1], max(fastest, path[1].max())
    np.testing.assert_allclose(x, [np.pi, 0], atol=1e-4)
    assert fastest == approx(0.85, abs=1e-5)


@pytest.mark.exhaustive
def test_a_complex_state_in_a_dict():
    """ż = iωz + F with one complex level moves z by F (e^{iωτ} − 1) / iω."""
    problem = Problem(
        lambda t, x, F, _: {"z": 2j * x["z"] + F[0] + 1j * F[1]},
        {"z": 0j},
        lambda t, x, _: x["z"] - 1,
        1.0,
        inputs=2,
        waveform=Held(1),
    )
    found, level = solve(problem), 2j / (np.exp(2j) - 1)
    np.testing.assert_allclose(found.coefficients, [[level.real, level.imag]], atol=1e-6)
    assert verify(problem, found).ok


@pytest.mark.exhaustive
def test_too_few_samples_are_no_success():
    assert not solve(spring(2.0, Held(1)), throw=False).success


@pytest.mark.exhaustive
def test_a_held_ring_up_over_many_swings_is_near_the_smooth_one():
    def effort(waveform):
        return solve(
            Problem(
                lambda t, x, _: [x[1], -0.02 * x[1] - x[0] - 0.3 * x[0] ** 3],
                [0.1, 0],
                lambda t, x, _: x[1] ** 2 / 2 + x[0] ** 2 / 2 + 0.3 * x[0] ** 4 / 4 - 2,
                200.0,
                forced=[1],
                waveform=waveform,
            )
        ).effort

    assert 1 < effort(Held(1000)) / effort(None) < 1 + (0.2 * 1.5) ** 2 / 12  # What a hold loses at ω = 1.5.


@pytest.mark.exhaustive
@pytest.mark.parametrize("kind", ["held", "basis"])
def test_a_batch_of_gradients(kind):
    waveform = Held(16) if kind == "held" else Basis(tapered)

    def exact(omega):
        coefficients, effort = exactly_held(omega, 16) if kind == "held" else exactly_shaped(omega, tapered)
        return effort + coefficients[3]

    def found(omega):
        solution = solve(spring(omega, waveform), throw=False)
        return solution.effort + solution.coefficients[3, 0]

    omegas = np.array([1.7, 2.0])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(found)))(omegas)
    np.testing.assert_allclose(values, list(map(exact, omegas)), rtol=1e-4)
    np.testing.assert_allclose(slopes, [(exact(w + 1e-4) - exact(w - 1e-4)) / 2e-4 for w in omegas], rtol=1e-3)


@pytest.mark.exhaustive
def test_the_second_derivative_by_the_duration():
    curvature = np.diff([exactly_held(2.0, 16, 10 + h)[1] for h in (-1e-3, 0, 1e-3)], 2)[0] / 1e-6
    found = jax.jacfwd(jax.grad(lambda duration: solve(spring(2.0, Held(16), duration)).effort))(10.0)
    assert found == approx(curvature, rel=1e-3)


@pytest.mark.parametrize("points", sampled([20, 600], 20))
def test_a_sweep_keeps_the_samples(points):
    omegas = np.linspace(1.5, 2.5, points)
    swept = jaxres.sweep(lambda omega: spring(omega, Held(16)), {"omega": omegas}, samples=17, progress=False)
    levels, efforts = zip(*(exactly_held(omega, 16) for omega in omegas), strict=True)
    np.testing.assert_allclose(swept.effort, efforts, rtol=1e-5)
    np.testing.assert_allclose(swept.forcing[:, :16, 0], levels, atol=3e-3)
    played = jaxres.simulate(spring(omegas[7], Held(16)), swept.isel(omega=7))
    np.testing.assert_allclose(played.terminal, 0, atol=1e-4)


@pytest.mark.exhaustive
@pytest.mark.parametrize("waveform", [Held(16), Basis(tapered)], ids=["held", "basis"])
def test_any_guess_is_brought_into_the_form(waveform):
    problem, smooth = spring(2.0, waveform), solve(spring(2.0, None))
    found = solve(problem)
    for guess in smooth, smooth.to_dataset(), jnp.sin, found.to_dataset(), pickle.loads(pickle.dumps(found)):
        assert solve(problem, guess=guess).effort == approx(found.effort, rel=1e-6)
    assert solve(spring(2.0, None), guess=found).effort == approx(smooth.effort, rel=1e-6)


@pytest.mark.exhaustive
@pytest.mark.parametrize("method", [None, Collocation()])
def test_single_precision(method):
    with jax.enable_x64(False):
        assert solve(spring(2.0, Held(16)), method).effort == approx(exactly_held(2.0, 16)[1], rel=1e-3)
        assert solve(spring(2.0, Basis(tapered)), method).effort == approx(exactly_shaped(2.0, tapered)[1], rel=1e-3)


@pytest.mark.parametrize(
    ("state", "named"),
    [
        (lambda: Held(0), "count"),
        (lambda: Held(2.5), "count"),
        (lambda: Basis([1.0, 2.0]), "functions"),
        (lambda: spring(2.0, 16), "waveform"),
        (lambda: spring(2.0, Held), "waveform"),
        (lambda: spring(2.0, tapered), "waveform"),
        (lambda: spring(2.0, Basis(lambda t, x: t)), "waveform"),
        (lambda: spring(2.0, Basis(lambda t: jnp.exp(1j * t))), "waveform"),
        (lambda: spring(2.0, Basis(lambda t: jnp.zeros(0))), "waveform"),
        (lambda: spring(2.0, Held(4), Steps(4)), "waveform"),
        (lambda: spring(2.0, Held(4), FreeTime(4.0), jump_ts=[1.0]), "jump_ts"),
    ],
)
def test_a_bad_statement_names_its_argument(state, named):
    with pytest.raises((TypeError, ValueError), match=f"`{named}"):
        solve(state())


def test_shooting_names_a_method_that_can():
    with pytest.raises(ValueError, match=r"`Indirect`.*`waveform`.*Collocation"):
        solve(spring(2.0, Held(4)), jaxres.Indirect())
