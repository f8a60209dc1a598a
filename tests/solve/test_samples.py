"""A Dataset as a guess, and as the forcing that `drive` plays."""

import jax
import numpy as np
import pytest
import xarray as xr

import jaxres
from jaxres import Direct, Problem, systems

from ..general import CASES, obstacle, still, to
from ..helpers import DUFFING_EFFORT, approx, run_python, sampled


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


@pytest.mark.parametrize("name", sampled(["fidelity", "saturating-free", "short-dose"], "fidelity"))
def test_a_general_plant_under_its_own_solution(name):
    case = CASES[name]
    solution = jaxres.solve(case.problem())
    response, time = jaxres.drive(case.problem(), solution), 0.3 * solution.duration
    np.testing.assert_allclose(response.state(time), solution.state(time), atol=1e-5)
    assert (response.time, response.effort) == approx((solution.duration, solution.effort), rel=1e-4)
