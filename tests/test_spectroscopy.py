"""`drive`, `resonance_curve`, `identify` and the plots. The tables were computed with SciPy at a tolerance of 1e-12."""

from functools import partial

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxres
from jaxres import RESULTS, Problem, analytic, systems

from .helpers import approx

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


@pytest.mark.parametrize("name", TABLES)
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


def test_drive_across_a_jump_from_rest_with_the_plants_bounds():
    plant = Problem(lambda t, x, _: 0 * x, 0, lambda t, x, _: x - 1, 1, bounds=(-2, 2))
    response = jaxres.drive(plant, lambda t: jnp.where(t > 0.3, 5.0, 0))
    assert (response.time, response.effort) == approx((0.8, 1), rel=1e-7)


@pytest.mark.parametrize("omega", [1.55, 2.03, 2.4])
def test_identify_one(omega):
    found = jaxres.identify(systems.harmonic, BOUNDS, systems.harmonic(omega))
    assert found.parameters["omega"] == approx(omega, abs=1e-5)
    assert found.experiments <= 25


def test_identify_two():
    found = jaxres.identify(systems.harmonic, BOUNDS | {"eta": (0.2, 0.6)}, systems.harmonic(2.03, eta=0.27))
    assert found.parameters == approx({"omega": 2.03, "eta": 0.27}, abs=1e-5)
    assert found.experiments <= 45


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


def test_identify_says_what_it_could_not_find():
    with pytest.warns(RuntimeWarning, match="bound of omega"):
        assert jaxres.identify(systems.harmonic, {"omega": (1.5, 1.9)}, systems.harmonic()).on_bound == ("omega",)
    with pytest.warns(RuntimeWarning, match="cannot identify energy"):
        found = jaxres.identify(systems.harmonic, BOUNDS | {"energy": (3.3, 4)}, systems.harmonic())
    assert found.uncertainty["energy"] == np.inf
    assert found.parameters["omega"] == approx(2, abs=1e-4)
    with pytest.warns(RuntimeWarning, match="cannot identify omega"):
        assert np.isnan(jaxres.identify(systems.harmonic, BOUNDS, lambda solution: np.nan).parameters["omega"])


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
