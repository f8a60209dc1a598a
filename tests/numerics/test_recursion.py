import jax
import numpy as np
import pytest

from jaxres._numerics.driver import running
from jaxres._numerics.recursion import recursion


def affine(y, row):
    return row[0] @ y + row[1], (y,)


@pytest.mark.parametrize("double", [True, False], ids=["float64", "float32"])
@pytest.mark.parametrize("reverse", [False, True], ids=["forward", "reverse"])
def test_a_long_recursion_equals_a_loop_in_float64(reverse, double):
    random = np.random.default_rng(0)
    matrices, offsets = random.normal(size=(1100, 3, 3)) / 3, random.normal(size=(1100, 3))
    y, expected = np.ones(3), np.empty((1100, 3))
    for i in range(1100)[:: -1 if reverse else 1]:
        expected[i], y = y, matrices[i] @ y + offsets[i]
    with jax.enable_x64(double), running(host=True):
        last, (inputs,) = recursion(affine, np.ones(3), (matrices, offsets), reverse)
    np.testing.assert_allclose(last, y, atol=1e-13)
    np.testing.assert_allclose(inputs, expected, atol=1e-13)
