"""Conditions at interior times. Those of a double integrator are met by the clamped cubic spline."""

import jax
import numpy as np
import pytest
from scipy.interpolate import CubicSpline

import jaxres
from jaxres import Problem, solve

from ..helpers import approx, sampled


def coasting(t, x, args):
    return [x[1], 0]


def at_rest(t, x, args):
    return x


def with_waypoints(waypoints, duration=4.0, **options):
    return Problem(coasting, [0, 0], at_rest, duration, forced=[1], waypoints=waypoints, **options)


def through(times, places, duration=4.0, **options):
    waypoints = [(t, lambda t, x, _, place=place: x[0] - place) for t, place in zip(times, places, strict=True)]
    return with_waypoints(waypoints, duration, **options)


def spline(times, places, duration=4.0):
    order = np.argsort(times)
    return CubicSpline(
        np.r_[0, np.take(times, order), duration], np.r_[0, np.take(places, order), 0], bc_type="clamped"
    )


def exact(*given):
    curve = spline(*given)
    ends = curve(curve.x, 2)
    return np.diff(curve.x) @ (ends[1:] ** 2 + ends[1:] * ends[:-1] + ends[:-1] ** 2) / 6


@pytest.mark.parametrize("count", sampled([1, 3, 50, 500], 3))
def test_the_least_effort_is_the_splines(count):
    random = np.random.default_rng(count)
    times = random.permutation(1 + np.arange(count) + random.uniform(-0.3, 0.3, count))
    given = times, random.normal(size=count), count + 1.0
    found, curve = solve(through(*given)), spline(*given)
    assert found.effort == approx(exact(*given), rel=1e-6)
    between = np.linspace(0, count + 1, 101)
    np.testing.assert_allclose(found.forcing(between)[:, 0], curve(between, 2), atol=1e-4 * abs(curve.c).max())

    # G is (−x‴, x″), and it rises by the multiplier times ∂W/∂x. The multipliers are in the order of the list.
    jumps = curve(times - 1e-6, 3) - curve(times + 1e-6, 3)
    rises = found.effective_forcing(times + 1e-6) - found.effective_forcing(times - 1e-6)
    np.testing.assert_allclose(found.multiplier[2:], jumps, atol=1e-4 * abs(jumps).max())
    np.testing.assert_allclose(rises[:, 0], jumps, atol=1e-4 * abs(jumps).max())


@pytest.mark.exhaustive
def test_they_may_share_a_time_fall_on_the_end_or_repeat():
    place, speed = (lambda t, x, _: x[0] - 1), (lambda t, x, _: x[1])
    for waypoints in [(2.0, place), (2.0, speed)], [(2.0, place), (2.0, place), (4.0, speed)]:
        assert solve(with_waypoints(waypoints)).effort == approx(exact([2.0], [1.0]), rel=1e-6)


@pytest.mark.exhaustive
def test_their_times_are_on_the_users_clock():
    problem = with_waypoints([(101.5, lambda t, x, _: x[0] - (t - 100))], t0=100.0)
    assert solve(problem).effort == approx(exact([1.5], [1.5]), rel=1e-6)


@pytest.mark.exhaustive
def test_conditions_that_contradict_each_other_are_no_success():
    assert not solve(through([2.0, 2.0], [1.0, 1.1]), throw=False).success


@pytest.mark.exhaustive
def test_a_batch_of_gradients_by_their_times_and_places():
    def found(p):
        solution = solve(through([p[0], 3.0], [1.0, p[1]]), throw=False)
        return solution.effort + solution.state(0.5)[0]

    def true(p):
        return exact([p[0], 3.0], [1.0, p[1]]) + spline([p[0], 3.0], [1.0, p[1]])(0.5)

    points = np.array([[1.2, 0.5], [3.4, -0.3]])  # In the second they come in the other order.
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(found)))(points)
    np.testing.assert_allclose(values, list(map(true, points)), rtol=1e-5)
    differences = [[(true(p + h) - true(p - h)) / 2e-6 for h in 1e-6 * np.eye(2)] for p in points]
    np.testing.assert_allclose(slopes, differences, rtol=1e-4)


@pytest.mark.exhaustive
@pytest.mark.parametrize("points", [30, 600])
def test_a_sweep_over_the_time_of_one(points):
    times = np.linspace(0.5, 2.5, points)
    swept = jaxres.sweep(lambda when: through([when, 3.0], [1.0, 0.5]), {"when": times}, progress=False)
    np.testing.assert_allclose(swept.effort, [exact([t, 3.0], [1.0, 0.5]) for t in times], rtol=1e-6)


@pytest.mark.exhaustive
def test_single_precision():
    with jax.enable_x64(False):
        assert solve(through([1.0, 3.0], [1.0, 0.5])).effort == approx(exact([1.0, 3.0], [1.0, 0.5]), rel=1e-3)


@pytest.mark.parametrize(
    "waypoints",
    [
        (2.0, at_rest),
        [(at_rest, 2.0)],
        [(2.0, [1.0, 0.0])],
        [(np.nan, at_rest)],
        [(0.0, at_rest)],
        [(5.0, at_rest)],
        [(2.0, lambda x: x)],
    ],
)
def test_a_bad_statement_names_its_argument(waypoints):
    with pytest.raises((TypeError, ValueError), match="`waypoints"):
        solve(with_waypoints(waypoints))
