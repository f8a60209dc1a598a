"""Sweeps by shooting in lanes: each kind of problem that it takes, the proof of a minimum, and what is read from it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from scipy.integrate import solve_ivp

import jaxres
from jaxres import Free, FreeTime, Problem, analytic, systems
from jaxres._methods.indirect.extremals import Extremals, Units
from jaxres._methods.indirect.junctions import Junctions
from jaxres._methods.indirect.lanes import Batch
from jaxres._methods.indirect.newton import Shooting
from jaxres._numerics.adaptive import NODES
from jaxres._numerics.driver import to_host
from jaxres._numerics.events import first_zero
from jaxres._problem.results import NAMES
from jaxres._sweep import anchors, chunk
from jaxres._sweep.family import Family

from ..helpers import approx, sampled, slide, slide_effort


def still(t, x, args):
    return 0 * x


def double_integrator(goal, tau=1.0):
    return Problem(lambda t, x, g: [x[1], 0], [0, 0], lambda t, x, g: [x[0] - g, x[1]], tau, forced=[1], args=goal)


def regulator(start):
    return Problem(still, [start], None, 1, running_cost=lambda t, x, force, _: 8 * x[0] ** 2)


def rotating(omega):
    return Problem(lambda t, z, w: 1j * w * z - z, 0j, lambda t, z, _: z - (1 + 1j), 1, args=omega)


def geared(time):
    """The gain doubles at a time that moves with the parameter."""

    def gain(t, x, time):
        return jnp.where(t < time, 1.0, 2.0)[None]

    return Problem(still, [0], lambda t, x, _: x - 1, 1, args=time, input_matrix=gain, t0=5.0, jump_ts=time[None])


def chosen_rate(price):
    return Problem(
        lambda t, x, a: 0 * x + a[0],
        [0],
        lambda t, x, _: x - 1,
        1,
        args=(Free(0.1, max=0.5), price),
        terminal_cost=lambda t, x, a: a[1] * a[0] ** 2 / 2,
    )


def chosen_rate_cost(price):
    rate = np.minimum(1 / (1 + price), 0.5)
    return (1 - rate) ** 2 / 2 + price * rate**2 / 2


def in_nanometres(omega):
    def gap(t, x, w):
        return (x[1] ** 2 + w**2 * x[0] ** 2) / 2 - 3.6e-6

    def dynamics(t, x, w):
        return [x[1], -3e5 * x[1] - w**2 * x[0]]

    return Problem(dynamics, [1e-9, 1e-5], gap, FreeTime(1e-6), forced=[1], args=1e6 * omega)


def flip(tau):
    """Three constraints on a sphere, of which one is redundant. The spin turns by a right angle."""

    def turning(t, x, _):
        return jnp.array([0, -x[2], x[1]])

    return Problem(still, [0, 0, 1], lambda t, x, _: x - np.array([0, -1, 0]), tau, input_matrix=turning)


# The family, the range of its parameter, and the least cost.
KINDS = {
    "a goal that passes through none": (double_integrator, (-1, 1), lambda a: 6 * a**2),
    "a regulator that passes through rest": (regulator, (-33 / 64, 67 / 64), lambda a: 2 * np.tanh(4) * a**2),
    "bounds": (slide, (4.1, 5.9), slide_effort),
    "a free duration": (systems.harmonic, (1.5, 2.5), lambda a: 0.6 * (3.6 - 5e-5 - a**2 / 2)),
    "an arrival with no forcing": (
        lambda a: Problem(lambda t, x, a: 0 * x + a, [0], lambda t, x, _: x - 1, FreeTime(1, max=2), args=a),
        (0.2, 1.1),
        lambda a: np.maximum(1 - 2 * a, 0) ** 2 / 4,
    ),
    "a price on time": (
        lambda a: Problem(
            lambda t, x, F, a: [x[1], F[0]],
            [0, 0],
            lambda t, x, _: [x[0] - 1, x[1]],
            FreeTime(2),
            inputs=1,
            args=a,
            terminal_cost=lambda t, x, a: a * t,
        ),
        (0.5, 2),
        lambda a: 4 / 3 * a * (18 / a) ** 0.25,
    ),
    "a weight on the effort": (
        lambda a: Problem(still, [1], None, 1, terminal_cost=lambda t, x, _: x[0] ** 2 / 2, effort_weight=a),
        (0.5, 2),
        lambda a: a / (1 + a) / 2,
    ),
    "a jump in time": (geared, (5.1, 5.9), lambda a: 0.5 / (a - 5 + 4 * (6 - a))),
    "a complex state": (rotating, (1, 9), lambda a: 2 / -np.expm1(-2) + 0 * a),
    "a free parameter that meets its limit": (chosen_rate, (0.3, 3), chosen_rate_cost),
    "an unstable path": (
        lambda a: Problem(lambda t, x, a: a * x, [1], lambda t, x, _: x - 1, 1, args=a),
        (15, 25),
        lambda a: a * np.tanh(a / 2),
    ),
    "small units": (in_nanometres, (1.8, 2.2), lambda a: 0.6 * (3.6 - 5e-5 - a**2 / 2)),
    "redundant constraints": (flip, (1, 2), lambda a: np.pi**2 / 8 / a),
}


@pytest.mark.parametrize(
    "name", sampled(KINDS, "a goal that passes through none", "bounds", "a free parameter that meets its limit")
)
@pytest.mark.slow
def test_each_kind_of_problem_is_shot(name, shot):
    family, span, cost = KINDS[name]
    values = np.linspace(*span, 101)
    swept = jaxres.sweep(lambda a: family(a), {"a": values})
    np.testing.assert_allclose(swept.get("cost", swept.effort), cost(values), rtol=1e-6)
    assert all(shot)


@pytest.mark.parametrize(
    "name", sampled(KINDS, lengthy=set(KINDS) - {"bounds", "a free parameter that meets its limit"})
)
def test_each_kind_of_answer_passes_the_independent_check(name):
    family, span, _ = KINDS[name]
    assert jaxres.sweep(lambda a: family(a), {"a": np.linspace(*span, 12)}, verify=True).verified.all()


@pytest.mark.parametrize("seed", sampled(range(3), 0))
def test_random_linear_systems_have_the_gramians_effort_and_path(seed, shot):
    random = np.random.default_rng(seed)
    a, b, x0, goal = (random.normal(size=shape) for shape in ((3, 3), (3, 2), 3, 3))

    def family(gain, tau):
        def gap(t, x, args):
            return x - args[1]

        return Problem(lambda t, x, args: args[0] @ x, x0, gap, tau, input_matrix=b, args=(gain * a, goal))

    swept = jaxres.sweep(family, {"gain": np.linspace(0.5, 2, 12), "tau": np.linspace(0.5, 2, 12)}, samples=9)
    assert all(shot)
    for i, j in random.integers(12, size=(4, 2)):
        point = swept.isel(gain=i, tau=j)
        exact = analytic.linear(point.gain.item() * a, b, x0, goal, point.tau.item())
        times = point.tau.item() * point["sample"].values
        assert point.effort == approx(exact.effort, rel=1e-6)
        for found, wanted in (point.forcing, exact.forcing(times)), (point.state, exact.state(times)):
            np.testing.assert_allclose(found, wanted, atol=1e-5 * np.abs(wanted).max())


@pytest.mark.exhaustive
def test_the_errors_of_hundreds_of_cycles_stay_within_the_tolerance(shot):
    def family(c):
        return Problem(
            lambda t, x, c: [x[1], -x[0] - c * x[1]],
            [1, 0],
            lambda t, x, _: x - np.array([0, 3]),
            2000,
            forced=[1],
            args=c,
        )

    swept = jaxres.sweep(family, {"c": np.linspace(0, 0.003, 20)})
    exact = [analytic.linear([[0, 1], [-1, -c]], [0, 1], [1, 0], [0, 3], 2000).effort for c in swept.c.values[::6]]
    np.testing.assert_allclose(swept.effort[::6], exact, rtol=5e-7)
    assert all(shot)


def test_samples_follow_the_bounds():
    swept = jaxres.sweep(lambda a: slide(a), {"a": np.linspace(4.1, 5.9, 101)}, samples=201)
    slope = 2 * swept.a / np.sqrt(3 - 12 / swept.a)
    exact = (slope * (0.5 - swept["sample"])).clip(-swept.a, swept.a)
    np.testing.assert_allclose(swept.forcing[..., 0], exact, atol=1e-4)


def verdicts(family, values, nodes):
    """Of Newton's method, from G = `nodes` and x = 0 at each of the parameter's `values`."""
    traced, (arcs, d), count = to_host(Family.trace(lambda a: family(a), ("a",))), nodes.shape, len(values)
    pairs = np.repeat(np.hstack([np.outer(np.arange(arcs) / arcs, nodes[0]), nodes])[..., None], count, axis=2)
    multiplier = np.repeat(-nodes[-1, :, None], count, axis=1)
    none = jax.tree.map(lambda leaf: leaf[..., None].repeat(count, -1), Junctions.none())
    start = Extremals(pairs, multiplier, np.ones(count), Units(np.ones((d, count)), np.ones(count)), none)
    return [NAMES[code] for code in Shooting(Batch(traced, 16), 1e-6, 200).correct(values[None], start).result]


@pytest.mark.parametrize("across", sampled([1, 2], 2))
@pytest.mark.parametrize("arcs", [1, 3])
def test_a_conjugate_point_of_any_multiplicity_is_found(across, arcs):
    """Off the straight path the cost is ½∫(ẏ² − ω²y²) dt, which has conjugate points at the multiples of π/ω."""

    def family(omega):
        def cost(t, x, force, omega):
            return -(omega**2) * x[1:] @ x[1:] / 2

        goal = np.eye(1 + across)[0]
        return Problem(still, 0 * goal, lambda t, x, _: x - goal, 1, args=omega, running_cost=cost)

    found = verdicts(family, np.pi * np.array([0.3, 0.7, 0.999, 1.001, 1.7, 2.3, 4.2]), np.eye(1 + across)[[0] * arcs])
    assert found == ["successful"] * 3 + ["saddle"] * 4


@pytest.mark.slow
def test_a_saddle_in_a_narrow_resonance_gives_way_to_the_minimum(shot):
    """The input with the larger gain should be used. Using the other is stationary all the same."""

    def gain(p):
        return 2 / (1 + ((p - 0.37) / 0.003) ** 2)

    def family(p):
        def matrix(t, x, p):
            return jnp.diag(jnp.array([1.0, gain(p)]))

        return Problem(still, [0, 0], lambda t, x, p: x @ x - 1, 1, args=p, input_matrix=matrix)

    values = np.linspace(0, 1, 1001)
    np.testing.assert_allclose(jaxres.sweep(family, {"p": values}).effort, 0.5 / np.maximum(1, gain(values)) ** 2, 1e-6)
    assert all(shot)


@pytest.mark.exhaustive
def test_a_circle_of_minima_is_no_saddle(shot):
    swept = jaxres.sweep(lambda r: Problem(still, [0, 0], lambda t, x, r: x @ x - r**2, 1, args=r), {"r": range(1, 41)})
    np.testing.assert_allclose(swept.effort, swept.r**2 / 2, rtol=1e-6)
    assert all(shot)


def two_goals(start):
    return Problem(still, [start], lambda t, x, _: (x - 1) * (x + 2), 1)


@pytest.mark.slow
def test_a_guess_chooses_the_branch_and_starts_widen_the_search(tmp_path, monkeypatch):
    counts, run = [], anchors.run
    monkeypatch.setattr(anchors, "run", lambda *args: counts.append(args[2].count) or run(*args))
    grid, store = {"start": np.linspace(0, 0.3, 20)}, tmp_path / "guessed.zarr"
    guess = xr.Dataset({"state": ("time", [0.0, -2.0])}, {"time": [0.0, 1.0]})
    guessed = jaxres.sweep(two_goals, grid, guess=guess, store=store)
    np.testing.assert_allclose(guessed.effort, (2 + guessed.start) ** 2 / 2, rtol=1e-6)
    xr.testing.assert_identical(guessed, jaxres.sweep(two_goals, grid, guess=guess, store=store))
    plain, searched = (jaxres.sweep(two_goals, grid, starts=starts) for starts in (1, 32))
    assert set(counts) == {1, 32}
    xr.testing.assert_allclose(plain.effort, searched.effort, rtol=1e-6)
    np.testing.assert_allclose(searched.effort, (1 - searched.start) ** 2 / 2, rtol=1e-6)
    for options, reason in ({}, "guess"), ({"guess": -guess}, "guess"), ({"guess": guess, "starts": 2}, "option"):
        with pytest.raises(ValueError, match=f"was made for another {reason}"):
            jaxres.sweep(two_goals, grid, store=store, **options)
    with pytest.raises(ValueError, match="`starts`"):
        jaxres.sweep(two_goals, grid, starts=0)
    with pytest.raises(TypeError, match="`guess` must be"):
        jaxres.sweep(two_goals, grid, guess=1.0)


def first_crossing(omega, plant_omega, bound):
    """The model's path under F = 2ηẋ, with the plant beside it."""

    def rates(t, y):
        force = np.clip(0.6 * y[1], -bound, bound)
        return [y[1], 0.3 * y[1] - omega**2 * y[0], y[3], force - 0.3 * y[3] - plant_omega**2 * y[2], force**2 / 2]

    def gap(t, y):
        return (y[3] ** 2 + plant_omega**2 * y[2] ** 2) / 2 - 3.6

    found = solve_ivp(rates, (0, 6), [1, 0.01, 1, 0.01, 0], "DOP853", events=gap, rtol=1e-12, atol=1e-12, max_step=0.01)
    return (found.t_events[0][0], found.y_events[0][0, 4]) if len(found.t_events[0]) else (np.nan, np.nan)


