"""The fast paths of a wide batch give what the plain ones do."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxres
from jaxres._methods.descent.rollout import Constraint, linearise
from jaxres._numerics.batching import WIDE
from jaxres._problem.components import Components, sine_and_cosine
from jaxres._problem.problem import as_model

from ..helpers import sampled

MATRIX = np.arange(9.0).reshape(3, 3) / 9 - 0.4


def unpacked(t, x, a):
    p, q, r = x
    return [jnp.sin(p) * q - a[0] * jnp.cos(t * r), 2.0, jnp.where(q > 0, r**3, jnp.tanh(p)) / (1 + q**2)]


def matrices(t, x, a):
    return (
        MATRIX @ x + jnp.outer(x, a[::-1]).T.sum(0) * jnp.linalg.norm(x) + jnp.einsum("i,ij,ij->j", x, MATRIX, MATRIX)
    )


def rearranged(t, x, a):
    return (
        jnp.concatenate([jnp.diff(x), x[-1:]]) * jnp.clip(x, -0.5, 1) + jnp.stack([x, x**2], 1).reshape(6)[::2] * a[1]
    )


def down_a_potential(t, x, a):
    def potential(x):
        return a[0] * jnp.sum(jnp.diff(x) ** 4) + jnp.sum(x[::2] * x[:2]) + jnp.sum(jnp.append(x[2:], x**2) ** 2)

    return jax.lax.pad(x, a[1], [(-1, -1, 1)]) - jax.grad(potential)(x) / 9


def with_own_derivative(t, x, a):
    return jax.nn.softplus(x) * a[0]


def solved(t, x, a):
    return jnp.linalg.solve(np.eye(3) + MATRIX * a[0] / 9, x)


def model_of(dynamics, a):
    def matrix(t, x, a):
        return jnp.array([[0, 1], [jnp.cos(x[0]), 0], [a[1], x[2]]])

    return as_model(
        jaxres.Problem(dynamics, [0.3, -0.2, 0.1], lambda t, x, a: x[:2] * x[2], 1, input_matrix=matrix, args=a)
    )


def test_sine_and_cosine():
    x = np.random.default_rng(0).normal(size=4000) * np.geomspace(1e-8, 1e7, 4000)
    np.testing.assert_allclose(jax.jit(sine_and_cosine)(x), (np.sin(x), np.cos(x)), rtol=0, atol=1e-15)
    np.testing.assert_allclose(sine_and_cosine(x[:1500])[0], np.sin(x[:1500]), rtol=1e-15)
    assert np.isnan(sine_and_cosine(np.array([np.nan, np.inf]))).all()


SPLIT, UNSPLIT = (unpacked, matrices, rearranged, down_a_potential), (with_own_derivative, solved)


@pytest.mark.parametrize("dynamics", sampled(SPLIT + UNSPLIT, rearranged, with_own_derivative))
@pytest.mark.slow
def test_a_wide_rollout_equals_single_ones(dynamics):
    random = np.random.default_rng(1)
    parameters, force = random.normal(size=(WIDE, 2)), random.normal(size=(WIDE, 4, 2, 2)) / 3
    field = model_of(dynamics, parameters[0]).field
    assert (Components.of(field, (False,) * len(jax.tree.leaves(field)), 3, 2, WIDE) is None) == (dynamics in UNSPLIT)

    def run(a, force):
        model = model_of(dynamics, a)
        times = jnp.linspace(0, 0.5, 5)
        return linearise(diffrax.Bosh3(), model.field, Constraint(model.terminal), times, model.x0, force)

    wide, single = jax.jit(jax.vmap(run))(parameters, force), jax.jit(run)
    for i in (0, 17, WIDE - 1):
        for part, expected in zip(wide, single(parameters[i], force[i]), strict=True):
            np.testing.assert_allclose(part[i], expected, rtol=1e-11, atol=1e-14)
