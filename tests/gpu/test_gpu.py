"""A GPU's answers, against closed forms and the CPU's. They are in one file, so that one process holds the GPU."""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxres
from jaxres import Problem, systems
from jaxres._sweep.chunk import Task

from ..helpers import DUFFING_EFFORT, approx, run_python
from ..sweep.test_bulk import decay, decay_effort, decay_forcing
from ..sweep.test_limits import effort_round_a_disc, round_a_disc, turn, turn_effort

pytestmark = pytest.mark.gpu
MANY = 40_000  # Points, which are enough to be swept on a GPU.
RATES = np.linspace(0.5, 2, 256)
METHODS = {
    "default": None,
    "Direct": jaxres.Direct(),
    "Penalty": jaxres.Penalty(),
    "Collocation": jaxres.Collocation(),
    "Indirect": jaxres.Indirect(),
}


def sweep(family, grid, **options):
    return jaxres.sweep(family, grid, progress=False, **options)


def close(found, expected, rtol):
    """Beside the largest that is expected."""
    np.testing.assert_allclose(found, expected, rtol=0, atol=rtol * np.abs(expected).max())


@pytest.fixture
def left_to_host(monkeypatch):
    """Grows by each point that the host has had to solve."""
    left, solve = [], Task._solve
    monkeypatch.setattr(Task, "_solve", lambda task, pilot, points: left.extend(points) or solve(task, pilot, points))
    return left


def test_a_sweep_and_its_samples(rtol, on_gpu, left_to_host):
    rates, durations = np.linspace(0.5, 2, 200), np.linspace(1, 2, 200)
    swept = sweep(decay, {"rate": rates, "tau": durations}, samples=5)
    np.testing.assert_allclose(swept.effort, decay_effort(rates[:, None], durations[None]), rtol=rtol)
    close(swept.forcing[..., 0], decay_forcing(rates[:, None, None], durations[None, :, None], 5), 10 * rtol)
    assert set(on_gpu) == {"_predict", "_correct", "_read"}
    assert len(left_to_host) < MANY / 20


def test_a_nonlinear_sweep_equals_the_cpus(rtol, cpu, on_gpu, left_to_host):
    omegas = np.linspace(1, 2, MANY)
    swept = sweep(systems.duffing, {"omega": omegas})
    assert on_gpu["_correct"]
    assert len(left_to_host) < MANY / 20
    assert swept.success.all()
    assert swept.effort[0] == approx(DUFFING_EFFORT, rel=rtol)
    on_gpu.clear()
    with jax.default_device(cpu):
        expected = sweep(systems.duffing, {"omega": omegas[::100]})
    assert not on_gpu
    np.testing.assert_allclose(swept.effort[::100], expected.effort, rtol=2 * rtol)


def test_a_sweep_under_a_limit(rtol, on_gpu, left_to_host):
    limits = np.linspace(0.05, 0.4, MANY)
    np.testing.assert_allclose(sweep(turn, {"limit": limits}).effort, turn_effort(limits), rtol=rtol)
    assert on_gpu["_correct"]
    assert len(left_to_host) < MANY / 4


def test_a_map_takes_the_least_of_two_branches(on_gpu):
    centres, radii = np.linspace(-1.05, 1, 200), np.linspace(0.5, 1.1, 200)
    swept = sweep(round_a_disc, {"centre": centres, "radius": radii})
    np.testing.assert_allclose(swept.effort, effort_round_a_disc(centres[:, None], radii[None]), rtol=1e-6)
    assert on_gpu["_correct"]


