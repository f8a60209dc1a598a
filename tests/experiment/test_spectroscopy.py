"""`drive`, `resonance_curve`, `identify` and the plots. The tables were computed with SciPy at a tolerance of 1e-12."""

from functools import partial

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp
from scipy.optimize import brentq

import jaxres
from jaxres import RESULTS, Problem, analytic, systems

from ..helpers import approx, assert_ready_for_cuda, sampled, slide, slide_effort

OMEGAS = {"omega": [1.8, 1.9, 1.98, 2.02, 2.1, 2.2]}
TABLES = {
    "harmonic": (
        systems.harmonic,
        OMEGAS,
        [1.0304165712, 0.9770275907, 0.9606199046, 0.9606017689, 0.9748905104, 1.0160526678],
        [2.49725361, 2.29285527, 2.16307894, 2.10872614, 2.01847892, 1.93405723],
    ),
    "isotonic": (
        systems.isotonic,
        OMEGAS,
        [1.5049750029, 0.4794756914, 0.3624236997, 0.3624992436, 0.4232778777, 0.6235997255],
        [11.69885002, 6.99103191, 5.24174627, 5.00221911, 4.77802999, 4.85060559],
    ),
    "linear pair": (
        systems.linear_pair,
        {"k": [0, 0.1, 0.3, 0.6, 1.2]},
        [np.nan, 20.0347843093, 19.7315154384, 20.9696737962, 24.5578262137],
        [np.nan, 0.84966662, 0.52168177, 0.36759865, 0.23738154],
    ),
}
BOUNDS = {"omega": (1.5, 2.5)}


@pytest.mark.parametrize("name", sampled(TABLES, "harmonic"))
def test_resonance_tables(name):
    family, grid, efforts, times = TABLES[name]
    curve = jaxres.resonance_curve(family, grid, plant=family())
    np.testing.assert_allclose(curve.effort, efforts, rtol=1e-5)
    np.testing.assert_allclose(curve.time, times, rtol=1e-5)
    np.testing.assert_array_equal(curve.reached, np.isfinite(efforts))


def test_drive_with_the_plants_own_solution():
    solution, exact = jaxres.solve(systems.harmonic()), analytic.harmonic()
    response = jaxres.drive(systems.harmonic(), solution)
    assert (response.time, response.effort) == approx((exact.duration, exact.effort), rel=1e-5)
    np.testing.assert_allclose(response.state([0, 1, 9]), exact.state([0, 1, 9]), atol=1e-4)
    later = analytic.harmonic(energy=20)  # The same motion, run on.
    np.testing.assert_allclose(solution.continued_forcing([4, 1, 3]), later.forcing([4, 1, 3]), atol=1e-4)


def test_drive_finds_the_briefest_crossing_in_a_batch():
    """x = sin t, which reaches 1 − 10⁻⁸ for 0.0003 of a radian."""

    def respond(level):
        return jaxres.drive(
            Problem(lambda t, x, _: 0 * x, 0, lambda t, x, level: x - level, 1, args=level), jnp.cos, horizon=400
        )

    levels = jnp.array([0.5, 1 - 1e-8, -1 + 1e-8, 1 + 1e-8])
    response = jax.jit(jax.vmap(respond))(levels)
    times = np.array([np.pi / 6, np.arcsin(levels[1]), np.pi + np.arcsin(levels[1]), np.nan])
    np.testing.assert_allclose(response.time, times, rtol=1e-5)
    np.testing.assert_allclose(response.effort, times / 4 + np.sin(2 * times) / 8, rtol=1e-5)
    np.testing.assert_array_equal(response.result == RESULTS.not_reached, [False, False, False, True])


