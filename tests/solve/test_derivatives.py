"""Derivatives that a mesh fitted to the solution alone would get wrong."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

import jaxres
from jaxres import Collocation, Direct, Problem

from ..helpers import approx, sampled


@pytest.mark.exhaustive
@pytest.mark.parametrize("method", [Direct(), Collocation()], ids=["direct", "collocation"])
def test_second_derivative_follows_a_moving_switch(method):
    """ẋ = −x + F with F ≤ 1, from 0 to c in unit time: F = min(Aeᵗ, 1), which switches at t = −log A."""

    def start(c):
        problem = Problem(lambda t, x, _: -x, 0, lambda t, x, c: x - c, 1, bounds=(-1, 1), args=c)
        solution = jaxres.solve(problem, method)
        assert solution.method == type(method).__name__
        return solution.forcing(0.0)[0]

    def reached(a):
        return 1 - (a + 1 / a) / (2 * jnp.e)

    a = brentq(lambda a: reached(a) - 0.55, 1 / np.e, 1)
    exact = -jax.grad(jax.grad(reached))(a) / jax.grad(reached)(a) ** 3
    assert jax.jacfwd(jax.jacfwd(start))(0.55) == approx(exact, rel=1e-2)


def response(amplitude):
    problem = Problem(lambda t, x, a: a * jnp.cos(30 * t) + 0 * x, 0, lambda t, x, _: x - 1, 10, args=amplitude)
    return jaxres.solve(problem, throw=False).effort


@pytest.mark.parametrize("mode", sampled([jax.grad, jax.jacfwd], jax.grad))
@pytest.mark.slow
def test_linear_response_to_a_fast_term(mode):
    assert mode(response)(0.0) == approx(-np.sin(300) / 300, rel=1e-3)


@pytest.mark.exhaustive
def test_a_derivative_that_a_fixed_mesh_cannot_follow_is_nan():
    effort, slope = jax.jit(jax.value_and_grad(response))(0.0)
    assert effort == approx(0.05)
    assert np.isnan(slope)


@pytest.mark.exhaustive
@pytest.mark.parametrize("power", [3, 3.0])
def test_an_exponent_that_is_not_differentiated_spoils_nothing(power):
    def effort(k):
        return jaxres.solve(
            Problem(lambda t, x, a: -a[0] * x ** a[1], -1, lambda t, x, _: x - 1, 1, args=(k, power))
        ).effort

    assert jax.jacfwd(effort)(1.0) == approx((effort(1.01) - effort(0.99)) / 0.02, rel=1e-3)
