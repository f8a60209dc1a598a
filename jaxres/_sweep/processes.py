"""Helper processes, which take work from a sweep's threads, as those would wait for Python's lock.

The work is pure, so it gives the same bits wherever it runs, and whatever a helper cannot do is done here.
`multiprocessing` would not serve: JAX cannot be forked, and its other ways to start run the user's script again.
"""

import os
import pickle
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from typing import Any

import jax

from .._numerics.arrays import T
from .._problem.pickling import dumps, loads

PATIENCE = 2.0  # Seconds of work before helpers start: about what one takes to import JAX.
MOST = 15  # Helpers. Each holds its own JAX, in some hundreds of MB.
_PROGRAM = f"import {__name__} as module; module.serve()"


def serve() -> None:
    """The life of a helper. It ends with its input, so it outlives a caller that is killed by one call at most."""
    calls, answers = sys.stdin.buffer, os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    known = lru_cache(loads)  # A new copy of an optimiser equals no other, and would be compiled again.
    while True:
        function, args = pickle.load(calls)
        pickle.dump(known(function)(*loads(args)), answers)
        answers.flush()


def _configure(settings: dict[str, Any]) -> None:
    for name, value in settings.items():
        if name in jax.config.values and jax.config.values[name] != value:
            jax.config.update(name, value)


def _start() -> subprocess.Popen:
    """Away from the terminal's Ctrl-C, and silent: the caller meets any error again itself."""
    one_thread = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    paths = os.pathsep.join(map(os.path.abspath, sys.path))
    return subprocess.Popen(
        [sys.executable, "-P", "-c", _PROGRAM],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        env=os.environ | one_thread | {"PYTHONPATH": paths, "JAX_PLATFORMS": "cpu"},
        start_new_session=True,
    )


def _ask(helper: Any, function: Callable[..., T], args: tuple) -> T:
    pickle.dump((dumps(function), dumps(args)), helper.stdin)
    helper.stdin.flush()
    return pickle.load(helper.stdout)


class Helpers:
    """Up to `count` processes, with the JAX settings of the thread that makes this."""

    def __init__(self, count: int):
        self._wanted = min(count, MOST) if sys.executable and not getattr(sys, "frozen", False) else 0
        self._settings = {name: value for name, value in jax.config.values.items() if name != "jax_platforms"}
        self._started, self._idle = list[subprocess.Popen](), list[subprocess.Popen]()
        self._lock, self._calls, self._here = threading.Lock(), 0, 0
        self._spent, self._since = 0.0, 0.0

    def run(self, function: Callable[..., T], args: tuple, here: Callable[[], T]) -> T:
        """`function(*args)`: in a helper if this process is busy and one is idle, or else by calling `here`."""
        with self._lock:
            self._count(1)
            self._recruit(function, args)
            helper = self._idle.pop() if self._here and self._idle else None
            self._here += helper is None
        try:
            if helper is not None:
                with suppress(Exception):  # One that fails gets no more work.
                    found = _ask(helper, function, args)
                    self._idle.append(helper)
                    return found
            return here()
        finally:
            with self._lock:
                self._count(-1)
                self._here -= helper is None

    def _count(self, change: int) -> None:
        now = time.monotonic()
        self._spent += (now - self._since) * (self._calls > 0)
        self._calls, self._since = self._calls + change, now

    def _recruit(self, function: Callable, args: tuple) -> None:
        """Once the calls have taken long enough: one helper ahead of need, and one for each call beyond the first."""
        while self._spent >= PATIENCE and len(self._started) < min(max(self._calls - 1, 1), self._wanted):
            try:
                self._started.append(_start())
            except OSError:
                self._wanted = 0
            else:
                threading.Thread(target=self._train, args=(self._started[-1], function, args), daemon=True).start()

    def _train(self, helper: subprocess.Popen, function: Callable, args: tuple) -> None:
        """It repeats a call that nothing waits for, and so has compiled the model when its first real one comes."""
        with suppress(Exception):
            _ask(helper, _configure, (self._settings,))
            _ask(helper, function, args)
            self._idle.append(helper)

    def close(self) -> None:
        with self._lock:
            self._wanted, self._idle = 0, []
        for helper in self._started:
            with suppress(OSError), helper:
                helper.kill()
