"""Nothing is lost: stores resume, and workers may die."""

import errno
import itertools
import json
import os
import shutil
import signal
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from distributed import Client, LocalCluster

import jaxres
from jaxres import Direct, Problem, systems
from jaxres._sweep.chunk import Task

from ..helpers import DUFFING_EFFORT, approx, python, sampled

GRID = {"omega": np.linspace(1, 2, 1500)}
VERSION_1 = Path(__file__).parents[1] / "data" / "sweep-v1.zarr"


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


@pytest.mark.parametrize("blow", sampled([signal.SIGKILL, signal.SIGINT], signal.SIGKILL))
@pytest.mark.slow
def test_resumes_after_a_signal(tmp_path, unbroken, runs, blow):
    store = tmp_path / "store"
    code = f"""
        import signal, time, jax, numpy as np, jaxres
        from jaxres._sweep.chunk import Task
        signal.signal(signal.SIGINT, signal.default_int_handler)
        jax.config.update("jax_enable_x64", True)
        run, waits = Task.run, iter([0, 0, 0, 0, 2, 2, 2, 2])
        Task.run = lambda *args: time.sleep(next(waits)) or run(*args)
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


@pytest.mark.parametrize("room", sampled([0, 7, 9], 7))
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


def spring(target=1.0, damping=0.3, extra=lambda t, x, omega: 0):
    def dynamics(t, x, omega):
        return [x[1], -damping * x[1] - omega**2 * x[0] + extra(t, x, omega)]

    return lambda omega: Problem(dynamics, [0, 0], lambda t, x, _: x[0] - target, 3.0, forced=[1], args=omega)


def with_rule(slope):
    function = jax.custom_jvp(jnp.sin)
    function.defjvps(lambda dx, _, x: slope * jnp.cos(x) * dx)
    return spring(extra=lambda t, x, omega: function(x[0]) / 10)


def pulse(t, x, omega):
    """Between the probes, and at the last point only."""
    return (omega > 1.9) * jnp.exp(-(((t - 1.7) / 0.02) ** 2))


def without_fingerprint(store):
    """Makes a store into what the first release wrote."""
    (store / "result" / ".jaxres").unlink()
    attributes = json.loads((store / ".zattrs").read_text())
    sweep = {name: value for name, value in json.loads(attributes["jaxres_sweep"]).items() if name != "fingerprints"}
    (store / ".zattrs").write_text(json.dumps(attributes | {"jaxres_sweep": json.dumps(sweep)}))


FEW = {"omega": [1.0, 1.5, 2.0]}
CHANGES = {
    "tiny target": (spring(1e-10), spring(2e-10), True, False),
    "tiny target, old store": (spring(1e-10), spring(2e-10), True, True),
    "weak damping": (spring(damping=1e-5), spring(damping=2e-5), False, False),
    "narrow pulse": (spring(), spring(extra=pulse), True, False),
    "derivative rule": (with_rule(1.0), with_rule(1.001), True, False),
}


@pytest.mark.parametrize("name", sampled(CHANGES, "tiny target", "tiny target, old store", "weak damping"))
def test_a_change_that_no_probe_shows_is_refused(tmp_path, name):
    first, second, double, old = CHANGES[name]
    with jax.enable_x64(double):
        jaxres.sweep(first, FEW, store=tmp_path)
        if old:
            without_fingerprint(tmp_path)
        before = contents(tmp_path)
        with pytest.raises(ValueError, match="another problem"):
            jaxres.sweep(second, FEW, store=tmp_path)
    assert contents(tmp_path) == before


@pytest.mark.exhaustive
def test_another_plant_is_refused(tmp_path):
    first = jaxres.resonance_curve(spring(), FEW, spring()(1.5), store=tmp_path)
    for plant in spring(1 + 1e-12)(1.5), spring(extra=lambda t, x, _: 10 * pulse(t, x, 2))(1.5):
        with pytest.raises(ValueError, match="another plant"):
            jaxres.resonance_curve(spring(), FEW, plant, store=tmp_path)
    without_fingerprint(tmp_path)
    xr.testing.assert_identical(jaxres.resonance_curve(spring(), FEW, spring()(1.5), store=tmp_path), first)


def test_names_and_rounding_do_not_matter(tmp_path, runs):
    class _Default(Direct):
        pass

    def family(first, second, damping):
        def dynamics(t, x, args):
            return [x[1], -args[first] * x[1] - args[second] ** 2 * x[0]]

        return lambda omega: Problem(
            dynamics, [0, 0], lambda t, x, _: x[0] - 1, 3.0, args={first: damping, second: omega}, forced=[1]
        )

    first = jaxres.sweep(family("a", "b", 0.3), FEW, store=tmp_path)
    runs.clear()
    again = jaxres.sweep(family("z", "y", np.nextafter(0.3, 1)), FEW, store=tmp_path, method=_Default())
    xr.testing.assert_identical(again, first)
    assert not runs


@pytest.mark.parametrize("old", [False, True])
@pytest.mark.exhaustive
def test_a_rate_that_is_zero_but_for_rounding(tmp_path, runs, old):
    def top(zero):
        def dynamics(t, x, omega):
            return [x[1], -omega * x[0], zero(x[0], x[1])]

        return lambda omega: Problem(dynamics, [0, 0, 1], lambda t, x, _: x[0] - x[2], 3.0, forced=[1], args=omega)

    noisy, exact = top(lambda a, b: (a + b) ** 2 - a * a - 2 * a * b - b * b), top(lambda a, b: 0)
    for i, (one, other) in enumerate([(noisy, exact), (exact, noisy)]):
        first = jaxres.sweep(one, FEW, store=tmp_path / str(i))
        if old:
            without_fingerprint(tmp_path / str(i))
        xr.testing.assert_identical(jaxres.sweep(other, FEW, store=tmp_path / str(i)), first)
        runs.clear()
        jaxres.sweep(other, FEW, store=tmp_path / str(i))
        assert not runs  # The check is made once.


@pytest.mark.exhaustive
def test_results_that_the_effort_does_not_vouch_for_are_renewed(tmp_path):
    def counter(rate):
        def dynamics(t, x, omega):
            return [-omega * x[0], rate(t)]

        return lambda omega: Problem(dynamics, [0, 0], lambda t, x, _: x[0] - 1, 3.0, forced=[0], args=omega)

    jaxres.sweep(counter(lambda t: 0), FEW, samples=3, store=tmp_path)
    swept = jaxres.sweep(counter(lambda t: pulse(t, None, 2)), FEW, samples=3, store=tmp_path)
    np.testing.assert_allclose(swept.state[:, -1, 1], 0.02 * np.sqrt(np.pi), rtol=1e-4)
    assert_stored(tmp_path, swept)


DAMAGES = {"lost": Path.unlink, "empty": lambda file: os.truncate(file, 0), "cut": lambda file: os.truncate(file, 20)}


@pytest.mark.parametrize("damage", sampled(DAMAGES, "cut"))
@pytest.mark.parametrize("name", ["effort", "result"])
@pytest.mark.slow
def test_a_damaged_chunk_is_solved_again(tmp_path, unbroken, runs, damage, name):
    jaxres.sweep(systems.duffing, GRID, store=tmp_path)
    for index in 0, finished(tmp_path) - 1:
        DAMAGES[damage](tmp_path / name / str(index))
    runs.clear()
    xr.testing.assert_identical(jaxres.sweep(systems.duffing, GRID, store=tmp_path), unbroken)
    assert len(runs) == 2
    assert_stored(tmp_path, unbroken)


@pytest.mark.parametrize("grids", sampled([[FEW, FEW], [FEW, {"omega": [1.0, 1.5, 1.7]}]], [FEW, FEW]))
@pytest.mark.slow
def test_two_sweeps_create_one_store(tmp_path, monkeypatch, grids):
    expected = [jaxres.sweep(systems.duffing, grid) for grid in grids]
    together, consolidate, drafts = threading.Barrier(2), zarr.consolidate_metadata, itertools.count()

    def in_step(*args, **options):
        consolidate(*args, **options)
        if next(drafts) < 2:
            together.wait(60)

    monkeypatch.setattr(zarr, "consolidate_metadata", in_step)
    with ThreadPoolExecutor(2) as pool:
        sweeps = [pool.submit(jaxres.sweep, systems.duffing, grid, store=tmp_path) for grid in grids]
    refused = [sweep.exception() for sweep in sweeps if sweep.exception()]
    assert ["another grid" in str(error) for error in refused] == [True] * (grids[0] != grids[1])
    for sweep, dataset in zip(sweeps, expected, strict=True):
        if not sweep.exception():
            xr.testing.assert_identical(sweep.result(), dataset)
            assert_stored(tmp_path, dataset)


def test_the_working_folder_is_kept_and_may_be_added_to(tmp_path, monkeypatch, runs):
    tmp_path.chmod(0o2750)
    monkeypatch.chdir(tmp_path)
    before = tmp_path.stat()
    swept = jaxres.sweep(systems.duffing, FEW, store=".")
    assert (tmp_path.stat().st_ino, tmp_path.stat().st_mode) == (before.st_ino, before.st_mode)
    runs.clear()
    swept.assign(mine=2 * swept.effort)[["mine"]].to_zarr(".", mode="a")
    xr.testing.assert_identical(jaxres.sweep(systems.duffing, FEW, store="."), swept)
    np.testing.assert_array_equal(xr.open_zarr(".").mine, 2 * swept.effort)
    assert not runs


@pytest.mark.parametrize(
    ("index", "stored"),
    [
        (pd.date_range("2020-01-01 01:00", periods=3, tz="Europe/Paris"), np.datetime64("2020-01-01")),
        (pd.interval_range(0, 3), "(0, 1]"),
        (pd.period_range("2020-01", periods=3, freq="M"), "2020-01"),
        (pd.CategoricalIndex(["a", "b", "a"]), "a"),
    ],
)
@pytest.mark.slow
def test_labels_that_zarr_has_no_type_for(tmp_path, index, stored):
    points = pd.DataFrame(FEW, index)
    swept = jaxres.sweep(systems.duffing, points, store=tmp_path)
    assert list(swept.indexes["point"]) == list(index)
    assert xr.open_zarr(tmp_path).point.values[0] == stored
    xr.testing.assert_identical(jaxres.sweep(systems.duffing, points, store=tmp_path), swept)


@pytest.mark.parametrize("labels", [["x", "longer", "z"], [7, 8, 9], pd.date_range("2021-01-01", periods=3)], ids=str)
@pytest.mark.slow
def test_new_labels_replace_the_old(tmp_path, runs, labels):
    jaxres.sweep(systems.duffing, pd.DataFrame(FEW, pd.date_range("2020-01-01", periods=3)), store=tmp_path)
    xr.Dataset({"note": ("point", [1.0, 2, 3])}).to_zarr(tmp_path, mode="a")
    runs.clear()
    points = xr.Dataset({"omega": ("point", FEW["omega"])}, {"point": labels, "batch": ("point", [4, 4, 5])})
    swept = jaxres.sweep(systems.duffing, points, store=tmp_path)
    for consolidated in True, False:
        stored = xr.open_zarr(tmp_path, consolidated=consolidated)
        assert list(stored.indexes["point"]) == list(labels)
        assert stored.coords["batch"].values.tolist() == [4, 4, 5]
        assert stored.note.values.tolist() == [1, 2, 3]
        np.testing.assert_array_equal(stored.effort, swept.effort)
    (replaced,) = (tmp_path / "result" / ".replaced").iterdir()
    assert "2020-01-01" in zarr.open_array(replaced, mode="r").attrs["units"]
    before = contents(tmp_path)
    jaxres.sweep(systems.duffing, points, store=tmp_path)
    assert (runs, contents(tmp_path)) == ([], before)


def test_a_store_that_cannot_be_written_fails_first(tmp_path, monkeypatch, runs):
    def denied(*args, **options):
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))

    (tmp_path / "file").touch()
    with pytest.raises(OSError, match="Could not write to `store`"):
        jaxres.sweep(systems.duffing, FEW, store=tmp_path / "file" / "store")
    assert not runs
    swept = jaxres.sweep(systems.duffing, FEW, store=tmp_path / "store")
    monkeypatch.setattr(tempfile, "TemporaryFile", denied)  # Permissions would not stop root.
    xr.testing.assert_identical(jaxres.sweep(systems.duffing, FEW, store=tmp_path / "store"), swept)
    (tmp_path / "store" / "result" / "0").unlink()
    runs.clear()
    with pytest.raises(OSError, match=r"Could not write to `store`.*denied"):
        jaxres.sweep(systems.duffing, FEW, store=tmp_path / "store")
    assert not runs


@pytest.mark.exhaustive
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
        killer = threading.Thread(target=kill, daemon=True)
        killer.start()
        swept = jaxres.sweep(lambda omega: systems.duffing(omega), GRID, store=store, client=client)
        killer.join()
    assert 0 < at_kill[0] < finished(store)
    xr.testing.assert_identical(swept, unbroken)
