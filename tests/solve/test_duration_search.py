"""The search for a free duration, on slopes that are given in closed form."""

import numpy as np
import pytest

from jaxres import RESULTS
from jaxres._numerics.driver import NO, running
from jaxres._problem.results import among
from jaxres._problem.slope import Slope
from jaxres._solve import duration
from jaxres._solve.duration import Bracket, Sample

from ..helpers import approx

RTOL = 1e-6
UNLIMITED = np.array([0, np.inf])


@pytest.fixture(autouse=True)
def _on_host():
    with running(host=True):
        yield


def after(u, slope, low=-np.inf, high=np.inf, curvature=0.0):
    """A search whose previous point is `u`."""
    return duration.begin(np.float64(curvature))._replace(bracket=Bracket(low, high), u=u, slope=np.float64(slope))


def sample(u, slope, distance=0.1):
    return Sample(u, slope, distance, np.less(slope, 0), np.greater(slope, 0))


def searched(slope, start, balance=None, limits=UNLIMITED, curvature=0.0):
    """The last move of a search from u = `start`, and each u that it tried."""
    search, tried = duration.begin(np.float64(curvature)), [start]
    for _ in range(100):
        at = Slope(np.float64(slope(tried[-1])), np.float64((balance or slope)(tried[-1])))
        move = duration.next_move(search, np.exp(tried[-1]), at, limits, limits, RTOL, NO)
        if move.ends:
            return move, tried
        search, tried = move.search, [*tried, np.log(move.duration)]
    pytest.fail(f"The search did not end: {tried}")


def test_the_balance_gives_the_sign_only_within_a_bracket():
    on_shelf = Slope(np.float64(0), np.float64(-1))
    assert duration.sample_at(after(0, -1, 0, 1), 0.5, on_shelf, RTOL).falls
    assert duration.sample_at(after(0, -1, 0), 0.5, on_shelf, RTOL).is_level


def test_a_sample_moves_the_end_of_its_own_sign():
    assert duration.updated_bracket(Bracket(0, 1), sample(0.3, -0.1), RTOL) == (0.3, 1)
    assert duration.updated_bracket(Bracket(0, 1), sample(0.3, 0.1), RTOL) == (0, 0.3)
    assert duration.updated_bracket(Bracket(0, 1), sample(0.3, 0.0), RTOL) == (0, 1)


def test_a_bracket_that_closes_on_a_steep_slope_opens_again():
    assert duration.updated_bracket(Bracket(0, 1), sample(1 - RTOL, -0.1), RTOL) == (1 - RTOL, np.inf)
    assert duration.updated_bracket(Bracket(0, 1), sample(RTOL, 0.1), RTOL) == (-np.inf, RTOL)
    assert duration.updated_bracket(Bracket(0, 1), sample(RTOL, 1e-4), RTOL) == (0, RTOL)


def test_the_curvature_is_the_secant_or_is_bounded_by_it():
    assert duration.estimated_curvature(after(0, -0.2, curvature=9), sample(0.1, 0.1), RTOL) == approx(3)
    assert duration.estimated_curvature(after(0, 0, curvature=9), sample(0.1, 0), RTOL) == approx(RTOL / 0.1)
    assert duration.estimated_curvature(after(0, 0, curvature=9), sample(1e-9, 0, 1e-9), RTOL) == 9


def test_a_zero_slope_is_a_minimum_only_if_one_is_known_to_be_there():
    here = sample(0.01, 0.0, 0.01)
    assert not duration.has_converged(after(0, -0.1, 0), here, 0, RTOL)
    assert duration.has_converged(after(0, -0.1, 0, 1), here, 0, RTOL)
    assert duration.has_converged(after(0, -0.1, 0, curvature=1), here, 0, RTOL)
    assert not duration.has_converged(after(0, -0.1, 0, 1), here, 1e-3, RTOL)
    assert not duration.has_converged(after(0, -0.1, 0, 1), sample(0.5, 0.0, 0.5), 0, RTOL)


