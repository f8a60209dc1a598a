import os
from concurrent.futures import ThreadPoolExecutor

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.integrate import solve_ivp

import jaxres
from jaxres import Direct, Indirect, systems

from ..helpers import approx, maier_stein, sampled, slide, slide_effort


def isotonic_duration(omega, eta):
    """The optimal forcing turns the damping round, until the energy is reached."""

    def gap(t, x):
        return x[1] ** 2 / 2 + omega**2 * x[0] ** 2 / 2 + 1 / x[0] ** 2 - 3.6

    def rate(t, x):
        return [x[1], eta * x[1] - omega**2 * x[0] + 2 / x[0] ** 3]

    gap.terminal = True
    return solve_ivp(rate, (0, 30), [1, 0.01], "DOP853", events=gap, rtol=1e-11, atol=1e-12).t[-1]


def harmonic_map(omegas, etas):
    swept = jaxres.sweep(systems.harmonic, {"omega": np.linspace(1.5, 2.5, omegas), "eta": etas})
    np.testing.assert_allclose(swept.effort / (2 * swept.eta * (3.6 - 5e-5 - swept.omega**2 / 2)), 1, rtol=1e-6)
    return swept


@pytest.mark.exhaustive
def test_ten_thousand_free_durations():
    assert harmonic_map(100, np.linspace(0.2, 0.5, 100)).effort.dims == ("omega", "eta")


