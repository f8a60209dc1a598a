"""The parts of the corrector, and of the predictor."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxres
from jaxres._methods.collocation.radau import NODES
from jaxres._numerics import lanes
from jaxres._numerics.arrays import take
from jaxres._numerics.driver import running, to_host
from jaxres._solve.accuracy import assess
from jaxres._sweep import space
from jaxres._sweep.corrector.newton import Newton
from jaxres._sweep.corrector.refinement import refined
from jaxres._sweep.corrector.stretch import stretched
from jaxres._sweep.family import Family
from jaxres._sweep.grid import as_grid
from jaxres._sweep.interpolation import Fits, highest_degree, moving_plane, neighbours_for
from jaxres._sweep.paths import stacked

from ..helpers import approx, maier_stein, sampled, slide

RANDOM = np.random.default_rng(0)


def speed_limit(limit):
    return jaxres.Problem(
        lambda t, x, _: [x[1], -0.3 * x[1] + x[0] - x[0] ** 3],
        [-1, 0],
        lambda t, x, _: [x[0] - 1, x[1]],
        3,
        forced=[1],
        path_inequality=lambda t, x, force, limit: x[1] - limit,
        args=limit,
    )


def regulator(price):
    def cost(t, x, force, price):
        return price * jnp.cosh(x[0])

    return jaxres.Problem(lambda t, x, _: -(x**3), [1], lambda t, x, _: x - 1.5, 6, args=price, running_cost=cost)


# The family, its parameter, and a number of even segments on which the error is near its tolerance.
CASES = {
    "duffing": (jaxres.systems.duffing, 1.0, 8),
    "running cost": (regulator, 2.0, 24),
    "bounds": (slide, 5.0, 21),
    "speed limit": (speed_limit, 0.8, 40),
}


def on_even_segments(family, value, segments, stiff=False):
    """The corrector, the point, and there a solve's path on a mesh of the corrector's."""
    traced, points = Family.trace(lambda a: family(a), ("a",)), np.array([[value]])
    newton, solution = Newton(traced, jaxres.Collocation()._solver, stiff), jaxres.solve(family(value))
    outcome = jaxres._problem.solution.Outcome(solution._path, solution.effort, solution._all_multipliers, 0, {})
    with running(host=True):
        path = newton.layout.sampled(to_host(traced)(points[0]), to_host(outcome), np.linspace(0, 1, segments + 1))
    return newton, points, stacked([path])


@pytest.mark.parametrize("stiff", [False, True], ids=["iterated", "eliminated"])
@pytest.mark.parametrize("name", sampled(CASES, "duffing"))
def test_the_estimate_of_the_error_is_that_of_a_solve(name, stiff):
    newton, points, start = on_even_segments(*CASES[name], stiff)
    answers, paths, _ = newton.correct(points, start, np.ones(1, bool))
    outcome = take(newton.outcomes(points, answers), 0)
    with running(host=True):
        expected = assess(newton.solver, to_host(newton.family)(points[0]), outcome, np.True_).excess
    assert expected > 0.1
    assert newton.examine(points, paths).estimate.excess[0] == approx(
        expected, rel=0.25 if name == "speed limit" else 0.02
    )


def test_the_test_refuses_a_path_that_is_wrong_in_any_part():
    newton, points, start = on_even_segments(jaxres.systems.duffing, 1.0, 12)
    answers, (values, edges), _ = newton.correct(points, start, np.ones(1, bool))
    assert answers.effort == approx(1.93324059, rel=1e-7)
    changes = np.vstack([np.zeros(values.size), 1e-3 * np.eye(values.size)[:-2]])  # The last two are for a free τ.
    many = np.repeat(points, len(changes), 0), type(start)(values + changes, np.repeat(edges, len(changes), 0))
    errors = newton.examine(*many).error
    assert errors[0] < 1 < errors[1:].min()


def test_a_saddle_passes_the_test_but_no_step():
    newton, _, on_the_axis = on_even_segments(lambda beta: maier_stein(beta, 3.0), 1.0, 12)
    path = newton.correct(np.array([[1.0]]), on_the_axis, np.ones(1, bool)).paths
    points, starts = np.array([[2.0], [12.0]]), take(path, [0, 0])
    assert newton.correct(points, starts, np.zeros(2, bool)).answers.has_minimum.all()
    assert newton.correct(points, starts, np.ones(2, bool)).answers.has_minimum.tolist() == [True, False]


def test_a_tighter_tolerance_is_kept():
    newton, points, start = on_even_segments(jaxres.systems.duffing, 1.0, 12)
    tight = newton._replace(solver=dataclasses.replace(newton.solver, rtol=1e-9))
    coarse = tight.correct(points, start, np.ones(1, bool)).answers
    assert not coarse.is_settled.any()
    assert refined(tight, points, coarse).effort == approx(
        jaxres.solve(jaxres.systems.duffing(), jaxres.Indirect()).effort, rel=1e-9
    )


@pytest.mark.parametrize("host", [True, False])
def test_the_algebra_of_lanes(host):
    square = RANDOM.normal(size=(7, 6, 6))
    stack = square @ square.mT + np.eye(6) * np.array([1, 1, 1, 1, 1, 1, -40])[:, None, None]
    (a, b), (c, d) = (np.split(rows, [2], axis=2) for rows in np.split(stack, [2], axis=1))

    def run(matrix):
        left, gain, pivot = lanes.eliminated(matrix, 2)
        return (
            lanes.inverse(matrix),
            lanes.transposed_product(matrix[:, :2], matrix),
            left,
            gain,
            lanes.is_definite(pivot),
        )

    with running(host):
        found = (run if host else jax.jit(run))(np.moveaxis(stack, 0, -1))
    gain = np.linalg.solve(d, c)
    expected = np.linalg.inv(stack), stack[..., :2].mT @ stack, a - b @ gain, gain, np.arange(7) < 6
    for own, wanted in zip(found, expected, strict=True):
        np.testing.assert_allclose(np.moveaxis(own, -1, 0), wanted, atol=1e-11)


def test_one_singular_lane_spoils_no_other():
    with running(host=True):
        found = lanes.inverse(np.stack([2 * np.eye(2), np.ones((2, 2))], axis=-1))
    np.testing.assert_array_equal(found[..., 0], np.eye(2) / 2)
    assert np.isnan(found[..., 1]).all()


def test_a_stretch_is_exact_for_many_swings():
    edges, shrink = np.linspace(0, 1, 81)[None] ** 1.1, -0.03
    times = (edges[:, None, :-1] + np.diff(edges)[:, None] * NODES[None, :, None])[:, :, None]
    linear = np.sin(60 * times) + shrink * 60 * times * np.cos(60 * times)
    found = stretched(np.sin(60 * times), linear, edges, np.array([shrink]))
    np.testing.assert_allclose(found, np.sin(60 * times * np.exp(shrink)), atol=2e-3)
    assert np.abs(linear - found).max() > 1


@pytest.mark.parametrize("dimensions", [1, 2, 3, 6])
def test_a_fit_is_exact_for_a_polynomial_of_its_degree(dimensions):
    degree, direction = highest_degree(dimensions), RANDOM.normal(size=dimensions)
    offsets, wanted = (
        RANDOM.uniform(-1, 1, (1, neighbours_for(degree, dimensions), dimensions)),
        np.full((1, dimensions), 0.1),
    )

    def change(offsets):
        return (1 + offsets @ direction / 3) ** degree - 1

    fits = Fits.through(offsets, np.ones(offsets.shape[:2], bool), degree)
    assert fits.terms(np.zeros(1, int), wanted)[0] @ fits.operators[0] @ change(offsets[0]) == approx(
        change(wanted[0]), abs=1e-8
    )


def test_a_moving_plane_is_exact_for_a_plane_and_between_two_points_is_their_mean():
    offsets = np.array([[[1.0, 0], [0, 1], [-1, 0], [0, -1], [1, 1], [1, -1], [5, 5]]] * 2)
    used, targets = np.tile(np.arange(7) < 6, (2, 1)), np.array([[0.5, 0], [0.3, -0.4]])
    weights = moving_plane(offsets, used, targets)
    np.testing.assert_allclose(weights @ offsets[0], targets, atol=1e-4)
    np.testing.assert_allclose(weights[0], [0.5, 0, 0, 0, 0, 0, 0], atol=0.01)
    assert not weights[:, -1].any()


def test_a_moving_plane_keeps_its_slope_when_the_next_neighbour_is_far():
    weights = moving_plane(np.array([[[1.0], [-1.0]]]), np.ones((1, 2), bool), np.array([[0.02]]))
    assert weights[0] @ [1, -1] == approx(0.02, rel=1e-3)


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