@pytest.mark.parametrize(
    ("slope", "newton", "step"),
    [(-0.1, 0.05, 0.05), (-0.1, 0.9, 0.4), (-0.9, 0.05, 0.4), (-1e-4, RTOL / 2, 1.5 * RTOL)],
    ids=["newton", "leaves the bracket", "too slow", "just past the root"],
)
def test_an_inward_step(slope, newton, step):
    assert duration.inward_step(after(0, -1, 0.2, 1), sample(0.2, slope), newton, RTOL) == approx(step)


def test_an_outward_step_goes_downhill_past_the_root_but_not_far():
    assert 0.05 < duration.outward_step(after(0, -1, 0.1), sample(0.1, -0.5), 0.05, RTOL) < 0.1
    assert -0.1 < duration.outward_step(after(0.2, 1, high=0.1), sample(0.1, 0.5), -0.05, RTOL) < -0.05
    assert 0.1 < duration.outward_step(after(0, -1, 1), sample(1, -1, 1), np.inf, RTOL) < 0.5


@pytest.mark.parametrize("start", [-3, 0.69, 4])
def test_the_least_of_a_falling_and_a_rising_cost(start):
    """4/τ + τ is least at τ = 2."""
    move, tried = searched(lambda u: np.tanh(u - np.log(2)), start)
    assert among(move.result, RESULTS.successful)
    assert np.exp(tried[-1]) == approx(2, rel=RTOL)
    assert len(tried) < 18


def test_a_minimum_that_is_known_to_be_near_takes_one_step():
    move, tried = searched(lambda u: 2 * u, 0.01, curvature=2)
    assert among(move.result, RESULTS.successful)
    assert tried == approx([0.01, 0], abs=1e-12)


@pytest.mark.parametrize("start", [-0.5, -0.01])
def test_a_shelf_is_passed(start):
    move, tried = searched(lambda u: u**2 * (u - 1), start, balance=lambda u: np.tanh(u - 1))
    assert among(move.result, RESULTS.successful)
    assert tried[-1] == approx(1, abs=RTOL)


def test_the_nearest_minimum_is_not_passed_over():
    """There are minima at each whole u, and maxima half way between."""
    move, tried = searched(lambda u: np.sin(2 * np.pi * u), -0.25)
    assert among(move.result, RESULTS.successful)
    assert tried[-1] == approx(0, abs=RTOL)


def test_a_wrong_sign_at_the_start_is_recovered_from():
    move, tried = searched(lambda u: 0.1 if u == 0 else np.tanh(u - 1), 0)
    assert among(move.result, RESULTS.successful)
    assert tried[-1] == approx(1, abs=RTOL)


@pytest.mark.parametrize("root", [0.1234, 0.5, 0.77])
def test_a_root_is_found_where_the_slope_changes_very_sharply(root):
    move, tried = searched(lambda u: np.tanh(3e4 * (u - root)), 0)
    assert among(move.result, RESULTS.successful)
    assert tried[-1] == approx(root, abs=RTOL)


def test_a_shelf_is_not_taken_for_a_minimum_that_is_known_to_be_near():
    move, tried = searched(lambda u: u**2 * (u - 1), 0, balance=lambda u: np.tanh(u - 1), curvature=1)
    assert among(move.result, RESULTS.successful)
    assert tried[-1] == approx(1, abs=RTOL)


def test_an_effort_that_levels_off_has_no_optimum():
    assert among(searched(lambda u: -np.exp(-5 * u), 0)[0].result, RESULTS.no_finite_optimum)
    assert among(searched(lambda u: np.exp(5 * u), 0)[0].result, RESULTS.duration_vanishes)


def test_a_limit_ends_the_search():
    move, tried = searched(lambda u: -0.5, 0, limits=np.array([0.5, 1.0]))
    assert among(move.result, RESULTS.duration_at_limit)
    assert tried == [0]
