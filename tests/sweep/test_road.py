"""The road that every point of a sweep takes: predicted, tested, corrected, and only at need solved the slow way."""

import threading
import time
from concurrent.futures import CancelledError

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxres
from jaxres import Free, FreeTime, Problem
from jaxres._methods.collocation.confirmation import confirmed
from jaxres._numerics.driver import running, to_host
from jaxres._problem.results import succeeded
from jaxres._sweep import chunk, devices, iterating, road, threads
from jaxres._sweep.anchors import Request, whole_solve
from jaxres._sweep.continuation import Continuation
from jaxres._sweep.family import Family
from jaxres._sweep.paths import Layout

from .. import general
from ..helpers import approx, maier_stein, sampled, slide, slide_effort


@pytest.fixture
def slow(monkeypatch):
    """Grows by each point that the corrector does not settle."""
    points, settle = [], Continuation._settle
    monkeypatch.setattr(
        Continuation, "_settle", lambda self, own, starts: points.extend(own) or settle(self, own, starts)
    )
    return points


def counted(monkeypatch, module, name):
    calls, run = [], getattr(module, name)
    monkeypatch.setattr(module, name, lambda *args, **options: calls.append(options) or run(*args, **options))
    return calls


def still(t, x, args):
    return 0 * x


def relaxation(a):
    return jaxres.Problem(lambda t, x, a: -a * x, [0], lambda t, x, _: x - 1, 1, args=a)


@pytest.mark.exhaustive
def test_a_stiff_sweep_is_confirmed_in_batches(monkeypatch, slow):
    """A fast actuator lags behind the forcing."""

    def matrices(rate):
        return np.array([[-1, 1], [0, 0]]) - rate * np.array([[0, 0], [0, 1]]), rate * np.array([[0], [1]])

    def family(rate):
        def dynamics(t, x, rate):
            return matrices(rate)[0] @ x

        return Problem(dynamics, [0, 0], lambda t, x, _: x[0] - 1, 2, input_matrix=matrices(rate)[1], args=rate)

    iterations, rate = counted(monkeypatch, iterating, "rounds"), np.linspace(5e3, 2e4, 600)
    swept = jaxres.sweep(family, {"rate": rate})
    gramian = (rate / (rate - 1)) ** 2 * (-np.expm1(-4) / 2 - 2 / (1 + rate) + 1 / (2 * rate))
    np.testing.assert_allclose(swept.effort, 1 / (2 * gramian), rtol=1e-6)
    assert len(iterations) < 30
    assert not slow


@pytest.mark.exhaustive
def test_one_step_confirms_no_saddle():
    """The escape along the axis is stationary for any β, and a minimum only for a small one."""
    family, solver = Family.trace(lambda a: maier_stein(a, 3.0), ("a",)), jaxres.Collocation()._solver
    layout, points = Layout.whole(family.outline), np.array([[1.0], [2.0], [12.0]])
    on_the_axis = whole_solve(family, Request(jaxres.Collocation(segments=24), None, 1, 1e-6), points[0]).answers.path[
        0
    ]
    with running(host=True):
        model = to_host(family)(points[0])
        seed = layout.seed(model, layout.sampled(model, on_the_axis, on_the_axis.path.edges))
        outcomes = [confirmed(solver, to_host(family)(point), seed) for point in points]
    assert [bool(succeeded(outcome.result)) for outcome in outcomes] == [True, True, False]


@pytest.mark.exhaustive
def test_a_singular_arc_goes_to_the_iteration(slow):
    """It hurries to zero, rests there with F = 0 between its bounds, and leaves at the last moment."""

    def family(start):
        options = {"bounds": (-1, 1), "effort_weight": 0, "running_cost": lambda t, x, force, _: x @ x}
        return Problem(still, [start], lambda t, x, _: x - 0.3, 2, **options)

    swept = jaxres.sweep(family, {"start": np.linspace(0.5, 1.2, 20)})
    np.testing.assert_allclose(swept.cost, (swept.start**3 + 0.3**3) / 3, rtol=2e-6)
    assert len(slow) <= 2


@pytest.mark.exhaustive
def test_a_named_method_runs_in_batches(monkeypatch):
    calls = counted(monkeypatch, devices.Batched, "__call__")
    monkeypatch.setattr(road, "_REPAYS_ITERATION", (0, 0))
    swept = jaxres.sweep(relaxation, {"a": np.linspace(0.5, 2, 700)}, method=jaxres.Direct(), samples=2)
    np.testing.assert_allclose(swept.effort, swept.a / -np.expm1(-2 * swept.a), rtol=1e-6)
    np.testing.assert_allclose(swept.state[:, -1, 0], 1, rtol=1e-5)
    assert 0 < len(calls) < 100
    assert np.median(swept.steps) <= 2


