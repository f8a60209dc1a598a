import os

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxres
from jaxres import Direct, Indirect, systems

from .helpers import approx, maier_stein, run_python


def test_ten_thousand_free_durations():
    swept = jaxres.sweep(systems.harmonic, {"omega": np.linspace(1.5, 2.5, 100), "eta": np.linspace(0.2, 0.5, 100)})
    assert swept.effort.dims == ("omega", "eta")
    np.testing.assert_allclose(swept.effort / (2 * swept.eta * (3.6 - 5e-5 - swept.omega**2 / 2)), 1, rtol=1e-6)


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


def test_neighbours_never_lock_in_a_worse_minimum():
    starts = np.linspace(2, 7, 400)
    swept = jaxres.sweep(lambda x: systems.lorenz(x0=[x, 5, 20]), {"x": starts})
    alone = np.array([jaxres.solve(systems.lorenz(x0=[x, 5, 20])).effort for x in starts[::10]])
    assert np.all(swept.effort[::10] <= alone * (1 + 1e-5))


def test_neighbours_never_follow_a_saddle():
    """The path on the axis has the same effort for every β, and is a minimum only for small ones."""
    swept = jaxres.sweep(lambda beta: maier_stein(beta, 3.0), {"beta": np.linspace(1, 12, 200)})
    for i in (0, 120, 199):
        assert swept.effort[i] == approx(jaxres.solve(maier_stein(swept.beta[i].item(), 3.0)).effort, rel=1e-6)
    assert swept.effort[120] < 0.99 * swept.effort[0]


def test_indirect():
    swept = jaxres.sweep(systems.harmonic, {"omega": [2.0, 2.2], "eta": [0.3]}, method=Indirect())
    np.testing.assert_allclose(swept.effort / (0.6 * (3.6 - 5e-5 - swept.omega**2 / 2)), 1, rtol=1e-11)


def test_sharded_over_several_devices():
    output = run_python(
        """
        import jax, numpy as np, jaxres
        from jaxres._sweep import lanes
        jax.config.update("jax_enable_x64", True)
        mapped, used = lanes._mapped, set()
        def watched(*args, **options):
            result = mapped(*args, **options)
            shards = jax.tree.leaves(result)[0].addressable_shards
            used.update(shard.device for shard in shards if shard.data.shape[0] == 64)
            return result
        lanes._mapped = watched
        swept = jaxres.sweep(jaxres.systems.duffing, {"omega": np.linspace(1, 2, 300)}, progress=False)
        print(len(used), swept.effort[0].item(), swept.effort[-1].item())
        """,
        env=os.environ | {"JAX_NUM_CPU_DEVICES": "3"},
    )
    expected = [3, *(jaxres.solve(systems.duffing(omega)).effort for omega in (1, 2))]
    assert [float(word) for word in output.split()] == approx(expected, rel=1e-6)
