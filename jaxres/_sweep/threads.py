"""How many threads a sweep runs, and what they must not all do at once."""

import math
import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, Executor
from contextlib import AbstractContextManager, nullcontext, suppress
from pathlib import Path
from typing import Any

import jax

from .._numerics.arrays import T, by_precision
from .processes import Helpers

_LAPACK = {
    "cholesky", "eig", "eigh", "geqrf", "geqp3", "hessenberg", "householder_product", "lu", "qr", "schur", "svd",
    "triangular_solve", "tridiagonal", "tridiagonal_solve",
}  # fmt: skip


class _Work(threading.local):
    cancelled = threading.Event()  # Each sweep gives its threads one of their own.
    pool: Executor | None = None  # Set on the thread that runs the pilot, whose stacks it may share out.
    helpers: Helpers | None = None


work = _Work()


def stop_if_cancelled() -> None:
    """Or a thread would go on with its chunk after Ctrl-C."""
    if work.cancelled.is_set():
        raise CancelledError


def anywhere(function: Callable[..., T], *args: Any, turn: AbstractContextManager | None = None) -> T:
    """`function(*args)`, which must be pure: in a helper process, or else here, in its `turn`."""

    def here() -> T:
        with turn or nullcontext():
            stop_if_cancelled()
            return function(*args)

    return here() if work.helpers is None else work.helpers.run(function, args, here)


def shared_out(function: Callable[[Any], T], items: Sequence) -> list[T]:
    """`function` of each item, on the pool if there is one. Another thread has JAX settings of its own."""
    double = by_precision(True, False)

    def run(item: Any) -> T:
        with jax.enable_x64(double):
            return function(item)

    return list(map(run, items) if work.pool is None or len(items) == 1 else work.pool.map(run, items))


def cpu_quota(cgroup: Path = Path("/sys/fs/cgroup")) -> float:
    """The cores' worth of time that a container may use, from the files of either version of Linux's control groups."""
    for names in ("cpu.max",), ("cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"):
        with suppress(OSError, ValueError):  # No limit is written as "max", or as −1.
            quota, period = (int(word) for name in names for word in (cgroup / name).read_text().split())
            if quota > 0:
                return quota / period
    return math.inf


def _cores() -> int:
    visible = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return math.ceil(min(visible, cpu_quota()))


def local_threads() -> int:
    """How many batches run at once. On a CPU, one a core: a batch is too small for XLA to spread."""
    return max(_cores() // jax.local_device_count(), 1) if jax.default_backend() == "cpu" else 2


# In JAX 0.10, batched LAPACK hands its work to XLA's threads and blocks one of them until that is done. If all of them
# are blocked like this, none is left to do the work. So a program that may call it must hold this while it runs.
LAPACK_TURN = threading.Semaphore(max(_cores() // 2, 1))


def calls_lapack(part: Any) -> bool:
    """Whether a jaxpr does, or any that a parameter of an equation holds."""
    if isinstance(part, tuple | list):
        return any(map(calls_lapack, part))
    equations = getattr(getattr(part, "jaxpr", part), "eqns", ())
    return any(eqn.primitive.name in _LAPACK or calls_lapack(list(eqn.params.values())) for eqn in equations)
