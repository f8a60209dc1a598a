"""Held samples, bases, maps and waypoints in the laboratory, against matrix exponentials and plain loops."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

import jaxres
from jaxres import RESULTS, Basis, Held, Problem, Steps

from ..helpers import approx

SPRING = np.array([[0, 1], [-1, -0.2]])


def spring(stiffness=1.0, **options):
    def rate(t, x, stiffness):
        return [x[1], -0.2 * x[1] - stiffness * x[0]]

    return Problem(rate, [0, 0], lambda t, x, _: x[0] - 1, 6.0, forced=[1], args=stiffness, **options)


def after_holding(levels):
    """The spring's state at the end of each interval."""
    step = expm(6 / len(levels) * np.block([[SPRING, np.array([[0], [1]])], [np.zeros((1, 3))]]))[:2]
    states = [np.zeros(2)]
    for level in levels:
        states.append(step @ np.append(states[-1], level))
    return np.array(states)


def henon(a=1.4, count=6, **options):
    def step(k, x, a):
        return [1 - a * x[0] ** 2 + x[1], 0.3 * x[0] + jnp.array([0.0, 0.01])[k % 2]]

    return Problem(step, [0.1, 0.1], lambda k, x, _: x[0] - 0.6, Steps(count), forced=[0], args=a, **options)


def iterated(kicks, a=1.4, first=0):
    states = [np.array([0.1, 0.1])]
    for k, kick in enumerate(kicks, first):
        x, y = states[-1]
        states.append(np.array([1 - a * x**2 + y + kick, 0.3 * x + 0.01 * (k % 2)]))
    return np.array(states)


def through_a_file(solution, folder):
    solution.to_dataset().to_dataframe().to_csv(folder / "saved.csv")
    return pd.read_csv(folder / "saved.csv")


@pytest.fixture(scope="module")
def held():
    return jaxres.solve(spring(waveform=Held(7)))


@pytest.fixture(scope="module")
def kicked():
    return jaxres.solve(henon(t0=3))


@pytest.mark.slow
def test_held_samples_are_played_exactly(held, tmp_path):
    levels, edges = np.asarray(held.coefficients[:, 0]), np.linspace(0, 6, 8)
    for forcing in held, through_a_file(held, tmp_path):
        run = jaxres.simulate(spring(), forcing, ts=edges)
        np.testing.assert_allclose(run.states, after_holding(levels), atol=1e-9)
        assert run.effort == approx(3 * np.mean(levels**2), rel=1e-12)


@pytest.mark.exhaustive
def test_drive_plays_held_samples_as_a_table(held):
    """A plant with twice the gain is at the target where the model is half way there."""
    plant = Problem(spring().dynamics, [0, 0], lambda t, x, _: x[0] - 1, 6.0, input_matrix=[0, 2], args=1.0)
    assert held.state(jaxres.drive(plant, held.to_dataset()).time)[0] == approx(0.5, rel=1e-5)


@pytest.mark.exhaustive
def test_held_samples_under_jit_and_with_feedback(held):
    run = jax.jit(lambda held: jaxres.simulate(spring(), held, ts=np.linspace(0, 6, 8)))(held)
    np.testing.assert_allclose(run.states, after_holding(held.coefficients[:, 0]), atol=1e-9)
    law = jaxres.feedback(spring(waveform=Held(7)), held)
    loose, tight = (abs(jaxres.simulate(spring(1.1), held, feedback=own).terminal[0]) for own in (None, law))
    assert tight < loose / 5


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "options",
    [{"waveform": Basis(lambda t: jnp.sin(np.arange(1, 4) * t))}, {"waypoints": [(2.5, lambda t, x, _: x[0] + 1)]}],
    ids=["basis", "waypoints"],
)
def test_a_basis_and_waypoints_replay(options):
    solution = jaxres.solve(spring(**options))
    run = jaxres.simulate(spring(**options), solution)
    np.testing.assert_allclose(run.states, solution.state(run.ts), atol=1e-5)
    assert run.effort == approx(solution.effort, rel=1e-6)


def test_a_plant_with_no_target_has_no_terminal():
    plant = Problem(lambda t, x, _: -x, [1.0], None, Steps(2), waypoints=[(1, lambda t, x, _: x)])
    assert jaxres.simulate(plant).terminal.shape == (0,)


