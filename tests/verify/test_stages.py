"""`verify` of the solver's answers to nonlinear problems with waveforms, maps and waypoints."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import eigh, null_space

from jaxres import Held, Problem, Steps, solve, verify

from ..helpers import approx, failed, sampled
from ..stages import CASES
from .test_waveforms import changed, glide, held_glide, spline_glide, stops

PUBLIC = "effort duration multiplier forcing state effective_forcing mesh args inequality_multiplier path_multiplier"


def from_elsewhere(solution):
    """Its public face alone, without the cost."""
    return SimpleNamespace(**{name: getattr(solution, name) for name in PUBLIC.split()})


def with_another_cost(case):
    own = case.running_cost or (lambda *_: 0)
    return case._replace(running_cost=lambda xp, t, x, F, a: own(xp, t, x, F, a) + 0.03 * (x[0] - 1) ** 2)


IN_CI = "held-power", "held-fastest", "basis-free", "waypoints-held", "waypoints-basis", "map-harvest"


@pytest.mark.parametrize("name", sampled(list(CASES), lengthy=[name for name in CASES if name not in IN_CI]))
def test_the_optimum_passes_and_that_of_another_cost_does_not(name):
    problem = CASES[name].problem()
    best = solve(problem)
    assert verify(problem, best).ok
    assert verify(problem, from_elsewhere(best)).ok
    other = solve(with_another_cost(CASES[name]).problem(), guess=best)
    rejected = failed(verify(problem, from_elsewhere(other)))
    assert "adjoint" in rejected
    assert not rejected & {"dynamics", "constraint", "waypoints", "waveform", "feasibility"}


def rollout(case, coefficients, steps=120):
    """The effort, and the rows of the target and the waypoints, by Runge and Kutta's classical method."""
    is_map = isinstance(case.duration, Steps)
    steps, width = (case.duration.count, 1) if is_map else (steps, case.duration / steps)

    def step(y, k):
        def rate(fraction, y):
            t = (k + fraction) * width
            held = coefficients[k * len(coefficients) // steps]
            force = held if case.shapes is None else jnp.array(case.shapes(jnp, t, 1.0)) @ coefficients
            return jnp.array([*case.dynamics(jnp, t, y, force, 1.0), force @ force / 2])

        slopes = [rate(0, y)]
        if is_map:
            return (slopes[0].at[-1].add(y[-1]),) * 2
        for fraction in (0.5, 0.5, 1):
            slopes.append(rate(fraction, y + fraction * width * slopes[-1]))
        return (y + width / 6 * np.array([1, 2, 2, 1]) @ jnp.array(slopes),) * 2

    path = jax.lax.scan(step, jnp.array([*case.x0, 0.0]), np.arange(steps))[1]
    conditions = (steps * width, case.terminal), *case.waypoints
    return jnp.array([path[-1, -1], *(row for t, f in conditions for row in f(jnp, t, path[round(t / width) - 1], 1))])


@pytest.mark.parametrize("name", sampled(["held", "basis", "waypoints-held", "map-henon"], "map-henon"))
@pytest.mark.slow
def test_the_curvature_is_that_of_the_finite_problem(name):
    solution = solve(problem := CASES[name].problem())
    shape, flat = solution.coefficients.shape, solution.coefficients.ravel()
    slopes = jax.jacfwd(lambda flat: rollout(CASES[name], flat.reshape(shape)))
    hessians, jacobian = jax.jit(jax.jacfwd(lambda flat: (slopes(flat),) * 2, has_aux=True))(flat)
    lagrangian = np.tensordot(np.append(1, solution.multiplier), hessians, 1)
    along = null_space(jacobian[1:])
    least = eigh(along.T @ lagrangian @ along, along.T @ hessians[0] @ along, eigvals_only=True)[0]
    assert verify(problem, solution).curvature == approx(least, rel=3e-3)


def test_a_table_is_refused_with_a_way_to_check_it():
    problem = CASES["map-henon"].problem()
    table = solve(problem).to_dataset()
    with pytest.raises(TypeError, match="guess=table"):
        verify(problem, table)
    assert verify(problem, solve(problem, guess=table)).ok


@pytest.mark.exhaustive
def test_rounding_does_not_add_up_over_a_long_path_but_a_drift_does():
    places = np.append(0, np.random.default_rng(0).normal(size=400))
    with jax.enable_x64(False):
        problem, answer = stops(places), spline_glide(places)
        report = verify(problem, answer)
        assert report.ok
        assert len(report.times) < 20 * len(places)

        def slowed(t, x, _):
            return [x[1] - 1e-2, 0]

        problem = Problem(slowed, [0, 0], lambda t, x, _: x - np.array([1, 0]), 2.0, forced=[1], waveform=Held(20_000))
        assert verify(problem, held_glide(20_000)).dynamics == approx(2e-2, rel=0.1)


@pytest.mark.slow
def test_a_window_narrower_than_the_rounding_of_time_has_its_own_sample():
    with jax.enable_x64(False):
        answer = held_glide(5)
        answer = changed(answer, mesh=np.union1d(answer.mesh, answer.mesh[1:] - 1e-6))
        assert verify(glide(waveform=Held(5)), answer).waveform < 1e-6


@pytest.mark.exhaustive
def test_point_masses_of_a_multiplier_in_float32():
    """A limit on the power holds for only an instant beside each step."""
    with jax.enable_x64(False):
        problem = CASES["held-power"].problem()
        assert verify(problem, solve(problem)).ok
