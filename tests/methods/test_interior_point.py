"""The parts of the interior-point method, each on its own."""

import jax
import numpy as np
import pytest

from jaxres._methods.collocation import barrier, riccati, switches
from jaxres._methods.collocation import filter as filters
from jaxres._methods.collocation.direction import correct_inertia
from jaxres._methods.collocation.filter import Filter, Measures
from jaxres._methods.collocation.radau import DERIVATIVE, FROM_START, NODES, STAGES, WEIGHTS, node_weights
from jaxres._numerics import elimination
from jaxres._numerics.driver import running
from jaxres._numerics.mesh import within

from ..helpers import approx, sampled

N, D, P = 4, 3, 2
A, W = D + 1, D + 1 + P  # With u.


@pytest.fixture(autouse=True)
def _on_the_host():
    with running(host=True):
        yield


def programme(seed, shift=4.0):
    """A quadratic programme with one free value and a free duration."""
    random = np.random.default_rng(seed)
    hessian = random.normal(size=(N, STAGES, W, W))
    hessian = hessian + hessian.mT + shift * np.eye(W)
    border = np.column_stack([np.append(random.normal(size=D), 0), np.eye(A)[D]])
    jacobian, weights = random.normal(size=(N, STAGES, D, W)), node_weights(np.linspace(0, 1, N + 1))
    right = random.normal(size=(N, STAGES, W)), random.normal(size=A), random.normal(size=(N, STAGES, D))
    return (jacobian, hessian, weights, border), right


def dense(jacobian, hessian, weights, border, regularisation):
    """The maps from all unknowns to the nodes and to the start; the Hessian; and the Jacobian of the defects."""
    identity = np.eye(N * STAGES * (D + P) + 2)
    own, start = identity[:-2].reshape(N, STAGES, D + P, -1), border @ identity[-2:]
    stretch = np.broadcast_to(start[D], (N, STAGES, 1, len(identity)))
    nodes = np.concatenate([own[:, :, :D], stretch, own[:, :, D:]], axis=2)
    before = np.concatenate([start[None, :D], nodes[:-1, -1, :D]])
    rows = np.einsum("ij,njdv->nidv", DERIVATIVE, nodes[:, :, :D]) - np.einsum("i,ndv->nidv", FROM_START, before)
    whole = (nodes.mT @ (hessian + regularisation * weights[..., None] * np.eye(W)) @ nodes).sum(axis=(0, 1))
    return nodes, start, whole, (rows - jacobian @ nodes).reshape(-1, len(identity))


@pytest.mark.parametrize("host", sampled([True, False], True))
def test_the_recursion_agrees_with_a_dense_solve(host):
    parts, (gradient, by_start, defects) = programme(0)

    def by_recursion():
        regulator = riccati.eliminate_states(*parts, P)
        return riccati.solve(regulator, riccati.factorise(regulator, 0.3), gradient, by_start, defects)

    with running(host=host):
        step, costates, first = by_recursion() if host else jax.jit(by_recursion)()
    nodes, start, hessian, rows = dense(*parts, 0.3)
    matrix = np.block([[hessian, rows.T], [rows, np.zeros((len(rows), len(rows)))]])
    slope = np.einsum("nsw,nswv->v", gradient, nodes) + by_start @ start
    primal, dual = np.split(np.linalg.solve(matrix, -np.append(slope, defects)), [len(hessian)])
    np.testing.assert_allclose(step, nodes @ primal, rtol=1e-7, atol=1e-9)
    np.testing.assert_allclose(first, start @ primal, rtol=1e-7, atol=1e-9)
    np.testing.assert_allclose(np.ravel(costates * WEIGHTS[None, :, None]), dual, rtol=1e-7, atol=1e-9)


def least_curvature(parts, regularisation):
    _, _, hessian, rows = dense(*parts, regularisation)
    basis = np.linalg.svd(rows)[2][len(rows) :]
    return np.linalg.eigvalsh(basis @ hessian @ basis.T)[0]


def test_the_pivots_give_the_inertia():
    verdicts = []
    for seed, shift in enumerate(np.linspace(2, 9, 15)):
        parts, _ = programme(seed, shift)
        verdicts.append(bool(riccati.factorise(riccati.eliminate_states(*parts, P), 0.0).is_convex))
        assert verdicts[-1] == (least_curvature(parts, 0) > 0)
    assert set(verdicts) == {True, False}


def test_inertia_correction_adds_little_more_than_it_must():
    parts, _ = programme(1, shift=0)
    factor = correct_inertia(riccati.eliminate_states(*parts, P), np.float64(0), np.float64(1))
    assert least_curvature(parts, factor.regularisation) > 0 > least_curvature(parts, factor.regularisation / 8)


