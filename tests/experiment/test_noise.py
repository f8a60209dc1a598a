"""The statistics of `simulate`, against the Fokker-Planck equation and Itô's closed forms."""

from functools import cache

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxres

from ..helpers import approx
from .test_simulate import KEYS, scalar

LENGTHY = pytest.mark.lengthy


def paths(plant, runs, *forcing, **options):
    states = jax.vmap(lambda key: jaxres.simulate(plant, *forcing, key=key, **options).states)(KEYS[:runs])
    return np.asarray(states[..., 0])


@cache
def brownian():
    """W(1) for the first keys. Each key has one path, whatever the plant, the times and the solver."""
    return paths(scalar(), 100, noise=1.0, ts=[0.3, 1.0])[:, -1]


@pytest.mark.slow
def test_brownian_motion_is_rough_between_the_times_asked():
    run = jaxres.simulate(scalar(duration=10.0), noise=1.0, key=0, ts=np.linspace(0, 10, 10_001))
    assert np.sum(np.diff(run.states[:, 0]) ** 2) == approx(10, rel=0.045)  # Three standard errors.


def fokker_planck_variance(drift, strength):
    """Of the stationary density, which is exp(∫2f/σ² dx)/σ², for an odd drift."""
    x = np.linspace(0, 15, 300_000)
    diffusion = np.asarray(strength(x)) ** 2
    density = np.exp(np.cumsum(2 * np.asarray(drift(x)) / diffusion) * x[1]) / diffusion
    return density @ x**2 / density.sum()


WELLS = {  # The drift, σ, and a duration that brings the standard error to 0.3%.
    "flat": (lambda x: -(x**3), jnp.ones_like, 400.0),
    "walls": (lambda x: -100 * jnp.sign(x) * jnp.maximum(jnp.abs(x) - 1, 0), jnp.ones_like, 80.0),
    "multiplicative": (lambda x: -x - x**3, lambda x: jnp.sqrt(1 + x**2), 200.0),
}


@pytest.mark.exhaustive
@pytest.mark.lengthy
@pytest.mark.parametrize("well", WELLS)
def test_stationary_variances_are_fokker_and_plancks(well):
    drift, strength, duration = WELLS[well]
    plant, times = scalar(lambda t, x, _: drift(x), duration=duration), np.linspace(5, duration, 1001)
    found = paths(plant, 1000, noise=lambda t, x, _: strength(x), ts=times)
    assert np.mean(found**2) == approx(fokker_planck_variance(drift, strength), rel=0.01)


@pytest.mark.exhaustive
@pytest.mark.lengthy
def test_the_steps_follow_the_noise_into_a_flat_well():
    """Without noise the state would rest at 0, where the plant has no rate at all."""
    drift, strength, _ = WELLS["flat"]
    plant = scalar(lambda t, x, _: drift(x), duration=400.0)
    usual, fine = (
        np.mean(jaxres.simulate(plant, noise=1.0, key=0, ts=np.linspace(0, 400, 801), dt=dt).states ** 2)
        for dt in (None, 0.01)
    )
    assert usual == approx(fine, rel=0.01)
    assert fine == approx(fokker_planck_variance(drift, strength), rel=0.2)  # Three standard errors of one run.


@pytest.mark.exhaustive
def test_a_long_run_in_float32():
    """Its clock then rounds by a good part of a step."""
    drift, strength, _ = WELLS["flat"]
    with jax.enable_x64(False):
        run = jaxres.simulate(scalar(lambda t, x, _: drift(x), duration=5e3), noise=1.0, key=0, ts=np.arange(5001))
    assert np.var(np.asarray(run.states)) == approx(fokker_planck_variance(drift, strength), rel=0.06)


@pytest.mark.exhaustive
@pytest.mark.lengthy
def test_dry_friction_from_rest():
    """Its drift has no Jacobian to show a rate, and holds the state at 0 while the noise is weak."""
    found = paths(scalar(lambda t, x, _: -jnp.sign(x), duration=20.0), 100, noise=1.0)[:, 100:]
    assert np.mean(np.abs(found)) == approx(0.5, rel=0.15)  # Laplace's density, to three standard errors.


