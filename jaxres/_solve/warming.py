"""Compiles a new model's small kernels on a second thread, while the first compiles the rollout."""

import gc
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import lru_cache, partial
from typing import Any

import jax
import numpy as np

from .._methods.collocation.expansion import dimension, expand_end, linearise
from .._numerics.arrays import by_precision
from .._numerics.compile import sources_of
from .._numerics.driver import running, xp
from .._problem.model import Model


@lru_cache(maxsize=4096)
def _started(*key: Any) -> threading.Event:
    return threading.Event()


@contextmanager
def _not_collecting() -> Iterator[None]:
    """Tracing makes enough objects to set off a full collection, which walks all of JAX's and frees next to none."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@_not_collecting()
def _call_kernels(model: Model, collocates: bool) -> None:
    """In the order in which a solve needs them."""
    t, x, multiplier = model.duration, model.x0, np.zeros(model.constraints)
    if model.free or collocates:
        model.target(t, x)
    if collocates:
        linearise(model, xp.full((1, 1), t), x[None, None], model.idle[None, None])
        expand_end(model, t, x[: dimension(model)], multiplier)


@contextmanager
def meanwhile(work: Callable[[], Any]) -> Iterator[None]:
    """Does `work` on a second thread, as XLA compiles without Python's lock. Nothing may depend on it: what needs
    its result must do it again, and so meets any error itself."""
    double = by_precision(True, False)

    def run() -> None:
        with suppress(Exception), jax.enable_x64(double), running(host=True):
            work()

    (thread := threading.Thread(target=run, name="jaxres-compile")).start()
    yield
    thread.join()


def warming(model: Model, collocates: bool) -> AbstractContextManager:
    # The key holds hashes, since the programs themselves would keep a dropped model alive.
    started = _started(hash(jax.tree.structure(model)), hash(sources_of(model)), collocates, by_precision(True, False))
    if started.is_set():
        return nullcontext()
    started.set()
    return meanwhile(partial(_call_kernels, model, collocates))
