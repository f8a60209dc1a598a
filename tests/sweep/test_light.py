"""The light path, on which only the model is compiled, and the choice between it and a whole compiled solver."""

import threading
import time
from concurrent.futures import CancelledError

import numpy as np
import pytest

import jaxres
from jaxres._sweep import chunk, fits, lanes, pilot, threads

from .. import general
from ..helpers import approx, maier_stein, rationed, sampled


@pytest.fixture
def alone(monkeypatch):
    """Grows for each point that leaves its batch."""
    points, finish = [], chunk.anywhere
    monkeypatch.setattr(chunk, "anywhere", lambda *args, **options: points.append(args[1]) or finish(*args, **options))
    return points


@pytest.fixture
def whole_calls(monkeypatch):
    calls, run = [], lanes._on_devices
    monkeypatch.setattr(lanes, "_on_devices", lambda *args, **options: calls.append(options) or run(*args, **options))
    return calls


def relaxation(a):
    return jaxres.Problem(lambda t, x, a: -a * x, [0], lambda t, x, _: x - 1, 1, args=a)


def test_the_solver_is_compiled_only_for_much_work_and_agrees(monkeypatch, whole_calls):
    grid = {"a": np.linspace(0.5, 2, 3000)}
    light = jaxres.sweep(relaxation, grid)
    assert not whole_calls
    monkeypatch.setattr(pilot, "REPAID", 0)
    whole = jaxres.sweep(relaxation, grid)
    assert whole_calls
    for swept in (light, whole):
        np.testing.assert_allclose(swept.effort, swept.a / -np.expm1(-2 * swept.a), rtol=1e-6)
        assert np.median(swept.steps) == 1


@pytest.mark.exhaustive
@pytest.mark.parametrize("answers", rationed([1, 100], 1), ids=["iterating", "confirming"])
def test_a_compiled_solver_follows_free_durations(monkeypatch, whole_calls, answers):
    monkeypatch.setattr(pilot, "_ANSWERS", answers)
    monkeypatch.setattr(pilot, "REPAID", 0)
    swept = jaxres.sweep(
        jaxres.systems.harmonic, {"omega": np.linspace(1.5, 2.5, 50), "eta": np.linspace(0.2, 0.5, 50)}
    )
    np.testing.assert_allclose(swept.effort / (2 * swept.eta * (3.6 - 5e-5 - swept.omega**2 / 2)), 1, rtol=1e-6)
    assert whole_calls


@pytest.mark.parametrize("shape", sampled([(10, 6), (37, 27)], (10, 6), lengthy=[(37, 27)]))
def test_a_map_of_escape_paths_stays_in_batches_and_follows_the_branch(shape, alone):
    grid = {"beta": np.linspace(1, 10, shape[0]), "duration": np.linspace(3, 16, shape[1])}
    swept = jaxres.sweep(maier_stein, grid)
    assert len(alone) <= 0.03 * swept.effort.size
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
        "deadline",
        lengthy=["fidelity", "force-limit", "obstacle", "obstacle-free"],
    ),
)
def test_each_kind_of_problem_stays_in_batches(name, alone):
    case = general.CASES[name]
    values = case.value * np.linspace(0.97, 1, 20)
    swept = jaxres.sweep(lambda a: case.family(a), {"a": values})
    np.testing.assert_allclose(swept.get("cost", swept.effort), [case.cost(a) for a in values], rtol=2e-6)
    assert not alone


def test_starts_between_neighbours_spare_the_barrier():
    """Bryson and Denham's problem, whose path rests on the limit between two junctions that move with it."""

    def limited(limit):
        return jaxres.Problem(
            lambda t, x, _: [x[1], 0],
            [0, 1],
            lambda t, x, _: [x[0], x[1] + 1],
            1,
            forced=[1],
            path_inequality=lambda t, x, force, limit: x[0] - limit,
            args=limit,
        )

    swept = jaxres.sweep(limited, {"limit": np.linspace(0.11, 0.112, 150)})
    np.testing.assert_allclose(swept.effort, 4 / (9 * swept.limit), rtol=2e-6)
    assert np.median(swept.steps) <= 5


def test_a_secant_is_exact_on_a_plane_and_does_not_reach_far():
    random = np.random.default_rng(0)
    offsets, slope = random.normal(size=(50, 3, 2)), random.normal(size=2)
    wanted = offsets[:, 0] / 3 + offsets[:, 1] / 4
    np.testing.assert_allclose(np.sum(fits.secant(offsets, wanted) * (offsets @ slope), axis=1), wanted @ slope)
    assert not fits.secant(offsets, 1e3 * wanted).any()
    assert not fits.secant(0 * offsets, wanted).any()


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


@pytest.mark.parametrize(
    ("function", "tolerance"), [(lambda x: np.exp(np.sin(3 * x)), 1e-7), (lambda x: np.abs(x - 0.31) ** 1.5, 1e-5)]
)
def test_the_better_fit_is_chosen(function, tolerance):
    points, others = np.linspace(0, 1, 100)[:, None], np.random.default_rng(0).uniform(size=(200, 1))
    fit = fits.best(fits.spline, points, function(points))
    assert np.quantile(np.abs(fit(others) - function(others)), 0.8) < tolerance
