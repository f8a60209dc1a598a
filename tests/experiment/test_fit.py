"""`fit`, on traces from closed forms and SciPy."""

from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import minimize_scalar
from scipy.signal import lfilter

import jaxres
from jaxres import Problem
from jaxres._experiment.likelihood import Estimate
from jaxres._experiment.residuals import misfits, standard_errors

from ..helpers import approx

TIMES = np.linspace(0, 20, 100)
BOUNDS, TRUTH = {"omega": (0.5, 4), "eta": (0, 0.5)}, {"omega": 1.31, "eta": 0.08}


def ring_down(omega, eta):
    def rate(t, x, p):
        return [x[1], -2 * p[1] * x[1] - (p[0] ** 2 + p[1] ** 2) * x[0]]

    return Problem(rate, [1.0, -eta], lambda t, x, p: x[0], 1.0, forced=[1], args=(omega, eta))


def ringing(times, omega, eta):
    return np.exp(-eta * times) * np.cos(omega * times)


def position(t, x, args):
    return x[0]


def fitted(observed, times=TIMES, bounds=BOUNDS, family=ring_down):
    return jaxres.fit(family, bounds, {"time": times, "observed": observed}, observe=position, progress=False)


def scores(found, truth=TRUTH):
    return np.array([(found.parameters[name] - value) / found.uncertainty[name] for name, value in truth.items()])


def noise(seed, size=100):
    return np.random.default_rng(seed).normal(size=size)


def test_the_errors_are_cramer_and_raos():
    found = fitted(ringing(TIMES, **TRUTH) + 0.02 * noise(0))
    slopes = np.column_stack([np.sin(1.31 * TIMES), np.cos(1.31 * TIMES)]) * (TIMES * np.exp(-0.08 * TIMES))[:, None]
    bound = 0.02 * np.sqrt(np.diag(np.linalg.inv(slopes.T @ slopes)))
    np.testing.assert_allclose(list(found.uncertainty.values()), bound, rtol=0.25)
    assert abs(scores(found)).max() < 3


def test_exact_data_are_fitted_without_a_warning():
    found = fitted(ringing(TIMES, **TRUTH))
    assert found.parameters == approx(TRUTH, rel=1e-6)
    assert abs(scores(found)).max() < 2


def test_a_bound_that_cuts_off_the_truth_is_named():
    with pytest.warns(RuntimeWarning) as caught:
        found = fitted(ringing(TIMES, **TRUTH) + 0.05 * noise(0), bounds=BOUNDS | {"eta": (0.095, 0.5)})
    assert "beyond the bound of eta" in str(caught[-1].message)
    assert found.on_bound == ("eta",)


@pytest.mark.exhaustive
def test_a_truth_just_inside_a_lower_bound_is_reached():
    """The first parts of the record leave the decay on its bound, from where the later ones must move it."""
    times = np.linspace(0, 100, 1001)
    for seed in range(4):
        observed = ringing(times, 1.0, 3.5e-4) + 0.1 * noise(seed, 1001)
        best = minimize_scalar(
            lambda eta, observed=observed: np.sum((ringing(times, 1.0, eta) - observed) ** 2),
            bounds=(0, 0.05),
            options={"xatol": 1e-10},
        )
        found = fitted(observed, times, {"eta": (0, 0.5)}, lambda eta: ring_down(1.0, eta))
        assert abs(scores(found, {"eta": best.x})[0]) < 0.1


@pytest.mark.parametrize(("correlation", "warned"), [(0, (0, 0)), (0.5, (0.6, 1)), (0.8, (0.95, 1))])
@pytest.mark.slow
def test_errors_cover_the_truth_under_correlated_noise_on_a_short_record(correlation, warned):
    """On a linear model, whose least squares need no search. Its truth is zero."""
    jacobian = np.column_stack([np.sin(1.31 * TIMES), np.cos(1.31 * TIMES), np.ones(100)])
    one = np.zeros(100, int)
    likelihood = SimpleNamespace(series=one, groups=one, channels=1, signals=np.ones(1), rounding=np.zeros(1))
    found, warnings = [], []
    for seed in range(150):
        observed = lfilter([1], [1, -correlation], noise(seed, 200))[100:]
        point = np.linalg.lstsq(jacobian, observed)[0]
        gaps = jacobian @ point - observed
        estimate = Estimate(point, 0, gaps.std(keepdims=True), gaps / gaps.std(), jacobian / gaps.std())
        found.append(point / standard_errors(likelihood, estimate))
        warnings.append(bool(misfits(likelihood, estimate)))
    assert np.mean(np.abs(found) < 2) > 0.925  # Three standard errors below 0.954.
    assert np.mean(np.square(found)) > 0.7  # Nor are they inflated.
    assert warned[0] <= np.mean(warnings) <= warned[1]


