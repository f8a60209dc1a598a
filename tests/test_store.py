"""Nothing is lost: stores resume, and workers may die."""

import errno
import os
import shutil
import signal
import threading
import time
from pathlib import Path

import jax
import numpy as np
import pytest
import xarray as xr
import zarr
from distributed import Client, LocalCluster

import jaxres
from jaxres import Direct, systems
from jaxres._sweep.chunk import Task

from .helpers import DUFFING_EFFORT, approx, python

GRID = {"omega": np.linspace(1, 2, 1500)}
VERSION_1 = Path(__file__).parent / "data" / "sweep-v1.zarr"


def contents(folder):
    return {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in folder.rglob("*") if path.is_file()}


def finished(store):
    return len(list(store.glob("result/[0-9]*")))


def assert_stored(store, expected):
    xr.testing.assert_equal(xr.open_zarr(store), expected)


@pytest.fixture(scope="module")
def unbroken():
    return jaxres.sweep(systems.duffing, GRID)


@pytest.fixture
def runs(monkeypatch):
    """The number of points in each chunk that is solved."""
    sizes, run = [], Task.run
    monkeypatch.setattr(Task, "run", lambda self, pilot, points: sizes.append(len(points)) or run(self, pilot, points))
    return sizes


@pytest.mark.parametrize("blow", [signal.SIGKILL, signal.SIGINT])
def test_resumes_after_a_signal(tmp_path, unbroken, runs, blow):
    store = tmp_path / "store"
    code = f"""
        import signal, time, jax, numpy as np, jaxres
        from jaxres._sweep.chunk import Task
        signal.signal(signal.SIGINT, signal.default_int_handler)
        jax.config.update("jax_enable_x64", True)
        run = Task.run
        Task.run = lambda *args: time.sleep(0.2) or run(*args)
        jaxres.sweep(jaxres.systems.duffing, {{"omega": np.linspace(1, 2, 1500)}}, store={str(store)!r})
    """
    with python(code) as process:
        while finished(store) < 3 and process.poll() is None:
            time.sleep(0.01)
        process.send_signal(blow)
        process.communicate()
    assert 0 < xr.open_zarr(store).success.sum() < 1500
    xr.testing.assert_identical(jaxres.sweep(systems.duffing, GRID, store=store), unbroken)
    assert 0 < sum(runs) < 1500
    assert_stored(store, unbroken)


@pytest.mark.parametrize("room", [0, 7, 9])
def test_full_disk(tmp_path, monkeypatch, unbroken, room):
    store, write, writes = tmp_path / "store", zarr.Array.__setitem__, iter(range(room))

    def limited(*args):
        if next(writes, None) is None:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        write(*args)

    with monkeypatch.context() as patch:
        patch.setattr(zarr.Array, "__setitem__", limited)
        with pytest.raises(OSError, match=r"`store`.*No space.*resume"):
            jaxres.sweep(systems.duffing, GRID, store=store)
    xr.testing.assert_identical(jaxres.sweep(systems.duffing, GRID, store=store), unbroken)
    assert_stored(store, unbroken)
    assert list(tmp_path.iterdir()) == [store]


def test_another_sweep_is_refused(tmp_path):
    grid = {"omega": [1.0, 1.5]}
    jaxres.sweep(systems.duffing, grid, store=tmp_path)
    before = contents(tmp_path)
    for what, family, other, options in [
        ("grid", systems.duffing, {"omega": [1.0, 1.6]}, {}),
        ("method", systems.duffing, grid, {"method": Direct(rtol=1e-7)}),
        ("option", systems.duffing, grid, {"samples": 3}),
        ("problem", lambda omega: systems.duffing(omega, eta=0.3000001), grid, {}),
        ("problem", lambda omega: systems.duffing(omega, energy=3.7), grid, {}),
        ("problem", lambda omega: systems.duffing(omega, duration=jaxres.FreeTime(3)), grid, {}),
    ]:
        with pytest.raises(ValueError, match=f"another {what}"):
            jaxres.sweep(family, other, store=tmp_path, **options)
    with jax.enable_x64(False), pytest.raises(ValueError, match="another precision"):
        jaxres.sweep(systems.duffing, grid, store=tmp_path)
    assert contents(tmp_path) == before


def test_foreign_folders_are_refused(tmp_path):
    xr.Dataset({"effort": ("omega", [1.0])}).to_zarr(tmp_path / "zarr", zarr_format=2)
    (tmp_path / "notes.txt").write_text("mine")
    before = contents(tmp_path)
    for store in (tmp_path, tmp_path / "zarr", tmp_path / "notes.txt"):
        with pytest.raises(ValueError, match="not a jaxres sweep store"):
            jaxres.sweep(systems.duffing, GRID, store=store)
    assert contents(tmp_path) == before


def test_version_1_store_opens_and_resumes(tmp_path, runs):
    """The fixture is this sweep, stopped before its last chunk. It is never to be made again."""
    store = shutil.copytree(VERSION_1, tmp_path / "store")
    old = xr.open_zarr(store).load()
    assert old.attrs["jaxres_format"] == 1
    assert old.effort[0] == approx(DUFFING_EFFORT, rel=1e-6)
    swept = jaxres.sweep(systems.duffing, {"omega": np.linspace(1, 2, 70)}, samples=5, store=store)
    assert runs == [6]
    assert swept.success.all()
    xr.testing.assert_equal(swept.isel(omega=slice(64)), old.isel(omega=slice(64)))

    attributes = store / ".zattrs"
    attributes.write_text(attributes.read_text().replace('"jaxres_format": 1', '"jaxres_format": 99'))
    with pytest.raises(ValueError, match=r"format 99.*Upgrade"):
        jaxres.sweep(systems.duffing, GRID, store=store)


def test_cluster_survives_a_killed_worker(tmp_path, unbroken):
    def slow_down():
        run = Task.run
        Task.run = lambda *args: time.sleep(0.3) or run(*args)
        return os.getpid()

    def kill():
        deadline = time.monotonic() + 200
        while not finished(store) and time.monotonic() < deadline:
            time.sleep(0.01)
        os.kill(victim, signal.SIGKILL)
        at_kill.append(finished(store))

    store, at_kill = tmp_path / "store", []
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(**options, scheduler_kwargs={"dashboard": False}) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        victim = min(client.run(slow_down).values())
        killer = threading.Thread(target=kill)
        killer.start()
        swept = jaxres.sweep(lambda omega: systems.duffing(omega), GRID, store=store, client=client)
        killer.join()
    assert 0 < at_kill[0] < finished(store)
    xr.testing.assert_identical(swept, unbroken)
