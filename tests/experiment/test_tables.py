"""`identify` from efforts that were measured already."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import jaxres
from jaxres import systems

from ..helpers import approx

BOUNDS, TRIALS = {"omega": (1.75, 2.25)}, np.linspace(1.75, 2.25, 11)


@cache
def curve():
    return jaxres.resonance_curve(systems.harmonic, {"omega": TRIALS}, systems.harmonic(2.03), progress=False)


def measured(seed):
    return 1.2 * curve().effort.values * (1 + 0.01 * np.random.default_rng(seed).normal(size=len(TRIALS)))


def identified(*experiment, **options):
    found = jaxres.identify(systems.harmonic, BOUNDS, *experiment, **{"progress": False, **options})
    return found.parameters["omega"] - 2.03, found.uncertainty["omega"]


@pytest.mark.exhaustive
def test_a_table_alone(capsys):
    table = pd.DataFrame({"Omega": TRIALS, "Effort": measured(3), "note": "a"}).sample(frac=1, random_state=0)
    error, uncertainty = identified(measurements=table, progress=True)
    assert abs(error) < 3 * uncertainty < 0.06
    assert "identify" in capsys.readouterr().err


@pytest.mark.exhaustive
def test_a_resonance_curve_is_a_table():
    assert identified(measurements=curve()) == approx((0, 0), abs=1e-5)


@pytest.mark.exhaustive
def test_an_interpolated_table_says_no_more_than_its_source():
    rows = np.linspace(1.75, 2.25, 41)
    source = identified(measurements={"omega": TRIALS, "effort": measured(0)})
    error, uncertainty = identified(measurements={"omega": rows, "effort": np.interp(rows, TRIALS, measured(0))})
    assert abs(error) < 3 * uncertainty
    assert uncertainty > 0.6 * source[1]


@pytest.mark.exhaustive
@pytest.mark.parametrize("noisy", [False, True])
def test_an_experiment_that_interpolates_is_not_taken_to_be_exact(noisy):
    def experiment(solution):
        omega = np.sqrt(solution.effective_forcing(0.0)[0] / 0.6)  # G = 2η(V′, ẋ), and x starts at 1.
        return np.interp(omega, TRIALS, measured(0) if noisy else curve().effort)

    error, uncertainty = identified(experiment)
    assert abs(error) < 3 * uncertainty < 0.15


MISTAKES = {
    "nothing to identify": (),
    r"must have the columns \['omega', 'effort'\]": pd.DataFrame({"w": [1], "effort": [1]}),
    "holds the text 'n/a'": pd.DataFrame({"omega": [1, 2], "effort": ["1", "n/a"]}),
    "too few": pd.DataFrame({"omega": [1.8, 2, 2.2], "effort": [1, np.nan, 1]}),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    with pytest.raises(ValueError, match=message):
        identified(measurements=MISTAKES[message])
