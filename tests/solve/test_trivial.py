"""Problems whose answer is to do nothing, or to fit perfectly; and convex ones."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxres
from jaxres import Free, Problem

from ..general import still
from ..helpers import Curves, approx, failed, sampled


def cart(t, x, _):
    return [x[1], 0.0]


def pendulum(t, x, _):
    return [x[1], -jnp.sin(x[0])]


def off(place):
    return lambda t, x, *_: (x[0] - place) ** 2 + x[1] ** 2


def driven(dynamics, x0, duration, **options):
    return Problem(dynamics, x0, None, duration, forced=[1], **options)


WEIGHTLESS = {"bounds": (-1, 2), "effort_weight": 0}
FOR_NOTHING = {
    "regulator": lambda: driven(cart, [0, 0], 15, running_cost=off(0)),
    "weightless regulator": lambda: driven(cart, [0, 0], 5, running_cost=off(0), **WEIGHTLESS),
    "under a limit": lambda: driven(cart, [3, 0], 15, running_cost=off(3), path_inequality=lambda t, x, F, _: x[0] - 4),
    "upright": lambda: driven(pendulum, [np.pi, 0], 15, terminal_inequality=lambda t, x, _: x[0] - 4),
    "there already": lambda: Problem(lambda t, x, _: -x, [0.0], None, 1, terminal_inequality=lambda t, x, _: x - 1),
    "within reach": lambda: driven(cart, [0, 0], 3, terminal_cost=off(1), **WEIGHTLESS),
    "its own motion": lambda: Problem(
        lambda t, x, k: -k * x, [1.0], None, 3, args=Free(1.0),
        running_cost=lambda t, x, F, _: (x[0] - jnp.exp(-2 * t)) ** 2,
    ),
}  # fmt: skip


@pytest.mark.parametrize("name", sampled(FOR_NOTHING, "regulator", "upright", "within reach", "its own motion"))
def test_a_cost_of_zero_is_found_on_the_first_mesh_and_passes(name):
    problem = FOR_NOTHING[name]()
    solution = jaxres.solve(problem)
    assert abs(solution.cost) < 1e-14
    assert solution.stats["segments"] <= 20
    report = jaxres.verify(problem, solution)
    assert report.ok, report


@pytest.mark.parametrize(
    ("cost", "fault"),
    [(lambda x: (x - 1e-7) ** 2, "adjoint"), (lambda x: -5 * x**2, "curvature"), (lambda x: x, "stationarity")],
    ids=["beside the bottom", "on a top", "on a slope"],
)
def test_rest_anywhere_but_at_the_bottom_is_rejected(cost, fault):
    problem = Problem(still, [0.0], None, 1.0, terminal_cost=lambda t, x, _: cost(x[0]))
    rest = Curves(np.linspace(0, 1, 9), np.zeros(0), 0.0, *3 * [lambda t: 0 * t[..., None]])
    assert fault in failed(jaxres.verify(problem, rest))


def test_a_target_on_the_parameters_alone():
    free = {"args": Free(np.array([2.0, 1.0])), "terminal_cost": lambda t, x, u: u @ u / 2}
    problem = Problem(still, [0.0], lambda t, x, u: u[0] * u[1] - 1, 1.0, **free)
    solution = jaxres.solve(problem)
    assert solution.cost == approx(1, rel=1e-6)
    assert jaxres.verify(problem, solution).ok


@pytest.mark.parametrize("count", sampled([4, 600], 4, lengthy=[600]))
def test_a_convex_problem_never_stalls(count):
    """Bryson and Denham's."""
    for limit in [0.08733825683593749, *np.random.default_rng(0).uniform(0.02, 1 / 6, count)]:
        limited = {"path_inequality": lambda t, x, F, limit: x[0] - limit, "args": float(limit)}
        problem = Problem(cart, [0, 1], lambda t, x, _: [x[0], x[1] + 1], 1.0, forced=[1], **limited)
        assert jaxres.solve(problem).cost == approx(4 / 9 / limit, rel=1e-5)
