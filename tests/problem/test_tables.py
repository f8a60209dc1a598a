"""Tables in the forms that users have them, the curve through samples, and the samples of a saved solution."""

import io

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.interpolate import CubicSpline

import jaxres
from jaxres import Problem, systems
from jaxres._problem.problem import as_model
from jaxres._problem.samples import Samples, read

from ..helpers import approx

TIMES = np.arange(11.0)
VALUES = np.column_stack([TIMES / 3, 2 - TIMES**2])
WIDE = pd.DataFrame({"time": TIMES, "forcing[0]": VALUES[:, 0], "forcing[1]": VALUES[:, 1]})
SAVED = xr.Dataset(
    {"forcing": (("time", "input"), VALUES), "state": (("time", "component"), np.ones((11, 3)))},
    {"time": TIMES, "input": [0, 1]},
)


def integrator(goal=1.0, size=1):
    return Problem(lambda t, x, _: 0 * x, np.zeros(size), lambda t, x, goal: x[0] - goal, 10.0, args=goal)


def csv(text, **options):
    return pd.read_csv(io.StringIO(text), **options)


FORMS = {
    "columns": WIDE,
    "index": WIDE.set_index("time"),
    "unnamed index": WIDE.set_index("time").rename_axis(None),
    "headings": WIDE.set_axis([" Time", "Forcing_1 ", "FORCING 2"], axis=1),
    "repeated heading": csv(WIDE.to_csv(index=False, header=["time", "forcing", "forcing"])),
    "two levels": WIDE.set_index("time").set_axis(pd.MultiIndex.from_product([["forcing"], [0, 1]]), axis=1),
    "shuffled": WIDE.sample(frac=1, random_state=0).iloc[:, ::-1],
    "timedelta": WIDE.assign(time=pd.to_timedelta(1000 * TIMES, "ms")),
    "timedelta index": WIDE.drop(columns="time").set_index(pd.to_timedelta(TIMES, "s")),
    "numbers as text": WIDE.map(repr),
    "empty rows and notes": WIDE.assign(note="a").reindex(range(-1, 13)),
    "long": SAVED.to_dataframe(),
    "long, from a file": csv(SAVED.to_dataframe().to_csv()).sample(frac=1, random_state=0),
    "to_pandas": SAVED.forcing.to_pandas(),
    "labels": SAVED.sel(input=[1, 0]).transpose(),
    "backward": SAVED.rename(time="Time").isel(Time=slice(None, None, -1)),
    "array": SAVED.forcing,
    "complex": pd.Series(VALUES @ [1, 1j], TIMES),
    "mapping": {"time": TIMES, "forcing": VALUES},
    "mapping of columns": WIDE.to_dict("list"),
    "mapping from JAX": {"time": jnp.asarray(TIMES), "forcing": jnp.asarray(VALUES)},
    "nothing masked": {"time": TIMES, "forcing": np.ma.masked_equal(VALUES, -9999)},
    "variables": WIDE.to_xarray(),
    "other dimensions": xr.Dataset({"forcing": (("a", "row", "b"), VALUES[None]), "time": ("row", TIMES)}),
    "unused category": SAVED.to_dataframe().reset_index().astype({"input": pd.CategoricalDtype([0, 1, 2])}),
    "nullable": WIDE.convert_dtypes(),
    "complex objects": pd.Series(VALUES @ [1, 1j], TIMES, object),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_same_samples(form):
    samples = read("forcing", FORMS[form], "forcing", as_model(integrator(size=2)))
    np.testing.assert_allclose(samples.times, TIMES, rtol=1e-14)
    np.testing.assert_allclose(samples.values, VALUES, rtol=1e-14)


FAULTS = {
    "`forcing` of `forcing` holds the text '-' in row 1": csv("time,forcing\n0,1\n1,-\n2,1\n"),
    "text '0,5'.*decimal": csv("time;forcing\n0;0,5\n1;1\n", sep=";"),
    r"text '\(1.0\)' in row 0": csv("time,forcing\n0,(1.0)\n1,(1.0)\n"),
    "text '1_0'": {"time": [0, 1], "forcing": ["1", "1_0"]},
    "text '2024-01-01": {"time": [0, 1], "forcing": pd.date_range("2024-01-01", periods=2)},
    "gap.* at time 2": {"time": TIMES, "forcing": np.ma.masked_equal(TIMES, 2)},
    "gap.* at time 3": {"time": TIMES, "forcing": np.ma.masked_equal(np.arange(11)[:, None], 3)},
    "gap.* at time 4": {"time": [0, 4, 5], "forcing": ["1", " ", "1"]},
    "`time` .* gap: row 5": {"time": np.ma.masked_equal(TIMES, 5), "forcing": TIMES},
    "arrays of one length": {"time": TIMES, "forcing": TIMES[1:]},
    "If it holds several runs": csv("time,input,forcing\n0,0,1\n1,0,1\n0,0,2\n1,0,2\n"),
    "gap.* at time 1": csv("time,forcing\n0,1\n1,\n2,1\n"),
    "`time` .* gap": csv("time,forcing\n0,1\n,1\n2,1\n"),
    r"called `time`.*'t \(ms\)'": csv("t (ms),forcing\n0,1\n1,1\n"),
    "variable `forcing`.*volts": csv("time,volts\n0,1\n1,1\n"),
    "dates": csv("time,forcing\n2024-01-01,1\n2024-01-02,1\n", parse_dates=["time"]),
    "several runs": csv("time,forcing\n0,1\n1,1\n0,2\n1,2\n"),
    "plant's clock from 0 to 100": csv("time,forcing\n1700000000,1\n1700000001,1\n"),
    "two or more": csv("time,forcing\n"),
    "1 real numbers": WIDE,
}


@pytest.mark.parametrize("cause", FAULTS)
def test_a_fault_is_named(cause):
    with pytest.raises(ValueError, match=cause):
        jaxres.drive(integrator(), FAULTS[cause])


def test_missing_rows_and_other_units_are_warned_of():
    times = np.linspace(0, 10, 101)
    table = pd.DataFrame({"time": times, "forcing": np.sin(3 * times)})
    with pytest.warns(RuntimeWarning, match="gap.* 3.9 to 6"):
        jaxres.drive(integrator(), table.drop(range(40, 60)))
    with pytest.warns(RuntimeWarning, match="same units"):
        jaxres.drive(integrator(), table.assign(time=1000 * times))


def test_the_names_of_a_structured_state_are_honoured():
    problem = Problem(lambda t, x, _: x, {"x": 0.0, "a": 0j}, lambda t, x, _: x["x"], 1.0)
    table = pd.DataFrame({"time": [0, 1], "state.x": [1, 2], "state.a": [3 + 4j, 5j]})
    np.testing.assert_array_equal(read("guess", table, "state", as_model(problem)).values, [[3, 4, 1], [0, 5, 2]])
    strange = pd.DataFrame(np.eye(2, 4), columns=["time", "state.p", "state.q", "state.r"])
    with pytest.warns(RuntimeWarning, match="labels"):
        read("guess", strange, "state", as_model(problem))


def test_a_frame_is_a_guess():
    cold = jaxres.solve(systems.duffing(), jaxres.Direct())
    warm = jaxres.solve(systems.duffing(), jaxres.Direct(), guess=cold.to_dataset().to_dataframe())
    assert warm.effort == approx(cold.effort, rel=1e-6)
    assert warm.stats["steps"] < cold.stats["steps"]


@pytest.mark.parametrize("rise", [0, 1e-9, 1e-3, 0.1])
def test_a_sawtooth_does_not_ring(rise):
    starts = np.arange(4.0)
    times, values = np.c_[starts + rise, starts + 1].ravel(), np.tile([0.0, 1.0], 4)
    probes = np.linspace(rise, 4, 1000)[:-1] + 1e-5
    curve = Samples(times, values[:, None]).curve()
    np.testing.assert_allclose(curve(probes)[:, 0], np.interp(probes, times, values), atol=1e-9)


def test_a_step_in_even_samples_does_not_ring():
    times, probes = np.arange(12.0), np.linspace(0, 11, 500)
    values = 0.01 * times + (times > 5)
    curve = Samples(times, values[:, None]).curve()
    np.testing.assert_allclose(curve(probes)[:, 0], np.interp(probes, times, values), atol=1e-9)


@pytest.mark.parametrize("phase", np.linspace(0, 3, 7))
def test_smooth_samples_get_the_whole_spline(phase):
    times, probes = np.linspace(0, 20, 31), np.linspace(0, 20, 500)
    values = np.sin(times + phase)[:, None]
    np.testing.assert_allclose(Samples(times, values).curve()(probes), CubicSpline(times, values)(probes), atol=1e-12)


def missed(solution, saved):
    times = np.sort(np.random.default_rng(0).uniform(*saved.time.values[[0, -1]], 100_000))
    force = np.asarray(solution.forcing(times))[:, 0]
    return np.linalg.norm(np.interp(times, saved.time, saved.forcing[:, 0]) - force) / np.linalg.norm(force)


def test_a_saved_waveform_is_the_waveform():
    assert jaxres.solve(systems.duffing()).to_dataset().sizes["time"] == 201
    solution = jaxres.solve(systems.harmonic(eta=0.01, duration=100.0))
    saved = solution.to_dataset()
    assert 1e-4 < missed(solution, saved) < 1e-3
    np.testing.assert_allclose(np.diff(saved.time), 100 / (saved.sizes["time"] - 1))
    assert saved.attrs["method"] == solution.method
    with pytest.warns(RuntimeWarning, match="101 times cannot carry the forcing"):
        solution.to_dataset(np.linspace(0, 100, 101))
    assert solution.to_dataset(np.linspace(0, 10, 101)).sizes["time"] == 101


def test_samples_close_in_on_a_jump():
    def gain(t, x, _):
        return jnp.where(t < 0.4567, 1.0, -3.0)

    problem = Problem(lambda t, x, _: 0 * x, [0], lambda t, x, _: x - 1, 1.0, input_matrix=gain, jump_ts=[0.4567])
    saved = (solution := jaxres.solve(problem)).to_dataset()
    assert saved.sizes["time"] < 250
    assert missed(solution, saved) < 1e-3


def held_spring(omega=2.0, count=16, **options):
    return Problem(
        lambda t, x, omega: [x[1], -0.2 * x[1] - omega**2 * x[0]], [0, 0], lambda t, x, _: x - np.array([1, 0]), 10.0,
        forced=[1], args=omega, waveform=jaxres.Held(count), **options,
    )  # fmt: skip


def assert_held(table, problem, levels, t0=0.0):
    """Just inside both ends of each interval, and within it."""
    times = t0 + 10 * (np.arange(len(levels))[:, None] + np.array([1e-6, 0.4, 1 - 1e-6])) / len(levels)
    curve = read("forcing", table, "forcing", as_model(problem)).curve()
    np.testing.assert_allclose(curve(times)[..., 0], np.tile(levels, 3), rtol=1e-12)


@pytest.mark.parametrize(("count", "t0"), [(16, -3.3), (300, 1e6)])
@pytest.mark.slow
def test_a_held_forcing_is_saved_as_its_steps(count, t0):
    problem = held_spring(count=count, t0=t0)
    solution = jaxres.solve(problem)
    saved = solution.to_dataset()
    assert (np.diff(saved.time) > 0).all()
    for table in (saved, saved.forcing, csv(saved.forcing.to_pandas().add_prefix("forcing").to_csv())):
        assert_held(table, problem, solution.coefficients, t0)
    end = jaxres.simulate(problem, saved).states[-1]
    np.testing.assert_allclose(end, [1, 0], atol=1e-6)
    again = jaxres.solve(problem, guess=saved)
    np.testing.assert_allclose(again.coefficients, solution.coefficients, atol=1e-6)


def test_a_map_is_saved_at_its_steps():
    """The least Σ F² with Σ 2ᵏF = 21 over the last k = 0, 1, 2 steps has F = 2ᵏ."""
    problem = Problem(lambda k, x, _: 2 * x, [0.0], lambda k, x, _: x - 21, jaxres.Steps(3), t0=5)
    saved = jaxres.solve(problem).to_dataset()
    assert saved.time.values.tolist() == [5, 6, 7, 8]
    np.testing.assert_allclose(saved.state[:, 0], [0, 4, 10, 21], atol=1e-8)
    np.testing.assert_allclose(saved.forcing[:3, 0], [4, 2, 1])
    np.testing.assert_allclose(saved.effective_forcing[:, 0], [8, 4, 2, 1])
    assert jaxres.solve(problem, guess=saved).effort == approx(10.5)
