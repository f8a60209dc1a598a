"""Seeded properties on random linear systems, which all share one compiled program."""

import numpy as np
import pytest

import jaxres
from jaxres import analytic

from ..helpers import approx, linear, sampled

pytestmark = pytest.mark.parametrize("seed", sampled(range(8), 0))


def draw(seed):
    random = np.random.default_rng(seed)
    return random.normal(size=(3, 3)), random.normal(size=(3, 2)), *random.normal(size=(2, 3)), random.uniform(0.5, 2)


def test_agrees_with_the_gramian_and_passes_verify(seed):
    problem = linear(*draw(seed))
    solution = jaxres.solve(problem)
    errors = analytic.compare(solution, analytic.linear(*draw(seed)))
    assert errors["effort"] < 1e-6
    assert max(errors.values()) < 1e-4
    assert jaxres.verify(problem, solution).ok


def test_units_and_order_change_only_what_they_should(seed):
    a, b, x0, target, duration = draw(seed)
    random = np.random.default_rng(100 + seed)
    second, newton = 10.0 ** random.uniform(-6, 6, 2)
    metres, weights = 10.0 ** random.uniform(-3, 3, 3), 10.0 ** random.uniform(-8, 8, 3)
    change = np.diag(metres)[random.permutation(3)]
    problem = linear(
        change @ a @ np.linalg.inv(change) / second,
        change @ b / second / newton,
        change @ x0,
        change @ target,
        duration * second,
        weights,
    )
    plain, changed = jaxres.solve(linear(a, b, x0, target, duration)), jaxres.solve(problem)
    assert changed.effort == approx(plain.effort * second * newton**2, rel=1e-8)
    np.testing.assert_allclose(changed.forcing(0.3 * second), newton * plain.forcing(0.3), rtol=1e-5)
    np.testing.assert_allclose(changed.state(0.3 * second), change @ plain.state(0.3), rtol=1e-5)
    assert jaxres.verify(problem, changed).ok
