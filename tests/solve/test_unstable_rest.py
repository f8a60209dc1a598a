"""An unstable path turns a forcing of the size of rounding, or a defect as small, into the whole answer."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxres
from jaxres import Collocation, Free, Problem

from ..helpers import Curves, approx, failed, sampled


def growth(t, x, rate):
    return rate * x


def short_of_one(t, x, _):
    return 1 - x


def leave(rate):
    return Problem(growth, [0.0], None, 1.0, terminal_inequality=short_of_one, args=rate)


def least_effort(rate):
    """One over twice the Gramian."""
    return rate / np.expm1(2 * rate)


def assert_solved(problem, effort, method=None):
    solution = jaxres.solve(problem, method)
    assert solution.effort == approx(effort, rel=1e-5, abs=0)
    report = jaxres.verify(problem, solution)
    assert report.ok, report


@pytest.mark.parametrize("rate", [20.0, 50.0])
def test_a_slight_forcing_that_does_it_all_is_kept(rate):
    assert_solved(leave(rate), least_effort(rate))
    assert_solved(Problem(growth, [0.0], short_of_one, 1.0, args=rate), least_effort(rate), Collocation())


def test_with_a_free_rate():
    assert_solved(Problem(growth, [0.0], short_of_one, 1.0, args=Free(10.0, min=0, max=20)), least_effort(20))


@pytest.mark.parametrize("rate", sampled([20.0, 50.0], 50.0))
def test_where_another_cost_dwarfs_the_effort(rate):
    cost = {"terminal_cost": lambda t, x, a: 1 + (a[0] - a[1]) ** 2, "args": [Free(rate - 1), rate]}
    solution = jaxres.solve(Problem(lambda t, x, a: a[0] * x, [0.0], short_of_one, 1.0, **cost))
    assert solution.cost == approx(1, rel=1e-6)
    # The effort is too small a part of that to be the least, but its forcing must still reach the target.
    times = np.linspace(0, 1, 100_001)
    pushes = np.exp(float(solution.args[0]) * (1 - times)) * solution.forcing(times)[:, 0]
    assert np.trapezoid(pushes, times) == approx(1, rel=1e-4)


def test_a_forcing_that_is_small_only_beside_the_growth():
    twice = Problem(growth, [1.0], None, 1.0, terminal_inequality=lambda t, x, a: 2 * jnp.exp(a) - x, args=25.0)
    assert_solved(twice, np.exp(50) * least_effort(25))


def by_formula(rate, share):
    """The optimal path, and a `share` of the forcing that drives it."""
    multiplier = 2 * least_effort(rate)

    def forcing(t):
        return (share * multiplier * jnp.exp(rate * (1 - t)))[..., None]

    def state(t):
        return (jnp.sinh(rate * t) / np.sinh(rate))[..., None]

    return Curves(np.linspace(0, 1, 65), np.zeros(0), share**2 * least_effort(rate), forcing, state, forcing)


@pytest.mark.parametrize("rate", [20.0, 100.0])
def test_verify_asks_whether_the_forcing_drives_the_path(rate):
    assert jaxres.verify(leave(rate), by_formula(rate, 1.0)).ok
    for share in (0.0, 0.9):
        assert {"dynamics", "feasibility"} <= failed(jaxres.verify(leave(rate), by_formula(rate, share)))
