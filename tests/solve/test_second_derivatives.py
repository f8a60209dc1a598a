"""Second derivatives where the path runs along a limit, whose ends a fixed mesh cannot follow."""

import jax
import numpy as np
import pytest

import jaxres

from ..general import bryson_denham
from ..helpers import approx


@pytest.mark.exhaustive
def test_along_a_limit_the_cost_has_a_second_derivative_and_the_path_refuses_its_own():
    """The effort is 4/9l, and F(0) is −2/3l."""

    def solved(limit):
        solution = jaxres.solve(bryson_denham(limit))
        return solution.effort, solution.forcing(0.0)[0]

    def with_slopes(limit):
        return (slopes := jax.jacfwd(solved)(limit)), slopes

    bends, slopes = jax.jacfwd(with_slopes, has_aux=True)(0.1)
    np.testing.assert_allclose(slopes, [-4 / 9 / 0.1**2, 2 / 3 / 0.1**2], rtol=0.01)
    assert bends[0] == approx(8 / 9 / 0.1**3, rel=0.01)
    assert np.isnan(bends[1])


@pytest.mark.exhaustive
@pytest.mark.lengthy
def test_that_refusal_does_not_spoil_the_cost_in_reverse_mode():
    bend = jax.grad(jax.grad(lambda limit: jaxres.solve(bryson_denham(limit)).effort))(0.1)
    assert bend == approx(8 / 9 / 0.1**3, rel=0.01)
