"""Small linear algebra, and the peaks of functions, for many problems at once."""

import jax
import numpy as np
import pytest

from jaxres._numerics import lanes
from jaxres._numerics.adaptive import NODES
from jaxres._numerics.driver import running
from jaxres._numerics.events import peak

SQUARES = np.random.default_rng(0).normal(size=(7, 4, 4))
STACK = SQUARES @ SQUARES.mT + np.eye(4) * np.array([1, 1, 1, 1, 1, 1, -40])[:, None, None]


@pytest.mark.parametrize("host", [True, False])
def test_the_inverse(host):
    with running(host):
        found = (lanes.inverse if host else jax.jit(lanes.inverse))(np.moveaxis(STACK, 0, -1))
    np.testing.assert_allclose(np.moveaxis(found, -1, 0), np.linalg.inv(STACK), atol=1e-11)


def test_one_singular_lane_spoils_no_other():
    with running(host=True):
        found = lanes.inverse(np.stack([2 * np.eye(2), np.ones((2, 2))], axis=-1))
    np.testing.assert_array_equal(found[..., 0], np.eye(2) / 2)
    assert np.isnan(found[..., 1]).all()


def test_a_matrix_of_separate_entries_is_solved_only_if_it_is_definite():
    matrix, right = [list(row) for row in np.moveaxis(STACK, 0, -1)], SQUARES[:, 0]
    found = np.transpose(jax.jit(lambda matrix, right: lanes.solver_on_lists(matrix)(right))(matrix, list(right.T)))
    np.testing.assert_allclose(found[:-1], np.linalg.solve(STACK, right[..., None])[:-1, :, 0], atol=1e-11)
    assert np.isnan(found[-1]).all()


def test_a_peak_is_found_between_the_samples_and_at_the_ends():
    centres = np.random.default_rng(0).uniform(-0.3, 1.3, 200)
    found = jax.jit(peak)(np.cos(NODES[:, None, None] - centres[None, None]) - 0.999)
    np.testing.assert_allclose(found.fraction[0], centres.clip(0, 1), atol=1e-4)
    np.testing.assert_allclose(found.value[0], np.cos(centres - centres.clip(0, 1)) - 0.999, atol=1e-7)
    np.testing.assert_allclose(found.reach[0, centres == centres.clip(0, 1)], np.arccos(0.999), rtol=1e-2)
