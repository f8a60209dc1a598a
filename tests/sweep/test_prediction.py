"""The parts of the predictor."""

import jax
import numpy as np
import pytest

from jaxres._numerics.driver import running
from jaxres._sweep import space
from jaxres._sweep.grid import as_grid
from jaxres._sweep.interpolation import Fits, Interpolator, highest_degree, moving_plane, neighbours_for

from ..helpers import approx

RANDOM = np.random.default_rng(0)


@pytest.mark.parametrize("dimensions", [1, 2, 3, 6])
def test_a_fit_is_exact_for_a_polynomial_of_its_degree(dimensions):
    degree, direction = highest_degree(dimensions), RANDOM.normal(size=dimensions)
    offsets, wanted = (
        RANDOM.uniform(-1, 1, (1, neighbours_for(degree, dimensions), dimensions)),
        np.full((1, dimensions), 0.1),
    )

    def change(offsets):
        return (1 + offsets @ direction / 3) ** degree - 1

    rows = np.append(0, change(offsets[0]))[:, None]
    used, stencils = np.ones(offsets.shape[:2], bool), np.arange(len(rows))[None]
    fits = Fits.through(offsets, used, degree)
    predictor = Interpolator(
        rows, stencils, 0 * wanted, offsets, used, fits.radius, fits.operators.mT, np.ones(1, bool)
    )
    with running(host=True):
        on_the_host = predictor.at(np.zeros(1, int), wanted)
    compiled = jax.jit(Interpolator.at)(predictor, np.zeros(1, int), wanted)
    assert [on_the_host.item(), compiled.item()] == approx([change(wanted[0])] * 2, abs=1e-8)


def test_a_moving_plane_is_exact_for_a_plane_and_between_two_points_is_their_mean():
    offsets = np.array([[[1.0, 0], [0, 1], [-1, 0], [0, -1], [1, 1], [1, -1], [5, 5]]] * 2)
    used, targets = np.tile(np.arange(7) < 6, (2, 1)), np.array([[0.5, 0], [0.3, -0.4]])
    weights = moving_plane(offsets, used, targets)
    np.testing.assert_allclose(weights @ offsets[0], targets, atol=1e-4)
    np.testing.assert_allclose(weights[0], [0.5, 0, 0, 0, 0, 0, 0], atol=0.01)
    assert not weights[:, -1].any()


def test_a_moving_plane_keeps_its_slope_when_the_next_neighbour_is_far():
    weights = moving_plane(np.array([[[1.0], [-1.0]]]), np.ones((1, 2), bool), np.array([[0.02]]))
    assert weights[0, 0] - weights[0, 1] == approx(0.02, rel=1e-3)


def test_neighbours_and_levels():
    known, places = RANDOM.uniform(size=(50, 3)), RANDOM.uniform(size=(8192, 3))
    distances = np.linalg.norm(places[:, None] - known[None], axis=2)
    np.testing.assert_array_equal(space.nearest(known, places, 4), np.argsort(distances, axis=1)[:, :4])
    first, *_ = levels = space.levels(places)
    np.testing.assert_array_equal(np.sort(np.concatenate(levels)), np.arange(8192))
    assert len(first) == 8192 // 64
    assert len(np.unique(places[first] > 0.5, axis=0)) == 8


@pytest.mark.parametrize("shape", [(1000,), (316, 316), (10_000, 2), (3, 5, 700)])
def test_a_chunk_is_a_compact_box(shape):
    sides = as_grid({f"a{i}": np.arange(n) for i, n in enumerate(shape)}).chunk_shape(400)
    assert 200 < np.prod(sides) <= 400
    assert all(side == length or side >= max(sides) - 2 for side, length in zip(sides, shape, strict=True))