@pytest.mark.slow
def test_drive_finds_the_first_of_several_near_approaches_that_dips():
    """K is a polynomial in t, which the steps follow however long they are. It comes near zero three times."""

    def time(places, heights):
        def gap(t, x, args):
            return jnp.prod((x[0] - args[0]) ** 2 + args[1])

        plant = Problem(lambda t, x, _: 0 * x, 0, gap, 1, args=(places, heights))
        return jaxres.drive(plant, lambda t: 1.0, horizon=400).time

    random = np.random.default_rng(0)
    places = np.sort(random.uniform(0.2, 1.8, (40, 3)))
    heights = random.choice([-1, 1, 1], (40, 3)) * 10 ** random.uniform(-6, -4, (40, 3))
    roots = np.where(heights < 0, places - np.sqrt(np.abs(heights)), np.nan)
    for found in jax.vmap(time)(places, heights), list(map(time, places, heights)):
        np.testing.assert_allclose(found, np.fmin.reduce(roots, axis=1), rtol=1e-5)


def test_drive_across_a_jump_from_rest_with_the_plants_bounds():
    plant = Problem(lambda t, x, _: 0 * x, 0, lambda t, x, _: x - 1, 1, bounds=(-2, 2))
    response = jaxres.drive(plant, lambda t: jnp.where(t > 0.3, 5.0, 0))
    assert (response.time, response.effort) == approx((0.8, 1), rel=1e-7)


@pytest.mark.parametrize("centre", [0.137, 0.61])
def test_a_narrow_pulse_in_the_plant_is_not_stepped_over(centre):
    """ẋ = F = 1 reaches 3 at t = 1, if a pulse of width τ/20,000 adds 2 on the way."""

    def time(centre):
        def pulse(t, x, centre):
            return 0 * x + 4e4 * (jnp.abs(t - centre) < 2.5e-5)

        return jaxres.drive(Problem(pulse, 0, lambda t, x, _: x - 3, 1, args=centre), jnp.ones_like).time

    assert time(centre) == approx(1, rel=1e-6)


def test_drive_from_a_start_on_the_target():
    """x = 1 − cos t − t²/4 leaves zero upward, and comes back."""
    plant = Problem(lambda t, x, _: 0 * x - t / 2, 0, lambda t, x, _: x, 1)
    assert jaxres.drive(plant, jnp.sin).time == approx(brentq(lambda t: 1 - np.cos(t) - t**2 / 4, 1, 4), rel=1e-8)


def test_a_first_step_that_overflows_hides_no_crossing():
    """ẋ = 3 − x⁹, and the first step is a two-hundredth of the horizon."""
    plant = Problem(lambda t, x, _: -(x**9), 0, lambda t, x, _: x - 1, 1)
    response = jaxres.drive(plant, lambda t: 3.0, horizon=1e5)
    assert response.time == approx(quad(lambda x: 1 / (3 - x**9), 0, 1)[0], rel=1e-8)
    assert response.state(response.time) == approx(1, rel=1e-8)


def test_drive_says_why_it_stopped():
    def result(dynamics):
        return jaxres.drive(Problem(dynamics, 1, lambda t, x, _: x + 1, 1), jnp.zeros_like).result

    assert result(lambda t, x, _: x**2) == RESULTS.non_finite
    assert result(lambda t, x, _: 1e7 * (2 - x)) == RESULTS.drive_exhausted


def test_drive_with_a_clipped_solution():
    """The slide's least effort is known, and it is spent when the velocity is back at zero."""
    solution = jaxres.solve(slide(5))
    plant = Problem(lambda t, x, _: [x[1], 0], [-1, 0], lambda t, x, _: x[1], 1, forced=[1])
    response = jaxres.drive(plant, solution)
    assert (response.time, response.effort) == approx((1, slide_effort(5)), rel=1e-5)
    np.testing.assert_array_equal(solution.continued_forcing([1.5, 0.0]), [[-5], [5]])


