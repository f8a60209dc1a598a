"""The threads of a sweep: how many there are, the device of each, and what they must not all do at once."""

import math
import os
import threading
from collections.abc import Hashable
from concurrent.futures import CancelledError
from contextlib import suppress
from pathlib import Path

from .._numerics.placement import default_devices, on_accelerator


class _Work(threading.local):
    """Each sweep gives its threads their own. The threads of a cluster's worker share these."""

    cancelled = threading.Event()
    lanes: dict[Hashable, int] = {}  # What each program has been found to have room for.  # noqa: RUF012


work = _Work()


def stop_if_cancelled() -> None:
    """Or a thread would go on with its chunk after Ctrl-C."""
    if work.cancelled.is_set():
        raise CancelledError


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
    """One a core, as a batch is too small for XLA to spread. An accelerator needs one to prepare a batch while
    another's runs."""
    return max(_cores(), 2 * len(default_devices())) if on_accelerator() else _cores()


# In JAX 0.10, batched LAPACK hands its work to XLA's threads and blocks one of them until that is done. If all of them
# are blocked like this, none is left to do the work. So a program that may call it must hold this while it runs.
LAPACK_TURN = threading.Semaphore(max(_cores() // 2, 1))