@pytest.mark.parametrize("etas", [[0.3], [0.5, 0.2]], ids=["one line", "two lines"])
@pytest.mark.exhaustive
@pytest.mark.lengthy
def test_starts_along_a_fine_line_are_mostly_answers_already(etas):
    assert np.median(harmonic_map(20_000 // len(etas), etas).steps) == 1


def test_equals_a_loop_and_compiles_once(compilations, capsys):
    first = jaxres.sweep(systems.duffing, {"omega": np.linspace(1, 2, 300)}, samples=5, progress=True)
    assert "300/300" in capsys.readouterr().err
    compilations.clear()
    second = jaxres.sweep(lambda omega: systems.duffing(omega), {"omega": pd.Series([2, 1])}, samples=5, progress=False)
    assert not compilations
    assert not capsys.readouterr().err
    for point in (first.isel(omega=137), second.isel(omega=0)):
        solution = jaxres.solve(systems.duffing(point.omega.item()))
        assert point.effort == approx(solution.effort, rel=1e-6)
        np.testing.assert_allclose(point.forcing, solution.forcing(3 * point["sample"].values), atol=1e-4)
        np.testing.assert_allclose(point.state, solution.state(3 * point["sample"].values), atol=1e-4)


def test_scattered_points():
    table = pd.DataFrame({"omega": [1.0, 1.7, 1.2], "energy": [3.6, 3, 4]}, index=pd.Index(["a", "b", "c"], name="run"))
    swept = jaxres.sweep(systems.duffing, table)
    assert swept.effort.sel(run="b") == approx(jaxres.solve(systems.duffing(1.7, energy=3)).effort, rel=1e-6)
    xr.testing.assert_identical(swept, jaxres.sweep(systems.duffing, table.to_xarray()))


def test_failures_hold_nan_and_warn_once():
    with pytest.warns(RuntimeWarning, match="3 of 4 points failed") as caught:
        swept = jaxres.sweep(systems.duffing, {"omega": [1, np.nan], "energy": [3.6, -1]})
    assert len(caught) == 1
    assert swept.result.values.tolist() == [["successful", "unreachable"], ["invalid_problem"] * 2]
    np.testing.assert_array_equal(swept.effort.notnull(), swept.success)


def test_unsettled_points_are_solved_on_a_finer_mesh():
    swept = jaxres.sweep(systems.duffing, {"duration": [3, 14]}, method=Direct(segments=16), verify=True)
    assert swept.effort.sel(duration_parameter=14) == approx(
        jaxres.solve(systems.duffing(duration=14)).effort, rel=1e-6
    )
    assert swept.verified.all()
    assert 0 < swept.stationarity_residual.max() < 2e-3


@pytest.mark.exhaustive
@pytest.mark.lengthy
def test_threads_that_all_verify_do_not_deadlock():
    with ThreadPoolExecutor(1) as watched:
        grid = {"duration": np.linspace(2, 4, 6000)}
        swept = watched.submit(jaxres.sweep, systems.duffing, grid, method=Direct(segments=16), verify=True)
        try:
            assert swept.result(timeout=240).verified.all()
        except TimeoutError:
            os._exit(1)  # Nothing else can end a thread that is stuck in XLA.


@pytest.mark.exhaustive
@pytest.mark.lengthy
def test_neighbours_never_lock_in_a_worse_minimum():
    starts = np.linspace(2, 7, 400)
    swept = jaxres.sweep(lambda x: systems.lorenz(x0=[x, 5, 20]), {"x": starts})
    alone = np.array([jaxres.solve(systems.lorenz(x0=[x, 5, 20])).effort for x in starts[::10]])
    assert np.all(swept.effort[::10] <= alone * (1 + 1e-5))


@pytest.mark.parametrize("shape", sampled([(2500, 1), (70, 70)], (2500, 1)), ids=["line", "plane"])
@pytest.mark.slow
def test_each_side_of_a_crossing_takes_its_own_branch(shape):
    """ẋ = F reaches (x − 1)(x + 1.5) = 0 at either root, for an effort of half the distance squared."""

    def roots(t, x, _):
        return (x - 1) * (x + 1.5) * jnp.exp(x / 3)

    def family(a, b):
        return jaxres.Problem(lambda t, x, _: 0 * x, [a + b**2], roots, 1)

    swept = jaxres.sweep(family, {"a": np.linspace(-1.2, 0.5, shape[0]), "b": np.linspace(-0.5, 0.5, shape[1])})
    start = swept.a + swept.b**2
    np.testing.assert_allclose(swept.effort, np.minimum(1 - start, start + 1.5) ** 2 / 2, rtol=1e-6)
    assert np.median(swept.steps) <= 2


@pytest.mark.exhaustive
def test_a_switch_just_past_an_edge_is_noticed():
    """A neighbour's mesh has its edges beside the switches, where no node lies."""
    swept = jaxres.sweep(lambda bound: slide(bound), {"bound": np.linspace(4.1, 5.9, 1500)})
    np.testing.assert_allclose(swept.effort, slide_effort(swept.bound), rtol=1e-6)


@pytest.mark.exhaustive
@pytest.mark.lengthy
def test_durations_beside_a_shelf():
    """Where the optimum nearly meets a turning point, effort(τ) is far flatter than at the neighbours."""
    omega, eta = np.linspace(1.9, 2.1, 30), np.linspace(0.29, 0.35, 12)
    swept = jaxres.sweep(systems.isotonic, {"omega": omega, "eta": eta})
    exact = [[isotonic_duration(w, e) for e in eta] for w in omega]
    np.testing.assert_allclose(swept.duration, exact, rtol=1e-4)


@pytest.mark.slow
def test_neighbours_never_follow_a_saddle():
    """The path on the axis has the same effort for every β, and is a minimum only for small ones."""
    swept = jaxres.sweep(lambda beta: maier_stein(beta, 3.0), {"beta": np.linspace(1, 12, 200)})
    for i in (0, 120, 199):
        assert swept.effort[i] == approx(jaxres.solve(maier_stein(swept.beta[i].item(), 3.0)).effort, rel=1e-6)
    assert swept.effort[120] < 0.99 * swept.effort[0]


@pytest.mark.slow
def test_a_stiff_family_is_collocated():
    """The fast state follows the slow one, so the effort is nearly that of ẋ = −ax + F."""

    def family(a):
        return jaxres.Problem(
            lambda t, x, a: [-a * x[0], 1e7 * (x[0] - x[1])], [0, 0], lambda t, x, _: x[1] - 1, 1, forced=[0], args=a
        )

    swept = jaxres.sweep(family, {"a": np.linspace(0.5, 2, 40)})
    np.testing.assert_allclose(swept.effort, swept.a / -np.expm1(-2 * swept.a), rtol=2e-6)
    assert np.median(swept.steps) < 10


@pytest.mark.parametrize("count", sampled([20, 600], 20))
def test_a_narrow_pulse_is_found_at_every_point(count):
    def family(centre):
        def pulsed(t, x, centre):
            return 0 * x + 0.5 * jnp.exp(-(((t - centre) / 0.02) ** 2) / 2) / (0.02 * np.sqrt(2 * np.pi))

        return jaxres.Problem(pulsed, 0, lambda t, x, _: x - 1, 100, args=centre)

    swept = jaxres.sweep(family, {"centre": np.linspace(60, 60.3, count)})
    np.testing.assert_allclose(swept.effort, 0.5**2 / 200, rtol=1e-6)


@pytest.mark.parametrize(
    ("count", "rtol"), [(2, 1e-11), pytest.param(600, 1e-9, marks=[pytest.mark.exhaustive, pytest.mark.lengthy])]
)
def test_indirect(count, rtol, monkeypatch):
    monkeypatch.setattr("jaxres._sweep.chunk._REPAYS_POLISH", 512)
    swept = jaxres.sweep(
        systems.harmonic, {"omega": np.linspace(2, 2.2, count), "eta": [0.3]}, method=Indirect(rtol=rtol)
    )
    np.testing.assert_allclose(swept.effort / (0.6 * (3.6 - 5e-5 - swept.omega**2 / 2)), 1, rtol=rtol)