@pytest.mark.parametrize("bound", sampled([np.inf, 1.0], np.inf))
def test_a_resonance_curve_is_driven_in_lanes(bound, monkeypatch):
    monkeypatch.setattr(chunk.Task, "_read", None)
    bare = systems.harmonic(2.0)
    plant = Problem(bare.dynamics, bare.x0, bare.terminal, 2.0, forced=[1], args=bare.args, bounds=(-bound, bound))
    curve = jaxres.resonance_curve(systems.harmonic, {"omega": np.linspace(0.9, 2.4, 151)}, plant, horizon=6)
    exact = np.array([first_crossing(omega, 2.0, bound) for omega in curve.omega.values[::15]])
    np.testing.assert_allclose(np.column_stack([curve.time, curve.effort])[::15], exact, rtol=2e-6)
    assert 0 < np.isnan(exact[:, 0]).sum() == np.sum(~curve.reached[::15]) < 8


@pytest.mark.parametrize("count", sampled([20, 600], lengthy=[600]))
def test_a_plant_that_reads_the_time_is_driven_by_the_replayed_paths(count, shot):
    bare = systems.harmonic(2.0)
    plant = Problem(
        lambda t, x, a: bare.dynamics(t, x, a) + 0 * t, bare.x0, bare.terminal, 2, forced=[1], args=bare.args
    )
    curve = jaxres.resonance_curve(systems.harmonic, {"omega": np.linspace(1.8, 2.2, count)}, plant)
    exact = [first_crossing(omega, 2.0, np.inf) for omega in curve.omega.values[:: count // 4]]
    np.testing.assert_allclose(np.column_stack([curve.time, curve.effort])[:: count // 4], exact, rtol=1e-6)
    assert all(shot)


def test_an_event_is_found_however_brief():
    """Parabolas that dip below zero about s = 0.4, between two samples; one that does not; and a line."""
    depths = np.array([1e-2, 1e-9, -1e-1])
    values = np.column_stack([(NODES[:, None] - 0.4) ** 2 - depths[None], NODES - 0.7])[:, None]
    fraction, crosses = jax.jit(first_zero)(values, 1e-4)
    np.testing.assert_allclose(fraction[0], [0.3, 0.4, np.inf, 0.7], atol=2e-3)
    assert crosses[0].tolist() == [True, False, False, True]


@pytest.mark.exhaustive
def test_single_precision(shot):
    with jax.enable_x64(False):
        swept = jaxres.sweep(systems.harmonic, {"omega": np.linspace(1.5, 2.5, 300)}, samples=3)
    np.testing.assert_allclose(swept.effort, 0.6 * (3.6 - 5e-5 - swept.omega**2 / 2), rtol=1e-3)
    np.testing.assert_allclose(swept.forcing[..., 0], 0.6 * swept.state[..., 1], atol=1e-2)
    assert swept.effort.dtype == np.float32
    assert all(shot)


@pytest.mark.exhaustive
def test_a_crossing_between_two_steps_is_not_lost_to_rounding():
    """Where the model all but matches the plant, that arrives just as an arc ends."""
    with jax.enable_x64(False):
        curve = jaxres.resonance_curve(systems.harmonic, {"omega": np.linspace(2, 2.0004, 200)}, systems.harmonic(2.0))
    np.testing.assert_allclose(curve.effort, 0.6 * (3.6 - 2 - 5e-5), rtol=1e-3)