def test_six_scattered_parameters(slow):
    def family(a, b, c, d, e, f):
        return Problem(lambda t, x, rate: -rate * x, [a, b], lambda t, x, _: x - jnp.array([c, d]), e, args=f)

    points = pd.DataFrame(np.random.default_rng(0).uniform(1, 2, (300, 6)), columns=list("abcdef"))
    swept, (a, b, c, d, e, f) = jaxres.sweep(family, points), points.to_numpy().T
    decay = np.exp(-e * f)
    np.testing.assert_allclose(
        swept.effort, ((c - a * decay) ** 2 + (d - b * decay) ** 2) * f / (1 - decay**2), rtol=1e-6
    )
    assert not slow


@pytest.mark.parametrize("shape", sampled([(10, 6), (37, 27)], (10, 6), lengthy=[(37, 27)]))
@pytest.mark.slow
def test_a_map_of_escape_paths_stays_in_batches_and_follows_the_branch(shape, slow):
    grid = {"beta": np.linspace(1, 10, shape[0]), "duration": np.linspace(3, 16, shape[1])}
    swept = jaxres.sweep(maier_stein, grid)
    assert len(slow) <= 0.05 * swept.effort.size
    longest = swept.effort[:, -1]
    np.testing.assert_allclose(longest[swept.beta <= 3.5], 0.5, rtol=1e-6)  # Twice the barrier, on the axis.
    assert np.all(longest.diff("beta")[swept.beta[1:] > 4.2] < 0)
    for i, j in np.random.default_rng(0).integers(shape, size=(shape[0] // 3, 2)):
        expected = jaxres.solve(maier_stein(grid["beta"][i], grid["duration"][j])).effort
        assert swept.effort[i, j] == approx(expected, rel=2e-6)


@pytest.mark.parametrize(
    "name",
    sampled(
        sorted(set(general.CASES) - {"price-on-bound"}),
        "touch-point",
        lengthy=["fidelity", "force-limit", "obstacle", "obstacle-free"],
    ),
)
@pytest.mark.slow
def test_each_kind_of_problem_stays_in_batches(name, slow):
    case = general.CASES[name]
    values = case.value * np.linspace(0.97, 1, 20)
    swept = jaxres.sweep(lambda a: case.family(a), {"a": values})
    np.testing.assert_allclose(swept.get("cost", swept.effort), [case.cost(a) for a in values], rtol=2e-6)
    assert not slow


def on_a_circle(radius):
    def boundary(t, start, end, radius):
        return start @ start - radius**2

    return Problem(
        still, Free(np.array([1, 0.2])), lambda t, x, _: x - np.array([3, 4]), 2, args=radius, boundary=boundary
    )


def in_a_hurry(start, duration):
    return Problem(still, start, lambda t, x, _: x - 3, duration, running_cost=lambda t, x, force, _: 0.5 + 0 * t)


def drifting(speed, **options):
    def short(t, x, _):
        return 1 - x[0]

    return Problem(lambda t, x, a: 0 * x + a, [0], None, 1, args=speed, terminal_inequality=short, **options)


def pushed_until(time):
    def dynamics(t, x, time):
        return 0 * x + jnp.where(t < time, 1, 0)

    return Problem(dynamics, [0], lambda t, x, _: x - 2, 1, args=time, jump_ts=time[None])


# The family, the values of its parameter, and the least cost.
CHANGING = {
    "a free start": (on_a_circle, np.linspace(1, 2, 40), lambda a: (5 - a) ** 2 / 4),
    "a start on its limit": (
        lambda a: in_a_hurry(Free(np.zeros(1), max=a), FreeTime(1)),
        np.linspace(0.5, 2, 40),
        lambda a: 3 - a,
    ),
    "a duration that leaves its limit": (
        lambda a: in_a_hurry([2], FreeTime(0.5, max=a)),
        np.linspace(0.6, 1.5, 40),
        lambda a: (1 / np.minimum(a, 1) + np.minimum(a, 1)) / 2,
    ),
    "a forcing that vanishes": (drifting, np.linspace(0, 2, 40), lambda a: np.maximum(1 - a, 0) ** 2 / 2),
    "ten decades": (
        lambda a: Problem(lambda t, x, _: -x, [0], lambda t, x, a: x - a, 1, args=a),
        np.geomspace(1e-6, 1e4, 40),
        lambda a: a**2 / -np.expm1(-2),
    ),
    "a jump that moves": (pushed_until, np.linspace(0.2, 0.8, 40), lambda a: (2 - a) ** 2 / 2),
    "switches that move": (slide, np.linspace(4.1, 5.9, 60), slide_effort),
}


@pytest.mark.parametrize(
    "name",
    sampled(CHANGING, "a duration that leaves its limit", "a forcing that vanishes"),
)
@pytest.mark.slow
def test_the_corrector_follows_what_changes_along_a_sweep(name, slow):
    family, values, cost = CHANGING[name]
    swept = jaxres.sweep(lambda a: family(a), {"a": values})
    np.testing.assert_allclose(swept.get("cost", swept.effort), cost(values), rtol=2e-6)
    assert len(slow) <= len(values) / 5


def test_a_duration_that_crosses_a_shelf_stays_in_batches(slow):
    swept = jaxres.sweep(jaxres.systems.harmonic, {"omega": np.linspace(2.14, 2.18, 400)}, samples=2)
    assert abs(swept.forcing[:, -1]).min() < 0.3 * abs(swept.forcing[:, -1]).max()  # So it does come near one.
    np.testing.assert_allclose(swept.effort, 0.6 * (3.6 - 5e-5 - swept.omega**2 / 2), rtol=1e-6)
    assert len(slow) <= 4


@pytest.mark.parametrize("rates", sampled([(15, 25), (5, 25)], lengthy=[(5, 25)]))
def test_a_slight_forcing_that_an_unstable_rest_magnifies_is_kept(rates):
    def family(a):
        return Problem(lambda t, x, a: a * x, [0], None, 1, args=a, terminal_inequality=lambda t, x, _: 1 - x)

    swept = jaxres.sweep(family, {"a": np.linspace(*rates, 20)})
    np.testing.assert_allclose(swept.effort, swept.a / np.expm1(2 * swept.a), rtol=2e-6)


@pytest.mark.exhaustive
def test_points_that_need_no_forcing_under_a_limit_stay_in_batches(slow):
    grid = {"a": np.linspace(0, 2, 40)}
    swept = jaxres.sweep(lambda a: drifting(a, path_inequality=lambda t, x, force, _: x[0] - 3), grid)
    np.testing.assert_allclose(swept.effort, np.maximum(1 - swept.a, 0) ** 2 / 2, rtol=2e-6, atol=1e-30)
    assert len(slow) <= 8


@pytest.mark.exhaustive
def test_a_path_across_a_jump_of_the_field_is_no_success():
    def family(goal):
        return Problem(lambda t, x, _: jnp.where(x < 0.5, 0.0, 1.0), [0], lambda t, x, goal: x - goal, 1, args=goal)

    with pytest.warns(RuntimeWarning, match=r"\(3 discontinuous\)"):
        swept = jaxres.sweep(family, {"goal": np.linspace(0.1, 0.62, 12)})
    np.testing.assert_allclose(swept.effort, (swept.goal**2 / 2).where(swept.goal < 0.5), rtol=1e-6)


@pytest.mark.slow
def test_a_region_that_is_out_of_reach_is_told_from_the_rest():
    with pytest.warns(RuntimeWarning, match=r"4 of 14 points failed .*\(4 out_of_reach\)"):
        swept = jaxres.sweep(lambda bound: slide(bound), {"bound": np.linspace(3.1, 6.35, 14)})
    solved = swept.isel(bound=slice(4, 12))
    np.testing.assert_allclose(solved.effort, slide_effort(solved.bound), rtol=1e-6)


def test_a_failure_stops_the_other_threads(monkeypatch):
    stopped, first = threading.Event(), threading.Lock()

    def run(*_):
        if first.acquire(blocking=False):
            time.sleep(0.1)
            raise KeyboardInterrupt
        try:
            for _ in range(1000):
                time.sleep(0.01)
                threads.stop_if_cancelled()
        except CancelledError:
            stopped.set()

    monkeypatch.setattr(chunk.Task, "run", run)
    monkeypatch.setattr("jaxres._sweep.workers.local_threads", lambda: 2)
    with pytest.raises(KeyboardInterrupt):
        jaxres.sweep(relaxation, {"a": np.linspace(0.5, 2, 3000)})
    assert stopped.wait(30)


@pytest.mark.exhaustive
def test_a_map_with_many_branches_has_the_least_of_them():
    """With more time, more swings come before the crossing. The two anchors lead to only some of those paths."""

    def family(damping, time):
        def dynamics(t, x, damping):
            return [x[1], -damping * x[1] + x[0] - x[0] ** 3]

        return Problem(dynamics, [-1, 0], lambda t, x, _: [x[0] - 1, x[1]], time, forced=[1], args=damping)

    swept = jaxres.sweep(family, {"damping": np.linspace(0.1, 0.6, 20), "time": np.linspace(4, 14, 20)})
    for i, j in (1, 7), (1, 19), (13, 9), (19, 11):
        point = swept.isel(damping=i, time=j)
        assert point.effort == approx(jaxres.solve(family(point.damping.item(), point.time.item())).effort, rel=2e-6)