@pytest.mark.exhaustive
def test_noise_that_changes_in_time():
    """A burst between two jumps, a smooth pulse, and a carrier far faster than the plant: one in each component."""

    def strength(t, x, _):
        return [jnp.where((t > 50.003) & (t < 50.008), 1.0, 0.0), jnp.exp(-(((t - 20) / 0.02) ** 2)), jnp.sin(2 * t)]

    plant = jaxres.Problem(lambda t, x, _: 0 * x, np.zeros(3), lambda t, x, _: x, 100.0, jump_ts=[50.003, 50.008])
    ends = jax.vmap(lambda key: jaxres.simulate(plant, noise=strength, key=key, ts=[100.0]).terminal)(KEYS[:300])
    assert np.var(ends, axis=0) == approx([0.005, 0.02 * (np.pi / 2) ** 0.5, 50], rel=0.25)  # Three standard errors.


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "solver",
    [
        diffrax.Euler(),
        pytest.param(diffrax.ImplicitEuler(), marks=LENGTHY),
        diffrax.Kvaerno5(),
        *(
            pytest.param(solver(), marks=LENGTHY)
            for solver in (diffrax.ItoMilstein, diffrax.StratonovichMilstein, diffrax.Heun, diffrax.GeneralShARK)
        ),
    ],
    ids=lambda solver: type(solver).__name__,
)
def test_each_solver_gives_itos_path(solver):
    """For dx = x dW, log x = W − t/2. The table's samples are closer than the noise's own steps would be."""
    table = {"time": np.linspace(0, 1, 1001), "forcing": np.zeros(1001)}
    found = paths(scalar(x0=1.0), 100, table, noise=lambda t, x, _: x, ts=[1.0], solver=solver)
    errors = np.log(found[:, 0]) - (brownian() - 0.5)
    assert abs(errors.mean()) < 0.007  # Three standard errors of Euler's.
    assert errors.std() < 0.03


@pytest.mark.exhaustive
def test_dt_sets_the_step():
    run = jaxres.simulate(scalar(lambda t, x, _: -x, 1.0), noise=0.0, key=0, ts=[1.0], dt=0.1, solver=diffrax.Euler())
    assert run.terminal[0] == approx(0.9**10, rel=1e-12)


@pytest.mark.exhaustive
@pytest.mark.lengthy
def test_dt_steps_over_a_stiff_part_that_only_follows():
    plant = jaxres.Problem(lambda t, x, _: [0.0, 1e7 * (x[0] - x[1])], [0, 0], lambda t, x, _: x, 1.0)
    run = jaxres.simulate(plant, noise=[1, 0], key=KEYS[0], dt=0.01, solver=diffrax.Kvaerno5())
    np.testing.assert_allclose(run.terminal, brownian()[0], atol=1e-4)


@pytest.mark.exhaustive
@pytest.mark.lengthy
@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.jacrev])
def test_derivatives_of_a_noisy_run(derivative):
    """For dx = ax dt + bx dW, log x(τ) = (a − b²/2)τ + b√τ W(1)."""

    def log_end(p):
        plant = scalar(lambda t, x, a: a * x, 1.0, p[2], args=p[0])
        return jnp.log(jaxres.simulate(plant, noise=lambda t, x, _: p[1] * x, key=KEYS[0]).terminal[0])

    (a, b, tau), walk = (-0.3, 0.5, 4.0), brownian()[0]
    expected = tau, -b * tau + tau**0.5 * walk, a - b**2 / 2 + b * walk / 2 / tau**0.5
    np.testing.assert_allclose(derivative(log_end)(jnp.array([a, b, tau])), expected, rtol=1e-3)


@pytest.mark.exhaustive
@pytest.mark.lengthy
def test_a_noisy_derivative_in_float32_keeps_full_precision():
    def end(size):
        return jaxres.simulate(scalar(), noise=size, key=KEYS[0]).terminal[0]

    with jax.enable_x64(False):
        value, slope = jax.jvp(end, (2.0,), (1.0,))
        program = jax.jit(jax.jacfwd(end)).lower(2.0).as_text()
    assert slope == approx(value / 2, rel=1e-3)
    products = [line for line in program.splitlines() if "stablehlo.dot_general" in line]
    assert products
    assert all("HIGHEST" in line for line in products)