@pytest.mark.parametrize("size", sampled([7, 45], 7))
def test_elimination_agrees_with_lapack(size):
    random = np.random.default_rng(size)
    matrices, right = random.normal(size=(3, size, size)), random.normal(size=(3, size, 2))
    matrices[:, 0, 0] = 0  # So that a pivot must be searched for.
    definite = matrices @ matrices.mT + np.eye(size)
    solve = jax.jit(elimination.solve, static_argnums=2)
    np.testing.assert_allclose(solve(matrices, right, False), np.linalg.solve(matrices, right), rtol=1e-8)
    np.testing.assert_allclose(solve(definite, right, True), np.linalg.solve(definite, right), rtol=1e-8)
    shifts = np.linalg.eigvalsh(definite)[:, 0].min() * np.array([0.99, 1.01])
    verdicts = jax.vmap(elimination.is_definite)(definite - shifts[:, None, None, None] * np.eye(size))
    assert verdicts.tolist() == [True, False]


def test_a_filter_admits_what_beats_each_entry_in_one_measure():
    filter = Filter.starting_from(np.float64(4)).augmented(Measures(1.0, 5.0)).augmented(Measures(0.1, 7.0))
    admitted = {(0.5, 6): True, (0.5, 7): False, (0.05, 99): True, (3, 4): True, (1, 5): False, (5, -99): False}
    assert {trial: bool(filter.admits(Measures(*trial))) for trial in admitted} == admitted
    assert filter.emptied().admits(Measures(1.0, 5.0))


def test_a_full_filter_forgets_nothing_that_it_forbade():
    random, filter = np.random.default_rng(0), Filter.starting_from(np.float64(10))
    entries = [Measures(violation, 1 / violation) for violation in random.uniform(0.1, 10, 100)]
    for entry in entries:
        filter = filter.augmented(entry)
    assert not any(filter.admits(entry) for entry in entries)
    assert filter.admits(Measures(0.05, 1e3))


def test_the_switching_and_armijo_conditions():
    point = Measures(np.float64(1e-6), np.float64(1))
    assert filters.switches(point, -0.1, 1)
    assert not filters.switches(point, 0.1, 1)
    assert not filters.switches(point._replace(violation=0.1), -0.1, 1)
    assert filters.meets_armijo(point, Measures(0, 1 - 2e-5), -0.1, 1)
    assert not filters.meets_armijo(point, Measures(0, 1 - 0.5e-5), -0.1, 1)
    assert not filters.improves(point, point)
    assert filters.shortest_step(point, np.float64(1), 1e-4) == approx(0.05 * 1e-5)
    assert filters.shortest_step(point, np.float64(-1), 1e-4) == approx(0.05 * 1e-11)


def test_the_barrier_falls_linearly_then_faster_then_stops():
    assert [barrier.lowered(mu, 1e-9) for mu in (0.1, 1e-4, 1e-8)] == approx([0.02, 1e-6, 1e-9])


def test_a_step_stops_short_of_the_boundary():
    slacks = np.array([1.0, 2.0])
    assert barrier.longest_step(slacks, np.array([5.0, -1.0]), 0.1) == 1
    assert barrier.longest_step(slacks, np.array([-2.0, -1.0]), 0.1) == approx(0.99 / 2)
    assert barrier.longest_step(slacks, np.array([-2.0, -1.0]), 1e-6) == approx((1 - 1e-6) / 2)


def test_a_start_lies_inside_its_bounds_and_balances_its_push():
    bounds = np.array([[-1, -1, 0, -np.inf, 2], [1, 1, np.inf, np.inf, 2]], float)
    values, slacks = barrier.between_bounds(bounds, np.array([1, 0.5, 0, 7, 2]), np.array([3, 0, 0, 1, 0]), 1e-6)
    np.testing.assert_allclose(values, [1, 0.5, 1e-3, 7, 2], atol=1e-5)
    assert (slacks > 0).all()
    assert 1e-6 / slacks[1, 0] == approx(3, rel=1e-5)


def test_a_jump_is_placed_by_the_integral_of_the_forcing():
    edges, switch = np.linspace(0, 1, 5), 0.6137
    ends = np.cumsum(cells := node_weights(edges).ravel())
    force = 3 - 5 * np.clip((ends - switch) / cells, 0, 1).reshape(4, STAGES, 1)
    times, found = switches.jump_times(edges, force)
    assert times[found] == approx([switch])
    assert not switches.jump_times(edges, np.sin(3 * within(edges, NODES))[..., None])[1].any()
