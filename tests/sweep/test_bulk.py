"""The bulk of a large sweep, which stays on the device. Here a small sweep is made to take that way."""

import jax
import numpy as np
import pytest
import xarray as xr

import jaxres
from jaxres._sweep import bulk, chunk, devices, threads

from .test_limits import effort_round_a_disc, round_a_disc, turn, turn_effort

RATES = np.linspace(0.5, 2, 4096)


def decay(rate, tau=1.0):
    return jaxres.Problem(lambda t, x, rate: -rate * x, [0], lambda t, x, _: x - 1, tau, args=rate)


def decay_effort(rate, tau=1.0):
    return rate / (1 - np.exp(-2 * rate * tau))


def decay_forcing(rate, tau, samples):
    return 2 * decay_effort(rate, tau) * np.exp(rate * tau * np.linspace(-1, 0, samples)[None, None])


@pytest.fixture(autouse=True)
def _in_bulk(monkeypatch):
    monkeypatch.setattr(chunk, "_REPAYS_BULK", (0, 0))
    monkeypatch.setattr(threads.work, "lanes", {})


@pytest.mark.slow
def test_efforts_and_samples_come_from_the_lanes(shot):
    swept = jaxres.sweep(decay, {"rate": RATES}, samples=4)
    np.testing.assert_allclose(swept.effort, decay_effort(RATES), rtol=1e-6)
    np.testing.assert_allclose(swept.forcing[..., 0], decay_forcing(RATES[None, :, None], 1, 4)[0], rtol=1e-5)
    assert (swept.result == "successful").all()
    assert not shot


def test_the_host_says_why_a_point_has_failed():
    rates = np.where(np.arange(len(RATES)) == 1000, np.nan, RATES)
    with pytest.warns(RuntimeWarning, match="1 of 4096 points failed"):
        swept = jaxres.sweep(decay, {"rate": rates}, samples=4)
    np.testing.assert_allclose(swept.effort, decay_effort(rates), rtol=1e-6)
    assert swept.result[1000] == "invalid_problem"
    assert swept.forcing[1000].isnull().all()


@pytest.mark.exhaustive
def test_a_resumed_sweep_repeats_an_unbroken_one(tmp_path):
    unbroken = jaxres.sweep(decay, {"rate": RATES}, samples=4, store=tmp_path)
    (tmp_path / "result" / "3").unlink()
    xr.testing.assert_identical(jaxres.sweep(decay, {"rate": RATES}, samples=4, store=tmp_path), unbroken)


@pytest.mark.exhaustive
def test_junctions_change_along_a_sweep(shot):
    limits = np.linspace(0.05, 0.4, 8192)
    swept = jaxres.sweep(turn, {"limit": limits}, samples=3)
    np.testing.assert_allclose(swept.effort, turn_effort(limits), rtol=1e-6)
    np.testing.assert_allclose(swept.state[:, 1, 0], np.minimum(limits, 0.25), rtol=1e-5)
    assert len(shot) < len(limits) / 4


@pytest.mark.exhaustive
def test_each_point_takes_the_least_of_its_branches(shot):
    centres, radii = np.linspace(-1.05, 1, 128), np.linspace(0.5, 1.1, 128)
    swept = jaxres.sweep(round_a_disc, {"centre": centres, "radius": radii})
    np.testing.assert_allclose(swept.effort, effort_round_a_disc(centres[:, None], radii[None]), rtol=1e-6)
    assert len(shot) < swept.effort.size / 2


@pytest.mark.exhaustive
def test_a_sweep_goes_on_when_the_device_runs_out_of_memory(monkeypatch, shot):
    def cramped(family, points, *args, **static):
        if len(points) > 64:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate 9 bytes.")
        return correct(family, points, *args, **static)

    correct = bulk._correct
    monkeypatch.setattr(bulk, "_correct", cramped)
    np.testing.assert_allclose(jaxres.sweep(decay, {"rate": RATES}).effort, decay_effort(RATES), rtol=1e-6)
    assert not shot


def batches_within(memory, most, fault="RESOURCE_EXHAUSTED"):
    """The rows of each batch out of 20, on a device that fails beyond the `most` lanes once it has run one batch."""
    done = []

    def run(rows, lanes):
        for start in range(0, len(rows), lanes):
            if done and lanes > most:
                raise jax.errors.JaxRuntimeError(fault)
            yield rows[start : start + lanes], None

    done.extend(rows.tolist() for rows, _ in devices.within_memory(run, memory, fault, 20, 16))
    return done


def test_a_batch_is_sized_by_its_programs_memory_and_halved_if_it_fails(monkeypatch):
    monkeypatch.setattr(devices, "on_accelerator", lambda: True)
    monkeypatch.setattr(devices, "_room", lambda: 1000)
    batches = batches_within(lambda lanes: 100 * lanes, most=2)
    assert list(map(len, batches)) == [8, 2, 2, 2, 2, 2, 2]
    assert np.concatenate(batches).tolist() == list(range(20))


def test_any_other_error_is_raised():
    with pytest.raises(jax.errors.JaxRuntimeError, match="INTERNAL"):
        batches_within(None, most=2, fault="INTERNAL")


def test_one_lane_that_does_not_fit_is_an_error():
    with pytest.raises(jax.errors.JaxRuntimeError, match="RESOURCE_EXHAUSTED"):
        batches_within(None, most=0)
