"""The processes that take over stacks from a sweep's threads."""

import os
import threading
import time
from contextlib import closing

import jax
import numpy as np
import pytest
import xarray as xr

import jaxres
from jaxres._numerics.arrays import by_precision
from jaxres._sweep import processes, workers

from ..helpers import maier_stein


@pytest.fixture
def started(monkeypatch):
    """The helpers, which start at the first call, on any number of cores."""
    found, start = [], processes._start
    monkeypatch.setattr(processes, "_start", lambda: found.append(start()) or found[-1])
    monkeypatch.setattr(processes, "PATIENCE", 0)
    monkeypatch.setattr(workers, "local_threads", lambda: 2)
    return found


def wait_for_one(helpers):
    deadline = time.monotonic() + 300
    while not helpers._idle:
        assert time.monotonic() < deadline
        time.sleep(0.01)


def while_busy(helpers, function, *args):
    """What a call gives when it comes during another, and a helper is ready."""

    def second():
        wait_for_one(helpers)
        return helpers.run(function, args, lambda: "here")

    return helpers.run(os.getpid, (), second)


def test_a_helper_takes_only_what_would_wait_and_has_the_callers_precision(started):
    for double in (True, False):
        with jax.enable_x64(double), closing(processes.Helpers(1)) as helpers:
            assert while_busy(helpers, os.getpid) == started[-1].pid
            assert while_busy(helpers, by_precision, 64, 32) == (64 if double else 32)
            assert helpers.run(os.getpid, (), lambda: "here") == "here"
    assert [helper.poll() is not None for helper in started] == [True, True]


@pytest.mark.parametrize("call", [(os._exit, 1), (int, "x"), (id, threading.Lock())], ids=["dies", "raises", "stays"])
def test_what_a_helper_cannot_do_is_done_here(started, call):
    with closing(processes.Helpers(1)) as helpers:
        assert while_busy(helpers, *call) == "here"
        assert not helpers._idle


def test_no_helper_is_needed(monkeypatch, started):
    monkeypatch.setattr("sys.executable", "no such program")
    with closing(processes.Helpers(1)) as helpers:
        assert helpers.run(os.getpid, (), lambda: "here") == "here"


def test_helpers_change_no_bit(monkeypatch, started):
    grid = {"beta": np.linspace(1, 6, 5), "duration": np.linspace(3, 6, 4)}
    run, turn, made_here = processes.Helpers.run, threading.RLock(), []

    def elsewhere(helpers, function, args, here):
        def second():
            wait_for_one(helpers)
            return run(helpers, function, args, lambda: made_here.append(function) or here())

        with turn:
            return run(helpers, os.getpid, (), second)

    def swept():
        return jaxres.sweep(maier_stein, grid, verify=True)

    with monkeypatch.context() as patch:
        patch.setattr(processes.Helpers, "run", elsewhere)
        helped = swept()
    monkeypatch.setattr(workers, "local_threads", lambda: 1)
    xr.testing.assert_equal(helped, swept())
    assert len(started) == 1
    assert started[0].poll() is not None
    assert not made_here


def test_a_model_that_calls_back_stays_in_this_process(started):
    def noisy(t, x, a):
        jax.debug.callback(lambda: None)
        return -a * x

    swept = jaxres.sweep(lambda a: jaxres.Problem(noisy, [0], lambda t, x, _: x - 1, 1, args=a), {"a": [1.0, 2.0]})
    assert swept.success.all()
    assert not started
