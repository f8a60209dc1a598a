"""A Dataset as a guess, and as the forcing that `drive` plays."""

import jax
import numpy as np
import pytest
import xarray as xr

import jaxres
from jaxres import Direct, Problem, systems

from ..general import CASES, obstacle, still, to
from ..helpers import DUFFING_EFFORT, approx, run_python, sampled


@pytest.mark.slow
def test_a_saved_solution_is_played_and_refined_in_another_process(tmp_path):
    jaxres.solve(systems.duffing()).to_dataset().to_netcdf(tmp_path / "saved.nc", engine="scipy")
    output = run_python(
        f"""
        import jax, jaxres, xarray
        jax.config.update("jax_enable_x64", True)
        saved, problem = xarray.load_dataset({str(tmp_path / "saved.nc")!r}, engine="scipy"), jaxres.systems.duffing()
        print(jaxres.drive(jaxres.systems.duffing(energy=3.6 - 1e-6), saved).effort)
        print(jaxres.solve(problem, jaxres.Direct(), guess=saved[["forcing"]]).effort)
        """
    )
    played, refined = map(float, output.split()[-2:])
    assert played == approx(DUFFING_EFFORT, rel=1e-4)
    assert refined == approx(DUFFING_EFFORT, rel=1e-6)


NAMES = "fidelity", "named-state", "bryson-denham", "saturating-free", "late-start", "complex-matrix", "held-data"


@pytest.mark.parametrize("variables", [["forcing"], ["state"], ["forcing", "state"]], ids="+".join)
@pytest.mark.parametrize("name", sampled(NAMES, "fidelity"))
@pytest.mark.slow
def test_a_saved_solution_as_a_guess(tmp_path, name, variables):
    case = CASES[name]
    jaxres.solve(case.problem()).to_dataset().to_netcdf(tmp_path / "saved.nc", engine="scipy")
    saved = xr.load_dataset(tmp_path / "saved.nc", engine="scipy")
    solution = jaxres.solve(case.family(0.95 * case.value), guess=saved[variables])
    assert solution.cost == approx(case.cost(0.95 * case.value), rel=2e-6)


@pytest.mark.parametrize("side", [1, -1])
def test_a_sketch_chooses_the_way_round(side):
    sketch = xr.Dataset({"state": (("time", "component"), [[-2, 0], [0, 1.5 * side], [2, 0]])}, {"time": [0, 1, 2]})
    solution = jaxres.solve(obstacle(1.0), guess=sketch)
    assert solution.cost == approx(CASES["obstacle"].cost(1.0), rel=2e-6)
    np.testing.assert_allclose(solution.state(0.5), [0, side], atol=1e-3)


def test_a_saved_forcing_saves_steps():
    cold = jaxres.solve(systems.duffing(), Direct())
    warm = jaxres.solve(systems.duffing(), Direct(), guess=cold.to_dataset())
    assert cold.method == warm.method == "Direct"
    assert warm.stats["steps"] < cold.stats["steps"]


def steps():
    """F is 1 from t = 11 to 12, then 3 until 13, and zero outside."""
    return xr.Dataset({"forcing": ("time", [1.0, 1, 3, 3])}, {"time": [11, 12, 12, 13]})


def test_samples_are_played_at_their_own_times():
    response = jaxres.drive(Problem(still, [0], to(2.5), 1.0, t0=10.0), steps())
    assert (response.time, response.effort) == approx((12.5, 2.75), rel=1e-9)
    np.testing.assert_allclose(response.state([10.5, 11.5])[:, 0], [0, 0.5], atol=1e-9)
    assert not jaxres.drive(Problem(still, [0], to(4.01), 1.0, t0=10.0), steps()).reached


@pytest.mark.exhaustive
def test_samples_are_played_in_a_batch():
    def time(t0):
        return jaxres.drive(Problem(still, [0], to(2.5), 1.0, t0=t0), steps()).time

    np.testing.assert_allclose(jax.jit(jax.vmap(time))(np.array([10, 11.5, 12.5])), [12.5, 12 + 2 / 3, np.nan])


def late(goal):
    """The optimum is F = goal/2 from t = 10 to 12."""
    return Problem(still, [0], lambda t, x, goal: x - goal, 2.0, t0=10.0, args=goal)


@pytest.fixture(scope="module")
def swept():
    return jaxres.sweep(late, {"goal": [1.0, 3.0]}, samples=5)


def test_one_point_of_a_sweep_is_a_table(swept):
    point = swept.sel(goal=3.0)
    on_a_curve = point.rename(duration="model_duration").assign(time=0.7, duration=9.0)
    for table in point, swept.sel(goal=[3.0]), on_a_curve:
        response = jaxres.drive(Problem(still, [0], to(1.5), 1.0, t0=20.0), table)
        assert (response.time, response.effort) == approx((21, 1.125), rel=1e-6)
    assert jaxres.solve(late(2.0), guess=point).effort == approx(1, rel=1e-6)


@pytest.mark.exhaustive
def test_one_point_of_a_sweep_is_simulated_from_any_start(swept):
    def end(t0):
        return jaxres.simulate(Problem(still, [0], to(0.0), 5.0, t0=t0), swept.sel(goal=3.0)).terminal[0]

    np.testing.assert_allclose([end(-4.0), *jax.vmap(end)(np.array([0.0, 7.0]))], 3, rtol=1e-6)


def test_anything_but_one_good_point_is_refused(swept):
    point = swept.isel(goal=0)
    failed = point.assign(success=False, duration=np.nan, forcing=np.nan * point.forcing)
    for message, table in (r"2 points.*isel\(goal=0\)", swept), ("failed", failed), ("whole point", point.forcing):
        for use in jaxres.drive, jaxres.simulate, lambda problem, table: jaxres.solve(problem, guess=table):
            with pytest.raises(ValueError, match=message):
                use(late(1.0), table)


@pytest.mark.parametrize("name", sampled(["fidelity", "saturating-free", "short-dose"], "fidelity"))
def test_a_general_plant_under_its_own_solution(name):
    case = CASES[name]
    solution = jaxres.solve(case.problem())
    response, time = jaxres.drive(case.problem(), solution), 0.3 * solution.duration
    np.testing.assert_allclose(response.state(time), solution.state(time), atol=1e-5)
    assert (response.time, response.effort) == approx((solution.duration, solution.effort), rel=1e-4)