@pytest.mark.exhaustive
def test_a_traced_drive_and_its_states_against_scipy():
    solution, omegas, times = jaxres.solve(systems.harmonic()), np.array([1.9, 2.1]), np.array([0, 0.7, 1.9])
    exact = analytic.harmonic()
    batch = jax.vmap(lambda omega: jaxres.drive(systems.harmonic(omega), solution))(omegas)
    for i, (omega, states) in enumerate(zip(omegas, batch.state(times), strict=True)):
        single = jaxres.drive(systems.harmonic(omega), solution)
        assert (batch.time[i], batch.effort[i]) == approx((single.time, single.effort), rel=1e-8)

        def rate(t, x, omega=omega):
            return [x[1], exact.forcing(t)[0] - 0.3 * x[1] - omega**2 * x[0]]

        truth = solve_ivp(rate, (0, 1.9), [1, 0.01], "DOP853", times, rtol=1e-9, atol=1e-9).y.T
        np.testing.assert_allclose(states, truth, atol=1e-5)
        np.testing.assert_allclose(single.state(times), truth, atol=1e-5)


def test_other_values_times_and_horizons_compile_nothing(compilations):
    def use(omega, horizon, count):
        response = jaxres.drive(plants[omega], jnp.sin, horizon=horizon)
        return response.state(np.linspace(0, 2, count))

    plants = {omega: systems.harmonic(omega) for omega in (1.0, 1.3)}
    use(1.0, None, 3)
    compilations.clear()
    assert np.isfinite(np.asarray(use(1.3, 300, 1000))).all()
    assert not compilations


def growth(rate):
    """ẋ = −ax + F from 0 to 1 in unit time, for which F = a·e^{at}/sinh a."""
    return jaxres.solve(Problem(lambda t, x, a: -a * x, 0, lambda t, x, _: x - 1, 1, args=rate), throw=False)


def test_continued_forcing():
    times = np.array([[3.0, 0.5], [np.nan, 1.0]])
    np.testing.assert_allclose(
        growth(0.7).continued_forcing(times)[..., 0], 0.7 * np.exp(0.7 * times) / np.sinh(0.7), rtol=1e-5
    )


@pytest.mark.exhaustive
def test_the_derivative_of_continued_forcing():
    value, slope = jax.value_and_grad(lambda rate: growth(rate).continued_forcing(3.0)[0])(0.7)
    assert slope / value == approx(1 / 0.7 + 3 - 1 / np.tanh(0.7), rel=1e-5)


def test_exports_for_cuda_at_full_precision():
    solution, matrix = growth(0.7), np.random.default_rng(0).normal(size=(6, 6))

    def run(rate):
        plant = Problem(lambda t, x, a: a * t * matrix @ x, np.ones(6), lambda t, x, _: x[0], 1, forced=[0], args=rate)
        response = jaxres.drive(plant, solution)
        return (
            response.effort,
            response.state(rate),
            jaxres.drive(plant, jnp.sin).time,
            solution.continued_forcing(rate),
        )

    assert_ready_for_cuda(run)


@pytest.mark.exhaustive
@pytest.mark.parametrize("omega", [1.55, 2.03, 2.4])
def test_identify_one(omega):
    found = jaxres.identify(systems.harmonic, BOUNDS, systems.harmonic(omega))
    assert found.parameters["omega"] == approx(omega, abs=1e-5)
    assert found.experiments <= 25


@pytest.mark.exhaustive
def test_identify_two():
    found = jaxres.identify(systems.harmonic, BOUNDS | {"eta": (0.2, 0.6)}, systems.harmonic(2.03, eta=0.27))
    assert found.parameters == approx({"omega": 2.03, "eta": 0.27}, abs=1e-5)
    assert found.experiments <= 45


