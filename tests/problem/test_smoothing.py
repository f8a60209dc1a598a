"""Rounding off kinks: any program goes through, and is unchanged outside the bands."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxres
from jaxres._problem.problem import as_model
from jaxres._problem.smoothing import Smoothed, gaps

from ..helpers import approx, sampled

KNOTS = np.linspace(-2, 2, 9)
PROGRAMS = {
    "where": lambda t, x: jnp.where((x > 0) & ~(x[0] > 1) | (t > 0.7), x**2, -x),
    "activations": lambda t, x: jax.nn.relu(x) + jax.nn.softplus(x) + jax.nn.elu(x) + jax.nn.hard_tanh(x),
    "a branch that is not finite": lambda t, x: jnp.where(x > 0, jnp.sqrt(jnp.where(x > 0, x, 1)) * x, 0),
    "table": lambda t, x: jnp.interp(x, KNOTS, np.sin(KNOTS)),
    "order": lambda t, x: jnp.sort(x) * x.max() + x[jnp.argmax(x)] + jax.nn.softmax(x),
    "complex": lambda t, x: x * jnp.abs(x[0] + 1j * x[1]) + jnp.abs(x),
    "integers": lambda t, x: jnp.maximum(jnp.floor(x).astype(int), 0) + jnp.mod(x, 5.0),
    "control flow": lambda t, x: jax.lax.cond(
        x[0] > 0, jnp.abs, jnp.sin, jax.lax.fori_loop(0, 2, lambda _, y: abs(y), x)
    ),
    "special": lambda t, x: (
        jnp.sinc(x) + jnp.hypot(x, 1) + jnp.arctan2(x, 2) + jnp.logaddexp(x, 0) + jnp.heaviside(x, 0.5)
    ),
}


def problem(name):
    return jaxres.Problem(
        lambda t, x, _: 0.3 * PROGRAMS[name](t, x), [0.4, -0.3], lambda t, x, _: x[0] - 0.8, 1, forced=[0]
    )


@pytest.mark.parametrize("name", sampled(PROGRAMS, "where", "control flow"))
def test_a_narrow_band_changes_nothing_outside_it(name):
    function = as_model(problem(name)).field.dynamics
    points = np.random.default_rng(0).uniform(-2, 2, (50, 2))
    smoothed = Smoothed(function, [1e-9 + 0 * gap for gap in gaps(function, 0.5, jnp.asarray(points[0]), None)])
    for transform in (lambda f: f, jax.jacfwd):
        ours, plain = (
            jax.jit(jax.vmap(transform(lambda x, f=f: f(0.5, x, None))))(points) for f in (smoothed, function)
        )
        np.testing.assert_allclose(ours, plain, rtol=1e-12, atol=1e-12)
    assert jaxres.solve(problem(name), jaxres.Direct()).state(1)[0] == approx(0.8)


def test_a_rounded_kink_has_the_same_integral():
    function = as_model(jaxres.Problem(lambda t, x, _: jax.nn.relu(x), 1, lambda t, x, _: x, 1)).field.dynamics
    nodes, weights = np.polynomial.legendre.leggauss(8)
    values = jax.vmap(lambda x: Smoothed(function, [np.ones(1)])(0.0, x, None))(nodes[:, None])[:, 0]
    assert weights @ values == approx(0.5, rel=1e-12)
