"""Resonators that ring for hundreds or thousands of cycles."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxres
from jaxres import Problem

from ..helpers import approx

MASS, QUALITY, SWING = 1e-10, 1e3, 1e-6


def energy(x, frequency, hardening):
    return MASS * (x[1] ** 2 / 2 + (2 * np.pi * frequency) ** 2 * (x[0] ** 2 / 2 + hardening * x[0] ** 4 / 4))


def beam(cycles, frequency=1e5, hardening=2.667e10):
    """In SI units, from rest to the energy of a swing that pulls its frequency by 1%."""

    def dynamics(t, x, p):
        omega = 2 * np.pi * p[0]
        return [x[1], -omega / QUALITY * x[1] - omega**2 * (x[0] + p[1] * x[0] ** 3)]

    def terminal(t, x, p):
        return energy(x, *p) - energy([SWING, 0], *p)

    return Problem(
        dynamics, [0, 0], terminal, cycles / 1e5, input_matrix=[[0], [1 / MASS]], args=(frequency, hardening)
    )


def averaged_effort(cycles, frequency=1e5, hardening=2.667e10):
    """2ηmE / (1 − exp(−ητ)), for a linear oscillator averaged over its cycles."""
    eta = 2 * np.pi * frequency / QUALITY
    return 2 * eta * MASS * energy([SWING, 0], frequency, hardening) / -np.expm1(-eta * cycles / 1e5)


@pytest.mark.exhaustive
@pytest.mark.parametrize("cycles", [3000, pytest.param(10_000, marks=pytest.mark.lengthy)])
def test_a_ring_up_of_thousands_of_cycles(cycles):
    solution = jaxres.solve(beam(cycles))
    assert solution.effort == approx(averaged_effort(cycles), rel=1e-5)


RING_UP, DETUNING, AT_REST = 600 * np.pi, np.linspace(-0.01, 0.01, 5), np.zeros(5, complex)


def envelopes(t, a, F, _):
    return (-5e-4 + 1j * DETUNING + 0.01j * (a.real**2 + a.imag**2)) * a - 0.5j * (F[0] + 1j * F[1])


def robust_ring_up():
    """The envelopes of devices that are detuned by up to 1% must all reach 1."""
    short = {"terminal_inequality": lambda t, a, _: 1 - a.real**2 - a.imag**2}
    return Problem(envelopes, AT_REST, None, RING_UP, inputs=2, **short)


def chirp(t):
    """It does that for an effort of 0.060."""
    phase = -0.014 * t + 0.019 * t**2 / RING_UP
    return 0.008 * jnp.array([jnp.cos(phase), jnp.sin(phase)])


@pytest.mark.exhaustive
def test_a_robust_ring_up_from_a_chirp():
    solution = jaxres.solve(robust_ring_up(), guess=chirp)
    assert solution.effort < 0.01
    times = np.linspace(0, RING_UP, 20_001)
    force = np.asarray(solution.forcing(times)).T

    def driven(t, a):
        return envelopes(t, a, [np.interp(t, times, part) for part in force], None)

    replay = solve_ivp(driven, (0, RING_UP), AT_REST, rtol=1e-8)
    assert np.abs(replay.y[:, -1]).min() == approx(1, abs=2e-3)


@pytest.mark.exhaustive
@pytest.mark.lengthy
def test_a_resonance_curve_at_three_hundred_cycles():
    frequencies = 1e5 * np.array([0.9998, 1, 1.0002])
    curve = jaxres.resonance_curve(lambda frequency: beam(300, frequency), {"frequency": frequencies}, beam(300))
    np.testing.assert_allclose(curve.model_effort, averaged_effort(300, frequencies), rtol=1e-3)
    assert curve.effort[1] == approx(curve.model_effort[1].item(), rel=1e-5)
    assert curve.effort.argmin("frequency") == 1


@pytest.mark.exhaustive
@pytest.mark.lengthy
def test_identify_at_three_hundred_cycles():
    bounds, plant = {"frequency": (99_900, 100_100)}, beam(300, 100_023)
    found = jaxres.identify(lambda frequency: beam(300, frequency), bounds, plant, horizon=2 * 300 / 1e5)
    assert found.parameters["frequency"] == approx(100_023, abs=0.5)
