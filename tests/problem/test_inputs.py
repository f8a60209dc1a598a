"""Mistakes get a clear error before any long compile, and ordinary spellings work."""

import math
import sys

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import jaxres
from jaxres import Direct, FreeTime, Indirect, Problem, systems

from ..helpers import approx


def problem(**changes):
    parts = {
        "dynamics": lambda t, x, args: -x,
        "x0": [1.0, 0.0],
        "terminal": lambda t, x, args: x[0] - 2,
        "duration": 1.0,
    }
    return Problem(**parts | changes)


def named(**changes):
    parts = {"dynamics": lambda t, x, args: x, "x0": {"q": 1.0, "v": 0.0}, "terminal": lambda t, x, args: x}
    return problem(**parts | changes)


def walled(height=3):
    return problem(path_inequality=lambda t, x, F, args: x[0] - height)


def samples():
    return xr.Dataset({"forcing": (("time", "input"), np.ones((2, 2)))}, {"time": [0, 1]})


def assigning(t, x, args):
    rates = np.zeros(2)
    rates[0] = x[1]
    return rates


def float32(function):
    with jax.enable_x64(False):
        return function()


MISTAKES = [
    (lambda: problem(dynamics=lambda t, x: -x), r"`dynamics` must take three arguments.*SciPy"),
    (lambda: problem(terminal=lambda x: x[0]), r"`terminal` must take three arguments"),
    (lambda: problem(terminal=2.0), r"`terminal` must be a function"),
    (lambda: problem(dynamics=lambda x, t, args: [x[1], -x[0]]), r"`dynamics` raised IndexError(?s:.*)t a scalar"),
    (lambda: problem(dynamics=lambda t, x, args: x[0]), r"`dynamics` must return shape \(2,\).*\(1,\)"),
    (lambda: problem(dynamics=lambda t, x, args: None), r"`dynamics` returned None"),
    (lambda: problem(dynamics=lambda t, x, args: 1j * x), r"`dynamics` must return real"),
    (lambda: problem(terminal=lambda t, x, args: x[0] == 1), r"`terminal`.*booleans"),
    (lambda: problem(terminal=lambda t, x, args: x[:0]), r"`terminal` must return a scalar.*no numbers"),
    (lambda: problem(terminal=lambda t, x, args: x[2]), r"`terminal` reads x\[2\].*only 2"),
    (lambda: problem(dynamics=lambda t, x, args: np.sin(x)), r"`dynamics`.*NumPy.*jax.numpy"),
    (lambda: problem(dynamics=assigning), r"`dynamics`.*jax.numpy"),
    (lambda: problem(dynamics=lambda t, x, args: x * math.cos(t)), r"`dynamics`.*`math`"),
    (lambda: problem(dynamics=lambda t, x, args: x if t > 1 else -x), r"`dynamics`.*`if`.*jnp.where"),
    (lambda: problem(forced=[2]), r"`forced`.*out of range.*0 to 1"),
    (lambda: problem(forced=[1, -1]), r"`forced`.*repeats"),
    (lambda: problem(forced=[]), r"`forced` is empty"),
    (lambda: problem(forced=[0.5]), r"`forced` must list integer"),
    (lambda: problem(forced=[False, True]), r"`forced`.*mask.*\[1\]"),
    (lambda: problem(forced=[0], input_matrix=np.eye(2)), r"both `forced` and `input_matrix`"),
    (lambda: problem(input_matrix=np.ones((3, 1))), r"`input_matrix` must have shape \(2, p\).*\(3, 1\)"),
    (lambda: problem(x0=[np.nan, 0]), r"`x0` must be finite"),
    (lambda: problem(x0=[complex(0, np.inf), 0]), r"`x0` must be finite"),
    (lambda: problem(x0=[]), r"`x0` must have shape"),
    (lambda: problem(x0=[[1], [1, 2]]), r"`x0` must be a number or a regular array"),
    (lambda: problem(duration=0), r"`duration` must be positive"),
    (lambda: problem(duration=(0, 1)), r"`duration` must be a single number.*`t0=t0`"),
    (lambda: problem(terminal=None), r"`terminal` is None.*no cost"),
    (lambda: problem(inputs=1), r"`dynamics` must take four arguments.*`inputs`"),
    (lambda: problem(dynamics=lambda t, x, F, args: F), r"`dynamics` must take three arguments.*`inputs`"),
    (lambda: problem(dynamics=lambda t, x, F, args: x * F[1], inputs=1), r"reads F\[1\].*`inputs`"),
    (lambda: problem(inputs=0), r"`inputs` must be from 1"),
    (lambda: problem(inputs=1, forced=[0]), r"both `forced` and `inputs`"),
    (lambda: problem(running_cost=lambda t, x, F, args: x), r"`running_cost` must return a real scalar"),
    (lambda: problem(running_cost=lambda t, x, F, args: 1j * x[0]), r"`running_cost` must return real"),
    (lambda: problem(running_cost=lambda t, x, args: 1.0), r"`running_cost` must take four arguments"),
    (lambda: problem(running_cost=2.0), r"`running_cost` must be a function"),
    (lambda: problem(terminal_cost=lambda t, x, args: x), r"`terminal_cost` must return a real scalar"),
    (lambda: problem(terminal_cost=lambda t, x, args: 1j * x[0]), r"`terminal_cost` must return real"),
    (lambda: problem(terminal_inequality=lambda t, x, args: x < 1), r"`terminal_inequality`.*booleans"),
    (lambda: problem(path_inequality=lambda t, x, F, args: x - 0.5), r"`x0` breaks `path_inequality`.*\[0\]"),
    (lambda: named(dynamics=lambda t, x, args: {"q": x["v"]}), r"`dynamics`.*each leaf of `x0`"),
    (lambda: named(dynamics=lambda t, x, args: x | {"v": np.ones(2)}), r"`dynamics` must return shape \(\) for `v`"),
    (lambda: named(dynamics=lambda t, x, args: x | {"v": 1j}), r"`dynamics`.*complex rate for `v`"),
    (lambda: named(forced="w"), r"`forced`.*\['q', 'v'\]"),
    (lambda: problem(dynamics=lambda t, x, args: {"q": x}), r"`dynamics` must return a vector"),
    (lambda: problem(jump_ts=[0.6, 0.3]), r"`jump_ts` must be sorted"),
    (lambda: problem(jump_ts=[0.3, np.nan]), r"`jump_ts` must be finite"),
    (lambda: problem(jump_ts=np.ones((2, 2))), r"`jump_ts` must list"),
    (lambda: problem(t0=np.inf), r"`t0` must be finite"),
    (lambda: float32(lambda: problem(t0=1.7e9)), r"`t0`.*float32.*jax_enable_x64"),
    (lambda: jaxres.solve(walled(), Direct()), r"`Direct` cannot.*`method=jaxres.Collocation\(\)`"),
    (lambda: jaxres.solve(walled(), Indirect()), r"`Indirect` takes no.*use `jaxres.Collocation\(\)`,"),
    (lambda: jaxres.solve(problem(jump_ts=[0.5]), Indirect()), r"`Indirect` takes no.*or `jaxres.Direct\(\)`"),
    (lambda: jaxres.sweep(walled, {"height": [3]}, method=Direct()), r"`Direct` cannot.*Collocation"),
    (lambda: jaxres.solve(problem(), guess=samples().drop_vars("forcing")), r"`guess` must hold `forcing`, `state`"),
    (lambda: jaxres.solve(problem(), guess=samples().drop_vars("time")), r"`guess` must have a coordinate.*`time`"),
    (lambda: jaxres.solve(problem(), guess=samples().isel(input=0)), r"`guess\['forcing'\]` must have 2 real"),
    (lambda: jaxres.drive(problem(), samples() * np.nan), r"`forcing\['forcing'\]` has a gap: it holds NaN"),
    (lambda: jaxres.drive(problem(), samples().rename(forcing="F")), r"`forcing` must hold the variable `forcing`"),
    (lambda: FreeTime(-1), r"`guess` must be positive"),
    (lambda: FreeTime(1, min=2, max=1), r"`min` <= `max`"),
    (lambda: problem(bounds=(1, -1)), r"`bounds`.*low <= high"),
    (lambda: problem(bounds=5), r"`bounds` must be a pair"),
    (lambda: problem(bounds=([0, 0, 0], 1)), r"`bounds`.*shape \(2,\)"),
    (lambda: float32(lambda: Direct(rtol=1e-8)), r"`rtol`.*float32.*jax_enable_x64"),
    (lambda: Direct(segments=10**9), r"`segments` must be from 1 to"),
    (lambda: Indirect(segments=2.5), r"`segments` must be a Python integer"),
    (lambda: Direct(solver=diffrax.Tsit5), r"`solver` must be a diffrax solver"),
    (lambda: Direct(solver=diffrax.KenCarp4()), r"`solver`.*Kvaerno5"),
    (lambda: Direct(optimiser="adam"), r"`optimiser` must be an optax"),
    (lambda: jaxres.solve(systems.harmonic), r"`problem` must be a `jaxres.Problem`.*Call the family"),
    (lambda: jaxres.solve(problem(), Direct), r"`method` must be"),
    (lambda: jaxres.solve(problem(), starts=0), r"`starts` must be from 1"),
    (lambda: jaxres.solve(problem(), guess=np.zeros(9)), r"`guess` must be a `Solution` or a function"),
    (lambda: jaxres.solve(problem(), guess=lambda t: t), r"`guess` must give shape \(2,\)"),
    (lambda: jaxres.solve(problem(dynamics=lambda t, x, args: 1 / x)), r"`dynamics` is not finite at t = 0"),
    (lambda: jaxres.solve(problem(dynamics=lambda t, x, args: jnp.sqrt(x))), r"derivative of `dynamics` is not finite"),
    (lambda: jaxres.verify(problem(), 3), r"`solution` must be a `Solution`"),
    (lambda: jaxres.sweep(systems.harmonic, {"omeg": [1]}), r"`grid`.*omeg.*takes \['omega'"),
    (lambda: jaxres.sweep(systems.harmonic, {}), r"`grid` is empty"),
    (lambda: jaxres.sweep(systems.harmonic, {"omega": []}), r"`grid` is empty"),
    (lambda: jaxres.sweep(systems.harmonic, {"omega": ["a"]}), r"`grid\['omega'\]` must hold real numbers"),
    (lambda: jaxres.sweep(systems.harmonic, {"omega": np.ones((2, 2))}), r"must be 1-D.*meshgrid"),
    (lambda: jaxres.sweep(systems.harmonic, dict.fromkeys(["omega", "eta"], np.ones(10**5))), r"`grid`.*limit"),
    (lambda: jaxres.sweep(systems.harmonic, {"omega": np.ones(10**5)}, samples=10**6), r"GiB.*`samples`"),
    (lambda: jaxres.sweep(systems.harmonic(), {"omega": [1]}), r"`family` must be a function"),
    (lambda: jaxres.sweep(lambda a: a, {"a": [1]}), r"`family` must return a `jaxres.Problem`"),
    (lambda: jaxres.sweep(lambda a: systems.harmonic(math.sqrt(a)), {"a": [1]}), r"`family`.*`math`"),
    (lambda: jaxres.sweep(systems.harmonic, {"omega": [1]}, client="tcp://scheduler"), r"`client` must be a"),
    (lambda: jaxres.drive(problem(terminal=lambda t, x, args: x), jnp.sin), r"`plant` must have a scalar"),
    (lambda: jaxres.drive(systems.harmonic(), np.sin), r"`forcing`.*NumPy"),
    (lambda: jaxres.identify(systems.harmonic, {"omega": (2, 1)}, systems.harmonic()), r"`bounds\['omega'\]`"),
    (lambda: jaxres.identify(systems.harmonic, {"omega": (1, 2)}, 3), r"`experiment` must be"),
]


