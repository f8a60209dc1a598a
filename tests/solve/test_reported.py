"""Problems built around public reports and peers' examples, each with relatives that were not tuned to."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

import jaxres
from jaxres import Free, FreeTime, Problem

from ..general import SX, SY, SZ
from ..helpers import approx, sampled


def verified(problem):
    solution = jaxres.solve(problem)
    report = jaxres.verify(problem, solution)
    assert report.ok, report
    return solution


def least_effort_through_a_sigmoid(gain, duration, target):
    """With x as the clock, F minimises (F²/2 + c)/ẋ at each x, where the price c of time sets the duration."""
    x, force = 0.02 + (target - 0.02) * np.linspace(0, 1, 1501) ** 2, np.linspace(0, 8, 4001)
    speeds = -x[:, None] + 1 / (1 + np.exp(gain / 2 - gain * x[:, None] - force[None]))
    paces = np.where(speeds > 0, 1 / np.abs(speeds), 1e30)

    def time_and_effort(price):
        best = np.argmin((force**2 / 2 + price)[None] * paces, axis=1)
        pace = paces[np.arange(len(x)), best]
        return np.trapezoid(pace, x), np.trapezoid(force[best] ** 2 / 2 * pace, x)

    price = brentq(lambda price: time_and_effort(price)[0] - duration, 1e-4, 10, rtol=1e-4)
    time, effort = time_and_effort(price)
    return effort + price * (time - duration)


def through_a_sigmoid(gain, duration, target):
    def rate(t, x, F, _):
        return -x + jax.nn.sigmoid(gain * (x - 0.5) + F)

    return Problem(rate, [0.02], lambda t, x, _: x - target, duration, inputs=1)


SIGMOIDS = (8, 6.0, 0.95), (10, 9.0, 0.97), (7, 8.0, 0.9)


@pytest.mark.parametrize("shape", sampled(SIGMOIDS, SIGMOIDS[0]))
@pytest.mark.slow
def test_an_input_inside_a_sigmoid(shape):
    """H has two peaks in F. In the last case the best F jumps from one to the other, and in the others it must not."""
    assert verified(through_a_sigmoid(*shape)).cost == approx(least_effort_through_a_sigmoid(*shape), rel=1e-4)


def fastest_gate():
    """After QuantumCollocation.jl #88."""

    def rates(t, x, F, angle):
        drive = F[0] * SX + F[1] * SY
        return {"one": -0.5j * drive @ x["one"], "two": -0.5j * 2**0.5 * drive @ x["two"]}

    def shortfall(t, x, angle):
        overlap = 1 + 2 * jnp.exp(-1j * angle) * x["one"][0] - jnp.exp(-2j * angle) * x["two"][0]
        return 0.9999 - (overlap.real**2 + overlap.imag**2) / 16

    return Problem(
        rates, {"one": np.array([1, 0j]), "two": np.array([1, 0j])}, None, FreeTime(10.0), inputs=2, args=Free(0.0),
        terminal_cost=lambda t, x, _: t, effort_weight=0, path_inequality=lambda t, x, F, _: F @ F - 1,
        terminal_inequality=shortfall,
    )  # fmt: skip


@pytest.mark.exhaustive
def test_the_fastest_gate_to_a_fidelity():
    """The truth is SciPy's, on exact steps."""
    assert jaxres.solve(fastest_gate()).cost == approx(7.56896, rel=2e-5)


def several_qubits():
    """After QuantumCollocation.jl #89. By symmetry the middle qubit's amplitude stays real."""
    detuning = np.linspace(-0.2, 0.2, 5)[:, None]
    return Problem(
        lambda t, x, F, _: -1j * (detuning * (x @ SZ) + x @ (F[0] * SX + F[1] * SY).T), np.tile([1, 0j], (5, 1)), None,
        10, inputs=2, bounds=(-1, 1), terminal_inequality=lambda t, x, _: x[:, 0].real ** 2 + x[:, 0].imag ** 2 - 1e-3,
    )  # fmt: skip


@pytest.mark.exhaustive
def test_one_pulse_for_several_qubits():
    solution = verified(several_qubits())
    assert solution.cost < 0.7356  # IPOPT's least.
    assert solution.stats["segments"] < 100


def alp_rider():
    """Betts's. The path must keep outside a small sphere, along which the problem is not convex."""

    def under_peaks(t, x, F, _):
        peaks = (3, 3, 12), (3, 6, 10), (3, 10, 6), (8, 15, 4)
        return 0.01 + sum(height * jnp.exp(-sharpness * (t - at) ** 2) for height, at, sharpness in peaks) - x @ x

    drift = np.array([[-10, 0, 0, 0], [0, -2, 0, 0], [0, 0, -3, 5], [0, 0, 5, -3]])
    gains = np.array([[1, 1], [1, 2], [1, -1], [1, 3]])
    return Problem(
        lambda t, x, F, _: drift @ x + gains @ F, [2, 1, 2, 1], lambda t, x, _: x - np.array([2, 3, 1, -2]), 20,
        inputs=2, effort_weight=0.02, running_cost=lambda t, x, F, _: 100 * x @ x, path_inequality=under_peaks,
    )  # fmt: skip


@pytest.mark.exhaustive
def test_the_alp_rider():
    assert verified(alp_rider()).cost == approx(2030.856, rel=1e-4)
