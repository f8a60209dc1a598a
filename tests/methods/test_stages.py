"""`Direct` and `Penalty` with waveforms, maps and waypoints."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.interpolate import CubicSpline

from jaxres import Basis, Direct, FreeTime, Held, Indirect, Penalty, Problem, Steps, solve, verify
from jaxres._numerics.batching import WIDE

from ..helpers import approx, rationed, sampled
from ..stages import CASES, KICKED, RING, STOPS, at, by_ipopt

PROBLEMS = CASES | {
    "held-drifting": RING._replace(
        dynamics=lambda xp, t, x, F, a: [x[1], F[0] - 0.2 * x[1] - (1 + 0.1 * t) * x[0] - 0.3 * a * x[0] ** 3],
        terminal=lambda xp, t, x, a: [x[0] - 1 - 0.1 * t, x[1]],
        running_cost=lambda xp, t, x, F, a: 0.1 + 0.1 * x[0] ** 2,
        duration=FreeTime(5.0),
        held=8,
    ),
    "waypoints-bounds": RING._replace(waypoints=STOPS, bounds=(-0.8, 0.8)),
    "waypoints-at-end": RING._replace(waypoints=(*STOPS, (6.0, at(1.5))), terminal=None),
    "map-stops": KICKED._replace(waypoints=((7, at(-0.8)),), bounds=(-0.2, 0.2)),
}
NAMES = [
    *("held", "held-once", "held-bounds", "held-free", "held-drifting"),
    *("basis", "basis-tones", "basis-powers", "basis-free"),
    *("waypoints", "waypoints-alone", "waypoints-bounds", "waypoints-at-end", "waypoints-free", "waypoints-held"),
    *("map", "map-henon", "map-stops"),
]


def descended(problem, method):
    """`Direct` hands a problem that defeats it to collocation, whose answer would hide a fault in descent."""
    solution = solve(problem, method)
    assert solution.method == type(method).__name__
    return solution


def assert_optimal(name, method):
    pytest.importorskip("casadi")
    problem = PROBLEMS[name].problem()
    solution = descended(problem, method)
    assert solution.cost == approx(by_ipopt(PROBLEMS[name], solution)(), rel=2e-6)
    assert verify(problem, solution).ok


@pytest.mark.parametrize("name", sampled([*NAMES, "waypoints-basis"], "held-drifting", "waypoints-basis", "map-stops"))
@pytest.mark.slow
def test_direct_agrees_with_ipopt(name):
    assert_optimal(name, Direct())


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", rationed(NAMES, "held-free", "basis", "waypoints-bounds", "map-stops"))
def test_penalty_agrees_with_ipopt(name):
    assert_optimal(name, Penalty())


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "method", [Direct(solver=diffrax.Kvaerno5()), Direct(optimiser=optax.lbfgs())], ids=["implicit", "optax"]
)
def test_the_users_own_parts_pass_waypoints(method):
    assert_optimal("waypoints-held", method)


def test_waypoints_give_the_spline_with_its_multipliers_and_jumps():
    """For ẍ = F the path is the clamped cubic spline. G of the position is −Ḟ, and rises by λ at each waypoint."""
    times, places = np.arange(22.0), np.r_[0, np.random.default_rng(0).normal(size=20), 0]
    spline = CubicSpline(times, places, bc_type="clamped")
    order = np.random.default_rng(1).permutation(20) + 1
    stops = [(times[i], lambda t, x, _, place=places[i]: x[0] - place) for i in order]
    problem = Problem(lambda t, x, _: [x[1], 0.0], [0, 0], lambda t, x, _: x, 21.0, forced=[1], waypoints=stops)
    solution = descended(problem, Direct())

    jerks, anywhere = spline(times[:-1] + 0.5, 3), np.linspace(0, 21, 100)
    np.testing.assert_allclose(solution.forcing(anywhere)[:, 0], spline(anywhere, 2), atol=1e-6)
    np.testing.assert_allclose(solution.multiplier[2:], -np.diff(jerks)[order - 1], atol=1e-6)
    for near_edges in times[:-1] + 1e-9, times[1:] - 1e-9:
        np.testing.assert_allclose(solution.effective_forcing(near_edges)[:, 0], -jerks, atol=1e-6)


def test_shapes_that_repeat_each_other_do_no_harm():
    """To move ẋ = F by 1 in unit time with F = c t takes c = 2."""
    shapes = Basis(lambda t: [t, 3 * t, 0 * t])
    solution = descended(Problem(lambda t, x, _: 0 * x, [0.0], lambda t, x, _: x - 1, 1.0, waveform=shapes), Direct())
    assert solution.effort == approx(2 / 3)
    assert np.array([1, 3, 0]) @ solution.coefficients[:, 0] == approx(2)


def test_a_linear_map_has_the_kicks_of_its_closed_form():
    responses = 0.9 ** np.arange(40)[::-1]
    solution = descended(Problem(lambda k, x, _: 0.9 * x, [0.0], lambda k, x, _: x - 1, Steps(40)), Direct())
    kicks = responses / (responses @ responses)
    np.testing.assert_allclose(solution.coefficients[:, 0], kicks, rtol=1e-6)
    np.testing.assert_allclose(solution.effective_forcing(np.arange(1, 41))[:, 0], kicks, rtol=1e-6)


@pytest.mark.parametrize("waveform", [Held(4), Basis(lambda t: jnp.sin(t))])
def test_a_free_fall_onto_the_target_needs_no_waveform(waveform):
    problem = Problem(lambda t, x, _: -x, [2.0], lambda t, x, _: x - 1, FreeTime(0.6), waveform=waveform)
    solution = descended(problem, Direct())
    assert solution.duration == approx(np.log(2))
    assert not np.any(solution.coefficients)


def readings(name, method, a):
    solution = solve(PROBLEMS[name].problem(a), method, throw=False)
    along = solution.forcing(1.3), solution.state(3.0), solution.effective_forcing(1.99)
    shown = [] if PROBLEMS[name].problem().waveform is None else [solution.coefficients.ravel()]
    return jnp.hstack([solution.cost, solution.effort, solution.duration, solution.multiplier, *along, *shown])


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "case",
    rationed(
        [
            *((name, Direct) for name in ("held-bounds", "held-drifting", "basis-tones", "basis-free")),
            *((name, Direct) for name in ("waypoints-alone", "waypoints-bounds", "waypoints-basis", "map-stops")),
            *((name, Penalty) for name in ("waypoints-held", "map")),
        ],
        ("waypoints-basis", Direct),
        ("map-stops", Direct),
    ),
    ids=lambda case: f"{case[0]}-{case[1].__name__}",
)
def test_derivatives_match_differences(case):
    name, method = case[0], case[1](rtol=1e-8)
    differences = (readings(name, method, 1.001) - readings(name, method, 0.999)) / 0.002
    slopes = jax.jacrev(lambda a: readings(name, method, a))(1.0)
    np.testing.assert_allclose(slopes, differences, rtol=1e-3, atol=1e-3 * np.abs(differences).max())


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "case",
    rationed(
        [("waypoints-held", Direct), ("basis-free", Direct), ("map-stops", Direct), ("held-bounds", Penalty)],
        ("waypoints-held", Direct),
    ),
    ids=lambda case: f"{case[0]}-{case[1].__name__}",
)
def test_a_wide_batch_matches_single_solves(case):
    name, method, values = case[0], case[1](), np.linspace(0.9, 1.1, WIDE)
    batch = jax.jit(jax.vmap(lambda a: readings(name, method, a)))(values)
    for i in 0, -1:
        np.testing.assert_allclose(batch[i], readings(name, method, values[i]), rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("method", [Direct(), Penalty()])
def test_descent_refuses_bounds_on_a_basis(method):
    with pytest.raises(ValueError, match=r"`bounds` on a `Basis`.*Collocation"):
        solve(CASES["basis-bounds"].problem(), method)


@pytest.mark.parametrize("name", ["held", "basis", "waypoints", "map"])
def test_shooting_refuses_them_all(name):
    with pytest.raises(ValueError, match=r"`Indirect` takes no `waveform`, `Steps` or `waypoints`.*Collocation"):
        solve(CASES[name].problem(), Indirect())