@pytest.mark.parametrize(("mistake", "message"), MISTAKES, ids=[message for _, message in MISTAKES])
def test_mistake(mistake, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mistake()


@pytest.mark.parametrize(("module", "option"), [("zarr", {"store": "unused"}), ("distributed", {"client": object()})])
def test_missing_extra_says_what_to_install(monkeypatch, module, option):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=r"pip install \"\.\[cluster\]\""):
        jaxres.sweep(systems.harmonic, {"omega": [2]}, **option)


class Decay(eqx.Module):
    rate: jax.Array
    label: str = "not an array"

    def __call__(self, t, x, args):
        return -self.rate * x


SPELLINGS = {
    "scalar state, ints": lambda: Problem(lambda t, x, k: -k * x, 0, lambda t, x, k: x - 1, 1, args=2),
    "tuples, negative index": lambda: Problem(
        lambda t, x, k: -k[0] * x, (0,), lambda t, x, k: x - 1, np.int64(1), forced=(-1,), args=(2,)
    ),
    "a list returned": lambda: Problem(
        lambda t, x, k: [-k * x[0]], np.zeros(1), lambda t, x, k: [x[0] - 1], 1, args=np.float32(2)
    ),
    "an int as an index": lambda: Problem(
        lambda t, x, a: -a["k"] * x, 0, lambda t, x, a: x[a["i"]] - 1, 1, args={"k": 2.0, "i": 0}
    ),
    "a module as args": lambda: Problem(
        lambda t, x, a: a(t, x, None), 0, lambda t, x, a: x - 1, 1, args=Decay(jnp.array(2.0))
    ),
    "a module as dynamics": lambda: Problem(
        Decay(jnp.array(2.0)), 0, lambda t, x, a: x - 1, 1, input_matrix=1, bounds=(None, 9)
    ),
    "tree_at": lambda: eqx.tree_at(lambda p: p.args, SPELLINGS["scalar state, ints"](), 2.0),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_spelling(name):
    assert jaxres.solve(SPELLINGS[name]()).effort == approx(2 / (1 - np.exp(-4)), rel=1e-6)


def test_only_the_intended_names_are_public():
    assert {name for name in dir(jaxres) if not name.startswith("_")} - {"plot"} == set(jaxres.__all__)