def test_a_map_replays_and_then_falls_silent(kicked, tmp_path):
    kicks = np.asarray(kicked.coefficients[:, 0])
    run = jaxres.simulate(henon(t0=3), kicked)
    assert run.ts.tolist() == list(range(3, 10))
    assert (run.effort, run.terminal[0]) == approx((kicks @ kicks / 2, 0), abs=1e-6)
    own = pd.DataFrame({"time": 3 + np.arange(6), "forcing": kicks})
    for forcing in kicked, through_a_file(kicked, tmp_path), run.to_dataset(), own:
        longer = jaxres.simulate(henon(t0=3), forcing, ts=np.arange(3, 13))
        np.testing.assert_allclose(longer.states, iterated([*kicks, 0, 0, 0], first=3), atol=1e-12)


def test_a_map_under_a_function_feedback_and_bounds():
    pushes = jnp.array([0.3, -0.02, 0.01, 0, 0.04, -0.5])
    run = jaxres.simulate(henon(bounds=(-0.1, 0.1)), lambda k: pushes[k], feedback=lambda k, x: 0.01 * x[0], ts=[2, 6])
    kicks = []
    for push in pushes:
        kicks.append(np.clip(push + 0.01 * iterated(kicks)[-1, 0], -0.1, 0.1))
    np.testing.assert_allclose(run.states, iterated(kicks)[[2, 6]], atol=1e-12)
    sparse = jaxres.simulate(henon(), {"time": [1, 4], "forcing": [0.1, -0.1]})
    np.testing.assert_allclose(sparse.states, iterated([0, 0.1, 0, 0, -0.1, 0]), atol=1e-12)


def test_the_derivative_of_a_map_and_one_that_escapes():
    slope = jax.grad(lambda a: jaxres.simulate(henon(a)).terminal[0])(1.4)
    ends = [iterated(np.zeros(6), 1.4 + change)[-1, 0] for change in (1e-6, -1e-6)]
    assert slope == approx((ends[0] - ends[1]) / 2e-6, rel=1e-6)
    escaped = jaxres.simulate(henon(5.0, 40))
    assert escaped.result == RESULTS.non_finite
    assert np.isfinite(escaped.states[:3]).all() and np.isnan(escaped.states[-1]).all()


def test_a_noisy_map_has_the_variance_of_an_autoregression():
    plant = Problem(lambda k, x, _: 0.8 * x, [0.0], lambda k, x, _: x, Steps(40_000))
    run, brief = (jaxres.simulate(plant, noise=0.3, key=0, ts=ts) for ts in (None, [5]))
    assert np.var(run.states) == approx(0.3**2 / (1 - 0.8**2), rel=0.05)
    assert brief.states[0, 0] == approx(run.states[5, 0], rel=1e-12)


def test_what_cannot_be_done_names_what_can(held, kicked):
    recording = {"time": [0, 1, 2], "observed": [0, 1, 2]}
    for call, words in (
        (lambda: jaxres.drive(henon(t0=3), kicked), "is a map.*`simulate`"),
        (lambda: jaxres.resonance_curve(henon, {"a": [1.3, 1.4]}, henon()), "is a map.*`simulate`"),
        (lambda: jaxres.identify(henon, {"a": (1.3, 1.5)}, henon()), "is a map.*`simulate`"),
        (lambda: jaxres.feedback(henon(t0=3), kicked), "is a map.*`simulate`"),
        (lambda: jaxres.fit(henon, {"a": (1.3, 1.5)}, recording), "is a map.*`simulate`"),
        (lambda: jaxres.identify(lambda k: spring(k, waveform=Held(7)), {"k": (1, 2)}, spring()), "`waveform`.*`fit`"),
        (lambda: held.continued_forcing(1.0), "no continuation.*`simulate`"),
        (lambda: jaxres.drive(spring(), held), "no continuation.*`to_dataset"),
        (lambda: jaxres.simulate(henon(), held), "`plant` is a map"),
        (lambda: jaxres.simulate(spring(t0=3), kicked), "solution for a map"),
        (lambda: jaxres.simulate(henon(), ts=[0.5]), "`ts` must be whole"),
        (lambda: jaxres.simulate(henon(), {"time": [0, 0.5], "forcing": [1, 1]}), "`forcing` must be whole"),
        (lambda: jaxres.simulate(henon(), solver=diffrax.Tsit5()), "leave `dt` and `solver` out"),
    ):
        with pytest.raises(ValueError, match=words):
            call()