def test_a_resonance_curve(rtol, on_gpu):
    omegas = np.linspace(1.8, 2.2, MANY + 1)
    curve = jaxres.resonance_curve(systems.harmonic, {"omega": omegas}, systems.harmonic(2.0), progress=False)
    np.testing.assert_allclose(curve.model_effort, 0.6 * (3.6 - 5e-5 - omegas**2 / 2), rtol=rtol)
    by_scipy = [1.0304165712, 0.9770275907, 0.95997, 0.9748905104, 1.0160526678]
    np.testing.assert_allclose(curve.effort[:: MANY // 4], by_scipy, rtol=10 * rtol)
    assert curve.reached.all()
    assert on_gpu["_read"]


def test_a_sweep_that_cannot_be_shot(rtol, on_gpu):
    rates = np.linspace(0.5, 2, 8192)
    swept = sweep(decay, {"rate": rates}, method=jaxres.Direct())
    np.testing.assert_allclose(swept.effort, decay_effort(rates), rtol=rtol)
    assert on_gpu["_batch"]


def test_a_sweep_is_verified(rtol, on_gpu):
    swept = sweep(decay, {"rate": np.linspace(0.5, 2, 8192)}, verify=True)
    assert swept.verified.all()
    np.testing.assert_allclose(swept.lyapunov_exponent, -swept.rate, rtol=10 * rtol)
    assert on_gpu["check_batch"]


def test_verify_in_a_batch_tells_right_from_wrong(rtol):
    def ring(rate):
        return Problem(
            lambda t, x, a: jnp.roll(jnp.sin(x), 1) - a * x,
            np.zeros(6),
            lambda t, x, a: x[0] - 1,
            1,
            forced=[0],
            args=rate,
        )

    def verdicts(rate):
        solution = jaxres.solve(ring(rate), jaxres.Direct(segments=32), throw=False)
        return jax.vmap(lambda own: jaxres.verify(ring(own), solution, rtol=rtol).ok)(jnp.array([rate, 2 * rate]))

    assert jax.jit(jax.vmap(verdicts))(RATES[::8]).tolist() == [[True, False]] * 32


@pytest.mark.parametrize("method", METHODS)
def test_a_batch_of_solves_and_its_gradient(method, rtol, gpus):
    def effort(rate):
        return jaxres.solve(decay(rate), METHODS[method], throw=False).effort

    efforts, slopes = jax.jit(jax.vmap(jax.value_and_grad(effort)))(RATES)
    assert efforts.devices() <= gpus
    np.testing.assert_allclose(efforts, decay_effort(RATES), rtol=rtol)
    np.testing.assert_allclose(slopes, decay_effort(RATES + 1e-20j).imag / 1e-20, rtol=rtol**0.5)


def test_a_nonlinear_batch_and_the_slope_of_its_forcing_equal_the_cpus(rtol, cpu):
    def forcing(omega):
        return jaxres.solve(systems.duffing(omega), throw=False).forcing(1.0)[0]

    omegas = np.linspace(1, 1.2, 256)
    forces, slopes = jax.jit(jax.vmap(lambda omega: jax.jvp(forcing, (omega,), (jnp.ones_like(omega),))))(omegas)
    with jax.default_device(cpu):
        expected = np.array([jax.value_and_grad(forcing)(float(omega)) for omega in omegas[::85]])
    close(np.column_stack([forces, slopes])[::85], expected, rtol**0.5)


def test_the_derivative_of_a_noisy_simulation_has_full_precision():
    """The plant is linear, so the derivative by its start is a matrix exponential, whatever the noise."""
    turning = np.kron(np.eye(8), [[0, 1], [-1, 0]])

    def end(start, key):
        plant = Problem(lambda t, x, _: jnp.dot(turning, x), start, lambda t, x, _: x[0], 1)
        return jaxres.simulate(plant, noise=0.1, key=key, ts=[0.0, 1.0], dt=1e-3).states[-1]

    with jax.enable_x64(False):
        slopes = jax.vmap(jax.jacrev(end), (None, 0))(np.ones(16), jax.random.split(jax.random.key(0), 16))
    close(slopes, np.broadcast_to(np.cos(1) * np.eye(16) + np.sin(1) * turning, slopes.shape), 1e-4)


def test_sequential_work_stays_on_the_cpu(cpu, on_gpu):
    problem, times = decay(1.0), np.linspace(0, 1, 20_000)
    solution = jaxres.solve(problem)
    assert solution.effort == approx(decay_effort(1.0), rel=1e-6)
    assert jaxres.verify(problem, solution).ok
    assert jaxres.simulate(problem, solution).states[-1, 0] == approx(1, rel=1e-5)
    np.testing.assert_allclose(sweep(decay, {"rate": RATES}).effort, decay_effort(RATES), rtol=1e-6)
    noise = 1e-3 * np.random.default_rng(0).normal(size=len(times))
    recording = pd.DataFrame({"time": times, "forcing": 1.0, "observed": -np.expm1(-times) + noise})
    assert jaxres.fit(decay, {"rate": (0.5, 2)}, recording, progress=False).parameters["rate"] == approx(1, rel=1e-3)
    assert not on_gpu


def test_it_works_where_jax_has_no_cpu():
    is_real = jax.default_backend() != "cpu"
    output = run_python(
        f"""
        import jax, numpy as np, pytest, jaxres
        from tests.gpu.conftest import stand_in
        from tests.sweep.test_bulk import decay
        if not {is_real}:
            stand_in(pytest.MonkeyPatch(), cpus=[])
        jax.config.update("jax_enable_x64", True)
        solution = jaxres.solve(decay(1.0))
        swept = jaxres.sweep(decay, dict(rate=np.linspace(1, 2, {MANY})), progress=False)
        print("\\nfound", solution.effort, swept.effort[-1].item(), jaxres.simulate(decay(1.0), solution).states[-1, 0])
        """,
        env=os.environ | {"JAX_PLATFORMS": "cuda" if is_real else "cpu", "XLA_PYTHON_CLIENT_PREALLOCATE": "false"},
    )
    found = next(line for line in output.splitlines() if line.startswith("found"))  # CUDA may log around it.
    assert [float(word) for word in found.split()[1:]] == approx([decay_effort(1.0), decay_effort(2.0), 1], rel=1e-5)