@pytest.mark.exhaustive
@pytest.mark.lengthy
def test_identify_covers_the_truth_despite_noise_dropouts_and_an_unknown_gain():
    def measure(random, plant, solution):
        effort = jaxres.drive(plant, solution).effort
        return np.nan if random.random() < 0.05 else 1.2 * effort * (1 + 0.01 * random.normal())

    scores = []
    for seed in range(20):
        random = np.random.default_rng(seed)
        omega = random.uniform(1.8, 2.2)
        found = jaxres.identify(systems.harmonic, BOUNDS, partial(measure, random, systems.harmonic(omega)))
        assert found.uncertainty["omega"] < 0.02
        scores.append(abs(found.parameters["omega"] - omega) / found.uncertainty["omega"])
    assert np.sum(np.array(scores) < 2) >= 17  # Fewer would come about once in 80 sets of runs.
    assert np.mean(np.square(scores)) > 0.4  # Nor is the uncertainty inflated.


@pytest.mark.exhaustive
def test_identify_two_despite_noise():
    random, plant = np.random.default_rng(0), systems.harmonic(2.03, eta=0.27)

    def measure(solution):
        return jaxres.drive(plant, solution).effort * (1 + 1e-3 * random.normal())

    found = jaxres.identify(systems.harmonic, BOUNDS | {"eta": (0.2, 0.6)}, measure)
    for name, truth in {"omega": 2.03, "eta": 0.27}.items():
        assert abs(found.parameters[name] - truth) < 4 * found.uncertainty[name] < 0.1


@pytest.mark.exhaustive
def test_identify_says_what_it_could_not_find():
    with pytest.warns(RuntimeWarning, match="bound of omega"):
        assert jaxres.identify(systems.harmonic, {"omega": (1.5, 1.9)}, systems.harmonic()).on_bound == ("omega",)
    with pytest.warns(RuntimeWarning, match="cannot identify energy"):
        found = jaxres.identify(systems.harmonic, BOUNDS | {"energy": (3.3, 4)}, systems.harmonic())
    assert found.uncertainty["energy"] == np.inf
    assert found.parameters["omega"] == approx(2, abs=1e-4)
    with pytest.warns(RuntimeWarning, match="cannot identify omega"):
        assert np.isnan(jaxres.identify(systems.harmonic, BOUNDS, lambda solution: np.nan).parameters["omega"])


@pytest.mark.slow
def test_identify_keeps_its_measurements_through_an_exception():
    calls = []

    def flaky(solution):
        calls.append(solution)
        if len(calls) == 12:
            raise KeyboardInterrupt
        return jaxres.drive(systems.harmonic(), solution).effort

    with pytest.raises(KeyboardInterrupt) as caught:
        jaxres.identify(systems.harmonic, BOUNDS, flaky)
    assert len(caught.value.measurements) == 11
    found = jaxres.identify(systems.harmonic, BOUNDS, flaky, measurements=caught.value.measurements)
    assert len(calls) == found.experiments + 1
    assert found.parameters["omega"] == approx(2, abs=1e-5)


def test_plots_draw_the_data_on_the_axes_given():
    solution = jaxres.solve(systems.harmonic())
    report = jaxres.verify(systems.harmonic(), solution)
    curve = jaxres.resonance_curve(systems.harmonic, OMEGAS, systems.harmonic())
    figure, axes = plt.subplots(1, 7)
    times, forces = jaxres.plot.solution(solution, axes[:3])[0].lines[0].get_data()
    np.testing.assert_allclose(forces, solution.forcing(times)[:, 0])
    np.testing.assert_allclose(jaxres.plot.report(report, axes[3:5])[1].lines[0].get_ydata(), report.conserved[:, 0])
    assert jaxres.plot.resonance_curve(curve, axes[5]) is axes[5]
    np.testing.assert_allclose(axes[5].lines[0].get_ydata(), 1 / curve.effort)
    plane = curve.expand_dims(eta=[0.1, 0.2])
    assert jaxres.plot.sweep(plane, axes[6], variable="time").collections[0].get_array().size == 12
    with pytest.raises(ValueError, match="isel"):
        jaxres.plot.sweep(plane.expand_dims(k=[0, 1]))
    plt.close(figure)
