"""Maps, against Gramians, SciPy and their own recursion."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize

import jaxres
from jaxres import Problem, Steps, solve, verify

from ..helpers import approx, sampled


def network(seed, states, inputs):
    random = np.random.default_rng(seed)
    a, b, start, goal = (random.normal(size=shape) for shape in ((states, states), (states, inputs), states, states))
    return a / abs(np.linalg.eigvals(a)).max(), b, start, goal


def linear(a, b, start, goal, count):
    return Problem(
        lambda k, x, p: p[0] @ x, start, lambda k, x, p: x - p[1], Steps(count), input_matrix=b, args=(a, goal)
    )


def exact(a, b, start, goal, count):
    reach = np.hstack([np.linalg.matrix_power(a, k) @ b for k in range(count)])
    miss = goal - np.linalg.matrix_power(a, count) @ start
    return miss @ np.linalg.solve(reach @ reach.T, miss) / 2


def henon(k, x, a):
    return [1 - a * x[0] ** 2 + x[1], 0.3 * x[0]]


def to_the_fixed_point(a=1.4, count=8):
    return Problem(henon, [0.1, 0.1], lambda k, x, a: x - np.array([0.63, 0.19]), Steps(count), args=a)


@pytest.mark.parametrize("sizes", sampled([(3, 3, 1), (4, 2, 7), (30, 10, 12), (2, 1, 3000)], (4, 2, 7)), ids=str)
def test_a_linear_map_costs_what_its_gramian_says(sizes):
    parts = *network(0, *sizes[:2]), sizes[2]
    assert solve(linear(*parts)).effort == approx(exact(*parts), rel=1e-6)


def test_the_least_of_a_chaotic_maps_minima():
    found, steps = solve(to_the_fixed_point()), np.arange(9)
    x, G, F = np.array(found.state(steps)), np.array(found.effective_forcing(steps)), np.array(found.coefficients)
    assert found.effort == approx(0.001995779, rel=1e-5)  # The least of SLSQP's 20 starts.
    assert found.effort == approx(np.sum(F**2) / 2, rel=1e-12)
    np.testing.assert_allclose(found.forcing(steps[:-1]), F, rtol=1e-12)
    np.testing.assert_allclose(x[1:], np.transpose(henon(0, x[:-1].T, 1.4)) + F, atol=1e-7)
    np.testing.assert_allclose(F, G[1:], atol=1e-5)
    np.testing.assert_allclose(G[:-1], [[[-2.8 * x[k, 0], 0.3], [1, 0]] @ G[k + 1] for k in range(8)], atol=1e-5)


@pytest.mark.exhaustive
@pytest.mark.parametrize("seed", range(4))
def test_no_start_of_slsqp_finds_less_on_the_logistic_map(seed):
    random = np.random.default_rng(seed)
    start, goal = random.uniform(0.15, 0.9, 2)

    def effort(states):  # The kicks are whatever joins these.
        path = np.r_[start, states, goal]
        return np.sum((path[1:] - 3.9 * path[:-1] * (1 - path[:-1])) ** 2) / 2

    least = min(minimize(effort, random.uniform(0, 1, 4), method="SLSQP", tol=1e-14).fun for _ in range(100))
    found = solve(Problem(lambda k, x, a: 3.9 * x * (1 - x), [start], lambda k, x, a: x - a, Steps(5), args=goal))
    assert found.effort <= least * (1 + 1e-5)


@pytest.mark.exhaustive
def test_a_map_may_jump():
    """Doubling takes 0.3 to 0.6 in five steps. The least kicks that add 0.1 fall by half at each."""
    found = solve(Problem(lambda k, x, a: 2 * x % 1, [0.3], lambda k, x, a: x - 0.7, Steps(5)))
    assert found.effort == approx(0.1**2 / 2 / np.sum(4.0 ** np.arange(5)), rel=1e-6)


@pytest.mark.exhaustive
def test_k_indexes_a_table_and_a_state_may_have_names():
    gains = jnp.array([2.0, 0.5, 3.0])
    problem = Problem(lambda k, x, a: {"n": gains[k] * x["n"]}, {"n": 1.0}, lambda k, x, a: x["n"], Steps(3))
    found, reach = solve(problem), np.array([1.5, 3, 1])
    np.testing.assert_allclose(found.coefficients[:, 0], -3 * reach / (reach @ reach), rtol=1e-6)
    assert found.state(3)["n"] == approx(0, abs=1e-7)
    assert verify(problem, found).ok


@pytest.mark.exhaustive
def test_a_batch_of_gradients():
    a, b, start, goal = network(1, 4, 2)
    gains = np.array([0.8, 1.1])
    efforts, slopes = jax.jit(
        jax.vmap(jax.value_and_grad(lambda gain: solve(linear(gain * a, b, start, goal, 7), throw=False).effort))
    )(gains)
    low, middle, high = (np.array([exact((g + h) * a, b, start, goal, 7) for g in gains]) for h in (-1e-5, 0, 1e-5))
    np.testing.assert_allclose(efforts, middle, rtol=1e-6)
    np.testing.assert_allclose(slopes, (high - low) / 2e-5, rtol=1e-4)


@pytest.mark.exhaustive
def test_a_sweep():
    a, b, start, goal = network(1, 4, 2)
    gains = np.linspace(0.5, 1.2, 600)
    swept = jaxres.sweep(lambda gain: linear(gain * a, b, start, goal, 7), {"gain": gains}, verify=True, progress=False)
    np.testing.assert_allclose(swept.effort, [exact(gain * a, b, start, goal, 7) for gain in gains], rtol=1e-6)
    assert swept.verified.all()


@pytest.mark.exhaustive
def test_a_guess_keeps_its_minimum():
    found = solve(problem := to_the_fixed_point())
    for guess in found, found.to_dataset(), found.to_dataset()[["state"]], found.forcing:
        assert solve(problem, guess=guess).effort == approx(found.effort, rel=1e-6)


@pytest.mark.exhaustive
def test_single_precision():
    with jax.enable_x64(False):
        assert solve(to_the_fixed_point()).effort == approx(0.001995779, rel=1e-3)


@pytest.mark.parametrize(
    ("state", "named"),
    [
        (lambda: Steps(0), "count"),
        (lambda: Steps(8.5), "count"),
        (lambda: Problem(henon, [0, 0], henon, Steps(4), args=1.0, jump_ts=[1]), "jump_ts"),
        (lambda: Problem(henon, [0, 0], henon, Steps(4), args=1.0, t0=0.5), "t0"),
        (lambda: Problem(henon, [0, 0], henon, Steps(4), args=1.0, waypoints=[(1.5, henon)]), "waypoints"),
    ],
)
def test_a_bad_statement_names_its_argument(state, named):
    with pytest.raises((TypeError, ValueError), match=f"`{named}"):
        solve(state())
