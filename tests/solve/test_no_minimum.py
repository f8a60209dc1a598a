"""Costs that have no least value, and solves that are bound to be long, are named early. Their neighbours are not."""

import warnings

import jax.numpy as jnp
import numpy as np
import pytest

import jaxres
from jaxres import RESULTS, Free, FreeTime, Problem

from ..general import still, to
from ..helpers import approx, sampled


def cart(t, x, _):
    return [x[1], 0.0]


def past_a_conjugate_point(duration):
    """The least cost is finite up to a duration of π."""
    return Problem(still, [0.1], to(0), duration, running_cost=lambda t, x, F, _: -(x[0] ** 2) / 2)


def far(**options):
    return Problem(still, [0], None, 1, effort_weight=0, terminal_cost=lambda t, x, _: -x[0], **options)


UNBOUNDED = {
    "linear": far,
    "conjugate": lambda: past_a_conjugate_point(4),
    "cubic": lambda: Problem(cart, [1, 0], None, 3, forced=[1], running_cost=lambda t, x, F, _: x[0] ** 3),
    "parameter": lambda: Problem(still, [0], to(1), 1, args=Free(1.0), terminal_cost=lambda t, x, a: -a),
}


@pytest.mark.parametrize("name", sampled(UNBOUNDED, "conjugate"))
def test_a_cost_with_no_lower_bound_is_named(name):
    solution = jaxres.solve(UNBOUNDED[name](), throw=False)
    assert solution.result == RESULTS.unbounded
    assert solution.stats["steps"] < 100


FAR_BUT_BOUNDED = {
    "near a conjugate point": (lambda: past_a_conjugate_point(3.14), 0.005 / np.tan(3.14)),
    "a distant limit": (lambda: far(terminal_inequality=lambda t, x, _: x - 1e12), -1e12),
    "unstable": (
        lambda: Problem(lambda t, x, _: 20 * x, [0], None, 1, terminal_cost=lambda t, x, _: -x[0]),
        -np.expm1(40) / 80,
    ),
}


@pytest.mark.parametrize("name", sampled(FAR_BUT_BOUNDED, "near a conjugate point"))
def test_a_distant_minimum_is_still_found(name):
    problem, cost = FAR_BUT_BOUNDED[name]
    assert jaxres.solve(problem()).cost == approx(cost, rel=1e-5)


def least_time(brake):
    options = {"bounds": (brake, 1), "terminal_cost": lambda t, x, _: t, "effort_weight": 0}
    return Problem(cart, [0, 0], to([1, 0]), FreeTime(3.0), forced=[1], **options)


@pytest.mark.exhaustive
def test_an_infimum_that_needs_an_impulse_is_named():
    solution = jaxres.solve(least_time(None), throw=False)
    assert solution.result == RESULTS.not_attained
    assert solution.cost == approx(2**0.5, rel=1e-3)


def test_a_thin_boundary_layer_is_no_impulse():
    """F = −x/ε, and the cost is ε."""
    options = {"effort_weight": 0, "running_cost": lambda t, x, F, _: x[0] ** 2 + 1e-10 * F[0] ** 2}
    assert jaxres.solve(Problem(still, [1], None, 1, **options)).cost == approx(1e-5, rel=1e-4)


def field(points, constraints):
    def rate(t, x, _):
        return 10 * (jnp.roll(x, 1) + jnp.roll(x, -1) - 2 * x) + x - x**3

    return Problem(rate, -np.ones(points), lambda t, x, _: x[:constraints] + 0.9, 0.5)


@pytest.mark.parametrize("method", [None, jaxres.Collocation()], ids=["plain", "collocation"])
def test_a_solve_that_will_take_minutes_says_so_before_it_begins(method):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with pytest.raises(RuntimeWarning, match=r"many minutes.* 240 states, 240 inputs and 240 constraints"):
            jaxres.solve(field(240, 240), method)


def test_a_large_solve_with_few_constraints_gives_no_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert jaxres.solve(field(240, 2)).success
