"""Each method as one compiled program. CI runs these with the optimisation that a user gets, which `--hurry` lowers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxres
from jaxres import Collocation, Direct, Indirect, Penalty, Problem

from ..general import still, to

pytestmark = [pytest.mark.exhaustive, pytest.mark.optimised]


def climb(a):
    """ẋ = (1 + a²x²)F from 0 to 1. That is ẏ = F for y = arctan(ax)/a, so F is constant."""
    return Problem(still, [0], to(1), 2.0, input_matrix=lambda t, x, a: 1 + (a * x[None]) ** 2, args=a)


def exact(a):
    """The effort, and F."""
    force = jnp.arctan(a) / a / 2
    return jnp.stack([force**2, force])


@pytest.mark.parametrize("method", [Direct, Penalty, Collocation, Indirect])
def test_a_compiled_batch_and_its_derivative_agree_with_a_loop_and_a_closed_form(method):
    def found(a):
        solution = jaxres.solve(climb(a), method(), throw=False)
        assert solution.method == method.__name__
        outputs = jnp.stack([solution.effort, solution.forcing(0.7)[0]])
        return outputs, outputs

    values = np.array([0.5, 1.0, 1.5])
    slopes, batch = jax.jit(jax.vmap(jax.jacrev(found, has_aux=True)))(values)
    for truth in jax.vmap(exact)(values), np.array([found(a)[0] for a in values]):
        np.testing.assert_allclose(batch[:, 0], truth[:, 0], rtol=2e-6)
        np.testing.assert_allclose(batch[:, 1], truth[:, 1], rtol=1e-3)
    np.testing.assert_allclose(slopes, jax.vmap(jax.jacfwd(exact))(values), rtol=1e-3)