@pytest.mark.exhaustive
@pytest.mark.lengthy
def test_two_standard_errors_cover_the_truth():
    found = np.array([scores(fitted(ringing(TIMES, **TRUTH) + 0.1 * noise(seed))) for seed in range(25)])
    assert np.sum(abs(found) < 2) >= 44  # Of 50. Fewer would come about once in 140 sets of runs.
    assert np.mean(found**2) > 0.55  # Nor are they inflated.


@pytest.mark.exhaustive
def test_a_wrong_model_and_coloured_noise_are_warned_of():
    with pytest.warns(RuntimeWarning, match="not white noise"):
        fitted(ringing(TIMES, **TRUTH) + 0.1 * ringing(TIMES, 2.62, 0.16) + 0.01 * noise(0))
    coloured = lfilter([0.02 * 0.19**0.5], [1, -0.9], noise(1))
    with pytest.warns(RuntimeWarning, match="not white noise"):
        assert abs(scores(fitted(ringing(TIMES, **TRUTH) + coloured))).max() < 3


@pytest.mark.exhaustive
def test_a_long_faint_record_does_not_end_on_a_side_lobe():
    """300 cycles under noise of twice the amplitude. The bounds hold about 500 lobes."""
    times, truth = np.linspace(0, 1000, 3000), {"omega": 1.9, "eta": 5e-4}
    found = fitted(ringing(times, **truth) + 2 * noise(0, 3000), times, BOUNDS | {"eta": (0, 0.01)})
    assert abs(scores(found, truth)).max() < 3
    assert found.uncertainty["omega"] < 1e-3


@pytest.mark.exhaustive
def test_parameters_that_act_only_together_or_up_to_a_sign_are_not_identified():
    def family(k, m, root):
        return ring_down(jnp.sqrt(k / m), root**2)

    bounds = {"k": (1, 5), "m": (0.5, 2), "root": (-0.7, 0.7)}
    with pytest.warns(RuntimeWarning, match="cannot identify k, m, root"):
        found = fitted(ringing(TIMES, **TRUTH) + 0.02 * noise(0), bounds=bounds, family=family)
    assert found.parameters["k"] / found.parameters["m"] == approx(1.31**2, rel=0.01)
    assert found.uncertainty["k"] == np.inf


@pytest.mark.exhaustive
def test_forced_complex_traces_in_si_units_with_an_unknown_gain():
    """Two recordings of different lengths and noises, one with dropouts, on a late clock."""

    def family(detuning, decay, gain):
        def rate(t, a, F, p):
            return (1j * p[0] - p[1]) * a + 1e-3 * F[0]

        return Problem(rate, 0j, lambda t, a, _: a, 1e-3, inputs=1, t0=5.0, args=(detuning, decay, gain))

    def record(seed, force, rows, size):
        def rate(t, a):
            return (3e4j - 2e3) * a + 1e-3 * force(t)

        times = np.linspace(0, 2e-3, rows)
        volts = 40 * solve_ivp(rate, (0, 2e-3), [0j], "DOP853", times, rtol=1e-10, atol=1e-20).y[0]
        observed = volts + size * noise(seed, (rows, 2)) @ [1, 1j]
        return pd.DataFrame({"forcing": force(times), "observed": observed}, pd.Index(5 + times, name="Time"))

    tables = record(0, lambda t: np.cos(2.8e4 * t), 250, 1e-7), record(1, np.ones_like, 140, 3e-7)
    tables[1].iloc[::7, 1] = np.nan
    bounds = {"detuning": (-1e5, 1e5), "decay": (10, 1e5), "gain": (1, 1000)}
    found = jaxres.fit(family, bounds, tables, observe=lambda t, a, p: p[2] * a, progress=False)
    assert abs(scores(found, {"detuning": 3e4, "decay": 2e3, "gain": 40})).max() < 3
    assert found.uncertainty["detuning"] < 20


MISTAKES = {
    "must hold the variable `observed`": {"time": TIMES, "volts": TIMES},
    "Pass `observe": {"time": TIMES, "observed": np.ones((100, 2))},
    "before the plant's clock": {"time": TIMES - 1, "observed": TIMES},
    "plant's clock from 0": {"time": TIMES + 1.7e9, "observed": TIMES},
    "too few": {"time": [0, 1], "observed": [1, 2]},
    "is empty": [],
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    with pytest.raises(ValueError, match=message):
        jaxres.fit(ring_down, BOUNDS, MISTAKES[message], observe=position)
