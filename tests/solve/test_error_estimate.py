"""Each estimate of the discretisation error, on errors that are known."""

from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pytest

from jaxres import Collocation, Problem, solve
from jaxres._methods.interface import Bisection, Perturbation, Seed
from jaxres._numerics.driver import YES, running, to_host
from jaxres._problem.problem import as_model
from jaxres._solve import accuracy
from jaxres._solve.iteration import iterate
from jaxres._solve.saturation import unseen_force
from jaxres._solve.tolerances import TOLERANCES

from ..helpers import approx

SCALE = np.array([[1.0, 100.0]])
PLAIN = SimpleNamespace(bounds=None, weight=None, shapes=None, size=2, field=SimpleNamespace(inequality=None))


@pytest.fixture
def on_host():
    with running(host=True):
        yield


def outcome(costates, size):
    costates = np.array(costates, float)
    path = SimpleNamespace(costates=costates, end_costates=costates[1:])
    return SimpleNamespace(path=path, size=np.float64(size), least_size=None)


def test_rounding_is_no_error(on_host):
    states = np.array([[1e9, 1.0], [1e9, 1.0]])
    errors = accuracy.local_errors(states, states[1:] + 3e-7)
    assert errors[0, 0] == 0
    assert errors[0, 1] == approx(3e-7)


def test_each_state_is_measured_against_its_own_scale(on_host):
    errors = np.array([[-0.1, 5], [0.1, 50]])
    assert accuracy.state_errors(errors, SCALE) == approx([0.1, 0.5])
    allowed = TOLERANCES.inside_state * TOLERANCES.of_state(1e-6)
    assert accuracy.interior_errors(10 * allowed * errors, SCALE, 1e-6) == approx([1, 25])


def test_an_error_in_the_state_costs_what_the_costate_says(on_host):
    """The second error is at right angles to G, and so is free."""
    found = outcome([[9, 9], [1, 2], [1, -1]], size=10)
    assert accuracy.effort_errors(PLAIN, found, np.array([[-3.0, 0.5], [4, 4]]), 1) == approx([0.2, 0])


def test_an_error_in_the_costate_counts_as_its_square(on_host):
    found = outcome([[1, 0.02], [1, 0.02], [1, 0.02]], size=1)  # Scaled, its largest entry is 2.
    fine = Bisection(None, found.path.costates[:-1] + np.array([[0.2, 0], [0, 0.01]]), None)
    assert accuracy.costate_errors(PLAIN, found, fine, SCALE) == approx([0.01, 0.25])
    inside = fine._replace(inside=(None, np.array([[2 / TOLERANCES.inside_costate, 0], [0, 0]])))
    assert accuracy.costate_errors(PLAIN, found, inside, SCALE) == approx([1, 0.25])


def test_errors_add_along_the_path_but_not_across_kinds(on_host):
    assert accuracy.excess_of(np.array([[1.0, 2.0], [2.5, 0.0]])) == 3
    assert accuracy.excess_of(np.array([[1.0, 2.0], [np.nan, 0.0]])) == np.inf


def test_shares_even_the_errors_out_below_the_tolerance(on_host):
    """A segment that is cut into k parts leaves each an error of 1/k^power of its own."""
    errors, power = np.array([100.0, 700.0, 3000.0]), 5
    shares = accuracy.shares_of(errors, power, None, len(errors))
    each = errors / shares**power
    assert each == approx(3 * [each.mean()], rel=1e-5)
    assert 0.1 < shares @ each < 1


def assessed(problem, segments):
    """Collocation's answer on an even mesh, and its estimate."""
    model, solver = to_host(as_model(problem)), Collocation()._solver
    with running(host=True):
        seed = solver.adopt(model, Seed.unforced(model, segments, solver.points))
        found = iterate(solver, model, seed, Perturbation.slight(model), 50).outcome
        return found, accuracy.assess(solver, model, found, YES)


@pytest.mark.parametrize(("segments", "accurate"), [(3, False), (40, True)])
def test_the_estimate_tells_a_wrong_effort_from_a_right_one(segments, accurate):
    problem = Problem(lambda t, x, _: [x[1], -x[0]], [0, 0], lambda t, x, _: x[0] - 1, 12.0, forced=[1])
    found, estimate = assessed(problem, segments)
    error = abs(found.effort * (12 - np.sin(24) / 2) - 1) / 1e-6
    assert (error < 1) == (estimate.excess < 1) == accurate
    assert error < estimate.excess


def test_a_pulse_between_the_nodes_is_seen_in_its_own_segment():
    def pulsed(t, x, _):
        return 0 * x + jnp.exp(-(((t - 0.6137) / 1e-4) ** 2)) * 1e3

    estimate = assessed(Problem(pulsed, [0], lambda t, x, _: x - 1, 1.0), 4)[1]
    assert estimate.excess > 1e3
    assert estimate.usable
    assert np.argmax(estimate.shares) == 2


def test_the_force_that_no_node_sees_is_a_triangle(on_host):
    """F falls from 1 at the edge to −3 at the node, so it is above its bound of 0 for a quarter of the gap."""
    at_edge, at_node = np.array([1, -3, 1, -1.0]), np.array([-3, 1, 2, -2.0])
    assert unseen_force(at_edge, at_node, 0, np.inf) == approx([1 / 8, 9 / 8, 0, 0])


def test_a_dose_that_stops_just_after_an_edge():
    """On the first mesh the bound takes hold before a segment's first node, and the gut would end over its limit."""

    def dynamics(t, x, _):
        return [-1.2 * x[0], 1.2 * x[0] / 40 - 0.8 * x[1] / (4 + x[1])]

    problem = Problem(
        dynamics,
        [0, 0],
        lambda t, x, _: x[1] - 10,
        24,
        forced=[0],
        bounds=(0, None),
        terminal_inequality=lambda t, x, _: x[0] - 5,
    )
    solution = solve(problem)
    times = np.linspace(0, 24, 48001)
    gut = np.trapezoid(np.exp(1.2 * (times - 24)) * solution.forcing(times)[:, 0], times)
    assert gut == approx(5, rel=1e-4)
